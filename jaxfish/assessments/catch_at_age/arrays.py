"""Read a stock for the catch-at-age model, and lay its data out on the model's years and ages."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.data import ageing, catches, compositions, indices, plus_group, schedules, stocks
from jaxfish.data.checks import Faults, fold, spans
from jaxfish.data.observations import Observations
from jaxfish.data.samples import SERIES, Samples
from jaxfish.data.schedules import Schedule
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table
from jaxfish.errors import InputError

MOST_FLEETS, FEWEST_AGES = 12, 3


@dataclasses.dataclass(frozen=True)
class AgedStock:
    """One stock's data by year and age. Fleets and indices are in the order of their names."""

    name: str
    years: Int[np.ndarray, " year"]
    ages: Int[np.ndarray, " age"]
    fleets: tuple[str, ...]
    catch: Float[np.ndarray, "year fleet"]
    catch_sd: Float[np.ndarray, "year fleet"]  # of the log; NaN if not given
    indices: tuple[Observations, ...]
    bins: Int[np.ndarray, " bin"]  # the youngest age in each
    samples: Mapping[str, Samples]
    ageing: Mapping[str, ageing.Matrix]
    schedules: Mapping[str, Schedule]
    notes: tuple[str, ...]
    idle_fleets: tuple[str, ...] = ()  # These caught nothing in any year, and are left out.

    def weights(self, series: str) -> Schedule | None:
        """Return the weights of the fish that a fleet or survey takes, if the table has any."""
        general = ["catch_weight"] * (series in self.fleets) + ["weight"]
        names = [schedules.weight_of(series), *general]
        return next((self.schedules[x] for x in names if x in self.schedules), None)


def read(
    settings: CatchAtAgeSettings, tables: Mapping[str, Table], faults: Faults
) -> list[StockData]:
    """Return the stocks in `catch` and `index`, with any of `compositions`, `biology` and `ageing`.

    Impossible values in the biology are left in `faults`, to be reported with any impossible weights.
    """
    if settings.allow_extreme_values:
        tables = {name: dataclasses.replace(x, allows_extremes=True) for name, x in tables.items()}
    tables, impossible, ageing_error = stocks.of_one_stock(tables, settings.stock), Faults(), []
    sampled = tables["compositions"].labels(*SERIES) if "compositions" in tables else ()
    readers: dict[str, stocks.Reader] = {
        "catch": lambda x, _: catches.read(catches.in_long_form(x, "fleet", sampled), faults, True),
        "index": indices.read,
        "compositions": compositions.read,
        "biology": lambda x, _: schedules.read(x, faults, impossible),
    }
    records = stocks.read_each(tables, readers, faults)
    if "ageing" in tables:
        with faults.step():
            ageing_error = ageing.read(tables["ageing"], faults)
    is_readable = not faults.messages
    faults.extend(impossible.messages)
    if not is_readable:
        faults.check()
    return stocks.by_stock(tables, records, settings.stock, faults, ageing_error)


def arrange(data: StockData, settings: CatchAtAgeSettings, faults: Faults) -> AgedStock:
    """Return a stock's data on the model's years and ages.

    The ages are those of the setting `ages`, or else those of the biology, or else those of the
    compositions. The biology of older ages is averaged into the plus group.

    Raises:
        InputError: If the data do not suit each other. Impossible weights are only noted in `faults`.
    """
    mismatches, span, fill = Faults(), settings.ages, settings.fill
    idle = _idle_fleets(data, mismatches)
    fleets, years, catch, catch_sd = _catch(data, idle, mismatches)
    surveys, notes = _indices(data, years, mismatches)
    bins, samples, more = _samples(data, fleets, years, mismatches)
    notes += more

    ages, biology = np.arange(span[0], span[1] + 1) if span else bins, dict[str, Schedule]()
    table = data.table("biology")
    if "biology" in data.tables and not data.biology:
        raise InputError(f"{table.source}: there are no rows{data.of}.")
    if data.biology:
        listed, biology, more = schedules.by_year_and_age(
            table, data.biology, years, fill, mismatches
        )
        schedules.record_rows_outside(table, data.biology, years)
        notes += more
        if span is None:
            ages = listed
        elif span[0] < listed[0] or span[1] > listed[-1]:
            mismatches.add(table.source, f"it has ages {spans(listed)}, but ages is {list(span)}.")
        elif len(ages) < len(listed):
            fished = [samples[x] for x in fleets if x in samples]
            biology, more = _on_fewer_ages(biology, listed, ages, years, bins, fished)
            notes += more
    if len(ages) < FEWEST_AGES or (np.diff(ages) != 1).any():
        raise InputError(
            f"The model{data.of} needs at least {FEWEST_AGES} ages in a row, and has "
            f"{spans(ages) or 'none'}. "
            "They come from the biology table, or else from the setting ages or the compositions."
        )
    matrices = _ageing_matrices(data, samples, bins, ages, mismatches)
    mismatches.check()
    stock = AgedStock(
        data.name,
        years,
        ages,
        fleets,
        catch,
        catch_sd,
        surveys,
        bins,
        samples,
        matrices,
        biology,
        (*data.notes, *notes),
        idle,
    )
    _check_weights(stock, table, settings.allow_extreme_values, faults)
    return stock


def _indices(
    data: StockData, years: np.ndarray, faults: Faults
) -> tuple[tuple[Observations, ...], list[str]]:
    """Return the indices, of which each may have one value in a year, and notes on them."""
    table, series = data.table("index"), data.series("index")
    indices.check_coverage(table, series, (years[0], years[-1]), data.of, faults, takes_end=False)
    surveys, notes = indices.completed(table, series, faults)
    for index in surveys:
        if (twice := np.diff(index.year) == 0).any():
            cause = (
                f"{index.name} has two values in {spans(index.time[1:][twice])}. Make each a series, "
                "which gives each its own catchability."
            )
            faults.add(table.source, cause)
    return surveys, notes


def _samples(
    data: StockData, fleets: Sequence[str], years: np.ndarray, faults: Faults
) -> tuple[np.ndarray, dict[str, Samples], list[str]]:
    """Return the age bins, the samples of each series, and notes on them."""
    table, sampled = data.table("compositions"), data.series("age_composition")
    if not sampled:
        return np.zeros(0, int), {}, []
    is_unnamed = not sampled[0].name
    if is_unnamed and len(fleets) > 1:
        raise InputError(f"{table.source}: needs a series column to name the fleet.")
    if is_unnamed:
        sampled = [dataclasses.replace(sampled[0], name=fleets[0])]
    bins, by_name, notes = compositions.by_series(table, sampled, years[0], faults)
    if is_unnamed:
        notes.append(f"The age samples were taken as those of {fleets[0]}.")
    for name, samples in by_name.items():
        if (outside := (samples.years < years[0]) | (samples.years > years[-1])).any():
            faults.add(
                samples.places[outside.argmax()],
                f"{name} has age samples for {spans(samples.years[outside])}, but the catch runs from "
                f"{years[0]} to {years[-1]}. Add the catch of those years. If you remove these "
                "rows instead, the fit goes without them.",
            )
    return bins, by_name, notes


def _ageing_matrices(
    data: StockData,
    sampled: Mapping[str, Samples],
    bins: np.ndarray,
    ages: np.ndarray,
    faults: Faults,
) -> dict[str, ageing.Matrix]:
    """Return the matrices of ageing error by their keys, and note each sample whose key has none."""
    table = data.table("ageing")
    if "ageing" in data.tables and not sampled:
        raise InputError(f"{table.source}: there are no age samples{data.of} to apply it to.")
    matrices = ageing.matrices(table, data.ageing, bins, ages, faults)
    faults.check()
    known = f"its keys are {', '.join(matrices)[:200]}" if any(matrices) else "there are none"
    for samples in sampled.values():
        for label, place in zip(samples.ageing, samples.places, strict=True):
            if fold(label) not in (matrices or {""}):
                faults.add(place, f"the ageing key {label!r} is not in an ageing table: {known}.")
    return matrices


def _on_fewer_ages(
    biology: Mapping[str, Schedule],
    listed: np.ndarray,
    ages: np.ndarray,
    years: np.ndarray,
    bins: np.ndarray,
    fished: Sequence[Samples],
) -> tuple[dict[str, Schedule], list[str]]:
    """Return the biology on the model's ages, with that of older fish averaged into the plus group.

    The ages are weighted by the fleets' age samples or, if those stop short, by unfished survival.
    """
    notes, older, kept = [], listed[listed >= ages[-1]], listed >= ages[0]
    if not kept.all():
        notes.append(f"The biology of age {spans(listed[~kept])} is not used: ages leaves it out.")
    numbers = np.zeros((len(years), len(older)))
    if len(older) > 1 and np.isin(older, bins).all():
        in_plus_group = bins >= ages[-1]
        merge = ageing.binned(older, bins[in_plus_group])
        for samples in fished:
            amounts = np.nan_to_num(samples.amounts)
            proportions = amounts / amounts.sum(axis=1, keepdims=True)
            inside = np.isin(samples.years, years)
            numbers[samples.years[inside] - years[0]] += (
                proportions[inside][:, in_plus_group] @ merge.T
            )
    shares, weighting = plus_group.shares(numbers, years), "the fleets' age samples"
    if len(older) == 1:
        shares = np.ones((len(years), 1))
    elif shares is None:
        if "m" not in biology:
            raise InputError(
                f"ages: to average the biology of ages {spans(older)} into the plus group, the model "
                "needs the fleets' age samples at those ages, or a column of m in the biology table."
            )
        survivors = plus_group.survivors(biology["m"].values[:, listed >= ages[-1]])
        shares = survivors / survivors.sum(axis=1, keepdims=True)
        weighting = "the numbers that survive natural mortality alone"
    if len(older) > 1:
        notes.append(
            f"The biology of the plus group is the mean over ages {spans(older)}, weighted by {weighting}."
        )
    return {
        name: Schedule(
            x.title,
            plus_group.weighted_mean(x.values[:, kept], shares),
            x.lines[:, np.isin(listed, ages)],
        )
        for name, x in biology.items()
    }, notes


def _idle_fleets(data: StockData, faults: Faults) -> tuple[str, ...]:
    """Return the fleets that caught nothing in any year, unless no fleet caught anything."""
    table, fleets = data.table("catch"), data.series("catch")
    idle = sorted(fleet.name for fleet in fleets if not fleet.value.any())
    if len(idle) == len(fleets):
        return ()
    sampled = {series.name for series in data.series("age_composition")}
    for name in idle:
        reason = "This fleet caught nothing in any year, so the model has no such fleet."
        table.leave_out("series", f"the fleet {name}{data.of}", reason)
        if name in sampled:
            cause = f"every catch{data.of} by {name} is zero, but it has age samples."
            faults.add(table.source, cause)
    return tuple(idle)


def _catch(
    data: StockData, idle: tuple[str, ...], faults: Faults
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, np.ndarray]:
    """Return the fleets, the years, and the catch and its log SD by year and fleet."""
    table, every = data.table("catch"), data.series("catch")
    fleets = sorted((x for x in every if x.name not in idle), key=lambda x: x.name.casefold())
    if len(fleets) > MOST_FLEETS:
        raise InputError(
            f"{table.source}: there are {len(fleets)} fleets; the limit is {MOST_FLEETS}."
        )
    years, ordered = np.unique(np.concatenate([fleet.year for fleet in every])), []
    for fleet in fleets:
        whose = data.of + (f" by {fleet.name}" if len(fleets) > 1 else "")
        if absent := set(years.tolist()) - set(fleet.year.tolist()):
            cause = f"there is no catch{whose} for {spans(absent)}. Write 0 if none was taken."
            faults.add(table.source, cause)
        else:
            ordered.append(catches.by_year(table, fleet, whose, faults))
    faults.check()
    catch, log_sd = np.array([x.value for x in ordered]), np.array([x.log_sd for x in ordered])
    return tuple(fleet.name for fleet in fleets), years, catch.T, log_sd.T


def _check_weights(stock: AgedStock, table: Table, allows_zero: bool, faults: Faults) -> None:
    """Refuse a weight of zero for fish that were caught, or that are mostly mature."""

    def refuse(schedule: Schedule | None, wrong: np.ndarray, cause: str) -> None:
        if schedule is None or allows_zero:
            return
        wrong = wrong & (schedule.values == 0)
        for line in np.unique(schedule.lines[wrong]):
            year, age = np.argwhere(wrong & (schedule.lines == line))[0]
            place = table.place(line) if line else table.source
            where = f"{place} (year {stock.years[year]}, age {stock.ages[age]})"
            faults.add(where, f"{schedule.title} is 0, but {cause}.")

    for fleet in stock.fleets:
        caught = np.zeros((len(stock.years), len(stock.ages)), bool)
        if samples := stock.samples.get(fleet):
            inside = np.isin(stock.bins, stock.ages)
            cells = np.ix_(samples.years - stock.years[0], stock.bins[inside] - stock.ages[0])
            caught[cells] = samples.amounts[:, inside] > 0
        refuse(stock.weights(fleet), caught, f"{fleet} caught fish of that age")
    if "maturity" in stock.schedules:
        weight = stock.schedules.get("ssb_weight") or stock.schedules.get("weight")
        refuse(
            weight, stock.schedules["maturity"].values >= 0.5, "most fish of that age are mature"
        )
    known = {
        schedules.weight_of(x)
        for x in (
            *stock.fleets,
            *stock.idle_fleets,
            *stock.samples,
            *(x.name for x in stock.indices),
        )
    }
    for name, schedule in stock.schedules.items():
        if name.startswith("weight_") and name not in known:
            cause = (
                "names no fleet or survey. If that is a unit, put it in brackets, as in weight (kg)"
            )
            faults.add(table.source, f"the column {schedule.title} {cause}.")
