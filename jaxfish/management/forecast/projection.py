"""Replicates of a fitted stock under each of several options, on the model's own dynamics."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfish.inference.banded import Vector
from jaxfish.management import random_draws
from jaxfish.management.forecast import biomass_target
from jaxfish.management.forecast.advice_rule import hockey_stick
from jaxfish.management.forecast.recruitment import RecruitmentProcess
from jaxfish.management.forecast.stock import (
    FittedOperatingModel,
    ForecastPopulation,
    has_recruitment,
)
from jaxfish.management.forecast.year import (
    UNLIMITED_F,
    AnnualStep,
    ForecastState,
    annual_totals,
    mean_f,
)
from jaxfish.management.population import Outcome, Points
from jaxfish.management.targets import BIOMASS_KINDS, KINDS, TOLERANCE, Miss
from jaxfish.management.traced import Real, Whole
from jaxfish.population.arrays import NumpyOrJax

Series = dict[str, Array]


class ForecastBlock(eqx.Module):
    """A block of replicates, and the options under which each is projected.

    Attributes:
        model: The fitted operating model, without its `theta` and `latent`.
        theta: Each replicate's fixed effects.
        latent: Each replicate's random effects.
        replicates: Each replicate's number, which is negative in the spare places of a block.
        seed: The forecast's seed.
        kinds: Each target's position in `KINDS`. Years with a negative kind are not projected.
        values: Each target's value.
        breakpoints: The hockey stick's limit, lower breakpoint and trigger.
        recruitment: A position in `RECRUITMENT_METHODS`, and the number of recent years.
        shares: Each fleet's share of the catch, or None.
        seasons: The number of the population's time steps in a year.
        by_spr: Whether the population's own reference points are those of an SPR target.
        seeks_biomass: Whether any target is a biomass. Only then is their solver compiled.
        deterministic: Whether process error is left out.
    """

    model: FittedOperatingModel
    theta: Float[NumpyOrJax, "replicate fixed"]
    latent: Vector
    replicates: Int[NumpyOrJax, " replicate"]
    seed: Whole
    kinds: Int[NumpyOrJax, "option year"]
    values: Float[NumpyOrJax, "option year"]
    breakpoints: Float[NumpyOrJax, " 3"]
    recruitment: Int[NumpyOrJax, " 2"]
    shares: Float[NumpyOrJax, " fleet"] | None
    seasons: int = eqx.field(static=True)
    by_spr: bool = eqx.field(static=True)
    seeks_biomass: bool = eqx.field(static=True)
    deterministic: bool = eqx.field(static=True)


def _is(kind: Array, *names: str) -> Array:
    return jnp.stack([kind == KINDS.index(name) for name in names]).any(0)


class _Replicate:
    """One draw of the fitted stock, from which each option is projected."""

    def __init__(self, block: ForecastBlock, theta: Array, latent: Vector, number: Array) -> None:
        self.block, seasons = block, block.seasons
        streams = random_draws.Streams.of(block.seed, number)
        history_key, key = (None, None) if block.deterministic else streams[:2]
        stock, past = dataclasses.replace(block.model, theta=theta, latent=latent)(history_key)
        stock = jax.tree.map(jnp.asarray, stock)
        self.last_f = past.f[-seasons:].mean(0)
        msy_points, self.has_fmsy = stock.msy_points()
        self.points: dict[str, Points] = {"msy": msy_points}
        if block.by_spr:
            self.points["spr"] = stock.points
        by_year = jax.tree.map(lambda x: x.reshape(-1, seasons, *x.shape[1:]), past)
        self.history = jax.vmap(self._totals)(by_year)
        self.facts = {"has_fmsy": self.has_fmsy} | {
            f"{letter}{name}": x
            for name, points in self.points.items()
            for letter, x in (("f", mean_f(points.fmsy, stock.biomass)), ("b", points.bmsy.sum()))
        }

        process, deviation = None, jnp.zeros(())
        if has_recruitment(stock):
            deviations = stock.recruitment_deviations(past)
            process = RecruitmentProcess.fitted(deviations, stock.sigma_r, *block.recruitment)
            deviation = jnp.nan_to_num(deviations[-1])
            self.history["deviation"] = deviations
            self.facts |= process._asdict() | {"reference_deviation": stock.reference_deviation}
        self.step = AnnualStep(process, block.shares, key, seasons)
        self.first = self.step.recruited(
            ForecastState(stock, deviation, self.history["biomass"]), 0
        )

    def _totals(self, seasons: Outcome) -> Series:
        """Return a year's totals, with its biomass and F as ratios to each set of reference points."""
        totals, biomass = annual_totals(seasons), seasons.biomass.mean(0)
        for name, points in self.points.items():
            totals[f"b_b{name}"] = totals["biomass"] / points.bmsy.sum()
            totals[f"f_f{name}"] = totals["f"] / mean_f(points.fmsy, biomass)
        return totals

    def _target_f(self, stock: ForecastPopulation, kind: Array, value: Array) -> Array:
        """Return the F that a target asks for. It is NaN if its reference point does not exist."""
        multiplier = hockey_stick(_status(stock), *self.block.breakpoints)
        rates: dict[str, Real] = {
            "f": 1.0,
            "f_last": self.last_f,
            "hockey_stick": multiplier * stock.fmsy,
        }
        rates |= {f"f_f{name}": points.fmsy for name, points in self.points.items()}
        rates["f_fmsy"] = jnp.where(self.has_fmsy, rates["f_fmsy"], jnp.nan)
        rate = sum(jnp.where(_is(kind, name), x, 0.0) for name, x in rates.items())
        return jnp.where(value > 0, value * rate, 0.0)

    def _target_biomass(self, kinds: Array, values: Array) -> Array:
        """Return the biomass that each target asks for, or NaN if it is of another kind."""
        units: dict[str, Real] = {"biomass": 1.0} | {
            f"b_b{name}": x.bmsy.sum() for name, x in self.points.items()
        }
        units["b_bmsy"] = jnp.where(self.has_fmsy, units["b_bmsy"], jnp.nan)
        return values * jnp.select([_is(kinds, name) for name in units], [*units.values()], jnp.nan)

    def _year(
        self, state: ForecastState, t: Array, kind: Array, value: Array, solved_f: Array
    ) -> tuple[ForecastState, Series]:
        """Project one year. `solved_f` is the F for a target in biomass."""
        wanted = self._target_f(state.stock, kind, value)
        is_biomass = _is(kind, *BIOMASS_KINDS)
        f = jnp.where(is_biomass, jnp.nan_to_num(solved_f), jnp.nan_to_num(wanted, nan=UNLIMITED_F))
        catch = jnp.where(_is(kind, "catch"), value, jnp.nan)
        after, seasons = self.step(state, t, f, catch)
        totals = self._totals(seasons)
        miss = jnp.select(
            [is_biomass, _is(kind, "catch"), jnp.isnan(wanted).any()],
            [Miss.NONE, Miss.CATCH * _differs(totals["catch"], catch), Miss.NO_REFERENCE_POINT],
            Miss.F * _differs(seasons.f.mean(0), wanted),
        )
        fleets = seasons.detail.get("fleet_weight", jnp.zeros((0, 0))).sum(0)
        return after, totals | {"fleet_catch": fleets, "status": _status(state.stock), "miss": miss}

    def _solved_f(self, kinds: Array, values: Array) -> Array:
        """Return the F that each target in biomass needs."""
        if not self.block.seeks_biomass:
            return jnp.nan * values
        # The last target goes on through all the rows, so the advice does not depend on their number.
        last = (kinds >= 0).sum() - 1
        rows = jnp.arange(len(kinds)).clip(0, last.clip(0))
        kinds, values = kinds[rows], values[rows]

        def year(
            state: ForecastState, t: Array, f: Array, at_f: bool
        ) -> tuple[ForecastState, Array, Array]:
            kind = jnp.array(KINDS.index("biomass")) if at_f else kinds[t.clip(max=len(rows) - 1)]
            state, totals = self._year(state, t, kind, values[t.clip(max=len(rows) - 1)], f)
            return state, totals["biomass"], totals["f"]

        return biomass_target.f_for_targets(year, self.first, self._target_biomass(kinds, values))

    def option(self, kinds: Array, values: Array) -> Series:
        """Return each quantity by year under one option, with NaN in the years that are not projected."""
        solved_f, count = self._solved_f(kinds, values), (kinds >= 0).sum()
        year = jax.jit(self._year)  # It is then traced once for its shapes and its use.

        def advance(
            t: Array, progress: tuple[ForecastState, Series]
        ) -> tuple[ForecastState, Series]:
            state, totals = year(progress[0], t, kinds[t], values[t], solved_f[t])
            return state, jax.tree.map(lambda rows, x: rows.at[t].set(x), progress[1], totals)

        shapes = year.eval_shape(self.first, count, kinds[0], values[0], solved_f[0])[1]
        blank = jax.tree.map(lambda x: jnp.full((len(kinds), *x.shape), jnp.nan), shapes)
        series = lax.fori_loop(0 * count, count, advance, (self.first, blank))[1]
        if self.block.seeks_biomass:
            targets = self._target_biomass(kinds, values)
            misses = _biomass_misses(series["biomass"], targets, solved_f)
            series["miss"] = jnp.where(_is(kinds, *BIOMASS_KINDS), misses, series["miss"])
        return series


def _status(stock: ForecastPopulation) -> Array:
    """Return the ratio of biomass to its reference point that the hockey stick is applied to."""
    return stock.biomass.sum() / stock.bmsy.sum()


def _differs(actual: Array, wanted: Array) -> Array:
    return (jnp.abs(actual - wanted) > TOLERANCE * wanted).any()


def _biomass_misses(biomass: Array, targets: Array, solved_f: Array) -> Array:
    """Return why each year's target was missed. That of the last year lies beyond the forecast."""
    left = jnp.append(biomass[1:], jnp.nan)
    is_low, is_high = left < (1 - TOLERANCE) * targets, left > (1 + TOLERANCE) * targets
    causes = {
        Miss.NO_REFERENCE_POINT: jnp.isnan(targets),
        Miss.BIOMASS_LOW: is_low & (solved_f == 0),
        Miss.BIOMASS_HIGH: is_high & (solved_f == UNLIMITED_F),
        Miss.BIOMASS_CONFLICT: is_low | is_high,
    }
    return jnp.select([*causes.values()], [*causes], Miss.NONE)


def project(block: ForecastBlock) -> dict[str, Series]:
    """Return each replicate's `future` by option and year, its `history` by year, and its `facts`.

    The facts are the reference points, and the parameters of the recruitment process.
    """

    def replicate(draw: tuple[Array, Vector, Array]) -> dict[str, Series]:
        stock = _Replicate(block, *draw)
        kinds = jnp.where(draw[2] < 0, -1, block.kinds)
        future = lax.map(lambda targets: stock.option(*targets), (kinds, block.values))
        return {"future": future, "history": stock.history, "facts": stock.facts}

    return lax.map(replicate, (block.theta, block.latent, block.replicates))
