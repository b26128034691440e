"""The advice rules, the search for a target and the division of a change, on a stock with a closed form."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxfish.management.advice import decomposition, rule
from jaxfish.management.advice.settings import AdviceSettings
from jaxfish.management.advice.short_term import CatchScenarios, ShortTermForecast

GROWTH, FMSY, TRIGGER, BLIM = 1.2, 0.3, 1000.0, 600.0


class Pool(ShortTermForecast):
    """A pool of biomass, with this share of each year's F before spawning."""

    highest_f, is_stochastic = 5.0, False

    def __init__(self, biomass, before=0.0):
        self.biomass, self.before = biomass, before

    def replicates(self, pairs):
        return [
            {
                "f": np.array([f]),
                "catch": np.array([-self.biomass * math.expm1(-f)]),
                "biomass": np.array([self.biomass * math.exp(-self.before * f)]),
                "next_biomass": np.array(
                    [GROWTH * self.biomass * math.exp(-f - self.before * after)]
                ),
            }
            for f, after in pairs
        ]


def scenarios(biomass, before=0.0):
    return CatchScenarios(Pool(biomass, before), FMSY, BLIM, 50)


def settings(**keys):
    return AdviceSettings(fmsy=FMSY, btrigger=TRIGGER, blim=BLIM, **keys)


@given(st.floats(50, 5000))
def test_category_1_reduces_f_and_then_protects_blim(biomass):
    formula = FMSY * min(1, biomass / TRIGGER)
    expected = max(0.0, min(formula, math.log(GROWTH * biomass / BLIM)))
    assert rule.category_1(scenarios(biomass), settings(), 0.2).f == pytest.approx(
        expected, abs=1e-6
    )
    unprotected = rule.category_1(scenarios(biomass), settings(below_blim="formula"), 0.2)
    assert unprotected.f == pytest.approx(formula)


def test_the_ssb_of_the_rule_is_at_the_intermediate_f_or_at_its_own():
    usual = rule.category_1(scenarios(900, 0.5), settings(), 0.6)
    assert usual.f == pytest.approx(FMSY * 0.9 * math.exp(-0.3))
    f = rule.category_1(scenarios(900, 0.5), settings(ssb_for_rule="advised_f"), 0.6).f
    assert f == pytest.approx(FMSY * 0.9 * math.exp(-0.5 * f), rel=1e-6)


@given(st.floats(100, 5000), st.floats(100, 900))
def test_a_plan_limits_the_change_of_the_tac_only_above_its_trigger(biomass, tac):
    chosen = settings(tac=tac, plan={"f": 0.25, "max_decrease": 0.2, "max_increase": 0.25})
    ruling = rule.by_plan(pool := scenarios(biomass), chosen, chosen.plan, 0.2, tac)
    catch = -biomass * math.expm1(-0.25 * min(1, biomass / TRIGGER))
    expected = np.clip(catch, 0.8 * tac, 1.25 * tac) if biomass >= TRIGGER else catch
    assert pool.at(ruling.f).catch == pytest.approx(expected, rel=1e-6)


@given(st.lists(st.floats(0, 1.5).map(lambda x: round(x, 3)), min_size=1, max_size=4))
def test_a_target_is_met_if_any_f_can_meet_it(shares):
    targets = [(name, 1000 * x) for x in shares for name in ("catch", "next_biomass")]
    for (name, value), solution in zip(targets, scenarios(1000).solve(targets), strict=True):
        survival = 1 - value / 1000 if name == "catch" else value / 1000 / GROWTH
        assert solution.is_met == (math.exp(-5) <= survival <= 1)
        assert math.exp(-solution.f) == pytest.approx(np.clip(survival, math.exp(-5), 1), abs=1e-6)


@given(st.lists(st.floats(0.5, 2), min_size=3, max_size=3))
def test_the_parts_of_a_change_add_up_and_an_unchanged_cause_has_none(factors):
    def drivers(biomass, scale, target):
        return {
            "size": {"biomass": 900 * biomass},
            "biology": {"productivity": 2.0},
            "assumptions": {"catch_scale": scale},
            "points": {"target": FMSY * target, "trigger": TRIGGER},
        }

    def catch(biomass, scale, target):
        return 900 * biomass * min(1, 0.9 * biomass) * 2 * scale * FMSY * target

    parts = decomposition.shapley_values(
        decomposition.catch_of_biomass, drivers(1, 1, 1), drivers(*factors)
    )
    assert sum(parts.values()) == pytest.approx(catch(*factors) - catch(1, 1, 1), abs=1e-9)
    assert parts["biology"] == 0
    assert parts["size"] * (factors[0] - 1) >= 0


def test_two_factors_share_their_joint_effect_equally():
    old, new = ({"a": {"x": x}, "b": {"y": y}} for x, y in ((1, 1), (3, 2)))
    assert decomposition.shapley_values(lambda v: v["x"] * v["y"], old, new) == {"a": 3, "b": 2}


def test_under_a_tac_a_smaller_stock_gets_the_f_that_takes_it():
    ones, selectivity = np.ones(3), np.array([0.2, 1, 1])
    inputs = dict.fromkeys(("maturity", "weight", "catch_weight"), ones) | {"m": 0.2 * ones}
    inputs |= dict.fromkeys(("f_before_spawning", "m_before_spawning"), 0 * ones)
    inputs |= {"estimated_recruits": 900, "older": [500, 300], "recruitment": [1000, 1000]}
    inputs |= {"selectivity": selectivity, "target": FMSY, "trigger": 5000}
    z = 0.5 * selectivity + 0.2
    tac = np.sum([900, 500, 300] * (z - 0.2) / z * (1 - np.exp(-z)))
    at_f = decomposition.catch_at_age(inputs | {"intermediate_f": 0.5, "intermediate_catch": 0})
    at_tac = decomposition.catch_at_age(inputs | {"intermediate_f": 0.3, "intermediate_catch": tac})
    assert at_tac == pytest.approx(at_f)
