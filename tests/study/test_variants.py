"""A study's variants, on the production model, whose fits are quick."""

import dataclasses
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import jaxfish
from jaxfish.cli.commands import app
from jaxfish.study.study import open_study
from jaxfish.study.variants import open_variants
from tests.inputs import FAULTS, in_year
from tests.stored import FORMAT_1

CASES = """
[cases.fox]
shape = 1

[cases."=1+<b>"]
index = "early.csv"

[cases.cut_short]
max_evaluations = 2
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = jaxfish.new("albacore", tmp_path_factory.mktemp("variants") / "study")
    with (folder / "study.toml").open("a") as file:
        file.write(CASES)
    pd.read_csv(folder / "index.csv").iloc[:-3].to_csv(folder / "early.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def compared(study):
    with pytest.warns(jaxfish.ConvergenceWarning, match="These did not converge: cut_short"):
        return jaxfish.variants(study, out=study.parent / "out")


def test_each_variant_is_its_own_fit(study, compared):
    assert [*compared.estimates] == ["base", "fox", "=1+<b>", "cut_short"]
    for name in compared.estimates.columns[:3]:
        alone = jaxfish.fit(study, **({} if name == "base" else {"case": name}))
        own = compared.estimates[name]
        assert own[alone.estimates.index].tolist() == alone.estimates["estimate"].tolist()
        series = compared.series[compared.series["variant"] == name]
        assert series[alone.series.columns].to_numpy().tolist() == alone.series.to_numpy().tolist()
        assert (
            own["biomass in 1990"]
            == alone.series.query("quantity == 'biomass'")["estimate"].iloc[-1]
        )

        parts = compared.table.query("variant == @name and section == 'objective'")
        parts = parts.query("quantity != 'AIC'")["estimate"]
        assert parts.iloc[0] == alone.objective == pytest.approx(parts.iloc[1:].sum())
        assert own["data[index]"] == pytest.approx(
            -norm.logpdf(alone.fitted["residual"], 0, alone.fitted["sd"]).sum()
        )
    assert compared.estimates.loc["MSY"].nunique() == 4


def test_a_failure_is_kept_and_marked_everywhere(study, compared):
    assert not compared.converged
    assert compared.problems[0].startswith("cut_short: ")
    assert "NOT CONVERGED (1 of 4 variants)" in repr(compared)
    for name in "table.csv", "series.csv":
        table = pd.read_csv(study.parent / "out" / name)
        assert (table["converged"] == (table["variant"] != "cut_short")).all()
        assert table.query("not converged")["lower"].isna().all()
        assert "'=1+<b>" in set(table["variant"])
    page = (study.parent / "out" / "report.html").read_text()
    assert "cut_short<br>NOT CONVERGED" in page
    assert "=1+&lt;b&gt;" in page
    assert "=1+<b>" not in page + compared._repr_html_()
    assert "NOT CONVERGED" in jaxfish.plot(compared, "last_year").get_suptitle()


def test_the_output_loads_and_repeats(study, compared):
    out = study.parent / "out"
    for again in jaxfish.load(out), jaxfish.variants(out):
        pd.testing.assert_frame_equal(again.table, compared.table, check_exact=True)
        pd.testing.assert_frame_equal(again.series, compared.series, check_exact=True)


def test_the_command_picks_and_adds_cases(study, tmp_path):
    arguments = ["variants", str(study), "--out", str(tmp_path), "--no-report"]
    more = [
        "--set",
        "shape=3",
        "--set",
        "cases.fox.priors.r.median=0.5",
        "--set",
        "cases.fox.priors.r.cv=0.1",
    ]
    done = CliRunner().invoke(app, [*arguments, "--case", "BASE", "--case", "fox", *more])
    assert done.exit_code == 0
    found = jaxfish.load(tmp_path)
    assert found.estimates.loc["shape"].to_dict() == {"base": 3, "fox": 1}
    assert (
        found.summary["variants"]["fox"]["changes"]
        == "priors.r.median = 0.5; priors.r.cv = 0.1; shape = 1.0"
    )
    assert CliRunner().invoke(app, [*arguments, "--case", "cut_short"]).exit_code == 3


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "this study has no variants"),
        ({"cases": {"a": {"shape": 1}, "b": {"shap": 1}}}, "Case b: .* no setting called shap"),
        ({"cases": {"a": {"shape": 1}}, "case": "c"}, "no case called c"),
        ({"cases": {"a": {}, "A": {}}}, "differ only in case"),
        ({"cases": {"a": 1}}, "cases.a: It should be"),
    ],
)
def test_every_case_is_checked_before_any_is_fitted(settings, words):
    with pytest.raises(jaxfish.InputError, match=words):
        jaxfish.variants("albacore", **settings)


def test_the_bundled_studies_variants_are_read():
    studies = {x: open_variants(x, []).studies for x in ("age_comparison", "anchovy")}
    assert [*studies["age_comparison"]] == [f"C{i}" for i in range(13)]
    assert {f"OM{i}" for i in range(1, 7)} <= {*studies["anchovy"]}


def test_format_1_opens(tmp_path):
    shutil.copytree(FORMAT_1 / "variants", tmp_path, dirs_exist_ok=True)
    found = jaxfish.load(tmp_path)
    assert found.converged
    assert found.estimates.loc["shape"].to_dict() == {"base": 2, "fox": 1}
    assert np.isfinite(found.series[["estimate", "lower", "upper"]]).all(axis=None)
    assert [*open_variants(tmp_path, []).studies] == ["base", "fox"]


OTHER_DATA = FAULTS / "compare-other-data"
CATCH, INDEX = (pd.read_csv(OTHER_DATA / "a" / f"{name}.csv") for name in ("catch", "index"))
EARLY = INDEX[:-1].assign(cv=0.2)


def test_saved_fits_to_other_catches_are_not_comparable(tmp_path):
    for name in "ab":
        jaxfish.fit(OTHER_DATA / name, out=tmp_path / name, report=False)
    comparison = jaxfish.compare([tmp_path / "a", tmp_path / "b"], out=tmp_path / "out")
    assert comparison.summary["comparable"] is False
    assert comparison.summary["notes"][0].endswith("b differs from a in the catch in 1967-1979.")
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.index("b differs from a") < page.index("<img")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"index": EARLY.assign(year=EARLY["year"] + 1)}, "the index cpue in 1967-1989"),
        (
            {"index": EARLY.assign(cpue=EARLY["cpue"].to_numpy()[::-1])},
            "the index cpue in 1967-1988",
        ),
        (
            {"index": EARLY.assign(cv=np.where(EARLY["year"] == 1970, 0.4, 0.2))},
            "the CVs of the index cpue in 1970",
        ),
        ({"catch": CATCH.assign(catch=CATCH["catch"] * 2)}, "the catch in 1967-1989"),
    ],
)
def test_the_note_says_which_data_differ(changes, words, tmp_path):
    study = {"catch": CATCH, "index": EARLY}
    fits = {"base": jaxfish.fit(**study), "other": jaxfish.fit(**study | changes)}
    for comparison in jaxfish.compare(fits), jaxfish.variants(**study, cases={"other": changes}):
        assert comparison.summary["comparable"] is False
        assert comparison.summary["notes"][0].endswith(f"other differs from base in {words}.")


def test_the_same_data_saved_differently_are_comparable(tmp_path):
    long = EARLY.rename(columns={"cpue": "value"}).assign(series="Longline")[::-1]
    long = long.drop(columns="cv").assign(log_sd=np.sqrt(np.log1p(0.2**2)))
    long.to_csv(tmp_path / "index.csv", sep=";", decimal=",", index=False)
    CATCH[::-1].to_csv(tmp_path / "catch.csv", index=False)
    jaxfish.fit(tmp_path, stock="tuna", shape=1, out=tmp_path / "out", report=False)
    fits = [jaxfish.fit(catch=CATCH, index=EARLY), tmp_path / "out"]
    assert jaxfish.compare(fits).summary["comparable"] is True


def test_format_1_fits_are_compared_by_their_data(tmp_path):
    stored = FORMAT_1 / "fit"
    assert jaxfish.compare([stored, jaxfish.fit("albacore")]).summary["comparable"] is True
    halved = jaxfish.compare({"old": stored, "b": jaxfish.fit(OTHER_DATA / "b")})
    assert halved.summary["notes"][0].endswith("b differs from old in the catch in 1967-1979.")

    shutil.copytree(stored, tmp_path / "bare", ignore=shutil.ignore_patterns("resolved_study"))
    notes = jaxfish.compare([stored, tmp_path / "bare"]).summary["notes"]
    assert "only the observations were compared" in notes[0]


def test_other_sample_sizes_and_samples_are_not_comparable(tmp_path):
    """A stored fit's files are edited here, which spares compiling the catch-at-age model."""
    stored, edited = FORMAT_1 / "ages", shutil.copytree(FORMAT_1 / "ages", tmp_path / "edited")
    assert jaxfish.compare([stored, edited]).summary["comparable"] is True
    samples = pd.read_csv(path := edited / "resolved_study" / "compositions.csv")
    samples.loc[samples.eval("series == 'survey' and year == 3"), "sample_size"] = 50
    samples.to_csv(path, index=False)
    fitted = pd.read_csv(path := edited / "fitted.csv")
    swapped = {"ages[fleet,1]": "ages[fleet,2]", "ages[fleet,2]": "ages[fleet,1]"}
    fitted.update(fitted.query("year == 5")["series"].replace(swapped))
    fitted.to_csv(path, index=False)
    note = jaxfish.compare([stored, edited]).summary["notes"][0]
    assert note.endswith("in the sample sizes of survey in 3; the age samples of fleet in 5.")


@pytest.mark.parametrize(
    "name", ["albacore_continuous", "codlike", "anchovy", "two_component_sardine"]
)
def test_each_models_catch_is_compared(name):
    """The studies stand in as the sources of one stored fit, which spares compiling their models."""
    study, result = open_study(name), jaxfish.load(FORMAT_1 / "fit")
    header, rows = study.read["catch"].header, [row for _, row in study.read["catch"].rows]
    catch = pd.DataFrame(rows, columns=header)
    year = catch["year"].max()
    last = catch["year"] == year
    catch.loc[last, header[-1]] = (catch.loc[last, header[-1]].astype(float) * 1.1).astype(str)
    sources = {"a": study, "same": open_study(name), "b": open_study(name, {"catch": catch})}
    fits = {k: dataclasses.replace(result, _source=x) for k, x in sources.items()}
    note = jaxfish.compare(fits).summary["notes"][0]
    assert note.endswith(f"cannot be compared. b differs from a in the catch in {year}.")


@pytest.mark.parametrize("order", [("old", "new"), ("new", "old")])
def test_last_years_fit_and_this_years_are_shown_for_the_same_year(order):
    fits = {
        "old": jaxfish.fit(catch=CATCH[:-1], index=INDEX[:-1]),
        "new": jaxfish.fit(catch=CATCH, index=INDEX),
    }
    comparison = jaxfish.compare({name: fits[name] for name in order})
    rows = comparison.table.query("section == 'last year'")["quantity"].unique().tolist()
    assert rows == ["biomass in 1989", "b_bmsy in 1989", "f_fmsy in 1988"]
    for row in rows:
        quantity, year = row.split(" in ")
        expected = [in_year(fits[name], quantity, int(year)) for name in order]
        assert comparison.estimates.loc[row].tolist() == expected
    assert comparison.estimates.notna().all(axis=None)
    assert not re.search(r"\bnan\b", repr(comparison) + str(comparison.summary["notes"]), re.I)

    axes = jaxfish.plot(comparison, "last_year").axes
    for ax, (quantity, year) in zip(
        axes, [("biomass", 1989), ("f", 1988), ("b_bmsy", 1989)], strict=True
    ):
        assert ax.get_title("left") == f"In {year}"
        drawn = ax.collections[1].get_offsets()[:, 0].tolist()
        assert drawn == [in_year(fits[name], quantity, year) for name in order]
