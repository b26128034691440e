"""The advice rules of ICES's categories 1 and 2, and an agreed management plan.

    F = target F x min(1, biomass / trigger)

The biomass is one number, the median in the year of the advice, so the rule gives one F for all replicates.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxfish.management import regula_falsi
from jaxfish.management.advice.settings import AdviceSettings, ManagementPlan
from jaxfish.management.advice.short_term import CatchScenarios
from jaxfish.management.forecast.advice_rule import hockey_stick


class Ruling(NamedTuple):
    """What a rule gives.

    Attributes:
        f: The F of the advice.
        formula_f: The F of the formula, before any further step.
        factor: The reduction below the trigger, which is 1 at or above it.
        biomass: The biomass to which the formula was applied.
        step: The further step that changed F, if one did: "blim" for the F that leaves Blim, "closed" for
            zero catch, "percentile", "max_decrease" or "max_increase".
    """

    f: float
    formula_f: float
    factor: float
    biomass: float
    step: str = ""


def reduction(biomass: float, trigger: float) -> float:
    """Return the factor on the target F, which falls in a line from 1 at the trigger to 0 at the origin."""
    return float(hockey_stick(np.float64(biomass), 0.0, 0.0, trigger))


def _formula(
    scenarios: CatchScenarios, target: float, trigger: float, f_for_biomass: float | None
) -> Ruling:
    """Apply the formula. Where fish spawn during the year, the biomass depends on that year's F.

    That F is `f_for_biomass`, or the formula's own result if that is None.
    """

    def formula(f: float) -> float:
        return target * reduction(scenarios.at(f).biomass, trigger)

    if f_for_biomass is None:
        solved = regula_falsi.roots(lambda f: f - formula(f[0]), np.array([target]), 1e-8)
        f_for_biomass = float(solved[0])
    f = formula(f_for_biomass)
    return Ruling(f, f, f / target, scenarios.at(f_for_biomass).biomass)


def _f_for_biomass(settings: AdviceSettings, intermediate_f: float) -> float | None:
    return None if settings.ssb_for_rule == "advised_f" else intermediate_f


def category_1(
    scenarios: CatchScenarios, settings: AdviceSettings, intermediate_f: float
) -> Ruling:
    """Apply the MSY approach.

    If the formula leaves the stock below Blim, the advice is the F that brings the median to Blim, or zero
    catch if no F does.
    """
    points = settings.points
    ruling = _formula(
        scenarios, points["fmsy"], points["btrigger"], _f_for_biomass(settings, intermediate_f)
    )
    blim = points.get("blim", 0.0)
    if settings.below_blim == "formula" or not scenarios.at(ruling.f).next_biomass < blim:
        return ruling
    if scenarios.at(0.0).next_biomass <= blim:
        return ruling._replace(f=0.0, step="closed")
    (solution,) = scenarios.solve([("next_biomass", blim)])
    return ruling._replace(f=solution.f, step="blim")


def by_plan(
    scenarios: CatchScenarios,
    settings: AdviceSettings,
    plan: ManagementPlan,
    intermediate_f: float,
    tac: float | None,
) -> Ruling:
    """Apply a management plan. Its limits on the change of the TAC lapse below the trigger."""
    target, trigger = (
        plan.f or settings.points["fmsy"],
        plan.btrigger or settings.points["btrigger"],
    )
    ruling = _formula(scenarios, target, trigger, _f_for_biomass(settings, intermediate_f))
    if not tac or not ruling.biomass >= trigger:
        return ruling
    wanted = getattr(scenarios.at(ruling.f), settings.tac_for)
    least = 0.0 if plan.max_decrease is None else tac * (1 - plan.max_decrease)
    most = math.inf if plan.max_increase is None else tac * (1 + plan.max_increase)
    if least <= wanted <= most:
        return ruling
    step, limit = ("max_decrease", least) if wanted < least else ("max_increase", most)
    (solution,) = scenarios.solve([(settings.tac_for, limit)])
    return ruling._replace(f=solution.f, step=step)


def category_2(scenarios: CatchScenarios, points: Mapping[str, float]) -> Ruling:
    """Apply SPiCT's rule, which advises a percentile of the catch and closes the fishery below Blim.

    The F of the advice is the one whose median catch is that percentile.
    """
    ruling = _formula(scenarios, 1.0, points["btrigger"], 1.0)
    if ruling.biomass < points.get("blim", 0.0):
        return ruling._replace(f=0.0, step="closed")
    (solution,) = scenarios.solve([("catch", scenarios.at(ruling.f).cautious_catch)])
    return ruling._replace(f=solution.f, step="percentile")
