"""Solvers for the equations inside a population model.

Newton's answers have exact derivatives, by the implicit function theorem. Those of `bisect` have none.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfish.population.arrays import NumberOrArray

Vector = Float[Array, " n"]
Equations = Callable[[Vector], Vector]
Record = TypeVar("Record")
# A search's point, the two ends of its bracket, its last relative step and its count of steps.
_Bracket = tuple[Vector, Vector, Vector, Array, Array]
_UNROLLED = 3  # the most equations whose elimination is written out, which is faster than a loop
_STEPS, _PRECISION, _ORDERS = 60, 1e-12, 2
_DESCENTS, _LENGTHS = 12, np.array([0.0, 1.0, 0.3, 0.1, 0.01])


def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Invert a matrix that needs no pivoting, by Gauss-Jordan elimination in a compiled loop."""
    index = jnp.arange(len(matrix))

    def eliminate(matrix: Array, k: Array) -> tuple[Array, None]:
        row, column = (lax.dynamic_index_in_dim(matrix, k, axis, False) for axis in (0, 1))
        row = jnp.where(index == k, 1.0, row) / row[k]
        rest = jnp.where(index == k, 0.0, matrix) - column[:, None] * row
        return jnp.where(index[:, None] == k, row, rest), None

    return lax.scan(eliminate, matrix, index)[0]


def _eliminate(matrix: Float[Array, "n n"], right: Vector) -> Vector:
    """Solve a few equations that need no pivoting. A call to LAPACK would cost more than they do."""
    if len(right) > _UNROLLED:
        return (_inverse(matrix) * right).sum(1)
    rows, values = list(matrix), list(right)
    for k in range(len(rows)):
        rows[k], values[k] = rows[k] / rows[k][k], values[k] / rows[k][k]
        for i in set(range(len(rows))) - {k}:
            rows[i], values[i] = rows[i] - rows[i][k] * rows[k], values[i] - rows[i][k] * values[k]
    return jnp.stack(values)


def root(equations: Equations, start: Vector) -> Vector:
    """Solve a few coupled equations whose unknowns are logs and whose Jacobian is near the identity."""

    def search(equations: Equations, x: Vector) -> Vector:
        def newton(state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            x, _, count = state
            step = _eliminate(jax.jacfwd(equations)(x), equations(x))
            return x - step, jnp.abs(step).max(), count + 1

        def going(state: tuple[Vector, Array, Array]) -> Array:
            # Newton's method converges quadratically, so the error is about the last step squared.
            return (state[1] ** 2 > _PRECISION**1.5) & (state[2] < _STEPS)

        return lax.while_loop(going, newton, (x, jnp.ones(()), jnp.zeros((), int)))[0]

    def tangent(linear: Equations, right: Vector) -> Vector:
        return _eliminate(jax.jacfwd(linear)(start), right)

    return lax.custom_root(equations, start, search, tangent)


def crossings(equations: Equations, lower: Vector, upper: Vector) -> Vector:
    """Solve independent scalar equations, each of which is positive at `lower` and not at `upper`.

    A Newton step that would leave the bracket is replaced by bisection.
    """
    ones = jnp.ones_like(lower)

    def search(equations: Equations, x: Vector) -> Vector:
        def narrow(state: _Bracket) -> _Bracket:
            x, lower, upper, _, count = state
            value, slope = jax.jvp(equations, (x,), (ones,))
            lower, upper = jnp.where(value > 0, x, lower), jnp.where(value > 0, upper, x)
            newton = x - value / slope
            moved = jnp.where((newton >= lower) & (newton <= upper), newton, (lower + upper) / 2)
            return moved, lower, upper, jnp.abs(moved / x - 1).max(), count + 1

        def going(state: _Bracket) -> Array:
            return (state[3] > _PRECISION) & (state[4] < _STEPS)

        return lax.while_loop(going, narrow, (x, lower, upper, jnp.ones(()), jnp.zeros((), int)))[0]

    return lax.custom_root(equations, (lower + upper) / 2, search, lambda g, y: y / g(ones))


def invert(
    rising: Callable[[Array], Array], value: Array, highest: NumberOrArray
) -> Float[Array, ""]:
    """Return the x from 0 to `highest` at which a rising function has this value, or else the nearer end.

    It gives the F that takes a catch, where the catch equation alone does not determine that catch.
    """
    most = jnp.full(1, highest)

    def shortfall(x: Vector) -> Vector:
        return (value - rising(x[0]))[None]

    is_below, is_above = shortfall(0 * most) <= 0, shortfall(most) >= 0
    lower = lax.stop_gradient(jnp.where(is_below | is_above, most, 0.0))  # which ends the search
    return jnp.where(is_below, 0.0, jnp.where(is_above, most, crossings(shortfall, lower, most)))[0]


def bisect(
    excess: Callable[[Array], tuple[Array, Record]], lower: Array, upper: Array, halvings: int
) -> tuple[Array, Record]:
    """Narrow the brackets of independent equations, each of which is positive below its root.

    Args:
        excess: A function from a point to the equations' values, and to anything else worth keeping.
        lower: The lower end of each bracket.
        upper: The upper end of each bracket.
        halvings: The number of steps.

    Returns:
        The lower end of each final bracket, and what `excess` kept at the last point that was tried.
    """

    def halve(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Record]:
        lower, upper = ends
        middle = (lower + upper) / 2
        value, record = excess(middle)
        return (jnp.where(value > 0, middle, lower), jnp.where(value > 0, upper, middle)), record

    (lower, _), records = lax.scan(halve, (lower, upper), length=halvings)
    return lower, jax.tree.map(lambda x: x[-1], records)


def fixed_point(affine: Equations, slope: Float[Array, "n n"]) -> Vector:
    """Return the x for which x = affine(x).

    `slope` is the matrix of that map, and each of its columns must sum to less than 1. It only guides
    the steps and is not differentiated. The first step gives the exact value, and each further step
    makes one more order of derivative exact, up to the second.
    """
    inverse = _inverse(jnp.eye(len(slope)) - lax.stop_gradient(slope))

    def chord(x: Vector, _: None) -> tuple[Vector, None]:
        return x + (inverse * (affine(x) - x)).sum(1), None

    first = lax.stop_gradient(chord(jnp.zeros(len(slope)), None)[0])
    return lax.scan(chord, first, length=_ORDERS)[0]


def lowest(cost: Callable[[Vector], Array], tried: Float[Array, "point n"]) -> Vector:
    """Return the minimiser of a smooth function of a few variables, within the box that `tried` spans.

    Newton's method starts from the best of those points. Only its last step is differentiated, which
    gives the first derivative of the minimiser.
    """
    tried = lax.stop_gradient(tried)
    lower, upper, eye = tried.min(0), tried.max(0), jnp.eye(tried.shape[1])

    def best(points: Array) -> Vector:
        costs = lax.stop_gradient(jax.vmap(cost)(points))
        return points[jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))]

    def newton(x: Vector) -> tuple[Vector, Vector]:
        slope, hessian = jax.grad(cost)(x), lax.stop_gradient(jax.jacfwd(jax.grad(cost))(x))
        free = ~(((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0)))
        slope, hessian = (
            jnp.where(free, slope, 0.0),
            jnp.where(free & free[:, None], hessian, eye),
        )
        return _eliminate(hessian + 1e-300 * eye, slope), slope / (
            jnp.abs(hessian * eye).sum(0) + 1e-300
        )

    def improve(_: Array, x: Vector) -> Vector:
        # Where the function is not convex, only the second direction is sure to lead down.
        steps = jnp.concatenate([_LENGTHS[:, None] * step for step in newton(x)])
        return lax.stop_gradient(best(jnp.clip(x - steps, lower, upper)))

    x = lax.fori_loop(0, _DESCENTS, improve, best(tried))
    step = newton(x)[0]
    return x - step + lax.stop_gradient(jnp.where(jnp.abs(step).max() < 1e-4, 0.0, step))
