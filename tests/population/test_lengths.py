"""Growth between length bins, and its equilibrium."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfish.backend  # noqa: F401  (for float64)
from benchmarks.anchovy import Species
from jaxfish.population import lengths
from jaxfish.population.fishing import Baranov
from jaxfish.population.limits import softplus_cap

BINS = 12
transition = jax.jit(lengths.transition, static_argnums=5)


@given(
    widths=st.lists(st.floats(0.1, 5), min_size=BINS + 1, max_size=BINS + 1),
    reach=st.floats(0.4, 2.5),
    k=st.floats(0.001, 5),
    spread=st.tuples(st.floats(0, 1), st.floats(0.01, 5)),
    shrinks=st.booleans(),
    numbers=st.lists(st.floats(0, 1e6), min_size=BINS, max_size=BINS),
)
def test_growth_conserves_numbers(widths, reach, k, spread, shrinks, numbers):
    edges = np.cumsum(widths)
    growth = np.asarray(transition(edges, reach * edges[-1], k, *spread, shrinks))
    assert (growth >= 0).all()
    assert (growth @ numbers).sum() == pytest.approx(sum(numbers), rel=1e-12, abs=1e-300)
    assert shrinks or not np.triu(growth, 1).any()


def test_spot_values():
    growth = transition(np.arange(3, 21.6, 0.5), 20.8, 0.113, 0.1, 0.0, True)
    assert [growth[15, 14], growth[-1, -1]] == pytest.approx([0.14976, 0.53794], abs=1e-5)
    capped = softplus_cap(jnp.array([0, 0.3, 0.6, 2]), 0.6, 0.05)
    np.testing.assert_allclose(capped, [0, 0.299877, 0.565343, 0.6], atol=1e-6)


def test_the_equilibrium_and_two_of_its_derivatives_are_a_dense_solve():
    stock = Species("sardine")
    life = lengths.LengthDynamics(
        Baranov(), stock.m, stock.spawning, growth=stock.growth, entry=stock.entry
    )

    def ours(f):
        return life.spawners_per_recruit(f * stock.fishery)

    found = jax.jit(lambda f: (ours(f), jax.grad(ours)(f), jax.jacfwd(jax.grad(ours))(f)))(0.2)
    low, middle, high = (stock.per_recruit(0.2 + x) @ stock.spawning for x in (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(
        found, [middle, (high - low) / 2e-4, (high - 2 * middle + low) / 1e-8], 1e-5
    )
