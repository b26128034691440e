"""One year of a forecast, for the whole stock, at a given F or with a given catch."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish.management import random_draws
from jaxfish.management.forecast.recruitment import RecruitmentProcess
from jaxfish.management.forecast.stock import ForecastPopulation, has_fleets, has_recruitment
from jaxfish.management.population import Outcome
from jaxfish.population.arrays import NumpyOrJax

UNLIMITED_F = 1e3  # Every population cuts this back to the highest F that `max_f` allows.
_SHARE_ITERATIONS = 8
# These details of a season's outcome are kept, and become the year's in one of three ways.
_SUMMED = ("recruits",)
_AVERAGED = "spawners_per_recruit", "selected_age"
_AT_START = ("biomass_of_all_ages",)


def annual_totals(seasons: Outcome) -> dict[str, Array]:
    """Return a year's biomass, F and catch from its seasons, with F weighted by any components' biomass."""
    biomass, f = seasons.biomass.mean(0), seasons.f.mean(0)
    detail = seasons.detail or {}
    return (
        {"biomass": biomass.sum(), "f": mean_f(f, biomass), "catch": seasons.catch.sum()}
        | {name: detail[name].sum() for name in _SUMMED if name in detail}
        | {name: detail[name].mean() for name in _AVERAGED if name in detail}
        | {name: detail[name][0].sum() for name in _AT_START if name in detail}
    )


def mean_f(f: Array, biomass: Array) -> Array:
    """Return the mean F of a stock's components, weighted by their biomass."""
    if biomass.size == 1:
        return f.sum()
    return (f * biomass).sum() / biomass.sum()


class ForecastState(NamedTuple):
    """The stock at the start of a year, with what its future recruitment depends on."""

    stock: ForecastPopulation
    deviation: Float[Array, ""]  # of this year's log recruitment
    past_ssb: Float[Array, " year"]  # ends with last year's


class AnnualStep(eqx.Module):
    """Moves one replicate through a year. Every option meets the same random numbers in a given year.

    Attributes:
        recruitment: The process of recruitment deviations, or None if the population has its own.
        shares: Each fleet's share of the catch, or None if the fleets keep the ratio of their F.
        key: The source of process error, or None in a deterministic forecast.
        seasons: The number of the population's time steps in a year.
    """

    recruitment: RecruitmentProcess | None
    shares: Float[NumpyOrJax, " fleet"] | None
    key: Array | None
    seasons: int = eqx.field(static=True)

    def recruited(self, state: ForecastState, t: Array | int) -> ForecastState:
        """Return the state with the recruits of year `t`, given one with the last year's deviation."""
        if self.recruitment is None:
            return state
        normal = jnp.zeros(())
        if self.key is not None:  # The seasons take the keys from 1 on.
            normal = jax.random.normal(jax.random.fold_in(random_draws.in_year(self.key, t), 0))
        deviation = self.recruitment.following(state.deviation, normal)
        assert has_recruitment(state.stock)
        stock, deviation = state.stock.with_recruitment(deviation, state.past_ssb)
        return state._replace(stock=stock, deviation=deviation)

    def _shared_among_fleets(
        self, stock: ForecastPopulation, f: Array, catch: Array
    ) -> ForecastPopulation:
        """Return the stock with the fishing pattern in which each fleet takes its share of the catch."""

        def improve(_: Array, stock: ForecastPopulation) -> ForecastPopulation:
            assert has_fleets(stock)
            assert self.shares is not None
            return stock.with_fleet_shares(
                self.shares, jnp.where(jnp.isnan(catch), stock.catch_at(f), catch)
            )

        return stock if self.shares is None else lax.fori_loop(0, _SHARE_ITERATIONS, improve, stock)

    def __call__(
        self, state: ForecastState, t: Array, f: Array, catch: Array
    ) -> tuple[ForecastState, Outcome]:
        """Return the next year's state and the outcome of each season of year `t`.

        The stock is fished at `f` if `catch` is NaN. Otherwise each season takes an equal part of the
        catch, and any components share it as they would at a common F.
        """

        def season(stock: ForecastPopulation, number: Array) -> tuple[ForecastPopulation, Outcome]:
            key = self.key
            if key is not None:
                key = random_draws.in_year(random_draws.in_year(key, t), number)

            def f_for_catch() -> Array:
                share = jnp.ones_like(f)
                if f.size > 1:
                    usual = stock.catch_at(0.1 * share)
                    share = usual / jnp.where(usual.sum() > 0, usual.sum(), 1.0)
                return stock.f_for(catch * share / self.seasons, key)

            stock, outcome = stock.fished_at(
                lax.cond(jnp.isnan(catch), lambda: f, f_for_catch), key
            )
            kept = outcome.detail.keys() & {"fleet_weight", *_SUMMED, *_AVERAGED, *_AT_START}
            return stock, outcome._replace(detail={name: outcome.detail[name] for name in kept})

        stock = self._shared_among_fleets(state.stock, f, catch)
        stock, outcomes = lax.scan(season, stock, jnp.arange(self.seasons))
        past_ssb = jnp.append(state.past_ssb[1:], outcomes.biomass.mean(0).sum())
        return self.recruited(ForecastState(stock, state.deviation, past_ssb), t + 1), outcomes
