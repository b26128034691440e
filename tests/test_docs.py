"""The examples in the docs run, and say what they claim. `test_commands_in_docs` has the commands."""

import re
import shutil
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import jaxfish
from jaxfish.data import catches, compositions, indices, schedules
from jaxfish.data.checks import Faults
from jaxfish.data.tables import reader
from jaxfish.data.tables.table import AGE, YEAR, Dialect
from jaxfish.study.experiment import open_experiment
from jaxfish.study.study import open_study
from jaxfish.study.variants import open_variants
from jaxfish.workflows.task import open_task

ROOT = Path(__file__).parents[1]
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("models/*/*.md")),
]
TESTED = {
    "python": """advice category-3 reference-points
        clusters diagnostics forecasts own-curves own-model own-parts posteriors python
        sam-forecast tuning variants""",
    "toml": """advice category-3 reference-points
        asap-and-stock-synthesis catch-at-age continuous-production forecasts hierarchy
        inventory jabba length mixed-fisheries mse
        operating-models priors sam-forecast sam-options seasonal-fisheries spict-management spict-options
        state-space-age studies two-component variants""",
    "": "age-data data hierarchy",
    "mermaid": "architecture",  # tests/test_layers.py holds its arrows
    "text": "continuous-production state-space-age",  # these are equations
}
NOTEBOOK_MARKS = {
    "first-assessment": (),
    "advice": pytest.mark.slow,
    "catch-at-age": pytest.mark.slow,
}


def fenced(page):
    return re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def blocks(page, language):
    found = [content for kind, content in fenced(page) if kind == language]
    assert found
    return found


def run(page):
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(block, names)
    return names


def test_no_page_has_an_example_that_is_not_tested_here():
    found = {(kind, page.stem) for page in PAGES for kind, _ in fenced(page) if kind != "sh"}
    assert found == {(kind, name) for kind, names in TESTED.items() for name in names.split()}


def test_the_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxfish.new("albacore", "my-stock")
    assert run(ROOT / "docs" / "python.md")["result"].converged


@pytest.mark.slow
def test_the_examples_of_posteriors_run():
    names = run(ROOT / "docs" / "posteriors.md")
    assert names["result"].converged
    assert names["draws"]["b_bmsy"].dims == ("chain", "draw", "year")


def test_the_examples_of_the_advice_sheet_run():
    tables = [tomllib.loads(x)["advice"] for x in blocks(ROOT / "docs" / "advice.md", "toml")]
    for (
        table
    ) in tables:  # The stock has a survey after its last catch, which so is not preliminary.
        jaxfish.check("codlike", advice=tables[0] | table | {"preliminary_catch": None})
    assert run(ROOT / "docs" / "advice.md")["sheet"].advice > 0


@pytest.mark.slow
def test_the_examples_of_reference_points_run():
    page = ROOT / "docs" / "reference-points.md"
    for block in blocks(page, "toml"):
        jaxfish.check("codlike", **tomllib.loads(block))
    assert run(page)["sheet"].advice > 0


def test_the_examples_of_category_3_run():
    page = ROOT / "docs" / "category-3.md"
    *sheets, loop = map(tomllib.loads, blocks(page, "toml"))
    assert all(jaxfish.advice("category_3", **keys).advice > 0 for keys in sheets)
    assert len(open_experiment(None, loop).procedures) == 5
    assert run(page)["sheet"].summary["calculation"]["discard_rate"] == 0.15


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


def test_the_example_of_ignoring_is_valid(tmp_path):
    folder = jaxfish.new("albacore", tmp_path)
    (folder / "study.toml").write_text(*blocks(ROOT / "docs" / "inventory.md", "toml"))
    shutil.copyfile(folder / "catch.csv", folder / "old_catch.csv")
    pd.read_csv(folder / "index.csv").assign(hooks_set=5).to_csv(folder / "index.csv", index=False)
    assert jaxfish.check(folder).summary["notes"] == []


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


@pytest.mark.parametrize(
    ("page", "study", "first"),
    [
        ("studies", "albacore", 0),
        ("continuous-production", "albacore", 0),
        ("spict-options", "albacore", 0),
        ("jabba", "albacore", 0),
        ("state-space-age", "codlike", 0),
        ("state-space-age", "codlike", 1),
        ("sam-options", "codlike", 0),
    ],
)
def test_an_example_of_a_study_file_is_valid(tmp_path, page, study, first):
    block = blocks(ROOT / "docs" / f"{page}.md", "toml")[first]
    (jaxfish.new(study, tmp_path) / "study.toml").write_text(block, "utf-8")
    assert open_study(tmp_path).stocks


def test_the_examples_of_sams_forecast_run():
    page = ROOT / "docs" / "sam-forecast.md"
    names, keys = run(page), tomllib.loads(blocks(page, "toml")[0])
    assert names["advice"].options["f"].item() == pytest.approx(0.25)
    options = jaxfish.forecast(names["result"], **keys).options
    assert options["option"].tolist() == ["Status quo", "F = 0.25"]


def test_the_example_of_jabbas_projections_is_valid():
    keys = tomllib.loads(blocks(ROOT / "docs" / "jabba.md", "toml")[1])
    assert open_task("forecast", "albacore_jabba", [keys]).settings.ar1


def test_the_example_of_spicts_scenarios_is_valid():
    keys = tomllib.loads(blocks(ROOT / "docs" / "spict-management.md", "toml")[0])
    scenarios = open_task(
        "forecast", "albacore_continuous", [keys]
    ).settings.manage.every_scenario()
    assert [*scenarios] == ["currentF", "Fmsy", "ices", "rollover", "cautious"]
    assert {x.intermediate_catch for x in scenarios.values()} == {22}


def test_the_examples_of_catch_at_age_are_valid():
    least, more = map(tomllib.loads, blocks(ROOT / "docs" / "catch-at-age.md", "toml"))
    tables = {}
    for name in "catch", "index", "compositions":
        own = pd.read_csv(ROOT / "models" / "age_comparison" / f"{name}.csv").query("stock == 'C0'")
        tables[name] = own.assign(year=own["year"] + 1989).replace("fleet", "trawl")
    del least["format"]
    assert open_study(None, least, tables).stocks
    tables["index"] = pd.concat([tables["index"], tables["index"].assign(series="cpue")])
    assert open_study(None, least, more, tables).stocks


def test_the_example_of_stock_synthesis_is_valid(tmp_path, reference):
    (tmp_path / "study.toml").write_text(
        *blocks(ROOT / "docs" / "asap-and-stock-synthesis.md", "toml")
    )
    shutil.copyfile(next(reference.rglob("simple_data.ss")), tmp_path / "data.ss")
    assert open_study(tmp_path, {"series": {"SURVEY2": {"ages": [0, 0]}}}).stocks


def test_the_examples_of_tables_are_read(tmp_path):
    faults = Faults()
    readers = {
        "data": [catches.read, indices.read, indices.read, None, indices.read],
        "age-data": [compositions.read, lambda *x: schedules.read(*x, faults)],
        "hierarchy": [catches.read],
    }
    for page, own in readers.items():
        for block, read in zip(blocks(ROOT / "docs" / f"{page}.md", ""), own, strict=True):
            (path := tmp_path / "table.csv").write_text(block)
            table = reader.read(path, "", Dialect(), AGE if "maturity" in block else YEAR)
            records = read(table, faults) if read else indices.read(catches.apart(table)[1], faults)
            assert records.size
    faults.check()


@pytest.mark.slow
def test_the_example_of_tuning_runs():
    assert run(ROOT / "docs" / "tuning.md")["tuning"].converged


@pytest.mark.thorough
def test_the_example_of_a_cluster_runs_on_a_local_one(tmp_path, monkeypatch):
    from distributed import LocalCluster

    class Local(LocalCluster):
        def __init__(self, cores, processes, memory, walltime):
            quiet = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
            super().__init__(
                n_workers=1, threads_per_worker=2, host="127.0.0.1", processes=True, **quiet
            )

        def scale(self, n=1, jobs=None):
            return super().scale(n)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=Local))
    assert run(ROOT / "docs" / "clusters.md")["evaluation"].summary["fits"] > 0


NOTEBOOKS = [
    pytest.param(path, id=path.stem, marks=NOTEBOOK_MARKS.get(path.stem, pytest.mark.thorough))
    for path in sorted(ROOT.glob("notebooks/*.ipynb"))
]


@pytest.mark.parametrize("path", NOTEBOOKS)
def test_a_notebook_ends_in_a_kobe_plot(path, tmp_path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    last = [cell for cell in notebook.cells if cell.cell_type == "code"][-1]
    assert '"kobe"' in last.source
    assert "image/png" in last.outputs[-1].data


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    content = page.read_text("utf-8")
    for name, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", content):
        target = page.parent / (name or page.name)
        assert target.exists()
        if section:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert section in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles]
    for name in {*re.findall(r"(?:B=|-m benchmarks\.)([a-z_]+)", content)}:
        assert (ROOT / "benchmarks" / f"{name}.py").exists()
