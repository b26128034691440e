"""The future of the continuous-time production model, for forecasts and closed loops."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.continuous_production import manage
from jaxfish.assessments.continuous_production.delta_method import DeltaScenarios
from jaxfish.assessments.continuous_production.management_times import Period, Target
from jaxfish.assessments.continuous_production.model import model_of
from jaxfish.assessments.continuous_production.options import Options
from jaxfish.assessments.continuous_production.projected_stock import ContinuousProjectionInputs
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.delta_method import ScenarioRow
from jaxfish.assessments.projection import Assessed, Assumption, FittedPast, Horizon, Projection
from jaxfish.data.stock_data import StockData
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.inference.problem import Problem
from jaxfish.management.assumed_biology import SimulatedHistory
from jaxfish.management.fitted.operating import FittedObservation
from jaxfish.management.manage_settings import ManageSettings
from jaxfish.management.operating_setup import OperatingSetup
from jaxfish.settings.common import Keys


def _options(assessed: Assessed) -> Options:
    assert isinstance(assessed.settings, ContinuousSettings)
    return Options(assessed.stocks[0], assessed.settings)


class ContinuousProjection(Projection[ContinuousSettings]):
    """The projection of a biomass that grows while it is fished, with SPiCT's way of giving advice."""

    inputs = ContinuousProjectionInputs
    has_linear_draws = True
    has_delta_method = True
    fixed_if_simulated = "first_year", "series"

    def operating_model(
        self,
        case: AssessmentProblem,
        problem: Problem,
        settings: ContinuousSettings,
        horizon: Horizon,
    ) -> OperatingSetup:
        """Turn a fit into an operating model, whose catch and effort are recorded in their latest periods."""
        setup = super().operating_model(case, problem, settings, horizon)
        observation = setup.observation
        assert isinstance(observation, FittedObservation)
        due = dict(observation.due)
        for name, totals in model_of(problem).totals.items():
            has_period = np.arange(len(totals.reach)) < len(totals.future)
            due[f"log_{name}"] = due[f"log_{name}"].any(-1, keepdims=True) & has_period
        return dataclasses.replace(setup, observation=dataclasses.replace(observation, due=due))

    def scenarios_at_mode(
        self,
        assessed: Assessed,
        mode: NormalApproximation,
        year: int,
        intermediate: Sequence[tuple[str, float]],
    ) -> DeltaScenarios:
        """Return the advice rule's scenarios as SPiCT finds them, by the delta method."""
        options, start = _options(assessed), year + len(intermediate)
        targets = [Target(*target, time) for time, target in enumerate(intermediate, year)]
        period = Period(start, start + 1, start + 1)
        return DeltaScenarios(
            options.stock, options.settings, mode, period, targets, as_replicates=True
        )

    def managed(
        self, assessed: Assessed, mode: NormalApproximation, settings: ManageSettings
    ) -> list[ScenarioRow]:
        """Return the outcomes of each management scenario, as SPiCT's `manage` does."""
        return [*manage.rows(_options(assessed), mode, settings)]

    def assumed_schedules(
        self, settings: ContinuousSettings, past: FittedPast
    ) -> Iterator[Assumption]:
        """Yield what a forecast assumes of productivity, and of any season."""
        options = _options(Assessed(settings, past.stocks))
        spict, covariate = options.spict, options.stock.covariate
        sentences = ["It is that of the last regime."] if spict.regime_starts else []
        if covariate is not None:
            end = max(options.grid_end, covariate.time[-1])
            sentences.append(f"It follows the covariate until {end:g}, and then keeps that value.")
        if spict.timevaryinggrowth:
            sentences.append("It goes on varying, and returns towards its long-term level.")
        if covariate is not None or spict.timevaryinggrowth:
            sentences.append("Ratios to FMSY use its value at the start of the forecast.")
        yield Assumption(
            "Productivity", " ".join(sentences) or "It is the fitted model's in every year."
        )
        if options.seasons > 1:
            yield Assumption("Season", "Each F is the year's mean, and follows the fitted seasons.")

    def from_history(self, history: SimulatedHistory, data: StockData) -> tuple[StockData, Keys]:
        """Leave out any year whose catch is unknown, since this model can estimate it."""
        known = tuple(x.select(~np.isnan(x.value)) for x in data.observations)
        return dataclasses.replace(data, observations=known), {}
