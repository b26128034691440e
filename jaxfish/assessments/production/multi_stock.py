"""The production model as an estimator of several stocks: separately, in a hierarchy, or pooled.

A stock or a pool of stocks that is assessed as one is called a unit. A unit's advice is divided among
its stocks.
"""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfish import lognormal
from jaxfish.assessments.production.build import calm
from jaxfish.inference.density import by_row
from jaxfish.inference.hierarchy.panel import Panel
from jaxfish.inference.hierarchy.refit import refit
from jaxfish.inference.model import Equations, Values, is_distribution
from jaxfish.inference.problem import Problem
from jaxfish.management import rules
from jaxfish.management.estimators import Estimate, Evidence
from jaxfish.management.observation import Seen
from jaxfish.management.population import Outcome, Points, Population, PopulationWithPoints
from jaxfish.management.traced import Boolean
from jaxfish.population.arrays import NumpyOrJax

ByStock = Float[Array, " stock"]
Pools = Float[NumpyOrJax, "unit stock"]  # 1 for each stock in a unit


def _by_stock(pools: Pools, values: Float[Array, "... unit"]) -> Float[Array, "... stock"]:
    return jnp.where(pools > 0, values[..., None], 0.0).sum(-2)


class MultiStockEstimate(PopulationWithPoints):
    """The estimated stocks, each a fixed share of its unit. F is a harvest rate."""

    model: Equations
    p: Values  # by unit, as are the states
    states: Array
    pools: Pools
    shares: ByStock
    series: int = eqx.field(static=True)

    @property
    def biomass(self) -> ByStock:
        """Each stock's biomass at the start of the year."""
        return self.shares * _by_stock(self.pools, self.p["K"] * jnp.exp(self.states))

    def catch_at(self, f: ByStock) -> ByStock:
        """Return the catch at the harvest rate `f`, which is capped at 1."""
        return jnp.minimum(f, 1.0) * self.biomass

    def fished(self, catch: ByStock, key: Array | None) -> tuple["MultiStockEstimate", Outcome]:
        """Take these catches and advance a year, without process error."""

        def step(p: Values, state: Array, catch: Array) -> Array:
            after = self.model.step(p, state, {"catch": catch})
            return after.loc if is_distribution(after) else after

        biomass, catch = self.biomass, jnp.minimum(catch, self.biomass)
        states = jax.vmap(step)(self.p, self.states, jnp.sum(self.pools * catch, 1))
        abundance = jnp.tile(biomass, (self.series, 1))
        year = Outcome(biomass, catch / biomass, catch, self.bmsy, self.fmsy, abundance)
        return dataclasses.replace(self, states=states), year


class MultiStockAssessment(eqx.Module):
    """An estimator that refits a panel of production models, one for each unit.

    The panel is built on one history, with room for the years to come. Each fit replaces all its data.
    """

    panel: Panel
    starts: Float[NumpyOrJax, "start unit fixed"]
    pools: Pools
    first: Int[NumpyOrJax, " unit"]  # the loop's row for each unit's first year
    # 1 where a unit's column is one of the loop's series
    columns: Float[NumpyOrJax, "unit column series"]
    # the first year with process error, and how many at the end have none
    process: Float[NumpyOrJax, " 2"]
    targets: Float[NumpyOrJax, " unit"]  # factors on FMSY
    allocating: Float[NumpyOrJax, " series"]  # 1 for the series by which a pool is shared out
    own_errors: Boolean  # whether a pooled index has an error of its own, and not its members'
    accept_caps: Boolean
    warm_start: Boolean

    from_data: ClassVar[bool] = True

    def blank(self, truth: Population) -> tuple[Array, Array]:
        """Return the initial memory: the first set of initial values, and the panel's states."""
        return jnp.asarray(self.starts[0]), jnp.asarray(self.panel.states)

    def _indices(self, data: Seen) -> Float[Array, "year series unit"]:
        """Return each unit's indices, summed over the stocks that were sampled, or 0 if none was."""

        def summed(values: Array, pools: NumpyOrJax = self.pools) -> Array:
            return (jnp.nan_to_num(values)[..., None, :] * pools).sum(-1)

        index = summed(data["index"])
        if "spare" not in data:
            return index
        count = summed(1.0 * jnp.isfinite(data["index"]))
        first = self.pools * (jnp.cumsum(self.pools, 1) == 1)
        sd = summed(data["index_sd"]) / jnp.maximum(count, 1)
        redrawn = summed(data["true_index"]) * lognormal.multiplier(
            summed(data["spare"], first), sd
        )
        return jnp.where(self.own_errors & (self.pools.sum(1) > 1), redrawn, index)

    def with_simulated_data(self, data: Seen, steps: Array) -> Panel:
        """Return the panel with the loop's data for the first `steps` years."""
        problems, catches = (
            self.panel.members,
            (jnp.nan_to_num(data["catch"])[:, None] * self.pools).sum(-1),
        )
        t = jnp.arange(problems.columns["year"].shape[1])

        def unit(
            problem: Problem, first: NumpyOrJax, chosen: NumpyOrJax, catch: Array, index: Array
        ) -> Problem:
            rows = jnp.minimum(first + t, len(catch) - 1)
            index = (index[rows, None] * chosen).sum(-1)
            seen, years = index > 0, problem.columns["year"][0] + t
            columns = {
                "year": years,
                "catch": catch[rows],
                "timing": 0 * index,
                "known_sd": 1.0 * ~seen,
            }
            columns["log_index"] = jnp.where(seen, jnp.log(index), jnp.nan)
            if "calm" in problem.columns:
                last = years[0] + steps - first - 1 - self.process[1]
                columns["calm"] = calm(years, self.process[0], last)
            total = {x: catch.sum() for x in problem.values.keys() & {"_total_catch"}}
            values = problem.values | total
            return dataclasses.replace(problem, columns=columns, values=values, steps=steps - first)

        members = jax.vmap(unit, (0, 0, 0, 1, 2))(
            problems, self.first, self.columns, catches, self._indices(data)
        )
        return self.panel._replace(members=members)

    def _shares(self, data: Seen) -> ByStock:
        """Return each stock's share of its unit, by the latest allocating index, or else equally."""
        index = jnp.where(self.allocating[:, None] > 0, data["index"], 0.0).sum(1)
        latest = jnp.where(self.allocating.any(), rules.latest(index), 1.0)
        return latest / _by_stock(self.pools, jnp.where(self.pools > 0, latest, 0.0).sum(1))

    def __call__(self, evidence: Evidence, key: Array) -> Estimate:
        """Refit all the units. The estimate has converged only if every unit has.

        A failed fit is not kept as the next one's start.
        """
        panel, pools = self.with_simulated_data(evidence.data, evidence.steps), self.pools
        pairs = zip(evidence.memory, self.blank(evidence.truth), strict=True)
        thetas, states = (jnp.where(self.warm_start, *pair) for pair in pairs)
        starts, accept_caps = jnp.asarray(self.starts), jnp.asarray(self.accept_caps)
        fit = refit(panel._replace(thetas=thetas, states=states), starts, accept_caps)
        passed, p = fit.minimal & (self.accept_caps | ~fit.floored), fit.values

        rows = jnp.arange(len(evidence.abundance) + 1) - self.first[:, None]
        trajectory = jnp.where(
            rows < 0, jnp.nan, jnp.take_along_axis(fit.states, jnp.maximum(rows, 0), 1)
        )
        shares = self._shares(evidence.data)
        sizes = (shares * _by_stock(pools, p[name]) for name in ("BMSY", "MSY", "K"))
        points = Points(_by_stock(pools, p["FMSY"] * self.targets), *sizes)
        last = jnp.nan_to_num(trajectory[:, evidence.steps])
        stock = MultiStockEstimate(
            points, panel.members.model, p, last, pools, shares, len(self.allocating)
        )
        past = shares * _by_stock(pools, p["K"] * jnp.exp(trajectory[:, :-1].T))
        abundance = jnp.broadcast_to(past[:, None], evidence.abundance.shape)
        memory = by_row(passed, fit.thetas, thetas), by_row(passed, fit.states, states)
        return Estimate(stock, passed.all(), abundance, memory, fit.floored.any())
