"""The data that a fit was made to, in a form that does not depend on how they were saved.

Series are matched by their values and not by their names, so the order of rows, the layout of a table
and the title of a column make no difference. The time within a year at which a survey is taken, and
natural mortality, are assumptions of the model and not data.
"""

import contextlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfish.assessments.catalogue import MODELS
from jaxfish.assessments.known_inputs import CATCH, INDEX_CVS, Series
from jaxfish.data import columns
from jaxfish.data.checks import fold, spans
from jaxfish.data.tables import reader
from jaxfish.data.tables.table import Dialect
from jaxfish.errors import InputError
from jaxfish.results.result import Result
from jaxfish.settings.common import Key
from jaxfish.study.sources import RESOLVED
from jaxfish.study.study import Study, open_study

_ROUNDING = 1e-6  # This is the relative difference that single precision can make.
_FITTED_CATCH, _INDEX = "the catch that is fitted with error", "the index"
_OBSERVED = {
    "catch": _FITTED_CATCH,
    "index": _INDEX,
    "effort": "the effort",
    "age_composition": "the age samples",
    "length_composition": "the length samples",
    "prevalence": "the parasite samples",
    "component": "the indices of spawning components",
    "tags": "the tag recaptures",
    "biology": "the biology that is fitted with error",
}


Kinds = dict[tuple[str, str], list[Series]]
"""Series by their stock, which is "" in a fit of one stock, and by their kind."""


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
        cause = {_FITTED_CATCH: CATCH, INDEX_CVS: _INDEX}.get(kind)
        told = unmatched.get((stock, cause or ""), {})
        for name, where in series.items():
            if not (name in told or (cause == CATCH and told)):
                label = f" {name}" if kind in (_INDEX, INDEX_CVS) else f" of {name}"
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


def _observations(result: Result) -> Kinds:
    several, parts = len(result.summary["stocks"]) > 1, defaultdict(list)
    for key, stock, rows in result._fitted:
        label = result._labels[stock][str(key)]
        name = label.series if label.kind == "index" else label.fleet
        bins = np.full(len(rows), -1.0 if label.bin is None else label.bin)
        part = Series.of(name, rows[:, 0], bins, rows[:, 1])
        parts[fold(stock) if several else "", _OBSERVED[label.kind], name].append(part.rows)
    kinds: Kinds = {}
    for (stock, kind, name), blocks in parts.items():
        rows = np.concatenate(blocks)
        rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
        kinds.setdefault((stock, kind), []).append(Series(name, rows))
    return kinds


def _inputs(result: Result) -> Kinds | None:
    study = result._source
    if isinstance(study, Path):
        if result.summary["model"] not in MODELS:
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
        for kind, series in study.spec.known_inputs(stock, study.settings):
            kinds.setdefault((owner, kind), []).append(series)
    for name, estimate in result.summary["estimates"].items():
        if (key := Key.parse(name)).name == "sample_weight":  # Francis's method sets these.
            series = Series.of(key.element or "", [0], estimate["estimate"] or np.nan)
            kinds.setdefault(("", "the weight on the age samples"), []).append(series)
    return kinds


def _of_own_model(data: Mapping[str, np.ndarray]) -> Kinds:
    header, rows = columns.flattened(data)
    by_title = dict(zip(header, np.array(rows, float).T, strict=True))
    years = by_title.pop("year")
    return {("", f"the column {x}"): [Series.of("", years, by_title[x])] for x in by_title}
