"""Where and in how many pieces a closed loop runs changes nothing, and a killed run loses nothing."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import tomli_w
from distributed import Client, LocalCluster

import jaxfish
from jaxfish.backend import chunks
from jaxfish.workflows.mse.runner import ScenarioRunner
from tests import looped

LONG = {"replicates": 300, "chunk": 1}


@pytest.fixture(scope="module")
def whole():
    return looped.small(replicates=300).trajectories


def command(folder, *more):
    (folder / "study.toml").write_text(tomli_w.dumps(looped.SMALL | LONG))
    return [
        sys.executable,
        "-m",
        "jaxfish",
        "mse",
        folder / "study.toml",
        "--out",
        folder / "out",
        *more,
    ]


def saved(folder):
    return sorted((folder / "checkpoints").glob("*.npz"))


def until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.parametrize(("chunk", "workers"), [(1, 1), (7, 3)])
def test_chunks_and_workers(whole, chunk, workers):
    found = looped.small(replicates=20, chunk=chunk, workers=workers).trajectories
    assert found.drop_dims("metric").identical(whole.drop_dims("metric").isel(replicate=slice(20)))


@pytest.mark.thorough
def test_each_device_is_used(whole, tmp_path):
    script = (
        "import jaxfish; from tests import looped; from jaxfish.workflows.mse import runner;"
        f"looped.small(replicates=300, chunk=10, out={str(tmp_path)!r}, report=False);"
        "print({x.run.input_shardings[0][0].device_set.pop().id for x in runner._LOOP._compiled.values()})"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment) == b"{0, 1}\n"
    assert jaxfish.load(tmp_path).trajectories.equals(whole)


@pytest.mark.slow
def test_a_killed_run_resumes(whole, tmp_path):
    out = tmp_path / "out"
    with subprocess.Popen(command(tmp_path, "--no-report")) as process:
        until(lambda: len(saved(out)) > 20)
        process.kill()
    kept = {path: path.stat().st_mtime_ns for path in saved(out)}
    assert len(kept) < 600
    assert not (out / "summary.json").exists()
    damaged, _ = kept.popitem()
    damaged.write_bytes(damaged.read_bytes()[:500])

    subprocess.run(command(tmp_path, "--no-report", "--set", "chunk=50"), check=True)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert jaxfish.load(out).trajectories.equals(whole)
    assert json.loads((out / "summary.json").read_text())["fits"] == 0


@pytest.mark.thorough
def test_a_dask_cluster_that_loses_a_worker(whole, tmp_path):
    quiet = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", **quiet
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        keys = LONG | {"chunk": 5, "out": tmp_path, "report": False}
        running = pool.submit(looped.small, scheduler=cluster.scheduler_address, **keys)
        until(lambda: len(saved(tmp_path)) > 10 or running.done())
        os.kill(victim, signal.SIGKILL)
        assert len(saved(tmp_path)) < 120
        assert running.result().trajectories.identical(whole)


def test_more_replicates_add_to_the_checkpoints_and_other_work_is_refused(
    whole, tmp_path, monkeypatch
):
    keys, ran, run = {"out": tmp_path, "report": False}, [], ScenarioRunner.run
    looped.small(replicates=4, **keys)
    monkeypatch.setattr(
        ScenarioRunner, "run", lambda self, numbers: ran.extend(numbers) or run(self, numbers)
    )
    more = looped.small(replicates=6, limit=0.3, **keys)
    assert sorted(ran) == [4, 4, 5, 5]
    assert more.trajectories.catch.equals(whole.catch.isel(replicate=slice(6)))

    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for change, cause in (
        ({"seed": 1}, "seed"),
        ({"max_f": 2}, "study"),
        ({"scenario": "low"}, "study"),
    ):
        with pytest.raises(jaxfish.InputError, match=f"checkpoints are from another {cause}"):
            looped.small(**keys, **change)
    assert before == {path: path.read_bytes() for path in before}


def test_checkpoints_of_other_code_are_refused(tmp_path):
    level = [1.0]
    keys = {
        "population": looped.pair,
        "years": 3,
        "replicates": 2,
        "out": tmp_path,
        "report": False,
    }
    keys["procedures"] = {"own": lambda now: level[0]}
    assert (jaxfish.mse(**keys).trajectories.tac == 1).all()
    level[0] = 2.0
    with pytest.raises(jaxfish.InputError, match="from other code"):
        jaxfish.mse(**keys)


def test_a_scheduler_that_is_not_there(monkeypatch):
    monkeypatch.setattr(chunks, "PATIENCE", 0.5)
    with socket.socket() as taken:  # bound and never listening, so that no one else can be there
        taken.bind(("127.0.0.1", 0))
        with pytest.raises(jaxfish.InputError, match="no Dask scheduler answers"):
            looped.small(scheduler=f"tcp://127.0.0.1:{taken.getsockname()[1]}")
