"""Bring in the bounds that a search would never reach, because the objective is flat long before them.

A parameter that stopped short of such a bound would seem undetermined, and the fit would not have converged.
Each limit here is where the objective is within about 1e-4 of its value at the bound.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.parameters import PARAMETERS
from jaxfish.inference.problem import Problem

_UNCORRELATED = 16.0  # At this `age_distance` the correlation is 1.5e-5.
_NEGLIGIBLE_ERROR = 5e-4  # This is a share of the SD of a quantity's yearly changes.


def _with_bound(problem: Problem, name: str, old: float, new: float) -> Problem:
    """Return the problem with `new` for each bound of a parameter that is `old`."""
    if (parameter := problem.fixed_effects.get(name)) is None:
        return problem
    bounds = np.asarray(parameter.bounds)
    parameter = dataclasses.replace(parameter, bounds=np.where(bounds == old, new, bounds))
    return dataclasses.replace(problem, fixed_effects=problem.fixed_effects | {name: parameter})


def narrowed(problem: Problem, inputs: StateSpaceInputs, data: Mapping[str, np.ndarray]) -> Problem:
    """Return the problem with those bounds brought in, unless the study has set them."""
    for name in inputs.processes.keys() - {"maturity"}:
        least, changes = PARAMETERS[f"{name}_sd"].bounds[0], np.diff(data[f"{name}_guess"], axis=0)
        problem = _with_bound(
            problem, f"{name}_sd", least, max(least, _NEGLIGIBLE_ERROR * changes.std())
        )
    return _with_bound(problem, "age_distance", PARAMETERS["age_distance"].bounds[1], _UNCORRELATED)


def as_stored(problem: Problem) -> Problem:
    """Return the problem with the declared bound of `age_distance`, by which stored fits know it."""
    return _with_bound(problem, "age_distance", _UNCORRELATED, PARAMETERS["age_distance"].bounds[1])
