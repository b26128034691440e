"""Abundance indices from a table in long form, or with one column for each series."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jaxfish.data import index_columns, inventory
from jaxfish.data.checks import Cells, Faults, fold, spellings
from jaxfish.data.observation_errors import ErrorColumns
from jaxfish.data.observations import NAME, Observations, transposed
from jaxfish.data.tables import layout
from jaxfish.data.tables.table import STOCK, YEAR, Table, key
from jaxfish.errors import InputError

MOST_STOCKS, MOST_SERIES = 20_000, 64  # the second is for each stock
FEWEST_OBSERVATIONS = 3
SD_FACTOR = "sd_factor"  # This detail is SPiCT's factor on each value's SD.


def check_counts(table: Table, series: int = 1) -> int:
    """Return the number of named stocks, and refuse too many stocks or far too many series."""
    if (stocks := len(table.labels(STOCK))) > MOST_STOCKS:
        raise InputError(
            f"{table.source}: there are {stocks:,} stocks; the limit is {MOST_STOCKS:,}."
        )
    if series > 10 * MOST_SERIES * max(stocks, 1):  # some may be one name in other spellings
        raise InputError(
            f"{table.source}: there are {series:,} series; the limit is {MOST_SERIES} for a stock."
        )
    return stocks


def record_series(table: Table, names: Iterable[str]) -> None:
    """Record these series as fitted. A setting that leaves one out records that afterwards."""
    for name in sorted(set(spellings(names).values()), key=str.casefold):
        table.record(inventory.used(table.name, "series", name, "It is fitted as an index."))


def leave_out_series(table: Table, kept: Collection[str], reason: str, warning: bool) -> None:
    """Record that none of the table's series is fitted, except those that are `kept`."""
    folded = set(map(fold, kept))
    for entry in [x for x in table.ledger.values() if (x.kind, x.status) == ("series", "used")]:
        if fold(entry.name) not in folded:
            table.leave_out("series", entry.name, reason, warning)
            if entry.name in table.header:
                table.leave_out("column", entry.name, reason, warning=False)


def read(table: Table, faults: Faults, allows_zero: bool = False) -> Observations:
    """Return every value in the table. A faulty one keeps its place, so that later checks can run.

    Only a reader that takes no logarithm `allows_zero`.
    """
    year, stock, series = table.find(*YEAR), table.find(STOCK), index_columns.series_column(table)
    assert year is not None
    check_counts(
        table, len(table.header if series is None else table.labels(key(table.header[series])))
    )
    sources = index_columns.recognise(table)
    layout.check_size(
        table.source, sum(bool(row[x.value]) for _, row in table.rows for x in sources), 1
    )
    numeric = [year, *(i for x in sources for i in (x.value, *x.errors.values()))]
    cells, rows = Cells(table, numeric, faults), []
    is_long = index_columns.is_long(table)
    errors = [
        ErrorColumns(cells, x.value, x.errors, "the index" if is_long else x.name) for x in sources
    ]
    table.claim({year: "the year", stock: "the stock", series: "the series"})
    table.claim({x.value: "an abundance index" for x in sources})
    index_columns.record_guesses(table, sources)
    for line, row in table.rows:
        time, owner = cells.year(line, row, year, whole=False), "" if stock is None else row[stock]
        for source, error in zip(sources, errors, strict=True):
            value = cells.number(line, row, source.value)
            if time is None or (value is not None and math.isnan(value)):
                continue
            name = source.name if series is None else row[series]
            if not name or (stock is not None and not owner):
                faults.incomplete = True
                faults.add(table.place(line), f"the {'stock' if name else 'series'} is missing.")
                continue
            place, value = (
                f"{table.place(line)} ({name}, {time:g})",
                math.nan if value is None else value,
            )
            if (cause := _fault(value)) and not (allows_zero and value == 0):
                faults.add(place, cause)
            log_sd = error.log_sd(line, row, value, place) if source.errors else math.nan
            factor = error.sd_factor(line, row, place) if source.errors else math.nan
            rows.append((line, owner, name, time, value, log_sd, factor))
    lines, stocks, names, times, values, log_sds, factors = transposed(rows, 7)
    record_series(table, names)
    for source in (x for x in sources if not is_long and x.name not in names):
        table.leave_out("column", source.name, "It has no values.", warning=stock is None)
    has_factors = any("sd_factor" in source.errors for source in sources)
    return Observations.of(
        "index",
        "",
        times,
        values,
        log_sd=log_sds,
        bins={STOCK: stocks, NAME: names},
        details={SD_FACTOR: factors} if has_factors else {},
        line=lines,
    )


def _fault(value: float) -> str | None:
    if value == 0:
        return (
            "the index is 0, which a lognormal error cannot produce. If it stands for no data, "
            "leave the cell empty. If it is a true zero, this model cannot use it, and leaving it "
            "out would make the stock look larger."
        )
    if value < 0:
        return (
            f"the index is {value:g}, but must be positive. If it is missing, leave the cell empty."
        )
    return None


def too_few(count: int, of: str, fewest: int) -> str:
    """Return the sentence that says that a stock has too few index values."""
    needed = "one is" if fewest == 1 else f"{fewest} are"
    return f"there are {count} index values{of}; at least {needed} needed."


def check_coverage(
    table: Table,
    indices: Sequence[Observations],
    years: tuple[int, int],
    of: str,
    faults: Faults,
    takes_end: bool = True,
    fewest: int = FEWEST_OBSERVATIONS,
) -> None:
    """Note too few index values, too many series, and any value outside the first and last `years`.

    A value at the very end of the last year is inside them if the model `takes_end`.
    """
    if (count := sum(index.size for index in indices)) < fewest:
        faults.add(table.source, too_few(count, of, fewest))
    if len(indices) > MOST_SERIES:
        faults.add(
            table.source, f"there are {len(indices)} series{of}; the limit is {MOST_SERIES}."
        )
        faults.check()
    start, end = years[0], years[1] + 1
    last = f"start of {end}" if takes_end else f"end of {years[1]}"
    for index in indices:
        outside = (index.time < start) | (index.time > end if takes_end else index.time >= end)
        if strays := index.time[outside].tolist():
            times = ", ".join(f"{time:g}" for time in strays[:10]) + ", ..." * (len(strays) > 10)
            faults.add(
                table.place(index.line[outside.argmax()]),
                f"{index.name} has values for {times}, but the catch{of} gives biomass only from the "
                f"start of {start} to the {last}. Add the catch of those years (a "
                "provisional figure will do). If you remove these rows instead, the fit goes without them.",
            )


def completed(
    table: Table, indices: Sequence[Observations], faults: Faults
) -> tuple[tuple[Observations, ...], list[str]]:
    """Return one stock's indices as the models fit them, with notes on what had to be filled in.

    The series are in the order of their names, and each is in order of time. Every value has a `log_sd`,
    which is 0 if its series states none. Two values of a series at one time are a fault.
    """
    ready, notes = [], []
    for given in sorted(indices, key=lambda index: index.name.casefold()):
        index = given.select(np.lexsort((given.line, given.time)))
        for i in np.flatnonzero(index.time[1:] == index.time[:-1]):
            earlier = f"{table.unit} {index.line[i]}"
            cause = f"{index.name} already has a value for {index.time[i]:g}, on {earlier}."
            faults.add(table.place(index.line[i + 1]), cause)
        unknown, usual = np.isnan(index.log_sd), 0.0
        if 0 < unknown.sum() < index.size:
            usual = index.log_sd[~unknown].mean()
            years = ", ".join(f"{time:g}" for time in index.time[unknown])
            notes.append(
                f"{index.name} has no CV for {years}; the mean of its other years was used."
            )
        details = dict(index.details)
        factors = details.pop(SD_FACTOR, None)
        if factors is not None and not np.isnan(factors).all():
            details[SD_FACTOR] = np.nan_to_num(factors, nan=1.0)
        log_sd = np.where(unknown, usual, index.log_sd)
        ready.append(dataclasses.replace(index, log_sd=log_sd, details=details))
    return tuple(ready), notes


def sd_factors(index: Observations) -> Float[np.ndarray, " record"]:
    """Return SPiCT's factor on the SD of each value of an index, which is 1 unless it is stated."""
    return index.details.get(SD_FACTOR, np.ones(index.size))
