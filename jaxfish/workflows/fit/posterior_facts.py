"""Compute what a posterior adds to a stock's record: convergence, predictive checks and status."""

from typing import NamedTuple

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.diagnostics import observations
from jaxfish.files import JsonObject
from jaxfish.inference.posterior import verdict
from jaxfish.inference.posterior.draws import cells
from jaxfish.inference.posterior.result import MOST_UNDEFINED, Posterior
from jaxfish.inference.verdict import element_names, listed
from jaxfish.results.status import QUADRANTS, status_basis
from jaxfish.workflows.fit.sampling import StockDraws
from jaxfish.workflows.fit.tabulate import finite

_POOR_FIT_P_VALUE = 0.005  # A predictive p-value below this is reported as a problem.


class Points(NamedTuple):
    """The labels of a column's observations, in the order of their draws."""

    series: np.ndarray
    times: np.ndarray


def points(case: AssessmentProblem, posterior: Posterior, name: str, kind: str) -> Points:
    """Return the series and time of each point in the draws of `kind` for the column `name`.

    A point is one observed cell or, in a likelihood of vectors such as compositions, one vector.
    """
    problem, count = posterior.problem, posterior.draws[kind][name].shape[-1]
    grids = [cells(problem, name, rank) for rank in range(problem.columns[name].ndim, 0, -1)]
    seen = next(x for x in grids if x.sum() == count)[: int(problem.steps)]
    series = np.broadcast_to(observations.series_of(case, name, seen.shape[1:]), seen.shape)
    return Points(series[seen].astype(str), observations.times_of(case, name, seen.shape[1:])[seen])


def _predictive(case: AssessmentProblem, posterior: Posterior) -> dict[str, dict[str, float]]:
    """Return each series' share of observations inside their 95% predictive intervals, and a p-value.

    The p-value is the probability that new data fit worse than the observed, by the sum of squared
    Pearson residuals. Weighted data are left out: their posterior is wider than the data alone would make
    it, so they would always seem to fit badly.
    """
    checks, draws = {}, posterior.draws
    for name in (x for x in draws["predicted"] if x not in case.weighted):
        observed = posterior.problem.columns[name][cells(posterior.problem, name)]
        series = points(case, posterior, name, "log_likelihood").series
        if case.observed[name].kind in ("prevalence", "tags"):  # Their cells are tested together.
            whole = {str(x.key): x.label.series for x in observations.cells_of(case, name) if x}
            series = np.array([whole[x] for x in series], str)
        series = np.repeat(series, len(observed) // max(len(series), 1))
        for label in dict.fromkeys(series.tolist()):
            predicted, mean, sd = (
                draws[x][name][..., series == label] for x in ("predicted", "fitted", "spreads")
            )
            given, sd = observed[series == label], np.where(sd > 0, sd, np.inf)
            new, old = ((((x - mean) / sd) ** 2).sum(-1) for x in (predicted, given))
            lower, upper = np.quantile(predicted, [0.025, 0.975], (0, 1))
            inside = (given >= lower) & (given <= upper)
            checks[label] = {"inside": float(inside.mean()), "p_value": float((new > old).mean())}
    return checks


def _kobe(
    case: AssessmentProblem, posterior: Posterior, estimates: list[str]
) -> dict[str, float] | None:
    """Return the probability of each Kobe quadrant in the last year, or None if status is undefined."""
    year = min(case.status_times.values()) if case.status_times else int(case.years[-1])
    series, last = posterior.draws["series"], year - int(case.years[0])
    by = status_basis(series, estimates)
    if by.stock not in series or by.fishing not in series or series[by.stock].ndim != 3:
        return None
    stock, fishing = (series[name][:, :, last] for name in by[:2])
    if (undefined := np.isnan(stock + fishing)).mean() > MOST_UNDEFINED:
        return None
    stock, fishing = stock[~undefined], fishing[~undefined]
    low, high = {True: stock < 1, False: stock >= 1}, {True: fishing > 1, False: fishing <= 1}
    shares = {name: float((low[a] & high[b]).mean()) for name, (a, b) in QUADRANTS.items()}
    return {"year": year, **shares}


def facts(sampled: StockDraws, estimates: list[str]) -> JsonObject:
    """Return the entries that a posterior adds to a stock's record.

    A run that did not converge has no probabilities, just as it has no intervals.
    """
    case, posterior, prior = sampled
    problems, options = verdict.problems(posterior, prior, case.labels), posterior.effort
    predictive = _predictive(case, posterior) if posterior.converged else {}
    if poor := [name for name, x in predictive.items() if x["p_value"] < _POOR_FIT_P_VALUE]:
        problems.append(
            f"The data of {listed(poor)} stray further from the fit than nearly all that the model "
            "would produce. Their CVs or sample sizes claim too much, or the model misses something."
        )
    by_name = {
        element: dict(zip(each._fields, map(finite, row), strict=True))
        for (kind, name), each in posterior.mixing.items()
        if kind == "estimates"
        for element, *row in zip(
            element_names(name, each.rhat.shape, case.labels), *(x.flat for x in each), strict=True
        )
    }
    sampler = {
        **{name: getattr(options, name) for name in ("chains", "draws", "warmup", "target_accept")},
        "effects": options.effects,
        "thin": posterior.thin,
        "step_size": finite(posterior.step),
        "gradients": posterior.gradients,
        "divergences": posterior.divergences,
        "max_rhat": finite(posterior.worst("rhat").value),
        "min_ess_bulk": posterior.worst("ess_bulk").value,
        "min_ess_tail": posterior.worst("ess_tail").value,
        "mixing": {name: by_name[name] for name in estimates},
    }
    if posterior.problem.model._reports_medians:
        sampler["estimate"] = "median"
    kobe = _kobe(case, posterior, estimates) if posterior.converged else None
    return {"problems": problems, "sampler": sampler, "kobe": kobe, "predictive": predictive}
