"""A Dask worker must match the machine that sends it work, and a lost scheduler loses no work."""

import contextlib
import importlib
import math
import socket
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import jaxfish
from jaxfish import InputError, lognormal
from jaxfish.backend import chunks
from jaxfish.backend.checkpoints import Checkpoints, Chunk
from tests import looped
from tests.backend.processes import copy_package, edit, start_python

pytestmark = pytest.mark.slow

LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


@contextlib.contextmanager
def running(folder, *arguments, **variables):
    quiet = {"DASK_LOGGING__DISTRIBUTED": "critical"}  # nobody reads the pipes, which would fill
    command = "-m", "dask", *arguments, *LOOPBACK
    with start_python(folder, *command, **quiet, **variables) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def cluster(folder, **variables):
    """Start a scheduler and one worker, which uses any copy of the package in the folder."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    with (
        running(folder, "scheduler", "--port", str(port)) as scheduler,
        running(folder, "worker", address, "--no-nanny", "--nthreads", "1", **variables),
    ):
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(1)
        yield address, scheduler


def run_one(address, function=lognormal.log_sd):
    ((_, result),) = chunks.on_cluster(function, [0.5], address)
    return result


def test_a_worker_with_other_code_is_refused(tmp_path):
    edit(copy_package(tmp_path) / "lognormal.py", "cv * cv", "3 * cv * cv")
    with cluster(tmp_path) as (address, _), pytest.raises(InputError, match="jaxfish's code is"):
        run_one(address)


def test_a_worker_with_a_release_that_cannot_check_is_refused(tmp_path):
    (copy_package(tmp_path) / "backend" / "cluster.py").unlink(missing_ok=True)
    with cluster(tmp_path) as (address, _), pytest.raises(InputError, match="another version"):
        run_one(address)


@pytest.fixture(scope="module")
def windows_worker(tmp_path_factory):
    """A cluster whose worker has the same code with Windows's line endings, and its own devices."""
    folder = tmp_path_factory.mktemp("worker")
    package = copy_package(folder)
    (package / "backend" / "probe.py").unlink()
    for path in package.rglob("*.py"):
        path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    flags = "--xla_force_host_platform_device_count=2"
    with cluster(folder, XLA_FLAGS=flags, JAX_PLATFORMS="cpu") as (address, _):
        yield address, folder


def test_line_endings_and_devices_do_not_matter(windows_worker):
    assert run_one(windows_worker[0]) == pytest.approx(math.sqrt(math.log1p(0.25)))


def test_a_worker_with_other_settings_is_refused(windows_worker, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    with jax.threefry_partitionable(False), pytest.raises(InputError) as refusal:
        run_one(windows_worker[0])
    assert "jax_threefry_partitionable is True there and False here" in str(refusal.value)
    assert "XLA_FLAGS is empty there" in str(refusal.value)


@pytest.mark.tuned
def test_a_worker_with_the_other_backend_is_refused(windows_worker, monkeypatch):
    monkeypatch.setenv("JAXFISH_BACKEND", "plain")
    with pytest.raises(InputError, match="the backend is tuned there and plain here"):
        run_one(windows_worker[0])


def test_a_worker_must_have_the_users_module_as_it_is_here(windows_worker, tmp_path, monkeypatch):
    address, theirs = windows_worker
    module = "SHARE = 0.2\ndef rule(biomass): return SHARE * biomass"
    for path in theirs / "shared_rule.py", tmp_path / "shared_rule.py", tmp_path / "local_rule.py":
        path.write_text(module, "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    shared, local = map(importlib.import_module, ("shared_rule", "local_rule"))
    try:
        assert run_one(address, shared.rule) == 0.1
        shared.SHARE = 0.4
        with pytest.raises(InputError, match=r"shared_rule\.rule, or a value that it reads"):
            run_one(address, shared.rule)
        with pytest.raises(InputError, match=r"local_rule\.rule cannot be imported there"):
            run_one(address, local.rule)
        assert run_one(address, lambda biomass: 0.4 * biomass) == 0.2  # this is sent whole
    finally:
        del sys.modules["shared_rule"], sys.modules["local_rule"]


def test_a_function_that_holds_another_librarys_objects_is_accepted(windows_worker):
    table = pd.DataFrame({"share": [0.2, 0.4]}, index=["low", "high"])
    for _ in range(2):
        assert run_one(windows_worker[0], lambda x: x * table.loc["high", "share"]) == 0.2


def test_a_loop_with_a_users_population_from_a_module_is_the_same_on_a_cluster(windows_worker):
    keys = {"population": looped.pair, "years": 3, "replicates": 3, "chunk": 1}
    keys["procedures"] = {"own": lambda now: 1.0}
    here, there = jaxfish.mse(**keys), jaxfish.mse(**keys, scheduler=windows_worker[0])
    assert there.trajectories.identical(here.trajectories)


def test_an_error_in_a_chunk_is_not_blamed_on_the_scheduler(windows_worker):
    with pytest.raises(FileNotFoundError):
        run_one(windows_worker[0], lambda _: open("absent.csv", "rb"))  # noqa: SIM115


def test_a_worker_whose_files_changed_under_it_is_refused(windows_worker):
    address, folder = windows_worker
    run_one(address)
    (added := folder / "jaxfish" / "upgrade.py").touch()
    try:
        with pytest.raises(InputError, match="have changed since the worker loaded them"):
            run_one(address)
    finally:
        added.unlink()


@pytest.mark.parametrize("moment", ["between chunks", "during a chunk"])
def test_a_lost_scheduler_gives_a_message(moment, tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "PATIENCE", 2)
    with cluster(tmp_path) as (address, scheduler):
        if moment == "between chunks":
            ended = chunks.on_cluster(abs, range(100), address)
            next(ended)
            scheduler.kill()
        else:
            import psutil

            victim = scheduler.pid
            ended = chunks.on_cluster(lambda _: psutil.Process(victim).kill(), [0], address)
        with pytest.raises(InputError, match=r"scheduler was lost.*same command resumes"):
            list(ended)


@pytest.mark.thorough
def test_a_run_resumes_after_its_scheduler_is_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "PATIENCE", 2)
    keys = {"replicates": 10, "chunk": 1, "out": tmp_path / "out", "report": False}
    with cluster(tmp_path) as (address, scheduler), monkeypatch.context() as patch:
        save = Checkpoints.save
        patch.setattr(Checkpoints, "save", lambda *x: save(*x) or scheduler.kill())
        with pytest.raises(InputError, match="scheduler was lost"):
            looped.small(scheduler=address, **keys)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
    assert 0 < len(kept) < 20
    assert looped.small(**keys).trajectories.identical(looped.small(replicates=10).trajectories)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_checkpoints_of_other_random_numbers_are_refused(tmp_path):
    checkpoints = Checkpoints(tmp_path, {"seed": 0})
    with jax.threefry_partitionable(False):
        checkpoints.save(Chunk(0, [0], {"catch": np.ones(1)}))
        assert len(list(checkpoints.saved())) == 1
    with pytest.raises(jaxfish.InputError, match="jax_threefry_partitionable was False"):
        list(checkpoints.saved())
