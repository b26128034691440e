"""A study's variants, on the production model, whose fits are quick."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import jaxfish
from jaxfish.cli.commands import app
from jaxfish.study.variants.reading import open_variants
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
