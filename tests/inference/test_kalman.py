"""On a linear Gaussian model the Laplace approximation is exact, so a Kalman filter must agree."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import MultivariateNormal, Normal
from numpyro.distributions.constraints import interval, positive
from scipy import optimize, special

from jaxfish import Model, Parameter
from jaxfish.inference.fit import fit
from jaxfish.inference.problem import build_problem
from tests.numerical import hessian, jacobian

YEARS = 40
FIRST = np.array([1.0, -0.5, 0.3])
MIXING = np.array([[0.0, 0.2, 0.0], [-0.3, 0.0, 0.1], [0.1, 0.2, 0.0]])
LOADINGS = np.array([[1.0, 0.0, 0.5], [0.0, 1.0, -0.4]])
SHOCKS = np.array([[1.0, 0.0, 0.0], [0.5, 0.9, 0.0], [-0.3, 0.2, 0.8]])
BIAS_SD = 0.7


class Linear(Model):
    """Three states. The full form has correlated shocks, a random first state and shared effects."""

    full: bool = eqx.field(static=True)
    observed = ("y",)
    signed = ("x", "total")

    def parameters(self, data):
        declared = {
            "gain": Parameter(0.0),
            "memory": Parameter(0.3, interval(-1.0, 1.0)),
            "noise": Parameter([0.5, 0.5], positive),
            "shock": Parameter(0.5, positive),
        }
        bias = Parameter([0.0, 0.0], prior=Normal(0.0, BIAS_SD), random=True)
        return declared | {"bias": bias if self.full else Parameter([0.0, 0.0], fixed=True)}

    def initial(self, p):
        return Normal(FIRST, 1.0) if self.full else FIRST + p["gain"]

    def step(self, p, state, year):
        mean = p["memory"] * state + (MIXING * state).sum(1) + p["gain"] * year["forcing"]
        if self.full:
            return MultivariateNormal(mean, scale_tril=p["shock"] * SHOCKS)
        return Normal(mean, p["shock"])

    def observe(self, p, state, following, year):
        return {"y": Normal((LOADINGS * state).sum(1) + p["bias"], p["noise"])}

    def series(self, p, state, year):
        return {"x": state}

    def summarise(self, p, states, years):
        return {"total": jnp.where(jnp.isnan(years["year"]), 0.0, states[:, 0]).sum()}


def system(theta, full):
    """The same model in matrices. Its state is x, the bias, and the running total of x[0]."""
    gain, memory, noise, shock = theta[0], np.tanh(theta[1] / 2), *np.split(np.exp(theta[2:]), [2])
    move = np.eye(6)
    move[:3, :3], move[5, 0] = memory * np.eye(3) + MIXING, 1.0
    shocks = np.zeros((6, 6))
    shocks[:3, :3] = shock**2 * (SHOCKS @ SHOCKS.T if full else np.eye(3))
    mean = np.r_[FIRST + gain * (not full), 0, 0, 0]
    variance = np.diag([1, 1, 1, BIAS_SD**2, BIAS_SD**2, 0]) * full
    return move, np.r_[[gain] * 3, 0, 0, 0], shocks, noise, mean, variance


def kalman(theta, data, full):
    """The negative log likelihood, and the smoothed means and variances."""
    move, push, shocks, noise, mean, variance = system(theta, full)
    look = np.c_[LOADINGS, np.eye(2), np.zeros(2)]
    nll, filtered, predicted = 0.0, [], []
    for y, forcing in zip(data["y"], data["forcing"], strict=True):
        for j in np.flatnonzero(np.isfinite(y)):
            miss, spread = y[j] - look[j] @ mean, look[j] @ variance @ look[j] + noise[j] ** 2
            nll += (np.log(2 * np.pi * spread) + miss**2 / spread) / 2
            weight = variance @ look[j] / spread
            mean, variance = mean + weight * miss, variance - np.outer(weight, weight) * spread
        filtered.append((mean, variance))
        mean, variance = move @ mean + push * forcing, move @ variance @ move.T + shocks
        predicted.append((mean, variance))
    smoothed = [predicted[-1]]
    for (mean, variance), (ahead, spread) in zip(filtered[::-1], predicted[::-1], strict=True):
        back = variance @ move.T @ np.linalg.pinv(spread, 1e-12)
        later, sure = smoothed[-1]
        smoothed.append((mean + back @ (later - ahead), variance + back @ (sure - spread) @ back.T))
    means, variances = zip(*smoothed[::-1], strict=True)
    return nll, np.array(means), np.diagonal(variances, axis1=1, axis2=2)


def simulated():
    rng = np.random.default_rng(3)
    forcing, x, y = rng.normal(size=YEARS), FIRST, []
    for t in range(YEARS):
        y.append(LOADINGS @ x + [0.4, -0.6] + rng.normal(size=2) * [0.5, 0.7])
        x = 0.6 * x + MIXING @ x + 0.8 * forcing[t] + 0.5 * SHOCKS @ rng.normal(size=3)
    y = np.array(y)
    y[[4, 5, 17], 0] = y[[5, 30, YEARS - 1], 1] = np.nan
    return {"year": np.arange(YEARS), "forcing": forcing, "y": y}


@pytest.mark.parametrize("full", [False, True], ids=["known first state", "correlated, bordered"])
def test_the_engine_equals_a_kalman_filter(full):
    data = simulated()
    found = fit(build_problem(Linear(full), data))
    assert found.converged
    theta = found.outputs["theta"]

    def nll(theta):
        return kalman(theta, data, full)[0]

    assert found.objective == pytest.approx(nll(theta), abs=1e-9)
    assert theta == pytest.approx(optimize.minimize(nll, np.zeros(5), tol=1e-7).x, abs=1e-3)
    curvature = hessian(nll, theta)
    assert found.outputs["hessian"] == pytest.approx(curvature, rel=1e-5, abs=1e-5)

    _, means, variances = kalman(theta, data, full)
    slopes = jacobian(lambda theta: kalman(theta, data, full)[1], theta)
    covariance = np.linalg.inv(curvature)
    errors = np.sqrt(variances + np.einsum("tsi,ij,tsj->ts", slopes, covariance, slopes))
    for kind, name, at in (
        ("series", "x", np.s_[:, :3]),
        ("estimates", "bias", np.s_[-1, 3:5]),
        ("estimates", "total", np.s_[-1, 5]),
    ):
        assert found.get(kind, name).estimate == pytest.approx(means[at], abs=1e-7)
        assert found.get(kind, name).se == pytest.approx(errors[at], rel=1e-4, abs=1e-7)

    memory = found.get("estimates", "memory")
    ends = theta[1] + special.ndtri([0.025, 0.975]) * np.sqrt(covariance[1, 1])
    assert [memory.lower, memory.upper] == pytest.approx(np.tanh(ends / 2), rel=1e-5)
