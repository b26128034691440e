"""`forecast` and `compare`, on the production model, whose equations are easy to follow by hand."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish.study import bundled
from tests.stored import FORMAT_1

CALM = {"fixed": {"r": 0.4, "K": 250, "process_sd": 1e-7}, "initial_depletion": 1}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    return jaxfish.fit("albacore", out=folder), folder


def course(found, option):
    return found.series.query("option == @option").pivot_table("estimate", "year", "quantity")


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
    own = course(found, "steps")
    b, catch = own["biomass"].to_numpy(), own["catch"].to_numpy()
    assert b[1:] == pytest.approx((b + 0.4 * b * (1 - b / 250) - catch)[:-1], rel=1e-5)
    assert catch[3] == 0
    assert catch[[0, 5]] == pytest.approx([20, 12])
    assert own["f"].iloc[1:5].tolist() == pytest.approx([0.3, 0.2, 0, 0.1])
    assert b[7:9] == pytest.approx([150, 1.1 * 125], rel=1e-5)


def test_fishing_at_fmsy_gives_msy():
    """Fault 15."""
    own = course(jaxfish.forecast("albacore", **CALM, years=200, replicates=2), "FMSY")
    assert own["f_fmsy"].to_numpy() == pytest.approx(1)
    assert own[["biomass", "catch"]].iloc[-1].tolist() == pytest.approx([125, 25], rel=1e-5)


def test_the_spread_is_the_fits_and_the_rule_takes_its_percentile(fitted):
    found = jaxfish.forecast(fitted[0], trigger=0.02, limit=0.01, percentile=2.5)
    first = course(found, "FMSY").iloc[0], found.series.query("quantity == 'biomass'").iloc[0]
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
    at_fmsy, ruled = (course(forecast, name).iloc[0] for name in ("FMSY", "ICES hockey stick"))
    assert 0.1 < at_fmsy["b_bmsy"] < 0.9
    multiplier = at_fmsy["b_bmsy"] / 1.5 if limit < at_fmsy["b_bmsy"] else 0
    assert ruled["catch"] == pytest.approx(multiplier * at_fmsy["catch"])


def test_later_years_of_the_hockey_stick_follow_the_same_rule():
    forecast = jaxfish.forecast("albacore", **CALM, trigger=1.5, limit=0.1, replicates=4)
    ruled = course(forecast, "ICES hockey stick")
    assert ruled["f_fmsy"].tolist() == pytest.approx((ruled["b_bmsy"] / 1.5).tolist(), rel=1e-4)


def test_an_intermediate_catch_that_cannot_be_taken_is_a_problem(fitted):
    problems = jaxfish.forecast(fitted[0], intermediate={"catch": 22000}, replicates=50).problems
    assert any("catch of 22000 in 1990" in x and "same unit" in x for x in problems)
    usual = jaxfish.forecast(fitted[0], intermediate={"catch": 22}, replicates=50).problems
    assert not any("intermediate" in x for x in usual)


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
    monkeypatch.delattr("jaxfish.batch.compiler.build")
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
    pd.testing.assert_frame_equal(again.options, stored.options, rtol=1e-6)
