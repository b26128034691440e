"""A mixed fishery's history: the F that took its catches, or that reaches a given biomass."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish import lognormal
from jaxfish.management.mixed.fishery import ByStock, MixedPopulation, Optimum, Stocks
from jaxfish.management.population import Outcome, Points
from jaxfish.population import roots
from jaxfish.population.arrays import NumpyOrJax
from jaxfish.population.equilibrium import Fishery

YearStock = Float[Array, "year stock"]
_SCALES, _HALVINGS = (-7.0, 5.0), 50  # in logs


class Past(NamedTuple):
    """The yearly inputs of the history. `deviations` and `random` are for recruits at the year's end."""

    fleets: Float[NumpyOrJax, "year fleet"]  # 1 for the one that fishes
    deviations: Float[NumpyOrJax, "year stock"]
    random: Float[NumpyOrJax, " year"]  # 1 where each replicate draws its own


class History(eqx.Module):
    """A mixed fishery's operating model. Each replicate has the same F and its own recent recruitment."""

    stocks: Stocks
    selectivity: Float[NumpyOrJax, "fleet stock age"]
    past: Past
    f: YearStock
    points: Points
    optimum: Optimum
    last_effort: Float[NumpyOrJax, " area"]

    def _unfished(self) -> MixedPopulation:
        fisheries = self.stocks.fisheries
        numbers = jax.vmap(lambda x: x.stock_recruit.r0 * x.life.per_recruit(0 * x.pattern))(
            fisheries
        )
        t = jnp.zeros((), int)
        return MixedPopulation(
            self.points, self.stocks, self.optimum, numbers, jnp.asarray(self.last_effort), t
        )

    def run(
        self, given: YearStock, recruitment_multiplier: YearStock, by_catch: bool = False
    ) -> tuple[MixedPopulation, Outcome]:
        """Simulate the history from the unfished stocks.

        Args:
            given: Each stock's F in each year, or its catch if `by_catch` is true.
            recruitment_multiplier: The multipliers on mean recruitment.
        """
        unfished = self._unfished()

        def year(
            now: tuple[Array, Array], row: tuple[Array, Array, NumpyOrJax]
        ) -> tuple[tuple[Array, Array], Outcome]:
            f, multipliers, fleets = row
            selectivity = (jnp.asarray(fleets)[:, None, None] * self.selectivity).sum(0)
            stock = dataclasses.replace(unfished, numbers=now[0], t=now[1])
            if by_catch:
                fisheries = dataclasses.replace(self.stocks.fisheries, pattern=selectivity)
                f = jax.vmap(Fishery.needed)(fisheries, f, stock.numbers)
            after, outcome = stock.aged(jnp.minimum(f, self.stocks.max_f), selectivity, multipliers)
            return (after.numbers, after.t), outcome

        initial = unfished.numbers, unfished.t
        (numbers, t), past = lax.scan(
            year, initial, (given, recruitment_multiplier, self.past.fleets)
        )
        return dataclasses.replace(unfished, numbers=numbers, t=t), past

    def __call__(self, key: Array) -> tuple[MixedPopulation, Outcome]:
        """Return the stocks after their history, and that history."""
        drawn = lognormal.multiplier(jax.random.normal(key, self.f.shape), self.stocks.sigma_r)
        random = self.past.random[:, None] > 0
        return self.run(self.f, jnp.where(random, drawn, jnp.exp(self.past.deviations)))


def condition_history(
    case: tuple[History, YearStock | None, ByStock | None],
) -> dict[str, Array | dict[str, Array]]:
    """Compute what the replicates share: R0, the reference points and a deterministic history.

    R0 is set to give the stated unfished biomass. The history takes the given catches, if there are
    any. Otherwise each stock's F is scaled to end at its given biomass, where it has one.
    """
    history, catches, wanted = case
    fisheries = history.stocks.fisheries
    per_recruit = jax.vmap(lambda x: x.life.spawners_per_recruit(0 * x.pattern))(fisheries)
    unfished = fisheries.stock_recruit.r0 * fisheries.stock_recruit.unfished_per_recruit
    recruitment = {"r0": unfished / per_recruit, "unfished_per_recruit": per_recruit}
    scaled = dataclasses.replace(
        fisheries.stock_recruit, r0=recruitment["r0"], unfished_per_recruit=per_recruit
    )
    stocks = eqx.tree_at(lambda x: x.fisheries.stock_recruit, history.stocks, scaled)
    points, optimum = stocks.points(), stocks.optimum()
    history = dataclasses.replace(history, stocks=stocks, points=points, optimum=optimum)
    multipliers = jnp.where(history.past.random[:, None] > 0, 1.0, jnp.exp(history.past.deviations))
    if catches is not None:
        past = history.run(catches, multipliers, by_catch=True)[1]
    else:
        assert wanted is not None

        def excess(log_scale: ByStock) -> tuple[ByStock, Outcome]:
            scale = jnp.exp(jnp.where(jnp.isnan(wanted), 0.0, log_scale))
            past = history.run(scale * history.f, multipliers)[1]
            return past.biomass[-1] - wanted, past._replace(detail=None)

        lower, upper = (jnp.full_like(wanted, x) for x in _SCALES)
        past = roots.bisect(excess, lower, upper, _HALVINGS)[1]
    trajectory = {name: getattr(past, name) for name in ("biomass", "f", "catch")}
    return {
        "points": points._asdict(),
        "optimum": optimum._asdict(),
        "stock_recruit": recruitment,
        **trajectory,
    }
