"""SPiCT's management scenarios, and its options in simulations, diagnostics, forecasts and closed loops."""

import numpy as np
import pandas as pd
import pytest

import jaxfish
from benchmarks import spict
from benchmarks import spict_stocks as stocks
from benchmarks.closed_loop import REPLAY
from jaxfish.assessments.continuous_production.projection import ContinuousProjection
from jaxfish.assessments.projection import Assessed
from jaxfish.inference.fit import fit
from jaxfish.inference.plausible import plausible
from jaxfish.management.manage_settings import ManageSettings
from jaxfish.study.experiment import open_experiment
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases
from jaxfish.workflows.mse.run import scenario_runners
from tests.inputs import medians

EVERYTHING = {
    "season": "autoregressive",
    "periods": "long at first",
    "effort": True,
    "shared": True,
}
EVERYTHING |= {"weights": True, "fishing": "two SDs", "productivity": "covariate"}


def short_study(years, **options):
    """The keys of a stock whose few years need priors on its SDs and its first depletion."""
    keys = stocks.simulated(2, years, **options).keys
    centres = {"logsdf": 0.2, "logsdc": 0.05, "logsdb": 0.05, "logbkfrac": 0.7, "logK": stocks.K}
    keys["spict"]["priors"] |= {name: [np.log(x), 0.3] for name, x in centres.items()}
    return keys | {"starts": 1, "check_status": False}


def manager(study):
    """A function from the keys of `forecast.manage` to the table of a study's scenarios."""
    mode, assessed = (
        plausible(fit(*next(cases(study)).starts)),
        Assessed(study.settings, study.stocks),
    )

    def table(**keys):
        settings = ManageSettings.model_validate({"scenarios": []} | keys)
        return pd.DataFrame(ContinuousProjection().managed(assessed, mode, settings))

    return table


@pytest.mark.slow
@pytest.mark.parametrize("name", spict.MANAGED)
def test_the_scenarios_and_tacs_are_spicts(reference, name):
    table = manager(spict.study(name, {"starts": 1}))(**spict.management_keys(name))
    gaps, theirs = spict.management_gaps(name, table), spict.stored(name, "management")
    assert gaps.keys() == {*theirs["scenarios"], *theirs["get_TAC"]}
    assert np.max([*gaps.values()]) < 0.005, gaps


@pytest.fixture(scope="module")
def albacore():
    table = manager(open_study("albacore_continuous", {"steps_per_year": 2, "starts": 1}))
    return lambda **custom: table(custom=custom).set_index("scenario")


def test_each_target_is_met_or_says_that_it_is_not(albacore):
    rows = albacore(
        catch={"cabs": 15}, f={"fabs": 0.2}, none={"cabs": 0}, greedy={"cabs": 1e4}, fmsy={}
    )
    assert rows.loc["catch", "catch"] == pytest.approx(15, rel=1e-4)
    assert rows.loc["f", "f"] == pytest.approx(0.2, rel=1e-6)
    assert rows.loc["fmsy", "f_fmsy"] == pytest.approx(1, rel=1e-6)
    assert rows.loc["none", ["catch", "f", "catch_upper"]].tolist() == [0, 0, 0]
    assert rows["remark"].astype(bool).to_dict() == {x: x == "greedy" for x in rows.index}
    assert "is not taken even at an F of 10" in rows.loc["greedy", "remark"]


def test_a_long_periods_catch_is_taken_by_the_lower_of_two_fs(albacore):
    """Over 30 years, four times today's F and one far below FMSY take the same catch."""
    period = {"maninterval": [1990, 2020]}
    (catch,) = albacore(high=period | {"ffac": 4})["catch"]
    (row,) = albacore(low=period | {"cabs": catch}).to_dict("records")
    assert row["catch"] == pytest.approx(catch, rel=1e-4)
    assert row["f_fmsy"] < 1


def test_a_limit_closes_the_fishery_by_the_biomass_at_the_start_or_at_the_end(albacore):
    """The stock is below BMSY, and grows under FMSY."""
    start, end = albacore(start={"maneval": 1990}, end={})["b_bmsy"]
    limit = (start + end) / 2
    rows = albacore(start={"limitB": limit}, end={"limitB": limit, "evalLimitB": 1}, none={})
    assert start < limit < end
    assert rows["catch"].tolist() == [0, *[pytest.approx(rows.loc["none", "catch"])] * 2]


def test_a_list_of_intermediate_catches_counts_as_one_catch_does(albacore):
    later = {"maninterval": [1991, 1992]}
    listed = {"intermediatePeriodCatchList": {"obsC": 20, "timeC": 1990, "dtc": 1}}
    rows = albacore(
        one=later | {"intermediatePeriodCatch": 20},
        listed=later | listed,
        slip=later | {"intermediatePeriodCatch": 20_000},
    )
    assert rows.loc["listed", "catch"] == rows.loc["one", "catch"]
    assert "Check the catch and its unit" in rows.loc["slip", "remark"]


@pytest.fixture(scope="module")
def mixed():
    keys = short_study(20, **EVERYTHING)
    result = jaxfish.fit(**keys)
    assert result.converged
    return keys, result


@pytest.mark.slow
def test_a_forecast_follows_the_season_and_has_spicts_scenarios(mixed, tmp_path):
    """Under its last F, the stock must go on as the fit itself predicts."""
    fitted = mixed[1].series.pivot_table("estimate", "year", "quantity").iloc[-1]
    options = {"same": {"f": fitted["mean_f_fmsy"] * fitted["fmsy"]}}
    keys = {"deterministic": True, "years": 2, "options": options, "percentile": 50}
    forecast = jaxfish.forecast(mixed[1], **keys, trigger=1e-6, limit=0, out=tmp_path)
    scenarios, catches = forecast.scenarios.set_index("scenario"), forecast.options["catch"]
    assert medians(forecast, "same")["catch"].iloc[0] == pytest.approx(fitted["catch"], rel=0.05)
    assert scenarios.loc["currentF", "catch"] == pytest.approx(fitted["catch"], rel=1e-6)
    assert catches[3] == pytest.approx(catches[2], rel=1e-6)  # The rule, here, is to fish at FMSY.
    assert "times what the rule asks for" in scenarios.loc["Fmsy", "remark"]
    assert "increaseF25" in repr(forecast)
    assert "increaseF25" in (tmp_path / "report.html").read_text()
    pd.testing.assert_frame_equal(jaxfish.load(tmp_path).scenarios, forecast.scenarios)


@pytest.mark.slow
def test_simulated_tables_keep_their_periods_and_give_back_their_truth(mixed, tmp_path):
    keys, drawn = mixed[0], jaxfish.simulate(**mixed[0], out=tmp_path)
    for name in "catch", "effort":
        table = pd.read_csv(tmp_path / f"{name}.csv")
        np.testing.assert_allclose(
            table[["year", "span", "stdevfac"]], keys[name][["time", "span", "stdevfac"]]
        )
        assert 0.01 < np.log(table[name] / keys[name][name].to_numpy()).std() < 0.5
    both = jaxfish.fit(tmp_path).series.merge(drawn.truth.dropna()).query("quantity == 'biomass'")
    assert both.eval("lower < value < upper").mean() > 0.8


@pytest.mark.slow
def test_diagnostics_cover_effort_and_peel_the_periods(mixed):
    keys, result = mixed
    checks = ["residuals", "retrospective", "leave_one_out"]
    diagnosis = jaxfish.diagnose(result, checks=checks, peels=1)
    tests = diagnosis.summary["residuals"]
    assert tests["effort"]["count"] == len(keys["effort"])
    assert [x["rmse"] for x in tests.values()] == pytest.approx([1] * 4, abs=0.35)
    assert "does not converge" not in diagnosis.checks.loc["leave_one_out", "finding"]
    cut = {x: keys[x][keys[x]["time"] < 1999] for x in ("catch", "effort", "index")}
    earlier = jaxfish.fit(**keys | cut | {"covariate": keys["covariate"][:-1]})
    assert diagnosis.summary["peels"][0]["objective"] == pytest.approx(earlier.objective, abs=1e-5)


@pytest.mark.slow
def test_the_loop_records_seasons_and_effort_and_refits_them_as_a_cold_fit_would():
    keys = short_study(14, season="spline", effort=True, productivity="random")
    keys["spict"] |= {"dteuler": 0.5}
    del keys["index"]
    (runner,) = scenario_runners(open_experiment(None, keys | {"years": 3, "procedure": "fmsy"}), 0)
    trials = runner.trials(runner.groups[0], *runner.simulate_histories(range(1))[:2])
    (run,) = REPLAY.map(trials)
    data = {name: x[0, :-1] for name, x in run["data"].items()}
    assert not run["record"]["failed"].any()
    assert data["catch"] == pytest.approx(np.exp(data["log_catch"]).sum(1))
    cpue = data["catch"] / np.exp(data["log_effort"]).sum(1)
    assert data["index"][-2:, 0] == pytest.approx(cpue[-2:])

    later = pd.DataFrame({"time": 1994 + np.arange(4) / 2, "span": 0.5})
    tables = {
        x: pd.concat([keys[x], later.assign(**{x: np.exp(data[f"log_{x}"][-2:]).ravel()})])
        for x in ("catch", "effort")
    }
    cold = jaxfish.fit(**keys | tables).series.query("quantity == 'biomass'")["estimate"].iloc[-1]
    assert run["record"]["estimated_biomass"][0, -1] == pytest.approx(cold, rel=1e-3)
