"""The biology table: weight, maturity and natural mortality by age and, if they vary, by year."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxfish.data.checks import Cells, Faults, fold, gaps, spans
from jaxfish.data.observations import NAME, Observations, transposed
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
_LANDINGS = {
    "landed_fraction": ("landed_fraction", "lf"),
    "landing_weight": ("landing_weight", "landings_weight", "lw"),
    "discard_weight": ("discard_weight", "discards_weight", "dw"),
}
_EVERY_TITLE = _TITLES | _TIMING | _LANDINGS
_SHARES = *_TIMING, "landed_fraction"


def highest(name: str) -> float:
    """Return the largest value that a quantity can have. Its name may end in that of a fleet."""
    return 1.0 if name.startswith(_SHARES) else {"maturity": 1.0, "m": 10.0}.get(name, math.inf)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A quantity in every year and at every age, with the row that each value came from."""

    title: str
    values: Float[np.ndarray, "year age"]
    lines: Int[np.ndarray, "year age"]  # 0 where it was filled in
    is_given: Bool[np.ndarray, "year age"] | bool = True


def weight_of(series: str) -> str:
    """Return the name of the schedule that holds one fleet's or survey's own weights."""
    return "weight_" + key(fold(series).replace("(", " ").replace("[", " "))


def _columns(table: Table, only: Sequence[str] | None) -> dict[str, int]:
    places = {name: table.find(*_EVERY_TITLE.get(name, [name])) for name in only or _TITLES}
    for i, title in enumerate(table.header):
        if key(title).startswith("weight_") and not only:
            places[weight_of(title[len("weight_") :])] = i
    if not (columns := {name: i for name, i in places.items() if i is not None}):
        raise InputError(
            f"{table.source}: needs some of the columns {', '.join(only or _TITLES)}; it has "
            f"{', '.join(table.header)}."
        )
    return columns


def read(
    table: Table, faults: Faults, ranges: Faults, only: Sequence[str] | None = None
) -> Observations:
    """Return a record for each quantity in each row. Impossible numbers are reported to `ranges`.

    `only` names the columns to read, if they are not the catch-at-age model's.
    """
    year, age, stock = table.find(*YEAR), table.find(*AGE), table.find(STOCK)
    assert age is not None
    columns = _columns(table, only)
    cells, limits = (Cells(table, [year, *columns.values()], x) for x in (faults, ranges))
    rows, amounts = [], []
    for line, row in table.rows:
        dated = year is not None and not math.isnan(cells.number(line, row, year) or 0)
        when = cells.year(line, row, year, whole=True) if year is not None and dated else None
        old = cells.age(line, row, age)
        unread = [cells.number(line, row, i) is None for i in columns.values()]
        if old is None or (dated and when is None) or any(unread):
            continue
        where = f" ({'' if when is None else f'year {when:.0f}, '}age {old})"
        values = {
            name: limits.within(line, row, i, highest(name), where) for name, i in columns.items()
        }
        if values.get("m") == 0:
            ranges.add(table.place(line) + where, "m is 0, but must be positive.")
        owner = "" if stock is None else row[stock]
        rows.append((line, owner, math.nan if when is None else when, old))
        amounts.append([*values.values()])
    table.claim({year: "the year", age: "the age", stock: "the stock"})
    table.claim({column: f"{name} at age" for name, column in columns.items()})
    lines, stocks, years, ages = (np.array(x, object)[:, None] for x in transposed(rows, 4))
    bins = {STOCK: stocks, NAME: np.array([*columns], object), "age": ages.astype(int)}
    by_row = np.reshape(amounts, (len(rows), len(columns)))
    return Observations.of("biology", "", years, by_row, bins=bins, line=lines)


def at_age(
    name: str, ages: ArrayLike, values: ArrayLike, years: ArrayLike = math.nan
) -> Observations:
    """Return a quantity's values as records. They are by age, or by year and age if `years` are given."""
    time = np.reshape(years, (-1, 1)) if np.ndim(years) else years
    return Observations.of("biology", name, time, values, bins={"age": np.asarray(ages, int)})


def listed_ages(biology: Sequence[Observations]) -> set[int]:
    """Return the ages for which the biology has a row, whether or not it holds values."""
    return {age for quantity in biology for age in quantity.bins["age"].tolist()}


def record_rows_outside(table: Table, biology: Sequence[Observations], years: np.ndarray) -> None:
    """Record the years of biology that lie outside those of the model."""
    times = np.concatenate([quantity.time for quantity in biology])
    if (outside := (times < years[0]) | (times > years[-1])).any():
        reason = f"The model runs from {years[0]} to {years[-1]}."
        table.leave_out("rows", f"the years {spans(times[outside])}", reason, warning=False)


def _title(table: Table, name: str) -> str:
    """Return the title of a quantity's column, or its name if it was not read from a table."""
    if table.header and name.startswith("weight_"):
        return table.header[_columns(table, None)[name]]
    column = table.find(*_EVERY_TITLE.get(name, [name]))
    return name if column is None else table.header[column]


def _check_given_once(table: Table, biology: Sequence[Observations], faults: Faults) -> None:
    repeats = []
    for quantity in biology:
        lines: dict[tuple[float, int], int] = {}
        for i, (year, age, value, line) in enumerate(quantity.rows("time", "age", "value", "line")):
            if math.isnan(value):
                continue
            if (cell := (-1 if math.isnan(year) else year, age)) in lines:
                cause = f"{quantity.name} at age {age} is also on {table.unit} {lines[cell]}."
                repeats.append((i, line, cause))
            lines[cell] = line
    for _, line, cause in sorted(repeats, key=lambda repeat: repeat[0]):
        faults.add(table.place(line), cause)


def by_year_and_age(
    table: Table, biology: Sequence[Observations], years: np.ndarray, fill: Fill, faults: Faults
) -> tuple[np.ndarray, dict[str, Schedule], list[str]]:
    """Return one stock's ages, its schedules by name, and notes on what was filled in.

    A value for one year overrides a value for every year. A quantity with no values is left out.
    """
    listed = listed_ages(biology)
    if missing := gaps(listed):
        raise InputError(f"{table.source}: there is no row for age {missing}.")
    _check_given_once(table, biology, faults)
    ages, by_name, notes = np.array(sorted(listed), int), {}, []
    given = [x for x in biology if not np.isnan(x.value).all()]
    for quantity in sorted(given, key=lambda x: np.isnan(x.value).argmin()):
        title, stated = _title(table, quantity.name), quantity.select(~np.isnan(quantity.value))
        values = np.full((len(years), len(ages)), np.nan)
        lines = np.zeros(values.shape, int)
        usual = stated.select(np.isnan(stated.time))
        columns = usual.bins["age"] - ages[0]
        values[:, columns], lines[:, columns] = usual.value, usual.line
        dated = stated.select((stated.time >= years[0]) & (stated.time <= years[-1]))
        cells = dated.year - years[0], dated.bins["age"] - ages[0]
        values[cells], lines[cells] = dated.value, dated.line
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
        by_name[quantity.name] = Schedule(title, values, lines, ~absent)
    return ages, by_name, notes


def _filled(column: np.ndarray, fill: Fill) -> np.ndarray:
    known = np.flatnonzero(~np.isnan(column))
    if fill == "mean":
        return np.where(np.isnan(column), column[known].mean(), column)
    return column[known[np.abs(np.arange(len(column))[:, None] - known).argmin(1)]]
