import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfish.backend.tuned import tangents
from jaxfish.backend.tuned.hoisting import hoist, one_direction_at_a_time, scan_recurrence


def test_the_function_is_the_same_and_its_constant_work_is_done_once():
    def function(a, x):
        wide = jnp.broadcast_to(jnp.exp(a), (3,))
        return {"y": jnp.exp(a) * x + wide * (a + 1) - (a + 2) * x, "a": jnp.log(wide)}

    x = jnp.arange(3.0)
    rest = hoist(lambda x: function(jnp.asarray(0.5), x), x)
    jax.tree.map(np.testing.assert_array_equal, rest(x + 1), function(0.5, x + 1))
    left = {equation.primitive.name for equation in jax.make_jaxpr(rest)(x).eqns}
    assert not left & {"exp", "log"}


def shared(weight, state, row):
    decay = jnp.exp(-weight * row["x"])
    return state * decay + row["y"], (jnp.sin(state) * jnp.exp(-weight * row["x"])).sum()


STEPS = {
    "shared work": shared,
    "the state itself": lambda weight, state, row: (weight * state + row["y"], state),
    "the next state": lambda weight, state, row: 2 * (jnp.tanh(weight * state + row["x"]),),
    "no memory": lambda weight, state, row: (jnp.full(3, weight * row["y"]), state * row["x"]),
    "a constant": lambda weight, state, row: (jnp.full(3, weight), weight * weight),
    "a row as it is": lambda weight, state, row: (row["x"], weight * row["y"]),
}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_a_scan_in_stages_has_the_values_and_derivatives_of_a_plain_one(step):
    rng = np.random.default_rng(0)
    rows = {"x": rng.normal(size=(5, 3)), "y": rng.normal(size=5)}

    def plain(function, first, rows):
        return jax.lax.scan(function, first, rows)[1]

    def run(scan, weight):
        return scan(lambda *given: step(weight, *given), weight * jnp.arange(3.0), rows)

    for order in (lambda f: f), jax.hessian:
        ours, theirs = (
            order(functools.partial(run, scan))(0.7) for scan in (scan_recurrence, plain)
        )
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, strict=True)


def test_tangents_through_matrix_products_are_the_hessian():
    matrix, x = np.random.default_rng(0).random((19, 21)), np.linspace(0, 1, 21)

    def function(x):
        both = jax.vmap(lambda row: (matrix * row).sum(1))(jnp.stack([x, x**2]))
        return jnp.sin(both).sum() + jnp.cos((matrix * x).sum(1)).sum()

    ours = jax.jit(
        lambda x: tangents.along(lambda y: (jax.grad(function)(y), ()), x, jnp.eye(21))[1]
    )
    assert str(ours.trace(x).jaxpr).count("scan") > 4
    np.testing.assert_allclose(ours(x)[0, :, :21], jax.jit(jax.hessian(function))(x), atol=1e-12)


def test_parts_of_a_state_run_in_stages_with_the_same_results():
    def advance(state, row):
        drift, (a, b), idle = state
        effect = jnp.exp(drift) * row
        return (0.7 * drift + row, (a + b * effect, jnp.sin(a)), idle), {
            "a": a * effect,
            "idle": idle,
        }

    def run(scan, x):
        return scan(advance, (x, (x * jnp.ones(2), jnp.ones(2)), x), jnp.linspace(0, 1, 6))

    def plain(*given):
        return jax.lax.scan(*given)[1]

    ours, theirs = (
        jax.jit(jax.jacrev(functools.partial(run, x)))(0.3) for x in (scan_recurrence, plain)
    )
    assert jax.tree.all(jax.tree.map(np.allclose, ours, theirs))
    equations = jax.make_jaxpr(functools.partial(run, scan_recurrence))(0.3).eqns
    loops = [str(x.params["jaxpr"]) for x in equations if x.primitive.name == "scan"]
    assert len(loops) == 3
    assert not any("exp" in x for x in loops)


def test_directions_taken_singly_give_the_jacobian():
    def course(x):
        return jax.lax.scan(lambda y, row: (jnp.tanh(y * row), y), x[0], x)[1], ()

    x, directions = jnp.linspace(0.5, 2, 4), jnp.diag(jnp.array([1.0, 0, 2, 1]))
    slopes = jax.jit(lambda x: one_direction_at_a_time(course, x, directions)[1])(x)[..., 0]
    assert np.allclose(slopes.T, jax.jacfwd(course)(x)[0] @ directions)
