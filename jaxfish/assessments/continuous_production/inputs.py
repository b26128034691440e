"""Turn a study's data into the stocks to fit, and refuse settings that do not suit them, without JAX."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxfish.assessments import fixed_values
from jaxfish.assessments.continuous_production import option_faults
from jaxfish.assessments.continuous_production.options import OSCILLATOR, Options
from jaxfish.assessments.continuous_production.settings import (
    BY_SERIES,
    YEARLY,
    ContinuousSettings,
    scale_bounds,
)
from jaxfish.assessments.continuous_production.stock import ContinuousInputs
from jaxfish.assessments.production import inputs, units
from jaxfish.assessments.production.inputs import LONGEST_WITHOUT_CATCH, ProductionInputs
from jaxfish.data import catches, covariates, indices, periods, stocks
from jaxfish.data.checks import Faults, fold, spans
from jaxfish.data.indices import FEWEST_OBSERVATIONS
from jaxfish.data.observations import Observations
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table
from jaxfish.errors import InputError


def read(tables: Mapping[str, Table], only: str | None, faults: Faults) -> list[StockData]:
    """Return the stocks in these tables. `only` picks one stock, or names one that has no name."""
    if not tables.keys() & {"index", "effort"}:
        raise InputError(
            f"{tables['catch'].source}: there is no index.csv beside it, and no effort.csv. The model "
            "needs one of them. If a table has another name, give it with the key index or effort."
        )
    if "index" not in tables and "se" in tables:
        raise InputError(
            f"{tables['se'].source}: it gives errors of indices, but there is no index."
        )
    readers: dict[str, stocks.Reader] = {
        "effort": periods.read_effort,
        "covariate": covariates.read,
    }
    if periods.has_periods(tables["catch"]):
        readers["catch"] = periods.read_catch
    return inputs.read(tables, only, faults, gaps=True, readers=readers)


def _one_series(data: StockData, kind: str) -> Observations | None:
    series = next((x for x in data.observations if x.kind == kind and x.size), None)
    if series is None and kind in data.tables and not data.is_one_of_several:
        data.tables[kind].leave_out("rows", "all its rows", "None of them has a value.")
    return series


def _arranged(data: StockData, steps: int, faults: Faults) -> ContinuousInputs:
    """Return a stock's data in order of time, and note where they do not suit each other."""
    (given,), effort = data.series("catch"), _one_series(data, "effort")
    covariate, table = _one_series(data, "covariate"), data.table("catch")
    if periods.SPAN in given.details:
        given = periods.completed(table, given, faults)
        others = (x for x in data.observations if x.kind != "catch")
        data = dataclasses.replace(data, observations=(periods.yearly_rates(given), *others))
    stock = inputs.arrange(data, faults, 0 if effort else FEWEST_OBSERVATIONS, gaps=True)
    if periods.SPAN not in given.details:
        given = periods.completed(table, catches.by_year(table, given, "", Faults(), False), faults)
    if effort is not None:
        effort = periods.completed(data.table("effort"), effort, faults)
        gaps = np.maximum(stock.years[0] - effort.time, effort.time - stock.years[-1])
        if gaps.max() > LONGEST_WITHOUT_CATCH:
            cause = f"it is over {LONGEST_WITHOUT_CATCH} years from any catch. Check the year."
            faults.add(data.table("effort").place(effort.line[gaps.argmax()]), cause)
    if covariate is not None:
        covariate = covariates.completed(data.table("covariate"), covariate, faults)
    return ContinuousInputs(
        **vars(stock), catches=given, effort=effort, covariate=covariate, steps=steps
    )


def _since_first_year(
    stock: ContinuousInputs, settings: ContinuousSettings, source: str
) -> ContinuousInputs:
    """Return the stock without the data that the setting `first_year` leaves out."""
    whole = _spanned(stock)
    cut: ProductionInputs = units.from_year(whole, settings, source)
    if cut is whole:
        return whole
    first, effort = int(cut.years[0]), stock.effort and stock.effort.since(int(cut.years[0]))
    return dataclasses.replace(
        stock,
        **vars(cut),
        catches=stock.catches.since(first),
        effort=effort if effort and effort.size else None,
    )


def _spanned(stock: ContinuousInputs) -> ContinuousInputs:
    """Return the stock with every year from its first observation to its last, and NaN for no catch."""
    return inputs.spanned(
        stock, () if stock.effort is None else periods.yearly_rates(stock.effort).year
    )


def _start(stock: ContinuousInputs, settings: ContinuousSettings) -> float:
    """Return the time of the first grid point.

    As in SPiCT, it is that of the first observation. A study of calendar years that has no table `spict`
    begins with the first of those years.
    """
    year, steps = stock.years[0], settings.steps
    if settings.spict is None and all(map(periods.are_calendar_years, stock.totals)):
        return float(year)
    points = [stock.points(x.time[0]) for x in stock.totals]
    points += [stock.points(x.time[0] - 0.5 / steps) for x in stock.indices]
    return float(year + np.clip(min(points), 0, steps - 1) / steps)


def _series_order(stock: ContinuousInputs, settings: ContinuousSettings) -> tuple[str, ...] | None:
    """Return the indices' names in the order of SPiCT's lists, or None if that order is not clear.

    It is the order of the setting `series`, or of the numbers in names such as index1. Failing those, the
    order of the table must be that of the alphabet.
    """
    names = [index.name for index in stock.indices]
    if settings.series:
        by_fold = {fold(name): name for name in names}
        return tuple(dict.fromkeys(by_fold[x] for x in map(fold, settings.series) if x in by_fold))
    numbered = [re.fullmatch(r"(\D*)(\d{1,9})", name) for name in names]
    if all(numbered) and len({x[1] for x in numbered if x}) == 1:
        return tuple(x[0] for x in sorted(filter(None, numbered), key=lambda x: int(x[2])))
    first_lines = [index.line.min() for index in stock.indices]
    is_clear = all(np.diff(first_lines) > 0) or not settings.options.depends_on_order
    return tuple(names) if is_clear else None


def _without_zeros(stock: ContinuousInputs, settings: ContinuousSettings) -> ContinuousInputs:
    """Return the stock with each catch of zero replaced, because a lognormal error cannot produce one."""
    records, instead = stock.catches, settings.zero_catch
    if not (zero := records.value == 0).any():
        return stock
    taken = "missing, so that F is taken to go on as before" if instead == "missing" else instead
    note = f"The catch of 0 in {spans(records.year[zero])} is treated as {taken}."
    if isinstance(instead, float):
        records = dataclasses.replace(records, value=np.where(zero, instead, records.value))
    else:
        records = records.select(~zero)
    return dataclasses.replace(stock.with_catches(records), notes=(*stock.notes, note))


def _setting_faults(settings: ContinuousSettings, stock: ContinuousInputs) -> units.SettingFaults:
    if (zero := stock.catches.value == 0).any() and settings.zero_catch is None:
        yield "zero_catch", (
            f"the catch of {stock.name} is 0 in {spans(stock.catches.year[zero])}, and this model takes logs "
            "of catches. If the fishery was closed, set zero_catch to a small catch to use instead. If "
            'the catch is unknown, set it to "missing", as SPiCT does, or leave those cells empty.'
        )  # fmt: skip
    yield from fixed_values.setting_faults(settings, scale_bounds(np.nanmax(stock.catch)))
    first, last = stock.years[0], stock.years[-1] + 1
    for table, text, (name, element), _ in settings.named():
        if name in YEARLY and not first <= int(element or 0) <= last:
            yield f"{table}.{text}", f"{name} runs from {first} to {last}."


def _steps_covered(stock: ContinuousInputs, records: Observations) -> np.ndarray:
    return stock.points(periods.ends(records)) - stock.points(records.time)


def _check_periods(data: StockData, stock: ContinuousInputs, faults: Faults) -> None:
    """Note the first period of the catch or the effort that no step of the model lies in."""
    for records in stock.totals:
        for line in records.line[_steps_covered(stock, records) < 1][:1]:
            faults.add(
                data.table(records.kind).place(line),
                f"its period holds none of the model's steps, which are {1 / stock.steps:g} years apart. "
                "Add it to a neighbour, or set a smaller spict.dteuler.",
            )


def _notes(options: Options) -> Iterator[str]:
    stock, spict = options.stock, options.spict
    if (unknown := np.isnan(stock.catch)).any():
        yield f"There is no catch for {spans(stock.years[unknown])}, so it is estimated."
    if stock.start % 1:
        yield f"The model begins at {stock.start:g}, so the series' values for {stock.years[0]} are of then."
    if spict.depends_on_order:
        yield f"The lists in spict take the indices in the order {', '.join(stock.series_order)}."
    if spict.regime_starts or spict.timevaryinggrowth or stock.covariate:
        yield (
            "Productivity changes, so the status is set against each year's reference points, which are "
            "the series msy, bmsy and fmsy. The estimates MSY, BMSY and FMSY are those of the last "
            "regime, without any covariate or random deviation."
        )
    if spict.prior_in_use("logFFmsy"):
        yield "The prior logFFmsy is counted twice, as it is in SPiCT."
    if any(phase > 1 for phase in spict.phases.values()):
        yield "Phases above 1 change nothing, since all the parameters are estimated together."
    if stock.effort is not None and not stock.indices:
        yield "There is no index. As in SPiCT, any prior on alpha then acts on 0.2 / process_sd."


def _first_seasonal(stock: ContinuousInputs) -> float:
    """Return the time of the first catch or effort that is of less than a year."""
    return min(x.time[x.details[periods.SPAN] < 1].min(initial=np.inf) for x in stock.totals)


def cautions(options: Options) -> Iterator[str]:
    """Yield what may make a fit of these data mislead, although SPiCT would fit them in the same way."""
    stock, steps, covariate = options.stock, options.settings.steps, options.stock.covariate
    for records in stock.totals:
        ratios = _steps_covered(stock, records) / steps / records.details[periods.SPAN]
        if (worst := np.abs(ratios - 1).max()) > 0.02:
            yield (
                f"The periods of the {records.kind} are not whole numbers of the model's steps, so some "
                f"are fitted as if they were {worst:.0%} longer or shorter. Set spict.dteuler to a "
                "step that divides them."
            )
    if options.season_type == OSCILLATOR and (late := _first_seasonal(stock)) > stock.start + 1:
        yield (
            f"No catch or effort shows the season before {late:g}, so the cycle of seasontype 2 is all "
            "but undetermined until then, and the fit may fail. If it does, use seasontype 1 or 3."
        )
    if covariate and (covariate.value.min() > 0 or covariate.value.max() < 0):
        yield (
            "The estimates MSY and FMSY, and any prior on r, are at a covariate of 0, which is outside "
            "its range. Subtract its mean from its values."
        )
    if covariate and max(covariate.time[0] - stock.start, stock.data_end - covariate.time[-1]) > 1:
        yield (
            f"The covariate runs from {covariate.time[0]:g} to {covariate.time[-1]:g}, but the data from "
            f"{stock.start:g} to {stock.data_end:g}. It is continued in a straight line, as in SPiCT. "
            "Give its values for the other years."
        )


def _checked(
    stock: ContinuousInputs, data: StockData, settings: ContinuousSettings, source: str
) -> ContinuousInputs:
    wanted = {*map(fold, settings.series or [x.name for x in stock.indices])}
    chosen = tuple(x for x in stock.indices if fold(x.name) in wanted)
    stock = dataclasses.replace(stock, indices=chosen)
    units.refuse(source, units.timing_faults(settings, stock))
    stock = dataclasses.replace(stock, indices=units.apply_timing(stock, settings).indices)
    stock = _since_first_year(stock, settings, source)
    if stock.effort is None:
        units.check_count(stock, data.table("index"))
    elif stock.effort.size < FEWEST_OBSERVATIONS:
        cause = indices.too_few(stock.effort.size, data.of, FEWEST_OBSERVATIONS)
        raise InputError(f"{data.table('effort').source}: {cause.replace('index', 'effort', 1)}")
    units.refuse(source, _setting_faults(settings, stock))
    if (order := _series_order(stock, settings)) is None:
        names = ", ".join(f'"{index.name}"' for index in stock.indices)
        raise InputError(
            f"{source}, spict: its lists have an entry for each index, but their order is not clear. "
            f"State it among the main settings, as in series = [{names}]."
        )
    stock = dataclasses.replace(stock, start=_start(stock, settings), series_order=order)
    _check_periods(data, stock, faults := Faults())
    faults.check()
    notes = tuple(_notes(Options(stock, settings)))
    stock = _without_zeros(dataclasses.replace(stock, notes=stock.notes + notes), settings)
    units.refuse(source, option_faults.setting_faults(Options(stock, settings)))
    return stock


def checked_inputs(
    settings: ContinuousSettings, data: Sequence[StockData], source: str, faults: Faults
) -> list[ContinuousInputs]:
    """Return the stocks, checked against the settings.

    Each stock's years run from its first observation to its last. A catch that is missing is NaN.
    """
    arranged = [_arranged(x, settings.steps, faults) for x in data]
    faults.check()
    units.refuse(source, units.unknown_series(settings, arranged, BY_SERIES))
    checked = [_checked(*pair, settings, source) for pair in zip(arranged, data, strict=True)]
    units.record_unfitted(data[0].tables, checked, settings, [] if settings.use_cv else ["cv"])
    return checked
