"""The state-space fit: against TMB, and under changes that should change nothing."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfish
from benchmarks import agreement, coverage, optima, stocks
from jaxfish.backend import packing
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

TMB = json.loads(Path(__file__).with_name("tmb.json").read_text())
MADE = stocks.simulate(1, 40)


def fit(catch=MADE.catch, index=MADE.index, **changes):
    result = jaxfish.fit(catch=catch, index=index, **changes)
    assert result.converged
    return result


def series(result, quantity):
    rows = result.series[result.series["quantity"] == quantity]
    return rows.set_index("year")[["estimate", "lower", "upper"]]


def assert_same(a, b, tolerance=1e-4):
    pd.testing.assert_frame_equal(a, b, rtol=tolerance, atol=0)


@pytest.mark.parametrize("name", TMB)
def test_it_equals_tmb(name):
    """The stored results are those of `python -m benchmarks.agreement --store`."""
    result = jaxfish.fit(**TMB[name]["arguments"])
    gaps = agreement.gaps(result, TMB[name]["tmb"])
    assert result.converged
    assert gaps["objective"] < 1e-5
    assert gaps["estimate"] < 1e-3
    assert gaps["se"] < 1e-2


@settings(max_examples=10)
@given(st.floats(-9, 9), st.floats(-9, 9))
def test_units_change_the_scale_of_the_answer_and_nothing_else(catch_power, index_power):
    c, i = 10**catch_power, 10**index_power
    base = fit()
    scaled = fit(MADE.catch.eval(f"catch = catch * {c}"), MADE.index.eval(f"value = value * {i}"))
    factors = pd.Series({"K": c, "MSY": c, "BMSY": c, "q[a]": i / c, "q[b]": i / c})
    assert_same(
        scaled.estimates,
        base.estimates.mul(factors.reindex(base.estimates.index, fill_value=1), axis=0),
    )
    assert_same(series(scaled, "biomass"), series(base, "biomass") * c)
    assert_same(series(scaled, "f_fmsy"), series(base, "f_fmsy"))
    assert scaled.objective == pytest.approx(base.objective, abs=1e-6)


def test_catchability_times_biomass_is_the_fitted_index():
    result = fit(timing={"b": 0.5})
    biomass, fitted = series(result, "biomass")["estimate"].to_numpy(), result.fitted
    q = result.estimates["estimate"]
    assert fitted.query("series == 'a'")["fitted"].tolist() == pytest.approx(
        q["q[a]"] * biomass[:-1]
    )
    middle = np.sqrt(biomass[:-1] * biomass[1:])
    assert fitted.query("series == 'b'")["fitted"].tolist() == pytest.approx(q["q[b]"] * middle)
    dated = fit(index=MADE.index.eval("year = year + 0.5 * (series == 'b')"))
    assert dated.objective == result.objective


def test_series_are_known_by_name_and_not_by_place():
    base = fit(fixed={"extra_sd[a]": 0.1})
    renamed = fit(index=MADE.index.replace({"series": {"a": "z"}}), fixed={"extra_sd[z]": 0.1})
    back = renamed.estimates.rename(lambda name: name.replace("[z]", "[a]"))
    assert_same(back.sort_index(), base.estimates.sort_index(), 1e-3)
    assert base.estimates.loc["extra_sd[a]"].tolist() == [0.1, 0, 0.1, 0.1]
    assert renamed.objective == pytest.approx(base.objective, abs=1e-6)


def test_each_index_has_its_own_error():
    made = stocks.simulate(2, 50, stocks.Truth(sd=(0.05, 0.5)))
    result = fit(made.catch, made.index.iloc[:80])
    rmse = result.summary["stocks"]["stock"]["rmse"]
    for name, rows in result.fitted.groupby("series"):
        assert len(rows) == {"a": 50, "b": 30}[name]
        assert rmse[name] == pytest.approx(
            np.sqrt((np.log(rows.observed / rows.fitted) ** 2).mean())
        )
    assert rmse["a"] < 0.1
    assert 0.35 < rmse["b"] < 0.65


def test_a_closed_fishery_has_no_fishing_pressure():
    closed = MADE.catch["year"].isin([1010, 1040])
    result = fit(MADE.catch.assign(catch=MADE.catch["catch"].mask(closed, 0)))
    assert (series(result, "f").loc[[1010, 1040]] == 0).all(axis=None)
    assert result.series.notna().all(axis=None)
    assert "Nothing was caught in 1040" in result.stocks["status"].iloc[0]


def test_years_without_an_index_add_nothing_to_the_objective():
    """Unobserved states at the end integrate to one, whatever was caught."""
    base = fit()
    more = pd.DataFrame({"year": range(1041, 1046), "catch": [30.0, 0, 50, 10, 20]})
    longer = fit(pd.concat([MADE.catch, more]))
    assert longer.objective == pytest.approx(base.objective, abs=1e-6)
    assert_same(series(longer, "biomass").loc[:1041], series(base, "biomass"))


def test_a_survey_after_the_last_catch_informs_the_last_biomass():
    late = pd.DataFrame({"year": [1041], "series": "a", "value": 20 * MADE.index["value"].iloc[39]})
    base, result = fit(), fit(index=pd.concat([MADE.index, late]))
    assert series(result, "biomass").index[-1] == 1041
    assert series(result, "f").index[-1] == 1040
    assert series(result, "depletion").iloc[-1, 0] > 1.1 * series(base, "depletion").iloc[-1, 0]


def test_fox_is_the_limit_of_its_neighbours():
    fox, below, above = (fit(shape=m).estimates for m in (1, 0.999, 1.001))
    assert_same(fox, (below + above) / 2, 1e-3)
    assert fox.loc["BMSY", "estimate"] == pytest.approx(fox.loc["K", "estimate"] / np.e)


@pytest.mark.parametrize(("year", "value"), [(1001, 0.6), (1020, 0.5), (1041, 0.4)])
def test_a_tight_prior_is_met_and_recorded(year, value):
    prior_terms = {
        "MSY": {"median": 110, "log_sd": 1e-3},
        f"depletion[{year}]": {"median": value, "log_sd": 1e-3},
    }
    result = fit(shape="estimate", priors=prior_terms)
    assert series(result, "depletion").loc[year, "estimate"] == pytest.approx(value, rel=1e-3)
    assert result.estimates.loc["MSY", "estimate"] == pytest.approx(110, rel=1e-3)
    recorded = result.summary["stocks"]["stock"]["priors"]
    assert recorded[f"depletion[{year}]"]["median"] == pytest.approx(value)
    assert "K" not in recorded
    assert ("initial_depletion" in recorded) == (year != 1001)


def test_the_usual_changes_of_settings_share_one_program():
    def form(**changes):
        (case,) = cases(open_study(None, {"catch": MADE.catch, "index": MADE.index} | changes))
        leaves, tree = jax.tree.flatten(case.starts[0])
        return tree, packing.pack([leaves])[1]

    prior_term = {"median": 0.2, "cv": 0.3}
    for changes in (
        {"priors": "none"},
        {
            "priors": {
                "r": prior_term,
                "K": "none",
                "extra_sd[a]": prior_term,
                "extra_sd[b]": "none",
            }
        },
        {"fixed": {"r": 0.3, "q": 1.0, "extra_sd[a]": 0.1}, "initial_depletion": 1},
        {"shape": 1, "bounds": {"K": [1, 9e9]}, "timing": {"a": 0.5}, "max_evaluations": 9},
    ):
        assert form(**changes) == form()


def test_removing_a_prior_is_the_limit_of_widening_it():
    wide, removed = (fit(priors={"K": x}) for x in ({"median": 1000, "log_sd": 1e4}, "none"))
    assert_same(removed.estimates, wide.estimates, 1e-3)
    assert wide.objective - removed.objective == pytest.approx(np.log(1e4 * np.sqrt(2 * np.pi)))


def test_with_every_parameter_fixed_the_states_keep_their_own_uncertainty():
    base = fit()
    values = base.estimates["estimate"].drop(["MSY", "BMSY", "FMSY", "shape"]).to_dict()
    held = fit(initial_depletion=values.pop("initial_depletion"), fixed=values)
    before, after = series(base, "biomass"), series(held, "biomass")
    assert_same(after["estimate"].to_frame(), before["estimate"].to_frame())
    assert ((after["estimate"] < after["upper"]) & (after["upper"] < before["upper"])).all()
    assert (held.estimates["se"] == 0).all()


def test_a_stock_in_a_batch_equals_itself_alone():
    made = [stocks.simulate(seed, 20 + seed) for seed in range(40)]
    together = jaxfish.fit(**stocks.tables(made))
    assert together.summary == jaxfish.fit(**stocks.tables(made), workers=1).summary
    for i in 0, 17, 39:
        alone = fit(made[i].catch, made[i].index).summary["estimates"]
        assert together.summary["estimates"][f"MSY[{i:05}]"] == alone["MSY"]
        assert together.summary["estimates"][f"q[{i:05},b]"] == alone["q[b]"]


def test_simulated_truth_is_recovered():
    found = coverage.measure(*coverage.independent(stocks.simulate, 200))
    assert found["converged"] >= 0.98
    assert min(found["coverage"].values()) > 0.8  # docs/validation.md says why not 0.95
    assert abs(found["median_error"]["MSY"]) < 0.05
    assert abs(found["median_error"]["b_bmsy"]) < 0.05


def test_a_catch_that_the_stock_cannot_give_is_a_failure():
    result = jaxfish.fit(
        "albacore", bounds={"K": [20, 30], "r": [0.01, 0.1], "process_sd": [0.01, 0.02]}
    )
    assert not result.converged
    assert result.estimates["se"].isna().all()


def test_a_breakdown_in_years_without_an_index_is_explained_and_the_advice_works():
    made = stocks.simulate(2, 60, stocks.varied(2))
    late = made.index.query("year > 1045")
    result = jaxfish.fit(catch=made.catch, index=late)
    assert not result.converged
    assert "Laplace approximation breaks down" in result.problems[0]
    fit(made.catch, late, fixed={"process_sd": 0.05})
    fit(made.catch.query("year > 1040"), late)


@pytest.mark.slow
def test_the_classic_fit_finds_the_optimum_that_brute_force_does():
    found = optima.compare(range(20)).query("converged")
    assert len(found) >= 8  # the rest end on a bound, as these stocks do have process error
    assert found["excess"].abs().max() < 1e-3
