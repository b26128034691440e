"""Lay tag recaptures out by their year of release, which is the year whose numbers they measure."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data.checks import spans
from jaxfish.data.observations import Observations
from jaxfish.data.tables.table import Table
from jaxfish.errors import InputError

FISH_PER_UNIT = 1000  # As in SAM, the numbers at age are taken to be in thousands.
MOST_CELLS = 2000  # in a year


class TagCell(NamedTuple):
    """A place in a year's row of recaptures.

    Attributes:
        kind: The position of the type of tag.
        age: The position of the age at release, at which older fish join the plus group.
        number: The count of the earlier records of that type and age in the year.
    """

    kind: int
    age: int
    number: int


class TagReleases(NamedTuple):
    """The recaptures that are fitted.

    Attributes:
        records: Their rows of the table.
        places: The year and the cell of each record, as positions.
        cells: What each cell of a year's row is for.
        counts: The fish recaptured, or NaN.
        exposure: The recaptures that would be expected if all tagged fish survived and N were 1.
    """

    records: Observations
    places: tuple[Int[np.ndarray, " record"], Int[np.ndarray, " record"]]
    cells: tuple[TagCell, ...]
    counts: Float[np.ndarray, "year cell"]
    exposure: Float[np.ndarray, "year cell"]

    @property
    def types(self) -> list[str]:
        """The labels of the types of tag, which count from 1."""
        return [str(i + 1) for i in range(1 + max(cell.kind for cell in self.cells))]


def _records_in_use(
    table: Table, tags: Observations, years: np.ndarray, ages: np.ndarray
) -> Observations:
    released = tags.details["release_year"]
    reasons = {
        "They have no count, or no fish were released or scanned.": np.isnan(tags.value)
        | ~(tags.details["released"] * tags.details["scanned"] > 0),
        f"Their year of release is outside the model's years, {spans(years)}.": ~np.isin(
            released, years
        ),
        f"Their fish were released before the model's first age, {ages[0]}.": released
        < tags.details["year_class"] + ages[0],
    }
    for reason, is_left_out in reasons.items():
        if is_left_out.any():
            table.leave_out("rows", f"{table.unit} {spans(tags.line[is_left_out])}", reason)
    return tags.select(~np.any([*reasons.values()], 0))


def arrange(
    table: Table, tags: Observations, years: np.ndarray, ages: np.ndarray
) -> TagReleases | None:
    """Return the recaptures on the model's years, or None if none of them can be used."""
    tags = _records_in_use(table, tags, years, ages)
    if not tags.size:
        return None
    keys = tags.value, *(tags.details[x] for x in ("scanned", "released", "year_class")), tags.time
    tags = tags.select(np.lexsort(keys))  # The order of the table's rows then makes no difference.
    rows = tags.details["release_year"].astype(int) - years[0]
    at_release = tags.details["release_year"] - tags.details["year_class"]
    positions = np.minimum(at_release, ages[-1]).astype(int) - ages[0]
    earlier, own_cells = Counter[tuple[int, int, int]](), []
    for row, kind, age in zip(rows, tags.details["type"].astype(int) - 1, positions, strict=True):
        own_cells.append(TagCell(int(kind), int(age), earlier[row, kind, age]))
        earlier[row, kind, age] += 1
    cells = {cell: i for i, cell in enumerate(sorted(set(own_cells)))}
    if len(cells) > MOST_CELLS:
        raise InputError(
            f"{table.source}: a year of release needs room for {len(cells):,} rows; the limit is "
            f"{MOST_CELLS:,}. Add up the rows that have the same release and year of recapture."
        )
    places = rows, np.array([cells[cell] for cell in own_cells])
    counts, exposure = np.full((len(years), len(cells)), np.nan), np.ones((len(years), len(cells)))
    counts[places] = tags.value
    exposure[places] = tags.details["released"] * tags.details["scanned"] / FISH_PER_UNIT
    return TagReleases(tags, places, (*cells,), counts, exposure)
