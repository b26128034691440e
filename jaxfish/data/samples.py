"""Samples by age or by length, from a table with a column for each bin or with a row for each."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfish.data.checks import Cells, Faults, fold
from jaxfish.data.labels import Kind
from jaxfish.data.observations import NAME, Observations, transposed
from jaxfish.data.tables.table import SERIES as INDEX_SERIES
from jaxfish.data.tables.table import STOCK, YEAR, Table
from jaxfish.errors import InputError

SERIES = (*INDEX_SERIES, "source", "survey", "gear")
SIZE = ("sample_size", "ess", "neff", "nsamp", "n_eff", "effective_sample_size")
AMOUNT = ("value", "count", "number", "numbers", "proportion", "n")
_BINNED_BY = {"age_composition": "age", "length_composition": "length"}
AGEING = "ageing"  # This detail is the key to a sample's ageing error.
FEWEST_COUNTED = 1.5  # A sample that sums to less than this holds proportions.


class Samples(NamedTuple):
    """One series' samples in order of time, as a matrix over a model's ages or lengths.

    Attributes:
        years: The year of each sample.
        steps: Its time step, counted from the model's first year or season.
        amounts: The fish in each bin, or NaN where the sample does not list that bin.
        sizes: Its sample size, or NaN if none was given.
        ageing: The key to its ageing error.
        places: Where it begins in its table, for messages.
    """

    years: Int[np.ndarray, " sample"]
    steps: Int[np.ndarray, " sample"]
    amounts: Float[np.ndarray, "sample bin"]
    sizes: Float[np.ndarray, " sample"]
    ageing: tuple[str, ...]
    places: tuple[str, ...]

    def select(self, kept: Bool[np.ndarray, " sample"]) -> "Samples":
        """Return the samples that a mask marks."""
        arrays = self.years[kept], self.steps[kept], self.amounts[kept], self.sizes[kept]
        return Samples(*arrays, (*compress(self.ageing, kept),), (*compress(self.places, kept),))


class Columns(NamedTuple):
    """Either each row's `bin` and its `amount`, or else the `wide` columns, by bin."""

    year: int
    stock: int | None
    series: int | None
    size: int | None
    bin: int | None
    amount: int | None
    wide: Mapping[float, int]

    @classmethod
    def of(
        cls,
        table: Table,
        bin: int | None,
        wide: Mapping[float, int],
        amounts: Sequence[str],
        what: str,
        example: str,
    ) -> "Columns":
        """Find a table's columns. `amounts` are the titles that the amount may have."""
        year, amount = table.find(*YEAR), None if bin is None else table.find(*amounts)
        size = table.find(*SIZE, *["n"] * (amount is None or amount != table.find("n")))
        assert year is not None
        if (amount is None) if bin is not None else len(wide) < 2:
            raise InputError(
                f"{table.source}: needs a column for each {what}, such as {example}, or else columns "
                f"called {what} and value; it has {', '.join(table.header)}."
            )
        labels = table.find(STOCK), table.find(*SERIES)
        return cls(year, *labels, size, bin, amount, wide if bin is None else {})


def read(
    table: Table,
    kind: Kind,
    at: Columns,
    bin_of: Callable[[Cells, int, list[str], int], float | None],
    faults: Faults,
    ageing: int | None = None,
) -> Observations:
    """Return a record for each bin of each row. `bin_of` reads a cell that names a bin."""
    numeric = [at.year, at.size, at.bin, at.amount, *at.wide.values()]
    cells, rows, amounts = Cells(table, numeric, faults), [], []
    columns: list[int | None] = [*at.wide.values()] or [at.amount]
    for line, row in table.rows:
        when = cells.year(line, row, at.year, whole=False)
        label = math.nan if at.bin is None else bin_of(cells, line, row, at.bin)
        if when is None:
            continue
        owner, name, reader = ("" if i is None else row[i] for i in (at.stock, at.series, ageing))
        if (at.series is not None and not name) or (at.stock is not None and not owner):
            faults.add(table.place(line), f"the {'stock' if name else 'series'} is missing.")
        where = f" ({name}, {when:g})" if name else f" (year {when:g})"
        fish = [] if label is None else [cells.within(line, row, i, where=where) for i in columns]
        size = cells.within(line, row, at.size, where=where)
        if label is not None:
            rows.append((line, owner, name, when, size, reader, label))
            amounts.append(fish)
    table.claim({at.year: "the year", at.stock: "the stock", at.series: "the series"})
    table.claim({at.size: "the sample size", ageing: "the ageing key", at.bin: "the bin"})
    table.claim(dict.fromkeys([at.amount, *at.wide.values()], "the fish in one bin"))
    by_row = (np.array(x, object)[:, None] for x in transposed(rows, 7))
    lines, stocks, names, times, sizes, keys, labels = by_row
    bins = np.array([*at.wide] or labels, int if kind == "age_composition" else float)
    return Observations.of(
        kind,
        "",
        times,
        np.reshape(amounts, (len(rows), len(columns))),
        sample_size=sizes,
        bins={STOCK: stocks, NAME: names, _BINNED_BY[kind]: bins},
        details={} if ageing is None else {AGEING: keys},
        line=lines,
    )


def as_matrix(
    table: Table,
    series: Observations,
    steps: Int[np.ndarray, " record"],
    bins: Float[np.ndarray, " bin"],
    faults: Faults,
) -> Samples:
    """Return one series' records as samples over these bins, given each record's time step.

    The records of one step are one sample. A row that repeats one of its bins, or gives it another
    sample size or ageing key, is a fault.
    """
    by, labels = _BINNED_BY[series.kind], series.bins[_BINNED_BY[series.kind]]
    sample_steps, first, sample = np.unique(steps, return_index=True, return_inverse=True)
    column = np.searchsorted(bins, labels)
    amounts, sizes = np.full((len(first), len(bins)), np.nan), np.full(len(first), np.nan)
    amounts[sample, column] = series.value
    stated = np.flatnonzero(~np.isnan(series.sample_size))
    sized, first_stated = np.unique(sample[stated], return_index=True)
    sizes[sized] = series.sample_size[stated[first_stated]]
    keys = series.details.get(AGEING, np.full(series.size, "", object))

    is_repeated = np.ones(series.size, bool)
    is_repeated[np.unique(sample * len(bins) + column, return_index=True)[1]] = False
    has_other_size = abs(series.sample_size - sizes[sample]) > 0
    has_other_key = keys != keys[first][sample]
    for i in np.flatnonzero(is_repeated | has_other_size | has_other_key):
        place, start = table.place(series.line[i]), first[sample[i]]
        earlier = f"{table.unit} {series.line[start]}"
        if (twice := is_repeated & (series.line == series.line[i])).any():
            lowest = labels[twice].min()
            faults.add(place, f"this sample already has {by} {lowest:g}, from {earlier}.")
        elif has_other_size[i]:
            faults.add(place, f"its sample size differs from that on {earlier}.")
        elif fold(keys[i]) != fold(keys[start]):
            faults.add(place, f"its ageing key differs from that on {earlier}.")
    places = tuple(map(table.place, series.line[first].tolist()))
    return Samples(series.year[first], sample_steps, amounts, sizes, tuple(keys[first]), places)
