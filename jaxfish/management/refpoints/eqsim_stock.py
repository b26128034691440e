"""EqSim's stock and its advice error, as parts of the closed loop.

EqSim sets F itself and never a catch, so here the loop's quota is an F. The target Fs lie along the loop's
last axis, as if each were a stock of its own, and so they share one replicate's random numbers.
"""

import dataclasses
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfish import backend
from jaxfish.backend.exponential import exp_of_negative
from jaxfish.backend.fusion import kept
from jaxfish.management.estimators import Estimate, Evidence
from jaxfish.management.observation import Seen
from jaxfish.management.population import ByStock, Outcome, Population
from jaxfish.management.traced import Real, Whole
from jaxfish.population.absolute_recruitment import AbsoluteCurve
from jaxfish.population.ages import AgeDynamics, advance_ages, with_separate_spawning_shares
from jaxfish.population.arrays import NumpyOrJax
from jaxfish.population.fishing import AtAge, Baranov

ByYear = Float[NumpyOrJax, "*replicate year"]
Choices = Float[NumpyOrJax, "choice age"]


class _QuickBaranov(Baranov):
    """Baranov's equation with a faster exponential, which halves the time of a simulation."""

    def survival(self, fishing_rate: AtAge, m: AtAge, time: Array | float = 1.0) -> AtAge:
        return kept(exp_of_negative(self.log_survival(fishing_rate, m, time)))


class Schedules(eqx.Module):
    """The past years from which each simulated year draws its biology and its fishery.

    Attributes:
        yield_weight: The weight of a fish in the yield, by year of biology.
        selectivity: F at age over Fbar, by year of the fishery.
        yield_fraction: The fraction of the catch in numbers that counts as yield, likewise.
        before_spawning: The shares of F and of M before spawning, or None if both are 0.
    """

    m: Choices
    maturity: Choices
    weight: Choices
    yield_weight: Choices
    selectivity: Choices
    yield_fraction: Choices
    before_spawning: Float[NumpyOrJax, "2 age"] | None
    has_plus_group: bool = eqx.field(static=True)


class DrawnRecruitment(eqx.Module):
    """A replicate's stock-recruit curve, which is the one at position `model` in `curves`, and its errors."""

    model: Int[NumpyOrJax, "*replicate"]
    a: Float[NumpyOrJax, "*replicate"]
    b: Float[NumpyOrJax, "*replicate"]
    error: ByYear
    curves: tuple[AbsoluteCurve, ...] = eqx.field(static=True)
    age: int = eqx.field(static=True)

    def recruits(self, parents: Array, year: Whole) -> Array:
        """Return the recruits of a simulated year, given the biomass that spawned them."""
        medians = [curve.recruits({"a": self.a, "b": self.b}, parents) for curve in self.curves]
        median = medians[0]
        for number, other in enumerate(medians[1:], 1):
            median = jnp.where(self.model == number, other, median)
        return jnp.asarray(median * self.error[year])


class Replicate(NamedTuple):
    """The random draws of a replicate, or of several along a first axis. Each error is a factor."""

    biology_year: Int[NumpyOrJax, "*replicate year"]
    fishery_year: Int[NumpyOrJax, "*replicate year"]
    recruitment: DrawnRecruitment
    f_error: ByYear
    ssb_error: ByYear


class _ManagedByF(Population):
    """A stock whose quota is an F, and which has no reference points yet."""

    ssb: ByStock

    @property
    def biomass(self) -> ByStock:
        return self.ssb

    @property
    def fmsy(self) -> ByStock:
        return jnp.full_like(self.ssb, jnp.nan)

    @property
    def bmsy(self) -> ByStock:
        return self.fmsy

    def _outcome(self, f: ByStock, catch: ByStock) -> Outcome:
        return Outcome(self.ssb, f, catch, self.bmsy, self.fmsy, self.ssb[None])


class EqSimStock(_ManagedByF):
    """The true stock under each target F. `coming_recruits` are those that have been spawned, by year."""

    numbers: Float[Array, "age f"]
    coming_recruits: tuple[ByStock, ...]
    year: Array
    model: "EqSimModel"

    def catch_at(self, f: ByStock) -> ByStock:
        """Return the quota that gives this F, which is that F."""
        return f

    def as_perceived(self) -> Population:
        """Return the stock with this year's advice error."""
        draws = self.model.draws
        ssb = self.ssb * draws.ssb_error[self.year]
        return _PerceivedStock(ssb, jnp.asarray(draws.f_error[self.year]))

    def fished(self, catch: ByStock, key: Array | None) -> tuple["EqSimStock", Outcome]:
        """Fish for a year at the F in `catch`. The draws are the model's, so the key is not used.

        Two of EqSim's quirks are kept. Next year's SSB is reduced by this year's mortality before spawning,
        and this year's catch has next year's weights and fraction landed.
        """
        model, following, fbar = self.model, self.year + 1, kept(catch)
        schedules = (
            model.life(self.year, following),
            model.selectivity(self.year),
            model.yield_per_fish(following),
        )
        # F is the last axis of every array, where it fills the processor's vector units.
        life, selectivity, yield_per_fish = jax.tree.map(lambda x: kept(x)[:, None], schedules)
        f, recruitment = selectivity * fbar, model.draws.recruitment
        survivors = kept(self.numbers * life.fishing.survival(f, life.m))
        taken = (life.fishing.caught(self.numbers, f, life.m) * yield_per_fish).sum(0)

        def with_recruits(recruits: ByStock) -> tuple[Array, ByStock]:
            ageing = partial(advance_ages, plus_group=life.plus_group)
            numbers = backend.current().vmap_last_axis(ageing, survivors.T, recruits[:, None]).T
            return numbers, life.spawning(numbers, f).sum(0)

        if recruitment.age:
            numbers, ssb = with_recruits(self.coming_recruits[0])
            spawned = recruitment.recruits(ssb, following + recruitment.age)
            coming = *self.coming_recruits[1:], spawned
        else:
            _, older = with_recruits(jnp.zeros_like(fbar))
            (numbers, ssb), coming = with_recruits(recruitment.recruits(older, following)), ()
        after = dataclasses.replace(
            self, ssb=ssb, numbers=numbers, coming_recruits=coming, year=following
        )
        return after, self._outcome(fbar, taken)


class EqSimModel(eqx.Module):
    """The operating model of one replicate, which starts at equilibrium under each target F."""

    schedules: Schedules
    draws: Replicate
    targets: Float[NumpyOrJax, " f"]
    mean_recruits: Real

    def selectivity(self, year: Whole) -> AtAge:
        """Return the selectivity of a simulated year."""
        return jnp.asarray(self.schedules.selectivity[self.draws.fishery_year[year]])

    def yield_per_fish(self, year: Whole) -> AtAge:
        """Return the yield from each fish that is caught in a simulated year."""
        weight = self.schedules.yield_weight[self.draws.biology_year[year]]
        return jnp.asarray(weight * self.schedules.yield_fraction[self.draws.fishery_year[year]])

    def life(self, year: Whole, spawning_year: Whole) -> AgeDynamics:
        """Return the dynamics with the M of one simulated year, and the maturity and weights of another."""
        schedules, drawn = self.schedules, self.draws.biology_year
        m = jnp.asarray(schedules.m[drawn[year]])
        maturity, weight = (
            jnp.asarray(x[drawn[spawning_year]]) for x in (schedules.maturity, schedules.weight)
        )
        if schedules.before_spawning is None:
            return AgeDynamics(
                _QuickBaranov(), m, maturity * weight, None, schedules.has_plus_group
            )
        f_before, m_before = jnp.asarray(schedules.before_spawning)
        biology = {"m": m, "maturity": maturity, "weight": weight, "m_before_spawning": m_before}
        life = with_separate_spawning_shares(biology, f_before, schedules.has_plus_group)
        return dataclasses.replace(life, fishing=_QuickBaranov())

    def __call__(self, key: Array) -> tuple[EqSimStock, Outcome]:
        """Return the stock at equilibrium with mean recruitment, and a history of one such year."""
        life, targets = self.life(0, 0), jnp.asarray(self.targets)
        f = targets[:, None] * self.selectivity(0)
        numbers = self.mean_recruits * jax.vmap(life.per_recruit)(f)
        ssb = jax.vmap(life.spawners)(numbers, f)
        recruitment = self.draws.recruitment
        coming = tuple(recruitment.recruits(ssb, 1 + year) for year in range(recruitment.age))
        stock = EqSimStock(ssb, numbers.T, coming, jnp.zeros((), int), self)
        return stock, jax.tree.map(lambda x: x[None], stock._outcome(targets, targets))


class _PerceivedStock(_ManagedByF):
    """The stock as the advice takes it to be, in which F is wrong by the factor `f_error`."""

    f_error: Array

    def catch_at(self, f: ByStock) -> ByStock:
        """Return the true F that follows from advice at this F."""
        return f * self.f_error

    def fished(self, catch: ByStock, key: Array | None) -> tuple[Population, Outcome]:
        """Return the same estimate. A new one is made every year, so none is ever projected."""
        return self, self._outcome(catch, catch)


class AdviceError(eqx.Module):
    """The estimator that stands in for an assessment in EqSim, with a replicate's errors in SSB and F."""

    is_a_fit: ClassVar[bool] = False

    def __call__(self, evidence: Evidence, key: Array) -> Estimate:
        """Return the true stock with this year's errors, which have no bias correction."""
        assert hasattr(evidence.truth, "as_perceived")
        return Estimate(evidence.truth.as_perceived())


class ExactRecords(eqx.Module):
    """An observation model without error, for a loop in which no procedure reads the data."""

    def __call__(self, year: Outcome, key: Array) -> Seen:
        """Return the true catch and abundance."""
        return {"catch": year.catch, "index": year.abundance}


class FullCompliance(eqx.Module):
    """An implementation model in which the fishery aims for exactly its quota."""

    def __call__(self, tac: ByStock, key: Array) -> ByStock:
        """Return the quota unchanged, as the catch that the fishery aims for."""
        return tac
