"""Algebra for dense matrices, in operations that can be part of a kernel."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree
from scipy.linalg import lapack

from jaxfish.backend.fusion import kept

Square = Float[Array, "n n"]
SMALL = 4  # rows of a matrix that is multiplied element by element
_FEW = 16
_LEAST = 1e-9
_PANEL = 8  # pivots for each pass over a large matrix, whose cost is mostly that of reading it


def product(a: Float[Array, "*b i k"], b: Float[Array, "*b k j"]) -> Float[Array, "*b i j"]:
    """Return a @ b. Small matrices are multiplied and summed, which XLA fuses, whereas a dot is a call."""
    if a.shape[-1] == 1:
        return a * b
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2) if a.shape[-1] <= SMALL else a @ b


def apply(
    a: Float[np.ndarray | Array, "*b i k"], x: Float[np.ndarray | Array, "*b k"]
) -> Float[Array, "*b i"]:
    """Return the product of a matrix and a vector, over any batch axes."""
    return jnp.sum(a * x[..., None, :], -1)


def weighted_sum(weights: Float[Array, " k"], rows: Float[Array, "k ..."]) -> Array:
    """Return the weighted sum of the rows.

    XLA does not vectorise a sum over the first axis, so a few rows are added one by one.
    """
    if not 0 < len(rows) <= _FEW:
        return (weights.reshape(-1, *(1,) * (rows.ndim - 1)) * rows).sum(0)
    return reduce(jnp.add, map(jnp.multiply, kept(weights), rows))


class Inverse(NamedTuple):
    """The inverse of a symmetric matrix or, if that is not definite, of one with a raised diagonal."""

    inverse: Square
    pivots: Float[Array, " n"]  # all positive if it is definite
    root: Square  # root @ root.T is the inverse


def _raised(pivot: Array, scale: Array) -> Array:
    """Replace a pivot that is not positive by one of the matrix's own scale."""
    return jnp.where(pivot > 0, pivot, jnp.where(scale == 0, 1.0, jnp.abs(scale)) - pivot)


def sweep(matrix: Square, scales: Float[Array, " n"], gently: bool = False) -> Inverse:
    """Invert a symmetric matrix by Gauss-Jordan elimination, rescaled so that the diagonal `scales` become 1.

    A pivot that is not positive is raised. `gently` raises it no more than stability needs (Gill and
    Murray), and so keeps long steps along a ridge of negative curvature. The scales must then be the
    matrix's own diagonal.
    """
    n = len(matrix)
    width = n if n < 2 * _PANEL else _PANEL
    size = -(-n // width) * width
    index, units = jnp.arange(size), kept(lax.rsqrt(jnp.where(scales == 0, 1.0, jnp.abs(scales))))

    def eliminate(panel: Array, at: tuple[Array, Array]) -> tuple[Array, PyTree]:
        # One outer product clears the pivot's row and column and leaves the inverse's in their
        # place, with an error in the corner that is put right at the end.
        row, k = at
        column = lax.dynamic_index_in_dim(panel, row, keepdims=False)
        pivot = jnp.where(k < n, column[k], 1.0)
        used = _raised(pivot, jnp.ones(()))
        if gently:  # no definite matrix has a pivot below the square of an element after it
            least = jnp.where(index > k, column**2, 0.0).max()
            used = jnp.where(pivot > least, pivot, jnp.maximum(jnp.abs(pivot), least) + _LEAST)
            pivot = jnp.where(pivot > least, pivot, -jnp.abs(pivot))
        left = kept(jnp.where(index == k, used - 1, column))
        right = kept(left * (1 / used))
        in_panel = lax.dynamic_slice_in_dim(left, k - row, width)
        return panel - in_panel[:, None] * right, (
            left,
            right,
            jnp.stack([pivot, used, used - column[k]]),
        )

    def clear(swept: Array, first: Array) -> tuple[Array, PyTree]:
        rows = jnp.arange(width)
        panel = lax.dynamic_slice_in_dim(swept, first, width)
        _, (left, right, pivots) = lax.scan(eliminate, panel, (rows, first + rows))
        changes = [left[i, :, None] * right[i] for i in range(width)]
        return swept - sum(changes[1:], changes[0]), (left, pivots)

    scaled = jnp.pad(matrix * units * units[:, None], (0, size - n))
    swept, (columns, pivots) = lax.scan(clear, scaled, index[::width])
    columns, (i, j) = columns.reshape(size, size)[:n, :n].T, (index[:n, None], index[:n])
    pivots, used, added = pivots.reshape(size, 3)[:n].T
    inverse = jnp.where(i == j, 2 - added, 0.0) - swept[:n, :n]
    root = jnp.where(i < j, columns, -1.0 * (i == j)) * units[:, None] * kept(lax.rsqrt(used))
    return Inverse(inverse * units * units[:, None], pivots / units**2, root)


def invert_in_numpy(matrix: Float[np.ndarray, "n n"]) -> Inverse:
    """Return `sweep(matrix, diagonal(matrix))` for a NumPy array, by way of its Cholesky factor."""
    scales = np.abs(np.diagonal(matrix))
    units = 1 / np.sqrt(np.where(scales == 0, 1.0, scales))
    factor, pivots = matrix * units * units[:, None], np.empty(len(matrix))
    for k in range(len(matrix)):
        column = factor[k:, k] - factor[k:, :k] @ factor[k, :k]
        pivots[k] = column[0]
        column[0] = column[0] if column[0] > 0 else 1 - column[0]
        factor[k:, k] = column / np.sqrt(column[0])
    root = -units[:, None] * np.tril(lapack.dtrtri(factor, lower=True)[0]).T
    return Inverse(root @ root.T, pivots / units**2, root)  # type: ignore[arg-type]


@jax.custom_jvp
def _inverse(matrix: Square, scales: Square) -> tuple[Square, Array]:
    return sweep(matrix, jnp.diagonal(scales))[:2]


@_inverse.defjvp
def _inverse_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple, tuple]:
    inverse, pivots = _inverse(*primals)
    change = -product(product(inverse, tangents[0]), inverse)
    return (inverse, pivots), (change, jnp.zeros_like(pivots))


def invert(matrix: Square, scales: Square) -> tuple[Square, Float[Array, " n"]]:
    """Return the inverse of a symmetric matrix, which can be differentiated, and the pivots.

    If it is not definite, its diagonal is raised by about that of `scales`, so that the inverse still
    gives a direction of descent.
    """
    if len(matrix) <= 1:
        return lax.reciprocal(_raised(matrix, scales)), matrix.reshape(len(matrix))
    return _inverse(matrix, scales)


@jax.custom_jvp
def _root(matrix: Square) -> Square:
    return sweep(matrix, jnp.diagonal(matrix)).root


@_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root, eye = _root(*primals), np.eye(len(tangents[0]))
    upper = product(product(root.T, tangents[0]), root) * (np.tri(len(eye)).T - eye / 2)
    return root, -product(root, upper)


def inverse_and_root(matrix: Square) -> tuple[Square, Square]:
    """Return the inverse of a positive definite matrix, and a triangular root of that inverse.

    Both can be differentiated.
    """
    if len(matrix) == 1:
        return lax.reciprocal(matrix), lax.rsqrt(matrix)
    root = _root(matrix)
    return product(root, root.T), root
