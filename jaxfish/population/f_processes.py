"""Random processes for log F at age. Each gives the distribution of every state, given those before it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.inference.multivariate import Regressions
from jaxfish.population.arrays import NumberOrArray

ByState = Float[Array, " state"]
Moments = tuple[ByState, ByState]
"""Each state's conditional mean and SD."""


def ar1_walk(log_f: ByState, following: ByState, sd: ByState, rho: NumberOrArray) -> Moments:
    """Return a random walk in which the steps of states i and j have the correlation rho^|i - j|."""
    steps = (following - log_f) * (1 / sd)
    explained = rho**2 * (np.arange(len(log_f)) > 0)
    return log_f + sd * (rho * jnp.append(0.0, steps[:-1])), sd * jnp.sqrt(1 - explained)


def compound_walk(log_f: ByState, following: ByState, sd: ByState, rho: NumberOrArray) -> Moments:
    """Return a random walk in which the steps of any two states have the correlation rho."""
    steps, earlier = (following - log_f) * (1 / sd), np.arange(len(log_f))
    weight = rho / (1 + (earlier - 1) * rho)
    expected = weight * ((earlier < earlier[:, None]) * steps).sum(-1)
    return log_f + sd * expected, sd * jnp.sqrt(1 - rho * weight * earlier)


def separable(
    log_f: ByState,
    following: ByState,
    intercepts: ByState,
    rho: Float[Array, " 2"],
    sd: Float[Array, " 2"],
) -> Moments:
    """Return SAM's separable process, in which the selectivity and the level are each an autoregression.

    The level V is the mean of log F over the states, and U is log F less V. For every state but the last,

        U[y] ~ Normal(rho[0] U[y-1] + intercept, sd[0])
        V[y] ~ Normal(rho[1] V[y-1] - the last intercept, sd[1])

    The last state's U makes their sum zero.
    """
    count, level = len(log_f), log_f.mean()
    selectivity = rho[0] * (log_f - level)[:-1] + intercepts[:-1]
    mean = jnp.append(selectivity, -selectivity.sum()) + rho[1] * level - intercepts[-1]
    loadings = np.vstack([np.eye(count - 1), -np.ones(count - 1)])
    regressions = Regressions.of(sd[0] ** 2 * (loadings @ loadings.T) + sd[1] ** 2)
    return following - regressions.innovations(following - mean), jnp.sqrt(regressions.variances)
