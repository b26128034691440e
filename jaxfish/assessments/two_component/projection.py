"""The future of the two-component model, for forecasts and closed loops."""

from collections.abc import Iterator

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.projection import (
    Assessed,
    Assumption,
    Draws,
    FittedPast,
    Horizon,
    Projection,
)
from jaxfish.assessments.two_component.projected_stock import ComponentSurveys, FittedComponents
from jaxfish.assessments.two_component.reading import SURVEYS
from jaxfish.assessments.two_component.settings import TwoComponentSettings
from jaxfish.data.checks import spans
from jaxfish.data.stock_data import StockData
from jaxfish.inference.fit import Answer
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.inference.problem import Problem
from jaxfish.management.operating_setup import OperatingSetup


class TwoComponentProjection(Projection[TwoComponentSettings]):
    """The projection of the two components, each of which is one of the loop's stocks."""

    def operating_model(
        self,
        case: AssessmentProblem,
        problem: Problem,
        settings: TwoComponentSettings,
        horizon: Horizon,
    ) -> OperatingSetup:
        """Turn a fit into an operating model, in which both surveys go on."""
        years = len(case.years)
        surveys = [problem.columns[x][:years] for x in ("log_november", "log_recruit_survey")]
        return OperatingSetup(
            FittedComponents(problem, settings.future.catch_split, horizon.max_f, years),
            ComponentSurveys(np.exp(np.stack(surveys, 1))),
            int(case.years[0]),
            years,
            [*case.labels["log_november"][0]],
            [*SURVEYS],
        )

    def recorded_catch(
        self, assessed: Assessed, data: StockData, fit: Answer
    ) -> dict[str, dict[int, float]]:
        """Return the catch in weight. It is recorded in numbers, which the model takes exactly and weighs."""
        years = assessed.stocks[0].stock.years.tolist()
        weights = np.asarray(fit.get("series", "catch").estimate)[: len(years)]
        return {"catch": dict(zip(years, weights, strict=True))}

    def cautions(self, draws: Draws) -> Iterator[str]:
        """Yield a warning if the draws are about the mode."""
        if isinstance(draws, NormalApproximation):
            yield (
                "Operating model: these are draws about the mode, which is a poor guide to this model's "
                'posterior. For advice, set method = "nuts".'
            )

    def assumed_schedules(
        self, settings: TwoComponentSettings, past: FittedPast
    ) -> Iterator[Assumption]:
        """Yield the years from which a forecast takes its selectivity and biology."""
        last, recent = past.years[-1], spans(past.years[-settings.future.recent_years :])
        basis = f"It is that of {last}, with the bycatch and the dome averaged over {recent}."
        yield Assumption("Selectivity", basis)
        yield Assumption("Biology", f"It is that of {last}.")

    def proxy_note(self, settings: TwoComponentSettings) -> str:
        """Return the sentence that names the SPR proxies which stand for FMSY and SSBMSY."""
        spr = settings.future.spr
        return f"As in the fit, FMSY and SSBMSY are here the proxies F{spr:.0%} and SSB{spr:.0%}."
