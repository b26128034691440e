"""Tabulate how strongly each observation and prior influences the status and the advice."""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from numpyro.distributions import LogNormal

from jaxfish.backend.compiler import Outputs
from jaxfish.diagnostics.refits import Refitter
from jaxfish.inference.banded import Vector
from jaxfish.inference.influence import covariance
from jaxfish.inference.verdict import element_names
from jaxfish.management.forecast.influences import MEASURES, Probe, influences
from jaxfish.study.study import Study
from jaxfish.workflows.projection_start import projection_start

LABELS = ["kind", "source", "year", "bin"]
MAX_F = 3.0
_LOGNORMAL = {"loc": "median", "scale": "log_sd"}


def _data(
    refitter: Refitter, slopes: Mapping[str, np.ndarray], judged: int
) -> Iterator[list[object]]:
    """Yield a row for each observation and known catch, with the measures' derivatives and its effect.

    The effect is the derivative of the measure at position `judged`, times the observation's residual. A
    known catch has no effect, and its derivatives are with respect to its log.
    """
    columns, fitted = refitter.fit.problem.columns, refitter.fit.outputs["values"]["fitted"]
    for source in refitter.sources:
        derivatives, cells = slopes[source.column][:, source.cells], source.cells
        derivatives = np.where(
            np.isfinite(derivatives), derivatives, np.nan
        )  # The square root of an empty bin has no derivative.
        effects = derivatives[judged] * (columns[source.column] - fitted[source.column])[cells]
        for row in zip(source.times[cells], source.bins[cells], *derivatives, effects, strict=True):
            yield [source.kind, source.name, *row]
    if "catch" in slopes:  # The catch is known, so it has no fitted value.
        for t, year in enumerate(refitter.case.years):
            by_log = (slopes["catch"][:, t] * columns["catch"][t]).reshape(len(MEASURES), -1).sum(1)
            yield ["known catch", "catch", year, np.nan, *by_log, np.nan]


def _leaves(nested: Outputs) -> Iterator[tuple[str, np.ndarray]]:
    for name, x in nested.items():
        yield from _leaves(x) if isinstance(x, Mapping) else [(name, x)]


def _priors(refitter: Refitter, slopes: Outputs) -> Iterator[list[object]]:
    """Yield a row of the measures' derivatives for each parameter of each prior.

    A lognormal's are with respect to its log median and log SD. Other priors use NumPyro's parameters.
    """
    problem = refitter.fit.problem
    for i, derivatives in slopes.items():
        term = problem.prior_terms[int(i)]
        dated = "" if term.t is None else f"[{refitter.case.years[0] + term.t}]"
        name = term.quantity + dated
        words = _LOGNORMAL if getattr(term.prior, "kind", None) is LogNormal else {}
        for number, values in _leaves(derivatives):
            elements = element_names(name, values.shape[1:], refitter.case.labels)
            for element, row in zip(elements, values.reshape(len(values), -1).T, strict=True):
                if element and element[0] != "_" and row.any():
                    label = f"{element}.{words.get(number, number)}"
                    yield ["prior", label, np.nan, np.nan, *row, np.nan]


def table(study: Study, refitter: Refitter) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return a table of derivatives of the logs of this model's measures, and the measures' values."""
    fit = refitter.fit
    start = projection_start(study, refitter.case, fit.problem, fit.names("estimates"), MAX_F)
    model = dataclasses.replace(
        start.operating.model, theta=fit.outputs["theta"], latent=Vector(**fit.outputs["latent"])
    )
    known = (
        {"catch"} & fit.problem.columns.keys() - {x.column for x in refitter.sources}
        if not any(x.kind == "catch" for x in refitter.sources)
        else set()
    )
    columns = sorted({x.column for x in refitter.sources} | known)
    influence = influences(Probe(model, covariance(fit), (*columns,), start.operating.seasons))
    measures = MEASURES if start.has_points else MEASURES[:1]
    rows = [
        *_data(refitter, influence["data"], len(measures) - 1),
        *_priors(refitter, influence.get("priors", {})),
    ]
    frame = pd.DataFrame(rows, columns=[*LABELS, *MEASURES, "effect"])[
        [*LABELS, *measures, "effect"]
    ]
    return frame, dict(zip(measures, np.exp(influence["values"]).tolist(), strict=False))
