"""Find the sparsity pattern of a function's Hessian from its code, and colour its columns.

An operation that is not recognised is taken to depend on all its inputs, so a pattern is never too
sparse.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array, Bool, Int

from jaxfish.backend.tuned.tangents import ELEMENTWISE, Atom, shape_of

Reach = Bool[np.ndarray, "... input"]
"""For each element of an array, the inputs that it depends on."""


def _padded(x: Reach, fill: Reach, config: Sequence[tuple[int, int, int]]) -> Reach | None:
    if any(inner for *_, inner in config):
        return None
    x = np.pad(x, [(max(a, 0), max(b, 0)) for a, b, _ in config] + [(0, 0)]) | fill
    ends = zip(config, x.shape, strict=False)
    return x[tuple(slice(max(-a, 0), n + min(b, 0)) for (a, b, _), n in ends)]


def _rearranged(equation: core.JaxprEqn, given: list[Reach]) -> Reach | list[Reach] | None:
    """Return the inputs on which each element of an operation's results depends, or None if unknown."""
    params, x, shape = equation.params, given[0], shape_of(equation.outvars[0])
    match equation.primitive.name:
        case name if name in ELEMENTWISE:
            return np.any([np.broadcast_to(x, (*shape, x.shape[-1])) for x in given], 0)
        case "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], x.shape, strict=False))
            x = x.reshape(*(sizes.get(i, 1) for i in range(len(shape))), x.shape[-1])
            return np.broadcast_to(x, (*shape, x.shape[-1]))
        case name if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return x.reshape(*shape, x.shape[-1])
        case "transpose":
            return x.transpose(*params["permutation"], -1)
        case "slice":
            steps = params["strides"] or [1] * len(shape)
            return x[tuple(map(slice, params["start_indices"], params["limit_indices"], steps))]
        case "concatenate":
            return np.concatenate(given, params["dimension"])
        case "stack":
            return np.stack(given, params["axis"])
        case "unstack":
            return [*np.moveaxis(x, params["axis"], 0)]
        case "split":
            return np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "pad":
            return _padded(x, given[1], params["padding_config"])
        case "reduce_sum" | "reduce_max" | "reduce_min":
            return np.asarray(x.any(tuple(params["axes"])))
        case "jit":
            return _followed(params["jaxpr"].jaxpr, given)
    return None


def _followed(jaxpr: core.Jaxpr, given: Sequence[Reach]) -> list[Reach]:
    """Propagate the dependence on the inputs through a jaxpr, to its results."""
    known, count = dict(zip(jaxpr.invars, given, strict=True)), given[0].shape[-1]

    def read(atom: Atom) -> Reach:
        if isinstance(atom, core.Literal) or atom not in known:
            return np.zeros((*shape_of(atom), count), bool)
        return known[atom]

    for equation in jaxpr.eqns:
        inputs = [*map(read, equation.invars)]
        if not (equation.outvars and any(x.any() for x in inputs)):
            continue
        reach = _rearranged(equation, inputs)
        if reach is None:
            every = np.any([x.reshape(-1, count).any(0) for x in inputs], 0)
            reach = [np.broadcast_to(every, (*shape_of(x), count)) for x in equation.outvars]
        known.update(
            zip(equation.outvars, reach if isinstance(reach, list) else [reach], strict=True)
        )
    return [*map(read, jaxpr.outvars)]


def colouring(
    function: Callable[[list[Array]], Array], arrays: list[Array]
) -> tuple[Bool[np.ndarray, "n n"], Int[np.ndarray, " n"]]:
    """Return where the Hessian in these arrays, laid end to end, can be nonzero, and each element's colour.

    Elements of one colour share no row of it, so one direction finds all their columns. An element
    without second derivatives has the colour -1.
    """

    def hessian_product(directions: list[Array]) -> list[Array]:
        return jax.jvp(jax.grad(function), (arrays,), (directions,))[1]

    sizes = [x.size for x in arrays]
    count = sum(sizes)
    identities = np.split(np.eye(count, dtype=bool), np.cumsum(sizes)[:-1])
    given = [x.reshape(*like.shape, count) for x, like in zip(identities, arrays, strict=True)]
    reaches = _followed(jax.make_jaxpr(hessian_product)(arrays).jaxpr, given)
    pattern = np.concatenate([x.reshape(-1, count) for x in reaches])
    pattern &= pattern.T
    clash, colours = (pattern.T * 1 @ pattern) > 0, np.full(count, -1)
    for i in np.argsort(-clash.sum(0), kind="stable")[: clash.any(0).sum()]:
        colours[i] = min({*range(count)} - {*colours[clash[i]]})
    return pattern, colours
