"""Take work out of a loop. XLA's own pass for this adds half to the time of compilation."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jaxtyping import PyTree


def hoisted(function: Callable[[PyTree], PyTree], like: PyTree) -> Callable[[PyTree], PyTree]:
    """The same function, with whatever does not depend on its argument computed here, once."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(like)
    jaxpr, tree = closed.jaxpr, jax.tree.structure(shapes)
    known: dict[Any, Any] = dict(zip(jaxpr.constvars, closed.consts, strict=True))

    def read(values: dict[Any, Any], atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    def run(values: dict[Any, Any], equation: core.JaxprEqn) -> None:
        primitive, inputs = equation.primitive, [read(values, x) for x in equation.invars]
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        results = results if primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))

    inside = []
    for equation in jaxpr.eqns:
        ready = all(isinstance(x, core.Literal) or x in known for x in equation.invars)
        if ready:
            run(known, equation)
        # A broadcast is free where it is used, and a whole array to read if it is made beforehand.
        if not ready or equation.primitive is core.primitives.broadcast_in_dim_p:
            inside.append(equation)

    def rest(argument: PyTree) -> PyTree:
        values = known | dict(zip(jaxpr.invars, jax.tree.leaves(argument), strict=True))
        for equation in inside:
            run(values, equation)
        return jax.tree.unflatten(tree, [read(values, x) for x in jaxpr.outvars])

    return rest
