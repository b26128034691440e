"""Long-term yield under constant fishing, and the reference points that follow from it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfish.population import roots
from jaxfish.population.ages import AgeDynamics, Recruitment, Scalar
from jaxfish.population.arrays import NumberOrArray, NumpyOrJax
from jaxfish.population.fishing import AtAge

# Fractions of the highest F or harvest rate, used to bracket each reference point.
_GRID = np.append(0.0, np.geomspace(0.005, 1, 11))


class Equilibrium(NamedTuple):
    """The recruitment, spawning biomass and yield of a stock at equilibrium."""

    recruits: Scalar
    spawners: Scalar
    catch: Scalar
    spr: Scalar  # spawners per recruit, as a share of those without fishing
    yield_per_recruit: Scalar


class TargetMultipliers(NamedTuple):
    """Reference points, as multipliers of the fishing pattern."""

    msy: Scalar
    tenth: Scalar  # F0.1: yield per recruit rises at a tenth of its first slope
    max: Scalar  # Fmax: the maximum of yield per recruit
    spr: Float[Array, " target"]


class Fishery(eqx.Module):
    """A population with a fixed fishing pattern, which is the F or harvest rate at a multiplier of 1."""

    life: AgeDynamics
    stock_recruit: Recruitment
    pattern: AtAge
    weight: AtAge  # of a fish in the catch
    # This is needed only if the stock-recruit curve was scaled under another biology than `life`.
    unfished_per_recruit: Scalar | None = None

    @classmethod
    def of_fleets(
        cls, life: AgeDynamics, stock_recruit: Recruitment, fishing_rate: AtAge, by_weight: AtAge
    ) -> "Fishery":
        """Return the one fishery that several fleets make, with a pattern whose highest value is 1.

        Args:
            life: The stock's biology.
            stock_recruit: Its recruitment.
            fishing_rate: The F or harvest rate at age, summed over the fleets.
            by_weight: The same sum, with each fleet's rate multiplied by its catch weight at age.
        """
        weight = by_weight / jnp.where(fishing_rate > 0, fishing_rate, 1.0)
        return cls(life, stock_recruit, fishing_rate / fishing_rate.max(), weight)

    def catch(self, multiplier: Scalar, numbers: AtAge) -> Scalar:
        """Return a year's catch in weight from these numbers at age, at this multiple of the pattern."""
        return self.taken(multiplier * self.pattern, numbers)

    def taken(self, fishing_rate: AtAge, numbers: AtAge) -> Scalar:
        """Return a year's catch in weight from these numbers, given the F or harvest rate at each age."""
        return (self.life.fishing.caught(numbers, fishing_rate, self.life.m) * self.weight).sum()

    def next_year(
        self, numbers: AtAge, fishing_rate: AtAge, recruitment_multiplier: NumberOrArray
    ) -> AtAge:
        """Return next year's numbers, for a stock whose recruits enter a year after they are spawned."""
        mean = self.stock_recruit.recruits(self.life.spawners(numbers, fishing_rate))
        return self.life.next_year(numbers, fishing_rate, mean * recruitment_multiplier)

    def needed(self, catch: Scalar, numbers: AtAge) -> Scalar:
        """Return the multiplier that takes this catch, which is the inverse of `catch`.

        It may exceed the highest possible fishing, and is 0 if there are no exploitable fish.
        """
        stock = numbers * self.weight
        has_fish = (stock * self.pattern).sum() > 0
        stock = jnp.where(has_fish, stock, 1.0)[None]
        return (
            has_fish
            * self.life.fishing.needed(catch[None], stock, self.pattern[None], self.life.m)[0]
        )

    def steady(self, multiplier: Scalar) -> Equilibrium:
        """Return the equilibrium of the stock when it is fished at this multiple of the pattern."""
        numbers = self.life.per_recruit(multiplier * self.pattern)
        spawners = self.life.spawners(numbers, multiplier * self.pattern)
        recruits = jnp.maximum(self.stock_recruit.equilibrium(spawners), 0.0)
        caught, unfished = self.catch(multiplier, numbers), self.unfished_per_recruit
        spr = spawners / (self.stock_recruit.unfished_per_recruit if unfished is None else unfished)
        return Equilibrium(recruits, recruits * spawners, recruits * caught, spr, caught)

    def nearest_points(
        self, spr_targets: Float[NumpyOrJax, " target"]
    ) -> tuple[TargetMultipliers, TargetMultipliers]:
        """Return the least fishing that meets each point's condition, and whether any does.

        The highest fishing stands in for a point that is out of reach, because a NaN would spread, in
        reverse mode, to the derivatives of the points that do exist. Derivatives are implicit.
        """
        one = jnp.ones(())
        unfished = self.life.per_recruit(0 * self.pattern)
        first_slope = jax.jvp(self.catch, (0 * one, unfished), (one, 0 * unfished))[1]

        @jax.jit
        def conditions(multiplier: Scalar) -> Float[Array, " point"]:
            at, slope = jax.jvp(self.steady, (multiplier,), (one,))
            gain = slope.yield_per_recruit
            return jnp.hstack([slope.catch, gain - first_slope / 10, gain, at.spr - spr_targets])

        solved, exists = self._least(conditions)
        solved = jnp.where(exists, solved, lax.stop_gradient(solved))
        points, existing = (TargetMultipliers(x[0], x[1], x[2], x[3:]) for x in (solved, exists))
        return points, existing

    def target(self, spr: Scalar | None = None) -> Scalar:
        """Return the multiplier for MSY, or for `spr` if given. If it is out of reach, return the highest."""

        @jax.jit
        def condition(multiplier: Scalar) -> Float[Array, " 1"]:
            at, slope = jax.jvp(self.steady, (multiplier,), (jnp.ones(()),))
            return (slope.catch if spr is None else at.spr - spr)[None]

        return self._least(condition)[0][0]

    def _least(self, conditions: Callable[[Scalar], Array]) -> tuple[Array, Array]:
        """Return the least multiplier at which each condition falls to zero, and whether it does."""
        grid = lax.stop_gradient(_GRID * self.life.fishing.highest / self.pattern.max())[:, None]
        past = jax.vmap(conditions)(grid[:, 0]) <= 0
        upper = jnp.where(past, grid, grid[-1]).min(0)
        lower = jnp.where(grid < upper, grid, 0.0).max(0)
        exists, diagonal = past.any(0) & ~past[0], np.eye(len(upper), dtype=bool)

        def each(multipliers: Float[Array, " point"]) -> Float[Array, " point"]:
            return jnp.where(diagonal, jax.vmap(conditions)(multipliers), 0.0).sum(1)

        return roots.crossings(each, jnp.where(exists, lower, upper), upper), exists
