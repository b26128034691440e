import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import jaxfish.backend  # noqa: F401
from jaxfish.population.keys import AgeLengthKey, normal_cdf


def test_the_normal_distribution_and_its_derivatives():
    z = np.append(np.linspace(-9, 9, 721), [-1e3, 1e3, 0])
    assert normal_cdf(z) == pytest.approx(norm.cdf(z), abs=1e-15, rel=0)
    assert jax.vmap(jax.grad(normal_cdf))(z) == pytest.approx(norm.pdf(z), rel=1e-12, abs=1e-100)
    assert jax.vmap(jax.grad(jax.grad(normal_cdf)))(z) == pytest.approx(
        -z * norm.pdf(z), rel=1e-12, abs=1e-100
    )


@given(st.integers(0, 10**6))
def test_a_key_is_the_matrix_of_normal_shares(seed):
    rng = np.random.default_rng(seed)
    edges, mean, sd = np.sort(rng.uniform(0, 25, 9)), rng.uniform(0, 25, 4), rng.uniform(0.1, 3, 4)
    matrix = np.diff(norm.cdf(np.append(edges, np.inf), mean[:, None], sd[:, None]))
    key, numbers, weight = AgeLengthKey.normal(edges, mean, sd), rng.random(4), rng.random(9)
    assert key.by_length(numbers) == pytest.approx(numbers @ matrix, abs=1e-14)
    assert key.by_age(weight) == pytest.approx(matrix @ weight, abs=1e-14)
    whole = AgeLengthKey.normal(np.append(-1e3, edges[1:]), mean, sd)
    assert whole.by_age(np.ones(9)) == pytest.approx(1)
