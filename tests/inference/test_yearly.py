"""Yearly parameters, bounds that can be attained, and summaries by year, in models without fish."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal

import jaxfish
from jaxfish import InputError, Model, Parameter

YEARS = np.arange(2001, 2013)
STEPS = np.random.default_rng(0).normal(0.5, 1, len(YEARS))
DATA = {
    "year": YEARS,
    "level": np.cumsum(STEPS) - STEPS + np.sin(YEARS),
    "push": STEPS + np.cos(YEARS),
}


class Walk(Model):
    """A walk from 0, pushed by each year's own parameter. Both are seen with an error of 1."""

    observed = ("level", "push")

    def parameters(self, data):
        return {
            "drift": Parameter(np.zeros(len(data["year"])), yearly=True),
            "offset": Parameter(1.0, bounds=(0.9, 5.0), attainable=True),
        }

    def initial(self, p):
        return jnp.zeros(())

    def step(self, p, state, year):
        return Normal(state + year["drift"], 0.5)

    def observe(self, p, state, following, year):
        return {"level": Normal(state, 1.0), "push": Normal(year["drift"] + p["offset"], 1.0)}

    def series(self, p, state, year):
        return {"pushed": year["drift"], "state": state}

    def summarise(self, p, states, years):
        return {"series": {"since_third": states - states[2]}}

    signed = ("pushed", "state", "since_third")


def test_a_walk_with_yearly_parameters_is_generalised_least_squares():
    result, n = jaxfish.fit(model=Walk(), data=DATA), len(YEARS)
    assert result.converged
    assert result.problems == [
        "These end on a bound: offset = 0.9. The fit's other intervals take them as known. Unless "
        "they are fixed, a forecast or closed loop draws them from inside the bound, which can move its "
        "medians away from the fit's estimates."
    ]
    assert list(result.estimates.index) == ["offset"]

    # The unknowns are the drifts and the walk's own errors.
    before, eye = np.tri(n, k=-1), np.eye(n)
    design = np.block([[before, before], [eye, 0 * eye], [0 * eye, eye / 0.5]])
    covariance = np.linalg.inv(design.T @ design)
    best = covariance @ design.T @ np.hstack([DATA["level"], DATA["push"] - 0.9, 0 * YEARS])
    for name, weights in ("pushed", design[n : 2 * n]), ("since_third", design[:n] - design[2]):
        rows = result.series[result.series["quantity"] == name][:n]
        np.testing.assert_allclose(rows["estimate"], weights @ best, atol=1e-3)
        se = np.sqrt(np.diagonal(weights @ covariance @ weights.T))
        np.testing.assert_allclose(rows["upper"] - rows["estimate"], 1.959964 * se, atol=1e-6)


def test_a_yearly_parameter_needs_a_row_for_each_year():
    class Short(Walk):
        def parameters(self, data):
            return {"drift": Parameter(np.zeros(3), yearly=True)}

    with pytest.raises(InputError, match="drift: it needs a row for each year"):
        jaxfish.fit(model=Short(), data=DATA)
