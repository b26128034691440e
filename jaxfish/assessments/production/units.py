"""Turn a study's data into the stocks to fit: labelled, perhaps pooled, and cut to their years.

Settings that do not suit those stocks are refused here, without JAX.
"""

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from jaxfish.assessments import fixed_values
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.production import inputs, pooling
from jaxfish.assessments.production.inputs import ProductionInputs
from jaxfish.assessments.production.settings import (
    BOUNDS,
    BY_SERIES,
    FLOWS,
    STATES,
    ProductionSettings,
    capacity_bounds,
)
from jaxfish.data import groups, index_columns, indices
from jaxfish.data.catches import FEWEST_YEARS
from jaxfish.data.checks import Faults, fold, spellings
from jaxfish.data.indices import FEWEST_OBSERVATIONS, too_few
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables import titles
from jaxfish.data.tables.table import Table, key
from jaxfish.errors import InputError
from jaxfish.settings.common import Key, unknown

MOST_SHARING = 500  # the most stocks in a hierarchy
_MOST_SHOWN = 50
_UNREAD = {
    "cv": "The indices' CVs were not used: each series has one SD. Set use_cv=true to use them.",
    "sd_factor": "It is SPiCT's weight on each value, which only continuous_production takes. In "
    "this model a cv column weights the years.",
}
EitherSettings = ProductionSettings | ContinuousSettings
SettingFaults = Iterator[tuple[str, str]]
"""Pairs of a setting that is wrong and the cause."""


def refuse(source: str, setting_faults: SettingFaults) -> None:
    """Raise one `InputError` that lists all the wrong settings, if there are any."""
    if lines := [f"{source}, {where}: {cause}" for where, cause in setting_faults]:
        raise InputError("\n".join(lines[:_MOST_SHOWN]))


def record_unfitted(
    tables: Mapping[str, Table],
    stocks: Sequence[ProductionInputs],
    settings: EitherSettings,
    unread: Collection[str],
) -> None:
    """Record the series that no stock fits, and the kinds of error column that are `unread`."""
    if "index" not in tables:
        return
    index, fitted = tables["index"], {x.name for stock in stocks for x in stock.indices}
    reason = "The setting series, first_year or stock leaves it out."
    indices.leave_out_series(
        index, fitted, reason, warning=not settings.stock or bool(settings.series)
    )
    for column, (meaning, _) in index_columns.meanings(index).items():
        entry = index.ledger.get(("column", index.header[column]))
        kind = "sd_factor" if meaning == "sd_factor" else "cv"
        if entry and entry.status != "unused" and meaning in titles.ERRORS and kind in unread:
            is_filled = bool(index_columns.filled_cells(index, column))
            index.leave_out("column", index.header[column], _UNREAD[kind], is_filled)
    if "se" in tables and "cv" in unread:
        for column in set(range(len(tables["se"].header))) - {
            *index_columns.label_columns(tables["se"])
        }:
            tables["se"].leave_out("column", tables["se"].header[column], _UNREAD["cv"])


def _levels(settings: ProductionSettings) -> dict[str, str]:
    """Return each grouping level that the hierarchy names, with the setting that names it."""
    return {
        level: f"hierarchy.{name}"
        for name, sharing in settings.hierarchy.items()
        for level in filter(None, [sharing.within, *sharing.levels])
    }


def _attach_labels(
    settings: ProductionSettings, stocks: Sequence[ProductionInputs]
) -> list[ProductionInputs]:
    given = {fold(name): entry.labels for name, entry in settings.stocks.items()}
    each = [
        dict(stock.labels) | {key(title): x for title, x in given.get(fold(stock.name), {}).items()}
        for stock in stocks
    ]
    spelling = spellings(x for entry in each for x in entry.values())
    return [
        dataclasses.replace(stock, labels={title: spelling[x] for title, x in entry.items()})
        for stock, entry in zip(stocks, each, strict=True)
    ]


def _missing_labels(stocks: Sequence[ProductionInputs], levels: Mapping[str, str]) -> SettingFaults:
    for level, where in levels.items():
        for stock in (x for x in stocks if not groups.group_of(x.name, x.labels.items(), level)):
            advice = (
                f"Give the catch table a column called {level}, or set stocks.NAME.labels.{level}."
            )
            yield where, f"{stock.name} has no {level}. {advice}"


def unknown_series(
    settings: EitherSettings,
    stocks: Sequence[ProductionInputs],
    by_series: Sequence[str] = BY_SERIES,
) -> SettingFaults:
    """Yield each setting that names a series which no stock has, with the cause."""
    series = {fold(index.name): index.name for stock in stocks for index in stock.indices}
    wanted: list[tuple[str, str | None]] = [("series", name) for name in settings.series or ()]
    wanted += [(f"timing.{name}", name) for name in settings.timing]
    wanted += [(f"{t}.{x}", k.element) for t, x, k, _ in settings.named() if k.name in by_series]
    wanted += [(f"hierarchy.{x}", Key.parse(x).element) for x in getattr(settings, "hierarchy", ())]
    for where, name in wanted:
        if name is not None and fold(name) not in series:
            yield where, unknown("series", name, series.values())


def from_year(stock: ProductionInputs, settings: EitherSettings, source: str) -> ProductionInputs:
    """Return the stock without its years before `first_year`."""
    first = settings.first_year
    if first == "index":
        first = int(min((x.time[0] for x in stock.indices), default=0))
    if isinstance(first, str) or first <= stock.years[0]:
        return stock
    kept = stock.years >= first
    if np.isfinite(stock.catch[kept]).sum() < FEWEST_YEARS or not (stock.catch[kept] > 0).any():
        raise InputError(
            f"{source}, first_year: {stock.name} needs {FEWEST_YEARS} years from {first} on, and some "
            "catch in them."
        )
    later = tuple(x.since(first) for x in stock.indices if x.time[-1] >= first)
    notes = [f"{stock.name} is modelled from {first}, and its earlier data are left out."]
    return ProductionInputs(
        stock.name, stock.years[kept], stock.catch[kept], later,
        (*stock.notes, *notes), stock.labels, stock.catch[~kept].sum(),
    )  # fmt: skip


def _setting_faults(settings: ProductionSettings, stock: ProductionInputs) -> SettingFaults:
    first, last = int(stock.years[0]), int(stock.years[-1])
    unfished = settings.first_depletion(first, stock.earlier_catch > 0) == 1
    if not settings.integrate and "process_sd" not in settings.fixed:
        yield "integrate", "the joint mode of process_sd is 0, so set fixed.process_sd."
    if settings.process_years and not (
        settings.process_years[0] <= last + 1 and settings.process_years[1] > first
    ):
        yield (
            "process_years",
            f"{stock.name} has none of these. For no process error at all, set process_error = false.",
        )
    for table, text, (name, element), value in settings.named():
        where = f"{table}.{text}"
        if name in STATES + FLOWS:
            year, end = int(element or 0), last + (name in STATES)
            if not first <= year <= end:
                yield where, f"{name} runs from {first} to {end}."
            elif name in FLOWS and stock.catch[year - first] == 0:
                yield where, f"nothing was caught in {year}, so {name} is zero."
        if name == "initial_depletion" and value != "none" and unfished:
            yield where, 'with no prior it is fixed at 1. Set initial_depletion = "estimate".'
        if (table, name, value) == ("fixed", "extra_sd", 0):
            for index in stock.indices:
                chosen = element is None or fold(element) == fold(index.name)
                if chosen and not (settings.uses_cv and index.log_sd.all()):
                    yield where, f"{index.name} needs a CV in use in every year for this."
    yield from fixed_values.setting_faults(
        settings, BOUNDS | {"K": capacity_bounds(stock.catch.max())}
    )
    yield from timing_faults(settings, stock)
    for index in (x for x in apply_timing(stock, settings).indices if x.time[-1] > last + 1):
        yield f"timing.{index.name}", f"a survey during {last + 1} needs that year's catch."


def timing_faults(settings: EitherSettings, stock: ProductionInputs) -> SettingFaults:
    """Yield each `timing` setting for a series whose years already have fractions, with the cause."""
    for index in stock.indices:
        if fold(index.name) in map(fold, settings.timing) and (index.time % 1).any():
            yield f"timing.{index.name}", "its years already have fractions. Use one or the other."


def check_count(stock: ProductionInputs, table: Table, fewest: int = FEWEST_OBSERVATIONS) -> None:
    """Refuse a stock that the settings leave with too few index values."""
    if (count := sum(len(x.time) for x in stock.indices)) < fewest:
        cause = too_few(count, f" of {stock.name} in the series and years in use", fewest)
        raise InputError(f"{table.source}: {cause}")


def _stock_faults(
    settings: ProductionSettings,
    stocks: Sequence[ProductionInputs],
    known: Sequence[ProductionInputs],
) -> SettingFaults:
    if settings.hierarchy and not 2 <= len(stocks) <= MOST_SHARING:
        yield "hierarchy", f"it takes 2 to {MOST_SHARING} stocks, and this study has {len(stocks)}."
    fitted, read = ({fold(x.name): x.name for x in each} for each in (stocks, known))
    for name, stock_settings in settings.stocks.items():
        labels_only = fold(name) in read and stock_settings == type(stock_settings)(
            labels=stock_settings.labels
        )
        if not (fold(name) in fitted or labels_only or settings.stock):
            yield f"stocks.{name}", unknown("stock", name, [*fitted.values()][:20])


def read(
    settings: ProductionSettings, tables: Mapping[str, Table], faults: Faults
) -> list[StockData]:
    """Return the stocks in these tables, with the labels by which they are pooled or share priors."""
    levels = [*_levels(settings), *filter(None, [settings.pool])]
    (catch, index), labels = groups.labelled(
        [tables["catch"], tables["index"]], settings.stock_columns or (), levels
    )
    only = None if settings.pool else settings.stock
    stocks = inputs.read({**tables, "catch": catch, "index": index}, only, faults)
    if not labels:
        return stocks
    return [dataclasses.replace(x, labels=labels.get(fold(x.name), {})) for x in stocks]


def units(
    settings: ProductionSettings, data: Sequence[StockData], source: str, faults: Faults
) -> list[ProductionInputs]:
    """Return these stocks, or their pools, checked against the settings."""
    levels, pool = _levels(settings), {settings.pool: "pool"} if settings.pool else {}
    # In a hierarchy, a stock with almost no data can borrow strength from the others.
    fewest = 1 if settings.hierarchy else FEWEST_OBSERVATIONS
    given = _attach_labels(
        settings, [inputs.arrange(x, faults, 0 if pool else fewest) for x in data]
    )
    faults.check()
    tables, catch, index = data[0].tables, data[0].table("catch"), data[0].table("index")
    if settings.stock_columns and not tables:
        raise InputError(f"{source}, stock_columns: simulated stocks have their names already.")
    refuse(source, unknown_series(settings, given))
    stocks = given
    if wanted := {*map(fold, settings.series or ())}:
        stocks = [
            dataclasses.replace(x, indices=tuple(i for i in x.indices if fold(i.name) in wanted))
            for x in stocks
        ]
    if settings.pool:
        refuse(source, _missing_labels(stocks, pool))
        stocks = _attach_labels(settings, pooling.pooled(stocks, settings.pool, catch.source))
        names = [x.name for x in stocks]
        if not (stocks := [x for x in stocks if fold(settings.stock or x.name) == fold(x.name)]):
            raise InputError(f"{source}, stock: {unknown('pool', str(settings.stock), names)}")
    refuse(source, _stock_faults(settings, stocks, given))
    refuse(source, _missing_labels(stocks, levels))

    checked = []
    for stock in stocks:
        stock_settings = settings.of(stock.name, source)
        if stock_settings is not settings:
            refuse(f"{source}, stocks.{stock.name}", unknown_series(stock_settings, given))
        checked.append(stock := from_year(stock, stock_settings, source))
        check_count(stock, index, fewest)
        refuse(source, _setting_faults(stock_settings, stock))
    uses_cv = any(settings.of(stock.name).uses_cv for stock in checked)
    record_unfitted(tables, checked, settings, ["sd_factor"] if uses_cv else ["sd_factor", "cv"])
    return checked


def apply_timing(stock: ProductionInputs, settings: EitherSettings) -> ProductionInputs:
    """Return the stock with each series moved to the time of year that the setting `timing` gives."""
    timing = {fold(name): shift for name, shift in settings.timing.items()}
    moved = tuple(
        dataclasses.replace(x, time=np.round(x.time + timing.get(fold(x.name), 0), 12))
        for x in stock.indices
    )
    return dataclasses.replace(stock, indices=moved) if timing else stock
