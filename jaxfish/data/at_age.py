"""Catches and surveys in numbers at age, from a table with a row or a column for each age."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data import indices
from jaxfish.data.catches import MOST_YEARS
from jaxfish.data.checks import Cells, Faults, spans
from jaxfish.data.compositions import age_columns
from jaxfish.data.observations import NAME, Observations, transposed
from jaxfish.data.samples import AMOUNT
from jaxfish.data.tables import layout
from jaxfish.data.tables.numbers import MISSING
from jaxfish.data.tables.table import AGE, SERIES, STOCK, YEAR, Table
from jaxfish.errors import InputError

CATCH, FLEET = "catch", "fleet"
BIOMASS = -1  # the age of an index that has none
Role = Literal["catch", "survey", "component"]
_ROLES: dict[str, Role] = {"catch": "catch", "spawning_components": "component"}


class Fleet(NamedTuple):
    """A catch or a survey, over the ranges that its rows span. NaN is missing.

    A spawning component has its periods in place of ages.
    """

    name: str
    years: Int[np.ndarray, " year"]
    ages: Int[np.ndarray, " age"]
    values: Float[np.ndarray, "year age"]
    timing: Float[np.ndarray, " year"]
    role: Role = "survey"

    @property
    def by_age(self) -> bool:
        """Whether the fleet has ages, and so is no index of biomass."""
        return bool(self.ages[0] != BIOMASS) and self.role != "component"

    def within(
        self, years: Sequence[float] | np.ndarray, ages: Sequence[float] | np.ndarray
    ) -> "Fleet":
        """Return the fleet from the first to the last of these years, and of these ages."""
        rows, columns = (
            (x >= a) & (x <= b) for x, (a, b) in ((self.years, years), (self.ages, ages))
        )
        values = self.values[np.ix_(rows, columns)]
        return self._replace(
            years=self.years[rows], ages=self.ages[columns], values=values, timing=self.timing[rows]
        )

    def on(self, years: np.ndarray, ages: np.ndarray, outside: float = math.nan) -> np.ndarray:
        """Return the values on these runs of years and ages, with `outside` in the cells that it lacks."""
        kept, values = (
            self.within(years[[0, -1]], ages[[0, -1]]),
            np.full((len(years), len(ages)), float(outside)),
        )
        values[np.ix_(kept.years - years[0], kept.ages - ages[0])] = kept.values
        return values


def _column_of_fleets(table: Table) -> int | None:
    """Return a catch table's column of fleets, unless it names none."""
    return table.find(FLEET) if table.labels(FLEET) - {""} else None


def read(table: Table, faults: Faults, surveys: bool) -> Observations:
    """Return a record for every cell. A survey's row without an age holds an index of biomass."""
    year, age, stock = table.find(*YEAR), table.find(*AGE), table.find(STOCK)
    series = table.find(*SERIES, "survey") if surveys else _column_of_fleets(table)
    value = table.find(*AMOUNT, "index" if surveys else CATCH)
    wide = age_columns(table) if age is None else {}
    assert year is not None
    if not wide and (value is None or (age is None and not surveys)):
        raise InputError(
            f"{table.source}: needs numbers at age, in columns called age and value, or in one for "
            f"each age, such as age1, age2; it has {', '.join(table.header)}."
        )
    indices.check_counts(table, len(table.labels(*((*SERIES, "survey") if surveys else [FLEET]))))
    layout.check_size(table.source, len(table.rows) * max(len(wide), 1), 1)
    cells, rows = Cells(table, [year, value, *wide.values()], faults), []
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
        name = row[series] if series is not None else "index" if surveys else CATCH
        if not name or (stock is not None and not row[stock]):
            absent = "stock" if name else "series" if surveys else FLEET
            faults.add(table.place(line), f"the {absent} is missing.")
        for old, column in columns.items():
            amount = cells.within(line, row, column)
            if time is not None and old is not None:
                owner = "" if stock is None else row[stock]
                rows.append(
                    (line, owner, name if surveys or series is not None else "", time, old, amount)
                )
    lines, stocks, names, times, ages, values = transposed(rows, 6)
    table.claim(
        {
            year: "the year",
            age: "the age",
            stock: "the stock",
            series: f"the {'series' if surveys else FLEET}",
        }
    )
    table.claim(dict.fromkeys(wide.values(), "the numbers at one age"))
    is_read = not wide or BIOMASS in ages
    table.claim({value: "the index" if surveys else "the catch in numbers"} if is_read else {})
    if value is not None and is_read and beside_ages:
        reason = "These rows have numbers at age, which are used in its place."
        table.leave_out(
            "rows", f"{table.header[value]} on {table.unit} {spans(beside_ages)}", reason
        )
    if surveys:
        indices.record_series(table, names)
    bins = {STOCK: stocks, NAME: names, "age": tuple(math.nan if x == BIOMASS else x for x in ages)}
    return Observations.of(
        "index" if surveys else "catch", "", times, values, bins=bins, line=lines
    )


def by_year_and_age(table: Table, series: Observations, faults: Faults) -> Fleet:
    """Return a catch or a survey over all the years and ages that its records span."""
    name, role = series.name or CATCH, _ROLES.get(series.kind, "survey")
    column = "period" if role == "component" else "age"
    given = series.bins.get(column, np.full(series.size, np.nan))
    record_ages = np.nan_to_num(given, nan=BIOMASS).astype(int)
    years, ages = (np.arange(x.min(), x.max() + 1) for x in (series.year, record_ages))
    if ages[0] == BIOMASS < ages[-1]:
        place = table.place(series.line[record_ages.argmin()])
        raise InputError(f"{place}: {name} has no age here, but has on other rows.")
    if len(years) > MOST_YEARS:
        raise InputError(
            f"{table.source}: {name} spans {len(years)} years; the limit is {MOST_YEARS}."
        )
    values, timing = np.full((len(years), len(ages)), math.nan), np.full(len(years), math.nan)
    lines: dict[tuple[int, int], int] = {}
    for line, time, age, value in series.with_bins(age=record_ages).rows(
        "line", "time", "age", "value"
    ):
        at, fraction = (int(time) - years[0], age - ages[0]), round(time % 1, 9)
        if lines.setdefault(at, line) != line:
            cause = f"{name} has this year and {column} on {table.unit} {lines[at]} too."
            faults.add(table.place(line), f"{cause} Give one value for each.")
        elif abs(timing[at[0]] - fraction) > 0:
            faults.add(table.place(line), f"{name} has two times in {time // 1:.0f}. Give one.")
        values[at], timing[at[0]] = value, fraction
    return Fleet(name, years, ages, values, np.nan_to_num(timing, nan=np.nanmean(timing)), role)
