"""Which observations and priors drive the status and the advice."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpyro.distributions import LogNormal

from jaxfish.batch.programs import Program
from jaxfish.diagnostics.refits import Bench
from jaxfish.inference.banded import Vector
from jaxfish.inference.influence import covariance
from jaxfish.inference.verdict import element_names
from jaxfish.management.forecast.influences import MEASURES, Probe, influences
from jaxfish.study.onward import onward
from jaxfish.study.study import Study

LABELS = ["kind", "source", "year", "bin"]
MAX_F = 3.0
_LOGNORMAL = {"loc": "median", "scale": "log_sd"}
_PROGRAM = Program(influences, "the influence of the data")


def _data(bench: Bench, slopes: Any, judged: int) -> Iterator[list[Any]]:
    """An effect is the change that is owed to an observation's departure from its fitted value."""
    columns, fitted = bench.fit.problem.columns, bench.fit.outputs["values"]["fitted"]
    for source in bench.sources:
        own, cells = slopes[source.column][:, source.cells], source.cells
        own = np.where(
            np.isfinite(own), own, np.nan
        )  # an empty bin's square root has no derivative
        effects = own[judged] * (columns[source.column] - fitted[source.column])[cells]
        for row in zip(source.times[cells], source.bins[cells], *own, effects, strict=True):
            yield [source.kind, source.name, *row]
    if "catch" in slopes:  # which is known, and so has no fitted value
        for t, year in enumerate(bench.case.years):
            by_log = (slopes["catch"][:, t] * columns["catch"][t]).reshape(len(MEASURES), -1).sum(1)
            yield ["known catch", "catch", year, np.nan, *by_log, np.nan]


def _leaves(nested: Mapping[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    for name, x in nested.items():
        yield from _leaves(x) if isinstance(x, Mapping) else [(name, x)]


def _priors(bench: Bench, slopes: Any) -> Iterator[list[Any]]:
    """In a lognormal's log median and log SD; in the numbers of any other, by NumPyro's names."""
    problem = bench.fit.problem
    for i, own in slopes.items():
        belief = problem.beliefs[int(i)]
        dated = "" if belief.t is None else f"[{bench.case.years[0] + belief.t}]"
        name = belief.quantity + dated
        words = _LOGNORMAL if getattr(belief.prior, "kind", None) is LogNormal else {}
        for number, values in _leaves(own):
            elements = element_names(name, values.shape[1:], bench.case.labels)
            for element, row in zip(elements, values.reshape(len(values), -1).T, strict=True):
                if element and element[0] != "_" and row.any():
                    label = f"{element}.{words.get(number, number)}"
                    yield ["prior", label, np.nan, np.nan, *row, np.nan]


def table(study: Study, bench: Bench) -> tuple[pd.DataFrame, dict[str, float]]:
    """The derivatives of the logs of the measures that this model has, and their values."""
    fit = bench.fit
    model, seasons, _, has_points, _ = onward(
        study, bench.case, fit.problem, fit.names("estimates"), MAX_F
    )
    model = dataclasses.replace(
        model, theta=fit.outputs["theta"], latent=Vector(**fit.outputs["latent"])
    )
    known = (
        {"catch"} & fit.problem.columns.keys() - {x.column for x in bench.sources}
        if not any(x.kind == "catch" for x in bench.sources)
        else set()
    )
    columns = sorted({x.column for x in bench.sources} | known)
    (found,) = _PROGRAM.map([Probe(model, covariance(fit), (*columns,), seasons)])
    measures = MEASURES if has_points else MEASURES[:1]
    rows = [
        *_data(bench, found["data"], len(measures) - 1),
        *_priors(bench, found.get("priors", {})),
    ]
    frame = pd.DataFrame(rows, columns=[*LABELS, *MEASURES, "effect"])[
        [*LABELS, *measures, "effect"]
    ]
    return frame, dict(zip(measures, np.exp(found["values"]).tolist(), strict=False))
