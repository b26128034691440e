"""Derivatives of the joint density J that use its structure.

Each year's term is differentiated on its own, in its two states, and the results are assembled. That
keeps the work linear in the years and, just as important, the compiled program small. Derivatives in
the border, the few random effects that all years share, are taken through the whole of J.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxfish import backend
from jaxfish.backend.interface import YearHessian
from jaxfish.inference import parameters
from jaxfish.inference.banded import Matrix, Vector
from jaxfish.inference.density import Density, by_row, following, traced_once
from jaxfish.inference.model import Values


def jacobian(function: Callable[[Array], PyTree], x: Array) -> PyTree:
    """Return `jax.jacfwd(function)(x)`, without the axes of length one for a scalar, which hinder XLA."""
    if x.ndim == 0:
        return jax.jvp(function, (x,), (jnp.ones(()),))[1]
    return jax.jacfwd(function)(x)


@traced_once
def _blocks(density: Density, row: PyTree, p: Values, start: Array, end: Array) -> PyTree:
    """Return a year's Hessian blocks: in its start state, across both states, and in its end state."""
    by_start, across = jacobian(lambda x: jax.grad(density.term, (1, 2))(p, x, end, row), start)
    return by_start, across, jacobian(lambda x: jax.grad(density.term, 2)(p, start, x, row), end)


@traced_once
def _first_block(density: Density, p: Values, state: Array) -> Array:
    return jacobian(lambda x: jax.grad(density.first_term, 1)(p, x), state)


def _border_blocks(density: Density, theta: Array, latent: Vector) -> tuple[Array, Array]:
    """Return the Hessian's edge (states by shared effects) and corner (shared effects by themselves)."""
    if latent.border.size == 0:
        return jnp.zeros((*latent.chain.shape, 0)), jnp.zeros((0, 0))
    slope = jax.grad(density, 1)
    edge, corner = jax.jacfwd(lambda b: slope(theta, latent._replace(border=b)))(latent.border)
    return edge, corner


def each_year(density: Density, function: Callable[..., PyTree], *columns: PyTree) -> PyTree:
    """Map `function(row, *columns)` over the years. Rows of padding give zeros."""
    over = (
        partial(backend.current().vmap_last_axis, function) if density.wide else jax.vmap(function)
    )
    return jax.tree.map(partial(by_row, density.real), over(density.rows, *columns))


def _year_hessian(density: Density, p: Values, state: Array) -> YearHessian:
    """Return the backend's Hessian of a year's term, which is prepared once for each density."""
    if density.year_hessian is None:
        other, ends = (p, jax.tree.map(lambda x: x[0], density.rows)), (density.unravel(state),) * 2
        density.year_hessian = backend.current().year_hessian(
            lambda x, ends: density.parts(x[0], *ends, x[1]), other, ends
        )
    return density.year_hessian


def assemble(first: Array, by_start: Array, by_end: Array) -> Array:
    """Add up what the first term and the two neighbouring years contribute to each state."""
    return by_start + following(by_end, -1, first)


@jax.custom_jvp
def _sums(columns: list[Array]) -> list[Array]:
    """Sum columns of one shape in one loop, so that what they share is computed once."""
    zeros = [0.0] * len(columns)
    return list(lax.reduce(columns, zeros, partial(jax.tree.map, lax.add), (0,)))


_sums.defjvp(lambda primals, tangents: (_sums(*primals), _sums(*tangents)))


def sum_years(tree: Values) -> Values:
    """Sum each array along its first axis."""
    alike = defaultdict(list)
    total: Values = {}
    for name, x in tree.items():
        alike[x.shape].append(name)
    for names in alike.values():
        total.update(zip(names, _sums([tree[name] for name in names]), strict=True))
    return total


def _summed(density: Density, tree: Values) -> Values:
    return jax.tree.map(lambda x: x.sum(0), tree) if density.backwards else sum_years(tree)


def varying(density: Density, p: Values) -> Values:
    """Return the estimated parameters and derived quantities on which a year's term depends."""
    problem = density.problem
    held = problem.values.keys() - problem.free_parameters.keys()
    return {name: p[name] for name in sorted(density.used - held)}


@traced_once
def expand(density: Density, theta: Array, latent: Vector) -> tuple[Array, Vector, Matrix]:
    """Return J with its gradient and Hessian in the random effects.

    The Hessian is the identity for padding and for elements that are not random.
    """
    years, size = latent.chain.shape
    edge, corner = _border_blocks(density, theta, latent)
    diagonal = below = jnp.zeros((years, size, size))
    if size:
        p = density.values(theta, latent.border)
        states = density.states(p, latent.chain)

        def year(row: PyTree, start: Array, end: Array) -> PyTree:
            value, slopes = jax.value_and_grad(density.term, (1, 2))(p, start, end, row)
            if not density.wide:
                return value, slopes, _blocks(density, row, p, start, end)
            ends = density.unravel(start), density.unravel(end)
            return value, slopes, _year_hessian(density, p, start).pieces((p, row), ends)

        values, slopes, blocks = each_year(density, year, states, following(states))
        blocks = (
            _year_hessian(density, p, states[0]).blocks(blocks, years) if density.wide else blocks
        )
        value, first = jax.value_and_grad(density.first_term, 1)(p, states[0])
        value += values.sum() + density.priors(p)
        slope = Vector(assemble(first, *slopes).reshape(years, size), latent.border)
        diagonal = assemble(_first_block(density, p, states[0]), blocks[0], blocks[2])
        diagonal = by_row(density.random, diagonal.reshape(years, size, size), jnp.eye(size))
        below = blocks[1].reshape(years, size, size)
    if latent.border.size or not size:
        value, slope = jax.value_and_grad(density, 1)(theta, latent)
        corner += jnp.diag(~parameters.free(density.problem.random_effects))
    return value, slope, Matrix(diagonal, below, edge, corner)


@traced_once
def trace_gradient(
    density: Density, theta: Array, latent: Vector, weights: Matrix
) -> tuple[Array, Vector]:
    """Return the gradient of trace(weights @ H) / 2, in theta and in the random effects.

    A block off the diagonal occurs twice in H, and so is not halved.
    """
    total = jax.tree.map(jnp.zeros_like, (theta, latent))
    if latent.chain.size:
        p = density.values(theta, latent.border)
        states = density.states(p, latent.chain)
        shape = (len(states), *states.shape[1:] * 2)
        within, across = weights.diagonal.reshape(shape) / 2, weights.below.reshape(shape)

        def year(row: PyTree, ends: tuple[Array, Array], weight: PyTree) -> PyTree:
            def second(some: Values, *ends: Array) -> PyTree:
                if not density.wide:
                    return _blocks(density, row, p | some, *ends)
                return hessian.compressed((p | some, row), (*map(density.unravel, ends),))

            if density.wide:
                weight = (hessian := _year_hessian(density, p, ends[0])).weights(weight)
            return jax.vjp(second, varying(density, p), *ends)[1](weight)

        def once(theta: Array, border: Array, state: Array) -> tuple[Values, Array]:
            p = density.values(theta, border)
            return varying(density, p), _first_block(density, p, state)

        weight = within, across, following(within)
        by_p, *by_states = each_year(density, year, (states, following(states)), weight)
        _, pullback = jax.vjp(once, theta, latent.border, states[0])
        by_theta, by_border, by_first = pullback((_summed(density, by_p), within[0]))
        by_chain = assemble(by_first, *by_states).reshape(latent.chain.shape)
        total = by_theta, Vector(by_chain, by_border)
    if latent.border.size:
        _, pullback = jax.vjp(partial(_border_blocks, density), theta, latent)
        total = jax.tree.map(jnp.add, total, pullback((weights.edge, weights.corner / 2)))
    return total


@traced_once
def shifted_gradient(density: Density, theta: Array, latent: Vector, shift: Vector) -> Array:
    """Return the gradient in theta of J - shift . dJ/du, where u is the random effects."""

    def shifted(function: Callable[..., Array], at: tuple, by: tuple) -> Array:
        value, change = jax.jvp(function, at, by)
        return value - change

    if latent.border.size:
        return jax.grad(lambda t: shifted(partial(density, t), (latent,), (shift,)))(theta)
    p = density.values(theta, latent.border)
    states, moves = density.states(p, latent.chain), density.states(p, shift.chain)

    def year(row: PyTree, at: tuple, by: tuple) -> Values:
        def term(some: Values) -> Array:
            return shifted(lambda *ends: density.term(p | some, *ends, row), at, by)

        return jax.grad(term)(varying(density, p))

    def once(theta: Array) -> tuple[Values, Array]:
        p = density.values(theta, latent.border)
        first = shifted(partial(density.first_term, p), (states[0],), (moves[0],))
        return varying(density, p), first + density.priors(p)

    by_p = each_year(density, year, (states, following(states)), (moves, following(moves)))
    return jax.vjp(once, theta)[1]((_summed(density, by_p), jnp.ones(())))[0]
