"""FMSY means one thing in every command, a proxy has its own name, and a missing point spoils no other."""

import re

import numpy as np
import pytest

import jaxfish
from jaxfish.report.terminal import describe
from tests.inputs import copy_of, last, medians

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cod(reference):
    return jaxfish.fit(reference / "state_space" / "nscod")


def test_the_forecast_shows_the_proxy_under_its_own_name(cod, tmp_path):
    estimates = cod.estimates["estimate"]
    forecast = jaxfish.forecast(cod, replicates=400, out=tmp_path)
    rows = forecast.options.set_index("option")
    assert rows.loc[["FMSY", "F40%"], "f"].tolist() == pytest.approx(
        estimates[["FMSY", "F_SPR[40%]"]].tolist(), rel=0.02
    )
    assert (rows.loc["FMSY", "f_fmsy"], rows.loc["F40%", "f_fspr"]) == pytest.approx((1, 1))
    assert "only Fmax" in rows.loc["FMSY", "remark"]
    page = (tmp_path / "report.html").read_text()
    assert "above<br>F40%" in page
    assert "BMSY</th>" not in page
    assert not re.search(r"^FMSY", repr(forecast) + describe(cod) + repr(cod), re.MULTILINE)

    own = jaxfish.forecast(cod, replicates=25, options={"mine": {"f_fmsy": 1}})
    assert any(x.startswith("mine:") and "f_fspr" in x for x in own.problems)


def test_cod_keeps_its_recent_recruitment_and_is_cautioned_beyond_its_history(cod):
    forecast = jaxfish.forecast(cod, replicates=400)
    recent = cod.series.query("quantity == 'recruitment' and 2005 <= year <= 2014")["estimate"]
    assert medians(forecast, "F40%")["recruitment"].iloc[1:].to_numpy() == pytest.approx(
        np.exp(np.log(recent).mean()), rel=0.1
    )
    assert any("far beyond any stock size" in problem for problem in forecast.problems)
    basis = forecast.assumptions.set_index("assumption")["basis"]
    assert "2010-2014" in basis["Selectivity"]
    assert "2010-2014" in basis["Weights, maturity and M"]


def test_reference_points_at_median_recruitment_are_said_to_be_so(cod):
    forecast = jaxfish.forecast(cod, replicates=400, future_recruitment="long_term")
    sd = np.log(cod.series.query("quantity == 'recruitment' and year <= 2014")["estimate"]).std()
    (note,) = [x for x in forecast.summary["notes"] if "median recruitment" in x]
    assert f"{np.exp(sd**2 / 2):.2f} times" in note
    assert "settle above SSB40%" in note


def test_the_closed_loop_names_the_proxy(cod, tmp_path):
    evaluation = jaxfish.mse(cod, years=2, replicates=20, procedures={"fmsy": {}}, out=tmp_path)
    run, summary = evaluation.trajectories, evaluation.summary
    assert float((run.f / run.f_fmsy).median()) == pytest.approx(
        cod.estimates.loc["F_SPR[40%]", "estimate"], rel=0.05
    )
    assert summary["scenarios"]["base"]["reference_points"] == ["SSB40%", "F40%"]
    assert summary["metrics"]["f_fmsy"]["meaning"] == "Mean F/F40%"
    assert "MSY" not in re.sub(r'src="[^"]*"', "", (tmp_path / "report.html").read_text())
    assert jaxfish.plot(evaluation, "trajectories").axes[1].get_title() == "F / F40%"


def test_a_yield_curve_without_a_maximum_loses_only_its_own_points(tmp_path):
    folder = copy_of("forecast-known-biology", tmp_path)
    for name in "sw.dat", "cw.dat":  # Fish that do not grow are best caught at once.
        lines = (folder / name).read_text().strip().split("\n")
        (folder / name).write_text("\n".join(lines[:5] + ["1 1 1 1 1"] * len(lines[5:])))
    result = jaxfish.fit(folder, f_ages=[2, 4])
    missing = result.estimates.index[result.estimates.isna().any(axis=1)]
    assert {*missing} == {"Fmax", "FMSY", "MSY", "SSBMSY"}
    assert result.estimates.loc[missing].isna().all(axis=None)
    ratios = result.series.query("quantity in ('b_bspr', 'f_fspr')")
    assert (ratios["lower"] < ratios["upper"]).all()
    assert np.isfinite(last(result, "b_bspr"))

    forecast = jaxfish.forecast(result, replicates=25)
    rows = forecast.options.set_index("option")
    assert not rows.loc["FMSY", "target_met"]
    assert "does not exist" in rows.loc["FMSY", "remark"]
    assert rows["f_fmsy"].isna().all()
    assert rows.drop("FMSY")["target_met"].all()
    text = "\n".join([repr(result), describe(result), repr(forecast)])
    assert not re.search(r"\bnan\b", text, re.IGNORECASE)
