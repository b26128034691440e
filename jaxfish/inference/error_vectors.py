"""Vectors of observation errors, and the distribution of an array that has one in each row."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import Normal

from jaxfish.inference.multivariate import Regressions, draw_heavy_tailed, normal_or_heavy_tailed
from jaxfish.inference.sequential import Sequential

Vector = Float[Array, " element"]


class NormalErrors(NamedTuple):
    """Multivariate normal errors. A share of each whitened element may instead be Student's t.

    Attributes:
        sds: The marginal SDs.
        correlation: The correlation matrix, or None if the errors are independent.
    """

    sds: Vector
    correlation: Float[Array, "element element"] | None = None
    heavy_share: float = 0.0

    @property
    def heavy_shares(self) -> np.ndarray:
        """The share of Student's t in each innovation."""
        return np.full(len(self.sds), self.heavy_share)

    @property
    def covariance(self) -> Float[Array, "element element"]:
        """The covariance matrix of the normal."""
        correlation = np.eye(len(self.sds)) if self.correlation is None else self.correlation
        return self.sds[:, None] * self.sds * correlation

    def innovations(self, errors: Vector, known: Bool[Array, " element"]) -> tuple[Vector, Vector]:
        """Return each error less its mean given the `known` errors before it, and the SD of that."""
        if self.correlation is None:
            return errors, self.sds
        regressions = Regressions.of(self.correlation, known)
        standardised = regressions.innovations(errors * (1 / self.sds))
        return self.sds * standardised, self.sds * jnp.sqrt(regressions.variances)

    def draw(self, key: Array) -> Vector:
        """Return one random vector of errors."""
        standardised = draw_heavy_tailed(key, self.heavy_share, len(self.sds))
        if self.correlation is not None:
            regressions = Regressions.of(self.correlation)
            standardised = regressions.errors(standardised * jnp.sqrt(regressions.variances))
        return self.sds * standardised


class LogisticNormalErrors(NamedTuple):
    """Errors in log numbers whose proportions are additive logistic-normal, and whose sum is lognormal.

    The change from log numbers to the log ratios and the log sum has a Jacobian of 1.

    Attributes:
        ratios: The errors in the log of each element's ratio to the last.
        total_sd: The SD of the log of the sum.
        log_means: The predicted log numbers.
    """

    ratios: NormalErrors
    total_sd: Float[Array, ""]
    log_means: Vector

    @property
    def _proportions(self) -> Vector:
        relative = jnp.exp(self.log_means - self.log_means[-1])
        return relative / relative.sum()

    @property
    def heavy_shares(self) -> np.ndarray:
        """The share of Student's t in each innovation, of which the last is that of the sum."""
        return np.append(self.ratios.heavy_shares, 0.0)

    @property
    def sds(self) -> Vector:
        """The marginal SDs of the log numbers, to first order."""
        loadings = np.eye(len(self.log_means))[:, :-1] - self._proportions[:-1]
        variances = (loadings[..., None] * self.ratios.covariance * loadings[:, None]).sum((1, 2))
        return jnp.sqrt(variances + self.total_sd**2)

    def _error_in_total(self, errors: Vector) -> Array:
        return jnp.log((self._proportions * jnp.exp(errors)).sum())

    def innovations(self, errors: Vector, known: Bool[Array, " element"]) -> tuple[Vector, Vector]:
        """Return the innovations of the log ratios and then the error in the sum, with their SDs.

        Every error must have a value, since each innovation depends on several.
        """
        innovations, sds = self.ratios.innovations(errors[:-1] - errors[-1], known[:-1])
        return jnp.append(innovations, self._error_in_total(errors)), jnp.append(sds, self.total_sd)

    def draw(self, key: Array) -> Vector:
        """Return one random vector of errors."""
        ratio_key, total_key = jax.random.split(key)
        errors = jnp.append(self.ratios.draw(ratio_key), 0.0)
        return errors - self._error_in_total(errors) + self.total_sd * jax.random.normal(total_key)


class Row(NamedTuple):
    """One row's errors, and the columns that they are for."""

    columns: slice
    errors: NormalErrors | LogisticNormalErrors


class IndependentRows(Sequential):
    """Observations whose rows are independent vectors of errors about `loc`. One row needs no first axis.

    A cell that is not `seen` is integrated out, which is exact for a normal. If it `is_latent`, it has
    instead its error in `latent`, and the caller must count that cell's density.
    """

    def __init__(
        self, loc: Array, rows: Sequence[Row], seen: Array, is_latent: Array, latent: Array
    ) -> None:
        self.loc, self.rows, self.seen = loc, rows, seen
        self._known, self._latent = seen | is_latent, jnp.where(is_latent, latent, 0.0)
        self.scale = self._joined([row.errors.sds for row in rows], 1.0)
        self.heavy_shares = None
        if any(row.errors.heavy_shares.any() for row in rows):
            self.heavy_shares = self._joined([row.errors.heavy_shares for row in rows], 0.0)
        super().__init__(self._conditionals, loc, loc.shape[-1])

    def _joined(self, vectors: Sequence[Array | np.ndarray], outside: float) -> Array:
        """Return the rows' vectors as one array, with `outside` in the columns that a row lacks."""
        width = self.loc.shape[-1]
        padded = [
            jnp.pad(x, (row.columns.start, width - row.columns.stop), constant_values=outside)
            for x, row in zip(vectors, self.rows, strict=True)
        ]
        return jnp.stack(padded).reshape(self.loc.shape)

    def innovations(self, value: Array) -> tuple[Array, Array]:
        """Return each cell's error less its mean given the cells before it, and the SD of that."""
        errors = jnp.atleast_2d(jnp.where(self.seen, value - self.loc, self._latent))
        known = jnp.atleast_2d(self._known)
        pairs = [
            row.errors.innovations(errors[i, row.columns], known[i, row.columns])
            for i, row in enumerate(self.rows)
        ]
        return self._joined([x for x, _ in pairs], 0.0), self._joined([x for _, x in pairs], 1.0)

    def _conditionals(self, value: Array) -> Normal:
        innovations, sds = self.innovations(value)
        return normal_or_heavy_tailed(value - innovations, sds, self.heavy_shares)

    @property
    def mean(self) -> Array:
        """The centre of each cell."""
        return self.loc

    @property
    def variance(self) -> Array:
        """The marginal variance of each cell, without any heavy tail."""
        return self.scale**2

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return one draw of every cell. `sample_shape` is ignored."""
        errors = [row.errors.draw(jax.random.fold_in(key, i)) for i, row in enumerate(self.rows)]
        return self.loc + self._joined(errors, 0.0)
