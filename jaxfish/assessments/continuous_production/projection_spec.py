"""The future of the continuous-time production model, for forecasts and closed loops."""

from collections.abc import Sequence

from jaxfish.assessments.continuous_production.delta_method import DeltaScenarios
from jaxfish.assessments.continuous_production.projection import ContinuousProjectionInputs
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.projection import Projection
from jaxfish.inference.plausible import NormalApproximation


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
