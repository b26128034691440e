"""Score finished fits by AIC or LOO, and check whether their scores can be compared."""

import math
import re
from collections.abc import Mapping

import numpy as np

from jaxfish import lognormal
from jaxfish.results import netcdf
from jaxfish.results.result import Result
from jaxfish.workflows.variants import fitted_data

_MOST_NAMED = 6  # A note names at most this many fits, and this many series of each.


def aic(result: Result) -> float:
    """Return AIC = 2 (objective + number of estimated parameters), or NaN where it has no meaning.

    It has none for a posterior, a hierarchy, a failed fit, or yearly parameters that are only penalised.
    """
    counts = [x.get("parameters") for x in result.summary["stocks"].values()]
    known = None not in counts and result.converged and "hierarchy" not in result.summary
    return (
        2 * (result.objective + sum(counts))
        if known and result.summary["method"] == "mle"
        else math.nan
    )


def loo(result: Result) -> dict[str, float]:
    """Estimate leave-one-out cross-validation from a posterior, by Pareto-smoothed importance sampling.

    Returns:
        The expected log predictive density (`elpd`), its `se`, and the number of observations whose
        Pareto k is over 0.7 (`doubtful`). It is empty unless the result is a converged posterior.
    """
    if not (result._draws and result.converged):
        return {}
    groups = result._draws["log_likelihood"].values()
    parts = [x.to_numpy().reshape(*x.shape[:2], -1) for x in groups]
    elpd, se, pareto_k = netcdf.pareto_loo(np.concatenate(parts, 2))
    return {"elpd": elpd, "se": se, "doubtful": int((pareto_k > 0.7).sum())}


def scores(result: Result) -> tuple[list[tuple[str, float, float, float]], list[str]]:
    """Return a fit's AIC and LOO as rows of the comparison's table, and any caution about them."""
    rows = [("AIC", value, math.nan, math.nan) for value in [aic(result)] if math.isfinite(value)]
    if not (estimate := loo(result)):
        return rows, []
    rows.append(
        (
            "LOO",
            estimate["elpd"],
            estimate["elpd"] - lognormal.Z95 * estimate["se"],
            estimate["elpd"] + lognormal.Z95 * estimate["se"],
        )
    )
    if not estimate["doubtful"]:
        return rows, []
    return rows, [
        f"LOO is unreliable for {estimate['doubtful']} observations, whose Pareto k is over 0.7."
    ]


def _first_few(phrases: list[str], separator: str) -> str:
    rest = [f"and {len(phrases) - _MOST_NAMED} more"] if len(phrases) > _MOST_NAMED else []
    return separator.join([*phrases[:_MOST_NAMED], *rest])


def _priors(result: Result, by_element: bool) -> list[tuple[str, str]]:
    """Return each prior as text, without its last digits, and perhaps without its series' name."""
    return sorted(
        (
            (name if by_element else re.sub(r"\[(?!\d+\]).*", "", name)),
            repr({k: f"{x:.6g}" if isinstance(x, float) else x for k, x in sorted(prior.items())}),
        )
        for stock in result.summary["stocks"].values()
        for name, prior in stock["priors"].items()
    )


def _have_same_priors(first: Result, second: Result) -> bool:
    """Return whether two fits of the same data have the same priors, whatever their series' names."""
    by_element = {x.name for x in first._fitted} == {x.name for x in second._fitted}
    return _priors(first, by_element) == _priors(second, by_element)


def comparability(results: Mapping[str, Result]) -> tuple[bool, list[str]]:
    """Return whether the fits' objectives and scores can be compared, and the notes that say why not."""
    data = {name: fitted_data.of_result(result) for name, result in results.items()}
    first, *others = results
    # Each fit is set against the first, and against the first whose inputs are known.
    known = next((name for name, x in data.items() if x.inputs is not None), first)
    sentences = []
    for name in others:
        for base in dict.fromkeys([first, known]):
            if phrases := fitted_data.differences(data[base], data[name]):
                sentences.append(f"{name} differs from {base} in {_first_few(phrases, '; ')}.")
                break
    notes = []
    if sentences:
        notes.append(
            "These fits are of different data, so their objectives, AIC and LOO cannot be compared. "
            + _first_few(sentences, " ").removesuffix(".")
            + "."
        )
    elif all(x.summary["method"] == "mle" for x in results.values()) and not all(
        _have_same_priors(results[first], results[name]) for name in others
    ):
        notes.append(
            "These fits have different priors, which count in the objective and so in AIC."
        )
    is_comparable = not notes
    if unread := [name for name, x in data.items() if x.inputs is None]:
        notes.append(
            f"The folder resolved_study of {_first_few(unread, ', ')} cannot be read, so only the "
            "observations were compared, and not known catches, CVs or sample sizes."
        )
    return is_comparable, notes
