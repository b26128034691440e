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
    """Reference points, as multipliers of the fishing pattern. One that is out of reach is NaN."""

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

    def catch(self, multiplier: Scalar, numbers: AtAge) -> Scalar:
        """Return a year's catch in weight from these numbers at age, at this multiple of the pattern."""
        return self.taken(multiplier * self.pattern, numbers)

    def taken(self, fishing_rate: AtAge, numbers: AtAge) -> Scalar:
        """Return a year's catch in weight from these numbers, given the F or harvest rate at each age."""
        return (
            fishing_rate
            * self.life.fishing.exposure(fishing_rate, self.life.m)
            * numbers
            * self.weight
        ).sum()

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
        caught, spr = (
            self.catch(multiplier, numbers),
            spawners / self.stock_recruit.unfished_per_recruit,
        )
        return Equilibrium(recruits, recruits * spawners, recruits * caught, spr, caught)

    def points(self, spr_targets: Float[Array, " target"]) -> TargetMultipliers:
        """Return the least fishing that meets each point's condition. Derivatives are implicit."""
        solved, existing = self.nearest_points(spr_targets)
        return jax.tree.map(lambda x, exists: jnp.where(exists, x, jnp.nan), solved, existing)

    def nearest_points(
        self, spr_targets: Float[Array, " target"]
    ) -> tuple[TargetMultipliers, TargetMultipliers]:
        """Return the points with the highest fishing in place of any missing one, and which exist.

        Whatever is to be differentiated must be computed from these. A NaN among its inputs would
        spread, in reverse mode, to the derivatives of the points that do exist.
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
