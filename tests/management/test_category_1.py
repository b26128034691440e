"""ICES's category 1 rule against its formula, and ICES's risks against plain counts of the trajectories."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfish
from jaxfish.management.rules import Now
from jaxfish.management.tuning import Goal
from jaxfish.study import procedures
from jaxfish.study.experiment import open_experiment
from jaxfish.workflows.mse.groups import _procedure
from tests.looped import SMALL, pair
from tests.study.test_tuning import Schaefer, population

POINTS = {"fmsy": 0.2, "btrigger": 40.0, "blim": 25.0}
RULE = {"rule": "category_1", "estimator": "perfect"}
STUDY = {"population": population(0.3), "years": 20, "replicates": 200, "advice": POINTS}


def rule_of(limits=None, **keys):
    given = {"rule": {"kind": "category_1", **keys}, **(limits or {})}
    return _procedure(procedures.read(given, "test", POINTS), 0).rule


@jax.jit
def tac_of(rule, biomass, last):
    stock = Schaefer(jnp.asarray(biomass, float), jnp.array(0.15))
    return rule(Now(2030, jnp.asarray(last, float), jnp.ones(3), jnp.ones(3), None, stock))


def unfished_next_year(biomass):
    return biomass + 0.3 * biomass * (1 - biomass / 100)


@pytest.mark.parametrize(
    ("below_blim", "biomass", "expected"),
    [
        ("rebuild", 60, 12),
        ("rebuild", 30, 4.5),
        ("rebuild", 21, unfished_next_year(21) - 25),
        ("rebuild", 18, 0),
        ("zero", 24, 0),
        ("zero", 26, 0.2 * 26 / 40 * 26),
        ("formula", 18, 0.2 * 18 / 40 * 18),
    ],
)
def test_the_rule_follows_its_formula_and_its_provision_for_blim(below_blim, biomass, expected):
    assert tac_of(rule_of(below_blim=below_blim), biomass, 5) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("always", "biomass", "last", "expected"),
    [
        (False, 60, 5, 6.25),
        (False, 60, 20, 16),
        (False, 60, 0, 12),
        (False, 30, 10, 4.5),
        (True, 30, 10, 8),
        (True, 18, 10, 0),
    ],
)
def test_limits_on_change_lapse_below_the_trigger_and_never_override_blim(
    always, biomass, last, expected
):
    rule = rule_of({"max_decrease": 0.2}, max_increase=0.25, limits_below_trigger=always)
    assert tac_of(rule, biomass, last) == pytest.approx(expected)


@settings(max_examples=30)
@given(st.floats(1, 100), st.floats(0, 30))
def test_any_catch_that_the_rule_allows_leaves_the_stock_at_blim_or_above(biomass, last):
    rule = rule_of({"max_decrease": 0.2}, max_increase=0.25, limits_below_trigger=True)
    tac = float(tac_of(rule, biomass, last))
    assert tac == 0 or unfished_next_year(biomass) - tac >= 25 - 1e-7


def test_the_three_risks_are_those_of_the_trajectories(tmp_path):
    result = jaxfish.mse(**STUDY, procedures={"msy": RULE}, risk_periods=[[6, 10]], out=tmp_path)
    below = result.trajectories.biomass.to_numpy().squeeze() < 25
    values = result.metrics.set_index("metric")["value"]
    for suffix, years in ("", below), ("_6_10", below[:, 5:10]):
        expected = years.mean(), years.any(1).mean(), years.mean(0).max()
        assert values[[f"prob{i}{suffix}" for i in (1, 2, 3)]].tolist() == pytest.approx(expected)
    assert 0 < values["prob1"] < values["prob3"] < values["prob2"]
    assert "prob3" in str(jaxfish.load(tmp_path))
    assert "Prob3 (6-10)" in (tmp_path / "report.html").read_text("utf-8")


def test_a_blim_in_another_unit_is_a_problem():
    result = jaxfish.mse(**STUDY, procedures={"msy": RULE}, blim=0.025)
    assert any("blim is 0.025" in x and "same unit" in x for x in result.problems)


def test_blim_changes_neither_the_replicates_nor_a_study_without_it():
    plain, with_blim = open_experiment(None, SMALL), open_experiment(None, SMALL, {"blim": 9.0})
    assert plain.fingerprint() == with_blim.fingerprint()
    assert not plain.resolved().keys() & {"blim", "risk_periods"}


@pytest.mark.slow
def test_tuning_holds_prob3_and_reports_what_mse_does():
    keys = STUDY | {"replicates": 1500, "advice": POINTS | {"blim": 20.0, "btrigger": 20.0}}
    rule = {"kind": "category_1", "f": 0.25}
    tuning = jaxfish.tune(
        **keys, procedures={"msy": RULE | {"rule": rule}}, risk=0.05, steps=150, surface=0
    )
    risk = tuning.scores.query("metric == 'risk'").set_index("rule")["value"]
    assert tuning.converged
    assert risk["given"] > 0.1 > 0.05 >= risk["tuned"] > 0.02
    assert "Prob3" in str(tuning)
    again = jaxfish.mse(**keys, procedures={"msy": RULE | {"rule": tuning.rule}})
    assert again.metrics.set_index("metric").loc["prob3", "value"] == pytest.approx(risk["tuned"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"advice": {"bpa": 40.0}}, "category_1 needs f"),
        ({"advice": {"fmsy": 0.2, "bpa": 40.0}}, "it needs blim"),
        ({"blim": 50.0}, "btrigger cannot be below blim"),
        ({"risk_periods": [[2030, 2040]]}, "risk_periods"),
        ({"risk_periods": [[11, 21]]}, "from 1 to 20"),
        ({"population": pair}, "for one stock"),
    ],
)
def test_what_cannot_work_is_refused(keys, message):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.mse(**STUDY | keys, procedures={"msy": RULE})


def test_tuning_for_an_ices_risk_needs_blim():
    with pytest.raises(jaxfish.InputError, match="prob2 needs blim"):
        jaxfish.tune(**SMALL, risk=0.05, risk_measure="prob2")


def test_a_year_is_unsafe_for_each_measure_as_ices_defines_it():

    below = np.array([0.0, 1, 1, 0, 0])[:, None]
    risks = {x: Goal(1.0, 1.0, (), (), x, (2, 5)).risks(below) for x in ("prob1", "prob2", "prob3")}
    assert {k: x.tolist() for k, x in risks.items()} == {
        "prob1": [0.5],
        "prob2": [1],
        "prob3": [1, 1, 0, 0],
    }
