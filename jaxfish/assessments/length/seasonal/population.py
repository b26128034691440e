"""The seasonal dynamics of stocks that each follow the length model, at true or estimated parameters."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfish import lognormal
from jaxfish.assessments.length.dynamics import SeasonalYear
from jaxfish.assessments.length.model import LengthModel
from jaxfish.backend.fusion import kept
from jaxfish.inference.model import Values
from jaxfish.management import random_draws
from jaxfish.management.population import Outcome, Points, PopulationWithPoints
from jaxfish.management.traced import Real
from jaxfish.population.ages import Scalar
from jaxfish.population.arrays import NumpyOrJax
from jaxfish.population.fishing import Pope
from jaxfish.population.lengths import AtLength, LengthState

ByStock = Float[Array, " stock"]
BySeries = Float[Array, "series stock"]
REMEMBERED = 3  # years of deviations before this one


class SeasonalStock(eqx.Module):
    """One stock's length model and parameter values.

    Attributes:
        indexed: For each index series, its position in `q` and the number of its selectivity curve.
        sampled: For each fleet that is sampled for lengths, the number of its selectivity curve.
    """

    model: LengthModel
    p: Values
    indexed: tuple[tuple[int, int], ...] = eqx.field(static=True)
    sampled: tuple[int | None, ...] = eqx.field(static=True)  # None is the catch

    def selected(self, numbers: AtLength, curve: int) -> Scalar:
        """Return the biomass that is selected by the curve of this number."""
        return (numbers * (self.p["selectivity"][curve] * self.model.weight)).sum()

    def of_series(self, name: str) -> Float[Array, " series"]:
        """Return the parameter `q` or `extra_sd` for each index series."""
        return jnp.stack([self.p[name][place] for place, _ in self.indexed])

    def lengths(self, numbers: AtLength, f: Scalar, bins: int) -> Float[Array, "fleet bin"]:
        """Return the numbers at length from which each fleet's samples are drawn, padded to `bins` bins."""
        caught = self.model.exposed(self.p, SeasonalYear(numbers[None], *[f[None]] * 3))[0]
        by_fleet = [
            caught if x is None else numbers * self.p["selectivity"][x] for x in self.sampled
        ]
        return jnp.pad(
            jnp.array(by_fleet).reshape(-1, len(numbers)), ((0, 0), (0, bins - len(numbers)))
        )

    def points(self) -> Points:
        """Return the stock's reference points, with F and yield as yearly rates."""
        by_name = self.model.points(self.model.fishery(self.p))
        return Points(*(by_name[x] for x in ("FMSY", "SSBMSY", "MSY", "SSB_F0")))


class SeasonalOptions(eqx.Module):
    """Options for how the stocks are fished and for their surveys' errors.

    Attributes:
        innovation: The SD of each season's new survey error, in units of the survey's log SD.
        printed: Whether catch follows `mid_season_catch` in place of Baranov's equation.
    """

    max_f: Real  # in a season
    autocorrelation: Real = 0.0
    innovation: Real = 1.0
    shared: bool = eqx.field(
        static=True, default=False
    )  # whether a survey errs alike in all stocks
    printed: bool = eqx.field(static=True, default=False)


class State(NamedTuple):
    """The part of a seasonal fishery that changes from one season to the next."""

    stocks: tuple[LengthState, ...]
    deviations: Float[Array, "year stock"]  # this year's, and then earlier ones
    errors: BySeries  # in log SDs
    survivors: ByStock  # last season's exploitable biomass, less its deaths
    t: Array  # seasons since the first year began


def mid_season_catch(biomass: ByStock, f: ByStock, m: ByStock) -> ByStock:
    """Return the catch from an exploitable biomass, if it is all taken half-way through the season."""
    return Pope().caught(biomass, Pope().fishing_rate(f), m)


class Seasonal(PopulationWithPoints):
    """Stocks that advance one season at a time. F and reference points are yearly, and catch is seasonal."""

    members: tuple[SeasonalStock, ...]
    options: SeasonalOptions
    state: State

    @classmethod
    def begun(
        cls,
        members: tuple[SeasonalStock, ...],
        options: SeasonalOptions,
        stocks: tuple[LengthState, ...],
        t: Int[NumpyOrJax, ""] | int = 0,
    ) -> Self:
        """Return the stocks at the start of a year of mean recruitment."""
        points = jax.tree.map(lambda *x: jnp.stack(x), *(x.points() for x in members))
        mean = jnp.stack([x.p["sigma_r"] ** 2 / 2 for x in members])
        errors = jnp.zeros((len(members[0].indexed), len(members)))
        state = State(stocks, jnp.tile(mean, (1 + REMEMBERED, 1)), errors, 0 * mean, jnp.asarray(t))
        return cls(points, members, options, state)

    @property
    def seasons(self) -> int:
        """The number of seasons in a year."""
        return self.members[0].model.seasons

    def each(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """Apply a function to each stock, and stack the results on a last axis.

        The function is given the `SeasonalStock`, its numbers at length and its element of each array.
        """
        parts = enumerate(zip(self.members, self.state.stocks, strict=True))
        return jnp.stack(
            [function(x, stock.numbers, *(a[i] for a in arrays)) for i, (x, stock) in parts], -1
        )

    def parameter(self, name: str) -> ByStock:
        """Return the value of a scalar parameter in each stock."""
        return self.each(lambda x, _: x.p[name])

    @property
    def biomass(self) -> ByStock:
        """Each stock's spawning biomass."""
        return self.each(lambda x, numbers: (numbers * x.model.fecundity).sum())

    @property
    def exploitable(self) -> ByStock:
        """The biomass that the fishery selects."""
        return self.each(lambda x, numbers: x.selected(numbers, x.model.fished))

    @property
    def abundance(self) -> BySeries:
        """What each survey would find now, without error."""

        def expected(x: SeasonalStock, numbers: AtLength) -> Array:
            return x.of_series("q") * jnp.stack(
                [x.selected(numbers, curve) for _, curve in x.indexed]
            )

        return self.each(expected)

    @property
    def index(self) -> BySeries:
        """The value that each survey would record now, with its error."""
        sds = self.each(lambda x, _: x.of_series("extra_sd"))
        return self.abundance * lognormal.multiplier(self.state.errors, sds)

    @property
    def reference_yield(self) -> ByStock:
        """The MSY of each stock, against which yields are compared."""
        return self.msy

    def _caught(self, f: ByStock) -> ByStock:
        if self.options.printed:
            return mid_season_catch(self.exploitable, f, self.parameter("m") / self.seasons)
        return self.each(lambda x, numbers, f: x.model.fishery(x.p).catch(f, numbers), f)

    def catch_at(self, f: ByStock) -> ByStock:
        """Return this season's catch at the yearly rate `f`."""
        return self._caught(
            jnp.minimum(f / self.seasons, self.options.max_f) + 0 * self.state.survivors
        )

    def fished(self, catch: ByStock, key: Array | None) -> tuple[Self, Outcome]:
        """Fish for this catch in this season. Return the next season's stocks and the outcome.

        With the `printed` option, F is the TAC over the stock at mid-season, so less than the TAC is
        caught.
        """
        return self.at_f(jnp.minimum(self._seasonal_f(catch), self.options.max_f), key)

    def _seasonal_f(self, catch: ByStock) -> ByStock:
        if self.options.printed:
            half_m = self.parameter("m") / self.seasons / 2
            return catch * jnp.exp(half_m) / (self.exploitable + 1e-300)
        return self.each(
            lambda x, numbers, stock_catch: x.model.fishery(x.p).needed(stock_catch, numbers), catch
        )

    def f_for(self, catch: ByStock, key: Array | None) -> ByStock:
        """Return the yearly rate that takes this catch in this season."""
        return self.seasons * self._seasonal_f(catch)

    def fished_at(self, f: ByStock, key: Array | None) -> tuple[Self, Outcome]:
        """Return the next season's stocks, and the outcome of a season at this yearly rate."""
        return self.at_f(jnp.minimum(f / self.seasons, self.options.max_f), key)

    @property
    def sigma_r(self) -> Scalar:
        """The SD of the first stock's recruitment deviations."""
        return self.members[0].p["sigma_r"]

    @property
    def reference_deviation(self) -> Array:
        """The deviation of log recruitment that the reference points assume, which gives its mean."""
        return self.sigma_r**2 / 2

    def recruitment_deviations(self, past: Outcome) -> Float[Array, " year"]:
        """Return the first stock's estimated recruitment deviations."""
        return self.members[0].p["deviation"][: len(past.f) // self.seasons]

    def with_recruitment(self, deviation: Scalar, past_ssb: Array) -> tuple[Self, Scalar]:
        """Return the one stock with this recruitment deviation in this year, and that deviation."""
        return self.recruiting(deviation[None]), deviation

    def recruiting(self, deviation: ByStock) -> Self:
        """Return the stocks with these recruitment deviations in the current year."""
        deviations = jnp.concatenate([deviation[None], self.state.deviations[1:]])
        return dataclasses.replace(self, state=self.state._replace(deviations=deviations))

    def _draw_errors(self, key: Array | None) -> tuple[Array, BySeries]:
        """Draw the next season's recruitment deviations, which change only yearly, and survey errors."""
        now, options, sigma = self.state, self.options, self.parameter("sigma_r")
        deviation, errors = sigma**2 / 2, options.autocorrelation * now.errors
        if key is not None:
            normal = kept(jax.random.normal(key, (1 + len(errors), len(sigma))))
            deviation = sigma * normal[0]
            errors += options.innovation * (normal[1:, :1] if options.shared else normal[1:])
        later = jnp.concatenate([deviation[None], now.deviations[:-1]])
        return jnp.where((now.t + 1) % self.seasons == 0, later, now.deviations), errors

    def at_f(self, f: ByStock, key: Array | None) -> tuple[Self, Outcome]:
        """Advance a season, where `f` is the fishing mortality within that season."""
        now, stocks, recruits = self.state, [], []
        for i, (x, stock) in enumerate(zip(self.members, now.stocks, strict=True)):
            multiplier = x.model.recruitment_multipliers(x.p, now.deviations[0, i])[
                now.t % self.seasons
            ]
            advanced, spawned = stock.advanced(x.model.fishery(x.p), f[i], multiplier)
            stocks.append(advanced)
            recruits.append(spawned)
        survivors = self.exploitable * jnp.exp(-self.parameter("m") / self.seasons - f)
        bins = max(len(x.numbers) for x in stocks)
        lengths = self.each(lambda x, numbers, f: x.lengths(numbers, f, bins), f)
        detail = {"t": now.t, "index": self.index, "lengths": lengths}
        detail["recruits"] = jnp.stack(recruits)
        detail["biomass_of_all_ages"] = self.each(
            lambda x, numbers: (numbers * x.model.weight).sum()
        )
        status = self.bmsy, self.fmsy, self.abundance, detail
        after = State((*stocks,), *self._draw_errors(key), survivors, now.t + 1)
        outcome = Outcome(self.biomass, self.seasons * f, self._caught(f), *status)
        return dataclasses.replace(self, state=after), outcome

    def simulate_history(
        self, f: Float[Array, "step stock"], deviations: Float[Array, "year stock"], key: Array
    ) -> tuple[Self, Outcome]:
        """Simulate whole years of known fishing and recruitment, drawing the surveys' errors."""

        def season(state: State, seasonal_f: ByStock) -> tuple[State, Outcome]:
            stock = dataclasses.replace(self, state=state).recruiting(
                deviations[state.t // self.seasons]
            )
            after, outcome = stock.at_f(seasonal_f, random_draws.in_year(key, state.t))
            return after.state, outcome

        state, past = lax.scan(season, self.state, f)
        return dataclasses.replace(self, state=state), past
