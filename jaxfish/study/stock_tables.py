"""Read a stock that another program has assessed, from its table at age and its stock-recruit pairs."""

import math
from collections.abc import Mapping
from itertools import product

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data.checks import Cells, Faults, gaps, spans
from jaxfish.data.inventory import assumed
from jaxfish.data.tables.table import AGE, YEAR, Table
from jaxfish.errors import InputError
from jaxfish.population.stock_at_age import StockAtAge, YearAge

SSB_YEAR = "ssb_year"
# Each column has its titles, of which the later ones are FLR's, its meaning and its highest value.
_COLUMNS: Mapping[str, tuple[tuple[str, ...], str, float]] = {
    "n": (("n", "stock_n"), "the numbers at the start of the year", math.inf),
    "f": (("f", "harvest"), "the fishing mortality", 20),
    "m": (("m",), "the natural mortality", 20),
    "maturity": (("maturity", "mat"), "the maturity", 1),
    "weight": (("stock_weight", "stock_wt"), "the weight in the stock", math.inf),
    "catch_weight": (("catch_weight", "catch_wt"), "the weight in the catch", math.inf),
    "landing_weight": (("landings_weight", "landings_wt"), "the weight in the landings", math.inf),
    "catch_n": (("catch_n",), "the catch in numbers", math.inf),
    "landings_n": (("landings_n",), "the landings in numbers", math.inf),
    "f_before_spawning": (("f_before_spawning", "harvest_spwn"), "the F before spawning", 1),
    "m_before_spawning": (("m_before_spawning", "m_spwn"), "the M before spawning", 1),
}
_REQUIRED = "n", "f", "m", "maturity", "weight", "catch_weight"
_OF_LANDINGS = "landing_weight", "catch_n", "landings_n"
_MAY_BE_EMPTY = "catch_weight", *_OF_LANDINGS
_BEFORE_SPAWNING = "f_before_spawning", "m_before_spawning"
_ROUNDING = 1.001  # Landings may exceed the catch by this factor.


def _required(table: Table, titles: tuple[str, ...], meaning: str) -> int:
    if (column := table.find(*titles)) is None:
        raise InputError(f"{table.source}: it needs a column {titles[0]}, with {meaning}.")
    table.claim({column: meaning})
    return column


def _columns(table: Table) -> dict[str, int]:
    """Find and claim the columns of values. Those of the landings are all there, or none is used."""
    found = {name: table.find(*titles) for name, (titles, _, _) in _COLUMNS.items()}
    needed = (*_REQUIRED, *(_OF_LANDINGS if found["landings_n"] is not None else ()))
    if found["landings_n"] is None and found["landing_weight"] is not None:
        raise InputError(
            f"{table.source}: it has the landings' weight, so it needs landings_n and catch_n too."
        )
    names = (*needed, *(x for x in _BEFORE_SPAWNING if found[x] is not None))
    faults, columns = Faults(), {}
    for name in names:
        with faults.step():
            columns[name] = _required(table, *_COLUMNS[name][:2])
    faults.check()
    for name in (x for x in _BEFORE_SPAWNING if x not in columns):
        table.record(
            assumed(table.name, "rows", name, "There is no such column, so it is taken as 0.")
        )
    return columns


def _rows(table: Table, columns: Mapping[str, int]) -> dict[tuple[int, int], dict[str, float]]:
    """Return each row's values and its `line`, by year and age."""
    year_at, age_at = _required(table, YEAR, "the year"), _required(table, AGE, "the age")
    faults, rows = Faults(), dict[tuple[int, int], dict[str, float]]()
    cells = Cells(table, [year_at, age_at, *columns.values()], faults)
    for line, row in table.rows:
        year, age = cells.year(line, row, year_at, whole=True), cells.age(line, row, age_at)
        values = {x: cells.within(line, row, at, _COLUMNS[x][2]) for x, at in columns.items()}
        if values.get("landings_n", 0.0) > _ROUNDING * values.get("catch_n", 0.0):
            faults.add(table.place(line), "the landings in numbers are more than the catch.")
        if values["m"] == 0:
            faults.add(table.place(line), "the natural mortality is 0, but must be above that.")
        if year is not None and age is not None:
            if earlier := rows.get((int(year), age)):
                cause = f"age {age} in {year:.0f} is also in {table.unit} {earlier['line']:.0f}."
                faults.add(table.place(line), cause)
            rows[int(year), age] = values | {"line": line}
    faults.check()
    return rows


def _by_year_and_age(
    table: Table, columns: Mapping[str, int]
) -> tuple[np.ndarray, np.ndarray, dict[str, YearAge]]:
    rows = _rows(table, columns)
    years, ages = (np.array(sorted({cell[i] for cell in rows}), int) for i in (0, 1))
    if len(ages) < 2:
        raise InputError(f"{table.source}: it needs rows for at least two ages.")
    for name, labels in ("years", years), ("ages", ages):
        if missing := gaps(labels):
            raise InputError(f"{table.source}: it has no rows for the {name} {missing}.")
    cells = [*product(years.tolist(), ages.tolist())]
    if absent := [cell for cell in cells if cell not in rows]:
        raise InputError(
            f"{table.source}: it has no row for age {absent[0][1]} in {absent[0][0]}. Every year needs "
            f"the ages {spans(ages)}."
        )
    arrays = {x: np.array([rows[cell][x] for cell in cells]) for x in (*columns, "line")}
    return years, ages, {name: x.reshape(len(years), -1) for name, x in arrays.items()}


def read_stock(table: Table, f_ages: tuple[int, int], has_plus_group: bool) -> StockAtAge:
    """Return the stock in a table by year and age. Last years without any F come after the last catch."""
    columns = _columns(table)
    years, ages, values = _by_year_and_age(table, columns)
    if not ages[0] <= f_ages[0] <= f_ages[1] <= ages[-1]:
        raise InputError(f"refpoints.fbar_ages: the ages in {table.name} are {spans(ages)}.")
    if not (is_fished := (values["f"] > 0).any(1)).any():
        raise InputError(f"{table.source}: no year has an F above 0.")
    last_catch_year, faults = int(years[is_fished][-1]), Faults()
    for name in (x for x in columns if x not in _MAY_BE_EMPTY):
        for line in values["line"][np.isnan(values[name]) & (years <= last_catch_year)[:, None]]:
            faults.add(table.place(int(line)), f"{table.header[columns[name]]} is missing.")
    faults.check()
    biology = {name: values[name] for name in ("m", "maturity", "weight", "catch_weight")}
    biology |= {name: values.get(name, np.zeros_like(values["m"])) for name in _BEFORE_SPAWNING}
    if "landings_n" in values:
        caught = np.where(values["catch_n"] > 0, values["catch_n"], np.nan)
        biology["landed_fraction"] = np.minimum(values["landings_n"] / caught, 1.0)
        biology["landing_weight"] = values["landing_weight"]
    return StockAtAge(
        years, ages, values["n"], values["f"], biology, f_ages, has_plus_group, last_catch_year
    )


def read_pairs(
    table: Table, recruit_age: int
) -> tuple[Int[np.ndarray, " pair"], Float[np.ndarray, " pair"], Float[np.ndarray, " pair"]]:
    """Return the years of spawning in rising order, with their SSB and the recruits that it gave."""
    year_at = _required(table, (SSB_YEAR, *YEAR), "the year of spawning")
    ssb_at = _required(table, ("ssb",), "the spawning biomass")
    recruits_at = _required(
        table, ("recruits", "recruitment", "rec"), "the recruits from that spawning"
    )
    table.claim({(later_at := table.find("recruit_year")): "the year of recruitment"})
    faults, pairs = Faults(), dict[int, tuple[float, float]]()
    cells = Cells(table, [year_at, ssb_at, recruits_at, later_at], faults)
    for line, row in table.rows:
        year, later = cells.year(line, row, year_at, whole=True), cells.number(line, row, later_at)
        ssb, recruits = (cells.number(line, row, x) for x in (ssb_at, recruits_at))
        if year is None or later is None or ssb is None or recruits is None:
            continue
        if not (ssb > 0 and recruits > 0):
            cause = "a pair needs an SSB and recruits above 0. Leave out a year that lacks either."
            faults.add(table.place(line), cause)
        elif not math.isnan(later) and later - year != recruit_age:
            cause = (
                f"the recruits are of {later:.0f} and the SSB of {year:.0f}, but the stock's youngest age is "
                f"{recruit_age}."
            )
            faults.add(table.place(line), cause)
        elif int(year) in pairs:
            faults.add(table.place(line), f"{year:.0f} already has a pair.")
        pairs[int(year)] = ssb, recruits
    faults.check()
    years = sorted(pairs)
    values = np.array([pairs[x] for x in years]).reshape(-1, 2)
    return np.array(years, int), values[:, 0], values[:, 1]
