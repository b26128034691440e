"""Build the production model's estimation problem from a stock and a study's settings."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Array

from jaxfish.assessment_problem import AssessmentProblem, starts_of
from jaxfish.assessments import overrides
from jaxfish.assessments.production.inputs import ProductionInputs
from jaxfish.assessments.production.model import Production
from jaxfish.assessments.production.settings import LATE, ProductionSettings
from jaxfish.assessments.production.units import apply_timing
from jaxfish.data.labels import ObservedColumn
from jaxfish.errors import InputError
from jaxfish.inference.hierarchy.panel import alike
from jaxfish.inference.model import Columns, Parameter
from jaxfish.inference.problem import YEAR_BLOCK
from jaxfish.management.traced import Real
from jaxfish.settings.common import Key
from jaxfish.settings.stated_assumptions import stated_assumptions

Years = TypeVar("Years", np.ndarray, Array)

# The series are padded to one of these counts, so that most stocks share a compiled program.
_SERIES_SIZES = (2, 8, 16, 32, 64)
_ROWS = 16  # a panel's years are padded to a multiple of this
_OBSERVED = {"log_index": ObservedColumn("index")}
_AXES = dict.fromkeys(("q", "extra_sd"), ("series",))
# A parameter's default prior is dropped if the study has a prior on one of these quantities.
_REPLACED_BY = {"K": {"MSY", "BMSY"}, "r": {"FMSY", "UMSY"}}


def padded_series(count: int) -> int:
    """Return the length of the axis that holds this many series."""
    return min(size for size in _SERIES_SIZES if size >= count)


def cells(stock: ProductionInputs) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Yield, for each series, its values' rows, their slots among that year's values, and its column."""
    for column, index in enumerate(stock.indices):
        rows = np.floor(index.time).astype(int) - stock.years[0]
        yield rows, np.arange(len(rows)) - np.searchsorted(rows, rows), column


def _slots(stock: ProductionInputs) -> int:
    return max(slot.max() + 1 for _, slot, _ in cells(stock))


def calm(years: Years, first: Real, last: Real) -> Years:
    """Return 1 for each year that ends without process error, and 0 for the others.

    A year ends without it if the next year lies outside `first` to `last`.
    """
    return 1.0 * ((years + 1 < first) | (years + 1 > last))


def index_arrays(
    stock: ProductionInputs, slots: int | None = None, series: int | None = None
) -> np.ndarray:
    """Return the indices' times, logs and log SDs, each by year and series, with NaN in the gaps.

    If any series is observed twice in a year, an axis of `slots` lies between those two. A survey at
    the very end of the last year gets a further row.
    """
    places = list(cells(stock))
    rows = max(len(stock.years), *(row[-1] + 1 for row, _, _ in places))
    series = series or padded_series(len(places))
    table = np.full((3, rows, slots or _slots(stock), series), np.nan)
    for index, place in zip(stock.indices, places, strict=True):
        table[:, *place] = index.time, np.log(index.value), index.log_sd
    return table[:, :, 0] if table.shape[2] == 1 else table


def columns(
    stock: ProductionInputs, use_cv: bool, layout: tuple[int, int] | None = None
) -> tuple[Columns, np.ndarray]:
    """Return the model's data columns, and the time of each index observation.

    A row that is added for a survey at the end of the last year has no catch. `layout` gives the
    lengths of the indices' last two axes, which are slots and series.
    """
    times, logs, sds = index_arrays(stock, *layout or ())
    rows = len(logs)
    seen, catch = np.isfinite(logs), np.zeros(rows)
    catch[: len(stock.catch)] = stock.catch
    return {
        "year": stock.years[0] + np.arange(rows),
        "catch": catch,
        "log_index": logs,
        "timing": np.where(seen, times - np.floor(times), 0.0),
        "known_sd": np.where(seen, sds * use_cv, 1.0),
    }, times


def _replaced_priors(settings: ProductionSettings, stock: ProductionInputs) -> set[str]:
    """Return the parameters whose default prior is replaced by one on a quantity derived from them."""
    given = set(map(Key.parse, settings.priors))
    replaced = {name for name, by in _REPLACED_BY.items() if by & {key.name for key in given}}
    informing = {Key(name, str(stock.years[0])) for name in ("depletion", "b_bmsy")}
    if given & (informing | {Key(LATE, None)} if stock.earlier_catch else informing):
        replaced.add("initial_depletion")
    return replaced


def _changes(
    declared: Mapping[str, Parameter], settings: ProductionSettings, stock: ProductionInputs
) -> Iterator[overrides.Override]:
    """Yield the settings' changes to the declared parameters. Of two that conflict, the later wins."""
    for name in _replaced_priors(settings, stock) if settings.default_priors else declared:
        yield "priors", Key(name, None), "none"
    depletion = settings.first_depletion(int(stock.years[0]), stock.earlier_catch > 0)
    if depletion != "estimate":
        yield "fixed", Key("initial_depletion", None), depletion
    for table, _, key, value in settings.named():
        yield table, Key("FMSY", None) if key.name == "UMSY" else key, value


def _notes(stock: ProductionInputs, settings: ProductionSettings) -> Iterator[str]:
    yield from stock.notes
    for index in stock.indices:
        if len(index.value) == 1:
            yield f"{index.name} has one value, which informs only its own q, unless q is known."


def _constants(stock: ProductionInputs, settings: ProductionSettings) -> dict[str, Parameter]:
    given = {
        "process_limit": settings.process_limit,
        "_calm": settings.process_years and 1.0,
        "_total_catch": LATE in settings.priors and stock.earlier_catch + stock.catch.sum(),
    }
    return {name: Parameter(x, fixed=True) for name, x in given.items() if x}


def assessment_problem(
    stock: ProductionInputs,
    settings: ProductionSettings,
    block: int = YEAR_BLOCK,
    layout: tuple[int, int] | None = None,
) -> AssessmentProblem:
    """Return the stock's estimation problem, with its years padded to a multiple of `block`."""
    settings = settings.of(stock.name)
    stock, model = apply_timing(stock, settings), Production(settings.process_error)
    data, times = columns(stock, settings.uses_cv, layout)
    if settings.process_years:
        data = {**data, "calm": calm(data["year"], *settings.process_years)}
    names = [index.name for index in stock.indices]
    labels = dict.fromkeys(("q", "extra_sd", "log_index"), (names,))
    declared = model.parameters(data)
    if settings.shape == "estimate":
        declared["shape"] = dataclasses.replace(declared["shape"], fixed=False)
    else:
        declared["shape"] = dataclasses.replace(declared["shape"], start=settings.shape)
    changes = _changes(declared, settings, stock)
    needs_prior = declared.keys() - {"q"} - _replaced_priors(settings, stock)
    parameters, priors = overrides.apply(declared, changes, labels, settings, needs_prior)
    searched = [name for name, parameter in declared.items() if parameter.fixed is not True]
    if not settings.integrate:
        searched.remove("process_sd")
    parameters |= _constants(stock, settings)
    is_late = np.array(stock.earlier_catch > 0)
    priors = [dataclasses.replace(x, where=is_late) if x.quantity == LATE else x for x in priors]
    starts = starts_of(model, data, settings, parameters, priors, searched, block)
    if not settings.integrate:
        starts = tuple(dataclasses.replace(x, integrate=False) for x in starts)
    notes = tuple(_notes(stock, settings))
    stated = stated_assumptions(settings, int(stock.years[0]))
    return AssessmentProblem(
        stock.name,
        starts,
        stock.years,
        labels,
        {"log_index": times},
        notes,
        observed=_OBSERVED,
        axes=_AXES,
        stated=stated,
    )


def panel(
    stocks: Sequence[ProductionInputs], settings: ProductionSettings, rows: int = 0, series: int = 0
) -> list[AssessmentProblem]:
    """Return the stocks' problems padded to a common layout, with at least this many rows and series."""
    rows = max(rows, *(len(x.years) + 2 for x in stocks))
    series = max(series, *(len(x.indices) for x in stocks))
    slots = max(_slots(apply_timing(x, settings.of(x.name))) for x in stocks)
    layout = slots, series + series % 2
    cases = [assessment_problem(x, settings, -(-rows // _ROWS) * _ROWS, layout) for x in stocks]
    if unlike := [
        x for x in cases if x.starts[0].values.keys() != cases[0].starts[0].values.keys()
    ]:
        raise InputError(
            f"priors.{LATE}: give it for all stocks, and not only for some as {unlike[0].stock}."
        )
    starts = zip(*map(alike, zip(*(x.starts for x in cases), strict=True)), strict=True)
    return [
        dataclasses.replace(x, starts=problems) for x, problems in zip(cases, starts, strict=True)
    ]
