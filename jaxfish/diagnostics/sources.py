"""An assessment's observations, grouped by the series that they come from."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.diagnostics import observations

Kind = Literal["catch", "index", "samples", "prevalence"]


class Source(NamedTuple):
    """One fleet's or survey's observations of one kind."""

    name: str
    kind: Kind
    column: str
    cells: Bool[np.ndarray, "row ..."]  # where its column has them
    times: Float[np.ndarray, "row ..."]
    bins: Float[np.ndarray, "row ..."]  # each cell's age or length, or NaN

    @property
    def binned(self) -> bool:
        """Whether the series is by age or length."""
        return bool(np.isfinite(self.bins).any())


def _split(case: AssessmentProblem, column: str, label: str) -> tuple[str, float]:
    """Return the name of a cell's series, and its age or length, which is NaN if it has none."""
    title, (*_, last) = case.titles.get(column), case.labels.get(column, ((),))
    if title is None or not all(x.replace(".", "").isdecimal() for x in last) or not last:
        return label, np.nan
    if title == "catch" and not column.endswith("_age"):  # those are seasons
        return title, np.nan
    series, _, place = label[len(title) + 1 : -1].rpartition(",")
    if title == "index":
        return series, float(place)
    return f"{title}[{series}]" if series else title, float(place)


def _kind(column: str, title: str | None) -> Kind:
    if title in observations.SAMPLES:
        return "samples"
    if title == observations.PREVALENCE:
        return "prevalence"
    return "catch" if column.startswith("log_catch") else "index"


def sources(case: AssessmentProblem) -> Iterator[Source]:
    """Yield each of a case's series that has at least one observation."""
    problem = case.starts[0]
    for column in (x for x in problem.model.observed if x in problem.columns and x[0] != "_"):
        values, title = problem.columns[column], case.titles.get(column)
        kind = _kind(column, title)
        times = np.full(values.shape, np.nan)
        times[: int(problem.steps)] = observations.times_of(case, column, values.shape[1:])
        labels = observations.series_of(case, column, values.shape[1:])
        pairs = [_split(case, column, str(x or "")) if x else ("", np.nan) for x in labels.flat]
        names, bins = (np.reshape(x, labels.shape) for x in zip(*pairs, strict=True))
        for name in dict.fromkeys(names.flat):
            if name and (cells := np.isfinite(values) & (names == name)).any():
                yield Source(
                    str(name), kind, column, cells, times, np.broadcast_to(bins, cells.shape)
                )
