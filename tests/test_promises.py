"""What a release promises: its public names and arguments, and that what it stored still opens.

A name or an optional argument may be added here. None may be removed, renamed or moved.
"""

import inspect
import re
import shutil
from pathlib import Path

import pytest
import typer.main

import jaxfish
from jaxfish.cli.commands import app
from jaxfish.study import bundled
from jaxfish.study.experiment import open_experiment
from jaxfish.study.study import open_study
from tests.stored import FORMAT_1

ROOT = Path(__file__).parents[1]
RUN = "seed=0, report=True, workers=None, **settings"
FUNCTIONS = {
    "list": "",
    "new": "name, folder",
    "check": "study=None, **settings",
    "fit": f"study=None, *, out=None, method=None, {RUN}",
    "variants": f"study=None, *, out=None, method=None, {RUN}",
    "forecast": f"study=None, *, out=None, method=None, {RUN}",
    "diagnose": f"study=None, *, out=None, {RUN}",
    "advice": f"study=None, *, out=None, {RUN}",
    "refpoints": f"study=None, *, out=None, {RUN}",
    "compare": "fits, *, out=None, report=True",
    "simulate": "study=None, *, out=None, seed=0, replicates=1, **settings",
    "mse": "study=None, *, out=None, seed=0, workers=None, scheduler=None, report=True, **settings",
    "tune": "study=None, *, out=None, seed=0, workers=None, report=True, **settings",
    "calibrate": "study=None, *, replicates=200, seed=0, workers=None, fitted_as=None, **settings",
    "numpyro_model": "study=None, **settings",
    "load": "folder",
    "plot": "result, kind=None, *, stock=None, scenario=None",
}
VERDICT = "summary converged problems"
CLASSES = {
    "Result": f"{VERDICT} objective estimates series fitted curves stocks posterior",
    "Check": "summary",
    "Diagnosis": f"{VERDICT} checks mohn_rho tables",
    "Forecast": f"{VERDICT} options scenarios series kobe assumptions",
    "Advice": f"{VERDICT} advice options tables",
    "ReferencePoints": f"{VERDICT} estimates advice tables",
    "Comparison": f"{VERDICT} table series estimates",
    "Evaluation": f"{VERDICT} trajectories metrics overall differences table",
    "Tuning": f"{VERDICT} rule parameters scores surface search decisions",
    "Calibration": "title ranks tests calibrated converged problems",
    "Simulation": "catch index compositions prevalence data truth study source redraws",
    "Model": """parameters initial step observe derive series summarise hierarchy priors floors guess
        starts observed signed""",
    "Population": "catch_at fished scaled",
    "Selectivity": "parameters",
    "StockRecruit": "parameters",
    "InputError": "",
    "ConvergenceWarning": "",
}
RECORDS = {  # which users make, so the order counts
    "Parameter": "start constraint prior fixed random bounds attainable yearly",
    "CurveParameter": "start bounds prior signed fixed description",
    "Prior": "quantity distribution year where",
    "Outcome": "biomass f catch bmsy fmsy abundance detail",
    "Estimate": "population converged abundance memory capped",
}
USUAL = "--out --set --seed --report --workers"
COMMANDS = {
    "list": "",
    "new": "",
    "check": "--set",
    "fit": f"{USUAL} --method",
    "variants": f"{USUAL} --method --case",
    "diagnose": USUAL,
    "forecast": f"{USUAL} --method",
    "advice": USUAL,
    "refpoints": USUAL,
    "compare": "--out --report",
    "simulate": "--out --set --seed --replicates",
    "mse": f"{USUAL} --replicates --scheduler",
    "tune": f"{USUAL} --replicates",
}


def test_the_public_names_are_these_and_the_manual_lists_them():
    assert {*jaxfish.__all__, "list"} == {*FUNCTIONS, *CLASSES, *RECORDS}
    page = (ROOT / "docs" / "python.md").read_text("utf-8")
    listed = {*re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", page)))}
    assert listed >= {*FUNCTIONS, *CLASSES, *RECORDS, *" ".join(CLASSES.values()).split()}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_keeps_its_arguments(name):
    arguments = inspect.signature(getattr(jaxfish, name)).parameters.values()
    bare = inspect.Signature([x.replace(annotation=x.empty) for x in arguments])
    assert str(bare) == f"({FUNCTIONS[name]})"


def test_a_class_keeps_its_members():
    for name, members in CLASSES.items():
        kind = getattr(jaxfish, name)
        own = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())} - {*dir(Exception)}
        assert {x for x in own if x[0] != "_"} == {*members.split()}
    for name, fields in RECORDS.items():
        assert [*inspect.signature(getattr(jaxfish, name)).parameters] == fields.split()


def test_a_command_keeps_its_flags():
    commands = typer.main.get_command(app).commands
    flags = {k: {o for p in x.params for o in p.opts if o[0] == "-"} for k, x in commands.items()}
    assert flags == {name: {*x.split()} for name, x in COMMANDS.items()}


@pytest.mark.parametrize("path", sorted(FORMAT_1.glob("studies/*.toml")), ids=lambda x: x.stem)
def test_a_stored_study_file_opens(path, tmp_path):
    shutil.copytree(bundled.folders()[path.stem], tmp_path, dirs_exist_ok=True)
    shutil.copyfile(path, tmp_path / "study.toml")
    simulated = "[population" in path.read_text("utf-8")
    assert (open_experiment if simulated else open_study)(tmp_path).title


@pytest.mark.parametrize(
    "path", sorted(x for x in FORMAT_1.iterdir() if x.name != "studies"), ids=lambda x: x.name
)
def test_a_stored_result_opens_and_shows(path):
    found = jaxfish.load(path)
    assert found.summary["title"] in repr(found)
    assert "<table" in found._repr_html_()


def test_no_call_is_for_unix_alone():
    unix = r"import (fcntl|resource|pwd|termios|signal)\b|os\.(fork|wait|getuid|uname|sysconf)"
    for path in (ROOT / "jaxfish").rglob("*.py"):
        code = path.read_text("utf-8")
        assert not re.search(rf'{unix}|"/(tmp|proc|dev)', code)
        assert not re.search(r'read_text\(\)|\bopen\([^)]*"[rw]t?"', code), "it needs an encoding"
