"""The later years' objective as a quadratic, and how it is carried back through one year.

z is all that a year depends on: its state, the parameters that all years share, and its own parameters.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfish import backend
from jaxfish.backend.fusion import kept
from jaxfish.backend.jacobians import Jacobian, Row, Terms, Whole, added, by_rows, shifted, whole

Blocks = list[Array]
"""A vector z in parts. If it has a state, that is the first."""

StageFunction = Callable[[Blocks, PyTree], tuple[Array, Blocks]]
"""A function of z and some other values that returns a cost and the next z."""

_LANES = 4  # z is padded to a multiple of this


class CostToGo(NamedTuple):
    """The later years' objective as a quadratic in z, with those years' own parameters at their optimum."""

    slope: Float[Array, " z"]
    gap: Float[Array, " z"]  # what the slope gains if those parameters stay where they are
    curvature: Float[Array, "z z"] | None  # None where an old factor is reused


def _starts(blocks: Sequence[Array]) -> list[int]:
    return np.cumsum([0, *map(len, blocks)]).tolist()


def joined(blocks: Blocks) -> Array:
    """Join blocks into one padded vector, without a concatenation, which would hinder XLA's vectorisation."""
    starts = _starts(blocks)
    vector = jnp.zeros(-(-starts[-1] // _LANES) * _LANES)
    for block, start in zip(blocks, starts, strict=False):
        vector = lax.dynamic_update_slice_in_dim(vector, block, start, 0)
    return vector


def _parted(vector: Array, like: Blocks) -> Blocks:
    return jnp.split(vector, _starts(like)[1:])[:-1]


def _per(slope: Array, state: Array, size: int) -> Array:
    """Return slope / state, padded to `size`.

    By this much the Hessian's diagonal in log(state) exceeds that in the state, in the state's units.
    """
    return shifted(jnp.where(state > 0, slope[: len(state)] / state, 0.0), 0, size)


def add_log_curvature(curvature: Array, slope: Array, state: Array) -> Array:
    """Return `curvature` with slope / state added to its diagonal.

    A quadratic whose gradient is lower by `slope` then has the same Hessian in log(state).
    """
    size = len(curvature)
    return curvature + jnp.where(np.eye(size, dtype=bool), _per(slope, state, size), 0.0)


def _stacked(parts: Sequence[Jacobian], blocks: Blocks, size: int) -> Terms:
    """Return the Jacobian of blocks laid end to end, from the Jacobian of each."""
    return added(
        *(
            {key if isinstance(key, Row) else key - start: shifted(x, start, size)}
            for part, start in zip(parts, _starts(blocks), strict=False)
            for key, x in (by_rows(part.matrix) if isinstance(part, Whole) else part).items()
        )
    )


def _total(arrays: Iterable[Array]) -> Array:
    return jnp.asarray(sum(arrays))


def _pulled_back(curvature: Array, jacobian: Terms, width: int) -> tuple[Array, Terms]:
    """Return J' P J for Jacobian J and curvature P: a matrix from J's diagonals, and outer products."""
    rows = {key: x for key, x in jacobian.items() if isinstance(key, Row)}
    diagonals = {key: x for key, x in jacobian.items() if isinstance(key, int)}
    scales = {key: shifted(x, key, width) for key, x in diagonals.items()}
    half = _total(x[:, None] * shifted(curvature, key, width, 0) for key, x in scales.items())
    matrix = _total(shifted(kept(half), key, width) * x for key, x in scales.items())
    terms: Terms = {}
    for row, column in rows.items():
        pushed = (curvature * column[:, None]).sum(0)
        partner = _total(shifted(x * pushed, key, width) for key, x in diagonals.items())
        terms[Row(partner)] = row.vector
        terms[row] = partner + sum((x * pushed).sum() * key.vector for key, x in rows.items())
    return matrix, terms


def before(
    stage: StageFunction, z: Blocks, other: PyTree, ahead: CostToGo, rough: Array, has_state: bool
) -> tuple[CostToGo, PyTree]:
    """Return the quadratic one stage earlier, and the gradient in `other`.

    If `rough`, the next state's logarithm is taken as linear (the Gauss-Newton approximation). That
    leaves out the curvature of a cap, which can make the Hessian far from positive definite.
    """
    after, pullback = jax.vjp(lambda z: stage(z, other)[1], z)
    gap, adjoint = joined(*pullback(_parted(ahead.gap, after))), _parted(ahead.slope, after)

    def slopes(adjoint: Blocks, z: Blocks) -> tuple[tuple[Blocks, Blocks], PyTree]:
        (_, after), pullback = jax.vjp(stage, z, other)
        slope, by_other = pullback((jnp.ones(()), adjoint))
        return (slope, after), by_other

    if ahead.curvature is None:
        (slope, _), by_other = slopes(adjoint, z)
        return CostToGo(joined(slope), gap, None), by_other

    left_out, counted = ([share * x for x in adjoint] for share in (rough, ~rough))
    (slope, _), linear, by_other = jax.linearize(partial(slopes, counted), z, has_aux=True)
    (missing,), width = pullback(left_out), len(gap)
    jacobians, starts = backend.current().jacobians(linear, z, width), _starts(z)
    hessian_rows, places = jacobians[: len(z)], dict(zip(map(id, z), starts, strict=False))
    moving: list[Jacobian] = [  # a block that is handed on unchanged is part of a diagonal
        {places[id(x)]: jnp.ones(len(x))} if id(x) in places else part
        for x, part in zip(stage(z, other)[1], jacobians[len(z) :], strict=True)
    ]
    later = add_log_curvature(ahead.curvature, left_out[0], after[0])
    matrix, terms = _pulled_back(later, _stacked(moving, after, len(later)), width)
    sparse = _stacked([{} if isinstance(x, Whole) else x for x in hessian_rows], z, width)
    log_curvature: Terms = {0: -_per(missing[0], z[0], width)} if has_state else {}
    curvature = matrix + whole(added(terms, sparse, log_curvature), width)
    for part, start in zip(hessian_rows, starts, strict=False):
        if isinstance(part, Whole):
            rows = curvature[start : start + len(part.matrix)] + part.matrix
            curvature = lax.dynamic_update_slice_in_dim(curvature, rows, start, 0)
    return CostToGo(joined([*map(jnp.add, slope, missing)]), gap, curvature), by_other
