"""`forecast` and `compare`, on the production model, whose equations are easy to follow by hand."""

import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfish
from jaxfish.study import bundled
from jaxfish.workflows.task import open_task
from tests.inputs import FAULTS, medians
from tests.stored import FORMAT_1

CALM = {"fixed": {"r": 0.4, "K": 250, "process_sd": 1e-7}, "initial_depletion": 1}
TARGET_RANGES = {
    "f": (0, 1.2),
    "f_fmsy": (0, 3),
    "catch": (0, 120),
    "biomass": (1, 160),
    "b_bmsy": (0.1, 1.2),
}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    return jaxfish.fit("albacore", out=folder), folder


def test_a_closed_year_catches_nothing_and_each_target_is_met():
    """Fault 5."""
    options = {
        "steps": [{"f": [0.3, 0.2, 0, 0.1]}, {"catch": 12}, {"biomass": 150}, {"b_bmsy": 1.1}]
    }
    found = jaxfish.forecast(
        "albacore", **CALM, options=options, intermediate={"catch": 20}, replicates=4
    )
    assert np.isfinite(found.series[["estimate", "lower", "upper"]]).all(axis=None)
    assert (found.summary["intermediate_years"], found.summary["year"]) == ([1990], 1991)
    own = medians(found, "steps")
    b, catch = own["biomass"].to_numpy(), own["catch"].to_numpy()
    assert b[1:] == pytest.approx((b + 0.4 * b * (1 - b / 250) - catch)[:-1], rel=1e-5)
    assert catch[3] == 0
    assert catch[[0, 5]] == pytest.approx([20, 12])
    assert own["f"].iloc[1:5].tolist() == pytest.approx([0.3, 0.2, 0, 0.1])
    assert b[7:9] == pytest.approx([150, 1.1 * 125], rel=1e-5)


def test_fishing_at_fmsy_gives_msy():
    """Fault 15."""
    own = medians(jaxfish.forecast("albacore", **CALM, years=200, replicates=2), "FMSY")
    assert own["f_fmsy"].to_numpy() == pytest.approx(1)
    assert own[["biomass", "catch"]].iloc[-1].tolist() == pytest.approx([125, 25], rel=1e-5)


def test_the_spread_is_the_fits_and_the_rule_takes_its_percentile(fitted):
    found = jaxfish.forecast(fitted[0], trigger=0.02, limit=0.01, percentile=2.5)
    first = medians(found, "FMSY").iloc[0], found.series.query("quantity == 'biomass'").iloc[0]
    own = fitted[0].series.query("quantity == 'biomass'").iloc[-1]
    assert first[1][["year", "estimate", "lower", "upper"]].tolist() == pytest.approx(
        own[["year", "estimate", "lower", "upper"]].tolist(), rel=0.1
    )
    options = found.options.set_index("option")
    assert options.loc["ICES hockey stick", "catch"] == pytest.approx(
        options.loc["FMSY", "catch_lower"]
    )
    green = found.kobe.pivot_table("p_above_bmsy", "catch", "year")
    assert (green.diff().iloc[1:] <= 0).all(axis=None)
    assert green.iloc[0, -1] > 0.95 > 0.05 > green.iloc[-1, -1]


@pytest.mark.parametrize("limit", [0.1, 0.9])
def test_the_hockey_stick_is_in_proportion_to_biomass_and_closes_only_below_the_limit(
    fitted, limit
):
    forecast = jaxfish.forecast(fitted[0], trigger=1.5, limit=limit, percentile=50, replicates=101)
    at_fmsy, ruled = (medians(forecast, name).iloc[0] for name in ("FMSY", "ICES hockey stick"))
    assert 0.1 < at_fmsy["b_bmsy"] < 0.9
    multiplier = at_fmsy["b_bmsy"] / 1.5 if limit < at_fmsy["b_bmsy"] else 0
    assert ruled["catch"] == pytest.approx(multiplier * at_fmsy["catch"])


def test_a_stock_between_the_limit_and_the_trigger_keeps_most_of_its_fishery(fitted):
    forecast = jaxfish.forecast(fitted[0], intermediate={"catch": 54})
    status, multiple = forecast.assumptions["value"].iloc[-2:]
    assert (status, multiple) == pytest.approx((0.39, status / 0.5), abs=0.005)
    assert forecast.options["catch"].iloc[-1] == pytest.approx(4.84, rel=0.02)


def test_later_years_of_the_hockey_stick_follow_the_same_rule():
    forecast = jaxfish.forecast("albacore", **CALM, trigger=1.5, limit=0.1, replicates=4)
    ruled = medians(forecast, "ICES hockey stick")
    assert ruled["f_fmsy"].tolist() == pytest.approx((ruled["b_bmsy"] / 1.5).tolist(), rel=1e-4)


def test_an_intermediate_catch_that_cannot_be_taken_is_a_problem(fitted):
    problems = jaxfish.forecast(fitted[0], intermediate={"catch": 22000}, replicates=50).problems
    assert any("catch of 22000 in 1990" in x and "same unit" in x for x in problems)
    usual = jaxfish.forecast(fitted[0], intermediate={"catch": 22}, replicates=50).problems
    assert not any("intermediate" in x for x in usual)


def test_an_intermediate_catch_far_below_the_recent_ones_gets_a_caution(fitted):
    forecast = jaxfish.forecast(fitted[0], intermediate={"catch": 0.022}, replicates=50)
    row = forecast.assumptions.set_index("assumption").loc["Catch in 1990"]
    catches = pd.read_csv(bundled.folders()["albacore"] / "catch.csv")["catch"][-10:]
    assert row[["value", "past_lowest", "past_highest"]].tolist() == pytest.approx(
        [0.022, catches.min(), catches.max()]
    )
    assert row["past_years"] == "1980-1989"
    assert "unit" in row["caution"]
    assert row["caution"] in forecast.problems


def test_a_missed_target_is_in_its_row_and_in_every_output(tmp_path):
    options = {"huge": {"catch": [10, 500]}, "hard": {"f": 0.99}, "tall": {"biomass": 240}}
    forecast = jaxfish.forecast("albacore", **CALM, options=options, years=2, out=tmp_path)
    rows = forecast.options.set_index("option")
    assert rows["target_met"].tolist() == [True] * 4 + [False] * 3
    assert rows.loc["huge", "remark"].startswith(
        "The first year's target was met. The target catch = 500 for 1991 was not met, because the stock"
    )
    assert "higher than max_f" in rows.loc["hard", "remark"]
    assert "even without fishing" in rows.loc["tall", "remark"]
    assert rows.loc["tall", "catch"] == 0
    page = (tmp_path / "report.html").read_text()
    assert page.count("Target not met") == 3
    assert all(rows.loc[name, "remark"] in repr(forecast) for name in options)
    pd.testing.assert_frame_equal(jaxfish.load(tmp_path).options, forecast.options)
    pd.testing.assert_frame_equal(jaxfish.load(tmp_path).assumptions, forecast.assumptions)


@settings(max_examples=15)
@given(st.lists(st.sampled_from([*TARGET_RANGES]), min_size=1, max_size=5), st.randoms())
def test_any_sequence_of_targets_is_met_or_flagged(fitted, kinds, random):
    targets = [{kind: random.uniform(*TARGET_RANGES[kind])} for kind in kinds]
    forecast = jaxfish.forecast(
        fitted[0], options={"own": targets, "seek": {"biomass": 100}}, years=6, replicates=1
    )
    own, row = medians(forecast, "own"), forecast.options.set_index("option").loc["own"]
    met = []
    for year, target in enumerate([*targets, *[targets[-1]] * 6][:6]):
        ((kind, value),) = target.items()
        year += kind in ("biomass", "b_bmsy")  # These are targets for the next year.
        met.append(year == 6 or own[kind].iloc[year] == pytest.approx(value, rel=1e-6))
    assert row["target_met"] == all(met) == (not row["remark"])


def test_results_do_not_depend_on_the_chunks(fitted, monkeypatch):
    whole = jaxfish.forecast(fitted[0], replicates=130, workers=2)
    monkeypatch.setattr("jaxfish.workflows.forecast.replicates.CHUNK", 1)
    monkeypatch.setattr("jaxfish.workflows.forecast.spool._MOST_IN_MEMORY", 1)
    in_parts = jaxfish.forecast(fitted[0], replicates=130, workers=1)
    for name in "options", "series", "kobe", "assumptions":
        pd.testing.assert_frame_equal(
            getattr(in_parts, name), getattr(whole, name), check_exact=True
        )


def test_another_option_or_an_intermediate_year_compiles_nothing(fitted, monkeypatch):
    usual = jaxfish.forecast(fitted[0], replicates=20)
    monkeypatch.delattr("jaxfish.backend.compiler.build")
    other = jaxfish.forecast(
        fitted[0], replicates=30, years=3, options={"ten": {"catch": 10}}, intermediate={"f": 0.2}
    )
    assert len(other.options) == len(usual.options) + 1


def test_the_safeguard_holds_with_its_probability(fitted):
    keys = {"percentile": 50, "replicates": 201, "limit": 0.55, "trigger": 0.56, "years": 2}
    free = jaxfish.forecast(fitted[0], **keys).options.set_index("option")
    assert free.loc["FMSY", "p_below_limit"] > 0.06
    guarded = jaxfish.forecast(fitted[0], **keys, safeguard={"limit": 0.55})
    multiple = guarded.assumptions["value"].iloc[-1]
    assert 0 < multiple < 1
    checked = jaxfish.forecast(fitted[0], **keys, options={"own": {"f_fmsy": multiple}})
    assert checked.options["p_below_limit"].iloc[-1] == pytest.approx(0.05, abs=1 / 201)
    hopeless = jaxfish.forecast(fitted[0], **keys, safeguard={"limit": 1.5}).options.iloc[-1]
    assert (hopeless["catch"], hopeless["target_met"]) == (0, False)
    assert "safeguard" in hopeless["remark"]


def test_a_status_that_the_data_do_not_decide_is_the_first_problem():
    result = jaxfish.fit(FAULTS / "status-depleted-start")
    saved, fresh = (
        jaxfish.forecast(x, replicates=25) for x in (result, FAULTS / "status-depleted-start")
    )
    assert "do not decide" in saved.problems[0]
    assert saved.problems == fresh.problems


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"percentile": 0.35}, "percentile = 35"),
        ({"trigger": 70, "limit": 40}, "divide it by BMSY"),
    ],
)
def test_a_rule_in_the_wrong_unit_is_a_problem(fitted, keys, remedy):
    assert any(remedy in x for x in jaxfish.forecast(fitted[0], replicates=25, **keys).problems)


def test_a_closed_last_year_is_said_to_leave_no_status_quo():
    catch = pd.read_csv(bundled.folders()["albacore"] / "catch.csv")
    catch.loc[catch.index[-1], "catch"] = 0
    forecast = jaxfish.forecast("albacore", catch=catch, replicates=25)
    assert any("Nothing was caught in 1989" in problem for problem in forecast.problems)


def test_an_override_replaces_a_target_of_another_kind():
    table = {"intermediate": {"catch": 20}, "options": {"own": {"catch": 10}, "kept": {"f": 0.1}}}
    overrides = {"intermediate": {"f": 0.2}, "options": {"own": {"f": 0.3}}}
    settings = open_task("forecast", "albacore", [table, overrides]).settings
    assert settings.intermediate == [{"f": 0.2}]
    assert [*settings.options.items()] == [("own", [{"f": 0.3}]), ("kept", [{"f": 0.1}])]


def test_a_saved_fit_is_not_refitted_and_nothing_changes_it(fitted, tmp_path):
    """Fault 12."""
    result, folder = fitted
    before, first = result.series.copy(), jaxfish.forecast(result, replicates=50, out=tmp_path)
    jaxfish.diagnose(result, replicates=10)
    more = {"options": {"ten": {"catch": 10}}}
    for source, keys in (result, more), (folder, {}), (jaxfish.load(folder), {}), ("albacore", {}):
        again = jaxfish.forecast(source, replicates=50, **keys)
        assert again.summary["refitted"] == isinstance(source, str)
        pd.testing.assert_frame_equal(again.options[:4], first.options)
        pd.testing.assert_frame_equal(again.kobe, first.kobe)
    pd.testing.assert_frame_equal(result.series, before)
    pd.testing.assert_frame_equal(jaxfish.load(tmp_path).options, first.options)
    assert (tmp_path / "report.html").read_text().count("<img") == 2
    other = jaxfish.forecast(folder, replicates=50, shape=1)
    assert other.summary["refitted"]
    assert any("fitted again" in x for x in other.summary["notes"])


def test_one_program_serves_histories_of_any_length(monkeypatch):
    tables = {
        name: pd.read_csv(bundled.folders()["albacore"] / f"{name}.csv")
        for name in ("catch", "index")
    }
    whole = jaxfish.forecast(**tables, replicates=20)
    monkeypatch.delattr("jaxfish.backend.compiler.build")
    shorter = jaxfish.forecast(**{name: x[:-2] for name, x in tables.items()}, replicates=20)
    assert shorter.summary["year"] == whole.summary["year"] - 2
    last = tables["catch"]["catch"].iloc[-3]
    assert shorter.options["catch"].to_numpy() == pytest.approx(
        last * (1 + shorter.options["catch_change"])
    )


def test_a_failed_fit_marks_every_table():
    with pytest.warns(jaxfish.ConvergenceWarning):
        found = jaxfish.forecast("albacore", max_evaluations=8, replicates=4)
    assert not any(x["converged"].any() for x in (found.options, found.series, found.kobe))
    assert "NOT CONVERGE" in repr(found)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"options": {"x": {"cach": 1}}}, "Did you mean catch"),
        ({"options": {"x": {"catch": -1}}}, "catch"),
        ({"intermediate": 3}, "a table with one key"),
        ({"limit": 0.6}, "below trigger"),
        ({"shares": {"a": 0.4}}, "add up to 0.4"),
        ({"shares": {"a": 1}}, "only catch_at_age"),
        ({"intermediat": {"catch": 1}}, "Did you mean intermediate"),
        ({"options": {"x": {"SSB": 1}}}, "Use biomass"),
        ({"options": {"x": {"catch": []}}}, "at least one value"),
        ({"biomass_percentile": 0.35}, "biomass_percentile"),
        ({"f_percentile": 80}, "f_percentile"),
        ({"lower_breakpoint": 0.5}, "below trigger"),
        ({"options": {"x": {"f_fspr": 1}}}, 'status = "spr"'),
        ({"future_recruitment": "recent"}, "no effect on production"),
        ({"deterministic": True, "method": "nuts"}, "projects the mode"),
        ({"safeguard": {"limit": 0.3, "probability": 95}}, "probability"),
    ],
)
def test_bad_settings_are_refused(keys, message):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.forecast("albacore", **keys)


def test_saved_fits_are_compared_by_aic(fitted, tmp_path):
    result, folder = fitted
    fox = jaxfish.fit("albacore", shape=1)
    found = jaxfish.compare({"schaefer": folder, "fox": fox}, out=tmp_path)
    expected = [2 * (x.objective + 6) for x in (result, fox)]  # r, K, q, depletion and two SDs
    assert found.estimates.loc["AIC"].tolist() == pytest.approx(expected)
    assert jaxfish.load(tmp_path).summary == found.summary
    index = pd.read_csv(folder / "resolved_study" / "index.csv")[:-1]
    other = jaxfish.compare([result, jaxfish.fit("albacore", index=index)])
    assert "cannot be compared" in repr(other)


def test_format_1_opens(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    stored = jaxfish.load(tmp_path / "forecast")
    again = jaxfish.forecast(tmp_path / "fit_with_unknowns", years=3, replicates=20)
    assert not again.summary["refitted"]
    pd.testing.assert_frame_equal(again.options[stored.options.columns], stored.options, rtol=1e-6)
    pd.testing.assert_frame_equal(again.series, stored.series, rtol=1e-6)
    assert stored.assumptions.empty
    assert "FMSY" in repr(stored)
    assert jaxfish.plot(stored, "kobe_matrix").axes
