"""A catch table: one total for each year, or one for each year and fleet."""

import math
from typing import NamedTuple

from jaxfish.data import indices
from jaxfish.data.checks import Cells, Faults, fold, gaps
from jaxfish.data.indices import STOCK
from jaxfish.data.table import YEAR, Table
from jaxfish.errors import InputError

CATCH = ("catch", "catches", "total_catch", "landings", "yield", "removals", "value", "obsc")
FEWEST_YEARS, MOST_YEARS = 5, 1000
ONLY_FLEET = "fleet"  # the name of a fleet that has none


class Catch(NamedTuple):
    """One catch and where it came from."""

    line: int
    stock: str
    year: int
    value: float
    fleet: str
    log_sd: float  # NaN if not given


def _column(table: Table, by_fleet: bool) -> int:
    column = table.find(*CATCH)
    if column is None:
        headed = [i for i, title in enumerate(table.header) if fold(title).startswith("catch")]
        if len(headed) != 1:
            advice = "give each its own rows, with a fleet column" if by_fleet else "add them up"
            raise InputError(
                f"{table.source}: needs one column called catch; it has {', '.join(table.header)}. "
                f"If these are fleets, {advice}."
            )
        column = headed[0]
    if table.find("discards") is not None and table.find("catch") is None:
        raise InputError(f"{table.source}: add the discards to the rest, in a column called catch.")
    return column


def read(
    table: Table, faults: Faults, by_fleet: bool = False, unbroken: bool = True
) -> tuple[list[Catch], list[str]]:
    """Every catch, and a note on unused columns. Fleets and errors are read only if `by_fleet`.

    Unless the years must be `unbroken`, an empty cell is passed over.
    """
    year, stock, column = table.find(*YEAR), table.find(STOCK), _column(table, by_fleet)
    assert year is not None
    fleet = table.find(*indices.SERIES, "gear") if by_fleet else None
    errors = [table.find(name) if by_fleet else None for name in indices.ERRORS]
    if by_fleet and errors == [None, None]:
        indices.refuse_unclear_errors(table, "catch")
    cells, rows = Cells(table, [year, column, *errors], faults), []
    for line, row in table.rows:
        when, value = cells.year(line, row, year, whole=True), cells.number(line, row, column)
        cv, log_sd = (cells.number(line, row, i) for i in errors)
        if when is None or value is None or cv is None or log_sd is None:
            continue
        if math.isnan(value) and not unbroken:
            continue
        cause = indices.error_fault(cv, log_sd)
        if math.isnan(value):
            cause = "the catch is missing. Every year needs one; write 0 if none was taken."
        elif value < 0:
            cause = f"the catch is {row[column]}, but cannot be negative or a missing code."
        elif stock is not None and not row[stock]:
            cause = "the stock is missing."
        elif fleet is not None and not row[fleet]:
            cause = "the fleet is missing."
        if cause:
            faults.add(f"{table.place(line)} (year {when:.0f})", cause)
        owner, name = (
            "" if stock is None else row[stock],
            ONLY_FLEET if fleet is None else row[fleet],
        )
        sd = log_sd if math.isnan(cv) else indices.sd_of_log(cv)
        rows.append(Catch(line, owner, int(when), value, name, sd))
    return rows, indices.unused(table, {year, stock, column, fleet, *errors})


def by_year(
    table: Table, rows: list[Catch], of: str, faults: Faults, unbroken: bool = True
) -> dict[int, Catch]:
    """One stock's or fleet's catches, in order of year."""
    lines: dict[int, int] = {}
    for row in rows:
        if row.year in lines:
            faults.add(
                table.place(row.line),
                f"{row.year} is also on {table.unit} {lines[row.year]}. Give one total for each year.",
            )
        lines.setdefault(row.year, row.line)
    if unbroken and (missing := gaps(lines)):
        faults.add(table.source, f"there is no catch{of} for {missing}. Write 0 if none was taken.")
    elif not FEWEST_YEARS <= len(lines) <= MOST_YEARS:
        limits = f"at least {FEWEST_YEARS} are needed, and the limit is {MOST_YEARS}"
        faults.add(table.source, f"there are {len(lines)} years of catch{of}; {limits}.")
    elif not any(row.value for row in rows):
        faults.add(table.source, f"every catch{of} is zero, so nothing gives biomass a scale.")
    return {row.year: row for row in sorted(rows, key=lambda row: row.year)}
