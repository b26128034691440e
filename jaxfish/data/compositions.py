"""Age compositions, from a table with a column for each age or with a row for each."""

import dataclasses
import math
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data import indices
from jaxfish.data.checks import OLDEST, Cells, Faults, fold, spans
from jaxfish.data.table import AGE, YEAR, Table, key
from jaxfish.errors import InputError

_AGE_TITLE = re.compile(r"(?:age|a|n|p|x)?_?(\d{1,3})(?:_?(?:\+|p|plus))?")
SIZE = ("sample_size", "ess", "neff", "nsamp", "n_eff", "effective_sample_size")
AMOUNT = ("value", "count", "number", "numbers", "proportion", "n")
_FEWEST_COUNTED = 1.5  # a sample that sums to less holds proportions


class Reading(NamedTuple):
    """One row: some ages of one sample."""

    line: int
    stock: str
    series: str
    year: int
    size: float  # NaN if not given
    ageing: str
    amounts: dict[int, float]


@dataclasses.dataclass(frozen=True)
class Samples:
    """One series' samples by year. An amount is NaN where none was given; a size, if it is the count."""

    years: Int[np.ndarray, " sample"]
    amounts: Float[np.ndarray, "sample bin"]
    sizes: Float[np.ndarray, " sample"]
    ageing: tuple[str, ...]  # the key to each sample's ageing error
    places: tuple[str, ...]


def age_columns(table: Table) -> dict[int, int]:
    """The columns whose titles are ages, such as 3, age3 or 12+, by age."""
    found: dict[int, int] = {}
    for i, title in enumerate(table.header):
        age = int(match[1]) if (match := _AGE_TITLE.fullmatch(key(title))) else OLDEST + 1
        if age <= OLDEST and found.setdefault(age, i) != i:
            raise InputError(f"{table.source}: two columns are for age {age}.")
    return dict(sorted(found.items()))


def read(table: Table, faults: Faults) -> tuple[list[Reading], list[str]]:
    """Every row, and a note on unused columns. The series is empty if the table names none."""
    year, age, wide = table.find(*YEAR), table.find(*AGE), age_columns(table)
    stock, ageing = table.find(indices.STOCK), table.find("ageing", "ageing_key")
    series = table.find(*indices.SERIES, "source", "survey", "gear")
    amount = None if age is None else table.find(*AMOUNT)
    size = table.find(*SIZE, *["n"] * (amount is None or amount != table.find("n")))
    assert year is not None
    if (amount is None) if age is not None else len(wide) < 2:
        raise InputError(
            f"{table.source}: needs a column for each age, such as age1, age2, or else columns called "
            f"age and value; it has {', '.join(table.header)}."
        )
    numeric = [year, size, *([amount] if age is not None else wide.values())]
    cells, found = Cells(table, numeric, faults), []
    for line, row in table.rows:
        when = cells.year(line, row, year, whole=False)
        columns = wide if age is None else {cells.age(line, row, age): amount}
        if when is None:
            continue
        owner, name, reader = ("" if i is None else row[i] for i in (stock, series, ageing))
        if (series is not None and not name) or (stock is not None and not owner):
            faults.add(table.place(line), f"the {'stock' if name else 'series'} is missing.")
        where = f" ({name}, {when:g})" if name else f" (year {when:g})"
        amounts = {
            a: cells.within(line, row, i, where=where) for a, i in columns.items() if a is not None
        }
        given = cells.within(line, row, size, where=where)
        found.append(Reading(line, owner, name, int(when), given, reader, amounts))
    return found, indices.unused(table, {stock, series, ageing, age, *numeric})


def gather(
    table: Table, rows: list[Reading], names: dict[str, str], faults: Faults
) -> tuple[np.ndarray, dict[str, Samples], list[str]]:
    """One stock's age bins, its samples by series, and notes. `names` gives each series' spelling."""
    bins = sorted({age for row in rows for age in row.amounts})
    grouped: dict[str, dict[int, Reading]] = defaultdict(dict)
    for row in rows:
        sample = grouped[names[row.series]].setdefault(row.year, row._replace(amounts={}))
        sizes = {x for x in (sample.size, row.size) if not math.isnan(x)}
        if twice := sample.amounts.keys() & row.amounts.keys():
            cause = f"already has age {min(twice)} for {row.year}, from {table.unit} {sample.line}."
            faults.add(table.place(row.line), f"{names[row.series]} {cause}")
        elif len(sizes) > 1 or fold(sample.ageing) != fold(row.ageing):
            cause = (
                f"its sample size or ageing key differs from that on {table.unit} {sample.line}."
            )
            faults.add(table.place(row.line), cause)
        sample.amounts.update(row.amounts)
        grouped[names[row.series]][row.year] = sample._replace(size=min(sizes, default=math.nan))
    found, notes = {}, []
    for name, by_year in grouped.items():
        kept, empty = [], []
        for _, sample in sorted(by_year.items()):
            total = sum(x for x in sample.amounts.values() if x > 0)
            if total == 0 or sample.size == 0:
                empty.append(sample.year)
                continue
            if math.isnan(sample.size) and total < _FEWEST_COUNTED and len(bins) > 1:
                cause = "these are proportions or a single fish, so they need a sample_size."
                faults.add(f"{table.place(sample.line)} ({name}, {sample.year})", cause)
            kept.append(sample)
        if empty:
            notes.append(
                f"{name} has no fish or a sample size of 0 in {spans(empty)}: no age sample."
            )
        if kept:
            found[name] = Samples(
                np.array([x.year for x in kept]),
                np.array([[x.amounts.get(age, math.nan) for age in bins] for x in kept]),
                np.array([x.size for x in kept]),
                tuple(x.ageing for x in kept),
                tuple(table.place(x.line) for x in kept),
            )
    return np.array(bins, int), found, notes
