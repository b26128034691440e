"""Rules, limits and fallbacks against their formulas, and the metrics' errors against simulation."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfish
from jaxfish.management.fitted.operating import schedule
from jaxfish.management.interim import Advice
from jaxfish.management.metrics import summarise_scores
from jaxfish.management.procedure import AssessmentResult, ProcedureState
from jaxfish.management.rules import Now
from jaxfish.study import procedures
from jaxfish.study.overrides import combined
from jaxfish.workflows.mse.groups import _procedure

CATCH = np.array([np.nan, 8, 9, 10, 11, 12, 13, 50, 60.0])
BEFORE = np.arange(9) < 7


class Known(jaxfish.Population):
    biomass: float
    fmsy: float = 0.2
    bmsy: float = 300.0
    unfished: float = 1000.0

    def catch_at(self, f):
        return f * self.biomass

    def fished(self, catch, key):
        return self, jaxfish.Outcome(*[catch] * 5, jnp.ones(1))


def made(**keys):
    spelt = combined([{"procedures": {"x": keys}}])["procedures"]["x"]
    return _procedure(procedures.read(spelt, "test"), 0)


def now(index=None, biomass=500.0, tac=20.0):
    index = jnp.ones(9) if index is None else jnp.asarray(index, float)
    return Now(2030, jnp.asarray(tac), jnp.asarray(CATCH), index, BEFORE, Known(biomass))


@pytest.mark.parametrize(
    ("rule", "biomass", "expected"),
    [
        ("constant_f", 500, 100),
        ({"f": 0.1, "multiplier": 0.5}, 500, 25),
        ("constant_catch", 500, 11),
        ({"kind": "constant_catch", "catch": 7}, 500, 7),
        ("hockey_stick", 150, 15),
        ({"kind": "hockey_stick", "limit": 0.5, "floor": 0.25}, 100, 5),
        ({"kind": "hockey_stick", "relative_to": "absolute", "trigger": 800}, 400, 40),
        ("forty_ten", 500, 100),
        ("forty_ten", 250, 25),
        ("forty_ten", 90, 0),
    ],
)
def test_rules_on_the_stock(rule, biomass, expected):
    assert made(rule=rule).rule(now(biomass=biomass)) == pytest.approx(expected)


def test_index_slope_is_a_regression_on_the_values_that_there_are():
    index = np.array([9, 9, 9, 9, 1.0, np.nan, 1.4, 1.2, 1.9])
    slope = np.polyfit([0, 2, 3, 4], np.log([1, 1.4, 1.2, 1.9]), 1)[0]
    assert made(rule="index_slope").rule(now(index)) == pytest.approx(20 * (1 + 0.4 * slope))


@pytest.mark.parametrize(("level", "expected"), [(1.5, 10), (0.8, 5), (0.4, 1.25), (2.2, 15)])
def test_index_target(level, expected):
    rule = {"kind": "index_target", "catch": 10, "years": 2}
    assert made(rule=rule).rule(now([3] * 7 + [3 * level] * 2)) == pytest.approx(expected)


def course(procedure, converged, biomass):
    carried_state, tac, found = (
        ProcedureState(0, jnp.array(False), Advice(*[jnp.zeros(())] * 4), Known(1.0)),
        20.0,
        [],
    )
    for ok, size in zip(converged, biomass, strict=True):
        due = bool(carried_state.wait <= 0)
        fresh = AssessmentResult(jnp.array(bool(ok)), Known(float(size)), jnp.ones(9))
        carried_state, tac, _ = procedure.decide(carried_state, now(tac=tac), fresh)
        found.append((due, round(float(tac), 6)))
    return [int(x) for x, _ in found], [x for _, x in found]


def test_a_failed_fit_is_retried_or_holds_the_tac():
    converged, biomass = [0, 1, 1, 1, 0, 1, 1], [100, 200, 300, 400, 500, 600, 700]
    retried = course(made(interval=3), converged, biomass)
    assert retried == ([1, 1, 0, 0, 1, 1, 0], [20, 40, 40, 40, 40, 120, 120])
    held = course(made(interval=3, on_failure="hold"), converged, biomass)
    assert held == ([1, 0, 0, 1, 0, 0, 1], [20, 20, 20, 80, 80, 80, 140])


def test_limits_on_change_let_a_closed_fishery_reopen():
    procedure = made(rule="forty_ten", max_increase=0.5, max_tac=150)
    assert course(procedure, [1] * 4, [1000, 50, 500, 1000])[1] == [30, 0, 100, 150]
    assert course(made(max_decrease=0.1, min_tac=17), [1] * 2, [5, 5])[1] == [18, 17]


@pytest.mark.parametrize("statistic", ["mean", "median"])
def test_monte_carlo_errors_match_the_spread_of_repeats(statistic):
    values, errors = summarise_scores(
        np.random.default_rng(0).lognormal(0, 0.7, (200, 3000)), statistic
    )
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.08)


@given(st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=30), st.sampled_from(["mean", "median"]))
def test_a_summary_ignores_order_and_never_hides_a_gap(scores, statistic):
    scores = np.array(scores)
    value, error = summarise_scores(scores, statistic)
    assert summarise_scores(2 * scores[::-1], statistic) == pytest.approx(
        (2 * value, 2 * error), abs=1e-7
    )
    assert np.isnan(summarise_scores(np.append(scores, np.nan), statistic)).all()


def test_surveys_go_on_at_their_own_spacing():
    seen = np.array(
        [[1, 1, 1, 1, 1, 1], [1, 0, 1, 0, 1, 0], [1, 1, 0, 0, 0, 0], [1, 1, 1, 1, 1, 0]]
    )
    due = schedule(np.where(seen.T, 1.0, np.nan), 4)
    assert due.T.tolist() == [[1, 1, 1, 1], [1, 0, 1, 0], [0, 0, 0, 0], [1, 1, 1, 1]]
