import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxfish.backend  # noqa: F401  float64
from jaxfish.population.limits import smooth_positive
from jaxfish.population.surplus import depletion_at_msy, growth_rate
from tests.numerical import jacobian

SHAPES = st.floats(0.1, 12) | st.floats(0.999, 1.001) | st.just(1.0)


@given(st.floats(0.01, 1.5))
def test_schaefer_and_fox(p):
    assert growth_rate(np.log(p), 0.4, 2.0) == pytest.approx(0.4 * (1 - p), rel=1e-11, abs=1e-15)
    assert growth_rate(np.log(p), 0.4, 1.0) == pytest.approx(-0.4 * np.log(p), rel=1e-8)


@given(SHAPES)
def test_the_reference_points_are_those_of_the_curve(m):
    def loss(p):
        return -p * float(growth_rate(np.log(p), 0.4, m))

    peak = optimize.minimize_scalar(loss, bounds=(1e-3, 1), options={"xatol": 1e-9})
    assert float(depletion_at_msy(m)) == pytest.approx(peak.x, rel=1e-4)
    assert -peak.fun == pytest.approx(0.4 / m * float(depletion_at_msy(m)), rel=1e-8)


@pytest.mark.parametrize("m", [1.0, 1 - 1e-12, 1 + 1e-8, 1 - 1e-7, 1 + 1e-6, 1 - 1e-5])
def test_derivatives_in_the_shape_pass_smoothly_through_fox(m):
    x = np.log(0.3)

    def rate(m):
        return growth_rate(x, 1.0, m)

    assert jax.grad(rate)(m) == pytest.approx(-(x**2) / 2, rel=1e-4)
    assert jax.hessian(rate)(m) == pytest.approx(-(x**3) / 3, rel=1e-4)
    assert jax.grad(depletion_at_msy)(m) == pytest.approx(np.exp(-1) / 2, rel=1e-4)
    assert jax.hessian(depletion_at_msy)(m) == pytest.approx(-5 / 12 * np.exp(-1), rel=1e-4)


@given(SHAPES, st.floats(0.02, 1.5))
def test_the_written_derivatives_equal_differences(m, p):
    def rate(at):
        return growth_rate(at[0], 1.0, at[1])

    at = np.array([np.log(p), m])
    np.testing.assert_allclose(jax.grad(rate)(at), jacobian(rate, at), rtol=1e-6, atol=1e-8)


@given(st.floats(-1e3, 1e3))
def test_the_floor_is_positive_and_close(x):
    assert max(x, 0) <= smooth_positive(x, 1e-4) <= max(x, 0) + 1e-4
    assert smooth_positive(x, 1e-4) > 0
