"""Turn the arrays of a fit or posterior into labelled rows, for any model."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, SupportsFloat

import numpy as np
from numpyro.distributions import LogNormal

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments import prior_distributions
from jaxfish.data import inventory
from jaxfish.data.labels import PROPORTIONS, SeriesLabel
from jaxfish.diagnostics import observations
from jaxfish.files import JsonObject
from jaxfish.inference import verdict
from jaxfish.inference.fit import Answer, Estimate, Fit
from jaxfish.inference.model import Shared
from jaxfish.inference.verdict import element_labels, element_names
from jaxfish.results.observed import as_record
from jaxfish.results.result import FORMAT, Block, Result, of_stock
from jaxfish.results.status import StatusCheck, status_entries
from jaxfish.settings.common import Key
from jaxfish.study.study import Study


class StockTables(NamedTuple):
    """One stock's part of a result. `record` is its entry under `stocks` in summary.json."""

    stock: str
    record: JsonObject
    estimates: dict[str, dict[str, float | None]]
    series: list[Block]
    fitted: list[Block]
    curves: list[Block]
    notes: tuple[str, ...]


def finite(x: SupportsFloat) -> float | None:
    """Return a number as a float, or None if it is not finite, so that JSON can hold it."""
    return float(x) if math.isfinite(x) else None


def is_estimate(case: AssessmentProblem, name: str) -> bool:
    """Return whether a parameter or derived quantity is listed among the estimates."""
    return name[0] != "_" and name not in case.starts[0].yearly and name not in case.curves


def elements(
    case: AssessmentProblem, name: str, arrays: Sequence[np.ndarray]
) -> Iterator[tuple[str, list[float]]]:
    """Yield the name of each element of a quantity, with its value in each of these arrays."""
    rows = np.reshape(arrays, (len(arrays), -1)).T.tolist()
    names = element_names(name, arrays[0].shape, case.labels)
    return ((element, row) for element, row in zip(names, rows, strict=True) if element)


def _keys(title: str, shape: tuple[int, ...], axes: Sequence[Sequence[str]]) -> list[Key | None]:
    """Return the key of each element of an array, in flat order, with None for padding."""
    places = element_labels(shape, axes)
    return [None if at is None else Key(title, ",".join(at) or None) for at in places]


def yearly(case: AssessmentProblem, name: str, arrays: Sequence[np.ndarray]) -> Iterator[Block]:
    """Yield a block for each element of a yearly series, with the years and then a column per array.

    A series runs to the year after the data, unless it needs that year's inputs.
    """
    count = len(case.years) + 1
    last = arrays[0][int(case.starts[0].steps)]  # the row after the data, whose inputs are NaN
    numbers = np.empty((last.size, count, 1 + len(arrays)))
    numbers[..., 0] = case.years[0] + np.arange(count)
    for column, array in enumerate(arrays, 1):
        numbers[..., column] = array[:count].reshape(count, -1).T
    keys = _keys(case.titles.get(name, name), last.shape, case.labels.get(name, ()))
    for i, key in enumerate(keys):
        if key:
            rows = numbers[i, : count - int(np.isnan(last.flat[i]))]
            yield Block(key, case.stock, rows[: len(rows) - (name in case.unfinished)])


def _fitted(case: AssessmentProblem, fit: Answer, name: str) -> list[tuple[Block, SeriesLabel]]:
    """Return the observed and fitted values of the column `name`, in a labelled block for each series.

    The SD and the residual stay on the scale of the likelihood.
    """
    steps = int(fit.problem.steps)
    observed, sd = fit.problem.columns[name][:steps], fit.spread(name)[:steps]
    centre, _, lower, upper = (x[:steps] for x in fit.get("fitted", name))
    shown = observations.shown(name, np.stack([observed, centre, lower, upper]))
    times = observations.times_of(case, name, observed.shape[1:])
    values = np.stack([times, *shown, sd, observed - centre], -1).reshape(steps, -1, 7)
    places: dict[observations.Cell, list[int]] = {}
    for i, cell in enumerate(observations.cells_of(case, name)):
        if cell is not None:
            places.setdefault(cell, []).append(i)
    blocks = []
    for (key, label), at in places.items():
        rows = values[:, at]
        if (is_observed := np.isfinite(rows[..., 1])).any():
            blocks.append((Block(key, case.stock, rows[is_observed]), label))
    return blocks


def _curves(case: AssessmentProblem, fit: Answer) -> Iterator[Block]:
    for name, (title, across) in case.curves.items():
        x: Sequence[str] | np.ndarray
        if across is None:
            (*others, x), (value, _, lower, upper) = case.labels[name], fit.get("estimates", name)
        else:
            others, (x, (value, _, lower, upper)) = [], fit.curve(name, across)
        numbers = np.stack(np.broadcast_arrays(np.array(x, float), value, lower, upper), -1)
        keys = _keys(title, value.shape[:-1], others)
        for key, rows in zip(keys, numbers.reshape(-1, len(x), 4), strict=True):
            if key:
                yield Block(key, case.stock, rows)


def _priors(case: AssessmentProblem) -> dict[str, JsonObject]:
    """Describe the priors in force, default ones included, by the name of the element."""
    problem = case.starts[0]
    described: dict[str, JsonObject] = {}
    for name in (x for x in problem.values if x in case.uniform and x in problem.free_parameters):
        parameter = problem.free_parameters[name]
        ranges = [np.asarray(parameter.free), *np.asarray(parameter.bounds)]
        for element, (estimated, *ends) in elements(case, name, ranges):
            if estimated:
                label = name if name in problem.yearly else element
                described[label] = {"distribution": "uniform(lower={:g}, upper={:g})".format(*ends)}
    for term in (
        x for x in problem.prior_terms if x.quantity[0] != "_" or x.quantity in problem.values
    ):
        name, prior, numbers = term.quantity, term.prior, {}
        if term.t is not None:
            name += f"[{int(case.years[0] + term.t)}]"
        if isinstance(prior, Shared):
            words = f"lognormal(median={prior.median}, log_sd={prior.log_sd})"
        elif prior.kind is LogNormal:
            words = "LogNormal"
            numbers = {"median": np.exp(prior.arrays["loc"]), "log_sd": prior.arrays["scale"]}
        else:
            words = prior_distributions.words(prior.thaw())
        free = problem.free_parameters[name].free if name in problem.free_parameters else True
        columns = np.broadcast_arrays(free & np.asarray(term.where), *numbers.values())
        for element, (counted, *row) in elements(case, name, columns):
            if counted:
                described[element] = {"distribution": words, **dict(zip(numbers, row, strict=True))}
    return described


def _fixed(case: AssessmentProblem) -> list[str]:
    problem = case.starts[0]
    free = {name: unknown.free for name, unknown in problem.free_parameters.items()}
    return [
        element
        for name, value in problem.values.items()
        if is_estimate(case, name)
        for element, (is_free,) in elements(
            case, name, [np.full(value.shape, free.get(name, False))]
        )
        if not is_free
    ]


def _count(fit: Fit) -> int | None:
    """Return the number of estimated fixed effects, or None where that number says little.

    That is so if yearly effects are only penalised, or if the states are not integrated out.
    """
    free_parameters = fit.problem.fixed_effects
    penalised = any(
        np.any(free_parameters[x].free) for x in free_parameters.keys() & fit.problem.yearly
    )
    return (
        None
        if penalised or not fit.problem.integrate
        else int(sum(np.sum(x.free) for x in free_parameters.values()))
    )


def tabulate(case: AssessmentProblem, fit: Fit) -> StockTables:
    """Return everything that is reported of one stock's fit at the mode."""
    return tabulate_fit_or_posterior(
        case, fit, fit, lambda _: {"problems": verdict.problems(fit, case.labels)}
    )


def tabulate_fit_or_posterior(
    case: AssessmentProblem,
    fit: Answer,
    mode: Fit,
    extra_entries: Callable[[list[str]], JsonObject],
) -> StockTables:
    """Return everything that is reported of one stock's fit or posterior.

    Args:
        case: The stock's assessment problem.
        fit: The fit or posterior whose estimates are reported.
        mode: The fit at the mode, which gives the objective and the gradient.
        extra_entries: A function from the estimates' names to further entries of the record, with `problems`.
    """
    declared = [name for name in fit.problem.values if is_estimate(case, name)]
    derived = [x for x in fit.names("estimates") if is_estimate(case, x) and x not in declared]
    with np.errstate(all="ignore"):  # a failed fit may hold anything
        estimates = {
            element: dict(zip(Estimate._fields, map(finite, row), strict=True))
            for name in derived + declared
            for element, row in elements(case, name, fit.get("estimates", name))
        }
        series: list[Block] = []
        for name in fit.names("series") + [x for x in case.titles if x[0] == "_"]:
            value, _, lower, upper = fit.get("series", name)
            series += yearly(case, name, (value, lower, upper))
        labelled = [x for name in fit.names("fitted") for x in _fitted(case, fit, name)]
        fitted = [block for block, _ in labelled]
        rmse = {
            block.name: finite(math.sqrt(np.mean(block.numbers[:, -1] ** 2)))
            for block, label in labelled
            if label.kind not in (*PROPORTIONS, "tags")
        }
        curves = list(_curves(case, fit))
        facts = extra_entries(list(estimates))
    unchecked = None if case.stated is None else StatusCheck(False, {}, [])
    record = {
        "converged": fit.converged,
        **status_entries(
            series, estimates, fit.converged, facts.get("kobe"), unchecked, case.status_times
        ),
        "problems": [
            *facts.pop("problems"),
            *case.cautions,
            *(case.review(fit) if case.review else ()),
        ],
        "objective": finite(mode.objective),
        "max_gradient": finite(mode.max_gradient),
        "hessian_definite": bool(mode.outputs["regular"]),
        "evaluations": int(mode.outputs["evaluations"]),
        "starts": len(case.starts),
        "parameters": _count(mode),
        "rmse": rmse,
        "observed": as_record({block.name: label for block, label in labelled}),
        "reported": list(estimates),
        "fixed": _fixed(case),
        "priors": _priors(case),
    } | facts
    if case.descriptions:
        record["descriptions"] = dict(case.descriptions)
    return StockTables(case.stock, record, estimates, series, fitted, curves, case.notes)


def assemble(study: Study, parts: Sequence[StockTables], method: str = "mle") -> Result:
    """Combine the parts of all a study's stocks into one result."""
    several, records = len(parts) > 1, [part.record for part in parts]
    objectives, gradients = ([r[key] for r in records] for key in ("objective", "max_gradient"))
    summary = {
        "format": FORMAT,
        "model": study.model_name,
        "method": method,
        "title": study.title,
        "unit": study.unit,
        "converged": all(record["converged"] for record in records),
        "problems": [
            f"{part.stock}: {line}" if several else line
            for part in sorted(parts, key=lambda part: part.record["converged"])  # failures first
            for line in part.record["problems"]
        ],
        "notes": [*dict.fromkeys([*study.notes, *(note for part in parts for note in part.notes)])],
        "inventory": inventory.as_records(study.inventory),
        "objective": None if None in objectives else sum(objectives),
        "max_gradient": None if None in gradients else max(gradients),
        "estimates": {
            of_stock(name, part.stock) if several else name: estimate
            for part in parts
            for name, estimate in part.estimates.items()
        },
        "stocks": {part.stock: part.record for part in parts},
    }
    series, fitted, curves = (
        [x for part in parts for x in getattr(part, name)]
        for name in ("series", "fitted", "curves")
    )
    return Result(summary, series, fitted, curves, _source=study)
