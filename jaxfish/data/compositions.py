"""Age compositions, from a table with a column for each age or with a row for each."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxfish.data import samples
from jaxfish.data.checks import OLDEST, Cells, Faults, spans
from jaxfish.data.observations import Observations
from jaxfish.data.samples import FEWEST_COUNTED, Samples
from jaxfish.data.tables.table import AGE, Table, key
from jaxfish.errors import InputError

_AGE_TITLE = re.compile(r"(?:age|a|n|p|x)?_?(\d{1,3})(?:_?(?:\+|p|plus))?")


def age_columns(table: Table) -> dict[int, int]:
    """Return the columns whose titles are ages, such as 3, age3 or 12+, by age."""
    columns: dict[int, int] = {}
    for i, title in enumerate(table.header):
        age = int(match[1]) if (match := _AGE_TITLE.fullmatch(key(title))) else OLDEST + 1
        if age <= OLDEST and columns.setdefault(age, i) != i:
            raise InputError(f"{table.source}: two columns are for age {age}.")
    return dict(sorted(columns.items()))


def read(table: Table, faults: Faults) -> Observations:
    """Return the records of a table of age samples, each in its whole year."""
    age, wide = table.find(*AGE), {float(age): i for age, i in age_columns(table).items()}
    columns = samples.Columns.of(table, age, wide, samples.AMOUNT, "age", "age1, age2")
    ageing = table.find("ageing", "ageing_key")
    records = samples.read(table, "age_composition", columns, Cells.age, faults, ageing)
    return dataclasses.replace(records, time=np.floor(records.time))


def by_series(
    table: Table, sampled: Sequence[Observations], first_year: int, faults: Faults
) -> tuple[Int[np.ndarray, " bin"], dict[str, Samples], list[str]]:
    """Return one stock's age bins, the samples of each series, and notes on those without fish."""
    bins = np.unique(np.concatenate([series.bins["age"] for series in sampled]))
    by_name, notes = {}, []
    for series in sampled:
        matrix = samples.as_matrix(table, series, series.year - first_year, bins, faults)
        totals = np.nansum(matrix.amounts, 1)
        is_empty = (totals == 0) | (matrix.sizes == 0)
        lacks_size = ~is_empty & np.isnan(matrix.sizes) & (totals < FEWEST_COUNTED)
        for i in np.flatnonzero(lacks_size & (len(bins) > 1)):
            cause = "these are proportions or a single fish, so they need a sample_size."
            faults.add(f"{matrix.places[i]} ({series.name}, {matrix.years[i]})", cause)
        if is_empty.any():
            years = spans(matrix.years[is_empty])
            notes.append(
                f"{series.name} has no fish or a sample size of 0 in {years}: no age sample."
            )
        if not is_empty.all():
            by_name[series.name] = matrix.select(~is_empty)
    return bins, by_name, notes
