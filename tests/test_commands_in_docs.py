"""Every command in the manual runs. The long ones get fewer replicates, steps, draws or cases."""

import contextlib
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxfish
from jaxfish import runs
from jaxfish.cli.commands import app
from jaxfish.study import bundled
from jaxfish.study.experiment import open_experiment
from tests.test_docs import PAGES, ROOT, fenced

SCRIPTS = {
    str(page.relative_to(ROOT)): [shlex.split(x, comments=True) for x in "".join(own).splitlines()]
    for page in PAGES
    if (own := [content for kind, content in fenced(page) if kind == "sh"])
}
INSTALLING = ["make", "demo"], ["make", "test"], ["pip", "install", "."]  # see the last tests
COSTLY = re.compile(
    r"clusters|seasonal|tuning|two.component|capelin|perch|flatfish|/sardine|docs/(mse|jabba)"
)  # pages
SHORT_CHAINS = ["--set", "sampler={chains=2, warmup=100, draws=10, max_thin=1}"]


def cut(words):
    """The flags that make a command short."""
    slow = "sardine" in words[2:3] or "two_component_sardine" in words
    flags = {
        "mse": "--replicates 2",
        "tune": "--replicates 10 --set steps=10 --set surface=0 --set tune.starts=1",
        "variants": "--case S_HS --case S_BH" * slow,
    }.get(words[1], "")
    return [*flags.split(), *SHORT_CHAINS * (slow and "nuts" in " ".join(words))]


@pytest.fixture
def home(tmp_path, monkeypatch, request):
    """A folder with the files that this page's commands take for granted."""
    words = {x for line in SCRIPTS[request.getfixturevalue("page")] for x in line}
    monkeypatch.chdir(tmp_path)
    if "new" not in words:
        jaxfish.new("albacore", "my-stock")
    for name in "cod-folder", "my-folder":
        (jaxfish.new("codlike", name) / "study.toml").unlink()
    with pd.ExcelWriter("stock.xlsx") as book:
        for path in bundled.folders()["albacore"].glob("*.csv"):
            pd.read_csv(path).to_excel(book, sheet_name=path.stem, index=False)
    if words & {"haddock.dat", "history=FOLDER"}:
        reference = request.getfixturevalue("reference")
        shutil.copyfile(next(reference.rglob("gb_haddock_as_run.dat")), "haddock.dat")
        shutil.copytree(reference / "flatfish", "FOLDER")
    return tmp_path


@pytest.mark.parametrize("page", SCRIPTS)
def test_the_commands_pass_every_check_of_their_input(page, home, monkeypatch):
    class Checked(Exception):
        pass

    def stop(*_):
        raise Checked

    monkeypatch.setattr(runs, "_run", stop)
    for words in SCRIPTS[page]:
        assert words[0] in ("jaxfish", "dask") or words in INSTALLING
        if words[0] == "jaxfish" and words[2] != "results":  # which only a real fit makes
            done = CliRunner().invoke(app, words[1:] + cut(words))
            is_done = words[1] in ("new", "check") and done.exit_code == 0
            assert is_done or isinstance(done.exception, Checked), (words, done.exception)


@contextlib.contextmanager
def serving(words):
    """Dask's own dashboards, too, stay on this machine."""
    local = ["--dashboard-address", "127.0.0.1:0"] + ["--host", "127.0.0.1"] * (
        words[1] == "worker"
    )
    with subprocess.Popen([sys.executable, "-m", *words, *local]) as process:
        try:
            yield
        finally:
            process.terminate()


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(
    "page",
    [pytest.param(x, marks=[pytest.mark.thorough] * bool(COSTLY.search(x))) for x in SCRIPTS],
)
def test_the_commands_run(page, home):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    with contextlib.ExitStack() as servers:
        for line in (x for x in SCRIPTS[page] if x not in INSTALLING):
            words = [x.replace("10.0.0.1", "127.0.0.1").replace("8786", port) for x in line]
            if words[0] == "dask":
                servers.enter_context(serving(words))
                continue
            done = CliRunner().invoke(app, words[1:] + cut(words), catch_exceptions=False)
            short = {"tune.starts=1", SHORT_CHAINS[1]} & {*cut(words)}  # too short to converge
            assert done.exit_code in ((0, 3) if short else (0,)), (words, done.output)
            if "--out" in words:
                assert Path(words[words.index("--out") + 1], "run.json").exists()


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """Clone the last commit and run `make demo` there, which installs only the declared dependencies."""
    folder = tmp_path_factory.mktemp("clone")
    subprocess.run(["git", "clone", "-q", ROOT, folder], check=True)
    environment = os.environ | {"PIP_COMPILE": "no"}  # Most of the bytecode would never be used.
    subprocess.run(
        ["make", "demo", f"PYTHON={sys.executable}"], cwd=folder, env=environment, check=True
    )
    return folder


def run_installed(clone, program, *words, folder):
    """Run a program of the clone's environment, which sees no code but what is installed there."""
    scripts = clone / ".venv" / ("Scripts" if os.name == "nt" else "bin")
    environment = {name: x for name, x in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run([scripts / program, *words], cwd=folder, env=environment, check=True)


def install(clone, package):
    """Install jaxfish afresh in the clone's environment, and return the content of each of its files."""
    run_installed(
        clone, "pip", "install", "-q", "--no-deps", "--force-reinstall", package, folder=clone
    )
    (folder,) = (clone / ".venv").glob("[Ll]ib/**/site-packages/jaxfish")
    files = (x for x in folder.rglob("*") if x.is_file() and x.suffix != ".pyc")
    return {x.relative_to(folder): x.read_bytes() for x in files}


@pytest.fixture(scope="module")
def wheel(clone):
    """Build the wheel, as `pip install .` does."""
    run_installed(clone, "pip", "wheel", "-q", "--no-deps", "-w", "dist", ".", folder=clone)
    (path,) = clone.glob("dist/*.whl")
    return path


@pytest.mark.thorough
def test_make_demo_needs_no_environment(clone):
    assert jaxfish.load(clone / "out" / "albacore").converged


@pytest.mark.thorough
def test_an_installation_from_git_has_the_files_of_the_wheel(clone, wheel):
    from_git, from_wheel = install(clone, f"git+{clone.as_uri()}"), install(clone, wheel)
    assert Path("__init__.py") in from_wheel
    assert from_git == from_wheel


@pytest.mark.thorough
@pytest.mark.timeout(3600)
def test_every_bundled_study_runs_once_installed(clone, wheel, tmp_path):
    install(clone, wheel)
    for name, folder in bundled.folders().items():
        simulated = len([*folder.iterdir()]) == 2
        first = [*open_experiment(name).scenarios][-(name == "flatfish")] if simulated else None
        words = (
            ["mse", name, "--replicates", "2", "--set", f"scenario={first}"]
            if simulated
            else ["fit", name]
        )
        run_installed(clone, "jaxfish", *words, "--out", name, folder=tmp_path)
        assert jaxfish.load(tmp_path / name).converged
        assert (tmp_path / name / "report.html").exists()
