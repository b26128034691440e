"""Convert one stock's fit or posterior to arrays for storage, and restore it for a forecast."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.files import JsonObject
from jaxfish.inference import plausible
from jaxfish.inference.fit import Fit
from jaxfish.inference.posterior.chains import YEAR_BLOCK
from jaxfish.inference.posterior.result import Posterior
from jaxfish.results.status import StockStatus, stock_status
from jaxfish.results.stored import Arrays

MOST_DRAWS = 2000
_KEPT = (
    "theta",
    "hessian",
    "gradient",
    "bounded",
    "box",
    "random_first",
    "converged",
    "latent",
    "border",
)


class ForecastBasis(NamedTuple):
    """The parts of a fit that a forecast needs."""

    case: AssessmentProblem
    unknowns: plausible.NormalApproximation | plausible.StoredDraws
    converged: bool
    problems: list[str]
    estimates: list[str]  # The names of the reported estimates.
    status: StockStatus | None = None  # It is None if an earlier release saved the fit.


def fingerprint(case: AssessmentProblem, method: str) -> str:
    """Return a hash of the method and the problem, with its numbers rounded to single precision."""
    digest = hashlib.sha256(method.encode())
    problem = case.starts[0] if case.as_stored is None else case.as_stored(case.starts[0])
    for leaf in jax.tree.leaves(problem):
        with np.errstate(over="ignore"):
            digest.update(
                repr(np.shape(leaf)).encode()
                + np.nan_to_num(np.asarray(leaf, np.float32), nan=-1e38).tobytes()
            )
    model = problem.model
    statics = [
        (x, getattr(model, x.name)) for x in dataclasses.fields(model) if x.metadata.get("static")
    ]
    form = [value for field, value in statics if not field.metadata.get("option")]
    form += [
        (x.name, value) for x, value in statics if x.metadata.get("option") and value != x.default
    ]
    digest.update(repr(form).encode())
    return digest.hexdigest()


def saved(
    posed: AssessmentProblem, method: str, answer: Fit | Posterior, record: JsonObject
) -> Arrays:
    """Return the arrays to store for a fit or posterior, `answer`, and its summary `record`.

    `posed` is the problem before any revision by its fit. A posterior is thinned to `MOST_DRAWS` at most.
    """
    mode = answer if isinstance(answer, Fit) else answer.mode
    arrays: dict[str, np.ndarray | jax.Array] = {}
    for name in _KEPT:
        output = mode.outputs[name]
        arrays |= (
            {f"{name}/{k}": output[k] for k in output}
            if isinstance(output, Mapping)
            else {name: output}
        )
    arrays |= {f"values/{name}": x for name, x in mode.problem.values.items()}
    if answer is not mode:
        draws = plausible.plausible(answer)
        assert isinstance(draws, plausible.StoredDraws)
        stored = draws.stored
        arrays |= {f"draws/{i}": x[:: -(-len(x) // MOST_DRAWS)] for i, x in enumerate(stored)}
    facts = {"fingerprint": fingerprint(posed, method), "passed": record["converged"]}
    facts |= {name: np.array(record[name], str) for name in ("problems", "reported")}
    facts["status"] = json.dumps(stock_status(record))
    return {name: np.array(x) for name, x in (arrays | facts).items()}


def restore_fit(
    case: AssessmentProblem, method: str, arrays: Arrays | None
) -> ForecastBasis | None:
    """Return the fit that these arrays hold, or None unless they are of this very problem and method."""
    if arrays is None or str(arrays.get("fingerprint")) != fingerprint(case, method):
        return None
    nested: dict[str, Any] = {}
    for path, x in arrays.items():
        name, _, part = path.partition("/")
        nested[name] = nested.get(name, {}) | {part: x} if part else x
    problem = dataclasses.replace(
        case.starts[0], values={k: nested["values"][k] for k in case.starts[0].values}
    )
    unknowns: plausible.NormalApproximation | plausible.StoredDraws
    if "draws" in nested:
        unknowns = plausible.StoredDraws(problem.trimmed(YEAR_BLOCK), [*nested["draws"].values()])
    else:
        unknowns = plausible.plausible(Fit(problem, nested))
    return ForecastBasis(
        case,
        unknowns,
        bool(nested["passed"]),
        nested["problems"].tolist(),
        nested["reported"].tolist(),
        StockStatus(*json.loads(str(nested["status"]))) if "status" in nested else None,
    )
