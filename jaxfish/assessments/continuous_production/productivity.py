"""The reference points of continuous production, and the effects that make its productivity change.

Each effect adds a term to the log of the deterministic MSY, and so to the log of r. K and the shape stay.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import Normal

from jaxfish.assessments.continuous_production.fishing import Points
from jaxfish.assessments.continuous_production.paths import Trajectory
from jaxfish.inference.model import Values
from jaxfish.management.traced import Real
from jaxfish.population.arrays import NumpyOrJax
from jaxfish.population.surplus import depletion_at_msy

REFERENCE_POINTS = "MSY", "BMSY", "FMSY"


def reference_points(p: Values, msy: Array, stochastic: Real) -> Values:
    """Return MSY, BMSY and FMSY at each deterministic `msy`, with the deterministic BMSY and FMSY.

    The stochastic reference points (Bordet and Rivest 2014) are used only if they are asked for, all three
    are positive, and the deterministic FMSY is below 2. Otherwise all three are deterministic.
    """
    n, variance = p["shape"], p["process_sd"] ** 2
    bmsy = p["K"] * depletion_at_msy(n)
    fmsy = msy / bmsy
    stochastic_points = {
        "MSY": msy * (1 - n / 2 * variance / (fmsy * (2 - fmsy))),
        "BMSY": bmsy * (1 - (1 + fmsy * (n - 2) / 2) * variance / (fmsy * (2 - fmsy) ** 2)),
        "FMSY": fmsy - (n - 1) * (1 - fmsy) * variance / (2 - fmsy) ** 2,
    }
    usable = (stochastic > 0) & (fmsy < 2) & (jnp.stack([*stochastic_points.values()]) > 0).all(0)
    return {
        x: jnp.where(usable, stochastic_points[x], deterministic)
        for x, deterministic in zip(REFERENCE_POINTS, (msy, bmsy, fmsy), strict=True)
    } | {"BMSY_deterministic": bmsy, "FMSY_deterministic": fmsy}


class Effect(eqx.Module):
    """Something that changes productivity. Only one that `is_lasting` also moves the stochastic BMSY."""

    is_lasting: ClassVar[bool] = False

    @abc.abstractmethod
    def log_factor(self, p: Values, path: Trajectory, points: Points) -> Float[Array, " step"]:
        """Return the log of the factor on productivity at each of a year's points."""


class Regimes(Effect):
    """A productivity for each period. `starts` has the first point of each regime but the first.

    The last regime has `MSY_deterministic`, and the others have `MSY_deterministic_before`.
    """

    starts: Float[NumpyOrJax, " regime"]
    is_lasting = True

    def log_factor(self, p: Values, path: Trajectory, points: Points) -> Float[Array, " step"]:
        """Return the log of each point's MSY over that of the last regime."""
        logs = jnp.log(p["MSY_deterministic_before"] / p["MSY_deterministic"])
        falls = logs - jnp.append(logs[1:], 0.0)
        return jnp.where(points[:, None] < self.starts, falls, 0.0).sum(-1)


class Covariate(Effect):
    """`covariate_effect` times a covariate, which keeps the last of its `values` in all later years."""

    values: Float[NumpyOrJax, "year step"]

    def log_factor(self, p: Values, path: Trajectory, points: Points) -> Float[Array, " step"]:
        """Return the covariate's effect at each point."""
        years, steps = self.values.shape
        is_year = jnp.arange(years) * steps == jnp.minimum(points[0], (years - 1) * steps)
        return p["covariate_effect"] * jnp.where(is_year[:, None], self.values, 0.0).sum(0)


class RandomProductivity(Effect):
    """A deviation with the yearly SD `productivity_sd`, which decays at `productivity_reversion`."""

    def log_factor(self, p: Values, path: Trajectory, points: Points) -> Float[Array, " step"]:
        """Return the deviation, which is a part of the state."""
        assert path.productivity is not None
        return path.productivity

    @staticmethod
    def transition(p: Values, before: Float[Array, " step"]) -> Normal:
        """Return the distribution of the deviation at each step, given its value one step before."""
        step = 1 / len(before)
        kept = 1 - p["productivity_reversion"] * step
        return Normal(kept * before, step**0.5 * p["productivity_sd"])

    @staticmethod
    def first_point(p: Values) -> Normal:
        """Return the stationary distribution."""
        return Normal(0.0, p["productivity_sd"] / jnp.sqrt(2 * p["productivity_reversion"]))
