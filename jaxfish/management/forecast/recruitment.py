"""The deviations of future recruitment, as a process that is fitted to the estimated ones."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.management import random_draws
from jaxfish.management.targets import RECRUITMENT_METHODS

Scalar = Float[Array, ""]
FEWEST_ESTIMATES = 3
_HIGHEST_AUTOCORRELATION = 0.95


class RecruitmentProcess(NamedTuple):
    """A stationary AR(1) process for the deviation of log recruitment from the stock-recruit curve.

    A model without such a curve measures the deviation from its long-term mean of log recruitment.
    """

    mean: Scalar
    sd: Scalar
    autocorrelation: Scalar

    @classmethod
    def fitted(
        cls, deviations: Float[Array, " year"], sigma_r: Array, method: Array, recent_years: Array
    ) -> Self:
        """Return the process that follows one replicate's past deviations.

        Args:
            deviations: The estimated deviations, with NaN in the years that have none.
            sigma_r: The model's own SD, which also serves if there are too few estimates.
            method: A position in `RECRUITMENT_METHODS`.
            recent_years: How many of the last estimates the method "recent" takes.
        """
        estimated = jnp.isfinite(deviations)
        x, count = jnp.where(estimated, deviations, 0.0), estimated.sum()
        recent = estimated & (count - jnp.cumsum(estimated) < recent_years)
        mean = (recent * x).sum() / recent.sum()
        variance = (recent * (x - mean) ** 2).sum() / (recent.sum() - 1)
        squares = (x**2).sum()
        autocorrelation = (x[1:] * x[:-1]).sum() / jnp.where(squares > 0, squares, 1.0)
        choices = {
            "recent": (mean, jnp.sqrt(variance), 0.0),
            "autocorrelated": (
                0.0,
                jnp.sqrt(squares / count),
                autocorrelation.clip(0.0, _HIGHEST_AUTOCORRELATION),
            ),
            "long_term": (0.0, sigma_r, 0.0),
        }
        method = jnp.where(count < FEWEST_ESTIMATES, RECRUITMENT_METHODS.index("long_term"), method)
        return cls(*jnp.array([choices[name] for name in RECRUITMENT_METHODS])[method])

    def following(self, deviation: Scalar, normal: Scalar) -> Scalar:
        """Return the next year's deviation, given this year's and a standard normal draw."""
        return self.mean + random_draws.following(
            deviation - self.mean, self.sd * normal, self.autocorrelation
        )
