"""The yearly dynamics of a mixed fishery. An area's effort grows until the first of its TACs is filled."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish import lognormal
from jaxfish.management.population import Outcome, Points, PopulationWithPoints
from jaxfish.population import reference_points, roots
from jaxfish.population.arrays import NumberOrArray, NumpyOrJax
from jaxfish.population.equilibrium import Equilibrium, Fishery

ByStock = Float[Array, " stock"]
ByArea = Float[Array, " area"]
StockAge = Float[Array, "stock age"]
_EFFORTS = np.geomspace(0.005, 1, 64)  # fractions of the highest effort, to bracket the best


class Optimum(NamedTuple):
    """The efforts that give each area its most yield in the long run, and the stocks under them."""

    effort: ByArea
    biomass: ByStock
    catch: ByStock


class Stocks(eqx.Module):
    """The constant parameters of the stocks. `fisheries` is stacked by stock, with the latest selectivity."""

    fisheries: Fishery
    surveyed: Float[NumpyOrJax, "series stock age"]  # what a fish adds to each index
    catchability: Float[NumpyOrJax, " stock"]  # F per unit of effort
    places: Float[NumpyOrJax, "area stock"]  # 1 where a stock is
    sigma_r: NumberOrArray
    max_f: NumberOrArray

    def f_at(self, effort: ByArea) -> ByStock:
        """Return the F on each stock's most fished age, given each area's effort."""
        return (effort[:, None] * self.places).sum(0) * self.catchability

    def least(self, f: ByStock) -> ByArea:
        """Return the effort at which the first stock of each area reaches its F."""
        return jnp.where(self.places > 0, f / self.catchability, jnp.inf).min(1)

    def steady(self, f: ByStock) -> Equilibrium:
        """Return each stock's equilibrium at its F."""
        return jax.vmap(Fishery.steady)(self.fisheries, f)

    def points(self) -> Points:
        """Return each stock's single-species reference points."""
        return jax.vmap(lambda x: reference_points.at_target(x, jnp.max)[0])(self.fisheries)

    def optimum(self) -> Optimum:
        """Return the effort that maximises each area's equilibrium yield, and the stocks under it.

        The summed yield can have a peak for each stock, so a grid first brackets the highest.
        """

        def yields(effort: ByArea) -> ByArea:
            return jnp.sum(self.places * self.steady(self.f_at(effort)).catch, 1)

        def slopes(effort: ByArea) -> ByArea:
            return jax.jvp(yields, (effort,), (jnp.ones_like(effort),))[1]

        grid = _EFFORTS[:, None] * self.least(jnp.full_like(self.catchability, self.max_f))
        best = jax.lax.map(yields, grid).argmax(0)
        ends = (jnp.clip(best + by, 0, len(grid) - 1)[None] for by in (-1, 1))
        effort = roots.crossings(slopes, *(jnp.take_along_axis(grid, x, 0)[0] for x in ends))
        at = self.steady(self.f_at(effort))
        return Optimum(effort, at.spawners, at.catch)


class MixedPopulation(PopulationWithPoints):
    """The state of a mixed fishery: numbers by stock, and by sex and age.

    Status is measured against each stock's single-species reference points.
    """

    stocks: Stocks
    optimum: Optimum
    numbers: StockAge
    effort: ByArea  # last year's
    t: Array

    @property
    def biomass(self) -> ByStock:
        """Each stock's female spawning biomass."""
        return (self.numbers * self.stocks.fisheries.life.fecundity).sum(1)

    @property
    def reference_yield(self) -> ByStock:
        """Each stock's equilibrium catch when its area gives the maximum total yield."""
        return self.optimum.catch

    @property
    def best_effort(self) -> ByArea:
        """The constant effort that maximises each area's equilibrium yield."""
        return self.optimum.effort

    @property
    def most_effort(self) -> ByArea:
        """The effort at which the first stock of each area reaches `max_f`."""
        return self.stocks.least(jnp.full_like(self.fmsy, self.stocks.max_f))

    def catch_at(self, f: ByStock) -> ByStock:
        """Return each stock's catch at its F, as if it could be fished alone."""
        f = jnp.minimum(jnp.broadcast_to(f, self.fmsy.shape), self.stocks.max_f)
        return jax.vmap(Fishery.catch)(self.stocks.fisheries, f, self.numbers)

    def fished(self, catch: ByStock, key: Array | None) -> tuple["MixedPopulation", Outcome]:
        """Fish each area until its first TAC is filled. There are no discards, and no TAC is exceeded."""
        f = jax.vmap(Fishery.needed)(self.stocks.fisheries, catch, self.numbers)
        return self.exerted(self.stocks.least(f), key)

    def exerted(self, effort: ByArea, key: Array | None) -> tuple["MixedPopulation", Outcome]:
        """Advance a year under this effort, or as much of it as keeps every F within `max_f`."""
        stocks = self.stocks
        effort = jnp.minimum(effort, self.most_effort)
        multipliers = jnp.ones_like(self.fmsy)
        if key is not None:
            multipliers = lognormal.multiplier(
                jax.random.normal(key, multipliers.shape), stocks.sigma_r
            )
        after, year = self.aged(stocks.f_at(effort), stocks.fisheries.pattern, multipliers)
        return dataclasses.replace(after, effort=effort), year

    def aged(
        self, f: ByStock, selectivity: StockAge, recruitment_multiplier: ByStock
    ) -> tuple["MixedPopulation", Outcome]:
        """Advance a year at each stock's F, with recruitment at `recruitment_multiplier` times its mean."""
        fisheries, now, f_at_age = self.stocks.fisheries, self.numbers, f[:, None] * selectivity
        numbers = jax.vmap(Fishery.next_year)(fisheries, now, f_at_age, recruitment_multiplier)
        catch = jax.vmap(Fishery.taken)(fisheries, f_at_age, now)
        detail = {"t": self.t, "total_biomass": (now * fisheries.weight).sum(1)}
        abundance = jnp.sum(self.stocks.surveyed * now, 2)
        year = Outcome(self.biomass, f, catch, self.bmsy, self.fmsy, abundance, detail)
        return dataclasses.replace(self, numbers=numbers, t=self.t + 1), year
