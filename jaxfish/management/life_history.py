"""An operating model from life-history values and a history of effort."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish import lognormal
from jaxfish.biology.equilibrium import Fishery
from jaxfish.biology.fishing import EQUATIONS, AtAge
from jaxfish.biology.population import Life, Renewal, Scalar
from jaxfish.biology.recruitment import CURVES
from jaxfish.management import chance
from jaxfish.management.chance import Range
from jaxfish.management.population import Outcome, Points, Referenced

ATTEMPTS = 200  # at a history that can end at the depletion asked for
RANGED = "m", "steepness", "sigma_r", "autocorrelation", "effort_sd", "depletion"
_PEAK_F, _HALVINGS, _MISS = (1e-4, 50.0), 45, 1e-4
_HIGHEST = {"pope": 0.99, "baranov": jnp.inf}  # on the fully selected ages, before max_f


class Episodes(NamedTuple):
    """In this share of years, M gains min(exp(z), most) times itself, with z ~ Normal(0, log_sd)."""

    chance: Any
    log_sd: Any
    most: Any


def _points(fishery: Fishery) -> Points:
    """With R0 and steepness as they are, whatever the natural mortality."""
    unfished = fishery.life.spawners_per_recruit(0 * fishery.pattern)
    renewal = dataclasses.replace(fishery.renewal, unfished_per_recruit=unfished)
    fishery = dataclasses.replace(fishery, renewal=renewal)
    best = fishery.target()
    steady = fishery.steady(best)
    f = fishery.life.fishing.mortality(best)
    return Points(f, steady.spawners, steady.catch, renewal.r0 * unfished)


class Cohorts(Referenced):
    """Numbers at age from 1, fished by one fleet. Fish spawn at the start of the year."""

    usual: Fishery
    usual_points: Points
    numbers: AtAge
    m: AtAge  # in this year
    deviation: Scalar  # of this year's recruits, in standard deviations
    sigma_r: Scalar
    autocorrelation: Scalar
    episodes: Episodes
    max_f: Scalar
    highest: float = eqx.field(static=True)

    @property
    def biomass(self) -> Scalar:
        """Of the spawners."""
        return self.usual.life.spawners(self.numbers, 0 * self.m)

    def _fishery(self, m: AtAge) -> Fishery:
        return dataclasses.replace(self.usual, life=dataclasses.replace(self.usual.life, m=m))

    def _pressure(self, full: Scalar) -> AtAge:
        most = self.usual.life.fishing.pressure(self.max_f)
        return jnp.minimum(jnp.minimum(full, self.highest) * self.usual.pattern, most)

    def catch_at(self, f: Scalar) -> Scalar:
        """F is that of the fully selected ages."""
        fishery = self._fishery(self.m)
        return fishery.taken(self._pressure(fishery.life.fishing.pressure(f)), self.numbers)

    def fished(self, catch: Scalar, key: Array | None) -> tuple["Cohorts", Outcome]:
        """No age is fished harder than `max_f`."""
        fishery = self._fishery(self.m)
        pressure = self._pressure(fishery.needed(catch, self.numbers))
        if key is None:
            calm = {"m": self.usual.life.m, "points": self.usual_points}
            after, outcome = self.aged(fishery, pressure, jnp.zeros(()), 1.0)
            return dataclasses.replace(after, **calm), outcome  # type: ignore[arg-type]
        normal, *episode = jax.random.normal(key, (3,))
        deviation = chance.following(self.deviation, normal, self.autocorrelation)
        luck = lognormal.multiplier(deviation, self.sigma_r)
        after, outcome = self.aged(fishery, pressure, deviation, luck)
        return after.struck(*episode), outcome

    def aged(
        self, fishery: Fishery, pressure: AtAge, deviation: Scalar, luck: Any
    ) -> tuple["Cohorts", Outcome]:
        """A year under this pressure, after which recruits come at `luck` times their mean."""
        life, numbers = fishery.life, self.numbers
        caught = pressure * life.fishing.exposure(pressure, life.m) * numbers
        outcome = Outcome(
            self.biomass,
            life.fishing.mortality(pressure).max(),
            fishery.taken(pressure, numbers),
            self.bmsy,
            self.fmsy,
            (fishery.pattern * fishery.weight * numbers).sum()[None] / self.usual_points.unfished,
            {"caught": caught},
        )
        numbers = life.next_year(numbers, pressure, luck * fishery.renewal.recruits(self.biomass))
        return dataclasses.replace(self, numbers=numbers, deviation=deviation), outcome

    def struck(self, whether: Scalar, how_hard: Scalar) -> "Cohorts":
        """With this year's natural mortality, from two standard normal numbers."""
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
    """Each replicate draws what is given as a range, and its own recruitment and effort."""

    weight: Float[Any, " age"]
    maturity: Float[Any, " age"]
    selectivity: Float[Any, " age"]
    effort: Float[Any, " year"]
    r0: Any
    m: Range
    steepness: Range
    sigma_r: Range
    autocorrelation: Range
    effort_sd: Range
    depletion: Range
    episodes: Episodes
    max_f: Any
    recruitment: str = eqx.field(static=True)
    catch_equation: str = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    solution: tuple[Any, Any, Any] | None = None

    def solved(self, drew: Mapping[str, Any]) -> "LifeHistory":
        """For the replicate that drew this, without the search for its scale of F."""
        solution = drew["redraws"] + 1, drew["log_peak"], drew["found"]
        return dataclasses.replace(self, solution=solution)

    def _traits(self, key: Array) -> dict[str, Array]:
        shares = jax.random.uniform(key, (len(RANGED),))
        return {x: chance.within(getattr(self, x), shares[i]) for i, x in enumerate(RANGED)}

    def _unfished(self, traits: dict[str, Array]) -> Cohorts:
        m, fishing = jnp.full(len(self.weight), traits["m"]), EQUATIONS[self.catch_equation]
        life = Life(fishing, m, self.maturity * self.weight, None, self.plus_group)
        curve = CURVES[self.recruitment](traits["steepness"])
        renewal = Renewal(curve, self.r0, life.spawners_per_recruit(0 * m))
        fishery = Fishery(life, renewal, self.selectivity, self.weight)
        points = _points(fishery)
        return Cohorts(
            points=points,
            usual=fishery,
            usual_points=points,
            numbers=self.r0 * life.per_recruit(0 * m),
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
        """Effort is a rate, so the history is fished all year round."""
        ages, years, (born, fished) = len(self.weight), len(self.effort), chance.split(key, 2)
        deviations = chance.series(
            jax.random.normal(born, (ages + years,)), unfished.autocorrelation
        )
        luck = lognormal.multiplier(deviations, unfished.sigma_r)
        noise = lognormal.multiplier(jax.random.normal(fished, (years,)), traits["effort_sd"])
        life = dataclasses.replace(unfished.usual.life, fishing=EQUATIONS["baranov"])
        fishery = dataclasses.replace(unfished.usual, life=life)

        def year(stock: Cohorts, given: tuple[Array, Array, Array]) -> tuple[Cohorts, Outcome]:
            f, *recruits = given
            return stock.aged(fishery, jnp.minimum(f * self.selectivity, self.max_f), *recruits)

        first = dataclasses.replace(unfished, numbers=unfished.numbers * luck[:ages][::-1])
        f = jnp.exp(log_peak) * self.effort * noise
        return lax.scan(year, first, (f, deviations[ages:], luck[ages:]))

    def _solved(
        self, unfished: Cohorts, traits: dict[str, Array], key: Array
    ) -> tuple[Scalar, Array]:
        """The scale of F at which the last year's depletion is as asked, and whether there is one."""

        def halve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, _ = state
            middle = (low + high) / 2
            left = self._history(unfished, traits, key, middle)[1].biomass[-1] / unfished.unfished
            miss = left / traits["depletion"] - 1
            return jnp.where(miss > 0, middle, low), jnp.where(miss > 0, high, middle), miss

        begun = *jnp.log(jnp.array(_PEAK_F)), jnp.zeros(())
        low, _, miss = lax.fori_loop(0, _HALVINGS, halve, begun)
        return low, jnp.abs(miss) < _MISS

    def __call__(self, key: Array) -> tuple[Cohorts, Outcome]:
        """The stock after its history, and that history, whose `detail` has what was drawn."""
        traits_key, history_key, episode_key = chance.split(key, 3)
        traits = self._traits(traits_key)
        unfished = self._unfished(traits)

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return state[0] + 1, *self._solved(
                unfished, traits, chance.in_year(history_key, state[0])
            )

        begun = jnp.zeros((), int), jnp.zeros(()), jnp.array(False)
        count, log_peak, found = self.solution or lax.while_loop(
            lambda x: ~x[2] & (x[0] < ATTEMPTS), attempt, begun
        )
        stock, past = self._history(
            unfished, traits, chance.in_year(history_key, count - 1), log_peak
        )
        drawn = traits | {"redraws": count - 1, "log_peak": log_peak, "found": found}
        yearly = {name: jnp.broadcast_to(x, past.f.shape) for name, x in drawn.items()}
        past = past._replace(detail=past.detail | {"drawn": yearly})
        return stock.struck(*jax.random.normal(episode_key, (2,))), past
