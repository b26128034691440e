"""How a fit stands up to fewer data, other starts, and data drawn from itself."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxfish.diagnostics.refits import Refitter, with_observations
from jaxfish.inference.fit import Fit
from jaxfish.inference.influence import covariance
from jaxfish.inference.simulate import at_estimates

SERIES = ["check", "run", "quantity", "year", "estimate", "lower", "upper", "converged"]
HINDCAST = ["series", "year", "bin", "observed", "predicted", "naive", "converged"]
JITTER = ["start", "objective", "stock", "converged"]
SELF_TEST = ["replicate", "quantity", "truth", "estimate", "lower", "upper", "converged"]
_SHOWN = "ssb", "biomass", "recruitment", "f"
_STREAM = 2**31 + 5


def shown(refitter: Refitter) -> list[str]:
    """Return the names of the series that are reported for each refit."""
    return [
        x for x in _SHOWN if x in refitter.fit.names("series")
    ] + refitter.status or refitter.quantities


def series_rows(
    refitter: Refitter, check: str, run: str, fit: Fit, rows: int
) -> Iterator[list[object]]:
    """Yield table rows for the first `rows` years of a fit's series.

    Where `case.peeled` names a variant of a series, which follows another package's convention, that
    variant is used.
    """
    for name in shown(refitter):
        value, _, lower, upper = fit.get("series", refitter.case.peeled.get(name, name))
        for t in np.flatnonzero(np.isfinite(value[:rows])):
            yield [
                check,
                run,
                name,
                refitter.case.years[0] + t,
                value[t],
                lower[t],
                upper[t],
                fit.converged,
            ]


def mohn_rho(full: Sequence[float], peels: Sequence[float], converged: Sequence[bool]) -> float:
    """Return Mohn's rho, the mean relative difference of the converged peels, each in its last year."""
    gaps = [(b - a) / a for a, b, used in zip(full, peels, converged, strict=True) if used and a]
    return float(np.mean(gaps)) if gaps else np.nan


def leave_one_out(refitter: Refitter) -> list[list[object]]:
    """Refit without each index, if there are several, and return the rows of the estimated series.

    The age or length samples of that index stay in the fit. So does each spawning component, whose share
    nothing else would inform.
    """
    is_component = {name: x.kind == "component" for name, x in refitter.case.observed.items()}
    indices = [x for x in refitter.sources if x.kind == "index" and not is_component[x.column]]
    fits = refitter.without([([x], slice(None)) for x in indices]) if len(indices) > 1 else []
    pairs = zip(indices, fits, strict=False)
    return [
        row
        for x, fit in pairs
        for row in series_rows(refitter, "leave_one_out", x.name, fit, len(refitter.case.years))
    ]


def _hindcast_rows(refitter: Refitter, peels: int) -> range:
    """Return the row of each year whose indices are predicted."""
    indices = [x for x in refitter.sources if x.kind == "index"]
    last = max((np.argwhere(x.cells)[-1, 0] for x in indices), default=0)
    return range(max(last - peels + 1, 3), last + 1)


def lacking_in_hindcast(refitter: Refitter, peels: int) -> dict[int, list[str]]:
    """Return the series that had not begun in each hindcast peel, by the last year that it sees."""
    return {
        int(refitter.case.years[0] + row - 1): [
            x.name for x in refitter.sources if x.kind != "catch" and not x.cells[:row].any()
        ]
        for row in reversed(_hindcast_rows(refitter, peels))
    }


def hindcast(refitter: Refitter, peels: int) -> pd.DataFrame:
    """Predict each of the last years' indices from the catch and all that was seen before that year."""
    indices, problem = [x for x in refitter.sources if x.kind == "index"], refitter.fit.problem
    rows, hidden = (
        _hindcast_rows(refitter, peels),
        [x for x in refitter.sources if x.kind != "catch"],
    )
    predictions = []
    for row, fit in zip(
        rows, refitter.without([(hidden, slice(x, None)) for x in rows]), strict=True
    ):
        for source in indices:
            observed, predicted = (
                problem.columns[source.column],
                fit.outputs["values"]["fitted"][source.column],
            )
            for at in map(tuple, np.argwhere(source.cells[row])):
                earlier = observed[:row, *at][source.cells[:row, *at]]
                if len(earlier) > 1:
                    numbers = (
                        x[row, *at] for x in (source.times, source.bins, observed, predicted)
                    )
                    predictions.append([source.name, *numbers, earlier[-1], fit.converged])
    return pd.DataFrame(predictions, columns=HINDCAST).astype({"converged": bool})


def mase(rows: pd.DataFrame, least: float = 0.0) -> float:
    """Return the mean absolute scaled error of the converged hindcasts.

    The scale is the error of predicting each value by the one before, or `least` if that is larger.
    """
    rows = rows[rows["converged"]]
    ours, naive = ((rows["observed"] - rows[x]).abs().mean() for x in ("predicted", "naive"))
    return float(ours / max(naive, least)) if naive or least else np.nan


def jitter(refitter: Refitter, count: int, sd: float) -> pd.DataFrame:
    """Refit from `count` random starts about the estimates.

    Each parameter's SD is the larger of `sd` and its standard error, and is at most an eighth of the
    range between its bounds.
    """
    fit, rng = refitter.fit, np.random.default_rng([refitter.seed, _STREAM])
    theta, (lower, upper) = fit.outputs["theta"], fit.outputs["box"]
    errors = np.sqrt(np.diagonal(covariance(fit))) if fit.converged else 0 * theta
    spread = np.maximum(sd, np.minimum(errors, np.sqrt(np.maximum(fit.problem.plan.variance, 1.0))))
    spread = np.where(lower < upper, np.minimum(spread, (upper - lower) / 8), 0.0)
    fits = refitter.fitted(
        [[refitter.at(theta + spread * x)] for x in rng.normal(size=(count, len(theta)))]
    )
    stock = [
        x.get("series", name).estimate[refitter.last]
        for x in fits
        for name in refitter.quantities[:1]
    ]
    rows = [
        [i, x.objective, stock[i - 1] if stock else np.nan, x.converged]
        for i, x in enumerate(fits, 1)
    ]
    return pd.DataFrame(rows, columns=JITTER)


def self_test(refitter: Refitter, count: int) -> pd.DataFrame:
    """Fit `count` data sets simulated at the estimates, and tabulate the last year against the truth.

    No replicate is left out.
    """
    draws = at_estimates(refitter.fit, refitter.seed, range(count), optimise=False)
    problem = refitter.at(refitter.fit.outputs["theta"])
    drawn = [{name: x for name, x in draw["observed"].items() if name[0] != "_"} for draw in draws]
    fits, rows = refitter.fitted([[with_observations(problem, x)] for x in drawn], is_near=True), []
    for i, (draw, fit) in enumerate(zip(draws, fits, strict=True), 1):
        for name in dict.fromkeys([*refitter.quantities, *refitter.status[:1]]):
            value, _, lower, upper = (x[refitter.last] for x in fit.get("series", name))
            truth = draw["truth"]["series"][name][refitter.last]
            rows.append(
                [i, name, truth, value, lower, upper, fit.converged and not draw["floored"]]
            )
    return pd.DataFrame(rows, columns=SELF_TEST)
