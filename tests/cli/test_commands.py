"""The command line, in a process of its own."""

import json
import subprocess
import sys

import pytest

import jaxfish


@pytest.fixture
def run(tmp_path):
    def run(line, *python):
        command = [sys.executable, *python, "-m", "jaxfish", *line.split()]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    return run


def test_from_a_copy_to_a_fit_to_a_simulation_and_back(run, tmp_path):
    assert "albacore" in run("list").stdout
    assert run("new albacore mine").returncode == 0
    (tmp_path / "mine" / "study.toml").unlink()  # bare tables serve
    done = run("fit mine --out out --set shape=1 --method mle --seed 1")
    assert done.returncode == 0
    assert "times BMSY" in done.stdout
    assert (tmp_path / "out" / "report.html").exists()
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["objective"] == jaxfish.fit("albacore", shape=1).objective
    assert run("simulate mine --out drawn --seed 2").returncode == 0
    assert run("fit drawn --out drawn/fit --no-report").returncode == 0


def test_a_fit_that_does_not_converge_ends_with_3(run, tmp_path):
    done = run("fit albacore --out out --no-report --set max_evaluations=2")
    assert done.returncode == 3
    assert "NOT CONVERGED" in done.stdout
    assert not jaxfish.load(tmp_path / "out").converged


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("--help", 0, "simulate"),
        ("fit --help", 0, "--no-report"),
        ("--version", 0, jaxfish.__version__),
        ("list", 0, "South Atlantic"),
        ("fit albacor --out out", 2, "Did you mean albacore"),
        ("fit albacore --out out --set priors.rr.cv=1", 2, "priors.rr"),
        ("fit albacore --out out --method guess", 2, "guess"),
        ("simulate albacore --out out --seed -1", 2, "seed"),
        ("fit bad --out out", 2, "catch.csv, line 3"),
        ("new cod out", 2, "no bundled study called cod"),
    ],
)
def test_help_and_input_errors_do_not_wait_for_jax(run, tmp_path, line, status, message):
    catch = jaxfish.new("albacore", tmp_path / "bad") / "catch.csv"
    catch.write_text(catch.read_text().replace("25.7", "-25.7"))
    done = run(line, "-X", "importtime")
    assert done.returncode == status
    assert message in done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    assert "typer" in done.stderr
    assert "jaxlib" not in done.stderr
    assert not (tmp_path / "out").exists()
