"""A problem of the two-component model, as two_component.cpp takes it."""

import jax
import numpy as np

from jaxfish.inference import parameters


def job(problem):
    """With the same start, bounds and scales, in the same coordinates."""
    years, unknowns = int(problem.steps), problem.fixed_effects
    given = {name: x[:years] for name, x in problem.columns.items()}
    data = {
        "taken": given["catch"],
        "block": given["blocks"].argmax(-1),
        "surveys": np.nan_to_num(
            np.stack([given["log_november"], given["log_recruit_survey"]], 1), nan=-99
        ),
        "survey_sd": np.hypot(given["survey_sd"], problem.model.shared_cv),
        "months": given["survey_months"],
        "before": given["catch_before_survey"],
        "survey_roots": np.sqrt(given["survey_lengths"]),
        "catch_roots": np.sqrt(np.nan_to_num(given["catch_lengths"])).reshape(years, 4, 2, -1),
        "tested": given["tested"] * np.isfinite(given["prevalence"]),
        "infected": given["tested"] * np.nan_to_num(given["prevalence"]),
        "weight": problem.model.schedules.weight,
        "first_infection": unknowns["infection"].free.argmax(),
        "dome_year": problem.model.dome_year,
    }
    with jax.disable_jit():
        free, (lower, upper) = np.asarray(parameters.free(unknowns)), parameters.box(unknowns)
        start = parameters.split(unknowns, parameters.unconstrain(unknowns, problem.values))
    return {
        "data": data,
        "start": {name: np.asarray(x)[unknowns[name].free] for name, x in start.items()},
        "lower": np.asarray(lower)[free].clip(-1e3),
        "upper": np.asarray(upper)[free].clip(max=1e3),
        "scales": np.sqrt(problem.plan.variance)[free],
    }
