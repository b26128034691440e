"""The examples in the docs run, and say what they claim."""

import re
import tomllib
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import jaxfish
from jaxfish.study.mse.experiment import open_experiment
from jaxfish.study.study import open_study
from jaxfish.study.variants.reading import open_variants

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    assert found
    return found


def run(page):
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(block, names)
    return names


def test_the_worked_model_recovers_its_truth(tmp_path):
    names = run(ROOT / "docs" / "own-model.md")
    result, drawn, refit = names["result"], names["drawn"], names["refit"]
    assert result.converged
    assert result.estimates.loc["B0", "lower"] < 500 < result.estimates.loc["B0", "upper"]
    biomass = result.series.query("quantity == 'biomass'").iloc[:-1]
    assert biomass["estimate"].tolist() == pytest.approx(names["biomass"], rel=0.35)
    assert result.fitted.groupby("series").size().to_dict() == {"recruits": 40, "survey": 50}

    assert np.isnan(drawn.data["log_recruits"]).sum() == 10
    assert refit.converged
    true = drawn.truth.set_index("quantity").loc["B0", "value"]
    assert true == pytest.approx(result.estimates.loc["B0", "estimate"])
    assert refit.estimates.loc["B0", "lower"] < true < refit.estimates.loc["B0", "upper"]

    model = names["DelayDifference"]()
    for seed in range(20):  # some of these run out of fish, and must be drawn again
        again = jaxfish.simulate(model=model, data=names["data"], seed=seed)
        assert np.isfinite(again.data["log_survey"]).all()

    jaxfish.fit(model=model, data=names["data"], out=tmp_path)
    assert jaxfish.load(tmp_path).summary == result.summary
    assert (tmp_path / "report.html").read_text().count("<img") == 2


def test_the_readme_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxfish.new("albacore", "my-stock")
    assert run(ROOT / "README.md")["result"].converged


@pytest.mark.thorough
def test_the_examples_of_posteriors_run():
    names = run(ROOT / "docs" / "posteriors.md")
    assert names["result"].converged
    assert names["draws"]["b_bmsy"].dims == ("chain", "draw", "year")


def test_the_examples_of_the_closed_loop_run():
    for page in "mse.md", "operating-models.md", "mixed-fisheries.md", "seasonal-fisheries.md":
        for block in blocks(ROOT / "docs" / page, "toml"):
            keys = tomllib.loads(block)
            assert open_experiment(None if "population" in keys else "albacore", keys).procedures
    metrics = run(ROOT / "docs" / "own-parts.md")["evaluation"].metrics
    lowest = metrics.query("metric == 'lowest'").set_index("procedure")["value"]
    assert lowest["escapement"] > lowest["half"] > 0


def test_the_example_of_the_length_model_is_valid():
    tables = {
        x: ROOT / "models" / "anchovy" / f"{x}.csv" for x in ("catch", "index", "compositions")
    }
    (block,) = blocks(ROOT / "docs" / "length.md", "toml")
    assert open_study(None, tomllib.loads(block), tables).stocks[0].seasons == 4


def test_the_example_of_the_two_component_model_is_valid():
    folder = ROOT / "models" / "two_component_sardine"
    (block,) = blocks(ROOT / "docs" / "two-component.md", "toml")
    tables = {path.stem: path for path in folder.glob("*.csv")}
    assert open_study(None, tomllib.loads(block), tables).stocks[0].split


def test_the_examples_of_variants_run():
    page = ROOT / "docs" / "variants.md"
    assert run(page)["comparison"].converged
    cases = tomllib.loads(blocks(page, "toml")[0])["cases"]
    cases["new_survey"]["index"] = ROOT / "models" / "albacore" / "index.csv"
    assert len(open_variants("albacore", [{"cases": cases}]).studies) == 4


def test_the_examples_of_advice_run():
    assert run(ROOT / "docs" / "diagnostics.md")["diagnosis"].mohn_rho["biomass"] < 0
    page = ROOT / "docs" / "forecasts.md"
    assert run(page)["advice"].summary["year"] == 1991
    assert len(jaxfish.forecast("albacore", **tomllib.loads(*blocks(page, "toml"))).options) == 7


def test_the_examples_of_priors_are_valid():
    for block in blocks(ROOT / "docs" / "priors.md", "toml"):
        settings = open_study("albacore", tomllib.loads(block)).settings
        assert settings.priors or settings.groups


def test_the_examples_of_hierarchies_are_valid():
    tables = {
        "catch": {
            "year": [*range(5)] * 2,
            "stock": ["Dover north", "B"] * 5,
            "catch": 1.0,
            "species": "Dover",
        },
        "index": {"year": [0, 1, 2] * 2, "stock": ["Dover north", "B"] * 3, "survey": 1.0},
    }
    for block in blocks(ROOT / "docs" / "hierarchy.md", "toml"):
        assert len(open_study(None, tomllib.loads(block), tables).stocks) == 2


NOTEBOOKS = [
    pytest.param(
        path, id=path.stem, marks=[pytest.mark.thorough] * (path.stem != "first-assessment")
    )
    for path in sorted(ROOT.glob("notebooks/*.ipynb"))
]


@pytest.mark.parametrize("path", NOTEBOOKS)
def test_a_notebook_ends_in_a_kobe_plot(path, tmp_path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    last = [cell for cell in notebook.cells if cell.cell_type == "code"][-1]
    assert '"kobe"' in last.source
    assert "image/png" in last.outputs[-1].data


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [x for x in targets if not (page.parent / x).exists()] == []
