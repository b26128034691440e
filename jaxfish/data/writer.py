"""Write a stock's data as tables that the readers take."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxfish.data.observations import NAME, Observations
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Cell, Rows

_TABLE_OF_KIND = {"age_composition": "compositions", "length_composition": "compositions"}
# These titles differ from the names of the columns of `Observations` that they hold.
_HELD_UNDER = {
    "year": "time",
    "fleet": NAME,
    "series": NAME,
    "catch": "value",
    "effort": "value",
    "infected": "value",
    "tested": "sample_size",
    "recapture_year": "time",
    "recaptured": "value",
    "stdevfac": "sd_factor",
}
_ARRAYS = "time", "value", "log_sd", "sample_size"
_OF_TAGS = "release_year", "recapture_year", "year_class", "type", "recaptured"
_WHOLE_NUMBERS = "year", "age", "season", "quarter", "tested", "infected", *_OF_TAGS
_WIDE_TITLES = {"age": "age{}", "length": "{:.15g}", NAME: "{}"}


class Layout(NamedTuple):
    """The columns of one table.

    Attributes:
        titles: The titles in order. One for a bin or a detail that no series has is left out, and so is
            that for the series' names if none has a name.
        wide: The one of those titles that stands for a column of values for each age, length or name.
        by_year: Whether the rows are in order of year, and not of series.
    """

    titles: tuple[str, ...]
    wide: str | None = None
    by_year: bool = False


def observation_tables(data: StockData, layouts: Mapping[str, Layout]) -> dict[str, Rows]:
    """Return a table for each kind of observation that a stock has. Its labels go with its catch."""
    by_table: dict[str, list[Observations]] = {}
    for series in (x for x in data.observations if x.size):
        by_table.setdefault(_TABLE_OF_KIND.get(series.kind, series.kind), []).append(series)
    tables = {name: _table(series, layouts[name]) for name, series in by_table.items()}
    if data.labels:
        header, rows = tables["catch"]
        tables["catch"] = [*header, *data.labels], [[*row, *data.labels.values()] for row in rows]
    return tables


def biology_tables(data: StockData, layouts: Mapping[str, Layout]) -> dict[str, Rows]:
    """Return the tables of a stock's biology, and of what is known of the errors in its data."""
    tables = {"biology": _table(data.biology, layouts["biology"])} if data.biology else {}
    for kind in dict.fromkeys(x.kind for x in data.errors):
        tables[kind] = _table([x for x in data.errors if x.kind == kind], layouts[kind])
    if data.ageing:
        read_as = [f"age{age}" for age in data.ageing[0].probabilities]
        rows: list[list[Cell]] = [[x.key, x.age, *x.probabilities.values()] for x in data.ageing]
        tables["ageing"] = ["key", "age", *read_as], rows
    return tables


def _has(series: Observations, title: str) -> bool:
    column = _HELD_UNDER.get(title, title)
    if column == NAME:
        return bool(series.name)
    return column in _ARRAYS or column in series.bins or column in series.details


def _cells(series: Observations, title: str) -> list[Cell]:
    """Return a series' cells under one title, which are empty if it has no such column."""
    column = _HELD_UNDER.get(title, title)
    if column == NAME or not _has(series, title):
        return [series.name if column == NAME else ""] * series.size
    cells = series.column(column).tolist()
    if title in _WHOLE_NUMBERS:
        cells = [int(x) if x % 1 == 0 else x for x in cells]
    # Every NaN becomes the same object, so that two rows with a missing cell can be equal.
    return [x if x == x else math.nan for x in cells]


def _rows(every: Sequence[Observations], titles: Sequence[str]) -> Iterator[tuple[Cell, ...]]:
    for series in every:
        yield from zip(*(_cells(series, title) for title in titles), strict=True)


def _table(every: Sequence[Observations], layout: Layout) -> Rows:
    titles = [x for x in layout.titles if any(_has(series, x) for series in every)]
    if layout.wide is None:
        header, rows = titles, [[*row] for row in _rows(every, titles)]
    else:
        header, rows = _wide_table(every, titles, layout.wide)
    if layout.by_year:
        rows.sort(key=lambda row: float(row[header.index("year")]))
    return header, rows


def _wide_table(every: Sequence[Observations], titles: list[str], wide: str) -> Rows:
    """Return a table in which the records that differ only in `wide` share a row."""
    at = titles.index(wide)
    others = titles[:at] + titles[at + 1 :]
    values: dict[tuple[Cell, ...], dict[Cell, Cell]] = {}
    for row in _rows(every, [wide, "value", *others]):
        values.setdefault(row[2:], {})[row[0]] = row[1]
    labels = [*dict.fromkeys(label for by_label in values.values() for label in by_label)]
    header = [*others[:at], *map(_WIDE_TITLES[wide].format, labels), *others[at:]]
    return header, [
        [*row[:at], *(by_label.get(label, math.nan) for label in labels), *row[at:]]
        for row, by_label in values.items()
    ]
