"""Dense algebra and wide derivatives, against NumPy and `jax.jacfwd`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

from jaxfish import backend
from jaxfish.inference import dense
from jaxfish.inference.compositions import DirichletMultinomial, Multinomial, log_factorial

sweep = jax.jit(lambda x: dense.sweep(x, jnp.diagonal(x)))


@pytest.mark.parametrize("n", [1, 5, 16, 43])
def test_the_inverse_and_its_root_do_not_depend_on_units(n):
    rng = np.random.default_rng(n)
    x, units = rng.standard_normal((n, n + 3)), 10.0 ** rng.uniform(-8, 8, n)
    inverse, pivots, root = sweep(x @ x.T * units * units[:, None])
    for found in inverse, root @ root.T:
        np.testing.assert_allclose(
            found * units * units[:, None], np.linalg.inv(x @ x.T), atol=1e-10
        )
    assert np.log(pivots / units**2).sum() == pytest.approx(np.linalg.slogdet(x @ x.T)[1])


def test_an_indefinite_matrix_is_noticed_and_still_points_downhill():
    x = np.random.default_rng(0).standard_normal((43, 43))
    inverse, pivots, _ = sweep(x + x.T + 12 * np.eye(43))
    assert pivots.min() < 0 < np.linalg.eigvalsh(inverse).min()


def awkward(x):
    """Operations with rules of their own, and others that fall back on vmap."""
    grid = jnp.pad(x[:36:2].reshape(3, 6).T[::-1], ((1, 0), (0, 1)))

    def step(carry, row):
        return (carry[0] + 1, jnp.tanh(carry[1] * row) / (2 + carry[0])), carry[1] @ row

    rows = lax.scan(step, (0.0, x[-4:]), grid, reverse=True)[1]
    looped = lax.while_loop(lambda y: y[0] < 3, lambda y: (y[0] + 1, jnp.sin(y[1])), (0, x[0]))[1]
    picked = x[np.array([3, 3, 7])].at[1].add(x.max()) / np.array([1.0, 2.0, 3.0])
    return {"a": jnp.cumsum(rows) * looped, "b": jnp.stack([picked, picked**2]), "c": jnp.ones(2)}


def test_derivatives_along_the_last_axis_are_jacfwds():
    x = np.random.default_rng(1).standard_normal(41)
    _, blocks, _ = jax.jit(
        lambda x: backend.current().along(lambda y: (awkward(y), ()), x, jnp.eye(41))
    )(x)
    for name, expected in jax.jit(jax.jacfwd(awkward))(x).items():
        np.testing.assert_allclose(np.concatenate(blocks[name], -1)[..., :41], expected, atol=1e-13)


def test_log_factorial_is_the_gamma_function():
    n = np.append(0, np.geomspace(1e-9, 1e9, 200))
    np.testing.assert_allclose(log_factorial(n), special.gammaln(n + 1), 1e-13, 1e-13)


@pytest.mark.parametrize("theta", [None, 0.3])
def test_compositions_have_scipys_density_and_their_own_moments(theta):
    amounts, counts, size = (
        jnp.array([2.0, 5.0, 3.0, 0.0]),
        np.array([0, 31, 9, 0]),
        jnp.array(40.0),
    )

    def of(amounts):
        return (
            Multinomial(amounts, size)
            if theta is None
            else DirichletMultinomial(amounts, size, jnp.array(theta))
        )

    shares = np.array([0.2, 0.5, 0.3])
    theirs = (
        stats.multinomial(40, shares)
        if theta is None
        else stats.dirichlet_multinomial(theta * 40 * shares, 40)
    )
    value, slope = jax.jit(jax.value_and_grad(lambda x: of(x).log_prob(counts / 40)))(amounts)
    assert value == pytest.approx(theirs.logpmf(counts[:3]))
    assert np.isfinite(slope).all()
    draws = jax.jit(lambda key: of(amounts).sample(key, (20_000,)))(jax.random.key(0))
    np.testing.assert_allclose(
        [draws.mean(0), draws.var(0)], [of(amounts).mean, of(amounts).variance], rtol=0.04
    )
