"""Abundance indices from a table in long form, or with one column for each series."""

import dataclasses
import math
import re
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish import lognormal
from jaxfish.data import layout, numbers
from jaxfish.data.checks import Cells, Faults, spellings
from jaxfish.data.table import YEAR, Table, key
from jaxfish.errors import InputError

STOCK = "stock"
LARGEST_CV = 3.0
MOST_STOCKS, MOST_SERIES = 20_000, 64  # the second is for each stock
SERIES = ("series", "fleet", "name")
_SERIES_BESIDE_VALUE = ("index", "survey")  # without a value column these hold the numbers
_VALUE = ("value", "index", "cpue", "obs", "observed", "obsi")
_MEASURES = ("biomass", "abundance", "value_", "index_")  # as in biomass_kt
ERRORS = ("cv", "log_sd")
_UNCLEAR_ERRORS = ("se", "sd", "stdev", "std", "stderr", "error", "sigma", "var", "variance")
_TIMING = ("month", "quarter", "season", "timing", "date")
CATCH = ("catch", "catches", "total_catch", "landings", "yield", "removals", "value", "obsc")
_NO_INDEX = re.compile(
    "|".join(CATCH) + r"|(discards|tac|effort)(_.*)?|lower|upper|units?|notes?|comments?|source"
)


class Observation(NamedTuple):
    """One index value and where it came from."""

    line: int
    stock: str
    series: str
    time: float
    value: float
    log_sd: float  # NaN if not given


@dataclasses.dataclass(frozen=True)
class Index:
    """One series, in order of time. `log_sd` is the known SD of its log; zero if none was given."""

    name: str
    time: Float[np.ndarray, " n"]
    value: Float[np.ndarray, " n"]
    log_sd: Float[np.ndarray, " n"]


class _Source(NamedTuple):
    """The columns of one series or, in long form, of all."""

    name: str
    value: int
    cv: int | None
    log_sd: int | None


def label_columns(table: Table) -> list[int]:
    """The year's, and any stock's."""
    return [i for i in (table.find(*YEAR), table.find(STOCK)) if i is not None]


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


def unused(table: Table, used: set[int | None]) -> list[str]:
    """A note on the other columns."""
    titles = [title for i, title in enumerate(table.header) if i not in used]
    return [f"{table.name}: not used: {', '.join(titles)}."] if titles else []


def refuse_unclear_errors(table: Table, of: str) -> None:
    """A column such as `se` could be on either of two scales."""
    for title in table.header:
        if key(title).rpartition("_")[2] in _UNCLEAR_ERRORS and not key(title).endswith("log_sd"):
            raise InputError(
                f"{table.source}: the scale of the column {title} is not clear. Call it cv if it is "
                f"a coefficient of variation, or log_sd if it is the SD of the {of}'s log."
            )


def cv_of(log_sd: float) -> float:
    """As a table would state it: NaN if there is no error."""
    return float(f"{lognormal.cv(log_sd):.14g}") if log_sd else math.nan


def _sources(table: Table) -> tuple[int | None, list[_Source]]:
    """The column that names the series, if there is one, and the columns of numbers."""
    keys = [key(title) for title in table.header]
    has_error = any(name.rpartition("_")[2] == "cv" or name.endswith("log_sd") for name in keys)
    if not (has_error and "value" in keys):
        refuse_unclear_errors(table, "index")
    for title, name in zip(table.header, keys, strict=True):
        if name in _TIMING:
            raise InputError(
                f"{table.source}: the column {title} cannot be used. Give a survey's timing as a "
                "fraction of its year, such as 1990.5 for the middle of 1990."
            )
    series = table.find(*SERIES, *(_SERIES_BESIDE_VALUE if "value" in keys else ()))
    if series is not None or "value" in keys:
        value = next((i for i in map(table.find, _VALUE) if i not in (None, series)), None)
        headed = [i for i, name in enumerate(keys) if name.startswith(_MEASURES)]
        headed = [i for i in headed if not _is_error(keys[i])]
        value = headed[0] if value is None and len(headed) == 1 else value
        if value is None:
            raise InputError(
                f"{table.source}: needs a value column; it has {', '.join(table.header)}."
            )
        return series, [_Source("index", value, *map(table.find, ERRORS))]

    sources, taken = [], set[int | None](label_columns(table))
    errors = [i for i, name in enumerate(keys) if _is_error(name)]
    columns = [
        i for i, x in enumerate(keys) if i not in {*taken, *errors} and not _NO_INDEX.fullmatch(x)
    ]
    columns = [i for i in columns if not _holds_remarks(table, i)]
    if columns[:1] == [0] and _counts_rows(table):
        del columns[0]
    for i in columns:
        cv, log_sd = (
            table.find(f"{keys[i]}_{kind}", f"{kind}_{keys[i]}", *[kind] * (len(columns) == 1))
            for kind in ERRORS
        )
        sources.append(_Source(table.header[i], i, cv, log_sd))
        taken |= {cv, log_sd}
    if orphans := [table.header[i] for i in errors if i not in taken]:
        raise InputError(
            f"{table.source}: cannot tell which series the column {orphans[0]} belongs to. "
            "Name it after its series, as in survey_cv."
        )
    return None, sources


def _holds_remarks(table: Table, column: int) -> bool:
    """Whether it has words and no numbers, and every year has one row, so that they label nothing."""
    cells = {row[column].lower() for _, row in table.rows} - numbers.MISSING
    if not cells or any(x[0].isdigit() or numbers.is_number(x) for x in cells):
        return False
    labels = label_columns(table)
    return len({(*(row[i] for i in labels),) for _, row in table.rows}) == len(table.rows)


def _counts_rows(table: Table) -> bool:
    """Whether the first column only numbers the rows, as R's and pandas's do when read back in."""
    first = [row[0] for _, row in table.rows]
    if table.header[0] in ("X", "...1") and all(x.isdecimal() and len(x) < 9 for x in first):
        return all(int(a) < int(b) for a, b in pairwise(first))  # some rows may have been taken out
    return any(first == [str(i + start) for i in range(len(first))] for start in (0, 1))


def _is_error(name: str) -> bool:
    return any(
        name == kind or name.endswith(f"_{kind}") or name.startswith(f"{kind}_") for kind in ERRORS
    )


def read(table: Table, faults: Faults) -> tuple[list[Observation], list[str]]:
    """Every value in the table, and notes on what was left out."""
    year, stock, (series, sources) = table.find(*YEAR), table.find(STOCK), _sources(table)
    assert year is not None
    check_counts(
        table, len(sources) if series is None else len(table.labels(key(table.header[series])))
    )
    layout.check_size(
        table.source, sum(bool(row[x.value]) for _, row in table.rows for x in sources), 1
    )
    numeric = [year, *(column for source in sources for column in source[1:])]
    cells, found = Cells(table, numeric, faults), []
    for line, row in table.rows:
        time = cells.year(line, row, year, whole=False)
        for source in sources:
            value, cv = cells.number(line, row, source.value), cells.share(line, row, source.cv)
            log_sd = cells.number(line, row, source.log_sd)
            if time is None or value is None or cv is None or log_sd is None or math.isnan(value):
                continue
            name = source.name if series is None else row[series]
            owner = "" if stock is None else row[stock]
            if not name or (stock is not None and not owner):
                faults.add(table.place(line), f"the {'stock' if name else 'series'} is missing.")
            elif cause := _fault(value, cv, log_sd):
                faults.add(f"{table.place(line)} ({name}, {time:g})", cause)
            else:
                sd = log_sd if math.isnan(cv) else lognormal.log_sd(cv)
                found.append(Observation(line, owner, name, time, value, sd))
    notes = unused(table, {stock, series, *numeric})
    if series is None:
        empty = {source.name for source in sources} - {row.series for row in found}
        notes += [f"The series {name} has no values." for name in sorted(empty)]
    return found, notes


def _fault(value: float, cv: float, log_sd: float) -> str | None:
    if value == 0:
        return (
            "the index is 0, which a lognormal error cannot produce. If it stands for no data, "
            "leave the cell empty; if it is a true zero, this model cannot use it."
        )
    if value < 0:
        return (
            f"the index is {value:g}, but must be positive. If it is missing, leave the cell empty."
        )
    return error_fault(cv, log_sd)


def error_fault(cv: float, log_sd: float) -> str | None:
    """What is wrong with a value's stated error, if anything."""
    if not (math.isnan(cv) or math.isnan(log_sd)):
        return "both cv and log_sd are given. Keep one."
    for name, error in zip(ERRORS, (cv, log_sd), strict=True):
        if error < 0:
            return f"{name} is {error:g}, but cannot be negative. If unknown, leave the cell empty."
        if error > LARGEST_CV:
            return (
                f"{name} is {error:g}, over the limit of 3. If it is a percentage, divide by 100."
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
        time, value, log_sd = np.array([(row.time, row.value, row.log_sd) for row in own]).T
        unknown = np.isnan(log_sd)
        usual = 0.0 if unknown.all() else log_sd[~unknown].mean()
        if unknown.any() and not unknown.all():
            years = ", ".join(f"{t:g}" for t in time[unknown])
            notes.append(f"{name} has no CV for {years}; the mean of its other years was used.")
        found.append(Index(name, time, value, np.where(unknown, usual, log_sd)))
    return tuple(found), notes
