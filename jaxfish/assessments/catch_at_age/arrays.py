"""The tables of an age-structured assessment, checked and matched by their labels into stocks."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data import ageing, catches, compositions, indices, plus_group, schedules
from jaxfish.data.checks import Faults, fold, spans, spellings
from jaxfish.data.compositions import Samples
from jaxfish.data.indices import Index
from jaxfish.data.samples import SERIES
from jaxfish.data.schedules import Fill, Schedule
from jaxfish.data.stocks import by_stock, check_coverage, of_one_stock
from jaxfish.data.tables.table import Table
from jaxfish.errors import InputError

MOST_FLEETS, FEWEST_AGES = 12, 3


@dataclasses.dataclass(frozen=True)
class AgedStock:
    """One stock's data. Fleets and indices are in the order of their names."""

    name: str
    years: Int[np.ndarray, " year"]
    ages: Int[np.ndarray, " age"]
    fleets: tuple[str, ...]
    catch: Float[np.ndarray, "year fleet"]
    catch_sd: Float[np.ndarray, "year fleet"]  # of the log; NaN if not given
    indices: tuple[Index, ...]
    bins: Int[np.ndarray, " bin"]  # the youngest age in each
    samples: Mapping[str, Samples]
    ageing: Mapping[str, ageing.Matrix]
    schedules: Mapping[str, Schedule]
    notes: tuple[str, ...]
    idle_fleets: tuple[str, ...] = ()  # These caught nothing in any year, and are left out.

    def weights(self, series: str) -> Schedule | None:
        """The weights of the fish that a fleet or survey takes, if the table has any."""
        general = ["catch_weight"] * (series in self.fleets) + ["weight"]
        names = [schedules.weight_of(series), *general]
        return next((self.schedules[x] for x in names if x in self.schedules), None)


def read_stocks(
    tables: Mapping[str, Table], only: str | None, ages: tuple[int, int] | None, fill: Fill
) -> list[AgedStock]:
    """The stocks in `catch` and `index`, with any of `compositions`, `biology` and `ageing`.

    The model's ages are `ages`, or else those of the biology, or else those of the compositions. The
    biology of older ages is averaged into the plus group.
    """
    faults, impossible, tables = Faults(), Faults(), of_one_stock(tables, only)
    sampled = tables["compositions"].labels(*SERIES) if "compositions" in tables else ()
    readers: dict[str, Any] = {
        "catch": lambda x: catches.read(catches.in_long_form(x, "fleet", sampled), faults, True),
        "index": lambda x: indices.read(x, faults),
        "compositions": lambda x: compositions.read(x, faults),
        "biology": lambda x: schedules.read(x, faults, impossible),
        "ageing": lambda x: ageing.read(x, faults),
    }
    rows, notes = {}, [note for table in tables.values() for note in table.notes]
    for name in filter(tables.__contains__, readers):
        with faults.step():
            rows[name] = readers[name](tables[name])
    if faults.found:
        raise InputError("\n".join(faults.found + impossible.found))

    own = [(tables[x], rows[x]) for x in rows if x not in ("biology", "ageing")]
    shared = [rows[x] for x in rows if x in ("biology", "ageing")]
    stocks = []
    for name, of, parts in by_stock(own, shared, only, faults):
        given = dict(zip(rows, parts, strict=True))
        stock = _stock(name, of, tables, given, ages, fill, faults)
        faults.check()
        stocks.append(dataclasses.replace(stock, notes=(*notes, *stock.notes)))
        if "biology" in tables:
            _check_weights(stock, tables["biology"], impossible)
        impossible.check()
    faults.check()
    return stocks


def _stock(
    name: str,
    of: str,
    tables: Mapping[str, Table],
    rows: dict[str, list[Any]],
    span: tuple[int, int] | None,
    fill: Fill,
    faults: Faults,
) -> AgedStock:
    sampled = rows.get("compositions", [])
    labels = [x.fleet for x in rows["catch"]] + [x.series for x in rows["index"] + sampled]
    names = spellings(filter(None, labels))
    caught = [x._replace(fleet=names[x.fleet]) for x in rows["catch"]]
    idle = _idle_fleets(tables["catch"], caught, {names.get(x.series) for x in sampled}, of, faults)
    fleets, years, catch, catch_sd = _catch(tables["catch"], caught, idle, of, faults)

    observations = [x._replace(series=names[x.series]) for x in rows["index"]]
    check_coverage(tables["index"], observations, years.tolist(), of, faults, end=False)
    found, notes = indices.gather(tables["index"], observations, faults)
    for index in found:
        if (twice := np.diff(index.time // 1) == 0).any():
            cause = (
                f"{index.name} has two values in {spans(index.time[1:][twice])}. Make each a series, "
                "which gives each its own catchability."
            )
            faults.add(tables["index"].source, cause)

    bins, samples = np.zeros(0, int), dict[str, Samples]()
    if sampled:
        if not sampled[0].series and len(fleets) > 1:
            raise InputError(
                f"{tables['compositions'].source}: needs a series column to name the fleet."
            )
        names[""] = fleets[0]
        bins, samples, more = compositions.gather(tables["compositions"], sampled, names, faults)
        notes += more + [f"The age samples were taken as those of {fleets[0]}."] * (
            not sampled[0].series
        )
    for series, own in samples.items():
        if (outside := (own.years < years[0]) | (own.years > years[-1])).any():
            faults.add(
                own.places[outside.argmax()],
                f"{series} has age samples for {spans(own.years[outside])}, but the catch runs from "
                f"{years[0]} to {years[-1]}. Add the catch of those years. If you remove these "
                "rows instead, the fit goes without them.",
            )

    ages, biology = np.arange(span[0], span[1] + 1) if span else bins, dict[str, Schedule]()
    if "biology" in rows:
        if not rows["biology"]:
            raise InputError(f"{tables['biology'].source}: there are no rows{of}.")
        listed, biology, more = schedules.gather(
            tables["biology"], rows["biology"], years, fill, faults
        )
        schedules.record_rows_outside(tables["biology"], rows["biology"], years)
        notes += more
        if span is None:
            ages = listed
        elif span[0] < listed[0] or span[1] > listed[-1]:
            cause = f"it has ages {spans(listed)}, but ages is {list(span)}."
            faults.add(tables["biology"].source, cause)
        elif len(ages) < len(listed):
            fished = [samples[x] for x in fleets if x in samples]
            biology, more = _on_fewer_ages(biology, listed, ages, years, bins, fished)
            notes += more
    if len(ages) < FEWEST_AGES or (np.diff(ages) != 1).any():
        raise InputError(
            f"The model{of} needs at least {FEWEST_AGES} ages in a row, and has {spans(ages) or 'none'}. "
            "They come from the biology table, or else from the setting ages or the compositions."
        )
    matrices = {}
    if "ageing" in rows:
        if not samples:
            raise InputError(
                f"{tables['ageing'].source}: there are no age samples{of} to apply it to."
            )
        matrices = ageing.gather(tables["ageing"], rows["ageing"], bins, ages, faults)
    faults.check()
    for own in samples.values():
        for label, place in zip(own.ageing, own.places, strict=True):
            if fold(label) not in (matrices or {""}):
                known = (
                    f"its keys are {', '.join(matrices)[:200]}"
                    if any(matrices)
                    else "there are none"
                )
                faults.add(place, f"the ageing key {label!r} is not in an ageing table: {known}.")
    return AgedStock(
        name,
        years,
        ages,
        fleets,
        catch,
        catch_sd,
        found,
        bins,
        samples,
        matrices,
        biology,
        tuple(notes),
        idle,
    )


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


def _idle_fleets(
    table: Table, rows: list[catches.Catch], sampled: set[str | None], of: str, faults: Faults
) -> tuple[str, ...]:
    """Return the fleets that caught nothing in any year, unless no fleet caught anything."""
    active = {row.fleet for row in rows if row.value}
    idle = tuple(sorted({row.fleet for row in rows} - active)) if active else ()
    for fleet in idle:
        reason = "This fleet caught nothing in any year, so the model has no such fleet."
        table.leave_out("series", f"the fleet {fleet}{of}", reason)
        if fleet in sampled:
            faults.add(table.source, f"every catch{of} by {fleet} is zero, but it has age samples.")
    return idle


def _catch(
    table: Table, rows: list[catches.Catch], idle: tuple[str, ...], of: str, faults: Faults
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, np.ndarray]:
    """The fleets, the years, and the catch and its SD by both."""
    grouped = defaultdict(list)
    for row in rows:
        grouped[row.fleet].append(row)
    fleets = tuple(sorted(grouped.keys() - set(idle), key=str.casefold))
    if len(fleets) > MOST_FLEETS:
        raise InputError(
            f"{table.source}: there are {len(fleets)} fleets; the limit is {MOST_FLEETS}."
        )
    years, series = sorted({row.year for row in rows}), []
    for fleet in fleets:
        whose = of + f" by {fleet}" * (len(fleets) > 1)
        if absent := set(years) - {row.year for row in grouped[fleet]}:
            cause = f"there is no catch{whose} for {spans(absent)}. Write 0 if none was taken."
            faults.add(table.source, cause)
        else:
            series.append(catches.by_year(table, grouped[fleet], whose, faults))
    faults.check()
    catch, sd = np.array([[(x.value, x.log_sd) for x in own.values()] for own in series]).T
    return fleets, np.array(years), catch, sd


def _check_weights(stock: AgedStock, table: Table, faults: Faults) -> None:
    """Refuse a weight of zero for fish that were caught, or that are mostly mature."""

    def refuse(schedule: Schedule | None, wrong: np.ndarray, cause: str) -> None:
        if schedule is None or table.allows_extremes:
            return
        wrong = wrong & (schedule.values == 0)
        for line in np.unique(schedule.lines[wrong]):
            year, age = np.argwhere(wrong & (schedule.lines == line))[0]
            place = table.place(line) if line else table.source
            where = f"{place} (year {stock.years[year]}, age {stock.ages[age]})"
            faults.add(where, f"{schedule.title} is 0, but {cause}.")

    for fleet in stock.fleets:
        caught = np.zeros((len(stock.years), len(stock.ages)), bool)
        if own := stock.samples.get(fleet):
            inside = np.isin(stock.bins, stock.ages)
            cells = np.ix_(own.years - stock.years[0], stock.bins[inside] - stock.ages[0])
            caught[cells] = own.amounts[:, inside] > 0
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
