"""Turn a fitted assessment into the population from which a forecast begins."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.inference.problem import Problem
from jaxfish.management.fitted.operating import Fitted
from jaxfish.study.study import Study
from jaxfish.workflows.mse.operating import fitted_parts


class ProjectionStart(NamedTuple):
    """The starting point of a projection.

    Attributes:
        model: The operating model, whose `theta` and `latent` are still to be filled in.
        seasons: The number of time steps in a year.
        year: The first year to be projected.
        has_points: Whether the fit has MSY reference points.
        is_surveyed: Whether `year` is the last year of the fit, with a survey but no catch.
    """

    model: Any
    seasons: int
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
    model, observation, *_, measured = fitted_parts(case, problem, study, max_f, 1, False)
    year = int(case.years[-1]) + 1
    if isinstance(model, Fitted):
        projection = model.projection_inputs.for_forecast(problem)
        year -= model.projection_inputs.start - projection.start
        # The history fills the problem's padded rows, so one program serves several lengths.
        model = dataclasses.replace(
            model, projection_inputs=projection, years=len(problem.columns["year"])
        )
    return ProjectionStart(
        model,
        len(observation.surveyed) if measured else 1,
        year,
        has_points,
        year <= case.years[-1],
    )
