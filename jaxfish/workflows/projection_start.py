"""Turn a fitted assessment into the population from which a forecast begins."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.projection import Horizon, Projection
from jaxfish.inference.problem import Problem
from jaxfish.management.fitted.operating import Fitted
from jaxfish.management.operating_setup import OperatingSetup
from jaxfish.study.study import Study


class ProjectionStart(NamedTuple):
    """The starting point of a projection.

    Attributes:
        projection: The model's future.
        operating: The operating model, whose `theta` and `latent` are still to be filled in.
        year: The first year to be projected.
        has_points: Whether the fit has MSY reference points.
        is_surveyed: Whether `year` is the last year of the fit, with a survey but no catch.
    """

    projection: Projection
    operating: OperatingSetup
    year: int
    has_points: bool
    is_surveyed: bool


def projection_start(
    study: Study,
    case: AssessmentProblem,
    problem: Problem,
    estimates: Collection[str],
    max_f: float,
) -> ProjectionStart:
    """Return the starting point for projecting a fit, whose estimates have the names in `estimates`.

    A model without reference points gets placeholders of 1, which must not be shown to the user.
    """
    has_points = "FMSY" in estimates and not {"BMSY", "SSBMSY"}.isdisjoint(estimates)
    if not has_points:
        problem = dataclasses.replace(
            problem, values=dict.fromkeys(("FMSY", "BMSY"), np.ones(())) | problem.values
        )
    projection, year = study.spec.projection(), int(case.years[-1]) + 1
    operating = projection.operating_model(case, problem, study.settings, Horizon(1, max_f))
    if isinstance(model := operating.model, Fitted):
        inputs = model.projection_inputs.for_forecast(problem)
        year -= int(model.projection_inputs.start - inputs.start)
        # The history fills the problem's padded rows, so one program serves several lengths.
        rows = len(problem.columns["year"])
        model = dataclasses.replace(model, projection_inputs=inputs, years=rows)
        operating = dataclasses.replace(operating, model=model)
    return ProjectionStart(projection, operating, year, has_points, year <= case.years[-1])
