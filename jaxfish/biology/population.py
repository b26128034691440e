"""One age-structured population, for assessments, operating models and projections alike."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.biology.fishing import AtAge, CatchEquation
from jaxfish.biology.recruitment import StockRecruit

Scalar = Float[Array, ""]


class Life(eqx.Module):
    """A year in the life of each age: how fish die, spawn and grow older."""

    fishing: CatchEquation
    m: AtAge  # natural mortality
    fecundity: AtAge  # what a fish adds to the spawning biomass
    spawning_time: Scalar | None = None  # as a share of the year; None is its start, at less cost
    plus_group: bool = eqx.field(static=True, default=True)

    def spawners(self, numbers: AtAge, pressure: AtAge) -> Scalar:
        """Spawning biomass, from the numbers at the start of the year."""
        if self.spawning_time is not None:
            numbers *= self.fishing.survival(pressure, self.m, self.spawning_time)
        return (numbers * self.fecundity).sum()

    def next_year(self, numbers: AtAge, pressure: AtAge, recruits: Scalar) -> AtAge:
        """The survivors, a year older, behind these recruits."""
        left = numbers * self.fishing.survival(pressure, self.m)
        oldest = left[-2:-1] + left[-1:] if self.plus_group else left[-2:-1]
        return jnp.concatenate([recruits[None], left[:-2], oldest])

    def per_recruit(self, pressure: AtAge) -> AtAge:
        """The numbers at age that one recruit a year leads to."""
        z, age = self.m + self.fishing.mortality(pressure), np.arange(len(self.m))
        # A cumsum and its derivatives become sliding windows, which are slower.
        alive = jnp.exp(-(z * (age < age[:, None])).sum(-1))
        if not self.plus_group:
            return alive
        return alive * jnp.where(age == age[-1], 1 / (1 - jnp.exp(-z[-1])), 1.0)

    def spawners_per_recruit(self, pressure: AtAge) -> Scalar:
        """A recruit's lifetime spawning biomass."""
        return self.spawners(self.per_recruit(pressure), pressure)


class Sexes(Life):
    """Two sexes, each with half the recruits. An array by age has the females', and then the males'."""

    def _each(self, method: Callable[..., AtAge], *arrays: AtAge) -> AtAge:
        def one(m: AtAge, fecundity: AtAge, *own: AtAge) -> AtAge:
            return method(Life(self.fishing, m, fecundity, None, self.plus_group), *own)

        return jax.vmap(one)(*(x.reshape(2, -1) for x in (self.m, self.fecundity, *arrays))).ravel()

    def next_year(self, numbers: AtAge, pressure: AtAge, recruits: Scalar) -> AtAge:
        """Each sex as `Life` has it."""
        return self._each(lambda life, *own: life.next_year(*own, recruits / 2), numbers, pressure)

    def per_recruit(self, pressure: AtAge) -> AtAge:
        """Each sex as `Life` has it."""
        return self._each(Life.per_recruit, pressure) / 2


class Renewal(eqx.Module):
    """Mean recruitment in numbers. `lift` is the mean over the curve: exp(sigma^2 / 2) for a median."""

    curve: StockRecruit
    r0: Scalar
    unfished_per_recruit: Scalar  # spawners
    lift: Scalar | float = 1.0

    def recruits(self, spawners: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """From this spawning biomass."""
        depletion = spawners * (1 / (self.r0 * self.unfished_per_recruit))
        return self.lift * self.r0 * self.curve.recruits(depletion)

    def equilibrium(self, spawners_per_recruit: Scalar) -> Scalar:
        """The recruitment that replaces itself; at most 0 where the stock would collapse."""
        spr = spawners_per_recruit / self.unfished_per_recruit
        return self.r0 * self.curve.equilibrium(self.lift * spr) / spr
