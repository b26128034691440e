"""The season of each row of a table, from a column of seasons, quarters or months."""

import re
from typing import NamedTuple

from jaxfish.data.checks import Faults
from jaxfish.data.tables import layout
from jaxfish.data.tables.table import Table, key
from jaxfish.errors import InputError

MOST_SEASONS = 52
_COLUMNS = {"season": 0, "quarter": 4, "qtr": 4, "month": 12, "semester": 2}  # and how many a year
_NUMBERED = re.compile(r"(q|quarter|qtr|s|season|semester|m|month)?_?(\d{1,2})(?:[.,]0)?")
_SHORT = {"q": "quarter", "s": "season", "m": "month", None: "season"}


class Seasonal(NamedTuple):
    """A table without its column of seasons, and each row's, from 0. `per_year` is 0 if unstated."""

    table: Table
    seasons: list[int] | None
    per_year: int


def _stacked(table: Table, title: str) -> Table:
    """A table with a column for each season, such as Q1 to Q4, as one with a row for each."""
    wide = {i: m for i, x in enumerate(table.header) if (m := _NUMBERED.fullmatch(key(x)))}
    if len(wide) < 2:
        return table
    table.claim(dict.fromkeys(wide, f"the {title} in one season"))
    kind = next(iter(wide.values()))[1]
    return layout.stacked(table, {i: x[2] for i, x in wide.items()}, _SHORT.get(kind, kind), title)


def split(table: Table, faults: Faults, wide: str | None = None) -> Seasonal:
    """If the table may have a column for each season, `wide` says what those hold."""
    if wide and table.find(*_COLUMNS) is None:
        table = _stacked(table, wide)
    if (column := table.find(*_COLUMNS)) is None:
        return Seasonal(table, None, 0)
    title, seasons = table.header[column], []
    table.claim({column: "the season"})
    count = _COLUMNS[key(title)]
    for line, row in table.rows:
        match = _NUMBERED.fullmatch(row[column].casefold().replace(" ", ""))
        seasons.append(int(match[2]) - 1 if match else -1)
        if not 0 <= seasons[-1] < (count or MOST_SEASONS):
            cause = f"must be a whole number from 1 to {count or MOST_SEASONS}"
            faults.add(table.place(line), f"the {title} is {row[column][:40]!r}, but {cause}.")
    return Seasonal(table.less(column), seasons, count)


class Calendar:
    """Puts the rows of a table of observations in the model's seasons."""

    def __init__(self, given: Seasonal, count: int, usual: dict[str, int]) -> None:
        """`usual` has the season that a study gives some series, by their folded names."""
        lines = (line for line, _ in given.table.rows)
        self.by_line = dict(zip(lines, given.seasons or (), strict=False))
        self.given, self.count, self.usual = given, count, usual
        self.moved: set[str] = set()  # series with a time inside a season

    def step(self, line: int, series: str, folded: str, time: float) -> int:
        """The number of seasons from year 0."""
        place, within = self.given.table.place(line), time % 1 * self.count
        if self.by_line:
            within = self.by_line[line] * self.count / (self.given.per_year or self.count)
            if within >= self.count:
                raise InputError(
                    f"{place}: the season is {within + 1:.0f}, but the catch has {self.count} a year."
                )
        stated = bool(self.by_line or within)
        if folded in self.usual:
            if stated and int(within + 0.02) != self.usual[folded]:
                raise InputError(f"{place}: its season is not that in series.{series}.season.")
            within = self.usual[folded]
        season = min(int(within + 0.02), self.count - 1)  # 1990.33 is May
        if within - season > 0.02:
            self.moved.add(series)
        return int(time) * self.count + season
