"""Vectorise over many rows with the rows along the last axis, where they fill the CPU's vector units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxfish.backend.tuned import tangents
from jaxfish.backend.tuned.hoisting import (
    Known,
    hoist_and_share,
    run_equations,
    split,
    value_of,
    variables_passed_on,
)


def vmap_last_axis(function: Callable[..., PyTree], *columns: PyTree) -> PyTree:
    """Return `jax.vmap(function)(*columns)`, computed with the rows along the last axis."""
    width, ranks = len(jax.tree.leaves(columns)[0]), []

    def noted(row: PyTree) -> PyTree:
        outputs = function(*row)
        ranks.append(jax.tree.map(jnp.ndim, outputs))
        return outputs

    def apply(equation: core.JaxprEqn, known: Known) -> None:
        values = [(value_of(known, x), len(tangents.shape_of(x))) for x in equation.invars]
        operands = [(x, jnp.ndim(x) > rank) for x, rank in values]
        if any(wide for _, wide in operands):
            outputs = tangents.apply(equation, operands, width)
        else:
            outputs = tangents.bind(equation, *(x for x, _ in values))
        multiple = equation.primitive.multiple_results
        known.update(zip(equation.outvars, outputs if multiple else [outputs], strict=True))

    def by_row(x: Array, rank: int) -> Array:
        wide = jnp.ndim(x) > rank
        return jnp.moveaxis(x, -1, 0) if wide else jnp.broadcast_to(x, (width, *jnp.shape(x)))

    run = hoist_and_share(noted, jax.tree.map(lambda x: x[0], columns), apply)
    outputs = run(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), columns))
    return jax.tree.map(by_row, outputs, ranks[0])


def scan_drawing_ahead(
    function: Callable[[PyTree, Array], tuple[PyTree, PyTree]], first: PyTree, rows: Array
) -> tuple[PyTree, PyTree]:
    """Run `lax.scan`, with what depends on a row alone, such as random numbers, done for all rows at once."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(first, rows[0])
    jaxpr, (*state, row) = closed.jaxpr, closed.jaxpr.invars
    tree = jax.tree.structure(shapes)
    once, remaining = split(jaxpr.eqns, jaxpr.invars)
    before, after = split(remaining, state)
    constant = run_equations(once, dict(zip(jaxpr.constvars, closed.consts, strict=True)))
    early = [row, *variables_passed_on(before, after, jaxpr.outvars)]

    def prepare(x: Array) -> list[Array]:
        known = run_equations(before, constant | {row: x})
        return [known[x] for x in early]

    def advance(*given: PyTree) -> tuple[PyTree, PyTree]:
        known = run_equations(
            after, constant | dict(zip([*state, *early], jax.tree.leaves(given), strict=True))
        )
        return jax.tree.unflatten(tree, [value_of(known, x) for x in jaxpr.outvars])

    return lax.scan(advance, first, vmap_last_axis(prepare, rows))
