"""The check of a continuous production fit's status, by the annual model's rules."""

import dataclasses

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.continuous_production.model import model_of
from jaxfish.assessments.continuous_production.paths import Clock
from jaxfish.assessments.production import alternatives
from jaxfish.assessments.status_rules import Alternative
from jaxfish.inference.fit import Fit
from jaxfish.inference.problem import Problem


def _consistent(changed: Problem, original: Problem) -> Problem:
    """Return a problem that has lost some years or series, with its model and free parameters to match."""
    model, effects = model_of(original), dict(changed.fixed_effects)
    dropped = changed.columns["year"][0] - original.columns["year"][0]
    if dropped and model.clock is not None:
        model = dataclasses.replace(model, clock=Clock(0.0, float(dropped)))
    logs = changed.columns["log_index"]
    has_values = np.isfinite(logs).reshape(-1, logs.shape[-1]).any(0)
    for name, membership in model.sharing.items():
        free = original.fixed_effects[name].free & (has_values @ membership > 0)
        effects[name] = dataclasses.replace(effects[name], free=free)
    return dataclasses.replace(changed, model=model, fixed_effects=effects)


def _alternatives(case: AssessmentProblem, fit: Fit) -> list[Alternative]:
    return [
        x._replace(
            starts=tuple(_consistent(start, fit.problem) for start in x.starts),
            baseline=_consistent(x.baseline, fit.problem)
            if isinstance(x.baseline, Problem)
            else x.baseline,
        )
        for x in alternatives.alternatives(case, fit)
    ]


STATUS_RULES = alternatives.STATUS_RULES._replace(alternatives=_alternatives)
