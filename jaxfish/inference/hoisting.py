"""Take work out of a loop. XLA's own pass for this adds half to the time of compilation."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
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

    def identity(atom: Any) -> Hashable:
        literal = isinstance(atom, core.Literal)
        return (atom.aval, np.asarray(atom.val).tobytes()) if literal else id(known[atom])

    inside = []
    earlier: dict[Hashable, core.JaxprEqn] = {}
    for equation in jaxpr.eqns:
        ready = all(isinstance(x, core.Literal) or x in known for x in equation.invars)
        if ready:
            # Equal values must enter the loop as one, or XLA repeats all that depends on them.
            key = equation.primitive, *equation.params.items(), *map(identity, equation.invars)
            twin = earlier.setdefault(key, equation)
            if twin is equation:
                run(known, equation)
            known.update(zip(equation.outvars, [known[x] for x in twin.outvars], strict=True))
        # A broadcast is free where it is used, and a whole array to read if it is made beforehand.
        if not ready or equation.primitive is core.primitives.broadcast_in_dim_p:
            inside.append(equation)

    def rest(argument: PyTree) -> PyTree:
        values = known | dict(zip(jaxpr.invars, jax.tree.leaves(argument), strict=True))
        for equation in inside:
            run(values, equation)
        return jax.tree.unflatten(tree, [read(values, x) for x in jaxpr.outvars])

    return rest
