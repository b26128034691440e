"""Vectors of errors, counts and proportions, against SciPy's distributions."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from jaxfish.inference.density import nll
from jaxfish.inference.error_vectors import IndependentRows, LogisticNormalErrors, NormalErrors, Row
from jaxfish.inference.multivariate import HeavyTailed, chain_correlation, unstructured_correlation
from jaxfish.inference.overdispersed import Counts, Proportions

CORRELATION = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
SDS, MEANS = np.array([0.2, 0.5, 0.3]), np.array([3.0, 4.0, 2.0, 1.0])


def one_row(errors, seen, first=0):
    row = Row(slice(first, 4), errors)
    return IndependentRows(MEANS, [row], seen, np.zeros(4, bool), np.zeros(4))


@jax.jit
def seen_nll(factors, seen, value):
    correlation = unstructured_correlation(factors, 3)
    cells = nll(one_row(NormalErrors(SDS, correlation), seen, 1), value)
    return (cells * seen).sum(), correlation


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.lists(st.booleans(), min_size=3, max_size=3).filter(any))
def test_leaving_cells_out_gives_the_marginal_normal(seed, seen):
    rng, seen = np.random.default_rng(seed), np.array([False, *seen])
    value = MEANS + rng.normal(size=4)
    ours, correlation = seen_nll(rng.normal(size=3), seen, value)
    covariance = (SDS[:, None] * SDS * np.asarray(correlation))[np.ix_(seen[1:], seen[1:])]
    assert np.diag(correlation) == pytest.approx(1)
    assert ours == pytest.approx(
        -stats.multivariate_normal(MEANS[seen], covariance).logpdf(value[seen])
    )


def test_a_chains_correlations_are_the_products_of_its_links():
    expected = [[1, 0.5, 0.1], [0.5, 1, 0.2], [0.1, 0.2, 1]]
    np.testing.assert_allclose(jax.jit(chain_correlation)(np.array([9, 0.5, 0.2])), expected)


def test_logistic_normal_draws_have_their_ratios_and_their_total():
    share = 0.4
    errors = LogisticNormalErrors(NormalErrors(SDS, CORRELATION, share), 0.1, MEANS)
    draw = jax.jit(jax.vmap(lambda key: one_row(errors, np.ones(4, bool)).sample(key)))
    logs = np.asarray(draw(jax.random.split(jax.random.key(0), 4000)))
    ratios = (logs - MEANS)[:, :3] - (logs - MEANS)[:, 3:]
    whitened = np.linalg.solve(np.linalg.cholesky(SDS[:, None] * SDS * CORRELATION), ratios.T)
    totals = (special.logsumexp(logs, 1) - special.logsumexp(MEANS)) / 0.1

    def mixture(x):
        return (1 - share) * stats.norm.cdf(x) + share * stats.t.cdf(x, 3)

    assert min(stats.kstest(x, mixture).pvalue for x in whitened) > 1e-3
    assert stats.kstest(totals, "norm").pvalue > 1e-3


def test_a_heavy_tailed_density_integrates_to_one_and_is_finite_far_out():
    log_density = jax.jit(lambda x, share: HeavyTailed(1.0, 0.5, share).log_prob(x))
    assert integrate.quad(lambda x: np.exp(log_density(x, 0.2)), -np.inf, np.inf)[
        0
    ] == pytest.approx(1)
    assert log_density(101.0, 0.0) == pytest.approx(stats.norm(1, 0.5).logpdf(101))
    assert log_density(101.0, 0.2) == pytest.approx(np.log(0.2) + stats.t(3, 1, 0.5).logpdf(101))


def test_counts_and_proportions_have_scipys_densities():
    counts, shares = np.array([0.0, 1, 7]), np.array([1e-6, 0.4, 0.99])
    ours = jax.jit(
        lambda: (Counts(3.0, 0.5).log_prob(counts), Proportions(0.7, 30.0).log_prob(shares))
    )()
    mean = special.expit(0.7)
    assert ours[0] == pytest.approx(stats.nbinom(6, 2 / 3).logpmf(counts))
    assert ours[1] == pytest.approx(stats.beta(30 * mean, 30 * (1 - mean)).logpdf(shares))
