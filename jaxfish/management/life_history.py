"""An operating model built from life-history parameters and a history of effort."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish import lognormal
from jaxfish.management import random_draws
from jaxfish.management.population import Outcome, Points, PopulationWithPoints
from jaxfish.management.random_draws import Range
from jaxfish.population import reference_points, roots
from jaxfish.population.ages import AgeDynamics, Recruitment, Scalar
from jaxfish.population.arrays import NumberOrArray, NumpyOrJax
from jaxfish.population.equilibrium import Fishery
from jaxfish.population.fishing import EQUATIONS, AtAge
from jaxfish.population.recruitment import StockRecruit

ATTEMPTS = 200  # at a history that can end at the depletion asked for
RANGED = "m", "steepness", "sigma_r", "autocorrelation", "effort_sd", "depletion"
_PEAK_F, _HALVINGS, _MISS = (1e-4, 50.0), 45, 1e-4
_HIGHEST = {"pope": 0.99, "baranov": jnp.inf}  # on the fully selected ages, before max_f


class Episodes(NamedTuple):
    """Episodes of high natural mortality, which occur in a year with the probability `chance`.

    In an episode M is multiplied by 1 + min(exp(z), most), with z ~ Normal(0, log_sd).
    """

    chance: NumberOrArray
    log_sd: NumberOrArray
    most: NumberOrArray


def _points(fishery: Fishery) -> Points:
    """Return the MSY reference points, keeping R0 and steepness whatever the natural mortality."""
    unfished = fishery.life.spawners_per_recruit(0 * fishery.pattern)
    recruitment = dataclasses.replace(fishery.stock_recruit, unfished_per_recruit=unfished)
    fishery = dataclasses.replace(fishery, stock_recruit=recruitment)
    return reference_points.at_target(fishery, lambda x: fishery.life.fishing.mortality(x).max())[0]


class Cohorts(PopulationWithPoints):
    """A simulated stock with ages from 1, fished by one fleet. Fish spawn at the start of the year.

    `usual` and `usual_points` are the fishery and its reference points in a year without an episode of
    high natural mortality.
    """

    usual: Fishery
    usual_points: Points
    numbers: AtAge
    m: AtAge  # in this year
    deviation: Scalar  # of this year's recruits, in standard deviations
    sigma_r: Scalar
    autocorrelation: Scalar
    episodes: Episodes
    max_f: NumberOrArray
    highest: float = eqx.field(static=True)

    @property
    def biomass(self) -> Scalar:
        """The spawning biomass at the start of the year."""
        return self.usual.life.spawners(self.numbers, 0 * self.m)

    def _fishery(self, m: AtAge) -> Fishery:
        return dataclasses.replace(self.usual, life=dataclasses.replace(self.usual.life, m=m))

    def _capped_rate(self, full: Scalar) -> AtAge:
        """Return the F or harvest rate at age, within its caps, given the fully selected rate."""
        most = self.usual.life.fishing.fishing_rate(self.max_f)
        return jnp.minimum(jnp.minimum(full, self.highest) * self.usual.pattern, most)

    def catch_at(self, f: Scalar) -> Scalar:
        """Return this year's catch when the fully selected ages are fished at `f`."""
        fishery = self._fishery(self.m)
        return fishery.taken(self._capped_rate(fishery.life.fishing.fishing_rate(f)), self.numbers)

    def fished(self, catch: Scalar, key: Array | None) -> tuple["Cohorts", Outcome]:
        """Take the catch, with no age fished above `max_f`. Return next year's stock and the outcome."""
        fishery = self._fishery(self.m)
        rate = self._capped_rate(fishery.needed(catch, self.numbers))
        if key is None:
            no_episode = {"m": self.usual.life.m, "points": self.usual_points}
            after, outcome = self.aged(fishery, rate, jnp.zeros(()), 1.0)
            return dataclasses.replace(after, **no_episode), outcome  # type: ignore[arg-type]
        normal, *episode = jax.random.normal(key, (3,))
        deviation = random_draws.following(self.deviation, normal, self.autocorrelation)
        multiplier = lognormal.multiplier(deviation, self.sigma_r)
        after, outcome = self.aged(fishery, rate, deviation, multiplier)
        return after.with_mortality_episode(*episode), outcome

    def aged(
        self,
        fishery: Fishery,
        fishing_rate: AtAge,
        deviation: Scalar,
        recruitment_multiplier: NumberOrArray,
    ) -> tuple["Cohorts", Outcome]:
        """Advance a year at this F or harvest rate at age, with this multiple of mean recruitment."""
        life, numbers = fishery.life, self.numbers
        caught = life.fishing.caught(numbers, fishing_rate, life.m)
        outcome = Outcome(
            self.biomass,
            life.fishing.mortality(fishing_rate).max(),
            fishery.taken(fishing_rate, numbers),
            self.bmsy,
            self.fmsy,
            (fishery.pattern * fishery.weight * numbers).sum()[None] / self.usual_points.unfished,
            {"caught": caught},
        )
        numbers = fishery.next_year(numbers, fishing_rate, recruitment_multiplier)
        return dataclasses.replace(self, numbers=numbers, deviation=deviation), outcome

    def with_mortality_episode(self, whether: Scalar, how_hard: Scalar) -> "Cohorts":
        """Return the stock with this year's M and reference points, given two standard normal draws."""
        happens = jax.scipy.special.ndtr(whether) < self.episodes.chance
        extra = jnp.minimum(jnp.exp(self.episodes.log_sd * how_hard), self.episodes.most)
        m = self.usual.life.m * (1 + happens * extra)
        # Under vmap a `cond` would do the work in every year, even if no replicate ever needs it.
        _, points = lax.while_loop(
            lambda x: x[0],
            lambda _: (jnp.array(False), _points(self._fishery(m))),
            (happens, self.usual_points),
        )
        return dataclasses.replace(self, m=m, points=points)


class LifeHistory(eqx.Module):
    """An operating model in which each replicate draws its parameters, recruitment and effort."""

    weight: Float[NumpyOrJax, " age"]
    maturity: Float[NumpyOrJax, " age"]
    selectivity: Float[NumpyOrJax, " age"]
    effort: Float[NumpyOrJax, " year"]
    r0: NumberOrArray
    m: Range
    steepness: Range
    sigma_r: Range
    autocorrelation: Range
    effort_sd: Range
    depletion: Range
    episodes: Episodes
    max_f: NumberOrArray
    curve: StockRecruit
    curve_values: dict[str, NumberOrArray]  # of its parameters, except a steepness that is drawn
    catch_equation: str = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    solution: tuple[Array, Array, Array] | None = None

    def solved(self, drew: Mapping[str, Array]) -> "LifeHistory":
        """Return the model with the scale of F that a replicate `drew` before, which saves the search."""
        solution = drew["redraws"] + 1, drew["log_peak"], drew["found"]
        return dataclasses.replace(self, solution=solution)

    def _traits(self, key: Array) -> dict[str, Array]:
        shares = jax.random.uniform(key, (len(RANGED),))
        return {x: random_draws.within(getattr(self, x), shares[i]) for i, x in enumerate(RANGED)}

    def _unfished(self, traits: dict[str, Array]) -> Cohorts:
        m, fishing = jnp.full(len(self.weight), traits["m"]), EQUATIONS[self.catch_equation]
        weight, selectivity = jnp.asarray(self.weight), jnp.asarray(self.selectivity)
        life = AgeDynamics(fishing, m, weight * self.maturity, None, self.plus_group)
        values = {"R0": self.r0, "steepness": traits["steepness"]} | self.curve_values
        stock_recruit = Recruitment.of(
            self.curve, jax.tree.map(jnp.asarray, values), life.spawners_per_recruit(0 * m)
        )
        fishery = Fishery(life, stock_recruit, selectivity, weight)
        points = _points(fishery)
        return Cohorts(
            points=points,
            usual=fishery,
            usual_points=points,
            numbers=life.per_recruit(0 * m) * self.r0,
            m=m,
            deviation=jnp.zeros(()),
            sigma_r=traits["sigma_r"],
            autocorrelation=traits["autocorrelation"],
            episodes=self.episodes,
            max_f=self.max_f,
            highest=_HIGHEST[self.catch_equation],
        )

    def _history(
        self, unfished: Cohorts, traits: dict[str, Array], key: Array, log_peak: Scalar
    ) -> tuple[Cohorts, Outcome]:
        """Simulate the history at this scale of F. Effort is a rate, so Baranov's equation is used."""
        ages, years, (recruit_key, effort_key) = (
            len(self.weight),
            len(self.effort),
            random_draws.split(key, 2),
        )
        deviations = random_draws.series(
            jax.random.normal(recruit_key, (ages + years,)), unfished.autocorrelation
        )
        multipliers = lognormal.multiplier(deviations, unfished.sigma_r)
        noise = lognormal.multiplier(jax.random.normal(effort_key, (years,)), traits["effort_sd"])
        life = dataclasses.replace(unfished.usual.life, fishing=EQUATIONS["baranov"])
        fishery = dataclasses.replace(unfished.usual, life=life)

        def year(stock: Cohorts, given: tuple[Array, Array, Array]) -> tuple[Cohorts, Outcome]:
            f, *recruits = given
            return stock.aged(fishery, jnp.minimum(f * self.selectivity, self.max_f), *recruits)

        first = dataclasses.replace(unfished, numbers=unfished.numbers * multipliers[:ages][::-1])
        f = jnp.exp(log_peak) * self.effort * noise
        return lax.scan(year, first, (f, deviations[ages:], multipliers[ages:]))

    def _solved(
        self, unfished: Cohorts, traits: dict[str, Array], key: Array
    ) -> tuple[Scalar, Array]:
        """Bisect for the log scale of F that gives the final depletion. Also return whether one does."""

        def excess(log_peak: Scalar) -> tuple[Scalar, Scalar]:
            past = self._history(unfished, traits, key, log_peak)[1]
            miss = past.biomass[-1] / unfished.unfished / traits["depletion"] - 1
            return miss, miss

        lower, upper = jnp.log(jnp.array(_PEAK_F))
        low, miss = roots.bisect(excess, lower, upper, _HALVINGS)
        return low, jnp.abs(miss) < _MISS

    def __call__(self, key: Array) -> tuple[Cohorts, Outcome]:
        """Return the stock after its history, and that history, whose `detail` has what was drawn."""
        traits_key, history_key, episode_key = random_draws.split(key, 3)
        traits = self._traits(traits_key)
        unfished = self._unfished(traits)

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return state[0] + 1, *self._solved(
                unfished, traits, random_draws.in_year(history_key, state[0])
            )

        initial = jnp.zeros((), int), jnp.zeros(()), jnp.array(False)
        count, log_peak, reached = self.solution or lax.while_loop(
            lambda x: ~x[2] & (x[0] < ATTEMPTS), attempt, initial
        )
        stock, past = self._history(
            unfished, traits, random_draws.in_year(history_key, count - 1), log_peak
        )
        drawn = traits | {"redraws": count - 1, "log_peak": log_peak, "found": reached}
        yearly = {name: jnp.broadcast_to(x, past.f.shape) for name, x in drawn.items()}
        past = past._replace(detail=past.detail | {"drawn": yearly})
        return stock.with_mortality_episode(*jax.random.normal(episode_key, (2,))), past
