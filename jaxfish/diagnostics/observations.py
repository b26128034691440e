"""The series names and the times by which observations are reported."""

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.inference.verdict import element_names

SAMPLES = "ages", "lengths"  # the titles of observations that are proportions in a sample
PREVALENCE = "prevalence"
PROPORTIONS = *SAMPLES, PREVALENCE


def shown(name: str, values: np.ndarray) -> np.ndarray:
    """Return a column's values as they are reported: one called log_x is exponentiated, to give x."""
    with np.errstate(over="ignore"):
        return np.exp(values) if name.startswith("log_") else values


def series_of(case: AssessmentProblem, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return the name of the series of each cell in one year's row of an observed column.

    If `shape` has fewer axes than the row, there is one name for each vector of cells.
    """
    labels, row_shape = case.labels.get(name, ()), case.starts[0].columns[name].shape[1:]
    if labels and name not in case.titles:
        return np.broadcast_to(np.array([*labels[-1], *[None] * shape[-1]][: shape[-1]]), shape)
    title = case.titles.get(name, name.removeprefix("log_"))
    kept_labels = labels[: len(labels) - len(row_shape) + len(shape)]
    return np.array(element_names(title, shape, {title: kept_labels}), object).reshape(shape)


def times_of(case: AssessmentProblem, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return the time of each observation in a column, with an axis for the year followed by `shape`."""
    problem = case.starts[0]
    times = case.times.get(name, problem.columns["year"][: int(problem.steps)])
    times = times.reshape(*times.shape, *(1,) * (1 + len(shape) - times.ndim))
    return np.broadcast_to(times, (int(problem.steps), *shape))
