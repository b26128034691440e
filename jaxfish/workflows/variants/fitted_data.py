"""The data that a fit was made to, in a form that does not depend on how they were saved.

Series are matched by their values and not by their names, so the order of rows, the layout of a table
and the title of a column make no difference. The time within a year at which a survey is taken, and
natural mortality, are assumptions of the model and not data.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.data import columns, numbers, reader
from jaxfish.data.checks import fold, spans
from jaxfish.data.indices import Index
from jaxfish.data.table import Dialect
from jaxfish.errors import InputError
from jaxfish.results.result import Result
from jaxfish.settings.common import Key
from jaxfish.study.sources import RESOLVED
from jaxfish.study.study import Study, open_study

_ROUNDING = 1e-6  # This is the relative difference that single precision can make.
_CATCH, _FITTED_CATCH = "the catch", "the catch that is fitted with error"
_INDEX, _CVS, _SIZES = "the index", "the CVs of the index", "the sample sizes"
_OBSERVED = {
    "catch": _FITTED_CATCH,
    "index": _INDEX,
    "ages": "the age samples",
    "lengths": "the length samples",
    "prevalence": "the parasite samples",
}


class Series(NamedTuple):
    """One series of one kind of data. The first column of its `rows` is the year."""

    name: str
    rows: Float[np.ndarray, "row column"]


Kinds = dict[tuple[str, str], list[Series]]
"""Series by their stock, which is "" in a fit of one stock, and by their kind."""
Records = Iterator[tuple[str, Series]]


class FittedData(NamedTuple):
    """A fit's data.

    Attributes:
        observations: The values that its likelihood is of.
        inputs: The data that it takes as known, such as catches, CVs and sample sizes. This is None
            if they were not kept with the result.
    """

    observations: Kinds
    inputs: Kinds | None


def of_result(result: Result) -> FittedData:
    """Return the data of a fit that is in memory or was read from its folder."""
    inputs = None
    with contextlib.suppress(InputError):
        inputs = _inputs(result)
    return FittedData(_observations(result), inputs)


def differences(first: FittedData, second: FittedData) -> list[str]:
    """Return a phrase for each series that differs, such as "the catch in 1967-1979"."""
    pairs = [
        (place, first.observations.get(place, []), second.observations.get(place, []))
        for place in dict.fromkeys([*first.observations, *second.observations])
    ]
    if first.inputs and second.inputs:
        # An input that only one of the models takes is a difference between the models.
        shared = [place for place in first.inputs if place in second.inputs]
        pairs = [(x, first.inputs[x], second.inputs[x]) for x in shared] + pairs
    unmatched = {place: _unmatched(ours, theirs) for place, ours, theirs in pairs}
    phrases = []
    for (stock, kind), series in unmatched.items():
        # A change of an index also shows beside its CVs, and one of the catch in its fitted copy.
        cause = {_FITTED_CATCH: _CATCH, _CVS: _INDEX}.get(kind)
        told = unmatched.get((stock, cause or ""), {})
        for name, where in series.items():
            if not (name in told or (cause == _CATCH and told)):
                label = f" {name}" if kind in (_INDEX, _CVS) else f" of {name}"
                phrases.append(kind + (label if name else "") + (stock and f" of {stock}") + where)
    return phrases


def _is_same(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return ours.shape == theirs.shape and np.allclose(ours, theirs, _ROUNDING, 0, equal_nan=True)


def _unmatched(ours: Sequence[Series], theirs: Sequence[Series]) -> dict[str, str]:
    """Return each series that has no equal in the other fit, with words that say where it differs."""
    left, right = [], list(theirs)
    for series in ours:
        equals = [i for i, x in enumerate(right) if _is_same(series.rows, x.rows)]
        if equals:
            del right[equals[0]]
        else:
            left.append(series)
    places = {}
    for series in left:
        is_alone = len(left) == len(right) == 1
        partners = [i for i, x in enumerate(right) if is_alone or fold(x.name) == fold(series.name)]
        if not partners:
            places[series.name] = " (in only one of them)"
            continue
        a, b = series.rows, right.pop(partners[0]).rows
        years = np.union1d(a[:, 0], b[:, 0])
        changed = [int(x) for x in years if not _is_same(a[a[:, 0] == x], b[b[:, 0] == x])]
        places[series.name] = f" in {spans(changed)}" if any(changed) else ""
    return places | {x.name: " (in only one of them)" for x in right}


def _series(name: str, years: Any, *values: Any) -> Series:
    """Return a series from arrays whose first axis is that of `years`."""
    flat = [np.reshape(x, (len(years), -1)) for x in values]
    return Series(name, np.column_stack([np.floor(np.asarray(years) + 1e-9), *flat]))


def _observations(result: Result) -> Kinds:
    several, parts = len(result.summary["stocks"]) > 1, defaultdict(list)
    for label, stock, rows in result._fitted:
        title, element = Key.parse(label)
        if title not in _OBSERVED or (title == "index" and element is None):
            title, element = "index", label
        name, _, last = (element or "").rpartition(",")
        if numbers.is_number(last) and label != element:  # It is an age, a length or a season.
            place = float(last)
        else:
            name, place = element or "", -1.0
        part = _series(name, rows[:, 0], np.full(len(rows), place), rows[:, 1])
        parts[fold(stock) if several else "", _OBSERVED[title], name].append(part.rows)
    kinds: Kinds = {}
    for (stock, kind, name), blocks in parts.items():
        rows = np.concatenate(blocks)
        rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
        kinds.setdefault((stock, kind), []).append(Series(name, rows))
    return kinds


def _inputs(result: Result) -> Kinds | None:
    study = result._source
    if isinstance(study, Path):
        if result.summary["model"] not in _BY_MODEL:
            table = reader.read(study / RESOLVED / "data.csv", "data", Dialect())
            return _of_own_model(columns.from_table(table))
        study = open_study(study)
    if not isinstance(study, Study):
        return None
    if not study.stocks:
        return _of_own_model(study.columns)
    kinds: Kinds = {}
    for stock in study.stocks:
        owner = fold(stock.name) if len(study.stocks) > 1 else ""
        for kind, series in _BY_MODEL[study.model](stock, study.settings):
            kinds.setdefault((owner, kind), []).append(series)
    for name, estimate in result.summary["estimates"].items():
        if (key := Key.parse(name)).name == "sample_weight":  # Francis's method sets these.
            series = _series(key.element or "", [0], estimate["estimate"] or np.nan)
            kinds.setdefault(("", "the weight on the age samples"), []).append(series)
    return kinds


def _of_own_model(data: Any) -> Kinds:
    header, rows = columns.flattened(data)
    by_title = dict(zip(header, np.array(rows, float).T, strict=True))
    years = by_title.pop("year")
    return {("", f"the column {x}"): [_series("", years, by_title[x])] for x in by_title}


def _index_errors(indices: Sequence[Index], years: Callable[[Index], Any] | None = None) -> Records:
    """Yield each index's errors beside its values, so that two indices cannot swap them unseen."""
    for x in indices:
        yield _CVS, _series(x.name, years(x) if years else x.time, x.value, x.log_sd)


def _production(stock: Any, settings: Any) -> Records:
    yield _CATCH, _series("", stock.years, stock.catch)
    if settings.of(stock.name).uses_cv:
        yield from _index_errors(stock.indices)


def _continuous_production(stock: Any, settings: Any) -> Records:
    yield _CATCH, _series("", stock.years, stock.catch)
    if settings.use_cv:
        yield from _index_errors(stock.indices)
    for x in stock.indices:
        factors = np.ones(len(x.time)) if x.sd_factor is None else x.sd_factor
        yield "the SD factors", _series(x.name, x.time, factors)


def _catch_at_age(design: Any, settings: Any) -> Records:
    stock = design.stock
    for i, fleet in enumerate(stock.fleets):
        name = fleet if len(stock.fleets) > 1 else ""
        yield _CATCH, _series(name, stock.years, stock.catch[:, i])
        if not settings.exact_catch:
            yield "the CVs of the catch", _series(name, stock.years, design.catch_sd[:, i])
    yield from _index_errors(stock.indices)
    for name, sample in design.samples.items():
        taken = sample.size > 0
        yield _SIZES, _series(name, stock.years[taken], sample.size[taken])
    yield from _biology(stock.years, {name: x.values for name, x in stock.schedules.items()})


def _state_space_age(design: Any, _: Any) -> Records:
    catch = design.fleets[0]
    yield _CATCH, _series("", catch.years, np.where(catch.values > 0, catch.values, np.nan))
    yield from _biology(design.years, design.biology)


def _biology(years: np.ndarray, schedules: Any) -> Records:
    for name, values in schedules.items():
        if "weight" in name or name in ("maturity", "fecundity"):
            yield f"the {name} at age", _series("", years, values)


def _length(design: Any, settings: Any) -> Records:
    stock = design.stock

    def years(steps: np.ndarray) -> np.ndarray:
        return stock.years[0] + steps // design.seasons

    yield _CATCH, _series("", stock.years, stock.catch)
    for x in stock.indices:
        yield "the seasons", _series(x.name, years(x.time), x.time % design.seasons)
    if settings.use_cv:
        yield from _index_errors(stock.indices, lambda x: years(x.time))
    for name, x in design.samples.items():
        yield _SIZES, _series(name, years(x.steps), x.steps % design.seasons, x.sizes)


def _two_component(design: Any, settings: Any) -> Records:
    stock = design.stock
    yield _CATCH, _series("", stock.years, stock.catch, stock.catch_before)
    yield "the CVs of the surveys", _series("", stock.years, stock.log_sds)
    yield "the dates of the recruit survey", _series("", stock.years, stock.months)
    yield "the numbers of fish tested", _series("", stock.years, design.tests[:, 0])
    for name, grouped, counting in (
        ("the survey", design.survey, settings.survey_lengths),
        ("the catch", design.catch, settings.catch_lengths),
    ):
        yield _SIZES, _series(name, stock.years, grouped.sizes * counting.weight)


_BY_MODEL: dict[str, Callable[[Any, Any], Records]] = {
    "production": _production,
    "continuous_production": _continuous_production,
    "catch_at_age": _catch_at_age,
    "state_space_age": _state_space_age,
    "length": _length,
    "two_component": _two_component,
}
