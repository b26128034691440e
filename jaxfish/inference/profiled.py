"""Distributions whose scale is profiled out: it follows in closed form from all years' residuals."""

import abc
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import Distribution

from jaxfish.inference.compositions import Multinomial, Shares

LEAST_SHARE = 1e-12  # added under the root, whose slope at 0 is infinite
LEAST_SD = 1e-6  # or data without noise would have an objective of minus infinity
ROUNDING = 0.02  # of a limit on the SD, as a share of that limit


class Profiled(Distribution):
    """A distribution whose likelihood comes from the sufficient statistics of all the years.

    That ties the years together, so it is only for a model whose states are not random. Whatever
    `nlls` and `scales` read of the distribution must be the same in every year, and known.
    """

    def log_prob(self, value: Array) -> Array:
        """Raise an error, because a single year has no density of its own."""
        raise NotImplementedError("Use `tally` and `surprises`.")

    @abc.abstractmethod
    def sufficient_statistics(self, value: Array, seen: Bool[Array, "*batch"]) -> Array:
        """Return one year's sufficient statistics, which are zero for what was not observed."""

    @abc.abstractmethod
    def scales(self, statistics: Float[Array, "year ..."]) -> Float[Array, "year ..."]:
        """Return the closed-form estimate of the scale, from all years' sufficient statistics."""

    @abc.abstractmethod
    def nlls(self, statistics: Float[Array, "year ..."]) -> Float[Array, "year *batch"]:
        """Return each observation's negative log-likelihood, from all years' sufficient statistics."""


def _ramp(x: Array, width: float | Array) -> Array:
    """Return max(x, 0) with its corner smoothed. It is exact further than `width` from zero."""
    return jnp.maximum(x - width, 0.0) + jnp.clip(x + width, 0.0, 2 * width) ** 2 / (4 * width)


class RootNormal(Profiled, Multinomial):
    """Proportions whose square roots are normal, with a `weight` on the log density.

    Samples with the same `pool`, a row of flags, share an SD: the root mean square residual of their
    `counted` bins. Where it is `yearly`, each year has its own, within `limits`. Draws and moments are
    those of a multinomial.
    """

    arg_constraints: ClassVar = Multinomial.arg_constraints
    pytree_data_fields = ("weight", "pool", "counted", "yearly", "limits")

    def __init__(
        self,
        amounts: Float[Array, "sample bin"],
        size: Float[Array, " sample"],
        *,
        weight: float | Array,
        pool: Bool[np.ndarray | Array, "sample sample"],
        counted: Bool[np.ndarray | Array, "sample bin"],
        yearly: ArrayLike,
        limits: Float[np.ndarray | Array, " 2"],
    ) -> None:
        self.weight, self.pool, self.counted = weight, pool, counted
        self.yearly, self.limits = yearly, limits
        super().__init__(amounts, size)

    @property
    def mean(self) -> Shares:
        """The expected proportions, kept from falling just below 0 by rounding."""
        return jnp.maximum(super().mean, 0.0)

    def sufficient_statistics(
        self, value: Shares, seen: Bool[Array, " sample"]
    ) -> Float[Array, "4 sample"]:
        """Return the residual sum of squares and number of bins: for all bins, then for `counted` ones."""
        squares = (jnp.sqrt(value) - jnp.sqrt(self.mean + LEAST_SHARE)) ** 2
        sums = (
            x.sum(-1) for mask in (1.0, self.counted) for x in (mask * squares, mask + 0 * value)
        )
        return jnp.where(seen, jnp.stack([*sums]), 0.0)

    def scales(self, statistics: Float[Array, "year 4 sample"]) -> Float[Array, "year sample"]:
        """Return the SD of the square roots of the proportions, by year and sample."""
        pooled = (statistics[:, 2:, None] * self.pool).sum(-1)
        pooled = jnp.where(self.yearly, pooled, pooled.sum(0))
        sd = jnp.sqrt(pooled[:, 0] / jnp.maximum(pooled[:, 1], 1) + LEAST_SD**2)
        least, most = self.limits
        within = least + _ramp(sd - least, ROUNDING * least) - _ramp(sd - most, ROUNDING * most)
        return jnp.where(self.yearly, within, sd)

    def nlls(self, statistics: Float[Array, "year 4 sample"]) -> Float[Array, "year sample"]:
        """Return each sample's weighted negative log-likelihood.

        The normal's constant is left out, since with the weight this is not a density.
        """
        sd = self.scales(statistics)
        return self.weight * (statistics[:, 0] / (2 * sd * sd) + statistics[:, 1] * jnp.log(sd))
