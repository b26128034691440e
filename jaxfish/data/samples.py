"""Samples by age or by length, from a table with a column for each bin or with a row for each."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxfish.data.checks import Cells, Faults, fold
from jaxfish.data.tables.table import SERIES as INDEX_SERIES
from jaxfish.data.tables.table import STOCK, YEAR, Table
from jaxfish.errors import InputError

SERIES = (*INDEX_SERIES, "source", "survey", "gear")
SIZE = ("sample_size", "ess", "neff", "nsamp", "n_eff", "effective_sample_size")
AMOUNT = ("value", "count", "number", "numbers", "proportion", "n")


class Reading(NamedTuple):
    """One row: some bins of one sample. The series is empty if the table names none."""

    line: int
    stock: str
    series: str
    time: Any
    size: float  # NaN if not given
    ageing: str
    amounts: dict[Any, float]


class Columns(NamedTuple):
    """Either each row's `bin` and its `amount`, or else the `wide` columns, by bin."""

    year: int
    stock: int | None
    series: int | None
    size: int | None
    bin: int | None
    amount: int | None
    wide: Mapping[Any, int]

    @classmethod
    def of(
        cls,
        table: Table,
        bin: int | None,
        wide: Mapping[Any, int],
        amounts: Sequence[str],
        what: str,
        example: str,
    ) -> "Columns":
        """`amounts` are the titles that the amount may have."""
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
    at: Columns,
    bin_of: Callable[[Cells, int, list[str], int], Any],
    faults: Faults,
    ageing: int | None = None,
) -> list[Reading]:
    """Return every row. `bin_of` reads a cell that names a bin."""
    numeric = [at.year, at.size, at.bin, at.amount, *at.wide.values()]
    cells, found = Cells(table, numeric, faults), []
    for line, row in table.rows:
        when = cells.year(line, row, at.year, whole=False)
        bins = at.wide if at.bin is None else {bin_of(cells, line, row, at.bin): at.amount}
        if when is None:
            continue
        owner, name, reader = ("" if i is None else row[i] for i in (at.stock, at.series, ageing))
        if (at.series is not None and not name) or (at.stock is not None and not owner):
            faults.add(table.place(line), f"the {'stock' if name else 'series'} is missing.")
        where = f" ({name}, {when:g})" if name else f" (year {when:g})"
        amounts = {
            x: cells.within(line, row, i, where=where) for x, i in bins.items() if x is not None
        }
        size = cells.within(line, row, at.size, where=where)
        found.append(Reading(line, owner, name, when, size, reader, amounts))
    table.claim({at.year: "the year", at.stock: "the stock", at.series: "the series"})
    table.claim({at.size: "the sample size", ageing: "the ageing key", at.bin: "the bin"})
    table.claim(dict.fromkeys([at.amount, *at.wide.values()], "the fish in one bin"))
    return found


def merged(table: Table, rows: Iterable[Reading], what: str, faults: Faults) -> list[Reading]:
    """One series' samples in order of time, each with the bins of all its rows."""
    by_time: dict[Any, Reading] = {}
    for row in rows:
        sample = by_time.setdefault(row.time, row._replace(amounts={}))
        sizes = {x for x in (sample.size, row.size) if not math.isnan(x)}
        place, earlier = table.place(row.line), f"{table.unit} {sample.line}"
        if twice := sample.amounts.keys() & row.amounts.keys():
            faults.add(place, f"this sample already has {what} {min(twice):g}, from {earlier}.")
        elif len(sizes) > 1:
            faults.add(place, f"its sample size differs from that on {earlier}.")
        elif fold(sample.ageing) != fold(row.ageing):
            faults.add(place, f"its ageing key differs from that on {earlier}.")
        sample.amounts.update(row.amounts)
        by_time[row.time] = sample._replace(size=min(sizes, default=math.nan))
    return [by_time[x] for x in sorted(by_time)]
