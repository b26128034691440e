"""A shortcut for seasonal stocks: a fixed blend of a survey and a delay-difference forecast."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.assessments.length.seasonal.population import ByStock, Seasonal, mid_season_catch
from jaxfish.management.estimators import Estimate, Evidence
from jaxfish.management.population import Outcome, PopulationWithPoints
from jaxfish.management.traced import Real
from jaxfish.population.arrays import NumpyOrJax


class BiomassEstimate(PopulationWithPoints):
    """An estimate of one biomass for each stock, which is assumed to hold until the next estimate."""

    biomass: ByStock
    m: ByStock  # in a season
    seasons: int = eqx.field(static=True)
    series: int = eqx.field(static=True)

    def catch_at(self, f: ByStock) -> ByStock:
        """Return a season's catch at the yearly rate `f`, as if all the biomass were exploitable."""
        return mid_season_catch(self.biomass, f / self.seasons, self.m)

    def fished(self, catch: ByStock, key: Array | None) -> tuple[Self, Outcome]:
        """Return the estimate unchanged, with the outcome of a season that takes this catch."""
        abundance, f = jnp.tile(self.biomass, (self.series, 1)), self.seasons * catch / self.biomass
        return self, Outcome(self.biomass, f, catch, self.bmsy, self.fmsy, abundance)


class Kalman(eqx.Module):
    """An estimator that averages a survey index and a forecast, with a fixed `weight` on the index.

    `latest` marks the survey that is used in each season.
    """

    is_a_fit: ClassVar[bool] = False

    weight: Real
    recruit_weight: Real
    latest: Float[NumpyOrJax, "season series"]

    def __call__(self, evidence: Evidence, key: Array) -> Estimate:
        """Return the weighted average of the survey and the forecast.

        The survey is not divided by its q. The forecast uses the true stock and its past deviations.
        """
        truth = evidence.truth
        assert isinstance(truth, Seasonal)
        now, seasons = truth.state, truth.seasons
        index = (jnp.asarray(self.latest)[now.t % seasons][:, None] * truth.index).sum(0)
        multiplier = truth.each(
            lambda x, _, deviation: x.model.recruitment_multipliers(x.p, deviation)[
                now.t % seasons
            ],
            now.deviations[1:].mean(0),
        )
        forecast = (
            now.survivors + self.recruit_weight * truth.parameter("R0") / seasons * multiplier
        )
        biomass = self.weight * index + (1 - self.weight) * forecast
        m = truth.parameter("m") / seasons
        return Estimate(BiomassEstimate(truth.points, biomass, m, seasons, len(now.errors)))
