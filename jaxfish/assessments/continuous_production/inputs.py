"""Turn a study's data into the stocks to fit, and refuse settings that do not suit them, without JAX."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfish.assessments import fixed_values
from jaxfish.assessments.continuous_production.settings import (
    BY_SERIES,
    YEARLY,
    ContinuousSettings,
    scale_bounds,
)
from jaxfish.assessments.production import inputs, units
from jaxfish.assessments.production.inputs import ProductionInputs
from jaxfish.data.checks import Faults, fold, spans
from jaxfish.data.stock_data import StockData


def _zeros(stock: ProductionInputs, settings: ContinuousSettings) -> ProductionInputs:
    """Return the stock with each catch of zero replaced, because a lognormal error cannot produce one."""
    zero, instead = stock.catch == 0, settings.zero_catch
    if not zero.any():
        return stock
    taken = "missing, so that F is taken to go on as before" if instead == "missing" else instead
    note = f"The catch of 0 in {spans(stock.years[zero])} is treated as {taken}."
    catch = np.where(zero, instead if isinstance(instead, float) else np.nan, stock.catch)
    return dataclasses.replace(stock, catch=catch, notes=(*stock.notes, note))


def _setting_faults(settings: ContinuousSettings, stock: ProductionInputs) -> units.SettingFaults:
    if (zero := stock.catch == 0).any() and settings.zero_catch is None:
        yield "zero_catch", (
            f"the catch of {stock.name} is 0 in {spans(stock.years[zero])}, and this model takes logs "
            "of catches. If the fishery was closed, set zero_catch to a small catch to use instead. If "
            'the catch is unknown, set it to "missing", as SPiCT does, or leave those cells empty.'
        )  # fmt: skip
    yield from fixed_values.setting_faults(settings, scale_bounds(np.nanmax(stock.catch)))
    first, last = stock.years[0], stock.years[-1] + 1
    for table, text, (name, element), _ in settings.named():
        if name in YEARLY and not first <= int(element or 0) <= last:
            yield f"{table}.{text}", f"{name} runs from {first} to {last}."


def _notes(stock: ProductionInputs) -> Iterator[str]:
    if (unknown := np.isnan(stock.catch)).any():
        yield f"There is no catch for {spans(stock.years[unknown])}, so it is estimated."


def checked_inputs(
    settings: ContinuousSettings, data: Sequence[StockData], source: str, faults: Faults
) -> list[ProductionInputs]:
    """Return the stocks, checked against the settings.

    Each stock's years run from its first observation to its last. A catch that is missing is NaN.
    """
    stocks, checked = [inputs.arrange(x, faults, gaps=True) for x in data], []
    faults.check()
    units.refuse(source, units.unknown_series(settings, stocks, BY_SERIES))
    for read in stocks:
        wanted = {*map(fold, settings.series or [x.name for x in read.indices])}
        chosen_indices = tuple(x for x in read.indices if fold(x.name) in wanted)
        stock = dataclasses.replace(read, indices=chosen_indices)
        units.refuse(source, units.timing_faults(settings, stock))
        stock = units.from_year(
            inputs.spanned(units.apply_timing(stock, settings)), settings, source
        )
        units.check_count(stock, data[0].table("index"))
        units.refuse(source, _setting_faults(settings, stock))
        stock = dataclasses.replace(stock, notes=(*stock.notes, *_notes(stock)))
        checked.append(_zeros(stock, settings))
    units.record_unfitted(data[0].tables, checked, settings, [] if settings.use_cv else ["cv"])
    return checked
