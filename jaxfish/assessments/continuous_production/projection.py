"""The future of the continuous-time production model, for forecasts and closed loops."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfish.assessments.continuous_production.delta_method import DeltaScenarios
from jaxfish.assessments.continuous_production.projected_stock import ContinuousProjectionInputs
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.projection import Projection
from jaxfish.data.stock_data import StockData
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.management.assumed_biology import SimulatedHistory
from jaxfish.settings.common import Keys


class ContinuousProjection(Projection[ContinuousSettings]):
    """The projection of a biomass that grows while it is fished, with SPiCT's way of giving advice."""

    inputs = ContinuousProjectionInputs
    has_linear_draws = True
    has_delta_method = True
    fixed_if_simulated = "first_year", "series"

    def advice_scenarios(
        self, draws: NormalApproximation, start: int, intermediate: Sequence[tuple[str, float]]
    ) -> DeltaScenarios:
        """Return the advice rule's scenarios as SPiCT finds them, by the delta method."""
        return DeltaScenarios(draws, start, intermediate)

    def from_history(self, history: SimulatedHistory, data: StockData) -> tuple[StockData, Keys]:
        """Leave out any year whose catch is unknown, since this model can estimate it."""
        known = tuple(x.select(~np.isnan(x.value)) for x in data.observations)
        return dataclasses.replace(data, observations=known), {}
