"""Whatever stops a run as it writes, the folder holds one whole result."""

import errno
import itertools
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import jaxfish
from jaxfish import InputError
from jaxfish.study.study import open_study
from jaxfish.workflows import output
from tests.stored import FORMAT_1
from tests.study.test_outputs import contents


def writer(name):
    """Of a stored result, as `fit` would write it."""
    study, result = open_study(FORMAT_1 / name), jaxfish.load(FORMAT_1 / name)
    return lambda folder: output.write(folder, "fit", study, result, name, {})


@pytest.mark.parametrize(
    ("owner", "call", "error", "message"),
    [
        (os, "fsync", OSError(errno.ENOSPC, "No space left on device"), "No space left"),
        (Path, "replace", PermissionError(errno.EACCES, "Denied"), "open in another program"),
        (os, "fsync", KeyboardInterrupt(), None),
        (Path, "replace", KeyboardInterrupt(), None),
    ],
    ids=["a full disk", "an open file", "an interrupt", "a late interrupt"],
)
def test_a_write_that_stops_at_any_step_changes_nothing(tmp_path, owner, call, error, message):
    writer("ages")(tmp_path)
    before, write, real = contents(tmp_path), writer("fit_with_unknowns"), getattr(owner, call)
    for step in itertools.count():
        calls = itertools.count()

        def failing(*arguments, step=step, calls=calls):
            if next(calls) == step:
                raise error
            return real(*arguments)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(owner, call, failing)
            try:
                write(tmp_path)
                break
            except (InputError, KeyboardInterrupt) as raised:
                said = str(raised)
        assert (message or "") in said
        assert contents(tmp_path) == before
    assert step >= 8
    write(tmp_path / "fresh")
    fresh = contents(tmp_path / "fresh")
    shutil.rmtree(tmp_path / "fresh")
    assert contents(tmp_path) == fresh


def test_two_runs_at_once_leave_the_whole_of_one(tmp_path):
    writers = [*map(writer, ("ages", "fit_with_unknowns"))]
    for i, write in enumerate(writers):
        write(tmp_path / str(i))
    wholes = [contents(tmp_path / str(i)) for i in range(2)]
    with ThreadPoolExecutor(2) as pool:
        for _ in range(10):
            list(pool.map(lambda write: write(tmp_path / "both"), writers))
            assert contents(tmp_path / "both") in wholes


def test_a_run_that_never_lets_go_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "_PATIENCE", 0.05)
    with output._lock_folder(tmp_path), pytest.raises(InputError, match="another run is writing"):
        writer("fit")(tmp_path)
