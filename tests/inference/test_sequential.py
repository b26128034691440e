"""Sequential distributions and the root of an inverse, against their dense forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfish.backend  # noqa: F401
from jaxfish.inference import dense
from jaxfish.inference.density import nll
from jaxfish.inference.sequential import Correlated
from tests.numerical import jacobian

OPTIONS = {"compiler_options": {"xla_backend_optimization_level": 0}}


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
