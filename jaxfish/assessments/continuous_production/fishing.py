"""The process of log F before any season is applied: a random walk, with any drifts that a study adds."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import Normal

from jaxfish.inference.model import Values
from jaxfish.inference.sequential import Flat
from jaxfish.management.traced import Real

Points = Float[Array, " step"]
"""The numbers of a year's grid points, counted from 0 at the start of the first year."""


class Drift(eqx.Module):
    """Something that moves the expected log F."""

    @abc.abstractmethod
    def rate(self, p: Values, log_f: Array, sd: Array) -> Array:
        """Return the change in log F per year, at this log F and this yearly SD of it."""

    def first_point(self, p: Values) -> Normal | None:
        """Return the distribution of the first log F, if this drift gives it one."""
        return None


class MeanReversion(Drift):
    """The Ornstein-Uhlenbeck process, in which log F returns to log `f_level` at the rate `f_reversion`."""

    def rate(self, p: Values, log_f: Array, sd: Array) -> Array:
        """Return the pull towards the long-term level."""
        return p["f_reversion"] * (jnp.log(p["f_level"]) - log_f)

    def first_point(self, p: Values) -> Normal:
        """Return the stationary distribution."""
        return Normal(jnp.log(p["f_level"]), p["f_sd"] / jnp.sqrt(2 * p["f_reversion"]))


class ItoCorrection(Drift):
    """The fall of log F by a `share` of its variance. With a half, F itself has no trend."""

    share: Real = 0.5

    def rate(self, p: Values, log_f: Array, sd: Array) -> Array:
        """Return the fall per year."""
        return -self.share * sd**2


class FishingProcess(eqx.Module):
    """The random walk of log F.

    Attributes:
        drifts: What moves its expected value.
        split: The first point that is reached with the SD `later_f_sd`, if the SD changes.
    """

    drifts: tuple[Drift, ...] = ()
    split: Real | None = None

    def transition(self, p: Values, before: Array, points: Points, steps: int) -> Normal:
        """Return the distribution of log F at these points, given its value one step before each."""
        sd = p["f_sd"]
        if self.split is not None:
            sd = jnp.where(points >= self.split, p["later_f_sd"], sd)
        mean = sum((drift.rate(p, before, sd) / steps for drift in self.drifts), before)
        return Normal(mean, steps**-0.5 * sd)

    def first_point(self, p: Values, usual: Flat) -> Normal:
        """Return the distribution of the first log F, which is `usual` unless a drift gives it one."""
        given = (drift.first_point(p) for drift in self.drifts)
        return next((x for x in given if x is not None), usual)
