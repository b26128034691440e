"""Sparse second derivatives and mapping along the last axis, against their dense forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfish.backend.tuned import sparsity
from jaxfish.backend.tuned.last_axis import vmap_last_axis

OPTIONS = {"compiler_options": {"xla_backend_optimization_level": 0}}
FUNCTIONS = {  # each with the colours that it needs
    "a chain": (lambda x, y: jnp.sum((x[1:] - jnp.exp(x[:-1])) ** 2) + y.sum(), 3),
    "pairs": (lambda x, y: jnp.sum(jnp.log1p(x[:6].reshape(2, 3) * y.T) ** 2), 2),
    "shifted": (lambda x, y: jnp.sum(jnp.append(0.0, x[:-1]) * jnp.pad(y[:, 0], (2, 4)) ** 2), 2),
    "not understood": (lambda x, y: jnp.sum(jnp.cumsum(x) ** 3) + jnp.sum(y**3), 9),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_pattern_holds_every_second_derivative(name):
    (function, count), flat = FUNCTIONS[name], np.random.default_rng(0).uniform(0.5, 1, 15)
    pattern, colours = sparsity.colouring(
        lambda x: function(*x), [flat[:9], flat[9:].reshape(3, 2)]
    )
    hessian = jax.jit(jax.hessian(lambda x: function(x[:9], x[9:].reshape(3, 2))), **OPTIONS)(flat)
    assert not hessian[~pattern].any()
    assert colours.max() + 1 == count
    assert all(len({*colours[row]}) == row.sum() for row in pattern)


def test_lanes_give_what_vmap_does():
    def function(x, row):
        chosen = jnp.where(row["on"], x, 1.0)[np.array([2, 0, 0])]
        return jax.grad(lambda x: (jnp.outer(x, chosen) @ jnp.tanh(x[:3])).max())(x), jnp.ones(2)

    rng = np.random.default_rng(0)
    given = rng.normal(size=(5, 4)), {"on": rng.random((5, 4)) < 0.6}
    ours, plain = jax.jit(
        lambda: (vmap_last_axis(function, *given), jax.vmap(function)(*given)), **OPTIONS
    )()
    for x, y in zip(ours, plain, strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-13)
