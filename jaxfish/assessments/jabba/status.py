"""The check of a stock's status, which is the annual production model's in JABBA's terms."""

import dataclasses
import re

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.production import alternatives as of_production
from jaxfish.assessments.production import data_gaps
from jaxfish.assessments.status_rules import Alternative, StatusRules
from jaxfish.inference.fit import Fit
from jaxfish.inference.problem import Problem
from jaxfish.settings.stated_assumptions import StatedAssumptions

_CATCH_ONLY = (
    "There is no abundance index, so the status follows from the priors, the catch and any auxiliary "
    "series. An index that covers a rise or fall of the stock would settle it."
)


def _in_jabbas_terms(remedy: str, problem: Problem) -> str:
    """Return a remedy with JABBA's arguments in place of the production model's settings."""
    first = re.escape(data_gaps.first_depletion_setting(problem))
    remedy = re.sub(f"a prior on {first}", "psi.prior", remedy)
    return re.sub(r"a prior on depletion\[(\d+)\]", r"b.prior for \1", remedy)


def _data_gap(problem: Problem, stated: StatedAssumptions) -> str | None:
    if np.isnan(problem.columns["log_index"]).all():
        return _CATCH_ONLY
    gap = data_gaps.data_gap(problem, stated)
    return gap and _in_jabbas_terms(gap, problem)


def _with_informed_sets(problem: Problem) -> Problem:
    """Return the problem with an element free for just those sets of which some index is fitted."""
    effects, is_fitted = (
        dict(problem.fixed_effects),
        np.isfinite(problem.columns["log_index"]).any(0),
    )
    for name in (x for x in ("q", "extra_sd") if f"_{x}_sets" in problem.values):
        is_informed = is_fitted @ problem.values[f"_{name}_sets"] > 0
        effects[name] = dataclasses.replace(effects[name], free=is_informed)
    return dataclasses.replace(problem, fixed_effects=effects)


def _alternatives(case: AssessmentProblem, fit: Fit) -> list[Alternative]:
    return [
        x._replace(
            remedy=_in_jabbas_terms(x.remedy, fit.problem),
            starts=tuple(map(_with_informed_sets, x.starts)),
        )
        for x in of_production.alternatives(case, fit)
    ]


STATUS_RULES = StatusRules(_data_gap, _alternatives, of_production.comparable_objective)
