"""Algebra for the Hessian of a state-space model: block tridiagonal, with a thin border.

        [ D0  B0'          C0 ]
    H = [ B0  D1  B1'      C1 ]     D, B: the chain of states, one block a year
        [     B1  D2       C2 ]     C, E: random effects that every year may share
        [ C0' C1' C2'      E  ]

Every operation costs time in proportion to the years. None calls LAPACK, whose batched calls can
deadlock XLA's thread pool, start BLAS threads, and keep a loop from compiling to a kernel.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfish.backend.fusion import kept
from jaxfish.inference.dense import apply, inverse_and_root, invert, product, sweep


class Vector(NamedTuple):
    """One value for each state and each shared random effect. Either part may be empty."""

    chain: Float[Array, "year state"]
    border: Float[Array, " effect"]


class Matrix(NamedTuple):
    """The blocks of a symmetric matrix. `below[t]` is block (t + 1, t); the last one is zero."""

    diagonal: Float[Array, "year state state"]
    below: Float[Array, "year state state"]
    edge: Float[Array, "year state effect"]
    corner: Float[Array, "effect effect"]


class Factor(NamedTuple):
    """A block LDL' factorisation of a matrix or, if that is not definite, of one with a raised diagonal."""

    inverses: Float[Array, "year state state"]  # of the chain's Schur complements
    gains: Float[Array, "year state state"]  # below @ inverses
    pivots: Float[Array, "year state"]
    spread: Float[Array, "year state effect"]  # chain^-1 @ edge
    corner_inverse: Float[Array, "effect effect"]
    corner_pivots: Float[Array, " effect"]

    def definite(self) -> Bool[Array, ""]:
        """Return whether the matrix is positive definite."""
        return (self.pivots > 0).all() & (self.corner_pivots > 0).all()

    def log_determinant(self) -> Float[Array, ""]:
        """Return the log determinant, if the matrix is positive definite.

        Its derivative is not exact: use `selected_inverse` for that.
        """
        pivots = self.pivots.ravel()
        if pivots.size % 4 == 0:  # the logarithm is not vectorised, so take fewer
            pivots = math.prod(jnp.split(pivots, 4), start=jnp.ones(()))
        return jnp.log(pivots).sum() + jnp.log(self.corner_pivots).sum()


def blank_factor(like: Vector) -> Factor:
    """Return a placeholder factor of the right shape, to start a loop with."""
    (years, states), effects = like.chain.shape, like.border.size
    blocks, corner = jnp.zeros((years, states, states)), jnp.zeros((effects, effects))
    spread = jnp.zeros((years, states, effects))
    return Factor(blocks, blocks, like.chain, spread, corner, like.border)


def inner(a: Vector, b: Vector) -> Float[Array, ""]:
    """Return the inner product of two vectors."""
    return (a.chain * b.chain).sum() + (a.border * b.border).sum()


def add_damping(matrix: Matrix, share: Float[Array, ""]) -> Matrix:
    """Return the matrix with Marquardt's damping: each diagonal element is raised by `share` of its size."""

    def raised(blocks: Array) -> Array:
        return blocks + share * np.eye(blocks.shape[-1]) * jnp.abs(blocks)

    return matrix._replace(diagonal=raised(matrix.diagonal), corner=raised(matrix.corner))


def _solve_chain(inverses: Array, gains: Array, right: Array) -> Array:
    """Solve the block tridiagonal system by forward and back substitution."""
    if right.size == 0:
        return right

    def forward(carried: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, value = year
        return apply(gain, value - carried), value - carried

    def backward(later: Array, year: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, gain, value = year
        solved = apply(inverse, value) - apply(gain.T, later)
        return solved, solved

    zero = jnp.zeros_like(right[0])
    reduced = lax.scan(forward, zero, (gains, right))[1]
    return lax.scan(backward, zero, (inverses, gains, reduced), reverse=True)[1]


@jax.custom_jvp
def _eliminate(block: Array, below: Array, scales: Array) -> tuple[Array, Array, Array, Array]:
    """Return a block's inverse, its gain, what it subtracts from the next block, and its pivots.

    These are computed from a root of the inverse. Through the inverse itself, rounding error would grow
    as the fourth power of a small process error.
    """
    inverse, pivots, root = sweep(block, scales)
    half = product(below, root)
    return inverse, product(half, root.T), product(half, half.T), pivots


@_eliminate.defjvp
def _eliminate_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    outputs, (by_block, by_below, _) = _eliminate(*primals), tangents
    inverse, gain, _, pivots = outputs
    push = by_below - product(gain, by_block)
    by_fill = product(push, gain.T) + product(gain, by_below.T)
    by_inverse = -product(product(inverse, by_block), inverse)
    return outputs, (by_inverse, product(push, inverse), by_fill, jnp.zeros_like(pivots))


def eliminate_chain(matrix: Matrix) -> tuple[Array, Array, Array, Array, Array]:
    """Eliminate the chain year by year.

    Returns:
        The `inverses`, `gains`, `pivots` and `spread` of a `Factor`, and the corner's Schur complement.
    """

    def eliminate(fill: Array, year: tuple[Array, Array]) -> tuple[Array, tuple]:
        block, below = year
        if len(block) > 1:
            inverse, gain, fill, pivots = _eliminate(block - fill, below, jnp.diagonal(block))
            return fill, (inverse, gain, pivots)
        inverse, pivots = invert(block - fill, block)
        return below * inverse * below, (inverse, below * inverse, pivots)

    inverses, gains, spread, corner = matrix
    pivots = jnp.zeros(inverses.shape[:2])
    if matrix.diagonal.size:
        _, (inverses, gains, pivots) = lax.scan(
            eliminate, jnp.zeros_like(matrix.diagonal[0]), (matrix.diagonal, matrix.below)
        )
    if matrix.edge.size:
        spread = jax.vmap(_solve_chain, (None, None, 2), 2)(inverses, gains, matrix.edge)
        if spread.shape[1] == 1:  # as sums over a last axis, which a kernel vectorises
            corner = corner - apply(kept(spread[:, 0].T)[None], kept(matrix.edge[:, 0].T))
        else:
            corner = corner - jnp.einsum("tsi,tsj->ij", matrix.edge, spread)
    return inverses, gains, pivots, spread, corner


def factorise(matrix: Matrix) -> Factor:
    """Factorise the matrix by eliminating the chain and then the border."""
    inverses, gains, pivots, spread, corner = eliminate_chain(matrix)
    return Factor(inverses, gains, pivots, spread, *invert(corner, matrix.corner))


def solve(factor: Factor, right: Vector) -> Vector:
    """Return H^-1 @ right."""
    chain = _solve_chain(factor.inverses, factor.gains, right.chain)
    if right.border.size == 0:
        return Vector(chain, right.border)
    reduced = right.border - (factor.spread * right.chain[..., None]).sum((0, 1))
    border = apply(factor.corner_inverse, reduced)
    return Vector(chain - apply(factor.spread, border), border)


def scaled_normal(factor: Factor) -> Callable[[Vector], Vector]:
    """Return the linear map that gives independent standard normal values the covariance H^-1."""

    def root(inverse: Array) -> Array:
        return product(inverse, inverse_and_root(inverse)[1]) if inverse.size else inverse

    roots, corner_root = lax.map(root, factor.inverses), root(factor.corner_inverse)

    def backward(later: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, noise = year
        state = noise - apply(gain.T, later)
        return state, state

    def scaled(normal: Vector) -> Vector:
        noise, border = apply(roots, normal.chain), apply(corner_root, normal.border)
        chain = lax.scan(backward, 0 * noise[0], (factor.gains, noise), reverse=True)[1]
        return Vector(chain - apply(factor.spread, border), border)

    return scaled


def selected_inverse(factor: Factor) -> Matrix:
    """Return the blocks of H^-1 where H itself has blocks, by Takahashi's recursion."""

    def backward(later: Array, year: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        inverse, gain = year
        below = -product(later, gain)
        block = inverse - product(gain.T, below)
        return block, (block, below)

    diagonal, below, edge = factor.inverses, factor.gains, factor.spread
    if diagonal.size:
        _, (diagonal, below) = lax.scan(
            backward, jnp.zeros_like(diagonal[0]), (factor.inverses, factor.gains), reverse=True
        )
    if edge.size:
        edge = -factor.spread @ factor.corner_inverse
        following = jnp.concatenate([edge[1:], jnp.zeros_like(edge[:1])])
        diagonal = diagonal - edge @ factor.spread.mT
        below = below - following @ factor.spread.mT
    return Matrix(diagonal, below, edge, factor.corner_inverse)
