"""Likelihood profiles: the objective along one parameter with the others refitted, split by data series."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxfish.backend.compiler import Outputs
from jaxfish.diagnostics.refits import Refitter, named, natural, with_fixed
from jaxfish.errors import InputError
from jaxfish.inference import contributions
from jaxfish.inference.fit import Fit
from jaxfish.inference.influence import covariance
from jaxfish.inference.verdict import element_names
from jaxfish.lognormal import Z95
from jaxfish.settings.common import Key, unknown

COLUMNS = ["parameter", "value", "source", "change", "converged"]
TOTAL, REST = "total", "priors and states"
_USUAL = "K", "R0", "acoustic_bias", "r", "MSY_deterministic", "steepness"
_OUT = np.array([0.5, 1, 1.5, 2, 2.5, 3.2, 4.5, 7])  # standard errors


def places(refitter: Refitter, wanted: Sequence[str] | None) -> dict[str, int]:
    """Return the position in the optimiser's vector of each parameter to be profiled.

    If none is `wanted`, up to two are chosen, preferring first one that scales the stock.
    """
    fit, labels = refitter.fit, refitter.case.labels
    lower, upper = fit.outputs["box"]
    known = {
        element: int(at)
        for name, positions in named(fit.problem, np.arange(len(lower))).items()
        for element, at in zip(
            element_names(name, positions.shape, labels), positions.flat, strict=True
        )
        if element and lower[at] < upper[at] and name not in fit.problem.yearly
    }
    if wanted is None:
        inside = [x for x, at in known.items() if not fit.outputs["bounded"][at]]
        usual = [x for x in _USUAL if x in inside]
        usual = usual or [x for x in inside if x.startswith("q[")][: bool(labels)]
        declared = sorted(inside, key=lambda x: [*fit.problem.values].index(Key.parse(x).name))
        return {x: known[x] for x in (usual or declared)[:2]}
    chosen = {}
    for text in wanted:
        if (name := next((x for x in known if Key.parse(x).same(Key.parse(text))), None)) is None:
            raise InputError(
                f"diagnose.profile: {unknown('estimated parameter', text, [*known][:60])}"
            )
        chosen[name] = known[name]
    return chosen


def _along(refitter: Refitter, at: int, points: np.ndarray, column: np.ndarray) -> list[Fit]:
    """Refit with element `at` held at each point. Each objective still includes that element's prior.

    `column` is the element's column of the covariance matrix, which predicts how the others move.
    """
    fit, theta = refitter.fit, refitter.fit.outputs["theta"]
    held = np.arange(len(theta)) == at
    moves = (
        np.where(held, 1.0, column / (column[at] or 1.0)),
        held * 1.0,
    )  # the others follow, or stay
    starts = [
        [with_fixed(refitter.at(theta + (z - theta[at]) * x), held) for x in moves] for z in points
    ]
    fits = refitter.fitted(starts, is_near=True)
    freed = [
        Fit(fit.problem, {**x.outputs, "theta": np.where(held, z, x.outputs["theta"])})
        for x, z in zip(fits, points, strict=True)
    ]
    both = contributions.at_modes([*fits, *freed], refitter.workers)
    priors = np.reshape([sum(x.get("priors", {}).values()) for x in both], (2, -1))
    pairs = zip(freed, priors[1] - priors[0], strict=True)
    return [
        Fit(x.problem, {**x.outputs, "objective": x.objective + prior_nll})
        for x, prior_nll in pairs
    ]


def _by_source(refitter: Refitter, fit: Fit, cells: Outputs) -> dict[str, float]:
    """Split a fit's objective into each series' negative log-likelihood and the rest."""
    nll = {}
    for source in refitter.sources:
        costs = cells["data"][source.column]
        nll[source.name] = costs[
            source.cells if costs.ndim == source.cells.ndim else source.cells.any(-1)
        ].sum()
    return {TOTAL: fit.objective} | nll | {REST: fit.objective - sum(nll.values())}


def profile(refitter: Refitter, name: str, at: int) -> tuple[list[list[object]], dict[str, float]]:
    """Profile one parameter. Return the rows of its table, and a summary with its 95% interval.

    An end of the interval is NaN where the profile does not rise that far.
    """
    fit, centre = refitter.fit, refitter.fit.outputs["theta"][at]
    column, (lower, upper) = covariance(fit)[at], fit.outputs["box"][:, at]
    error, widest = (
        np.sqrt(column[at]) or 0.3,
        np.sqrt(np.maximum(fit.problem.plan.variance, 1.0)).max(),
    )
    points = np.unique(
        np.clip(centre + min(error, widest) * np.hstack([-_OUT, 0, _OUT]), lower, upper)
    )
    fits = [fit, *_along(refitter, at, points, column)]
    shown = partial(natural, fit.problem.fixed_effects[Key.parse(name).name])
    base, *others = map(
        partial(_by_source, refitter), fits, contributions.at_modes(fits, refitter.workers)
    )
    rows = [
        [name, value, source, parts[source] - base[source], x.converged]
        for value, parts, x in zip(shown(points), others, fits[1:], strict=True)
        for source in base
    ]
    rises = np.array([x.objective - fit.objective if x.converged else np.nan for x in fits[1:]])
    sides = np.flatnonzero(points <= centre)[::-1], np.flatnonzero(points >= centre)
    ends = [
        centre,
        *(_crossing(points[x], rises[x]) for x in sides),
        centre - Z95 * error,
        centre + Z95 * error,
    ]
    facts = dict(
        zip(
            ("estimate", "lower", "upper", "delta_lower", "delta_upper"),
            shown(np.array(ends)),
            strict=True,
        )
    )
    return rows, facts | {"least_change": np.nanmin([0.0, *rises])}


def _crossing(points: np.ndarray, rises: np.ndarray) -> float:
    """Interpolate where a profile first reaches its 95% limit, given points that go outwards.

    The interpolation is in the square root of twice the rise, which is about linear.
    """
    known = np.isfinite(rises)
    points, roots = points[known], np.sqrt(2 * np.maximum(rises[known], 0))
    if not (roots[1:] > Z95).any():
        return np.nan
    first = 1 + np.argmax(roots[1:] > Z95)
    return float(np.interp(Z95, roots[first - 1 : first + 1], points[first - 1 : first + 1]))
