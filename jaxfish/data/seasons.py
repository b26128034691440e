"""The season of each record, from a table's column of seasons, quarters or months.

Such a column becomes a bin of the same name, counted from 1.
"""

import dataclasses
import re
from collections.abc import Callable

import numpy as np

from jaxfish.data import catches
from jaxfish.data.checks import Faults
from jaxfish.data.observations import Observations
from jaxfish.data.tables import layout
from jaxfish.data.tables.table import Table, key
from jaxfish.errors import InputError

MOST_SEASONS = 52
SEASON = "season"
# These are the titles of such columns, and how many each has in a year, or 0 if that is left open.
_PER_YEAR = {SEASON: 0, "quarter": 4, "qtr": 4, "month": 12, "semester": 2}
_NUMBERED = re.compile(r"(q|quarter|qtr|s|season|semester|m|month)?_?(\d{1,2})(?:[.,]0)?")
_SHORT = {"q": "quarter", "s": "season", "m": "month", None: "season"}
_ROUNDING = (
    0.02  # A time may fall this share of a season short of its start, so that 1990.33 is May.
)


def _stacked(table: Table, title: str) -> Table:
    """Return a table with a column for each season, such as Q1 to Q4, as one with a row for each."""
    wide = {i: m for i, x in enumerate(table.header) if (m := _NUMBERED.fullmatch(key(x)))}
    if len(wide) < 2:
        return table
    table.claim(dict.fromkeys(wide, f"the {title} in one season"))
    kind = next(iter(wide.values()))[1]
    return layout.stacked(table, {i: x[2] for i, x in wide.items()}, _SHORT.get(kind, kind), title)


def _split(table: Table, faults: Faults) -> tuple[Table, dict[str, list[int]]]:
    """Return the table without its column of seasons, and that column by its name if there is one."""
    if (column := table.find(*_PER_YEAR)) is None:
        return table, {}
    title, seasons = table.header[column], []
    table.claim({column: "the season"})
    most = _PER_YEAR[key(title)] or MOST_SEASONS
    for line, row in table.rows:
        match = _NUMBERED.fullmatch(row[column].casefold().replace(" ", ""))
        seasons.append(int(match[2]) if match else 0)
        if not 1 <= seasons[-1] <= most:
            cause = f"must be a whole number from 1 to {most}"
            faults.add(table.place(line), f"the {title} is {row[column][:40]!r}, but {cause}.")
    return table.less(column), {key(title): seasons}


def read_catch(table: Table, faults: Faults) -> Observations:
    """Return the catches of a table that has a row, or else a column, for each season."""
    if table.find(*_PER_YEAR) is None:
        table = _stacked(table, "catch")
    table, seasons = _split(table, faults)
    catch = catches.read(table, faults)
    # Each row gives one record, unless it has a fault that will stop the reading.
    return catch.with_bins(**seasons) if catch.size == len(table.rows) else catch


def read(
    reader: Callable[[Table, Faults], Observations], table: Table, faults: Faults
) -> Observations:
    """Return the records that `reader` finds in a table, each with any season that its row gives."""
    table, seasons = _split(table, faults)
    records = reader(table, faults)
    for title, column in seasons.items():
        by_line = dict(zip((line for line, _ in table.rows), column, strict=True))
        records = records.with_bins(**{title: [by_line[line] for line in records.line.tolist()]})
    return records


def stated(series: Observations) -> tuple[np.ndarray | None, int]:
    """Return the records' seasons from 0 or else None, and their number in a year or else 0."""
    title = next((x for x in _PER_YEAR if x in series.bins), None)
    return (None, 0) if title is None else (series.bins[title] - 1, _PER_YEAR[title])


def in_seasons(
    table: Table, series: Observations, count: int, usual: int | None
) -> tuple[Observations, bool]:
    """Place a series in a model's seasons.

    Args:
        table: The table that it was read from.
        series: Its records, whose seasons are in a bin or else in the fractions of their years.
        count: The model's number of seasons in a year.
        usual: The season, from 1, that the study gives this series, or None.

    Returns:
        The series with the model's season in its bin `SEASON` and the start of that season as its time,
        and whether any record had to be moved back to that start.
    """
    seasons, per_year = stated(series)
    within = series.time % 1 * count if seasons is None else seasons * count / (per_year or count)
    if seasons is not None and (is_late := within >= count).any():
        raise InputError(
            f"{table.place(series.line[is_late.argmax()])}: the season is "
            f"{within[is_late.argmax()] + 1:.0f}, but the catch has {count} a year."
        )
    if usual is not None:
        is_stated = (within != 0) | (seasons is not None)
        if (differs := is_stated & ((within + _ROUNDING).astype(int) != usual - 1)).any():
            raise InputError(
                f"{table.place(series.line[differs.argmax()])}: its season is not that in "
                f"series.{series.name}.season."
            )
        within = np.full(series.size, usual - 1)
    season = np.minimum((within + _ROUNDING).astype(int), count - 1)
    placed = series.without_bins(*_PER_YEAR).with_bins(season=season + 1)
    is_moved = bool((within - season > _ROUNDING).any())
    return dataclasses.replace(placed, time=series.year + season / count), is_moved
