"""Abundance indices from a table in long form, or with one column for each series."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.data import index_columns, inventory
from jaxfish.data.checks import Cells, Faults, fold, spellings
from jaxfish.data.observation_errors import ErrorColumns
from jaxfish.data.tables import layout
from jaxfish.data.tables.table import STOCK, YEAR, Table, key
from jaxfish.errors import InputError

MOST_STOCKS, MOST_SERIES = 20_000, 64  # the second is for each stock


class Observation(NamedTuple):
    """One index value and where it came from."""

    line: int
    stock: str
    series: str
    time: float
    value: float
    log_sd: float  # NaN if not given
    sd_factor: float = math.nan


@dataclasses.dataclass(frozen=True)
class Index:
    """One series, in order of time.

    `log_sd` is the known SD of each value's log, or zero if none was given. `sd_factor` is SPiCT's
    factor on each value's SD, if the table has such a column.
    """

    name: str
    time: Float[np.ndarray, " n"]
    value: Float[np.ndarray, " n"]
    log_sd: Float[np.ndarray, " n"]
    sd_factor: Float[np.ndarray, " n"] | None = None

    def since(self, time: float) -> "Index":
        """Return the series without its values from before this time."""
        kept = self.time >= time
        factor = None if self.sd_factor is None else self.sd_factor[kept]
        return Index(self.name, self.time[kept], self.value[kept], self.log_sd[kept], factor)


def check_counts(table: Table, series: int = 1) -> int:
    """The number of named stocks. Too many, or far too many series, are refused before rows are read."""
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


def read(table: Table, faults: Faults) -> list[Observation]:
    """Return every value in the table. A faulty one keeps its place, so that later checks can run."""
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
    cells, observations = Cells(table, numeric, faults), []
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
            if cause := _fault(value):
                faults.add(place, cause)
            log_sd = error.log_sd(line, row, value, place) if source.errors else math.nan
            factor = error.sd_factor(line, row, place) if source.errors else math.nan
            observations.append(Observation(line, owner, name, time, value, log_sd, factor))
    names = {row.series for row in observations}
    record_series(table, names)
    for source in (x for x in sources if not is_long and x.name not in names):
        table.leave_out("column", source.name, "It has no values.", warning=stock is None)
    return observations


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


def gather(
    table: Table, rows: list[Observation], faults: Faults
) -> tuple[tuple[Index, ...], list[str]]:
    """One stock's observations as series, and notes on what had to be filled in."""
    spelling, by_series = spellings(row.series for row in rows), defaultdict(list)
    for row in sorted(rows, key=lambda row: (row.time, row.line)):
        by_series[spelling[row.series]].append(row)
    found, notes = [], []
    for name in sorted(by_series, key=str.casefold):
        own = by_series[name]
        for before, row in pairwise(own):
            if row.time == before.time:
                cause = (
                    f"{name} already has a value for {row.time:g}, on {table.unit} {before.line}."
                )
                faults.add(table.place(row.line), cause)
        time, value, log_sd, factor = np.array([row[3:] for row in own]).T
        unknown = np.isnan(log_sd)
        usual = 0.0 if unknown.all() else log_sd[~unknown].mean()
        if unknown.any() and not unknown.all():
            years = ", ".join(f"{t:g}" for t in time[unknown])
            notes.append(f"{name} has no CV for {years}; the mean of its other years was used.")
        sd_factor = None if np.isnan(factor).all() else np.nan_to_num(factor, nan=1.0)
        found.append(Index(name, time, value, np.where(unknown, usual, log_sd), sd_factor))
    return tuple(found), notes
