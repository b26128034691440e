"""A fitted case as the population that a forecast begins from."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from jaxfish.assessments.case import Case
from jaxfish.inference.problem import Problem
from jaxfish.management.fitted.operating import Fitted
from jaxfish.study.mse.operating import fitted_parts
from jaxfish.study.study import Study


class Onward(NamedTuple):
    """`model` lacks its `theta` and `latent`."""

    model: Any
    seasons: int
    year: int  # the first to be forecast
    has_points: bool
    is_surveyed: bool  # whether that year is the last of the fit, with a survey but no catch


def onward(
    study: Study, case: Case, problem: Problem, estimates: Collection[str], max_f: float
) -> Onward:
    """A model without reference points gets stand-ins, which must then not be shown."""
    has_points = "FMSY" in estimates and not {"BMSY", "SSBMSY"}.isdisjoint(estimates)
    if not has_points:
        problem = dataclasses.replace(
            problem, values=dict.fromkeys(("FMSY", "BMSY"), np.ones(())) | problem.values
        )
    model, observation, *_, measured = fitted_parts(case, problem, study, max_f, 1, False)
    year = int(case.years[-1]) + 1
    if isinstance(model, Fitted):
        bridge = model.bridge.for_forecast(problem)
        year -= model.bridge.start - bridge.start
        # The history fills the problem's padded rows, so one program serves several lengths.
        model = dataclasses.replace(model, bridge=bridge, years=len(problem.columns["year"]))
    return Onward(
        model,
        len(observation.surveyed) if measured else 1,
        year,
        has_points,
        year <= case.years[-1],
    )
