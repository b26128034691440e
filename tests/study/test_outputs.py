"""What `fit` and `simulate` write, and what they refuse to write over."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish import InputError, files
from tests.stored import FORMAT_1

STORED = FORMAT_1 / "fit"


def contents(folder):
    return {x.relative_to(folder): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


def test_the_files_have_the_promised_form(tmp_path):
    jaxfish.fit("albacore", out=tmp_path, seed=7, report=False)
    summary = json.loads((tmp_path / "summary.json").read_text())
    fixed = {"format": 1, "model": "production", "method": "mle", "converged": True}
    assert summary.items() >= fixed.items()
    assert summary.keys() >= {"problems", "objective", "max_gradient"}
    for name in "MSY", "BMSY", "FMSY", "K", "r":
        e = summary["estimates"][name]
        assert list(e) == ["estimate", "se", "lower", "upper"]
        assert 0 < e["lower"] < e["estimate"] < e["upper"]
    series = pd.read_csv(tmp_path / "series.csv")
    assert list(series) == ["quantity", "stock", "year", "estimate", "lower", "upper"]
    last = {"b_bmsy": 1990, "biomass": 1990, "depletion": 1990, "f": 1989, "f_fmsy": 1989}
    assert series.groupby("quantity")["year"].max().to_dict() == last
    record = json.loads((tmp_path / "run.json").read_text())
    catch = (tmp_path / "resolved_study" / "catch.csv").read_bytes()
    assert (record["seed"], record["sha256"]["catch"]) == (7, hashlib.sha256(catch).hexdigest())
    assert record["versions"]["jaxfish"] == jaxfish.__version__
    assert not (tmp_path / "report.html").exists()


def test_a_result_is_read_back_whole_and_can_be_repeated(tmp_path):
    study = jaxfish.new("albacore", tmp_path / "study")
    tables = {name: pd.read_csv(study / f"{name}.csv") for name in ("catch", "index")}
    prior = {"r": {"range": [0.1, 0.5]}}
    first = jaxfish.fit(**tables, priors=prior, shape=1.2, out=tmp_path / "a", report=False)
    loaded = jaxfish.load(tmp_path / "a")
    assert loaded.summary == first.summary
    assert loaded.summary["stocks"]["stock"]["priors"]["r"]["median"] == pytest.approx(0.05**0.5)
    assert loaded.series.equals(first.series)
    assert loaded.fitted.equals(first.fitted)
    jaxfish.fit(tmp_path / "a" / "resolved_study", out=tmp_path / "b", report=False)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


def test_what_format_1_stored_still_opens():
    stored = jaxfish.load(STORED)
    again = jaxfish.fit(STORED / "resolved_study")
    assert stored.converged
    pd.testing.assert_frame_equal(stored.estimates, again.estimates, rtol=1e-3)
    pd.testing.assert_frame_equal(stored.series, again.series, rtol=1e-3)
    assert len(stored.fitted) == 23


def test_what_format_1_stored_of_an_age_model_still_opens():
    folder = STORED.with_name("ages")
    stored, again = jaxfish.load(folder), jaxfish.fit(folder / "resolved_study")
    for table in "estimates", "series", "fitted", "curves":
        pd.testing.assert_frame_equal(
            getattr(stored, table), getattr(again, table), rtol=1e-3, atol=1e-5
        )
    assert len(jaxfish.plot(stored, "residuals").axes) == 2


def test_a_stored_table_that_was_sorted_by_year_still_plots_whole(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "sorted")
    table = pd.read_csv(folder / "series.csv").sort_values("year")
    table.to_csv(folder / "series.csv", index=False)
    paths = [jaxfish.plot(jaxfish.load(x), "kobe").axes[0].lines[0] for x in (folder, STORED)]
    assert paths[0].get_xydata() == pytest.approx(paths[1].get_xydata())


def test_a_failed_fit_says_so_in_every_output(tmp_path):
    with pytest.warns(jaxfish.ConvergenceWarning, match="stopped short"):
        result = jaxfish.fit("albacore", max_evaluations=2, out=tmp_path)
    for name in "summary.json", "run.json":
        assert json.loads((tmp_path / name).read_text())["converged"] is False
    for name in "series.csv", "fitted.csv":
        table = pd.read_csv(tmp_path / name)
        assert not table["converged"].any()
        assert table[["lower", "upper"]].isna().all(axis=None)
    page = (tmp_path / "report.html").read_text()
    assert all("NOT CONVERGED" in text for text in (page, repr(result), result._repr_html_()))
    assert "times BMSY" not in page
    assert "NOT CONVERGED" in jaxfish.plot(result, "kobe").get_suptitle()


def test_a_report_of_an_earlier_fit_does_not_stay_beside_a_later_one(tmp_path):
    jaxfish.fit("albacore", out=tmp_path, report=False)
    (tmp_path / "report.html").write_text("of the first fit")
    jaxfish.fit("albacore", out=tmp_path, report=False, shape=1)
    assert not (tmp_path / "report.html").exists()


def test_no_input_and_no_strangers_file_is_replaced(tmp_path):
    study = jaxfish.new("albacore", tmp_path / "study")
    jaxfish.fit(study, out=tmp_path / "out", report=False)
    (study / "series.csv").write_text("mine")
    before = contents(tmp_path)
    for attempt, message in (
        (lambda: jaxfish.simulate(study, out=study), "is an input"),
        (lambda: jaxfish.fit(study, out=study), "not written by jaxfish fit"),
        (lambda: jaxfish.fit(tmp_path / "out/resolved_study", out=tmp_path / "out"), "is an input"),
        (lambda: jaxfish.fit(study, out=study / "catch.csv"), "not a folder"),
        (lambda: jaxfish.fit(study, out=tmp_path / "out", shape=-1), "shape"),
        (lambda: jaxfish.new("albacore", study), "not empty"),
    ):
        with pytest.raises(InputError, match=message):
            attempt()
    assert contents(tmp_path) == before


def test_a_failed_write_leaves_the_earlier_files_whole(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(FileNotFoundError):
        files.write_atomically({tmp_path / "a": b"new", tmp_path / "absent" / "b": b"new"})
    assert contents(tmp_path) == {Path("a"): b"old"}


def test_a_folder_that_holds_no_result_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        jaxfish.load(tmp_path)
    (tmp_path / "summary.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="format is 2"):
        jaxfish.load(tmp_path)


def test_a_simulation_is_a_study_with_its_truth(tmp_path):
    drawn = jaxfish.simulate("albacore", out=tmp_path / "drawn", seed=3, timing={"cpue": 0.5})
    truth = pd.read_csv(tmp_path / "drawn" / "truth.csv")
    assert list(truth) == ["quantity", "stock", "year", "value"]
    msy = truth.set_index("quantity").loc["MSY", "value"]
    assert msy == pytest.approx(drawn.source.estimates.loc["MSY", "estimate"])
    refit = jaxfish.fit(tmp_path / "drawn")
    assert refit.converged
    assert refit.fitted["year"].tolist() == drawn.source.fitted["year"].tolist()
    assert refit.fitted["observed"].tolist() == pytest.approx(drawn.index["value"].tolist())
    assert len(refit.series.merge(truth)) == len(refit.series)


def test_a_replicate_depends_only_on_the_seed_and_its_number():
    def values(**arguments):
        return jaxfish.simulate("albacore", **arguments).index["value"].tolist()

    few = values(seed=5, replicates=3)
    assert values(seed=5, replicates=40)[: len(few)] == few
    assert values(seed=5) == few[:23]
    assert not set(values(seed=6)) & set(few)


def test_simulated_errors_have_the_models_distribution():
    drawn = jaxfish.simulate("albacore", replicates=400)
    p = drawn.source.estimates["estimate"]
    biomass = drawn.truth.query("quantity == 'biomass'")["value"].to_numpy().reshape(400, 24)
    catch, index = (
        x.to_numpy().reshape(400, 23) for x in (drawn.catch["catch"], drawn.index["value"])
    )
    b = biomass[:, :-1]
    expected = b + p["r"] * b * (1 - b / p["K"]) - catch
    process = np.log(biomass[:, 1:] / expected) / p["process_sd"]
    observation = np.log(index / (p["q[cpue]"] * b)) / p["extra_sd[cpue]"]
    for z in process, observation:
        assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.04)
    assert abs(np.corrcoef(process.ravel(), observation.ravel())[0, 1]) < 0.04
