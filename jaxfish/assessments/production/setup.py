"""From a stock's tables and a study's settings to a problem for the core."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxfish.assessments import overrides
from jaxfish.assessments.case import Case, starts_of
from jaxfish.assessments.production.model import Production
from jaxfish.assessments.production.settings import ProductionSettings
from jaxfish.assessments.settings import Key
from jaxfish.data.stocks import Stock
from jaxfish.inference.model import Columns, Parameter
from jaxfish.inference.problem import YEAR_BLOCK

_SERIES_SIZES = (2, 8, 16, 32, 64)  # padded to one of these, so that most stocks share a program
_AXES = dict.fromkeys(("q", "extra_sd"), ("series",))
_REPLACED_BY = {"K": {"MSY", "BMSY"}, "r": {"FMSY", "UMSY"}}  # a default prior gives way to these


def cells(stock: Stock) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """For each series: its values' rows, their places among that year's values, and its column."""
    for column, index in enumerate(stock.indices):
        rows = np.floor(index.time).astype(int) - stock.years[0]
        yield rows, np.arange(len(rows)) - np.searchsorted(rows, rows), column


def columns(stock: Stock, use_cv: bool) -> tuple[Columns, np.ndarray]:
    """The model's data, and each observation's time.

    Indices are laid out by year and series, with an axis between if any is surveyed twice in a year.
    A survey at the very end of the last year gets a further row, in which nothing is caught.
    """
    places = list(cells(stock))
    rows = max(len(stock.years), *(row[-1] + 1 for row, _, _ in places))
    slots = max(slot.max() + 1 for _, slot, _ in places)
    series = next(size for size in _SERIES_SIZES if size >= len(places))
    times, logs, sds = np.full((3, rows, slots, series), np.nan)
    for index, place in zip(stock.indices, places, strict=True):
        times[place], logs[place], sds[place] = (
            index.time,
            np.log(index.value),
            index.log_sd * use_cv,
        )
    if slots == 1:
        times, logs, sds = times[:, 0], logs[:, 0], sds[:, 0]
    seen, catch = np.isfinite(logs), np.zeros(rows)
    catch[: len(stock.catch)] = stock.catch
    return {
        "year": stock.years[0] + np.arange(rows),
        "catch": catch,
        "log_index": logs,
        "timing": np.where(seen, times - np.floor(times), 0.0),
        "known_sd": np.where(seen, sds, 1.0),
    }, times


def _replaced(settings: ProductionSettings, first_year: int) -> set[str]:
    """The parameters whose default prior gives way to one on a quantity that follows from them."""
    given = set(map(Key.parse, settings.priors))
    found = {name for name, by in _REPLACED_BY.items() if by & {key.name for key in given}}
    if given & {Key(name, str(first_year)) for name in ("depletion", "b_bmsy")}:
        found.add("initial_depletion")
    return found


def _changes(
    declared: Mapping[str, Parameter], settings: ProductionSettings, first_year: int
) -> Iterator[overrides.Override]:
    """What the settings change in the declared parameters. Of two changes, the later wins."""
    for name in _replaced(settings, first_year) if settings.default_priors else declared:
        yield "priors", Key(name, None), "none"
    if (depletion := settings.first_depletion(first_year)) != "estimate":
        yield "fixed", Key("initial_depletion", None), depletion
    for table, _, key, value in settings.named():
        yield table, Key("FMSY", None) if key.name == "UMSY" else key, value


def _notes(stock: Stock, settings: ProductionSettings) -> Iterator[str]:
    yield from stock.notes
    if not settings.uses_cv and any(index.log_sd.any() for index in stock.indices):
        yield "The indices' CVs were not used: each series has one SD. Set use_cv=true to use them."
    for index in stock.indices:
        if len(index.value) == 1:
            yield f"{index.name} has one value, which informs only its own q, unless q is known."


def case(stock: Stock, settings: ProductionSettings, block: int = YEAR_BLOCK) -> Case:
    """The stock's problem under these settings, with its years padded to a multiple of `block`."""
    stock, model = settings.timed(stock), Production(settings.process_error)
    data, times = columns(stock, settings.uses_cv)
    names = [index.name for index in stock.indices]
    labels = dict.fromkeys(("q", "extra_sd", "log_index"), (names,))
    declared = model.parameters(data)
    shape: Any = {"fixed": False} if settings.shape == "estimate" else {"start": settings.shape}
    declared["shape"] = dataclasses.replace(declared["shape"], **shape)
    changes = _changes(declared, settings, first := int(stock.years[0]))
    needy = declared.keys() - {"q"} - _replaced(settings, first)
    parameters, priors = overrides.apply(declared, changes, labels, settings, needy)
    searched = [name for name, parameter in declared.items() if parameter.fixed is not True]
    starts = starts_of(model, data, settings, parameters, priors, searched, block)
    notes = tuple(_notes(stock, settings))
    return Case(stock.name, starts, stock.years, labels, {"log_index": times}, notes, axes=_AXES)
