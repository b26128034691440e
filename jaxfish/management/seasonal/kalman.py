"""A shortcut for seasonal stocks: a fixed blend of a survey and a delay-difference forecast."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.management.estimators import Estimate, Evidence
from jaxfish.management.population import Outcome, Referenced
from jaxfish.management.seasonal.population import ByStock, Seasonal, mid_season_catch


class Gauged(Referenced):
    """One number for each stock, which is taken to hold until the next estimate."""

    biomass: ByStock
    m: ByStock  # in a season
    seasons: int = eqx.field(static=True)
    series: int = eqx.field(static=True)

    def catch_at(self, f: ByStock) -> ByStock:
        """As if all of it were exploitable."""
        return mid_season_catch(self.biomass, f / self.seasons, self.m)

    def fished(self, catch: ByStock, key: Array | None) -> tuple[Self, Outcome]:
        """Nothing changes."""
        abundance, f = jnp.tile(self.biomass, (self.series, 1)), self.seasons * catch / self.biomass
        return self, Outcome(self.biomass, f, catch, self.bmsy, self.fmsy, abundance)


class Kalman(eqx.Module):
    """`latest` marks the survey that each season goes by."""

    is_a_fit: ClassVar[bool] = False

    weight: Any
    recruit_weight: Any
    latest: Float[Any, "season series"]

    def __call__(self, evidence: Evidence, key: Array) -> Estimate:
        """The survey is not divided by its q. The forecast knows the true stock and past deviations."""
        truth: Seasonal = evidence.truth
        now, seasons = truth.state, truth.seasons
        index = (jnp.asarray(self.latest)[now.t % seasons][:, None] * truth.index).sum(0)
        luck = truth.each(
            lambda x, _, deviation: x.model.luck(x.p, deviation)[now.t % seasons],
            now.deviations[1:].mean(0),
        )
        forecast = now.survivors + self.recruit_weight * truth.parameter("R0") / seasons * luck
        biomass = self.weight * index + (1 - self.weight) * forecast
        m = truth.parameter("m") / seasons
        return Estimate(Gauged(truth.points, biomass, m, seasons, len(now.errors)))
