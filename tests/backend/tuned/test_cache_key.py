"""A program is never served to other code, other settings or another kind of processor."""

import dataclasses
import functools
import json
import math
import platform
import shutil
import types
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpy._core import _multiarray_umath
from numpyro.distributions import Normal, Uniform

import jaxfish
from jaxfish.backend import chunks, compiler
from jaxfish.backend.programs import Program
from tests.backend.processes import copy_package, edit, run_python

RUN_PROBE = """
import contextlib, json
from jaxfish import progress
from jaxfish.backend.probe import probe
from jaxfish.backend.programs import Program

tasks = []
with progress.listening(lambda label, total: tasks.append(label) or contextlib.nullcontext()):
    (outputs,) = Program(probe, "the probe").map([0.5])
print(json.dumps([float(outputs["sd"]), float(outputs["draw"]), bool(tasks)]))
"""
LOG_SD = math.sqrt(math.log1p(0.25))


class Probed(NamedTuple):
    sd: float
    draw: float
    compiled: bool


def run_probe(folder, first="", **variables):
    return Probed(*json.loads(run_python(folder, first + RUN_PROBE, **variables)[0]))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    copy_package(folder)
    assert run_probe(folder).compiled
    return folder


@pytest.fixture
def warm(original, tmp_path):
    """A folder with a copy of the package, and a cache that holds the probe's program."""
    return shutil.copytree(original, tmp_path / "copy")


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFISH_CACHE", str(tmp_path / "cache"))


def test_line_endings_and_logging_need_no_new_program(warm):
    for path in warm.rglob("*.py"):
        path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    probed = run_probe(warm, JAX_LOG_COMPILES="1")
    assert (probed.sd, probed.compiled) == (pytest.approx(LOG_SD), False)


def test_an_edit_to_any_module_is_never_answered_from_the_cache(warm):
    edit(warm / "jaxfish" / "lognormal.py", "cv * cv", "3 * cv * cv")
    assert run_probe(warm).sd == pytest.approx(math.sqrt(math.log1p(0.75)))


def test_code_that_was_loaded_before_an_edit_is_not_stored_as_the_new_code(warm):
    load_then_edit = """if True:
        import pathlib, jaxfish.lognormal
        path = pathlib.Path(jaxfish.lognormal.__file__)
        path.write_text(path.read_text("utf-8").replace("cv * cv", "3 * cv * cv"), "utf-8")
    """
    _, messages = run_python(warm, load_then_edit + RUN_PROBE)
    assert "Restart Python" in messages
    assert run_probe(warm).sd == pytest.approx(math.sqrt(math.log1p(0.75)))


@pytest.mark.parametrize("library", ["jaxfish", "numpy", "optax"])
def test_another_version_needs_a_new_program(warm, library):
    assert run_probe(warm, f"import {library}; {library}.__version__ += '.1'").compiled


def test_a_setting_in_one_run_does_not_change_the_next(tmp_path):
    copy_package(tmp_path)
    other = run_probe(tmp_path, JAX_THREEFRY_PARTITIONABLE="0")
    assert other.draw != run_probe(tmp_path).draw == float(draw(0)["draw"])


def test_flags_that_xla_has_read_count_after_the_variable_is_gone(warm):
    read_then_unset = "import os, jax; jax.numpy.ones(2) + 1; del os.environ['XLA_FLAGS']"
    assert run_probe(warm, read_then_unset, XLA_FLAGS="--xla_cpu_enable_fast_math=true").compiled


def test_a_processor_with_one_other_feature_needs_a_new_program(monkeypatch, tmp_path):
    Program(draw, "").map([0])
    features = _multiarray_umath.__cpu_features__
    monkeypatch.setitem(features, "VAES", not features.get("VAES"))
    Program(draw, "").map([0])
    assert len(list((tmp_path / "cache").iterdir())) == 2


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="The flag is for x86.")
def test_xlas_fingerprint_of_the_processor_follows_its_features(tmp_path):
    code = "from jaxfish.backend.tuned import cache; print(cache.machine(0)['target'])"
    usual, again = (run_python(tmp_path, code)[0] for _ in range(2))
    assert usual == again != run_python(tmp_path, code, XLA_FLAGS="--xla_cpu_max_isa=SSE4_2")[0]


def draw(seed):
    return {"draw": jax.random.uniform(jax.random.key(seed), (2,))[0]}


def test_a_program_in_memory_follows_the_settings_of_each_call():
    program, draws = Program(draw, ""), []
    for partitionable in (True, False, True):
        with jax.threefry_partitionable(partitionable):
            draws.append(program.map([1])[0]["draw"])
            assert draws[-1] == draw(1)["draw"]
    assert draws[0] != draws[1]


def test_a_program_in_memory_follows_numpyros_validation():
    program = Program(lambda x: {"y": Uniform(0.0, 2.0).log_prob(x)}, "")
    for validate, expected in (True, -np.inf), (False, -math.log(2)):
        with numpyro.validation_enabled(validate):
            assert program.map([3.0])[0]["y"] == pytest.approx(expected)


def test_chunks_in_other_threads_have_the_callers_settings():
    program = Program(draw, "")
    with jax.threefry_partitionable(False):
        for seed, (outputs,) in chunks.locally(lambda seed: program.map([seed]), range(4), 2):
            assert outputs["draw"] == draw(seed)["draw"]


def test_classes_of_one_name_in_two_modules_have_their_own_programs():
    def apply(part):
        return {"y": part.factor * part.x}

    apply.__module__, apply.__qualname__ = "jaxfish.inference.example", "apply"
    for factor in (2, 3):
        part = dataclasses.make_dataclass("Part", ["x"], namespace={"factor": factor})
        part.__module__ = f"jaxfish.inference.times_{factor}"
        jax.tree_util.register_dataclass(part)
        assert Program(apply, "").map([part(1.0)])[0]["y"] == factor


def make_scaler(reads, **names):
    """Define a user's class, as a script would, whose method multiplies by this expression."""
    scope = {"eqx": eqx, "__name__": "script", **names}
    lines = [
        "class Scaler(eqx.Module):",
        "    x: float",
        "    options: dict = eqx.field(static=True)",
        "    attribute = 2.0",
        "    @property",
        f"    def scaled(self): return self.x * {reads}",
        "def helper(): return number",
    ]
    exec("\n".join(lines), scope)
    return scope["Scaler"](1.0, {"factor": 2.0}), scope


def make_module():
    module = types.ModuleType("parameters")
    module.factor = 2.0
    return module


@pytest.mark.parametrize(
    ("reads", "change"),
    [
        ("number", "number = 3.0"),
        ("helper()", "number = 3.0"),
        ("helper()", "def helper(): return 3.0"),
        ("array[0]", "array[0] = 3.0"),
        ("table['factor'].iloc[0]", "table.loc[0, 'factor'] = 3.0"),
        ("nested['a'][0]", "nested['a'][0] = 3.0"),
        ("namespace.factor", "namespace.factor = 3.0"),
        ("module.factor", "module.factor = 3.0"),
        ("prior.mean", "prior = type(prior)(3.0)"),
        ("partial()", "partial.keywords['default'] = 3.0"),
        ("self.attribute", "Scaler.attribute = 3.0"),
        ("self.options['factor']", "scaler.options['factor'] = 3.0"),
    ],
)
def test_a_change_to_what_a_users_class_reads_is_traced_again(reads, change, monkeypatch):
    scaler, scope = make_scaler(
        reads,
        number=2.0,
        array=np.full(5000, 2.0),
        table=pd.DataFrame({"factor": [2.0]}),
        nested={"a": [2.0]},
        namespace=types.SimpleNamespace(factor=2.0),
        module=make_module(),
        prior=Normal(2.0),
        partial=functools.partial(max, (), default=2.0),
    )
    program = Program(lambda scaler: {"y": scaler.scaled}, "")
    assert program.map([scaler])[0]["y"] == 2
    exec(change, scope, scope.update(scaler=scaler))
    assert program.map([scaler])[0]["y"] == 3
    monkeypatch.delattr(compiler, "build")  # with no further change, it is not traced again
    assert program.map([scaler])[0]["y"] == 3


def test_a_class_that_has_no_module_is_not_taken_for_pythons_own():
    def apply(part):
        return {"y": part.scaled()}

    apply.__module__, apply.__qualname__ = "jaxfish.inference.example", "apply"
    for factor in (2, 3):
        scope = {"NamedTuple": NamedTuple}
        exec(f"class Part(NamedTuple):\n x: float\n def scaled(s): return {factor} * s.x", scope)
        assert Program(apply, "").map([scope["Part"](1.0)])[0]["y"] == factor


OFFSET = 0.0


class Level(jaxfish.Model):
    """Observations vary about a level plus a global offset."""

    observed = ("y",)
    signed = ("level",)

    def parameters(self, data):
        return {"level": jaxfish.Parameter(0.0)}

    def initial(self, p):
        return jnp.zeros(())

    def step(self, p, state, year):
        return state

    def observe(self, p, state, following, year):
        return {"y": Normal(p["level"] + OFFSET, 1.0)}


def test_a_users_model_is_fitted_with_the_present_value_of_a_global(monkeypatch):
    monkeypatch.setattr(compiler, "LEVEL", 0)
    data = {"year": np.arange(2000, 2008), "y": np.arange(8.0)}
    for offset in (0.0, 2.0):
        monkeypatch.setitem(globals(), "OFFSET", offset)
        estimates = jaxfish.fit(model=Level(), data=data).estimates
        assert estimates.loc["level", "estimate"] == pytest.approx(data["y"].mean() - offset)
