"""Vectors of errors with any covariance, and errors with heavy tails.

A multivariate normal is written as a sequence of conditional normals, each given the elements before it. The
standardised errors of those are the vector whitened by its lower Cholesky factor. In that form an element can
be left out, and each one can be given a heavy tail, as in SAM.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import Normal

_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)
_T3_PEAK = 2 / (math.pi * math.sqrt(3))


class Regressions(NamedTuple):
    """A covariance matrix L D L', as the regressions of later elements on each element's innovation.

    The elimination is written out, because LAPACK's routines can deadlock in a batched program.

    Attributes:
        slopes: For each element, the part of its column of L that lies below the diagonal.
        variances: The diagonal of D, which is each element's variance given those before it.
    """

    slopes: list[Array]
    variances: Float[Array, " element"]

    @classmethod
    def of(
        cls,
        covariance: Float[Array, "element element"],
        known: Bool[Array, " element"] | None = None,
    ) -> "Regressions":
        """Factorise a covariance matrix. No element is conditioned on one that is not `known`."""
        slopes, variances = [], []
        for i in range(len(covariance)):
            slope = covariance[1:, 0] * (1 / covariance[0, 0])
            slopes.append(slope if known is None else jnp.where(known[i], slope, 0.0))
            variances.append(covariance[0, 0])
            covariance = covariance[1:, 1:] - slopes[-1][:, None] * covariance[0, 1:]
        return cls(slopes, jnp.stack(variances))

    def innovations(self, errors: Float[Array, " element"]) -> Float[Array, " element"]:
        """Return each error less its mean given the errors before it."""
        innovations = []
        for slope in self.slopes:
            innovations.append(errors[0])
            errors = errors[1:] - slope * errors[0]
        return jnp.stack(innovations)

    def errors(self, innovations: Float[Array, " element"]) -> Float[Array, " element"]:
        """Return the errors that have these innovations. This is the inverse of `innovations`."""
        return innovations + sum(
            jnp.append(jnp.zeros(i + 1), slope * innovations[i])
            for i, slope in enumerate(self.slopes)
        )


def unstructured_correlation(
    factors: Float[Array, " pair"], size: int
) -> Float[Array, "size size"]:
    """Return the correlation matrix of L L', where L has a unit diagonal and `factors` below it by rows."""
    rows = [
        jnp.concatenate([factors[i * (i - 1) // 2 :][:i], np.eye(1, size - i)[0]])
        for i in range(size)
    ]
    lower = jnp.stack([row * jax.lax.rsqrt((row * row).sum()) for row in rows])
    return (lower[:, None] * lower).sum(-1)


def chain_correlation(links: Float[Array, " size"]) -> Float[Array, "size size"]:
    """Return the correlation matrix of a Markov chain, given each element's correlation with the last."""
    size, rows = len(links), [jnp.ones(1)]
    for link in links[1:]:
        rows.append(jnp.append(link * rows[-1], 1.0))
    lower = jnp.stack([jnp.pad(row, (0, size - len(row))) for row in rows])
    return lower + lower.T - np.eye(size)


class HeavyTailed(Normal):
    """A normal in whose density a `share` is replaced by Student's t with 3 degrees of freedom.

    The t has the same scale as the normal, and so three times its variance. The draws and moments of this
    class are those of the normal, because exp(t) has no mean and would wreck a projection.
    """

    pytree_data_fields = ("share",)

    def __init__(self, loc: ArrayLike, scale: ArrayLike, share: ArrayLike) -> None:
        self.share = share
        super().__init__(loc, scale, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        """Return each element's log density."""
        square = ((value - self.loc) * (1 / self.scale)) ** 2
        is_mixed = jnp.asarray(self.share) > 0
        # Where there is no t, the normal's log is taken directly, since its density could underflow.
        normal = (1 - self.share) * _NORMAL_PEAK * jnp.exp(-square / 2)
        mixture = normal + jnp.where(is_mixed, self.share, 1.0) * _T3_PEAK / (1 + square / 3) ** 2
        density = jnp.where(is_mixed, jnp.log(mixture), math.log(_NORMAL_PEAK) - square / 2)
        return density - jnp.log(self.scale)


def normal_or_heavy_tailed(loc: ArrayLike, scale: ArrayLike, share: ArrayLike | None) -> Normal:
    """Return a `HeavyTailed` distribution, or a plain normal if `share` is None."""
    return Normal(loc, scale) if share is None else HeavyTailed(loc, scale, share)


def draw_heavy_tailed(key: Array, share: float, size: int) -> Float[Array, " size"]:
    """Draw standardised errors from the mixture of a normal and Student's t with 3 degrees of freedom."""
    normal_key, choice_key = jax.random.split(key)
    normals = jax.random.normal(normal_key, (4, size))
    is_t = jax.random.uniform(choice_key, (size,)) < share
    return normals[0] * jnp.where(is_t, jax.lax.rsqrt((normals[1:] ** 2).mean(0)), 1.0)


def laplace_excess(share: ArrayLike) -> Float[np.ndarray, "..."]:
    """Return what a heavy-tailed random effect that no data inform adds to a Laplace approximation.

    The exact integral is 1, and adds nothing. The approximation is exact only for a normal.
    """
    normal, t = (1 - np.asarray(share)) * _NORMAL_PEAK, np.asarray(share) * _T3_PEAK
    curvature = (normal + 4 / 3 * t) / (normal + t)
    return np.log(curvature) / 2 - np.log((normal + t) / _NORMAL_PEAK)
