"""jaxfish as a guest in the user's process: forks, precision, interrupts and XLA's log."""

import multiprocessing
import os
import re
import signal
from pathlib import Path

import jax
import numpy as np
import pytest
import tomli_w

import jaxfish
from jaxfish.backend.programs import Program
from tests import looped
from tests.backend.processes import run_python, start_python

pytestmark = pytest.mark.slow

HANG = 60  # seconds after which a process that should end at once is taken to hang
can_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="This system cannot fork."
)
can_interrupt = pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to a child.")

POOL_SCRIPT = f"""
import multiprocessing, sys
import jaxfish
from jaxfish import Model


def double(x):
    from jaxfish.backend.programs import Program

    return float(Program(lambda x: {{"y": 2 * x}}, "").map([x])[0]["y"])


def fit(_):
    return jaxfish.fit("albacore").converged


def plot(folder):
    return bool(jaxfish.plot(jaxfish.load(folder), "production").axes)


def in_pool(method, function, argument):
    with multiprocessing.get_context(method).Pool(1) as pool:
        try:
            print(pool.apply_async(function, [argument]).get({HANG}), flush=True)
        except RuntimeError as error:
            print(error, flush=True)


if __name__ == "__main__":
    in_pool("fork", double, 1.0)
    double(1.0)
    in_pool("fork", fit, None)
    in_pool("fork", plot, sys.argv[1])
    in_pool("spawn", double, 2.0)
"""


@can_fork
def test_a_child_forked_after_jax_has_run_is_told_the_remedy_which_works(tmp_path):
    (tmp_path / "script.py").write_text(POOL_SCRIPT, "utf-8")
    stored = Path(__file__).parents[1] / "stored" / "format_1" / "fit"
    with start_python(tmp_path, "script.py", stored) as process:
        output, messages = process.communicate()
    assert process.returncode == 0, messages
    before, fitted, plotted, spawned = output.splitlines()
    assert (before, spawned) == ("2.0", "4.0")
    assert 'multiprocessing.get_context("spawn")' in fitted
    assert plotted == fitted


def test_precision_is_as_the_manual_says(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "performance.md").read_text("utf-8")
    (block,) = re.findall(r"`(with jax\.enable_x64\(False\):)`", page)
    code = f"""if True:
        import jax, jaxfish
        draw = lambda: jax.random.normal(jax.random.key(0))
        before = draw()
        jaxfish.Model
        after = draw()
        {block}
            restored = draw()
        print(before.dtype, after.dtype, restored.dtype, after == before, restored == before)"""
    assert run_python(tmp_path, code)[0] == "float32 float64 float32 False True\n"


def test_single_precision_is_refused_and_leaves_nothing_behind():
    program = Program(lambda x: {"y": x / 3}, "")
    with jax.enable_x64(False):
        with pytest.raises(jaxfish.InputError, match="needs double precision"):
            program.map([1.0])
        with pytest.raises(jaxfish.InputError, match="needs double precision"):
            jaxfish.fit("albacore")
    assert program.map([1.0])[0]["y"] == np.float64(1) / 3


# XLA calls this pass in the middle of a compilation. It stands in for a long one, and like the real
# compiler it is deaf to signals.
SLOW_COMPILER = """
import signal, sys, threading, time
from jax.extend import xla
import jaxfish

signal.signal(signal.SIGINT, signal.default_int_handler)
released = threading.Event()


def pause():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    print("compiling", flush=True)
    released.wait()


def slow_pass(module):
    if b"jaxfish_program" in module[:100] and not released.is_set():
        pause()


xla.register_hlo_module_transformation(slow_pass, name="slow", platforms="cpu")
"""
SMALL_PROGRAM = """
from jaxfish.backend.programs import Program
program = Program(lambda x: {"y": 2 * x}, "")
"""
COMMAND = "from jaxfish.cli.commands import main; main()"
# The first chunk begins the slow compilation in one thread, and the other threads queue behind it.
IN_CHUNKS = """
from jaxfish.backend import chunks
list(chunks.locally(lambda x: program.map([x]), [1.0, 2.0, 3.0, 4.0], 2))
"""


def interrupt(folder, code, *arguments):
    """Press Ctrl-C once compilation has begun, and return the status, the output and the messages."""
    with start_python(folder, "-c", SLOW_COMPILER + code, *arguments) as process:
        try:
            assert process.stdout.readline() == "compiling\n", process.stderr.read()
            process.send_signal(signal.SIGINT)
            output, messages = process.communicate(timeout=HANG)
        finally:
            process.kill()
    return process.returncode, output, messages


@can_interrupt
@pytest.mark.tuned
@pytest.mark.parametrize("command", ["fit", "mse"])
def test_ctrl_c_ends_a_command_before_its_compilation_ends(command, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFISH_TAPE", "off")
    (tmp_path / "study.toml").write_text(tomli_w.dumps(looped.SMALL), "utf-8")
    study = "albacore" if command == "fit" else "study.toml"
    status, _, messages = interrupt(tmp_path, COMMAND, command, study, "--out", "out")
    assert (status, messages.splitlines()[-1]) == (130, "Interrupted.")
    assert "Traceback" not in messages


@can_interrupt
@pytest.mark.tuned
@pytest.mark.parametrize("work", ["program.map([1.0])", IN_CHUNKS], ids=["alone", "in chunks"])
def test_ctrl_c_ends_a_script_before_its_compilation_ends(work, tmp_path):
    unsaved = "log = open('log.txt', 'w'); log.write('earlier results')"
    handler = "import atexit; atexit.register(print, 'tidied')"
    status, output, messages = interrupt(tmp_path, f"{unsaved}; {handler}{SMALL_PROGRAM}{work}")
    assert (status, output, messages.splitlines()[-1]) == (130, "tidied\n", "KeyboardInterrupt")
    assert (tmp_path / "log.txt").read_text() == "earlier results"


@can_interrupt
@pytest.mark.tuned
def test_work_goes_on_after_ctrl_c_as_in_a_notebook(tmp_path):
    code = """if True:
        try:
            program.map([1.0])
        except KeyboardInterrupt:
            released.set()
            print(program.map([2.0])[0]["y"])"""
    assert interrupt(tmp_path, SMALL_PROGRAM + code)[:2] == (0, "4.0\n")


@pytest.mark.tuned
def test_xlas_log_is_quiet_during_compilation_unless_it_was_asked_for(tmp_path):
    """The banner takes two minutes to appear, so this test only watches the level of the log."""
    code = """if True:
        import jax
        from jaxlib import utils
        events, compile = [], jax.stages.Lowered.compile
        utils.absl_set_min_log_level = events.append
        jax.stages.Lowered.compile = lambda *x: events.append("compile") or compile(*x)
    """
    code += SMALL_PROGRAM + "program.map([1.0]); print(*events[-3:])"
    assert run_python(tmp_path, code, TF_CPP_MIN_LOG_LEVEL="1")[0] == "3 compile 1\n"
    (tmp_path / "other").mkdir()
    assert run_python(tmp_path / "other", code, TF_CPP_MIN_LOG_LEVEL="0")[0] == "compile\n"


@pytest.mark.thorough
@pytest.mark.tuned
def test_the_banner_of_a_slow_compilation_does_not_reach_the_user(tmp_path):
    """XLA's alarm is set for two minutes. The process that asks for the log shows that it rang."""
    code = """
stage = xla.PipelineStage.POST_SCHEDULER
xla.clear_hlo_module_transformation("slow", platforms="cpu")
xla.register_hlo_module_transformation(slow_pass, name="slow", stage=stage, platforms="cpu")
threading.Thread(target=lambda: (sys.stdin.read(), released.set())).start()
"""
    code = SLOW_COMPILER + code + SMALL_PROGRAM + "program.map([1.0])"
    with start_python(tmp_path, "-c", code, TF_CPP_MIN_LOG_LEVEL="1") as usual:
        assert usual.stdout.readline() == "compiling\n"
        with start_python(tmp_path, "-c", code, TF_CPP_MIN_LOG_LEVEL="2") as logged:
            assert any("Very slow compile?" in line for line in logged.stderr)
            logged.communicate()
        _, messages = usual.communicate()
    assert (usual.returncode, messages) == (0, "")
