"""The stocks in one year. An area's effort grows until the first of its TACs is filled."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish import lognormal
from jaxfish.biology import roots
from jaxfish.biology.equilibrium import Fishery
from jaxfish.management.population import Outcome, Points, Referenced

ByStock = Float[Array, " stock"]
ByArea = Float[Array, " area"]
StockAge = Float[Array, "stock age"]
_EFFORTS = np.geomspace(0.005, 1, 64)  # shares of the most, among which the best is bracketed


class Optimum(NamedTuple):
    """The efforts that give each area its most yield in the long run, and the stocks under them."""

    effort: ByArea
    biomass: ByStock
    catch: ByStock


class Stocks(eqx.Module):
    """What does not change. `fisheries` is a stack, with the selectivity of the latest fleet."""

    fisheries: Fishery
    surveyed: Float[Any, "series stock age"]  # what a fish adds to each index
    catchability: Float[Any, " stock"]  # F per unit of effort
    places: Float[Any, "area stock"]  # 1 where a stock is
    sigma_r: Any
    max_f: Any

    def f_at(self, effort: ByArea) -> ByStock:
        """On the most fished age."""
        return self.catchability * (self.places * effort[:, None]).sum(0)

    def least(self, f: ByStock) -> ByArea:
        """The effort at which the first stock of each area reaches its F."""
        return jnp.where(self.places > 0, f / self.catchability, jnp.inf).min(1)

    def steady(self, f: ByStock) -> Any:
        """Where each stock settles."""
        return jax.vmap(Fishery.steady)(self.fisheries, f)

    def points(self) -> Points:
        """Each stock's own."""
        best = jax.vmap(Fishery.target)(self.fisheries)
        at = self.steady(best)
        return Points(best, at.spawners, at.catch, self.steady(0 * best).spawners)

    def optimum(self) -> Optimum:
        """The summed yield can have a peak for each stock, so a grid finds the highest."""

        def yields(effort: ByArea) -> ByArea:
            return (self.places * self.steady(self.f_at(effort)).catch).sum(1)

        def slopes(effort: ByArea) -> ByArea:
            return jax.jvp(yields, (effort,), (jnp.ones_like(effort),))[1]

        grid = _EFFORTS[:, None] * self.least(jnp.full_like(self.catchability, self.max_f))
        best = jax.lax.map(yields, grid).argmax(0)
        ends = (jnp.clip(best + by, 0, len(grid) - 1)[None] for by in (-1, 1))
        effort = roots.crossings(slopes, *(jnp.take_along_axis(grid, x, 0)[0] for x in ends))
        at = self.steady(self.f_at(effort))
        return Optimum(effort, at.spawners, at.catch)


class Mixed(Referenced):
    """Numbers by stock, and by sex and age. Status is against each stock's own reference points."""

    stocks: Stocks
    optimum: Optimum
    numbers: StockAge
    effort: ByArea  # last year's
    t: Array

    @property
    def biomass(self) -> ByStock:
        """Of the female spawners."""
        return (self.numbers * self.stocks.fisheries.life.fecundity).sum(1)

    @property
    def reference_yield(self) -> ByStock:
        """Each stock's share of the most that its area can give."""
        return self.optimum.catch

    @property
    def best_effort(self) -> ByArea:
        """The constant effort that gives that."""
        return self.optimum.effort

    @property
    def most_effort(self) -> ByArea:
        """That at which a stock reaches `max_f`."""
        return self.stocks.least(jnp.full_like(self.fmsy, self.stocks.max_f))

    def catch_at(self, f: ByStock) -> ByStock:
        """As if each stock could be fished alone."""
        f = jnp.minimum(jnp.broadcast_to(f, self.fmsy.shape), self.stocks.max_f)
        return jax.vmap(Fishery.catch)(self.stocks.fisheries, f, self.numbers)

    def fished(self, catch: ByStock, key: Array | None) -> tuple["Mixed", Outcome]:
        """There are no discards, and no catch is over its TAC."""
        f = jax.vmap(Fishery.needed)(self.stocks.fisheries, catch, self.numbers)
        return self.exerted(self.stocks.least(f), key)

    def exerted(self, effort: ByArea, key: Array | None) -> tuple["Mixed", Outcome]:
        """A year under this effort, or as much of it as keeps every F within `max_f`."""
        stocks = self.stocks
        effort = jnp.minimum(effort, self.most_effort)
        luck = jnp.ones_like(self.fmsy)
        if key is not None:
            luck = lognormal.multiplier(jax.random.normal(key, luck.shape), stocks.sigma_r)
        after, year = self.aged(stocks.f_at(effort), stocks.fisheries.pattern, luck)
        return dataclasses.replace(after, effort=effort), year

    def aged(self, f: ByStock, selectivity: StockAge, luck: ByStock) -> tuple["Mixed", Outcome]:
        """A year at these F, after which recruits come at `luck` times their mean."""

        def one(
            fishery: Fishery, numbers: Array, pressure: Array, *own: Array
        ) -> tuple[Array, Array]:
            recruits = own[1] * fishery.renewal.recruits(own[0])
            return fishery.life.next_year(numbers, pressure, recruits), fishery.taken(
                pressure, numbers
            )

        fisheries, now = self.stocks.fisheries, self.numbers
        numbers, catch = jax.vmap(one)(fisheries, now, f[:, None] * selectivity, self.biomass, luck)
        detail = {"t": self.t, "total_biomass": (now * fisheries.weight).sum(1)}
        abundance = (self.stocks.surveyed * now).sum(2)
        year = Outcome(self.biomass, f, catch, self.bmsy, self.fmsy, abundance, detail)
        return dataclasses.replace(self, numbers=numbers, t=self.t + 1), year
