"""How a fit stands up to fewer data, other starts, and data drawn from itself."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfish.diagnostics.refits import Bench, observing
from jaxfish.inference.fit import Fit
from jaxfish.inference.influence import covariance
from jaxfish.inference.simulate import at_estimates

SERIES = ["check", "run", "quantity", "year", "estimate", "lower", "upper", "converged"]
HINDCAST = ["series", "year", "bin", "observed", "predicted", "naive", "converged"]
JITTER = ["start", "objective", "stock", "converged"]
SELF_TEST = ["replicate", "quantity", "truth", "estimate", "lower", "upper", "converged"]
_SHOWN = "ssb", "biomass", "recruitment", "f"
_STREAM = 2**31 + 5


def shown(bench: Bench) -> list[str]:
    """Return the names of the series that are reported for each refit."""
    return [x for x in _SHOWN if x in bench.fit.names("series")] + bench.status or bench.quantities


def courses(bench: Bench, check: str, run: str, fit: Fit, rows: int) -> Iterator[list[Any]]:
    """Yield table rows for the first `rows` years of a fit's series.

    Where `case.peeled` names a variant of a series, which follows another package's convention, that
    variant is used.
    """
    for name in shown(bench):
        value, _, lower, upper = fit.get("series", bench.case.peeled.get(name, name))
        for t in np.flatnonzero(np.isfinite(value[:rows])):
            yield [
                check,
                run,
                name,
                bench.case.years[0] + t,
                value[t],
                lower[t],
                upper[t],
                fit.converged,
            ]


def mohn_rho(full: Sequence[float], peels: Sequence[float], converged: Sequence[bool]) -> float:
    """Return Mohn's rho, the mean relative difference of the converged peels, each in its last year."""
    gaps = [(b - a) / a for a, b, used in zip(full, peels, converged, strict=True) if used and a]
    return float(np.mean(gaps)) if gaps else np.nan


def leave_one_out(bench: Bench) -> list[list[Any]]:
    """Refit without each index, if there are several, and return the rows of the estimated series.

    The age or length samples of that index stay in the fit.
    """
    indices = [x for x in bench.sources if x.kind == "index"]
    fits = bench.without([([x], slice(None)) for x in indices]) if len(indices) > 1 else []
    pairs = zip(indices, fits, strict=False)
    return [
        row
        for x, fit in pairs
        for row in courses(bench, "leave_one_out", x.name, fit, len(bench.case.years))
    ]


def _hindcast_rows(bench: Bench, peels: int) -> range:
    """Return the row of each year whose indices are predicted."""
    indices = [x for x in bench.sources if x.kind == "index"]
    last = max((np.argwhere(x.cells)[-1, 0] for x in indices), default=0)
    return range(max(last - peels + 1, 3), last + 1)


def lacking_in_hindcast(bench: Bench, peels: int) -> dict[int, list[str]]:
    """Return the series that had not begun in each hindcast peel, by the last year that it sees."""
    return {
        int(bench.case.years[0] + row - 1): [
            x.name for x in bench.sources if x.kind != "catch" and not x.cells[:row].any()
        ]
        for row in reversed(_hindcast_rows(bench, peels))
    }


def hindcast(bench: Bench, peels: int) -> pd.DataFrame:
    """Predict each of the last years' indices from the catch and all that was seen before that year."""
    indices, problem = [x for x in bench.sources if x.kind == "index"], bench.fit.problem
    rows, hidden = _hindcast_rows(bench, peels), [x for x in bench.sources if x.kind != "catch"]
    predictions = []
    for row, fit in zip(rows, bench.without([(hidden, slice(x, None)) for x in rows]), strict=True):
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


def jitter(bench: Bench, count: int, sd: float) -> pd.DataFrame:
    """Refit from `count` random starts about the estimates.

    Each parameter's SD is the larger of `sd` and its standard error, and is at most an eighth of the
    range between its bounds.
    """
    fit, rng = bench.fit, np.random.default_rng([bench.seed, _STREAM])
    theta, (lower, upper) = fit.outputs["theta"], fit.outputs["box"]
    errors = np.sqrt(np.diagonal(covariance(fit))) if fit.converged else 0 * theta
    spread = np.maximum(sd, np.minimum(errors, np.sqrt(np.maximum(fit.problem.plan.variance, 1.0))))
    spread = np.where(lower < upper, np.minimum(spread, (upper - lower) / 8), 0.0)
    fits = bench.fitted(
        [[bench.at(theta + spread * x)] for x in rng.normal(size=(count, len(theta)))]
    )
    stock = [
        x.get("series", name).estimate[bench.last] for x in fits for name in bench.quantities[:1]
    ]
    rows = [
        [i, x.objective, stock[i - 1] if stock else np.nan, x.converged]
        for i, x in enumerate(fits, 1)
    ]
    return pd.DataFrame(rows, columns=JITTER)


def self_test(bench: Bench, count: int) -> pd.DataFrame:
    """Fit `count` data sets simulated at the estimates, and tabulate the last year against the truth.

    No replicate is left out.
    """
    draws, problem = (
        at_estimates(bench.fit, bench.seed, range(count)),
        bench.at(bench.fit.outputs["theta"]),
    )
    drawn = [{name: x for name, x in draw["observed"].items() if name[0] != "_"} for draw in draws]
    rows = []
    for i, (draw, fit) in enumerate(
        zip(draws, bench.fitted([[observing(problem, x)] for x in drawn]), strict=True), 1
    ):
        for name in dict.fromkeys([*bench.quantities, *bench.status[:1]]):
            value, _, lower, upper = (x[bench.last] for x in fit.get("series", name))
            truth = draw["truth"]["series"][name][bench.last]
            rows.append(
                [i, name, truth, value, lower, upper, fit.converged and not draw["floored"]]
            )
    return pd.DataFrame(rows, columns=SELF_TEST)
