"""Fits that were made already, side by side."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfish import lognormal
from jaxfish.study import netcdf
from jaxfish.study.result import Result


def aic(result: Result) -> float:
    """Twice the objective and the parameters. It means nothing where yearly ones are only penalised."""
    counts = [x.get("parameters") for x in result.summary["stocks"].values()]
    known = None not in counts and result.converged and "hierarchy" not in result.summary
    return (
        2 * (result.objective + sum(counts))
        if known and result.summary["method"] == "mle"
        else math.nan
    )


def loo(result: Result) -> dict[str, float]:
    """The expected log density of an observation that was left out, summed, by Pareto smoothing."""
    if not (result._draws and result.converged):
        return {}
    groups = result._draws["log_likelihood"].values()
    parts = [x.to_numpy().reshape(*x.shape[:2], -1) for x in groups]
    elpd, se, pareto_k = netcdf.pareto_loo(np.concatenate(parts, 2))
    return {"elpd": elpd, "se": se, "doubtful": int((pareto_k > 0.7).sum())}


def scores(result: Result) -> tuple[list[tuple[str, float, float, float]], list[str]]:
    """Its rows of the comparison's table, and any caution."""
    rows = [("AIC", value, math.nan, math.nan) for value in [aic(result)] if math.isfinite(value)]
    if not (own := loo(result)):
        return rows, []
    rows.append(
        (
            "LOO",
            own["elpd"],
            own["elpd"] - lognormal.Z95 * own["se"],
            own["elpd"] + lognormal.Z95 * own["se"],
        )
    )
    return rows, [
        f"LOO is unreliable for {own['doubtful']} observations, whose Pareto k is over 0.7."
    ] * bool(own["doubtful"])


def differences(results: Mapping[str, Result]) -> list[str]:
    """Why their scores may not be compared."""

    def same(part: Any) -> bool:
        return len({repr(part(x)) for x in results.values()}) == 1

    if not same(lambda x: sorted(x.fitted["observed"].to_numpy(np.float32).tolist())):
        return [
            "These fits are of different observations, so their objectives, AIC and LOO cannot be compared."
        ]
    modes = all(x.summary["method"] == "mle" for x in results.values())
    if modes and not same(
        lambda x: [sorted(own["priors"].items()) for own in x.summary["stocks"].values()]
    ):
        return ["These fits have different priors, which count in the objective and so in AIC."]
    return []
