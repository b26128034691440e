"""The Laplace approximation to the marginal likelihood, with its exact gradient and Hessian.

With J the joint negative log density, u* its minimum over the n random effects and H its Hessian
there, the objective is J(theta, u*) + log det H / 2 - n log(2 pi) / 2. Where the problem asks not to
integrate, or has no random effects, it is J(theta, u*) alone: the penalised likelihood.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfish import backend
from jaxfish.inference import banded, derivatives, parameters, tangents
from jaxfish.inference.banded import Factor, Matrix, Vector
from jaxfish.inference.density import HALF_LOG_2PI, Density
from jaxfish.inference.execution import execution_for
from jaxfish.inference.optimise import Curvature, Evaluate, Point

NEWTON_STEPS = 150
FULL_PRECISION = 1e-14  # a decrement that leaves only rounding error
FIRST_DAMPING, LEAST_DAMPING = 1e-2, 1e-4
COLUMNS_AT_ONCE = 32  # of the Hessian; this bounds its memory


class NewtonStep(NamedTuple):
    """The second-order expansion of J about some value of the random effects, and the step that it gives."""

    latent: PyTree
    value: Float[Array, ""]
    step: PyTree  # the Newton step, to be subtracted
    decrement: Float[Array, ""]  # the step's squared length in standard errors
    definite: Bool[Array, ""]  # whether the Hessian is positive definite
    slope: PyTree = None
    factor: PyTree[Factor] = None


def _moved(latent: PyTree, step: PyTree, length: Array | float = 1.0) -> PyTree:
    return jax.tree.map(lambda x, by: x - length * by, latent, step)


def _expand(latent: Vector, value: Array, slope: Vector, hessian: Matrix) -> NewtonStep:
    factor = banded.factorise(hessian)
    step = banded.solve(factor, slope)
    decrement = banded.inner(slope, step)
    return NewtonStep(latent, value, step, decrement, factor.definite(), slope, factor)


class _Search(NamedTuple):
    last: NewtonStep
    best: PyTree
    lowest: Array  # J there
    step: PyTree  # from there
    length: Array  # the share of that step to try next
    damping: Array
    found: Array
    turns: Array


def find_mode(
    expand: Callable[[PyTree, Array], NewtonStep], blank: NewtonStep, precision: Array
) -> tuple[NewtonStep, Bool[Array, ""]]:
    """Minimise J over the random effects. Return the last expansion, and whether it is at the mode.

    This is Newton's method with backtracking, and with Marquardt's damping where J is not convex.

    Args:
        expand: Returns the expansion about some random effects, with some damping.
        blank: Has the initial random effects, an infinite value, and a step of zero.
        precision: The largest decrement that counts as the mode.
    """
    run = execution_for(blank.latent)
    xp, choose = run.xp, run.choose

    def iteration(search: _Search) -> _Search:
        _, best, lowest, step, length, damping, _, turns = search
        trial = _moved(best, step, length)
        last = expand(trial, damping)
        rounding = 1e-12 * (100 + abs(lowest))
        better = (last.value <= lowest + rounding) & xp.isfinite(last.value + last.decrement)
        near = better & last.definite & (last.decrement <= precision)
        # An indefinite Hessian's step is not taken: the same point is tried with more damping.
        accepted = trial, last.value, last.step, choose(last.definite, 1.0, 0.0)
        best, lowest, step, length = choose(better, accepted, (best, lowest, step, length / 4))
        less = choose(near | (damping < LEAST_DAMPING), 0.0, damping / 10)
        more = choose(damping > 0, 5 * damping, FIRST_DAMPING)
        changed = choose(better, choose(last.definite, less, more), 2 * damping)
        stuck = (~better & (length < 1e-6)) | (damping > 1e6)
        turns = choose(stuck, NEWTON_STEPS, turns + 1)
        return _Search(last, best, lowest, step, length, changed, near & (damping == 0), turns)

    zero, no, none = xp.zeros(()), xp.array(False), xp.zeros((), int)
    start = _Search(blank, blank.latent, blank.value, blank.step, zero, zero, no, none)
    search = run.while_loop(lambda x: ~x.found & (x.turns < NEWTON_STEPS), iteration, start)
    return search.last, search.found


def _mode(
    density: Density, theta: Array, latent: Vector, precision: Array
) -> tuple[NewtonStep, Bool[Array, ""]]:
    """Run `find_mode` on a density, from `latent`."""
    differentiate = backend.current().hoist(partial(derivatives.expand, density, theta), latent)

    def expanded(at: tuple[Vector, Array]) -> NewtonStep:
        value, slope, hessian = differentiate(at[0])
        return _expand(at[0], value, slope, banded.add_damping(hessian, at[1]))

    expand = (
        backend.current().streamline(expanded, (latent, jnp.zeros(())))
        if density.wide
        else expanded
    )
    zeros, infinity = jax.tree.map(jnp.zeros_like, latent), jnp.full((), jnp.inf, float)
    factor = banded.blank_factor(latent)
    blank = NewtonStep(latent, infinity, zeros, infinity, jnp.array(False), zeros, factor)
    return find_mode(lambda *at: expand(at), blank, precision)


def _objective(density: Density, theta: Array, near: NewtonStep) -> tuple[Array, Array]:
    """Return the objective and its gradient: exact at the mode, and corrected for the step still to go."""
    value = near.value - near.decrement / 2
    if not density.problem.integrate:
        return value, derivatives.shifted_gradient(density, theta, near.latent, near.step)
    # d log det H = trace(H^-1 dH), and only the blocks of H^-1 where H has blocks are needed.
    inverse = banded.selected_inverse(near.factor)
    by_theta, by_latent = derivatives.trace_gradient(density, theta, near.latent, inverse)
    # The mode moves with theta, and the determinant with the mode.
    pull = banded.solve(near.factor, by_latent)
    shift = jax.tree.map(jnp.add, pull, near.step)
    gradient = by_theta + derivatives.shifted_gradient(density, theta, near.latent, shift)

    return value + _volume(density, near) - banded.inner(pull, near.slope), gradient


def _volume(density: Density, near: NewtonStep) -> Array:
    """Return log det H / 2 - n log(2 pi) / 2, which the Laplace approximation adds to J."""
    count = density.random.sum() * near.latent.chain.shape[1]
    count += parameters.free(density.problem.random_effects).sum()
    return near.factor.log_determinant() / 2 - count * HALF_LOG_2PI


def marginal(density: Density, theta: Array, latent: Vector) -> Array:
    """Return the marginal negative log-likelihood, or NaN if no mode is found from `latent`."""
    near, converged = _mode(density, theta, latent, jnp.array(FULL_PRECISION))
    return jnp.where(converged, near.value + _volume(density, near), jnp.nan)


def objective(density: Density) -> tuple[Evaluate, Curvature]:
    """Return the `evaluate` and `curvature` functions that `optimise.minimise` needs."""
    if density.has_latent:
        return partial(evaluate, density), partial(curvature, density)
    # Tracing the gradient once serves both, and takes what the data alone give out of the search.
    traced = backend.current().hoist(
        jax.value_and_grad(lambda theta: density(theta, density.latent)), density.theta
    )
    slope = (
        backend.current().streamline(traced, density.theta)
        if density.model._has_large_arrays
        else traced
    )

    def gradient(theta: Array) -> tuple[Array, tuple[()]]:
        return traced(theta)[1], ()

    def plain_curvature(point: Point) -> tuple[Point, Array, Vector]:
        n = point.x.size
        if density.model._has_large_arrays:
            directions = jnp.diag(parameters.free(density.problem.fixed_effects) * 1.0)
            _, blocks, _ = backend.current().one_direction_at_a_time(gradient, point.x, directions)
            hessian = blocks[..., 0]
        else:
            _, blocks, _ = backend.current().along(gradient, point.x, jnp.eye(n))
            hessian = lax.collapse(blocks.swapaxes(1, 2), 0, 2)[:n]
        return (
            point,
            (hessian + hessian.T) / 2,
            jax.tree.map(lambda x: jnp.zeros((n, *x.shape)), point.carried),
        )

    def plain(theta: Array, latent: Vector, _: Array) -> Point:
        value, gradient = slope(theta)
        return Point(theta, value, gradient, latent)

    return plain, plain_curvature


def evaluate(density: Density, theta: Array, latent: Vector, precision: Array) -> Point:
    """Return the objective, to about `precision`, and its gradient. The mode is sought from `latent`."""
    near, converged = _mode(density, theta, latent, precision)
    objective = partial(_objective, density, theta)
    prepared = backend.current().streamline(objective, near) if density.wide else objective
    value, gradient = prepared(near)
    return Point(
        theta, jnp.where(converged, value, jnp.inf), gradient, _moved(near.latent, near.step)
    )


def following_data(density: Density, theta: Array, mode: Vector) -> tuple[Array, Vector]:
    """Return the gradient in theta and the mode, in forms whose derivatives in the data are exact too."""
    if not density.has_latent:
        return jax.grad(density)(theta, mode), mode
    mode = following_mode(density, theta, mode)
    return _on_path(density, theta, mode)[1], mode


def following_mode(density: Density, theta: Array, mode: Vector) -> Vector:
    """Return `mode` unchanged in value, but with its implicit derivatives in theta and in the data."""
    if not density.has_latent:
        return mode
    return _moved(
        mode, tangents.change(_expand(mode, *derivatives.expand(density, theta, mode)).step)
    )


def _on_path(density: Density, theta: Array, latent: Vector) -> tuple[Array, Array]:
    """Return the objective and its gradient, where `latent` is the mode for this theta."""
    # The Newton step is zero all along the path; leaving out its derivative saves compilation.
    near = _expand(latent, *derivatives.expand(density, theta, latent))
    return _objective(density, theta, near._replace(step=lax.stop_gradient(near.step)))


def curvature(density: Density, point: Point) -> tuple[Point, Float[Array, "n n"], Vector]:
    """Return the point evaluated afresh, the exact Hessian there, and the mode's derivative in theta.

    The gradient's formula is exact along the path of modes, so its derivative along that path is too.
    """
    theta, latent = point.x, point.carried

    def column(direction: Array) -> tuple[tuple[Array, Array], Array, Vector]:
        (_, _, hessian), (_, mixed_derivative, _) = jax.jvp(
            lambda t: derivatives.expand(density, t, latent), (theta,), (-direction,)
        )
        dmode_dtheta = banded.solve(banded.factorise(hessian), mixed_derivative)
        fresh, (_, change) = jax.jvp(
            partial(_on_path, density), (theta, latent), (direction, dmode_dtheta)
        )
        return fresh, change, dmode_dtheta

    if density.wide:  # whose years fill the vector units already
        fresh, hessian, dmode_dtheta = lax.map(
            backend.current().streamline(column, theta), jnp.eye(theta.size)
        )
    else:
        blocks = -(-theta.size // COLUMNS_AT_ONCE)
        width = -(-theta.size // blocks)
        directions = jnp.eye(blocks * width, theta.size).reshape(blocks, width, theta.size)
        fresh, *columns = lax.map(jax.vmap(column, out_axes=(None, 0, 0)), directions)
        hessian, dmode_dtheta = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: theta.size], columns)
    value = jnp.where(jnp.isfinite(point.value), fresh[0][0], jnp.inf)
    return Point(theta, value, fresh[1][0], latent), (hessian + hessian.T) / 2, dmode_dtheta
