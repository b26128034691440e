"""The last year of each series of data, and cautions where a yearly update seems to be incomplete."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.diagnostics.sources import sources
from jaxfish.files import JsonObject
from jaxfish.inference.verdict import listed


def last_years_of_indices(case: AssessmentProblem) -> dict[str, int]:
    """Return the last year in which each index has a value."""
    last: dict[str, int] = {}
    for source in (x for x in sources(case) if x.kind == "index"):
        row = np.flatnonzero(source.cells.reshape(len(source.cells), -1).any(1))[-1]
        last[source.name] = max(int(case.years[0] + row), last.get(source.name, 0))
    return last


def cautions(
    indices: Mapping[str, int], last_catch: int, earlier: Sequence[JsonObject]
) -> Iterator[str]:
    """Yield a caution if every index ends before the catch, or one that was current last year has not grown.

    `indices` has the last year of each index, and `earlier` the records of the earlier sheets, latest first.
    """
    if indices and max(indices.values()) < last_catch:
        yield (
            f"The catch runs to {last_catch}, but the latest index ends in {max(indices.values())}. Check "
            "that the survey data are up to date."
        )
        return
    before = earlier[0].get("indices", {}) if earlier else {}
    if stale := [x for x, year in indices.items() if last_catch - 1 <= year == before.get(x)]:
        yield f"There is no new year of {listed(stale)} since last year's sheet. Check that this is right."
