"""Choosing the backend, and keeping JAX's unstable interfaces behind the tuned one."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

import jaxfish
from jaxfish import InputError, backend_choice
from jaxfish.backend import compiler, environment
from jaxfish.backend.checkpoints import Checkpoints, Chunk
from jaxfish.backend.programs import Program
from tests.backend.processes import start_python

PACKAGE = Path(jaxfish.__file__).parent
SUPPORTED = backend_choice.TUNED_FOR[0]
UNSTABLE = re.compile(
    r"jaxlib\b|jaxfish\.backend\.tuned\b|equinox\.internal\b|(jax|numpy|equinox)\.(\w+\.)*_[a-z]"
    r"|jax\.(core|experimental|extend|interpreters|lib|make_jaxpr)\b|jax\.lax\.\w+_p\b"
    r"|.*\.(jaxpr|eqns|compiler_ir|runtime_executable|compiler_options)$|xla_\w+$"
)


def unstable_uses(source):
    """Return the unstable names that some code imports, reaches as attributes, or holds as strings."""
    nodes, imported, names = list(ast.walk(ast.parse(source))), {}, set()
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                imported[alias.asname or alias.name] = prefix + alias.name
    for node in nodes:
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            names.add(f"{imported.get(first, first)}.{rest}")
        elif isinstance(node, ast.keyword):
            names.add(f".{node.arg}")
        # A library's name on its own serves to look up its version.
        elif isinstance(node, ast.Constant) and node.value != "jaxlib":
            names.add(str(node.value))
    return {name for name in names | {*imported.values()} if UNSTABLE.match(name)}


@pytest.mark.parametrize(
    "source",
    [
        "from jax._src import config",
        "from jax import experimental",
        "import jaxlib.utils",
        "import jax as j; j.core.eval_jaxpr",
        "from jax import lax; lax.pad_p",
        "sys.modules.get('jax._src.xla_bridge')",
        "jax.jit(f).trace(x).jaxpr",
        "jax.jit(f, compiler_options=options)",
        "lowered.compile({'xla_cpu_ftz': False})",
        "from jaxfish.backend.tuned.hoisting import hoist",
    ],
)
def test_each_way_to_an_unstable_interface_is_recognised(source):
    assert unstable_uses(source)


def test_only_the_tuned_backend_uses_unstable_interfaces():
    uses = {
        (path.relative_to(PACKAGE).as_posix(), name)
        for path in PACKAGE.rglob("*.py")
        if not path.is_relative_to(PACKAGE / "backend" / "tuned")
        for name in unstable_uses(path.read_text("utf-8"))
    }
    assert uses == {("backend/__init__.py", "jaxfish.backend.tuned")}


@pytest.fixture
def pretend(monkeypatch):
    """Return a function that sets the variable, and the versions that jaxfish takes to be installed."""

    def set_up(variable, jax=SUPPORTED, jaxlib=None):
        versions = {"jax": jax, "jaxlib": jaxlib or jax}
        monkeypatch.setattr(backend_choice, "library_version", versions.get)
        monkeypatch.setenv("JAXFISH_BACKEND", variable)
        backend_choice.obstacle_to_tuned.cache_clear()

    yield set_up
    backend_choice.obstacle_to_tuned.cache_clear()


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (("",), "tuned"),
        (("tuned",), "tuned"),
        (("plain",), "plain"),
        (("", "9.0.0"), "plain"),
        (("", f"{SUPPORTED}.dev1"), "plain"),
        (("", SUPPORTED, "0.10.1"), "plain"),
        (("plain", "9.0.0"), "plain"),
    ],
)
def test_the_backend_follows_the_variable_and_the_version(pretend, given, expected):
    pretend(*given)
    assert backend_choice.name() == expected


def test_tuned_is_refused_on_a_jax_that_it_does_not_support(pretend, tmp_path):
    pretend("tuned", "9.0.0")
    with pytest.raises(InputError, match=r"needs JAX .*this is JAX 9\.0\.0.*unset the variable"):
        jaxfish.fit("albacore", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_another_name_is_refused_before_jax_is_imported(tmp_path):
    command = "-X", "importtime", "-m", "jaxfish", "fit", "albacore", "--out", "out"
    with start_python(tmp_path, *command, JAXFISH_BACKEND="fast") as process:
        _, messages = process.communicate()
    assert process.returncode == 2
    assert "JAXFISH_BACKEND is 'fast', but must be plain or tuned" in " ".join(messages.split())
    assert "jaxlib" not in messages
    assert not (tmp_path / "out").exists()


@pytest.mark.tuned
def test_each_backend_has_its_own_programs(monkeypatch):
    built, build = [], compiler.build
    monkeypatch.setattr(
        compiler, "build", lambda *x: built.append(environment.software()) or build(*x)
    )
    program = Program(lambda x: {"y": 2 * x}, "")
    for name in "tuned", "plain", "tuned", "plain":
        monkeypatch.setenv("JAXFISH_BACKEND", name)
        assert program.map([1.0])[0]["y"] == 2
    assert [software["the backend"] for software in built] == ["tuned", "plain"]


def test_checkpoints_of_the_other_backend_are_refused(pretend, tmp_path):
    checkpoints = Checkpoints(tmp_path, {"seed": 0})
    pretend("tuned")
    checkpoints.save(Chunk(0, [0], {"catch": np.ones(1)}))
    assert len(list(checkpoints.saved())) == 1
    pretend("plain")
    with pytest.raises(InputError, match="these checkpoints are from the tuned backend"):
        list(checkpoints.saved())
