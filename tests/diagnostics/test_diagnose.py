"""`diagnose` on production models, against refits that it does not make itself."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfish
from benchmarks import diagnostics, stocks
from tests.stored import FORMAT_1

MADE = stocks.simulate(3, 40, stocks.Truth(process_sd=0.05, sd=(0.05, 0.5), period=40))
LAST = stocks.FIRST_YEAR + 39
PRIOR = f"depletion[{stocks.FIRST_YEAR}]"
STUDY = {
    "catch": MADE.catch,
    "index": MADE.index.query(f"series == 'a' or year <= {LAST - 4}"),
    "priors": {PRIOR: {"median": 0.6, "log_sd": 0.1}, "r": {"median": 0.3, "log_sd": 0.4}},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("diagnosis")


@pytest.fixture(scope="module")
def found(folder):
    return jaxfish.diagnose(
        **STUDY, peels=3, replicates=20, profile="K", out=folder, unit="<script>"
    )


def series(result, quantity="biomass"):
    return result.series.query("quantity == @quantity").set_index("year")["estimate"]


def run_of(found, check, run):
    rows = found.tables["series"].query("check == @check and run == @run and quantity == 'biomass'")
    return rows.set_index("year")["estimate"]


def test_each_series_has_its_own_rmse(found):
    """Fault 4."""
    rows = found.tables["residuals"].groupby("series")["residual"]
    assert rows.size().to_dict() == {"a": 40, "b": 36}
    for name, own in rows:
        assert found.summary["residuals"][name]["rmse"] == pytest.approx((own**2).mean() ** 0.5)


def test_a_peel_is_a_fresh_fit_of_files_cut_by_date(found):
    """Faults 11 and 13."""
    gaps, full = [], series(jaxfish.fit(**STUDY))
    for end in range(LAST - 3, LAST):
        cut = {x: STUDY[x].query(f"year <= {end}") for x in ("catch", "index")}
        fresh = series(jaxfish.fit(**STUDY | cut))[lambda x, end=end: x.index <= end]
        assert run_of(found, "retrospective", str(end)).to_numpy() == pytest.approx(fresh, rel=1e-5)
        gaps.append(fresh[end] / full[end] - 1)
    assert found.mohn_rho["biomass"] == pytest.approx(np.mean(gaps), abs=1e-5)


def test_a_prior_is_reported_and_a_misspelt_one_refused(found):
    """Fault 11."""
    assert found.summary["priors"][PRIOR]["median"] == pytest.approx(0.6)
    with pytest.raises(jaxfish.InputError, match="depletion"):
        jaxfish.diagnose(**STUDY | {"priors": {"depleton[1001]": STUDY["priors"][PRIOR]}})
    with pytest.raises(jaxfish.InputError, match="Did you mean process_sd"):
        jaxfish.diagnose(**STUDY, profile="proces_sd")


def test_a_profile_is_a_row_of_fits_with_the_prior_counted(found):
    rows = found.tables["profiles"].pivot_table("change", "value", "source")
    assert rows.drop(columns="total").sum(axis=1).to_numpy() == pytest.approx(rows["total"])
    prior = {"K": {"median": 1000, "log_sd": 1}}
    study = STUDY | {"priors": STUDY["priors"] | prior}
    ends = jaxfish.diagnose(**study, checks="profiles", profile="K").summary["profiles"]["K"]
    heights = [
        jaxfish.fit(**STUDY, fixed={"K": ends[x]}).objective + np.log(ends[x] / 1000) ** 2 / 2
        for x in ("estimate", "lower", "upper")
    ]
    assert np.subtract(heights[1:], heights[0]) == pytest.approx(1.92, abs=0.03)


def test_leaving_out_an_index_is_a_fit_without_it(found):
    fresh = series(jaxfish.fit(**STUDY | {"index": MADE.index.query("series == 'a'")}))
    assert run_of(found, "leave_one_out", "b").to_numpy() == pytest.approx(fresh[:-1], rel=1e-4)


def test_a_hindcast_is_a_fit_without_the_last_indices(found):
    result = jaxfish.fit(**STUDY | {"index": STUDY["index"].query(f"year < {LAST}")})
    expected = series(result)[LAST] * result.estimates.loc["q[a]", "estimate"]
    assert np.exp(found.tables["hindcast"]["predicted"].iloc[-1]) == pytest.approx(expected, 1e-4)


def _measures(**changes):
    result = jaxfish.fit(**STUDY | changes)
    advice = series(result)[LAST + 1] * result.estimates.loc["FMSY", "estimate"]
    return np.log([*(series(result, x)[LAST] for x in ("biomass", "b_bmsy", "f_fmsy")), advice])


def _nudged(source, year, step):
    if source == "r.median":
        return {"priors": STUDY["priors"] | {"r": {"median": 0.3 * np.exp(step), "log_sd": 0.4}}}
    name, column = ("catch", "catch") if source == "catch" else ("index", "value")
    table = STUDY[name].copy()
    table.loc[(table["year"] == year) & (table.get("series", source) == source), column] *= np.exp(
        step
    )
    return {name: table}


@pytest.mark.parametrize(
    ("source", "year"), [("a", LAST), ("b", LAST - 4), ("catch", LAST - 1), ("r.median", 0)]
)
def test_influence_agrees_with_refitting(found, source, year):
    step = 0.1 if source == "b" else 0.01  # a fifth of its SD, so the change is well above rounding
    up, down = (_measures(**_nudged(source, year, x)) for x in (step, -step))
    rows = found.tables["influence"].fillna({"year": 0}).set_index(["source", "year"])
    slopes = rows.loc[(source, year), ["biomass", "b_bmsy", "f_fmsy", "advice"]]
    assert slopes.to_numpy(float) == pytest.approx((up - down) / (2 * step), rel=0.01)


def test_clean_residuals_are_standard_normal_and_planted_faults_are_caught():
    def checked(fault, count):
        tables = (diagnostics.planted(seed, fault) for seed in range(count))
        return [jaxfish.diagnose(**x, checks="residuals") for x in tables]

    z = np.concatenate([x.tables["residuals"]["residual"] for x in checked("clean", 12)])
    assert stats.kstest(z, "norm").pvalue > 0.01
    faults = (
        ("drift", "autocorrelation", 4),
        ("outlier", "outliers", 4),
        ("unreported", "spell", 12),
    )
    for fault, test, count in faults:
        verdicts = [x.checks.loc[f"residual_{test}", "verdict"] for x in checked(fault, count)]
        assert count - verdicts.count("pass") >= 3


def test_the_folder_reads_back_and_its_page_stands_alone(found, folder):
    again = jaxfish.load(folder)
    assert again.summary == found.summary
    for name, table in found.tables.items():
        pd.testing.assert_frame_equal(again.tables[name], table, check_dtype=False)
    page = (folder / "report.html").read_text("utf-8")
    assert page.count("<img") == 8
    assert "<script" not in page
    assert all(x.startswith(("data:", "#")) for x in re.findall(r'(?:src|href)="([^"]*)', page))
    assert found.checks[["finding", "advice"]].map(len).to_numpy().all()


def test_a_failed_fit_fails_the_checklist_and_is_only_jittered():
    with pytest.warns(jaxfish.ConvergenceWarning):
        found = jaxfish.diagnose("albacore", max_evaluations=2)
    assert "NOT CONVERGED" in repr(found)
    made = found.checks.query("verdict != 'not applicable'")["verdict"]
    assert made.index.tolist() == ["convergence", "jitter"]
    assert made["convergence"] == "fail"


def test_format_1_opens(tmp_path):
    shutil.copytree(FORMAT_1 / "diagnose", tmp_path, dirs_exist_ok=True)
    found = jaxfish.load(tmp_path)
    assert found.checks.loc["convergence", "verdict"] == "pass"
    assert found.mohn_rho == json.loads((tmp_path / "diagnostics.json").read_text())["mohn_rho"]
    assert len(found.tables) == 7
    assert len(jaxfish.plot(found, "retrospective").axes[0].lines) > 2
