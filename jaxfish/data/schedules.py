"""The biology table: weight, maturity and natural mortality by age and, if they vary, by year."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data.checks import Cells, Faults, fold, gaps, spans
from jaxfish.data.tables.table import AGE, STOCK, YEAR, Table, key
from jaxfish.errors import InputError

Fill = Literal["nearest", "mean"] | None
_TITLES = {
    "m": ("m", "natural_mortality"),
    "weight": ("weight", "stock_weight"),
    "maturity": ("maturity", "mature"),
    "fecundity": ("fecundity",),
    "ssb_weight": ("ssb_weight", "spawning_weight"),
    "catch_weight": ("catch_weight",),
    "yield_weight": ("yield_weight",),
}
_TIMING = {
    "f_before_spawning": ("f_before_spawning", "pf"),
    "m_before_spawning": ("m_before_spawning", "pm"),
}
HIGHEST = {"maturity": 1.0, "m": 10.0} | dict.fromkeys(_TIMING, 1.0)


class Entry(NamedTuple):
    """One row. Without a year it holds for every year."""

    line: int
    stock: str
    year: int | None
    age: int
    values: dict[str, float]  # those that are given


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A quantity in every year and at every age, with the row that each value came from."""

    title: str
    values: Float[np.ndarray, "year age"]
    lines: Int[np.ndarray, "year age"]  # 0 where it was filled in


def weight_of(series: str) -> str:
    """The name of the schedule that holds one fleet's or survey's own weights."""
    return "weight_" + key(fold(series).replace("(", " ").replace("[", " "))


def _columns(table: Table, only: Sequence[str] | None) -> dict[str, int]:
    found = {name: table.find(*(_TITLES | _TIMING)[name]) for name in only or _TITLES}
    for i, title in enumerate(table.header):
        if key(title).startswith("weight_") and not only:
            found[weight_of(title[len("weight_") :])] = i
    if not (columns := {name: i for name, i in found.items() if i is not None}):
        raise InputError(
            f"{table.source}: needs some of the columns {', '.join(only or _TITLES)}; it has "
            f"{', '.join(table.header)}."
        )
    return columns


def read(
    table: Table, faults: Faults, ranges: Faults, only: Sequence[str] | None = None
) -> list[Entry]:
    """Return every row. Numbers that are impossible are reported to `ranges`.

    `only` names the columns to read, if they are not the catch-at-age model's.
    """
    year, age, stock = table.find(*YEAR), table.find(*AGE), table.find(STOCK)
    assert age is not None
    columns = _columns(table, only)
    cells, limits = (Cells(table, [year, *columns.values()], x) for x in (faults, ranges))
    found = []
    for line, row in table.rows:
        dated = year is not None and not math.isnan(cells.number(line, row, year) or 0)
        when = cells.year(line, row, year, whole=True) if year is not None and dated else None
        old = cells.age(line, row, age)
        unread = [cells.number(line, row, i) is None for i in columns.values()]
        if old is None or (dated and when is None) or any(unread):
            continue
        where = f" ({'' if when is None else f'year {when:.0f}, '}age {old})"
        values = {
            name: limits.within(line, row, i, HIGHEST.get(name, math.inf), where)
            for name, i in columns.items()
        }
        if values.get("m") == 0:
            ranges.add(table.place(line) + where, "m is 0, but must be positive.")
        given = {name: x for name, x in values.items() if not math.isnan(x)}
        owner = "" if stock is None else row[stock]
        found.append(Entry(line, owner, None if when is None else int(when), old, given))
    table.claim({year: "the year", age: "the age", stock: "the stock"})
    table.claim({column: f"{name} at age" for name, column in columns.items()})
    return found


def record_rows_outside(table: Table, rows: Sequence[Entry], years: np.ndarray) -> None:
    """Record the years of biology that lie outside those of the model."""
    if outside := {
        x.year for x in rows if x.year is not None and not years[0] <= x.year <= years[-1]
    }:
        reason = f"The model runs from {years[0]} to {years[-1]}."
        table.leave_out("rows", f"the years {spans(outside)}", reason, warning=False)


def gather(
    table: Table,
    rows: list[Entry],
    years: np.ndarray,
    fill: Fill,
    faults: Faults,
    only: Sequence[str] | None = None,
) -> tuple[np.ndarray, dict[str, Schedule], list[str]]:
    """One stock's ages, its schedules by name, and notes on what was filled in."""
    listed = {row.age for row in rows}
    if missing := gaps(listed):
        raise InputError(f"{table.source}: there is no row for age {missing}.")
    ages, titles = np.array(sorted(listed), int), _columns(table, only)
    given: dict[str, dict[tuple[int | None, int], tuple[float, int]]] = defaultdict(dict)
    for row in rows:
        for name, value in row.values.items():
            if (row.year, row.age) in given[name]:
                before = f"{table.unit} {given[name][row.year, row.age][1]}"
                faults.add(table.place(row.line), f"{name} at age {row.age} is also on {before}.")
            given[name][row.year, row.age] = value, row.line
    found, notes = {}, []
    for name, cells in given.items():
        title = table.header[titles[name]]
        values, lines = (
            np.full((len(years), len(ages)), np.nan),
            np.zeros((len(years), len(ages)), int),
        )
        for (year, age), cell in sorted(cells.items(), key=lambda item: item[0][0] is not None):
            if year is None or years[0] <= year <= years[-1]:
                at = slice(None) if year is None else year - years[0], age - ages[0]
                values[at], lines[at] = cell
        absent = np.isnan(values)
        if absent.any():
            which = f"{spans(years[absent.any(1)])} (age {spans(ages[absent.any(0)])})"
            if fill is None or absent.all(0).any():
                advice = (
                    ' Add it, or set fill to "nearest" or "mean" to take it from other years.'
                    * (not absent.all(0).any())
                )
                faults.add(table.source, f"{title} is missing for {which}.{advice}")
                continue
            values = np.column_stack([_filled(column, fill) for column in values.T])
            notes.append(f"{title} is missing for {which}; fill gave it that age's {fill} value.")
        found[name] = Schedule(title, values, lines)
    return ages, found, notes


def _filled(column: np.ndarray, fill: Fill) -> np.ndarray:
    known = np.flatnonzero(~np.isnan(column))
    if fill == "mean":
        return np.where(np.isnan(column), column[known].mean(), column)
    return column[known[np.abs(np.arange(len(column))[:, None] - known).argmin(1)]]
