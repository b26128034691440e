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
    curves: list[Block]
    notes: tuple[str, ...]


def _finite(x: float) -> float | None:
    return x if math.isfinite(x) else None


def is_estimate(case: Case, name: str) -> bool:
    """Whether a parameter or derived quantity is listed among the estimates."""
    return name[0] != "_" and name not in case.starts[0].yearly and name not in case.curves


def _titled(case: Case, name: str, title: str, shape: tuple[int, ...]) -> list[str | None]:
    title = case.titles.get(name, title)
    return element_names(title, shape, {title: case.labels.get(name, ())})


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
    for i, element in enumerate(_titled(case, name, name, last.shape)):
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
    if name in case.labels and name not in case.titles:
        parts = [(label, values[..., i, :]) for i, label in enumerate(case.labels[name][-1])]
    else:
        labels = _titled(case, name, name.removeprefix("log_"), observed.shape[1:])
        parts = list(
            zip(map(str, labels), values.reshape(steps, -1, 7).swapaxes(0, 1), strict=True)
        )
    blocks = [Block(label, case.stock, rows[np.isfinite(rows[..., 1])]) for label, rows in parts]
    return [block for block in blocks if block.numbers.size]


def _curves(case: Case, fit: Fit) -> Iterator[Block]:
    for name, (title, across) in case.curves.items():
        value, _, lower, upper = fit.get("estimates", name)
        *others, x = (
            case.labels[name] if across is None else (fit.get("estimates", across).estimate,)
        )
        numbers = np.stack(np.broadcast_arrays(np.array(x, float), value, lower, upper), -1)
        names = element_names(title, value.shape[:-1], {title: tuple(others)})
        for element, rows in zip(names, numbers.reshape(-1, len(x), 4), strict=True):
            yield Block(str(element), case.stock, rows)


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
        if is_estimate(case, name)
        for element, (is_free,) in elements(
            case, name, [np.full(value.shape, free.get(name, False))]
        )
        if not is_free
    ]


def tabulate(case: Case, fit: Fit) -> Tabulated:
    """Everything that is reported of one stock's fit."""
    declared = [name for name in fit.problem.values if is_estimate(case, name)]
    derived = [x for x in fit.names("estimates") if is_estimate(case, x) and x not in declared]
    with np.errstate(all="ignore"):  # a failed fit may hold anything
        estimates = {
            element: dict(zip(Estimate._fields, map(_finite, row), strict=True))
            for name in derived + declared
            for element, row in elements(case, name, fit.get("estimates", name))
        }
        series: list[Block] = []
        for name in fit.names("series") + [x for x in case.titles if x[0] == "_"]:
            value, _, lower, upper = fit.get("series", name)
            series += yearly(case, name, (value, lower, upper))
        blocks = {name: _fitted(case, fit, name) for name in fit.names("fitted")}
        fitted = [block for own in blocks.values() for block in own]
        rmse = {
            block.name: _finite(math.sqrt(np.mean(block.numbers[:, -1] ** 2)))
            for name, own in blocks.items()
            if case.titles.get(name) != "ages"
            for block in own
        }
        curves = list(_curves(case, fit))
    record = {
        "converged": fit.converged,
        "status": status(series, estimates, fit.converged),
        "problems": [*verdict.problems(fit, case.labels), *case.cautions],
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
    return Tabulated(case.stock, record, estimates, series, fitted, curves, case.notes)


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
        "notes": [*dict.fromkeys([*study.notes, *(note for part in parts for note in part.notes)])],
        "objective": None if None in objectives else sum(objectives),
        "max_gradient": None if None in gradients else max(gradients),
        "estimates": {
            of_stock(name, part.stock) if several else name: estimate
            for part in parts
            for name, estimate in part.estimates.items()
        },
        "stocks": {part.stock: part.record for part in parts},
    }
    tables = (
        [x for part in parts for x in getattr(part, name)]
        for name in ("series", "fitted", "curves")
    )
    return Result(summary, *tables)
