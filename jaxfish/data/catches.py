"""A catch table: one total for each year, or one for each year and fleet."""

import dataclasses
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxfish import lognormal
from jaxfish.data import indices, layout
from jaxfish.data.checks import Cells, Faults, fold, gaps
from jaxfish.data.indices import CATCH, STOCK
from jaxfish.data.table import YEAR, Table, key
from jaxfish.errors import InputError

FEWEST_YEARS, MOST_YEARS = 5, 1000
_WEIGHT = ("c", "total", "tonnes", "tons", "t", "mt", "kg")  # titles that can only be the catch's
_NO_CATCH = re.compile(r"_(per|rate|cv|sd|se)(_|$)|/|catchab")
_MOST_ROWS = 100 * MOST_YEARS  # of a stock, whatever its fleets or seasons
ONLY_FLEET = "fleet"  # the name of a fleet that has none


class Catch(NamedTuple):
    """One catch and where it came from."""

    line: int
    stock: str
    year: int
    value: float
    fleet: str
    log_sd: float  # NaN if not given


def _headed(table: Table) -> list[int]:
    """The columns with titles such as catch_t, which is no catch rate."""
    keys = enumerate(map(key, table.header))
    return [i for i, x in keys if x.startswith(("catch", "landing")) and not _NO_CATCH.search(x)]


def _unlabelled(table: Table) -> list[int]:
    labels = *indices.label_columns(table), *map(table.find, indices.ERRORS)
    return [i for i in range(len(table.header)) if i not in labels]


def in_long_form(table: Table, label: str, names: Iterable[str]) -> Table:
    """With a `label` column, if it has a column of catch for each of these stocks or fleets."""
    known = {key(x): x for x in names}
    wide = {
        i: known.get(key(table.header[i]).removeprefix("catch_"), "") for i in _unlabelled(table)
    }
    if len(wide) < 2 or not all(wide.values()) or table.find(label) is not None:
        return table
    return layout.stacked(table, wide, label, "catch")


def apart(table: Table) -> tuple[Table, Table]:
    """The catch and the indices of a table that has both."""
    named = [i for i in map(table.find, CATCH) if i is not None and key(table.header[i]) != "value"]
    if not (caught := named[:1] or _headed(table)) or len(_unlabelled(table)) <= len(caught):
        raise InputError(
            f"{table.source}: a study in one table needs columns for the year, the catch and each "
            f"index; it has {', '.join(table.header)}. For two tables, give their folder."
        )
    others = [i for i, x in enumerate(table.header) if key(x).startswith(("discard", "catch_cv"))]
    caught = sorted({*caught, *_headed(table), *others})
    rest = [i for i in range(len(table.header)) if i not in caught]
    catch = table.only([*indices.label_columns(table), *caught])
    header = ["cv" if key(x) == "catch_cv" else x for x in catch.header]
    return (
        dataclasses.replace(catch, header=header, content=None),
        dataclasses.replace(table.only(rest), content=None, notes=()),
    )


def _column(table: Table, by_fleet: bool) -> int:
    column = table.find(*CATCH)
    if column is None:
        headed = _headed(table) or [
            i for i in _unlabelled(table) if key(table.header[i]) in _WEIGHT
        ]
        if len(headed) != 1:
            advice = "give each its own rows, with a fleet column" if by_fleet else "add them up"
            advice += "; if stocks, give each its own rows, with a stock column"
            raise InputError(
                f"{table.source}: needs one column called catch; it has {', '.join(table.header)}. "
                f"If these are fleets, {advice}."
            )
        column = headed[0]
    if any(key(x).startswith("discard") for x in table.header) and table.find("catch") is None:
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
    if len(table.rows) > _MOST_ROWS * max(indices.check_counts(table), 1):
        raise InputError(
            f"{table.source}: its rows are too many for the limit of {MOST_YEARS} years."
        )
    fleet = table.find(*indices.SERIES, "gear") if by_fleet else None
    errors = [table.find(name) if by_fleet else None for name in indices.ERRORS]
    if by_fleet and errors == [None, None]:
        indices.refuse_unclear_errors(table, "catch")
    cells, rows = Cells(table, [year, column, *errors], faults), []
    for line, row in table.rows:
        when, value = cells.year(line, row, year, whole=True), cells.number(line, row, column)
        cv, log_sd = cells.share(line, row, errors[0]), cells.number(line, row, errors[1])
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
        sd = log_sd if math.isnan(cv) else lognormal.log_sd(cv)
        rows.append(Catch(line, owner, int(when), value, name, sd))
    totals = [x for x in rows if fold(x.fleet) in ("total", "all", "sum")] if by_fleet else []
    if 0 < len(totals) < len(rows):
        cause = f"{totals[0].fleet} would be counted as one more fleet. Remove its rows."
        faults.add(table.place(totals[0].line), cause)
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
