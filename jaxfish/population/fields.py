"""A Gaussian Markov random field on years by ages, for biology that varies along years and cohorts.

The field's departures x from its mean at age have the precision Q / sd^2, with

    Q = I + smoothing[0] L(years) + smoothing[1] L(cohorts) + smoothing[2] L(plus group)

Each L is the Laplacian of a graph, whose neighbours are the same age in consecutive years, the same cohort in
consecutive years, and the oldest age in consecutive years. Q is block tridiagonal, so the field is a Markov
chain in the years. Eliminating it from its last year backwards gives that chain's transitions exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfish.population.arrays import NumberOrArray, NumpyOrJax


class Transition(NamedTuple):
    """The distribution of each age's departure, given last year's and this year's at younger ages.

    Attributes:
        slopes: The coefficients of last year's departures, followed by those of this year's.
        sds: The conditional SDs.
    """

    slopes: Float[Array, "... age twice_age"]
    sds: Float[Array, "... age"]

    def mean(self, before: Float[Array, "... age"], now: Float[Array, "... age"]) -> Array:
        """Return the conditional mean of each of this year's departures."""
        return (self.slopes * jnp.concatenate([before, now], -1)[..., None, :]).sum(-1)


def _laplacians(ages: int) -> Float[np.ndarray, "3 twice_age twice_age"]:
    """Return the three graphs' Laplacians for two consecutive years."""
    before, now = np.split(np.eye(2 * ages), 2)
    differences = before - now, before[:-1] - now[1:], before[-1:] - now[-1:]
    return np.stack([x.T @ x for x in differences])


def links(
    smoothing: Float[NumpyOrJax, " graph"], ages: int
) -> Float[NumpyOrJax, "twice_age twice_age"]:
    """Return what the ties between two consecutive years add to Q."""
    return (smoothing[:, None, None] * _laplacians(ages)[: len(smoothing)]).sum(0)


def transitions(
    smoothing: Float[Array, " graph"], sd: Array, ages: int, years: NumberOrArray, count: int
) -> Transition:
    """Return the transition into each of `count` years. The first is the first year's distribution.

    Args:
        smoothing: The weights of the first two graphs, or of all three.
        sd: The field's scale.
        ages: The number of ages.
        years: The length of the field, which is at most `count`. A later year repeats the transition into
            the second, which the field's end affects least, so that a long projection is stationary.
        count: The number of transitions to return.
    """
    between_years = links(smoothing, ages)

    def eliminate(from_later: Array, t: Array) -> tuple[Array, Transition]:
        window = jnp.where((t > 0) & (t < years), between_years, 0.0)
        window += jnp.pad(from_later + np.eye(ages), (ages, 0))
        slopes, pivots = [], []
        for age in reversed(range(ages)):
            slope = window[-1, :-1] * (-1 / window[-1, -1])
            slopes.append(jnp.pad(slope, (0, ages - age)))
            pivots.append(window[-1, -1])
            window = window[:-1, :-1] + slope[:, None] * window[-1, :-1]
        return window, Transition(jnp.stack(slopes[::-1]), sd * lax.rsqrt(jnp.stack(pivots[::-1])))

    t = jnp.arange(count, dtype=float)
    slopes, sds = lax.scan(eliminate, jnp.zeros((ages, ages)), t, reverse=True)[1]
    inside = jnp.asarray(t < years)[:, None]
    return Transition(
        jnp.where(inside[..., None], slopes, slopes[1]), jnp.where(inside, sds, sds[1])
    )
