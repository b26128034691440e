"""Age compositions, from a table with a column for each age or with a row for each."""

import dataclasses
import math
import re
from collections import defaultdict

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data import samples
from jaxfish.data.checks import OLDEST, Cells, Faults, spans
from jaxfish.data.samples import Reading
from jaxfish.data.tables.table import AGE, Table, key
from jaxfish.errors import InputError

_AGE_TITLE = re.compile(r"(?:age|a|n|p|x)?_?(\d{1,3})(?:_?(?:\+|p|plus))?")
_FEWEST_COUNTED = 1.5  # a sample that sums to less holds proportions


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


def read(table: Table, faults: Faults) -> list[Reading]:
    """Return every row of a table of age samples."""
    age, wide = table.find(*AGE), age_columns(table)
    columns = samples.Columns.of(table, age, wide, samples.AMOUNT, "age", "age1, age2")
    ageing = table.find("ageing", "ageing_key")
    found = samples.read(table, columns, Cells.age, faults, ageing)
    return [x._replace(time=int(x.time)) for x in found]


def gather(
    table: Table, rows: list[Reading], names: dict[str, str], faults: Faults
) -> tuple[np.ndarray, dict[str, Samples], list[str]]:
    """One stock's age bins, its samples by series, and notes. `names` gives each series' spelling."""
    bins = sorted({age for row in rows for age in row.amounts})
    grouped = defaultdict(list)
    for row in rows:
        grouped[names[row.series]].append(row)
    found, notes = {}, []
    for name, own in grouped.items():
        kept, empty = [], []
        for sample in samples.merged(table, own, "age", faults):
            total = sum(x for x in sample.amounts.values() if x > 0)
            if total == 0 or sample.size == 0:
                empty.append(sample.time)
                continue
            if math.isnan(sample.size) and total < _FEWEST_COUNTED and len(bins) > 1:
                cause = "these are proportions or a single fish, so they need a sample_size."
                faults.add(f"{table.place(sample.line)} ({name}, {sample.time})", cause)
            kept.append(sample)
        if empty:
            notes.append(
                f"{name} has no fish or a sample size of 0 in {spans(empty)}: no age sample."
            )
        if kept:
            found[name] = Samples(
                np.array([x.time for x in kept]),
                np.array([[x.amounts.get(age, math.nan) for age in bins] for x in kept]),
                np.array([x.size for x in kept]),
                tuple(x.ageing for x in kept),
                tuple(table.place(x.line) for x in kept),
            )
    return np.array(bins, int), found, notes
