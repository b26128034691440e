"""Running, caching and lowering compiled programs."""

import os
import queue
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfish
from jaxfish import InputError, progress
from jaxfish.backend.programs import Program
from jaxfish.inference.estimate import estimate
from jaxfish.inference.simulate import draw
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases


def power(case):
    value = jax.lax.fori_loop(0, case["n"], lambda _, y: y * case["x"], jnp.ones_like(case["x"]))
    return {"value": value, "about": {"odd": case["n"] % 2 == 1, "n": case["n"]}}


CASES = [{"x": np.linspace(0.5, 1.5, 2 + i % 2), "n": i} for i in range(41)]


@pytest.mark.parametrize(("workers", "width"), [(1, 1), (3, 1), (2, 8)])
def test_results_keep_their_order_and_kinds_however_they_are_run(workers, width):
    found = Program(power, "").map(CASES, workers=workers, width=width)
    for case, outputs in zip(CASES, found, strict=True):
        assert outputs["value"] == pytest.approx(case["x"] ** case["n"], rel=1e-13)
        assert outputs["about"] == {"odd": case["n"] % 2 == 1, "n": case["n"]}
        assert [x.dtype.kind for x in outputs["about"].values()] == ["i", "b"]


def test_a_field_that_is_no_number_is_explained():
    with pytest.raises(InputError, match=r"not 'text'.*static"):
        Program(power, "").map([{"x": "text", "n": 1}])


def test_linear_algebra_in_a_batch_does_not_deadlock():
    def both(case):
        return {"a": jnp.linalg.cholesky(case), "b": jnp.linalg.inv(case)}

    matrices = [np.eye(40) * (i + 1) + 0.5 for i in range(64)]
    found = Program(both, "").map(matrices, workers=2, width=32)
    np.testing.assert_allclose([x["b"] for x in found], np.linalg.inv(matrices), atol=1e-12)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFISH_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.tuned
def test_a_stored_program_is_used_and_a_damaged_one_replaced(folder, monkeypatch):
    from jaxfish.backend.tuned import cache

    stored, store = [], cache.store
    monkeypatch.setattr(cache, "store", lambda *entry: stored.append(store(*entry)))

    def run():
        assert Program(power, "").map(CASES[2:3])[0]["value"].tolist() == [0.25, 2.25]
        return len(stored)

    assert (run(), run()) == (1, 1)
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert (run(), run()) == (2, 2)


@pytest.mark.tuned
def test_a_full_cache_drops_the_program_that_was_used_longest_ago(folder, monkeypatch):
    def entries_after(factor):
        assert Program(lambda x: {"y": factor * x}, "").map([1.0])[0]["y"] == factor
        return {*folder.iterdir()}

    (first,) = entries_after(2.0)
    monkeypatch.setattr("jaxfish.backend.tuned.cache._MOST_BYTES", 2.5 * first.stat().st_size)
    (second,) = entries_after(3.0) - {first}
    assert entries_after(2.0) == {first, second}
    os.utime(second, (0, second.stat().st_mtime - 1))  # A file system's clock may be coarse.
    kept = entries_after(4.0)
    assert len(kept) == 2
    assert kept & {first, second} == {first}


def test_changed_code_is_never_answered_from_the_cache(folder):
    for factor in (2.0, 3.0):
        program = Program(lambda x, factor=factor: {"y": x * np.full(500, factor).cumsum()}, "")
        assert program.map([1.0])[0]["y"][-1] == 500 * factor


def test_jaxs_own_cache_does_not_spoil_ours(tmp_path):
    code = """if True:
        import jax
        from jaxfish.backend.programs import Program
        halve = lambda x: {"y": jax.lax.fori_loop(0, 3, lambda _, y: y / 2, x)}
        print(Program(halve, "").map([8.0])[0]["y"])"""
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for ours in "abb":
        environment = os.environ | theirs | {"JAXFISH_CACHE": str(tmp_path / ours)}
        assert float(subprocess.check_output([sys.executable, "-c", code], env=environment)) == 1


def test_a_cache_that_cannot_be_written_only_costs_time(folder):
    folder.write_text("a file, where the folder should be")
    assert Program(power, "").map(CASES[2:3])[0]["value"].tolist() == [0.25, 2.25]


@pytest.mark.tuned
def test_another_process_gets_the_same_answer_without_compiling():
    changes = {"shape": 1.5, "priors": {"r": {"median": 0.2, "cv": 0.3}}}
    expected = jaxfish.fit("albacore", **changes).objective
    code = f"import jaxfish; print(jaxfish.fit('albacore', **{changes}).objective)"
    for seed in "12":  # which orders NumPyro's fields
        environment = os.environ | {"PYTHONHASHSEED": seed}
        done = subprocess.run(
            [sys.executable, "-c", code], env=environment, capture_output=True, text=True
        )
        assert not {"Compiling", "Recording"} & set(done.stderr.split())
        assert float(done.stdout) == expected


def test_compilation_is_announced(folder, capsys):
    from jaxfish.report.terminal import show_task

    with progress.listening(show_task):
        Program(power, "the powers").map(CASES[:1])
    assert "Compiling the powers" in capsys.readouterr().err


def test_a_small_task_is_named_only_if_it_lasts(capsys, monkeypatch):
    from jaxfish.report import terminal

    monkeypatch.setattr(terminal, "_PATIENCE", 3600)
    with terminal.show_task("Fitting", 1):
        pass
    assert capsys.readouterr().err == ""
    named = queue.Queue()
    monkeypatch.setattr(terminal, "_PATIENCE", 0)
    monkeypatch.setattr(terminal, "_announce", named.put)
    with terminal.show_task("Fitting", 1):
        assert named.get(timeout=60) == "Fitting"


@pytest.mark.parametrize("process_error", [True, False])
def test_a_batch_of_fits_lowers_for_cuda(process_error):
    (case,) = cases(open_study("albacore", {"process_error": process_error}))
    batch = jax.tree.map(lambda *x: np.stack(x), *case.starts[:3])
    leaves, tree = jax.tree.flatten(batch)

    @jax.jit
    def fits(*leaves):
        return jax.vmap(estimate)(tree.unflatten(leaves))

    module = jax.export.export(fits, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in module
    assert "custom_call" not in module  # no call to the host, and none to LAPACK


def test_the_simulation_lowers_for_cuda():
    (case,) = cases(open_study("albacore"))
    leaves, tree = jax.tree.flatten((case.starts[0], 1, 2, None))
    exported = jax.export.export(jax.jit(lambda *x: draw(tree.unflatten(x))), platforms=["cuda"])
    assert "callback" not in exported(*leaves).mlir_module()
