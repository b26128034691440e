"""Columns that say when a survey was made, folded into the index table's column of years."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence

from jaxfish.data import index_columns, inventory
from jaxfish.data.checks import Faults
from jaxfish.data.compositions import age_columns
from jaxfish.data.tables import numbers, titles
from jaxfish.data.tables.table import AGE, YEAR, Row, Table
from jaxfish.data.tables.titles import Meaning
from jaxfish.errors import InputError

_PARTS_OF_YEAR = {"month": 12, "quarter": 4}
_MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTHS = {name: number for number, name in enumerate(_MONTH_NAMES.split(), 1)}
_AS_FRACTION = "To state another time, give it as a fraction of its year, such as 1990.5."


def with_times(table: Table) -> Table:
    """Return an index table in which each value's year has its time of year as a fraction.

    A column of times, months or quarters applies to the series that its title names, or else to the
    whole row. A series with times of its own gets rows of its own.
    """
    by_title = index_columns.meanings(table)
    timed = {i: kind for i, (meaning, _) in by_title.items() if (kind := _kind(table, i, meaning))}
    if not timed:
        return table
    series = [i for i, (meaning, _) in by_title.items() if meaning is None and i not in timed]
    is_by_row = index_columns.is_long(table) or table.find(*AGE) is not None or age_columns(table)
    owners: dict[int | None, int] = {}
    for column, kind in timed.items():
        owner = None if is_by_row else _owner(table, column, kind, by_title[column][1], series)
        if (other := owners.setdefault(owner, column)) != column:
            raise InputError(
                f"{table.source}: the columns {table.header[other]} and {table.header[column]} both "
                "say when the survey was made. Name the less exact one in the setting ignore."
            )
    companions = defaultdict(list)
    for column, (meaning, named) in by_title.items():
        if meaning in titles.ERRORS:
            owner = index_columns.owner_of(table, column, series) if named is None else named
            companions[owner].append(column)
    moved = {owner: [owner, *companions[owner]] for owner in owners if owner is not None}

    entries = [_entry(table, column, timed[column], owner) for owner, column in owners.items()]
    rows = _retimed_rows(table, {x: (i, timed[i]) for x, i in owners.items()}, moved, series)
    retimed = dataclasses.replace(table, rows=rows, inventory=(*table.inventory, *entries))
    return retimed.only([i for i in range(len(table.header)) if i not in timed])


def _kind(table: Table, column: int, meaning: Meaning | None) -> Meaning | None:
    """Return the kind of time that a column holds, by its title or else by its values."""
    if meaning == "season":
        raise InputError(
            f"{table.source}: the column {table.header[column]} cannot be used. Give a survey's "
            "timing as a month, or as a fraction of its year, such as 1990.5 for the middle of 1990."
        )
    if meaning in titles.TIMES:
        return meaning
    if meaning is not None or table.is_stated_series(column):
        return None
    year, count = table.find(*YEAR) or 0, 0
    for _, row in table.rows:
        if row[column].lower() not in numbers.MISSING:
            time, whole = (numbers.parse(row[i].replace(",", "."), ".") for i in (column, year))
            if time is None or whole is None or not (whole > 1000 and abs(time - whole) <= 1):
                return None
            count += 1
    return "time" if count > 2 else None


def _owner(
    table: Table, column: int, kind: Meaning, named: int | None, series: Sequence[int]
) -> int | None:
    """Return the series that a column gives the times of, or None if it is for the whole row."""
    owner = index_columns.owner_of(table, column, series) if named is None else named
    if owner is not None:
        return owner

    def filled(i: int) -> list[bool]:
        return [row[i].lower() not in numbers.MISSING for _, row in table.rows]

    alike = [i for i in series if filled(i) == filled(column)]
    is_bare = titles.words(table.header[column]) == (kind,)
    if len(alike) == 1 and not (is_bare and all(filled(column))):
        return alike[0]
    if len(alike) == len(series) or is_bare:
        return None
    raise InputError(
        f"{table.source}: cannot tell which series has its times in the column "
        f"{table.header[column]}. Name it after its series, as in survey_{kind}."
    )


def _entry(table: Table, column: int, kind: Meaning, owner: int | None) -> inventory.Entry:
    title, of = table.header[column], "each row" if owner is None else table.header[owner]
    if kind in _PARTS_OF_YEAR:
        detail = f"The survey of {of} was taken to be in the middle of this {kind}. {_AS_FRACTION}"
    else:
        detail = f"This was taken as the time of {of}, and is not fitted as an index."
    if len(index_columns.filled_cells(table, column)) < len(table.rows):
        detail += " Where this column is empty, the year alone gives the time."
    return inventory.assumed(table.name, "column", title, detail)


def _retimed_rows(
    table: Table,
    times: dict[int | None, tuple[int, Meaning]],
    moved: dict[int, list[int]],
    series: Sequence[int],
) -> list[Row]:
    """Return the rows with their new times. `moved` has the columns of each series with its own."""
    year, faults = table.find(*YEAR) or 0, Faults()
    mark = table.decimal_mark([year, *series, *(column for column, _ in times.values())])
    measured = {*series, *(column for columns in moved.values() for column in columns)}

    def retimed(line: int, row: list[str], owner: int | None, kept: Sequence[int]) -> Row:
        cells = [cell if i in kept or i not in measured else "" for i, cell in enumerate(row)]
        if owner in times:
            try:
                cells[year] = _time(row[year], row[times[owner][0]], times[owner][1], mark)
            except ValueError as error:
                faults.add(table.place(line), f"{table.header[times[owner][0]]} {error}")
        return line, cells

    unmoved = [*measured.difference(*moved.values())]
    rows = []
    for line, row in table.rows:
        if not moved or any(row[i].lower() not in numbers.MISSING for i in unmoved):
            rows.append(retimed(line, row, None, unmoved))
        rows += [
            retimed(line, row, owner, columns)
            for owner, columns in moved.items()
            if row[owner].lower() not in numbers.MISSING
        ]
    faults.check()
    return rows


def _time(year_cell: str, cell: str, kind: Meaning, mark: str) -> str:
    """Return the cell for a year with its fraction, or raise a ValueError that ends a sentence."""
    year, value = numbers.parse(year_cell, mark), numbers.parse(cell, mark)
    if kind == "month" and value is None:
        value = _MONTHS.get(cell.casefold()[:3])
    elif kind == "quarter" and value is None:
        value = numbers.parse(cell.casefold().removeprefix("q"), mark)
    if value is not None and math.isnan(value):
        return year_cell
    if kind == "time" and value is not None and value >= 1:
        return cell
    if kind in _PARTS_OF_YEAR:
        parts = _PARTS_OF_YEAR[kind]
        if value not in range(1, parts + 1) or value is None:
            raise ValueError(
                f"is {cell[:40]!r}, but must be a whole number from 1 to {parts}. {_AS_FRACTION}"
            )
        value = (value - 0.5) / parts
    elif value is None or not 0 <= value < 1:
        raise ValueError(
            f"is {cell[:40]!r}, but must be a fraction of the year, from 0 to under 1."
        )
    if year is None or math.isnan(year):
        return year_cell  # The reader of the table will refuse it.
    if year % 1:
        raise ValueError(f"gives a time of year, but so does the year {year_cell}. Give it once.")
    return f"{year + value:.6f}".replace(".", mark)
