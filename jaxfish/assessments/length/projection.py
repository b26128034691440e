"""The future of the length model, for forecasts and closed loops."""

import dataclasses
from collections.abc import Iterator

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.length.seasonal import estimator, setup
from jaxfish.assessments.length.settings import LengthSettings
from jaxfish.assessments.projection import (
    Assumption,
    Draws,
    FittedPast,
    Horizon,
    Projection,
    RefitRequest,
)
from jaxfish.errors import InputError
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.inference.problem import Problem
from jaxfish.management.operating_setup import OperatingSetup
from jaxfish.management.settings import ScenarioSettings


class LengthProjection(Projection[LengthSettings]):
    """The projection of numbers at length, season by season."""

    def operating_model(
        self, case: AssessmentProblem, problem: Problem, settings: LengthSettings, horizon: Horizon
    ) -> OperatingSetup:
        """Turn a fit into a seasonal operating model."""
        return setup.fitted(case, problem, horizon.max_f, horizon.is_assessed)

    def stated_operating_model(
        self, scenario: ScenarioSettings, is_assessed: bool
    ) -> OperatingSetup:
        """Build a seasonal operating model from the stated values of its stocks."""
        return setup.stated(scenario, is_assessed)

    def cautions(self, draws: Draws) -> Iterator[str]:
        """Yield a warning if the draws are about the mode, and have not been centred on it."""
        if isinstance(draws, NormalApproximation) and not draws.linear:
            yield (
                "Operating model: draws about the mode of a length model must supply the recorded catch, "
                'so they are often larger than its fit, and the risks too low. Set method = "nuts".'
            )

    def centred(self, draws: Draws, operating: OperatingSetup) -> tuple[Draws, OperatingSetup]:
        """Return linear draws about the mode, and an operating model whose past F moves with them."""
        if not isinstance(draws, NormalApproximation):
            return draws, operating
        mode = draws.reparam.theta, draws.reparam.latent
        model = dataclasses.replace(operating.model, mode=mode)
        return draws._replace(linear=True), dataclasses.replace(operating, model=model)

    def assumed_schedules(self, settings: LengthSettings, past: FittedPast) -> Iterator[Assumption]:
        """Yield the statement that selectivity and biology do not change."""
        yield Assumption("Selectivity and biology", "They are the same in every year.")

    def multi_stock_estimator(self, request: RefitRequest) -> object:
        """Return the estimator that assesses each stock alone."""
        if names := sorted(request.multi_stock.model_fields_set):
            raise InputError(f"assessment.{names[0]}: the length model assesses each stock alone.")
        return estimator.each_stock(request)
