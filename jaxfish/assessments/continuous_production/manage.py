"""SPiCT's management scenarios, as its functions `manage` and `get.TAC` give them."""

import copy
from collections.abc import Iterator

from jaxfish.assessments.continuous_production.delta_method import HIGHEST_F, DeltaScenarios
from jaxfish.assessments.continuous_production.management_times import (
    intermediate_catches,
    period_of,
)
from jaxfish.assessments.continuous_production.options import Options
from jaxfish.assessments.delta_method import ScenarioRow
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.management.forecast.advice_rule import advise
from jaxfish.management.manage_settings import ManagementScenario, ManageSettings
from jaxfish.management.targets import ForecastSettings, Safeguard

_NO_BREAKPOINT = 1e-12
_MET, _SAME_RATIO = 1e-3, 0.02  # These relative differences from a target get no remark.
_QUANTITIES = "biomass", "b_bmsy", "f", "f_fmsy"


def _by_rule(scenarios: DeltaScenarios, scenario: ManagementScenario) -> tuple[float, str]:
    """Return the factor on F that the rule of fishing at FMSY gives, with any remark."""
    before, rule, fractiles = scenarios.at(1.0), copy.copy(scenarios), scenario.fractiles
    # SPiCT reads the stock at the start from the fit itself, unless an intermediate catch has moved it.
    is_moved = bool(scenario.intermediate_catch or scenario.intermediate_catches)
    rule.outcome_names = scenarios.outcome_names | {"next_status": "end_b_valid_bmsy"}
    rule.outcome_names |= {"status": "start_b_valid_bmsy"} if is_moved else {}
    # It sets F at that instant, with its season, to the FMSY of the long-term productivity.
    fmsy = before.value("valid_fmsy" if is_moved else "FMSY")
    rule.factor_at_fmsy = fmsy / before.value("start_season_f")
    lower, trigger = [0.0, *sorted(scenario.breakpoints)][-2:]
    limit, probability = scenario.safeguard.limit, scenario.safeguard.probability
    settings = ForecastSettings.model_construct(
        biomass_percentile=100 * fractiles.bbmsy,
        f_percentile=100 * fractiles.ffmsy,
        trigger=trigger or _NO_BREAKPOINT,
        trigger_time="end" if scenario.breakpoint_at_end else "start",
        lower_breakpoint=lower,
        limit=0.0 if scenario.limit_at_end else scenario.limit,
    )
    if scenario.limit_at_end:
        trial = advise(rule, settings, 1.0).multiple
        if rule.next_status(trial, settings.biomass_percentile) < scenario.limit:
            return 0.0, ""
    safeguard = Safeguard(limit=limit, probability=probability) if limit else None
    advice = advise(rule, settings.model_copy(update={"safeguard": safeguard}), 1.0)
    factor = advice.multiple * rule.factor_at_fmsy
    if not advice.is_safe:
        return factor, "The safeguard is not met even without fishing."
    ratio = scenarios.at(factor).value("period_f_fmsy") / advice.multiple if factor else 1.0
    if abs(ratio - 1) <= _SAME_RATIO:
        return factor, ""
    return factor, (
        "SPiCT's rule sets F only at the first instant, whatever the season or today's productivity. "
        f"The period's mean F is therefore {ratio:.2f} times what the rule asks for."
    )


def _factor(scenarios: DeltaScenarios, scenario: ManagementScenario) -> tuple[float, str]:
    """Return a scenario's factor on F, with any remark on it."""
    before, catch, remark = scenarios.at(1.0), scenario.cabs, ""
    if scenario.cfac is not None:
        catch = scenario.cfac * before.value("reference_catch")
    if catch is not None:
        factor = scenarios.factor_for(catch)
        if catch > 0 and not scenarios.at(factor).value("period_catch") > (1 - _MET) * catch:
            remark = f"The catch of {catch:.4g} is not taken even at an F of {HIGHEST_F:g}."
    elif scenario.fabs is not None:
        factor = scenario.fabs / before.value("start_season_f")
    elif scenario.ffac is not None:
        factor = scenario.ffac
    else:
        factor, remark = _by_rule(scenarios, scenario)
    if scenario.fractiles.catch < 0.5 and factor > 0:
        tac = scenarios.at(factor).quantile("period_catch", scenario.fractiles.catch)
        factor = scenarios.factor_for(tac)
    return factor, remark


def _row(scenarios: DeltaScenarios, scenario: ManagementScenario, has_seasons: bool) -> ScenarioRow:
    factor, remark = _factor(scenarios, scenario)
    outcomes, remarks = scenarios.at(factor), [remark]
    row: ScenarioRow = {**scenarios.period._asdict(), "f_factor": factor}
    seasonal = ("season_f", "season_f_fmsy") if has_seasons else ()
    for name in "catch", *_QUANTITIES, *seasonal:
        outcome = {"catch": "period_catch", "b_bmsy": "end_b_valid_bmsy"}.get(name, f"end_{name}")
        is_zero = factor == 0 and name not in ("biomass", "b_bmsy")
        for suffix, probability in ("", 0.5), ("_lower", 0.025), ("_upper", 0.975):
            row[name + suffix] = 0.0 if is_zero else outcomes.quantile(outcome, probability)
    if abs(outcomes.value("end_b_valid_bmsy") / outcomes.value("end_b_bmsy") - 1) > _SAME_RATIO:
        remarks.append(
            "The shape is below 1, so as in SPiCT its B/BMSY uses the deterministic BMSY."
        )
    if not scenarios.catches_are_observed:
        remarks.append(
            "The fit cannot explain the intermediate catch as an observation, so F was set to take as "
            "much of it as possible. Check the catch and its unit."
        )
    if not outcomes.are_sound:
        remarks.append(
            "The states have no clear mode under this scenario, so do not use its numbers."
        )
    return row | {"remark": " ".join(filter(None, remarks))}


def rows(
    options: Options, mode: NormalApproximation, settings: ManageSettings
) -> Iterator[ScenarioRow]:
    """Yield a row of outcomes for each scenario. Those with the same times and catches share their work."""
    shared: dict[tuple, DeltaScenarios] = {}
    for name, scenario in settings.every_scenario().items():
        basis = period_of(options, scenario), intermediate_catches(options, scenario)
        if basis not in shared:
            shared[basis] = DeltaScenarios(
                options.stock, options.settings, mode, *basis, as_replicates=False
            )
        yield {"scenario": name} | _row(shared[basis], scenario, options.seasons > 1)
