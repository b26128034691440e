"""The tables of an assessment by length and season, checked and matched by their labels into stocks."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data import catches, indices, lengths, seasons
from jaxfish.data.checks import Faults, fold, spans, spellings
from jaxfish.data.indices import Index
from jaxfish.data.samples import merged
from jaxfish.data.seasons import Calendar, Seasonal
from jaxfish.data.stocks import by_stock, check_coverage, of_one_stock
from jaxfish.data.tables.table import Table
from jaxfish.errors import InputError

FEWEST_BINS, MOST_BINS = 3, 200


class Samples(NamedTuple):
    """One series' samples. A size is NaN if it was not given."""

    steps: Int[np.ndarray, " sample"]  # seasons from the start of the first year
    amounts: Float[np.ndarray, "sample bin"]
    sizes: Float[np.ndarray, " sample"]
    places: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class MeasuredStock:
    """One stock's data. The time of an index value is its step, as in `Samples`."""

    name: str
    years: Int[np.ndarray, " year"]
    catch: Float[np.ndarray, "year season"]
    indices: tuple[Index, ...]
    bins: Float[np.ndarray, " bin"]  # their labels
    samples: Mapping[str, Samples]  # one that names no series is under ""
    biology: Mapping[str, Float[np.ndarray, " bin"]]
    notes: tuple[str, ...]


def _shown(values: Any) -> str:
    words = [f"{x:g}" for x in sorted(values)]
    return ", ".join(words if len(words) <= 6 else [*words[:4], "...", words[-1]])


def _catch(
    given: Seasonal, rows: list[Any], of: str, faults: Faults
) -> tuple[np.ndarray, np.ndarray]:
    """The years, and the catch by year and season. Each row's `fleet` is its season."""
    table, count = given.table, given.per_year or max(x.fleet for x in rows) + 1
    by_step: dict[tuple[int, int], catches.Catch] = {}
    for row in rows:
        if (first := by_step.setdefault((row.year, row.fleet), row)) is not row:
            when = f"season {row.fleet + 1} of " * (count > 1) + str(row.year)
            cause = f"{when} is also on {table.unit} {first.line}. Give one total for each."
            faults.add(table.place(row.line), cause)
    years = range(min(by_step)[0], max(by_step)[0] + 1)
    for season in range(count):
        if absent := [x for x in years if (x, season) not in by_step]:
            when = f"season {season + 1} of " * (count > 1) + spans(absent)
            cause = f"there is no catch{of} for {when}. Write 0 if none was taken."
            faults.add(table.source, cause)
    faults.check()
    catch = np.array([[by_step[x, season].value for season in range(count)] for x in years])
    totals = [
        by_step[x, 0]._replace(value=total) for x, total in zip(years, catch.sum(1), strict=True)
    ]
    catches.by_year(table, totals, of, faults)
    return np.array(years), catch


def _biology(table: Table, rows: list[lengths.Bin], faults: Faults) -> tuple[np.ndarray, dict]:
    by_length: dict[float, lengths.Bin] = {}
    for row in rows:
        if (first := by_length.setdefault(row.length, row)) is not row:
            cause = f"length {row.length:g} is also on {table.unit} {first.line}."
            faults.add(table.place(row.line), cause)
    bins, *values = np.array([by_length[x][2:] for x in sorted(by_length)]).T
    named = zip(("weight", "maturity"), values, strict=True)
    return bins, {name: x for name, x in named if not np.isnan(x).all()}


def _check_bins(tables: Mapping[str, Table], name: str, own: set[float], bins: np.ndarray) -> None:
    """Refuse a series that was not measured in the model's bins."""
    source, whose = tables["compositions"].source, f"the samples{' of ' * bool(name)}{name}"
    model = tables["biology"].source if "biology" in tables else "the other series"
    if strays := own - set(bins):
        ratio = np.median([*own]) / np.median(bins)
        hint = "Give both the same bins."
        if not 1 / 4 < ratio < 4:
            hint = f"They are about {ratio:.2g} times as large: is one in mm and the other in cm?"
        raise InputError(
            f"{source}: {whose} have lengths {_shown(strays)}, which are not among the bins of "
            f"{model} ({_shown(bins)}). {hint}"
        )
    if len(own) > 2 and np.diff(np.searchsorted(bins, sorted(own))).min() > 1:
        raise InputError(
            f"{source}: {whose} have the bins {_shown(own)}, which are wider than those of {model} "
            f"({_shown(bins)}). Give both the same bins."
        )


def _samples(
    table: Table, name: str, rows: list[Any], bins: np.ndarray, notes: list[str], faults: Faults
) -> Samples | None:
    """One series' rows, whose time is their step, as samples."""
    every, name = merged(table, rows, "length", faults), name or "The fishery"
    amounts = np.array([[x.amounts.get(length, math.nan) for length in bins] for x in every])
    if (unlisted := np.isnan(amounts).all(0)).any():
        notes.append(f"{name} never lists lengths {_shown(bins[unlisted])}; they were taken as 0.")
    amounts, counts = np.nan_to_num(amounts), np.array([x.size for x in every])
    kept = amounts.any(1) & (counts != 0)
    if not kept.all():
        notes.append(f"{name} has {(~kept).sum()} samples of no fish, which were left out.")
    places = tuple(table.place(x.line) for x, keep in zip(every, kept, strict=True) if keep)
    steps = np.array([x.time for x in every])[kept]
    return Samples(steps, amounts[kept], counts[kept], places) if places else None


def _placed(
    given: Seasonal, rows: list[Any], years: np.ndarray, calendar: Calendar, faults: Faults
) -> list[Any]:
    """The rows, each with its step from the first year as its time."""
    count, found = calendar.count, []
    if count > 1 and given.seasons is None and not any(x.time % 1 for x in rows):
        for name in sorted({x.series for x in rows if fold(x.series) not in calendar.usual}):
            raise InputError(
                f"{given.table.source}: the catch has {count} seasons a year, so this needs a season "
                f"or quarter column, or else the setting series.{name or 'fishery'}.season."
            )
    for row in rows:
        if not years[0] <= row.time < years[-1] + 1:
            faults.add(
                given.table.place(row.line),
                f"this is for {row.time:g}, but the catch runs from {years[0]} to {years[-1]}. Add "
                "the catch of that year. If you remove this row instead, the fit goes without it.",
            )
        step = calendar.step(row.line, row.series, fold(row.series), row.time)
        found.append(row._replace(time=step - int(years[0]) * count))
    return found


def _stock(
    name: str,
    of: str,
    tables: Mapping[str, Table],
    seasonal: Mapping[str, Seasonal],
    rows: dict[str, list[Any]],
    usual: dict[str, int],
    faults: Faults,
) -> MeasuredStock:
    years, catch = _catch(seasonal["catch"], rows["catch"], of, faults)
    count, notes = catch.shape[1], list[str]()
    for series in (x for x, season in usual.items() if season >= count):
        raise InputError(f"series.{series}.season: the catch has {count} seasons a year.")
    check_coverage(tables["index"], rows["index"], years.tolist(), of, faults, end=False)
    faults.check()
    names = spellings(x.series for x in rows["index"] + rows["compositions"])
    placed = {}
    for kind in "index", "compositions":
        calendar = Calendar(seasonal[kind], count, usual)
        own = [x._replace(series=names[x.series]) for x in rows[kind]]
        placed[kind] = _placed(seasonal[kind], own, years, calendar, faults)
        notes += [
            f"{x} was taken to be at the start of its season." for x in sorted(calendar.moved)
        ]
    dated = [x._replace(time=years[0] + x.time / count) for x in placed["index"]]
    found, more = indices.gather(tables["index"], dated, faults)
    found = tuple(
        dataclasses.replace(x, time=np.round((x.time - years[0]) * count).astype(int))
        for x in found
    )

    by_series = defaultdict(list)
    for row in placed["compositions"]:
        by_series[row.series].append(row)
    listed = {x: {length for row in own for length in row.amounts} for x, own in by_series.items()}
    for kind in (x for x in ("compositions", "biology") if not rows.get(x, True)):
        raise InputError(f"{tables[kind].source}: there are no rows{of}.")
    bins, biology = np.array(sorted(set().union(*listed.values()))), dict[str, np.ndarray]()
    if "biology" in rows:
        bins, biology = _biology(tables["biology"], rows["biology"], faults)
    if not FEWEST_BINS <= len(bins) <= MOST_BINS:
        raise InputError(
            f"{tables.get('biology', tables['compositions']).source}: there are {len(bins)} length "
            f"bins{of}; the model takes {FEWEST_BINS} to {MOST_BINS}."
        )
    if np.ptp(np.diff(bins)) > 1e-3 * np.diff(bins).min():
        notes.append(f"The length bins differ in width: {_shown(set(np.diff(bins).round(6)))}.")
    samples = {}
    for series in sorted(by_series, key=str.casefold):
        _check_bins(tables, series, listed[series], bins)
        samples[series] = _samples(
            tables["compositions"], series, by_series[series], bins, notes, faults
        )
    sampled = {series: x for series, x in samples.items() if x is not None}
    if not sampled:
        raise InputError(f"{tables['compositions'].source}: no sample{of} has any fish.")
    return MeasuredStock(name, years, catch, found, bins, sampled, biology, (*notes, *more))


def read_stocks(
    tables: Mapping[str, Table], only: str | None, usual: Mapping[str, int]
) -> list[MeasuredStock]:
    """The stocks in `catch`, `index` and `compositions`, with any `biology`, whose bins they take.

    `usual` has the season, from 1, of series whose rows need give none.
    """
    faults, tables = Faults(), of_one_stock(tables, only)
    readers: dict[str, Any] = {
        "catch": catches.read,
        "index": indices.read,
        "compositions": lengths.read_samples,
    }
    seasonal, rows = dict[str, Seasonal](), dict[str, list[Any]]()
    for name, read in readers.items():
        with faults.step():
            seasonal[name] = seasons.split(
                tables[name], faults, "catch" if name == "catch" else None
            )
            rows[name] = read(seasonal[name].table, faults)
    if "biology" in tables:
        with faults.step():
            rows["biology"] = lengths.read_biology(tables["biology"], faults)
        units = {x: lengths.length_unit(tables[x]) for x in ("compositions", "biology")}
        if len({*units.values()} - {None}) > 1:
            said = (f"{tables[x].source} has lengths in {unit}" for x, unit in units.items())
            faults.found.append(f"{', but '.join(said)}. Give both the same unit.")
    faults.check()
    notes = [note for table in tables.values() for note in table.notes]
    caught = zip(rows["catch"], seasonal["catch"].seasons or [0] * len(rows["catch"]), strict=True)
    rows["catch"] = [x._replace(fleet=season) for x, season in caught]

    own = [(tables[x], rows[x]) for x in seasonal]
    stocks, seasons_of = [], {fold(name): x - 1 for name, x in usual.items()}
    for name, of, parts in by_stock(own, [*rows.values()][len(own) :], only, faults):
        given = dict(zip(rows, parts, strict=True))
        stock = _stock(name, of, tables, seasonal, given, seasons_of, faults)
        stocks.append(dataclasses.replace(stock, notes=(*notes, *stock.notes)))
    faults.check()
    return stocks
