import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxfish.inference import banded

YEARS = 5


def blocks(dense, states, effects):
    end = YEARS * states
    chain = dense[:end, :end].reshape(YEARS, states, YEARS, states)
    t = np.arange(YEARS)
    below = np.concatenate([chain[t[1:], :, t[:-1]], np.zeros((1, states, states))])
    edge = dense[:end, end:].reshape(YEARS, states, effects)
    return banded.Matrix(chain[t, :, t], below, edge, dense[end:, end:])


def definite(rng, states, effects):
    """A sum of squares, each in two neighbouring states and the border."""
    end = YEARS * states
    dense = 0.1 * np.eye(end + effects)
    for t in range(YEARS - 1):
        at = np.r_[t * states : (t + 2) * states, end : end + effects]
        root = rng.normal(size=(len(at), len(at)))
        dense[np.ix_(at, at)] += root @ root.T
    return dense


@jax.jit
def everything(matrix, right):
    factor = banded.factorise(matrix)
    solved = banded.solve(factor, right)
    return factor.definite(), factor.log_determinant(), solved, banded.selected_inverse(factor)


def run(dense, right, states, effects):
    end = YEARS * states
    vector = banded.Vector(right[:end].reshape(YEARS, states), right[end:])
    is_definite, logdet, solved, inverse = everything(blocks(dense, states, effects), vector)
    return bool(is_definite), float(logdet), np.concatenate(solved, axis=None), inverse


SIZES = pytest.mark.parametrize(("states", "effects"), [(1, 0), (1, 1), (3, 2), (6, 0), (0, 3)])


@SIZES
def test_scaled_normal_values_have_the_inverse_as_their_covariance(states, effects):
    dense, end = definite(np.random.default_rng(0), states, effects), YEARS * states

    @jax.jit
    def root(matrix):
        scaled = banded.scaled_normal(banded.factorise(matrix))
        units = np.eye(len(dense))
        chain, border = jax.vmap(scaled)(
            banded.Vector(units[:, :end].reshape(len(dense), YEARS, states), units[:, end:])
        )
        return jax.numpy.hstack([chain.reshape(len(dense), end), border])

    rows = np.asarray(root(blocks(dense, states, effects)))
    assert rows.T @ rows == pytest.approx(np.linalg.inv(dense), abs=1e-9)


@SIZES
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_it_equals_dense_algebra(states, effects, seed):
    rng = np.random.default_rng(seed)
    dense = definite(rng, states, effects)
    right = rng.normal(size=len(dense))
    is_definite, logdet, solved, inverse = run(dense, right, states, effects)
    assert is_definite
    assert logdet == pytest.approx(np.linalg.slogdet(dense)[1])
    assert solved == pytest.approx(np.linalg.solve(dense, right), abs=1e-9)
    for ours, theirs in zip(inverse, blocks(np.linalg.inv(dense), states, effects), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@SIZES
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_an_indefinite_matrix_is_reported_and_still_gives_descent(states, effects, seed):
    rng = np.random.default_rng(seed)
    dense = definite(rng, states, effects)
    dense -= 1.5 * np.linalg.eigvalsh(dense)[0] * np.eye(len(dense))
    right = rng.normal(size=len(dense))
    is_definite, _, solved, _ = run(dense, right, states, effects)
    assert not is_definite
    assert solved @ right > 0
