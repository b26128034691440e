"""Sparse second derivatives and sequential distributions, against their dense forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfish.backend  # noqa: F401
from jaxfish.backend.tuned import sparsity
from jaxfish.backend.tuned.last_axis import vmap_last_axis
from jaxfish.inference import dense
from jaxfish.inference.density import nll
from jaxfish.inference.sequential import Correlated
from tests.numerical import jacobian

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


def test_correlated_errors_are_a_multivariate_normal_whatever_is_missing():
    rng = np.random.default_rng(1)
    loc, scale, value, gaps = (
        rng.normal(size=6),
        rng.uniform(0.2, 1, 6),
        rng.normal(size=6),
        rng.random(6),
    )
    place = np.cumsum(gaps)
    covariance = np.outer(scale, scale) * 0.5 ** np.abs(place - place[:, None])
    link = np.append(0, 0.5 ** gaps[1:])

    @jax.jit(**OPTIONS)
    def found(seen):
        law = Correlated(loc, scale, link, seen, 5)
        draws = jax.vmap(law.sample)(jax.random.split(jax.random.key(0), 20_000))
        return (seen * nll(law, value)).sum(), jnp.cov(draws.T)

    for seen in np.vstack(
        [np.ones(6, bool), np.eye(6)[0] + np.eye(6)[5] > 0, rng.random((5, 6)) < 0.7]
    ):
        own = np.ix_(seen, seen)
        cost, drawn = found(seen)
        assert cost == pytest.approx(
            -stats.multivariate_normal.logpdf(value[seen], loc[seen], covariance[own])
        )
        np.testing.assert_allclose(drawn[own], covariance[own], atol=0.03)


def test_the_root_of_an_inverse_has_its_derivative():
    base, turn = np.random.default_rng(2).normal(size=(2, 6, 6))
    matrix = lambda t: base @ base.T + np.eye(6) + t[0] * (turn + turn.T)  # noqa: E731
    both = jax.jit(
        lambda t: jax.jvp(lambda t: dense.inverse_and_root(matrix(t)), (t,), (jnp.ones(1),)),
        **OPTIONS,
    )
    (inverse, _), (_, slope) = both(np.zeros(1))
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix([0])), atol=1e-12)
    np.testing.assert_allclose(
        slope, jacobian(lambda t: both(t)[0][1], np.zeros(1))[..., 0], atol=1e-7
    )
