"""What to call each observation, and when it was made."""

import numpy as np

from jaxfish.assessments.case import Case
from jaxfish.inference.verdict import element_names

SAMPLES = "ages", "lengths"  # the titles of observations that are shares of a sample
PREVALENCE = "prevalence"
PROPORTIONS = *SAMPLES, PREVALENCE


def shown(name: str, values: np.ndarray) -> np.ndarray:
    """A column called log_x is shown as x."""
    with np.errstate(over="ignore"):
        return np.exp(values) if name.startswith("log_") else values


def series_of(case: Case, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The series of each cell in a year's row. With a shorter `shape`, of each vector of cells."""
    labels, whole = case.labels.get(name, ()), case.starts[0].columns[name].shape[1:]
    if labels and name not in case.titles:
        return np.broadcast_to(np.array([*labels[-1], *[None] * shape[-1]][: shape[-1]]), shape)
    title = case.titles.get(name, name.removeprefix("log_"))
    known = labels[: len(labels) - len(whole) + len(shape)]
    return np.array(element_names(title, shape, {title: known}), object).reshape(shape)


def times_of(case: Case, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The time of each cell, by year and then as `shape`."""
    problem = case.starts[0]
    times = case.times.get(name, problem.columns["year"][: int(problem.steps)])
    times = times.reshape(*times.shape, *(1,) * (1 + len(shape) - times.ndim))
    return np.broadcast_to(times, (int(problem.steps), *shape))
