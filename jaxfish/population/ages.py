"""The dynamics of an age-structured population, shared by assessments, operating models and projections."""

import operator
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.population.absolute_recruitment import AbsoluteCurve
from jaxfish.population.arrays import NumberOrArray
from jaxfish.population.fishing import AtAge, Baranov, CatchEquation
from jaxfish.population.ogives import Values
from jaxfish.population.recruitment import CURVES, StockRecruit
from jaxfish.population.selectivity import FORMS

Scalar = Float[Array, ""]


# A curve is a part of a compiled program that holds no numbers. A user's class registers itself.
for _curve in *CURVES.values(), *FORMS.values():
    jax.tree_util.register_static(type(_curve))
jax.tree_util.register_static(AbsoluteCurve)


def advance_ages(
    survivors: AtAge,
    recruits: Float[Array, "... 1"],
    plus_group: bool | NumberOrArray,
    add: Callable[[AtAge, AtAge], AtAge] = operator.add,
) -> AtAge:
    """Return next year's numbers at age: the recruits, and then the survivors a year older.

    Args:
        survivors: The numbers at the end of the year, with age as their last axis.
        recruits: The numbers that enter the youngest age.
        plus_group: Whether the oldest survivors stay in the oldest age. It may be traced, as 1 or 0.
        add: How two ages are summed, which differs if the numbers are logs.
    """
    oldest, staying = survivors[..., -2:-1], survivors[..., -1:]
    if plus_group is not False:
        oldest = add(oldest, staying if plus_group is True else staying * plus_group)
    return jnp.concatenate([recruits, survivors[..., :-2], oldest], -1)


def survivorship(z: Values, plus_group: bool = True) -> Values:
    """Return the equilibrium numbers at age per recruit, under the total mortality `z` at age.

    It takes a NumPy or JAX array, and returns the same kind.
    """
    xp, age = z.__array_namespace__(), np.arange(len(z))
    # A cumsum and its derivatives become sliding windows, which are slower.
    alive = xp.exp(-(z * (age < age[:, None])).sum(-1))
    if not plus_group:
        return alive
    return alive * xp.where(age == age[-1], 1 / (1 - xp.exp(-z[-1])), 1.0)


class AgeDynamics(eqx.Module):
    """The annual mortality, spawning and ageing of an age-structured population.

    In its methods, `fishing_rate` is the F or harvest rate at age, according to the catch equation.
    """

    fishing: CatchEquation
    m: AtAge  # natural mortality
    fecundity: AtAge  # the spawning biomass of one fish
    spawning_time: Scalar | float | None = (
        None  # a fraction of the year; None is a faster form of 0
    )
    plus_group: bool = eqx.field(static=True, default=True)

    def spawning(self, numbers: AtAge, fishing_rate: AtAge) -> AtAge:
        """Return the spawning biomass of each age, given the numbers at the start of the year."""
        if self.spawning_time is not None:
            numbers = numbers * self.fishing.survival(fishing_rate, self.m, self.spawning_time)
        return numbers * self.fecundity

    def spawners(self, numbers: AtAge, fishing_rate: AtAge) -> Scalar:
        """Return the spawning biomass, given the numbers at the start of the year."""
        return self.spawning(numbers, fishing_rate).sum()

    def next_year(self, numbers: AtAge, fishing_rate: AtAge, recruits: Scalar) -> AtAge:
        """Return next year's numbers at age: these recruits, followed by the survivors."""
        survivors = numbers * self.fishing.survival(fishing_rate, self.m)
        return advance_ages(survivors, recruits[None], self.plus_group)

    def per_recruit(self, fishing_rate: AtAge) -> AtAge:
        """Return the equilibrium numbers at age when one recruit enters each year."""
        return survivorship(
            jnp.asarray(self.m + self.fishing.mortality(fishing_rate)), self.plus_group
        )

    def spawners_per_recruit(self, fishing_rate: AtAge) -> Scalar:
        """Return the spawning biomass that a recruit contributes over its lifetime."""
        return self.spawners(self.per_recruit(fishing_rate), fishing_rate)


def with_separate_spawning_shares(
    biology: Mapping[str, AtAge], f_before: AtAge, plus_group: bool
) -> AgeDynamics:
    """Return the dynamics of fish that spawn after one share of the year's F, and another of its M.

    `AgeDynamics` applies F's share to all of Z, so the fecundity carries the correction for M. The two
    together give exp(-propF F - propM M).

    Args:
        biology: The schedules `m`, `maturity`, `weight` and `m_before_spawning`.
        f_before: The share of F that comes before spawning.
        plus_group: Whether the oldest age holds all the older fish too.
    """
    m = biology["m"]
    correction = jnp.exp((f_before - biology["m_before_spawning"]) * m)
    fecundity = biology["maturity"] * biology["weight"] * correction
    return AgeDynamics(Baranov(), m, fecundity, f_before, plus_group)


class TwoSexDynamics(AgeDynamics):
    """Dynamics with two sexes, each with half the recruits. Arrays hold female ages, then male ages."""

    def _each(self, method: Callable[..., AtAge], *arrays: AtAge) -> AtAge:
        """Apply a method of `AgeDynamics` to each sex, and join the results."""

        def one(m: AtAge, fecundity: AtAge, *of_sex: AtAge) -> AtAge:
            return method(AgeDynamics(self.fishing, m, fecundity, None, self.plus_group), *of_sex)

        return jax.vmap(one)(*(x.reshape(2, -1) for x in (self.m, self.fecundity, *arrays))).ravel()

    def next_year(self, numbers: AtAge, fishing_rate: AtAge, recruits: Scalar) -> AtAge:
        """Return next year's numbers by sex and age, with the recruits divided equally."""
        return self._each(
            lambda life, *of_sex: life.next_year(*of_sex, recruits / 2), numbers, fishing_rate
        )

    def per_recruit(self, fishing_rate: AtAge) -> AtAge:
        """Return the equilibrium numbers by sex and age when half a recruit of each sex enters a year."""
        return self._each(AgeDynamics.per_recruit, fishing_rate) / 2


class Recruitment(eqx.Module):
    """A stock-recruit relationship, scaled to give mean recruitment in numbers.

    Attributes:
        curve: The relationship between S / S0 and R / R0.
        values: The values of the curve's parameters.
        r0: Unfished recruitment on the curve.
        unfished_per_recruit: Spawning biomass per recruit without fishing.
        lift: The ratio of mean recruitment to the curve: exp(sigma^2 / 2) if the curve is a median.
    """

    curve: StockRecruit
    values: dict[str, Scalar]
    r0: Scalar
    unfished_per_recruit: Scalar  # spawners
    lift: Scalar | float = 1.0

    @classmethod
    def of(
        cls,
        curve: StockRecruit,
        p: Mapping[str, Scalar],
        unfished_per_recruit: Scalar,
        lift: Scalar | float = 1.0,
    ) -> "Recruitment":
        """Return the relationship whose R0 and whose curve's parameters are among a model's values `p`."""
        values = {name: p[name] for name in curve.parameters()}
        return cls(curve, values, p["R0"], unfished_per_recruit, lift)

    def recruits(self, spawners: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Return the mean recruitment from this spawning biomass."""
        depletion = spawners * (1 / (self.r0 * self.unfished_per_recruit))
        return self.lift * self.r0 * self.curve(self.values, depletion)

    def equilibrium(self, spawners_per_recruit: Scalar) -> Scalar:
        """Return the equilibrium recruitment, which is at most 0 where the stock would collapse."""
        spr = spawners_per_recruit / self.unfished_per_recruit
        return self.r0 * self.curve._equilibrium(self.values, self.lift * spr) / spr
