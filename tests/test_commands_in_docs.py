"""Every command in the manual runs. The long ones get fewer replicates, steps, draws or cases."""

import contextlib
import os
import shlex
import shutil
import socket
import subprocess
import sys
import venv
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


@pytest.mark.thorough
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("page", SCRIPTS)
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
    """Of the last commit."""
    subprocess.run(
        ["git", "clone", "-q", ROOT, folder := tmp_path_factory.mktemp("clone")], check=True
    )
    return folder


@pytest.mark.thorough
def test_make_demo_needs_no_environment(clone, tmp_path):
    environment = os.environ | {"JAXFISH_CACHE": str(tmp_path)}
    subprocess.run(["make", "demo"], cwd=clone, env=environment, check=True)
    assert jaxfish.load(clone / "out" / "albacore").converged


@pytest.mark.thorough
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_every_bundled_study_runs_once_installed(source, clone, tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    scripts = tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin")
    package = f"git+{clone.as_uri()}"
    if source == "wheel":  # which `pip install .` builds too
        subprocess.run(
            [scripts / "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, clone], check=True
        )
        (package,) = tmp_path.glob("*.whl")
    subprocess.run([scripts / "pip", "install", "-q", package], check=True)
    for name, folder in bundled.folders().items():
        simulated = len([*folder.iterdir()]) == 2
        first = [*open_experiment(name).scenarios][-(name == "flatfish")] if simulated else None
        words = (
            ["mse", name, "--replicates", "2", "--set", f"scenario={first}"]
            if simulated
            else ["fit", name]
        )
        subprocess.run([scripts / "jaxfish", *words, "--out", name], cwd=tmp_path, check=True)
        assert jaxfish.load(tmp_path / name).converged
        assert (tmp_path / name / "report.html").exists()
