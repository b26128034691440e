"""The names, labels and times by which an assessment's observations are reported."""

from typing import NamedTuple

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.data.labels import SeriesLabel, is_logged
from jaxfish.inference.verdict import element_labels, element_names
from jaxfish.settings.common import Key


class Cell(NamedTuple):
    """One cell of a year's row of an observed column, with its name in results and what it holds."""

    key: Key
    label: SeriesLabel


def shown(column: str, values: np.ndarray) -> np.ndarray:
    """Return a column's values as they are reported: one called log_x is exponentiated, to give x."""
    with np.errstate(over="ignore"):
        return np.exp(values) if is_logged(column) else values


def cells_of(case: AssessmentProblem, column: str) -> list[Cell | None]:
    """Return each cell of one year's row of an observed column, in flat order, with None for padding."""
    kind, title, is_binned = case.observed[column]
    shape, known = case.starts[0].columns[column].shape[1:], case.labels.get(column, ())

    def cell(place: tuple[str, ...]) -> Cell:
        if title is None and known:
            return Cell(Key(place[-1], None), SeriesLabel(kind, place[-1], place[-1]))
        word = title or column.removeprefix("log_")
        key = Key(word, ",".join(place) or None)
        if kind == "tags":  # A cell holds too few fish to be a series of its own.
            return Cell(key, SeriesLabel(kind, "", word))
        if not is_binned:
            return Cell(key, SeriesLabel(kind, key.element or "", str(key)))
        fleet = ",".join(place[:-1])
        series = fleet if kind == "index" else str(Key(word, fleet or None))
        return Cell(key, SeriesLabel(kind, fleet, series, float(place[-1])))

    return [None if at is None else cell(at) for at in element_labels(shape, known)]


def series_of(case: AssessmentProblem, column: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return the name of each cell in one year's row of an observed column, or "" for padding.

    If `shape` has fewer axes than the row, there is one name for each vector of cells.
    """
    row_shape = case.starts[0].columns[column].shape[1:]
    if len(shape) == len(row_shape):
        cells = cells_of(case, column)
        return np.array([str(x.key) if x else "" for x in cells], object).reshape(shape)
    title = case.observed[column].title or column.removeprefix("log_")
    kept = case.labels.get(column, ())[: len(shape) - len(row_shape)]
    names = element_names(title, shape, {title: kept})
    return np.array([x or "" for x in names], object).reshape(shape)


def times_of(case: AssessmentProblem, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return the time of each observation in a column, with an axis for the year followed by `shape`."""
    problem = case.starts[0]
    times = case.times.get(name, problem.columns["year"][: int(problem.steps)])
    times = times.reshape(*times.shape, *(1,) * (1 + len(shape) - times.ndim))
    return np.broadcast_to(times, (int(problem.steps), *shape))
