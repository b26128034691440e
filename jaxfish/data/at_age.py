"""Catches and surveys in numbers at age, from a table with a row or a column for each age."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data import indices
from jaxfish.data.catches import MOST_YEARS
from jaxfish.data.checks import Cells, Faults, spans, spellings
from jaxfish.data.compositions import age_columns
from jaxfish.data.samples import AMOUNT
from jaxfish.data.tables import layout
from jaxfish.data.tables.numbers import MISSING
from jaxfish.data.tables.table import AGE, SERIES, STOCK, YEAR, Table
from jaxfish.errors import InputError

CATCH = "catch"
BIOMASS = -1  # the age of an index that has none


class Cell(NamedTuple):
    """One value and where it came from."""

    line: int
    stock: str
    series: str
    time: float
    age: int
    value: float


class Fleet(NamedTuple):
    """The catch or a survey, over the ranges that its rows span. NaN is missing."""

    name: str
    years: Int[np.ndarray, " year"]
    ages: Int[np.ndarray, " age"]
    values: Float[np.ndarray, "year age"]
    timing: Float[np.ndarray, " year"]

    @property
    def by_age(self) -> bool:
        """Whether the fleet has ages, and so is no index of biomass."""
        return bool(self.ages[0] != BIOMASS)

    def within(self, years: Sequence[float], ages: Sequence[float]) -> "Fleet":
        """Cut to these first and last."""
        rows, columns = (
            (x >= a) & (x <= b) for x, (a, b) in ((self.years, years), (self.ages, ages))
        )
        values = self.values[np.ix_(rows, columns)]
        return Fleet(self.name, self.years[rows], self.ages[columns], values, self.timing[rows])


def read(table: Table, faults: Faults, surveys: bool) -> list[Cell]:
    """Return every cell. A survey's row that has no age holds an index of biomass."""
    year, age, stock = table.find(*YEAR), table.find(*AGE), table.find(STOCK)
    series = table.find(*SERIES, "survey") if surveys else None
    value = table.find(*AMOUNT, "index" if surveys else CATCH)
    wide = age_columns(table) if age is None else {}
    assert year is not None
    if not wide and (value is None or (age is None and not surveys)):
        raise InputError(
            f"{table.source}: needs numbers at age, in columns called age and value, or in one for "
            f"each age, such as age1, age2; it has {', '.join(table.header)}."
        )
    indices.check_counts(table, len(table.labels(*SERIES, "survey")) if surveys else 1)
    layout.check_size(table.source, len(table.rows) * max(len(wide), 1), 1)
    cells, found = Cells(table, [year, value, *wide.values()], faults), []
    beside_ages: list[int] = []  # These lines have a value as well as numbers at age.
    for line, row in table.rows:
        time, columns = cells.year(line, row, year, whole=not surveys), {BIOMASS: value}
        if age is not None and (not surveys or row[age].lower() not in (*MISSING, "-1")):
            columns = {cells.age(line, row, age): value}  # type: ignore[dict-item]
        elif wide:
            by_age = {a: i for a, i in wide.items() if row[i].lower() not in MISSING or not surveys}
            has_value = value is not None and row[value].lower() not in MISSING
            if by_age or not has_value:
                columns = {**by_age}
            beside_ages += [line] if by_age and has_value else []
        name = (row[series] if series is not None else "index") if surveys else CATCH
        if not name or (stock is not None and not row[stock]):
            faults.add(table.place(line), f"the {'stock' if name else 'series'} is missing.")
        for old, column in columns.items():
            amount = cells.within(line, row, column)
            if time is not None and old is not None:
                found.append(
                    Cell(line, "" if stock is None else row[stock], name, time, old, amount)
                )
    table.claim({year: "the year", age: "the age", stock: "the stock", series: "the series"})
    table.claim(dict.fromkeys(wide.values(), "the numbers at one age"))
    is_read = not wide or any(cell.age == BIOMASS for cell in found)
    table.claim({value: "the index" if surveys else "the catch in numbers"} if is_read else {})
    if value is not None and is_read and beside_ages:
        reason = "These rows have numbers at age, which are used in its place."
        table.leave_out(
            "rows", f"{table.header[value]} on {table.unit} {spans(beside_ages)}", reason
        )
    if surveys:
        indices.record_series(table, {cell.series for cell in found})
    return found


def _fleet(table: Table, name: str, cells: list[Cell], faults: Faults) -> Fleet:
    years, ages = (
        np.arange(min(x), max(x) + 1)
        for x in zip(*((int(c.time), c.age) for c in cells), strict=True)
    )
    if ages[0] == BIOMASS < ages[-1]:
        line = next(x.line for x in cells if x.age == BIOMASS)
        raise InputError(f"{table.place(line)}: {name} has no age here, but has on other rows.")
    if len(years) > MOST_YEARS:
        raise InputError(
            f"{table.source}: {name} spans {len(years)} years; the limit is {MOST_YEARS}."
        )
    values, timing = np.full((len(years), len(ages)), math.nan), np.full(len(years), math.nan)
    lines: dict[tuple[int, int], int] = {}
    for cell in cells:
        at, time = (int(cell.time) - years[0], cell.age - ages[0]), round(cell.time % 1, 9)
        if lines.setdefault(at, cell.line) != cell.line:
            cause = f"{name} has this year and age on {table.unit} {lines[at]} too. Give one value for each."
            faults.add(table.place(cell.line), cause)
        elif abs(timing[at[0]] - time) > 0:
            faults.add(
                table.place(cell.line), f"{name} has two times in {cell.time // 1:.0f}. Give one."
            )
        values[at], timing[at[0]] = cell.value, time
    return Fleet(name, years, ages, values, np.nan_to_num(timing, nan=np.nanmean(timing)))


def gather(table: Table, cells: list[Cell], faults: Faults) -> list[Fleet]:
    """One stock's, in the order of their names."""
    spelling, grouped = spellings(x.series for x in cells), defaultdict(list)
    for cell in cells:
        grouped[spelling[cell.series]].append(cell)
    return [
        _fleet(table, name, grouped[name], faults) for name in sorted(grouped, key=str.casefold)
    ]
