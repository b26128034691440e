import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, norm

import jaxfish.backend  # noqa: F401
from jaxfish.inference.compositions import Binomial
from jaxfish.inference.robust import RobustNormal, bounded_square
from jaxfish.inference.uncertainty import share_limits


def test_the_robust_square_has_the_papers_values():
    assert bounded_square(np.array([1.0, 3, 5, 10])) == pytest.approx(
        [0.999872, 8.734, 18.946, 24.694], rel=5e-5
    )
    assert (jax.grad(bounded_square)(0.0), jax.grad(jax.grad(bounded_square))(0.0)) == (0, 2)
    assert RobustNormal(1.0, 0.4).log_prob(1.1) == pytest.approx(norm.logpdf(1.1, 1, 0.4), abs=1e-7)


@given(st.floats(0, 100), st.floats(1e-3, 100))
def test_it_is_even_and_rises_to_25(z, more):
    assert bounded_square(-z) == bounded_square(z) <= bounded_square(z + more) + 1e-12 < 25


def test_a_binomial_share():
    share = Binomial(np.array([0.3]), np.array([12.0]))
    orderings = binom.logpmf(3, 12, 0.5) + 12 * np.log(2)
    assert share.log_prob(0.25) + orderings == pytest.approx(binom.logpmf(3, 12, 0.3))
    drawn = share.sample(jax.random.key(0), (20_000,))
    assert (drawn.mean(), drawn.var()) == pytest.approx((0.3, 0.21 / 12), rel=0.03)


def test_the_interval_of_a_share_is_even_in_its_logit_and_stays_inside():
    lower, upper = share_limits(np.array([0.5, 0.9, 0, 1]), np.array([0.25, 0.2, 0, 0]))
    assert (lower[0], upper[0]) == pytest.approx(
        (1 / (1 + np.exp(1.959964)), 1 / (1 + np.exp(-1.959964)))
    )
    assert 0 < lower[1] < 0.9 < upper[1] < 1
    assert [*lower[2:], *upper[2:]] == [0, 1, 0, 1]
