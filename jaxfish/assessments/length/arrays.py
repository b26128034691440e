"""Read a stock for the length model, and lay its data out on the model's seasons and length bins."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data import catches, indices, lengths, samples, seasons, stocks
from jaxfish.data.checks import Faults, fold, spans
from jaxfish.data.observations import Observations
from jaxfish.data.samples import Samples
from jaxfish.data.seasons import SEASON
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table
from jaxfish.errors import InputError

FEWEST_BINS, MOST_BINS = 3, 200


@dataclasses.dataclass(frozen=True)
class MeasuredStock:
    """One stock's data by year, season and length. Each index has its seasons in its bin `SEASON`."""

    name: str
    years: Int[np.ndarray, " year"]
    catch: Float[np.ndarray, "year season"]
    indices: tuple[Observations, ...]
    bins: Float[np.ndarray, " bin"]  # their labels
    samples: Mapping[str, Samples]  # one that names no series is under ""
    biology: Mapping[str, Float[np.ndarray, " bin"]]
    notes: tuple[str, ...]

    def steps(self, index: Observations) -> Int[np.ndarray, " record"]:
        """Return the time of each of an index's values, in seasons from the start of the first year."""
        return _steps(index, self.years[0], self.catch.shape[1])


def read(tables: Mapping[str, Table], only: str | None, faults: Faults) -> list[StockData]:
    """Return the stocks in `catch`, `index` and `compositions`, with any `biology`."""
    tables = stocks.of_one_stock(tables, only)
    readers: dict[str, stocks.Reader] = {
        "catch": seasons.read_catch,
        "index": partial(seasons.read, indices.read),
        "compositions": partial(seasons.read, lengths.read_samples),
        "biology": lengths.read_biology,
    }
    records = stocks.read_each(tables, readers, faults)
    if "biology" in tables:
        units = {x: lengths.length_unit(tables[x]) for x in ("compositions", "biology")}
        if len({*units.values()} - {None}) > 1:
            said = (f"{tables[x].source} has lengths in {unit}" for x, unit in units.items())
            faults.extend([f"{', but '.join(said)}. Give both the same unit."])
    faults.check()
    return stocks.by_stock(tables, records, only, faults)


def arrange(data: StockData, usual: Mapping[str, int], faults: Faults) -> MeasuredStock:
    """Return a stock's data by the seasons of its catch, and in the bins of its biology or its samples.

    `usual` has the season, from 1, that the study gives some series, by their folded names.
    """
    years, catch = _catch(data, faults)
    count, notes = catch.shape[1], list[str]()
    if late := [name for name, season in usual.items() if season > count]:
        raise InputError(f"series.{late[0]}.season: the catch has {count} seasons a year.")
    index_table, table = data.table("index"), data.table("compositions")
    surveys, sampled = data.series("index"), data.series("length_composition")
    covered = years[0], years[-1]
    indices.check_coverage(index_table, surveys, covered, data.of, faults, takes_end=False)
    faults.check()
    surveys = _in_seasons(index_table, surveys, years, count, usual, notes, faults)
    sampled = _in_seasons(table, sampled, years, count, usual, notes, faults)
    completed, index_notes = indices.completed(index_table, surveys, faults)

    bins, biology = _bins(data, notes, faults)
    by_name = {}
    for series in sorted(sampled, key=lambda x: x.name.casefold()):
        _check_bins(data, series.name, set(series.bins["length"].tolist()), bins)
        matrix = samples.as_matrix(table, series, _steps(series, years[0], count), bins, faults)
        if (kept := _with_fish(series.name or "The fishery", matrix, bins, notes)).places:
            by_name[series.name] = kept
    if not by_name:
        raise InputError(f"{table.source}: no sample{data.of} has any fish.")
    every_note = *data.notes, *notes, *index_notes
    return MeasuredStock(data.name, years, catch, completed, bins, by_name, biology, every_note)


def _steps(series: Observations, first_year: int, count: int) -> Int[np.ndarray, " record"]:
    return (series.year - first_year) * count + series.bins[SEASON] - 1


def _shown(values: Iterable[float]) -> str:
    words = [f"{x:g}" for x in sorted(values)]
    return ", ".join(words if len(words) <= 6 else [*words[:4], "...", words[-1]])


def _catch(data: StockData, faults: Faults) -> tuple[np.ndarray, np.ndarray]:
    """Return the years, and the catch by year and season."""
    table, (given,) = data.table("catch"), data.series("catch")
    season_of, per_year = seasons.stated(given)
    if season_of is None:
        season_of = np.zeros(given.size, int)
    count, years = (
        per_year or season_of.max() + 1,
        np.arange(given.year.min(), given.year.max() + 1),
    )

    def when(season: int, which: str) -> str:
        return f"season {season + 1} of {which}" if count > 1 else which

    records = np.full((len(years), count), -1)
    for i, (year, season) in enumerate(zip(given.year.tolist(), season_of.tolist(), strict=True)):
        if (first := records[year - years[0], season]) < 0:
            records[year - years[0], season] = i
        else:
            earlier = f"{table.unit} {given.line[first]}"
            cause = f"{when(season, str(year))} is also on {earlier}. Give one total for each."
            faults.add(table.place(given.line[i]), cause)
    for season, absent in enumerate(records.T < 0):
        if absent.any():
            cause = f"there is no catch{data.of} for {when(season, spans(years[absent]))}."
            faults.add(table.source, f"{cause} Write 0 if none was taken.")
    faults.check()
    catch = given.value[records]
    catches.by_year(table, Observations.of("catch", "", years, catch.sum(1)), data.of, faults)
    return years, catch


def _in_seasons(
    table: Table,
    every: Sequence[Observations],
    years: np.ndarray,
    count: int,
    usual: Mapping[str, int],
    notes: list[str],
    faults: Faults,
) -> list[Observations]:
    """Return one table's series in the model's `count` seasons, and add a note for each that moved."""
    has_seasons = any(seasons.stated(x)[0] is not None or (x.time % 1).any() for x in every)
    untimed = sorted(x.name for x in every if fold(x.name) not in usual)
    if count > 1 and not has_seasons and untimed:
        raise InputError(
            f"{table.source}: the catch has {count} seasons a year, so this needs a season "
            f"or quarter column, or else the setting series.{untimed[0] or 'fishery'}.season."
        )
    placed, moved = [], []
    for series in every:
        outside = series.select((series.time < years[0]) | (series.time >= years[-1] + 1))
        for line, time in outside.rows("line", "time"):
            faults.add(
                table.place(line),
                f"this is for {time:g}, but the catch runs from {years[0]} to {years[-1]}. Add "
                "the catch of that year. If you remove this row instead, the fit goes without it.",
            )
        in_seasons, is_moved = seasons.in_seasons(
            table, series, count, usual.get(fold(series.name))
        )
        placed.append(in_seasons)
        moved += [series.name] if is_moved else []
    notes += [f"{name} was taken to be at the start of its season." for name in sorted(moved)]
    return placed


def _bins(
    data: StockData, notes: list[str], faults: Faults
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the length bins, which are the biology's or else the samples', and the biology in them."""
    sampled = data.series("length_composition")
    if not sampled or ("biology" in data.tables and not data.biology):
        source = data.table("biology" if sampled else "compositions").source
        raise InputError(f"{source}: there are no rows{data.of}.")
    table, biology = data.table("biology" if data.biology else "compositions"), {}
    bins = np.unique(np.concatenate([x.bins["length"] for x in data.biology or sampled]))
    for quantity in data.biology:
        _, first, place = np.unique(quantity.bins["length"], return_index=True, return_inverse=True)
        for i in np.flatnonzero(first[place] != np.arange(quantity.size)):
            earlier = f"{table.unit} {quantity.line[first[place[i]]]}"
            faults.add(
                table.place(quantity.line[i]), f"length {bins[place[i]]:g} is also on {earlier}."
            )
        biology[quantity.name] = quantity.value[first]
    if not FEWEST_BINS <= len(bins) <= MOST_BINS:
        raise InputError(
            f"{table.source}: there are {len(bins)} length bins{data.of}; the model takes "
            f"{FEWEST_BINS} to {MOST_BINS}."
        )
    if np.ptp(np.diff(bins)) > 1e-3 * np.diff(bins).min():
        notes.append(f"The length bins differ in width: {_shown(set(np.diff(bins).round(6)))}.")
    return bins, biology


def _check_bins(data: StockData, name: str, listed: set[float], bins: np.ndarray) -> None:
    """Refuse a series that was not measured in the model's bins."""
    source, whose = data.table("compositions").source, f"the samples{' of ' * bool(name)}{name}"
    model = data.table("biology").source if data.biology else "the other series"
    if strays := listed - set(bins):
        ratio = np.median([*listed]) / np.median(bins)
        hint = "Give both the same bins."
        if not 1 / 4 < ratio < 4:
            hint = f"They are about {ratio:.2g} times as large: is one in mm and the other in cm?"
        raise InputError(
            f"{source}: {whose} have lengths {_shown(strays)}, which are not among the bins of "
            f"{model} ({_shown(bins)}). {hint}"
        )
    if len(listed) > 2 and np.diff(np.searchsorted(bins, sorted(listed))).min() > 1:
        raise InputError(
            f"{source}: {whose} have the bins {_shown(listed)}, which are wider than those of {model} "
            f"({_shown(bins)}). Give both the same bins."
        )


def _with_fish(name: str, given: Samples, bins: np.ndarray, notes: list[str]) -> Samples:
    """Return the samples that have any fish, with 0 in the bins that they do not list."""
    if (unlisted := np.isnan(given.amounts).all(0)).any():
        notes.append(f"{name} never lists lengths {_shown(bins[unlisted])}; they were taken as 0.")
    amounts = np.nan_to_num(given.amounts)
    kept = amounts.any(1) & (given.sizes != 0)
    if not kept.all():
        notes.append(f"{name} has {(~kept).sum()} samples of no fish, which were left out.")
    return given._replace(amounts=amounts).select(kept)
