"""Catch and index tables, checked and matched by their labels into stocks."""

import dataclasses
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data import indices
from jaxfish.data.checks import Cells, Faults, fold, gaps, spellings
from jaxfish.data.indices import STOCK, Index, Observation
from jaxfish.data.table import YEAR, Table
from jaxfish.errors import InputError

CATCH = ("catch", "catches", "total_catch", "landings", "yield", "removals", "value", "obsc")
FEWEST_YEARS, MOST_YEARS = 5, 1000
FEWEST_OBSERVATIONS, MOST_SERIES = 3, 64


@dataclasses.dataclass(frozen=True)
class Stock:
    """One stock's catch in every year of a range, and its indices in the order of their names."""

    name: str
    years: Int[np.ndarray, " year"]
    catch: Float[np.ndarray, " year"]
    indices: tuple[Index, ...]
    notes: tuple[str, ...]


class _Catch(NamedTuple):
    line: int
    stock: str
    year: int
    value: float


def _read_catch(table: Table, faults: Faults) -> tuple[list[_Catch], list[str]]:
    year, stock, column = table.find(*YEAR), table.find(STOCK), table.find(*CATCH)
    assert year is not None
    if column is None:
        headed = [i for i, title in enumerate(table.header) if fold(title).startswith("catch")]
        if len(headed) != 1:
            raise InputError(
                f"{table.source}: needs one column called catch; it has {', '.join(table.header)}. "
                "If these are fleets, add them up."
            )
        column = headed[0]
    if table.find("discards") is not None and table.find("catch") is None:
        raise InputError(f"{table.source}: add the discards to the rest, in a column called catch.")
    cells, rows = Cells(table, [year, column], faults), []
    for line, row in table.rows:
        when, value = cells.year(line, row, year, whole=True), cells.number(line, row, column)
        if when is None or value is None:
            continue
        place = f"{table.place(line)} (year {when:.0f})"
        if math.isnan(value):
            faults.add(
                place, "the catch is missing. Every year needs one; write 0 if none was taken."
            )
        elif value < 0:
            faults.add(
                place, f"the catch is {row[column]}, but cannot be negative or a missing code."
            )
        elif stock is not None and not row[stock]:
            faults.add(place, "the stock is missing.")
        rows.append(_Catch(line, "" if stock is None else row[stock], int(when), value))
    return rows, indices.unused(table, {year, stock, column})


def _catch_series(table: Table, rows: list[_Catch], of: str, faults: Faults) -> dict[int, float]:
    lines: dict[int, int] = {}
    for row in rows:
        if lines.setdefault(row.year, row.line) != row.line:
            faults.add(
                table.place(row.line),
                f"{row.year} is also on {table.unit} {lines[row.year]}. Give one total for each year.",
            )
    if missing := gaps(lines):
        faults.add(table.source, f"there is no catch{of} for {missing}. Write 0 if none was taken.")
    elif not FEWEST_YEARS <= len(lines) <= MOST_YEARS:
        limits = f"at least {FEWEST_YEARS} are needed, and the limit is {MOST_YEARS}"
        faults.add(table.source, f"there are {len(lines)} years of catch{of}; {limits}.")
    elif not any(row.value for row in rows):
        faults.add(table.source, f"every catch{of} is zero, so nothing gives biomass a scale.")
    return {row.year: row.value for row in sorted(rows, key=lambda row: row.year)}


def _check_coverage(
    table: Table, rows: list[Observation], years: list[int], of: str, faults: Faults
) -> None:
    if len(rows) < FEWEST_OBSERVATIONS:
        cause = (
            f"there are {len(rows)} index values{of}; at least {FEWEST_OBSERVATIONS} are needed."
        )
        faults.add(table.source, cause)
    if (count := len({fold(row.series) for row in rows})) > MOST_SERIES:
        faults.add(table.source, f"there are {count} series{of}; the limit is {MOST_SERIES}.")
    outside = defaultdict(list)
    for row in rows:
        if not years[0] <= row.time <= years[-1] + 1:
            outside[row.series].append(row)
    for series, strays in outside.items():
        times = ", ".join(f"{row.time:g}" for row in strays[:10]) + ", ..." * (len(strays) > 10)
        faults.add(
            table.place(strays[0].line),
            f"{series} has values for {times}, but the catch{of} gives biomass only from the start "
            f"of {years[0]} to the start of {years[-1] + 1}. Add the catch of those years (a "
            "provisional figure will do), or remove these rows.",
        )


def read_stocks(catch: Table, index: Table, only: str | None = None) -> list[Stock]:
    """The stocks in a pair of tables. `only` picks one, or names the one that has no `stock` column."""
    faults = Faults()
    catches, notes = _read_catch(catch, faults)
    observations, more = indices.read(index, faults)
    faults.check()
    notes = [*catch.notes, *index.notes, *notes, *more]

    named = [{row.stock for row in rows} - {""} for rows in (catches, observations)]
    spelling = spellings(named[0] | named[1])
    names = sorted(set(spelling.values())) or [only or "stock"]
    for table, own in zip((catch, index), named, strict=True):
        if len(names) > 1 and not own:
            raise InputError(
                f"{table.source}: needs a stock column, as the other table has several."
            )
    spelling[""] = names[0]
    if only is not None:
        if fold(only) not in map(fold, names):
            raise InputError(f"stock is {only!r}, but the tables hold {', '.join(names[:20])}.")
        names = [name for name in names if fold(name) == fold(only)]

    catch_of, observed = defaultdict(list), defaultdict(list)
    for entry in catches:
        catch_of[spelling[entry.stock]].append(entry)
    for observation in observations:
        observed[spelling[observation.stock]].append(observation)
    stocks = []
    for name in names:
        of = f" of {name}" if len(spelling) > 2 else ""
        if not catch_of[name]:
            faults.add(catch.source, f"there is no catch of {name}, which {index.source} has.")
            continue
        series = _catch_series(catch, catch_of[name], of, faults)
        _check_coverage(index, observed[name], list(series), of, faults)
        found, more = indices.gather(index, observed[name], faults)
        years, values = np.array(list(series)), np.array(list(series.values()))
        stocks.append(Stock(name, years, values, found, (*notes, *more)))
    faults.check()
    return stocks
