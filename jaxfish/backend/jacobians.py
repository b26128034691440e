"""Jacobians in a vector z, each kept as a dense matrix or as a few diagonals and outer products."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

FEW = 4  # elements, up to which an array's Jacobian is kept whole


class Row:
    """The gradient of one scalar in z. As a dict key it is compared by identity."""

    def __init__(self, vector: Float[Array, " z"]) -> None:
        self.vector = vector


class Whole(NamedTuple):
    """A dense Jacobian, with z along its last axis."""

    matrix: Array


Terms = dict[Row | int, Array]
"""A Jacobian as a sum of outer products and diagonals.

Each array has the shape of the value that is differentiated. It multiplies a `Row` or, for an integer key
k, the element of z that lies k places after its own place along the last axis.
"""

Jacobian = Terms | Whole


def shifted(x: Array, by: int, size: int, axis: int = -1) -> Array:
    """Shift an array `by` places along an axis, and cut that axis or fill it with zeros to `size`."""
    config = [(0, 0, 0)] * x.ndim
    config[axis] = by, size - by - x.shape[axis], 0
    return jax.lax.pad(x, jnp.zeros(()), config)


def whole(jacobian: Jacobian, width: int) -> Array:
    """Return a Jacobian as a dense matrix."""
    if isinstance(jacobian, Whole):
        return jacobian.matrix
    parts = [
        x[..., None] * key.vector
        if isinstance(key, Row)
        else jnp.where(np.eye(x.shape[-1], width, key, bool), x[..., None], 0.0)
        for key, x in jacobian.items()
    ]
    return sum(parts[1:], parts[0])


def by_rows(matrix: Array) -> Terms:
    """Convert a dense Jacobian to terms, with one outer product for each element."""
    shape, rows = matrix.shape[:-1], matrix.reshape(-1, matrix.shape[-1])
    return {
        Row(row): jnp.asarray(x.reshape(shape))
        for row, x in zip(rows, np.eye(len(rows)), strict=True)
    }


def added(*sums: Terms) -> Terms:
    """Add Jacobians, merging the terms that have the same key."""
    total: Terms = {}
    for key, x in (term for terms in sums for term in terms.items()):
        total[key] = total[key] + x if key in total else x
    return total
