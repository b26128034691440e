"""Years that are written as split years, such as 1967/68, or as dates."""

import dataclasses
import datetime
import re

from jaxfish.data import inventory
from jaxfish.data.tables import numbers
from jaxfish.data.tables.table import YEAR, Table

_SPLIT_YEAR = re.compile(r"(\d{4})\s*[/\u2013-]\s*(\d{2}|\d{4})")
_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[ T][\d:.+-]+Z?)?")
_CALENDAR_YEAR = re.compile(r"(1[5-9]|2[01])\d\d([.,]\d+)?")


def is_year(cell: str) -> bool:
    """Return whether a cell is a calendar year, a split year or a date."""
    return any(pattern.fullmatch(cell) for pattern in (_CALENDAR_YEAR, _SPLIT_YEAR, _DATE))


def _first_of_split_year(cell: str) -> int | None:
    match = _SPLIT_YEAR.fullmatch(cell)
    return int(match[1]) if match and str(int(match[1]) + 1).endswith(match[2]) else None


def _date(cell: str) -> datetime.date | None:
    try:
        return datetime.date.fromisoformat(cell[:10]) if _DATE.fullmatch(cell) else None
    except ValueError:
        return None


def _decimal_year(date: datetime.date) -> float:
    start, end = datetime.date(date.year, 1, 1), datetime.date(date.year, 12, 31)
    return date.year + (date - start).days / ((end - start).days + 1)


def with_numeric_years(table: Table, keeps_time_of_year: bool) -> Table:
    """Return the table with numbers in its column of years, and an entry that says how they were read.

    A split year becomes its first year. Dates that are all on 1 January, or all on 31 December, only
    label their years. Other dates become fractional years if the table `keeps_time_of_year`.
    """
    column = table.find(*YEAR)
    if column is None:
        return table
    cells = {row[column] for _, row in table.rows} - {""}
    split_years = {cell: year for cell in cells if (year := _first_of_split_year(cell))}
    dates = {cell: date for cell in cells if (date := _date(cell))}
    days = {(date.month, date.day) for date in dates.values()}
    # A cell such as 2001-02 among others such as 2001-03 is a month, and is left to be refused.
    if split_years and not any(_SPLIT_YEAR.fullmatch(x) for x in cells - split_years.keys()):
        numeric = {cell: str(year) for cell, year in split_years.items()}
        detail = (
            f"A split year such as {min(numeric)} was taken as its first year, {min(numeric)[:4]}."
        )
    elif dates and keeps_time_of_year and days not in ({(1, 1)}, {(12, 31)}):
        every_cell = ((line, cell) for line, row in table.rows for cell in row)
        mark = table.decimal or numbers.decimal_mark(every_cell, table.commas)
        numeric = {cell: f"{_decimal_year(date):.4f}" for cell, date in dates.items()}
        if mark == ",":
            numeric = {cell: numbers.with_comma(year) for cell, year in numeric.items()}
        detail = "Each date was taken as the time of the survey within its year."
    elif dates:
        numeric = {cell: str(date.year) for cell, date in dates.items()}
        detail = "Each date was taken to stand for its whole year."
    else:
        return table
    rows = [
        (line, [*row[:column], numeric.get(row[column], row[column]), *row[column + 1 :]])
        for line, row in table.rows
    ]
    entry = inventory.assumed(table.name, "column", table.header[column], detail)
    return dataclasses.replace(table, rows=rows, inventory=(*table.inventory, entry))
