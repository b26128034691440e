"""Our passes change how a program is launched, and not what it gives."""

import decimal
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxfish.backend.programs import Program
from jaxfish.backend.tuned import cache, hlo, kernels, logarithm, passes
from jaxfish.inference.estimate import estimate
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

X = np.random.default_rng(0).uniform(0.5, 2, (6, 20))


@pytest.fixture
def rewritten(tmp_path, monkeypatch):
    """Each module as the passes leave it."""
    monkeypatch.setenv("JAXFISH_CACHE", str(tmp_path))
    modules, written = [], hlo.written
    monkeypatch.setattr(hlo, "written", lambda x: modules.append(x) or written(x))
    return modules


def looped(x):
    """Loops in loops, a branch, updates in place, and arrays that are swapped or outlive them."""

    def inner(carry, row):
        a, b = carry
        return (b, jnp.sin(a) + jnp.log(row)), a.sum()

    def outer(i, state):
        y, old = state
        (a, b), sums = lax.scan(inner, (y[0], old[i]), x)
        new = lax.cond(a.sum() > b.sum(), lambda: a * y[i], lambda: jnp.cumsum(b) / 20)
        return y.at[i].set(new).at[:, i].add(sums), y

    return jnp.concatenate([*lax.fori_loop(0, 6, outer, (x, x * 2)), x])


def varied(x):
    """What a user's model might hold, much of which only the runtime can do."""
    order, square = jnp.argsort(x[0]), x @ x.T + jnp.eye(6)
    found = [
        x[:, order].at[order[:3] % 6, order[3:6]].add(1.0),
        jnp.linalg.solve(square, x),
        jnp.linalg.eigvalsh(square),
        jnp.convolve(x[0], x[1, :5]),
        jnp.abs(jnp.fft.rfft(x[2])),
        lax.top_k(x[3], 4)[0],
        jnp.einsum("ij,kj,k->ik", x, x, x[:, 0]),
        x.reshape(2, 3, 20) @ x.reshape(2, 20, 3),
        jnp.tile(x, (10, 3)) @ jnp.tile(x, (10, 3)).T,
        x[:, :1] @ x[:1],
        x[:, :0] @ x[:0],
        x[0] @ x[1],
        jax.random.poisson(jax.random.key(1), 9 * x[0]),
        jax.scipy.special.gammainc(x[0], x[1]),
        jnp.interp(x[0], jnp.sort(x[1]), x[2]),
        jnp.log(x.astype(jnp.float32)) > 0,
        x[0, :5] * np.array([np.pi, -0.0, 1e-300, np.inf, np.nan]),
        jax.grad(lambda y: (jnp.pad(y, ((1, 0), (2, 1))) ** 3).cumsum(1).sum())(x),
    ]
    return jnp.concatenate([jnp.ravel(y).astype(float) for y in found])


def cropped(x):
    """A negative pad that nothing fuses with."""
    crop = (0, 0, 0), (1, -15, 0)
    return lax.fori_loop(0, 3, lambda _, y: lax.pad(y @ x, 0.5, crop), x[:, :6])


@pytest.mark.parametrize(("loop", "run"), [(0, 0), (40, 9), (kernels.LOOP, kernels.RUN)])
@pytest.mark.parametrize("function", [looped, varied, cropped])
def test_any_size_of_kernel_gives_what_plain_jax_does(function, loop, run, rewritten, monkeypatch):
    monkeypatch.setattr(kernels, "LOOP", loop)
    monkeypatch.setattr(kernels, "RUN", run)
    found = Program(lambda x: {"y": function(x)}, "").map([X, X[::-1]], workers=1)
    assert len(rewritten) == 1
    for own, x in zip(found, (X, X[::-1]), strict=True):
        np.testing.assert_allclose(own["y"], jax.jit(function)(x), rtol=1e-11)
    assert len(rewritten) == 1  # a program that is not ours is left alone


def test_a_call_to_the_host_is_made_once_in_each_turn(rewritten):
    seen = []

    def noisy(x):
        def turn(i, y):
            jax.debug.callback(lambda i: seen.append(int(i)), i)
            return jax.pure_callback(
                np.sqrt, jax.ShapeDtypeStruct(y.shape, float), looped(y * y)[-6:]
            )

        return {"y": lax.fori_loop(0, 3, turn, x)}

    assert Program(noisy, "").map([X])[0]["y"] == pytest.approx(X)
    assert (sorted(seen), len(rewritten)) == ([0, 1, 2], 1)


def test_a_fit_launches_a_few_kernels_from_one_thread(rewritten):
    (case,) = cases(open_study("albacore"))
    assert Program(estimate, "").map(case.starts[:1])[0]["converged"]
    ((_, entry, bodies),) = rewritten

    def launched(name):
        steps = [x for x in bodies[name] if x.opcode not in kernels._FREE]
        assert len(steps) <= 8
        for step in steps:
            if step.opcode in kernels._CONTROL and kernels.MARK not in step.rest:
                for callee in step.callees:
                    yield from launched(callee)
            else:
                yield step

    fused = sum(x.opcode == "fusion" for body in bodies.values() for x in body)
    assert len([*launched(entry)]) < fused / 10


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="This XLA tiles no products.")
def test_only_a_small_product_is_kept_out_of_tiles(rewritten):
    small, large = (np.random.default_rng(n).normal(size=(n, n)) for n in (11, 32))
    program = Program(lambda pair: {"small": pair[0] @ pair[0], "large": pair[1] @ pair[1]}, "")
    (outputs,) = program.map([(small, large)])
    np.testing.assert_allclose(outputs["small"], small @ small, atol=1e-13)
    np.testing.assert_allclose(outputs["large"], large @ large, atol=1e-13)
    steps = [x for body in rewritten[0].computations.values() for x in body]
    assert [x.dimensions for x in steps if x.opcode == "reverse"] == [[11, 11]]


def logs(x):
    return Program(lambda x: {"y": jnp.log(x)}, "").map([x])[0]["y"]


def test_the_logarithm_is_within_one_place_of_the_truth(rewritten):
    rng = np.random.default_rng(1)
    edges = np.outer([1, 2, 0.5**0.5, 2**0.5], 1 + np.arange(-20, 21) * 2.0**-52)
    near = 1 + rng.normal(size=1000) * 10 ** rng.uniform(-15, -1, 1000)
    extremes = np.finfo(float).tiny, np.finfo(float).max
    x = np.hstack(
        [*edges, near, rng.uniform(0.3, 3, 4000), np.exp(rng.uniform(-700, 700, 1000)), extremes]
    )
    found, exact = logs(x), decimal.Context(40)
    assert rewritten[0].computations[logarithm._NAME]
    errors = [
        float(exact.ln(decimal.Decimal(a)) - decimal.Decimal(b))
        for a, b in zip(x, found, strict=True)
    ]
    assert (np.abs(errors) < np.spacing(np.abs(found))).all()


def test_the_logarithm_of_what_is_not_a_positive_number_is_xlas(rewritten):
    x = np.tile([0.0, -0.0, -1.0, np.inf, -np.inf, np.nan, 1.0, 5e-324], 4)
    np.testing.assert_array_equal(logs(x), jax.jit(jnp.log)(x))


def test_a_module_is_written_back_as_it_was_read():
    passes.install()
    compiled = jax.jit(varied).lower(X).compile().runtime_executable().hlo_modules()[0]
    module = hlo.read(compiled.as_serialized_hlo_module_proto())
    assert len(module.computations) == len(compiled.computations())
    assert hlo.read(hlo.written(module))[1:] == module[1:]


def test_constants_keep_every_bit(rewritten):
    bits = np.random.default_rng(2).integers(-(2**63), 2**63 - 1, 2000)
    whole = np.outer([1, -1], np.append(2.0 ** np.arange(70) + 1, 0.0)).ravel()
    given = np.hstack([bits.view(float)[np.isfinite(bits.view(float))], whole, -np.inf])
    program = Program(lambda i: {"y": jnp.roll(given, i), "z": looped(i + X)}, "")
    assert program.map([0])[0]["y"].tobytes() == given.tobytes()
    assert len(rewritten) == 1


def fail(*_):
    raise KeyError("an operand that was not read")


@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [
        (hlo, "_INSTRUCTION", re.compile("nothing")),
        (hlo, "_COMPUTATION", re.compile("(no)(th)(ing)")),
        (kernels, "joined", fail),
        (hlo, "written", lambda module: b"not a module"),
        (passes, "_install", fail),
    ],
    ids=["an instruction", "a computation", "a pass", "the result", "the installation"],
)
def test_a_module_that_is_not_understood_is_compiled_plainly_with_a_note(
    owner, name, broken, rewritten, monkeypatch, capsys
):
    monkeypatch.setattr(owner, name, broken)
    for _ in ("compiled", "from the cache"):
        (outputs,) = Program(lambda x: {"y": cropped(x), "z": jnp.log(x)}, "the crop").map([X])
        np.testing.assert_allclose(outputs["y"], cropped(X), rtol=1e-11)
        assert outputs["z"] == pytest.approx(np.log(X), rel=1e-15)
        assert "could not apply its own optimisations to the crop" in capsys.readouterr().err
    assert not rewritten


@pytest.mark.slow
def test_a_fit_without_the_passes_has_the_same_estimates(rewritten, monkeypatch, capsys):
    (case,) = cases(open_study("albacore"))
    (usual,) = Program(estimate, "").map(case.starts[:1])
    assert not capsys.readouterr().err
    monkeypatch.setattr(hlo, "_INSTRUCTION", re.compile("nothing"))
    monkeypatch.setattr(cache, "load", lambda *_: None)
    (plain,) = Program(estimate, "").map(case.starts[:1])
    assert "could not apply" in capsys.readouterr().err
    assert plain["converged"]
    assert plain["objective"] == pytest.approx(usual["objective"], abs=1e-8)
