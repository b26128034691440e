"""An assessment's observations, grouped by the series that they come from."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.data import labels
from jaxfish.diagnostics import observations

Kind = Literal["catch", "index", "samples", "prevalence", "tags"]
# The tables of diagnostics give both kinds of composition one name, and test effort as they do an index.
_KINDS: dict[labels.Kind, Kind] = {
    "catch": "catch",
    "index": "index",
    "effort": "index",
    "component": "index",
    "age_composition": "samples",
    "length_composition": "samples",
    "prevalence": "prevalence",
    "tags": "tags",
}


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


def sources(case: AssessmentProblem) -> Iterator[Source]:
    """Yield each of a case's series that has at least one observation, except those of its biology."""
    problem = case.starts[0]
    for column in (x for x in problem.model.observed if x in problem.columns and x[0] != "_"):
        if case.observed[column].kind == "biology":
            continue
        values, kind = problem.columns[column], _KINDS[case.observed[column].kind]
        times = np.full(values.shape, np.nan)
        times[: int(problem.steps)] = observations.times_of(case, column, values.shape[1:])
        row = [x and x.label for x in observations.cells_of(case, column)]
        names = np.reshape([x.series if x else "" for x in row], values.shape[1:])
        bins = np.array([x and x.bin for x in row], float).reshape(names.shape)
        for name in dict.fromkeys(names.flat):
            if name and (cells := np.isfinite(values) & (names == name)).any():
                yield Source(
                    str(name), kind, column, cells, times, np.broadcast_to(bins, cells.shape)
                )
