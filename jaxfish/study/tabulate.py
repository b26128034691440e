"""From the core's arrays to labelled rows, for any model."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpyro.distributions import LogNormal

from jaxfish.assessments.case import Case
from jaxfish.inference import verdict
from jaxfish.inference.fit import Estimate, Fit
from jaxfish.inference.verdict import element_names
from jaxfish.study.result import FORMAT, Block, Result, of_stock
from jaxfish.study.status import status
from jaxfish.study.study import Study


class Tabulated(NamedTuple):
    """One stock's share of a result."""

    stock: str
    record: dict[str, Any]
    estimates: dict[str, dict[str, float | None]]
    series: list[Block]
    fitted: list[Block]
    notes: tuple[str, ...]


def _finite(x: float) -> float | None:
    return x if math.isfinite(x) else None


def elements(
    case: Case, name: str, arrays: Sequence[np.ndarray]
) -> Iterator[tuple[str, list[float]]]:
    """Each named element of a quantity, with its entry in each of these arrays."""
    rows = np.reshape(arrays, (len(arrays), -1)).T.tolist()
    names = element_names(name, arrays[0].shape, case.labels)
    return ((element, row) for element, row in zip(names, rows, strict=True) if element)


def yearly(case: Case, name: str, arrays: Sequence[np.ndarray]) -> Iterator[Block]:
    """Likewise for a series, after a column of years. One that needs inputs stops where they do."""
    count = len(case.years) + 1
    last = arrays[0][int(case.starts[0].steps)]  # the row after the data, whose inputs are NaN
    numbers = np.empty((last.size, count, 1 + len(arrays)))
    numbers[..., 0] = case.years[0] + np.arange(count)
    for column, array in enumerate(arrays, 1):
        numbers[..., column] = array[:count].reshape(count, -1).T
    for i, element in enumerate(element_names(name, last.shape, case.labels)):
        if element:
            yield Block(element, case.stock, numbers[i, : count - int(np.isnan(last.flat[i]))])


def _fitted(case: Case, fit: Fit, name: str) -> list[Block]:
    """A column called log_x is shown as x, with its SD and residual still on the log scale."""
    steps = int(fit.problem.steps)
    observed, sd = fit.problem.columns[name][:steps], fit.outputs["spreads"][name][:steps]
    centre, _, lower, upper = (x[:steps] for x in fit.get("fitted", name))
    years = fit.problem.columns["year"][:steps].reshape(-1, *(1,) * (observed.ndim - 1))
    shown = np.stack([observed, centre, lower, upper])
    if name.startswith("log_"):
        shown = np.exp(shown)
    times = np.broadcast_to(case.times.get(name, years), observed.shape)
    values = np.stack([times, *shown, sd, observed - centre], -1)
    if name in case.labels:
        parts = [(label, values[..., i, :]) for i, label in enumerate(case.labels[name])]
    else:
        labels = element_names(name.removeprefix("log_"), observed.shape[1:], {})
        parts = list(
            zip(map(str, labels), values.reshape(steps, -1, 7).swapaxes(0, 1), strict=True)
        )
    blocks = [Block(label, case.stock, rows[np.isfinite(rows[..., 1])]) for label, rows in parts]
    return [block for block in blocks if block.numbers.size]


def _priors(case: Case) -> dict[str, dict[str, Any]]:
    """The priors in force, default ones included."""
    problem = case.starts[0]
    found: dict[str, dict[str, Any]] = {}
    for belief in problem.beliefs:
        name, kind, parts = belief.quantity, belief.prior.kind, belief.prior.arrays
        if belief.t is not None:
            name += f"[{int(case.years[0] + belief.t)}]"
        if kind is not LogNormal:
            found[name] = {"distribution": kind.__name__}
            continue
        free = problem.unknowns[name].free if name in problem.unknowns else True
        arrays = np.broadcast_arrays(
            np.exp(parts["loc"]), parts["scale"], free & np.asarray(belief.where)
        )
        for element, (median, log_sd, counted) in elements(case, name, arrays):
            if counted:
                found[element] = {"distribution": "LogNormal", "median": median, "log_sd": log_sd}
    return found


def _fixed(case: Case) -> list[str]:
    problem = case.starts[0]
    free = {name: unknown.free for name, unknown in problem.unknowns.items()}
    return [
        element
        for name, value in problem.values.items()
        for element, (is_free,) in elements(
            case, name, [np.full(value.shape, free.get(name, False))]
        )
        if not is_free and name[0] != "_"
    ]


def tabulate(case: Case, fit: Fit) -> Tabulated:
    """Everything that is reported of one stock's fit."""
    declared = [name for name in fit.problem.values if name[0] != "_"]
    derived = [name for name in fit.names("estimates") if name not in declared]
    with np.errstate(all="ignore"):  # a failed fit may hold anything
        estimates = {
            element: dict(zip(Estimate._fields, map(_finite, row), strict=True))
            for name in derived + declared
            for element, row in elements(case, name, fit.get("estimates", name))
        }
        series: list[Block] = []
        for name in fit.names("series"):
            value, _, lower, upper = fit.get("series", name)
            series += yearly(case, name, (value, lower, upper))
        fitted = [block for name in fit.names("fitted") for block in _fitted(case, fit, name)]
        rmse = {x.name: _finite(math.sqrt(np.mean(x.numbers[:, -1] ** 2))) for x in fitted}
    record = {
        "converged": fit.converged,
        "status": status(series, fit.converged),
        "problems": verdict.problems(fit, case.labels),
        "objective": _finite(fit.objective),
        "max_gradient": _finite(fit.max_gradient),
        "hessian_definite": bool(fit.outputs["regular"]),
        "evaluations": int(fit.outputs["evaluations"]),
        "starts": len(case.starts),
        "rmse": rmse,
        "reported": list(estimates),
        "fixed": _fixed(case),
        "priors": _priors(case),
    }
    return Tabulated(case.stock, record, estimates, series, fitted, case.notes)


def assemble(study: Study, parts: Sequence[Tabulated]) -> Result:
    """One result from all the stocks of a study."""
    several, records = len(parts) > 1, [part.record for part in parts]
    objectives, gradients = ([r[key] for r in records] for key in ("objective", "max_gradient"))
    summary = {
        "format": FORMAT,
        "model": study.model_name,
        "method": "mle",
        "title": study.title,
        "unit": getattr(study.settings, "unit", None),
        "converged": all(record["converged"] for record in records),
        "problems": [
            f"{part.stock}: " * several + line
            for part in sorted(parts, key=lambda part: part.record["converged"])  # failures first
            for line in part.record["problems"]
        ],
        "notes": list(dict.fromkeys(note for part in parts for note in part.notes)),
        "objective": None if None in objectives else sum(objectives),
        "max_gradient": None if None in gradients else max(gradients),
        "estimates": {
            of_stock(name, part.stock) if several else name: estimate
            for part in parts
            for name, estimate in part.estimates.items()
        },
        "stocks": {part.stock: part.record for part in parts},
    }
    series = [block for part in parts for block in part.series]
    return Result(summary, series, [block for part in parts for block in part.fitted])
