"""A linear Gaussian model with two funnels, whose posterior can be had by quadrature."""

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import HalfNormal, LogNormal, Normal
from numpyro.distributions.constraints import positive
from scipy import stats

from jaxfish import Model, Parameter

YEARS, NOISE, MOST_SHOCK = 12, 0.4, 0.6
MOVES = np.array([[0.8, 0.2], [-0.3, 0.6]])
LOADINGS = np.array([[1.0, 0.0], [0.0, 1.0], [0.7, -0.5]])


class Linear(Model):
    """Two states, seen by three series that each have a bias from one distribution."""

    noise: float = NOISE
    observed = ("y",)
    signed = ("x",)

    def parameters(self, data):
        return {
            "shock": Parameter(0.3, positive, LogNormal(np.log(0.3), 1.0), bounds=(0, MOST_SHOCK)),
            "spread": Parameter(0.5, positive, HalfNormal(1.0)),
            "bias": Parameter(np.zeros(3), random=True),
        }

    def hierarchy(self, p):
        return {"bias": Normal(0.0, p["spread"])}

    def initial(self, p):
        return Normal(jnp.zeros(2), 1.0)

    def step(self, p, state, year):
        return Normal((MOVES * state).sum(1), p["shock"])

    def observe(self, p, state, following, year):
        return {"y": Normal((LOADINGS * state).sum(1) + p["bias"], self.noise)}

    def series(self, p, state, year):
        return {"x": state}


def covariances(shock, spread):
    """Of all the observations, and of the last state with them."""
    powers = [np.linalg.matrix_power(MOVES, k) for k in range(YEARS + 1)]
    states = np.block(
        [
            [powers[t - s] * (shock if s else 1.0) * (s <= t) for s in range(YEARS + 1)]
            for t in range(YEARS + 1)
        ]
    )
    seen = np.kron(np.eye(YEARS, YEARS + 1), LOADINGS) @ states
    shared = spread**2 * np.kron(np.ones((YEARS, YEARS)), np.eye(3))
    return seen @ seen.T + shared + NOISE**2 * np.eye(3 * YEARS), states[-2:] @ seen.T


def data():
    y = np.random.default_rng(3).multivariate_normal(
        np.zeros(3 * YEARS), covariances(0.3, 0.3)[0], method="cholesky"
    )
    y = y.reshape(YEARS, 3)
    y[4:7], y[-2:, 0] = np.nan, np.nan
    return {"year": np.arange(2000, 2000 + YEARS), "y": y}


def exact():
    """The posterior mean and SD of the two scales, and the mean of the last state."""
    y = data()["y"].ravel()
    seen, rows = np.isfinite(y), []
    for shock in (np.arange(40) + 0.5) / 40 * MOST_SHOCK:
        for spread in (np.arange(60) + 0.5) / 60 * 4:
            own, across = covariances(shock, spread)
            own = own[np.ix_(seen, seen)]
            weight = stats.multivariate_normal.pdf(y[seen], cov=own)
            weight *= stats.lognorm.pdf(shock, 1.0, scale=0.3) * stats.halfnorm.pdf(spread)
            rows.append([weight, shock, spread, *across[:, seen] @ np.linalg.solve(own, y[seen])])
    weights, values = np.array(rows)[:, 0], np.array(rows)[:, 1:]
    mean = np.average(values, 0, weights)
    return mean, np.average((values - mean) ** 2, 0, weights)[:2] ** 0.5
