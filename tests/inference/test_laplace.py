"""A model that is neither linear nor Gaussian, against a dense Laplace approximation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpyro.distributions import Normal, Poisson
from numpyro.distributions.constraints import positive

from jaxfish import Model, Parameter, Prior
from jaxfish.inference.fit import fit
from jaxfish.inference.problem import build_problem
from tests.numerical import hessian, jacobian

YEARS = 12


class Counts(Model):
    """Two linked states in a dict, counted at three sites whose effects are drawn from one SD."""

    observed = ("count",)

    def parameters(self, data):
        return {
            "growth": Parameter(0.2),
            "sd": Parameter(0.3, positive, fixed=True),
            "site": Parameter(np.zeros(3), random=True),
            "site_sd": Parameter(0.5, positive),
        }

    def hierarchy(self, p):
        return {"site": Normal(0.0, p["site_sd"])}

    def priors(self, data):
        return [Prior("log_young", Normal(2.0, 0.5), year=2005)]

    signed = ("log_young",)

    def initial(self, p):
        return {"old": Normal(2.5, 0.5), "young": Normal(2.0, 0.5)}

    def step(self, p, state, year):
        old = jnp.logaddexp(state["old"], state["young"]) - 0.5
        young = p["growth"] + state["old"] - jnp.exp(state["old"]) / 20
        return {"old": Normal(old, p["sd"]), "young": Normal(young, p["sd"])}

    def observe(self, p, state, following, year):
        return {"count": Poisson(jnp.exp(p["site"] + (state["old"] + following["young"]) / 2))}

    def series(self, p, state, year):
        return {"log_young": state["young"], "seen": jnp.exp(state["old"] + p["site"][0])}


COUNT = np.random.default_rng(1).poisson([5.0, 12.0, 22.0], (YEARS, 3)).astype(float)
COUNT[3, 1] = COUNT[7] = np.nan
DATA = {"year": 2000 + np.arange(YEARS), "count": COUNT}


def joint(u, theta):
    site, old, young = u[:3], *u[3:].reshape(2, YEARS + 1)
    rate = jnp.exp(site + (old[:-1] + young[1:])[:, None] / 2)
    return -(
        (stats.poisson.logpmf(np.nan_to_num(COUNT), rate) * np.isfinite(COUNT)).sum()
        + stats.norm.logpdf(site, 0, jnp.exp(theta[1])).sum()
        + stats.norm.logpdf(old[0], 2.5, 0.5)
        + stats.norm.logpdf(young[jnp.array([0, 5])], 2.0, 0.5).sum()
        + stats.norm.logpdf(old[1:], jnp.logaddexp(old, young)[:-1] - 0.5, 0.3).sum()
        + stats.norm.logpdf(young[1:], (theta[0] + old - jnp.exp(old) / 20)[:-1], 0.3).sum()
    )


expansion = jax.jit(lambda *at: (joint(*at), jax.grad(joint)(*at), jax.hessian(joint)(*at)))


def dense(theta, integrate):
    u = np.r_[np.zeros(3), np.full(2 * YEARS + 2, 2.5)]
    for _ in range(15):
        value, slope, curvature = map(np.asarray, expansion(u, theta))
        u = u - np.linalg.solve(curvature, slope)
    value = value + integrate * np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    return value, u, curvature


@pytest.mark.parametrize("integrate", [True, False], ids=["marginal", "joint mode"])
def test_the_banded_engine_equals_the_dense_one(integrate):
    found = fit(build_problem(Counts(), DATA, integrate=integrate))
    assert found.converged
    theta = found.outputs["theta"]

    def objective(theta):
        return dense(theta, integrate)[0]

    value, u, inner = dense(theta, integrate)
    outer = hessian(objective, theta)
    assert found.objective == pytest.approx(value, abs=1e-8)
    assert found.outputs["gradient"] == pytest.approx(jacobian(objective, theta), abs=1e-6)
    assert found.outputs["hessian"] == pytest.approx(outer, rel=1e-5, abs=1e-6)

    drift = jacobian(lambda theta: dense(theta, integrate)[1], theta)
    covariance = np.linalg.inv(inner) + drift @ np.linalg.solve(outer, drift.T)
    slopes = jacobian(lambda u: np.exp(u[3 : YEARS + 4] + u[0]), u)
    expected = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    assert found.get("series", "seen").se == pytest.approx(expected, rel=1e-5)
    assert found.get("estimates", "site").se == pytest.approx(np.diag(covariance)[:3] ** 0.5, 1e-5)
