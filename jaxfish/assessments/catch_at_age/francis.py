"""Francis's (2011) weighting of age compositions, by method TA1.8.

The model is refitted with new weights until the mean ages scatter as much as expected.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.inference.fit import Fit

ROUNDS, SETTLED = 20, 0.01  # the most refits, and the change in every weight at which they stop
FEWEST_SAMPLES = 3


def multiplier(
    observed: Float[np.ndarray, "year bin"],
    expected: Float[np.ndarray, "year bin"],
    size: Float[np.ndarray, " year"],
    ages: Float[np.ndarray, " bin"],
) -> float:
    """Return the multiplier of the sample sizes that gives the mean-age residuals a variance of 1.

    It is NaN if there are too few samples, or if an expected composition has no variance in age.
    """
    seen = np.isfinite(observed).all(1)
    observed, expected, size = observed[seen], expected[seen], size[seen]
    variance = (expected @ ages**2 - (expected @ ages) ** 2) / size
    if len(size) < FEWEST_SAMPLES or variance.min() < 1e-12:
        return np.nan
    return float(1 / np.var((observed - expected) @ ages / np.sqrt(variance), ddof=1))


def revise(case: AssessmentProblem, fit: Fit) -> AssessmentProblem | None:
    """Return the case with new weights, and with this fit's estimates as its initial values.

    The result is None if the weights have converged, the fit has not, or the refits are used up.
    """
    if not fit.converged or case.revisions > ROUNDS:
        return None
    problem, values = fit.problem, fit.outputs["values"]
    multipliers = []
    for kind in ("catch", "index"):
        names, bins = case.labels[f"{kind}_ages"]
        for i in range(len(names)):
            observed, size = (problem.columns[f"{kind}_{x}"][:, i] for x in ("ages", "sample_size"))
            expected = values["fitted"][f"{kind}_ages"][:, i]
            multipliers.append(multiplier(observed, expected, size, np.array(bins, float)))
    weights = np.where(np.isnan(multipliers), 1.0, multipliers)
    change = np.abs(weights / problem.values["sample_weight"] - 1).max()
    if change < SETTLED and case.revisions:
        return None
    notes = tuple(
        f"{name} has too few age samples for a Francis weight, and keeps its sample sizes."
        for name, weight in zip(case.labels["sample_weight"][0], multipliers, strict=True)
        if np.isnan(weight)
    )
    unsettled = f"The Francis weights still changed by {change:.0%} after {ROUNDS} refits."
    estimates = {name: values["estimates"][name] for name in problem.free_parameters}
    refit = dataclasses.replace(
        problem, values=problem.values | estimates | {"sample_weight": weights}
    )
    return dataclasses.replace(
        case,
        starts=(refit,),
        notes=tuple(dict.fromkeys(case.notes + notes)),
        cautions=(unsettled,) * (case.revisions == ROUNDS),
        revisions=case.revisions + 1,
    )
