"""How each of JAX's primitive operations is recorded as scalar operations.

A rule takes the graph, the nodes of the operands, and the primitive's parameters.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxfish.backend.tape.graph import ONE, ZERO, Graph, Nodes
from jaxfish.backend.tape.operations import Operation
from jaxfish.backend.tuned import indexing

Rule = Callable[..., PyTree[Nodes]]
Combine = Callable[[Graph, Nodes, Nodes], Nodes]


def _elementwise(operation: Operation, swapped: bool = False) -> Rule:
    return lambda graph, *operands, **_: graph.apply(operation, *operands[:: -1 if swapped else 1])


def _not(graph: Graph, a: Nodes) -> Nodes:
    return graph.select(a, ZERO, ONE)


def _truncated(graph: Graph, a: Nodes) -> Nodes:
    return graph.link(graph.subtract(a, graph.apply(Operation.REMAINDER, a, ONE)))


def _sign(graph: Graph, a: Nodes) -> Nodes:
    negative = graph.select(
        graph.apply(Operation.LESS, a, ZERO), graph.constant(-1.0), graph.link(a)
    )
    return graph.select(graph.apply(Operation.LESS, ZERO, a), ONE, negative)


def wrapped(graph: Graph, a: Nodes) -> Nodes:
    """Record whole numbers as unsigned integers of 32 bits, which wrap around."""
    return graph.add(
        a, graph.scale(-(2.0**32), graph.apply(Operation.FLOOR, graph.scale(2.0**-32, a)))
    )


def _round(graph: Graph, a: Nodes, *, rounding_method: lax.RoundingMethod) -> Nodes:
    below, half = graph.apply(Operation.FLOOR, a), graph.constant(0.5)
    rest = graph.subtract(a, below)
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        tie_rises = graph.absolute(graph.apply(Operation.REMAINDER, below, graph.constant(2.0)))
    else:
        tie_rises = graph.apply(Operation.LESS, ZERO, a)
    is_tie, rises = (graph.apply(x, half, rest) for x in (Operation.EQUAL, Operation.LESS))
    return graph.link(graph.add(below, graph.select(is_tie, tie_rises, rises)))


def _sorts_before(graph: Graph, a: Nodes, b: Nodes) -> Nodes:
    """Record whether a is less than b, where NaN is greater than every number."""
    a_is_number, b_is_number = (graph.apply(Operation.EQUAL, x, x) for x in (a, b))
    return graph.select(b_is_number, graph.apply(Operation.LESS, a, b), a_is_number)


def _polynomial(graph: Graph, a: Nodes, *coefficients: Nodes, **_: object) -> Nodes:
    """Record a polynomial by Horner's rule. The constant term comes first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = graph.apply(Operation.MULTIPLY_ADD, total, a, coefficient)
    return total


def _hyperbolic(sign: float, graph: Graph, a: Nodes, **_: object) -> Nodes:
    """Record cosh if the sign is 1, and sinh if it is -1."""
    rising, falling = (graph.apply(Operation.EXPM1, graph.scale(x, a)) for x in (1.0, -1.0))
    return graph.scale(0.5, graph.add(rising, graph.scale(sign, falling)), (1 + sign) / 2)


def _arcsine(graph: Graph, a: Nodes, **_: object) -> Nodes:
    cosine = graph.apply(Operation.SQRT, graph.multiply(graph.subtract(ONE, a), graph.add(ONE, a)))
    return graph.scale(2.0, graph.apply(Operation.ATAN, graph.divide(a, graph.add(ONE, cosine))))


def _integer_power(graph: Graph, a: Nodes, *, y: int) -> Nodes:
    if y < 0:
        return graph.divide(ONE, _integer_power(graph, a, y=-y))
    if y < 2:
        return a if y else np.full(a.shape, ONE)
    half = _integer_power(graph, a, y=y // 2)
    return graph.multiply(graph.multiply(half, half), a if y % 2 else ONE)


def _select(graph: Graph, which: Nodes, *cases: Nodes) -> Nodes:
    if len(cases) == 2:
        return graph.select(which, cases[1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        is_chosen = graph.apply(Operation.EQUAL, which, graph.constant(number))
        chosen = graph.select(is_chosen, case, chosen)
    return chosen


def _broadcast(
    _: Graph, a: Nodes, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **__: object
) -> Nodes:
    sizes = [1] * len(shape)
    for axis, size in zip(broadcast_dimensions, a.shape, strict=True):
        sizes[axis] = size
    spread = np.empty(shape, np.int32)
    spread[...] = a.reshape(sizes)
    return spread


def _slice(
    _: Graph,
    a: Nodes,
    *,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> Nodes:
    return np.asarray(a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))])


def _pad(_: Graph, a: Nodes, fill: Nodes, *, padding_config: Sequence[Sequence[int]]) -> Nodes:
    for axis, (low, high, between) in enumerate(padding_config):
        count = a.shape[axis]
        size = low + count + max(count - 1, 0) * between + high
        places = low + np.arange(count) * (between + 1)
        is_kept = (places >= 0) & (places < size)
        padded = np.full((*a.shape[:axis], size, *a.shape[axis + 1 :]), fill)
        padded[(*[slice(None)] * axis, places[is_kept])] = a.compress(is_kept, axis)
        a = padded
    return a


def _iota(graph: Graph, *, shape: Sequence[int], dimension: int, **_: object) -> Nodes:
    return graph.constant(np.indices(shape)[dimension])


def _axes_first(a: Nodes, *groups: Sequence[int]) -> Nodes:
    """Flatten each group of axes to one axis, and put these before the other axes."""
    chosen = [axis for group in groups for axis in group]
    others = [axis for axis in range(a.ndim) if axis not in chosen]
    sizes = [math.prod(a.shape[axis] for axis in group) for group in groups]
    return a.transpose(chosen + others).reshape(*sizes, *(a.shape[axis] for axis in others))


def _reduction(operation: Operation, empty: float) -> Rule:
    return lambda graph, a, *, axes, **_: graph.reduce(operation, _axes_first(a, axes), empty)


def _product(graph: Graph, a: Nodes, *, axes: Sequence[int]) -> Nodes:
    factors = _axes_first(a, axes)
    total = np.full(factors.shape[1:], ONE)
    for factor in factors:
        total = graph.multiply(total, factor)
    return total


def _cumulative(combine: Combine, graph: Graph, a: Nodes, *, axis: int, reverse: bool) -> Nodes:
    totals = a.copy()
    rows = np.moveaxis(totals, axis, 0)[:: -1 if reverse else 1]
    for i in range(1, len(rows)):
        rows[i] = combine(graph, rows[i - 1], rows[i])
    return totals


def _place_of(
    extreme: Operation, graph: Graph, a: Nodes, *, axes: Sequence[int], **_: object
) -> Nodes:
    """Record the place of the first maximum or minimum. NaN counts as both, as it does in JAX."""
    rows = _axes_first(a, axes)
    places = graph.constant(np.indices(rows.shape)[0])
    is_extreme = graph.apply(Operation.EQUAL, rows, graph.reduce(extreme, rows))
    numbers = graph.select(is_extreme, places, graph.constant(len(rows)))
    is_number = graph.apply(Operation.EQUAL, rows, rows)
    return graph.reduce(Operation.MINIMUM, graph.select(is_number, numbers, places))


def _dot(
    graph: Graph, a: Nodes, b: Nodes, *, dimension_numbers: Sequence[PyTree], **_: object
) -> Nodes:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    left, right = _axes_first(a, summed_a, batch_a), _axes_first(b, summed_b, batch_b)
    shape = (*(a.shape[axis] for axis in batch_a), *left.shape[2:], *right.shape[2:])
    left = left.reshape(*left.shape, *(1,) * (right.ndim - 2))
    right = right.reshape(*right.shape[:2], *(1,) * (left.ndim - right.ndim), *right.shape[2:])
    return graph.inner(left, right).reshape(shape)


class Product(NamedTuple):
    """A product that has no nodes yet, because a sum that follows may do both with one multiply-add."""

    a: Nodes
    b: Nodes


def nodes_of(graph: Graph, value: Nodes | Product) -> Nodes:
    """Return a value's nodes, which for a product are added now."""
    return graph.multiply(*value) if isinstance(value, Product) else value


def _add(graph: Graph, first: Nodes | Product, second: Nodes | Product) -> Nodes:
    for product, other in (second, first), (first, second):
        if isinstance(product, Product):
            return graph.apply(Operation.MULTIPLY_ADD, *product, nodes_of(graph, other))
    return graph.add(nodes_of(graph, first), nodes_of(graph, second))


def _subtract(graph: Graph, first: Nodes | Product, second: Nodes | Product) -> Nodes:
    if isinstance(second, Product):
        smaller, larger = sorted(second, key=np.size)
        return _add(graph, first, Product(graph.scale(-1.0, smaller), larger))
    return graph.subtract(nodes_of(graph, first), second)


def _sum(graph: Graph, terms: Nodes | Product, *, axes: Sequence[int], **_: object) -> Nodes:
    if isinstance(terms, Product):
        return graph.inner(*(_axes_first(x, axes) for x in np.broadcast_arrays(*terms)))
    return graph.sum(_axes_first(terms, axes))


def _cholesky(graph: Graph, a: Nodes) -> Nodes:
    """Record the lower Cholesky factor. From a pivot that is not positive onwards, it is NaN."""
    remaining, factor = a.copy(), np.full(a.shape, ZERO)
    for k in range(a.shape[-1]):
        root = graph.apply(Operation.SQRT, remaining[..., k, k, None])
        factor[..., k:, k] = column = graph.divide(remaining[..., k:, k], root)
        outer = graph.multiply(column[..., 1:, None], column[..., None, 1:])
        remaining[..., k + 1 :, k + 1 :] = graph.subtract(remaining[..., k + 1 :, k + 1 :], outer)
    return factor


def _triangular_solve(
    graph: Graph,
    a: Nodes,
    b: Nodes,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: object,
) -> Nodes:
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    solution = b.copy()
    rows = solution if left_side else solution.mT
    if not lower:
        a, rows = a[..., ::-1, ::-1], rows[..., ::-1, :]
    for k in range(a.shape[-1]):
        if not unit_diagonal:
            rows[..., k, :] = graph.divide(rows[..., k, :], a[..., k, k, None])
        known = graph.multiply(a[..., k + 1 :, k, None], rows[..., k, None, :])
        rows[..., k + 1 :, :] = graph.subtract(rows[..., k + 1 :, :], known)
    return solution


_maximum, _minimum = _elementwise(Operation.MAXIMUM), _elementwise(Operation.MINIMUM)
_SAME_NAME = "floor sqrt exp expm1 log log1p logistic tanh sin cos atan erf erfc"

SUMS: dict[str, Rule] = {"add": _add, "add_any": _add, "sub": _subtract, "reduce_sum": _sum}
"""The rules whose operands can be a `Product`."""

RULES: dict[str, Rule] = {
    **{name: _elementwise(Operation[name.upper()]) for name in _SAME_NAME.split()},
    "mul": lambda _, a, b, **__: Product(a, b),
    "div": Graph.divide,
    "neg": lambda graph, a: graph.scale(-1.0, a),
    "square": lambda graph, a: graph.multiply(a, a),
    "integer_pow": _integer_power,
    "pow": _elementwise(Operation.POWER),
    "rem": _elementwise(Operation.REMAINDER),
    "rsqrt": lambda graph, a, **_: graph.divide(ONE, graph.apply(Operation.SQRT, a)),
    "exp2": lambda graph, a, **_: graph.apply(Operation.POWER, graph.constant(2.0), a),
    "tan": lambda graph, a, **_: graph.divide(
        *(graph.apply(x, a) for x in (Operation.SIN, Operation.COS))
    ),
    "asin": _arcsine,
    "sinh": partial(_hyperbolic, -1.0),
    "cosh": partial(_hyperbolic, 1.0),
    "round": _round,
    "polynomial": _polynomial,
    "fmuladd": _elementwise(Operation.MULTIPLY_ADD),
    "lgamma": _elementwise(Operation.LOG_GAMMA),
    "digamma": _elementwise(Operation.POLYGAMMA),
    "polygamma": _elementwise(Operation.POLYGAMMA, swapped=True),
    "abs": Graph.absolute,
    "sign": _sign,
    "ceil": lambda graph, a: graph.scale(-1.0, graph.apply(Operation.FLOOR, graph.scale(-1.0, a))),
    "max": _maximum,
    "min": _minimum,
    "clamp": lambda graph, low, a, high: _minimum(graph, _maximum(graph, a, low), high),
    "lt": _elementwise(Operation.LESS),
    "le": _elementwise(Operation.LESS_OR_EQUAL),
    "gt": _elementwise(Operation.LESS, swapped=True),
    "ge": _elementwise(Operation.LESS_OR_EQUAL, swapped=True),
    "lt_to": _sorts_before,
    "le_to": lambda graph, a, b: _not(graph, _sorts_before(graph, b, a)),
    "eq": _elementwise(Operation.EQUAL),
    "ne": lambda graph, a, b: _not(graph, graph.apply(Operation.EQUAL, a, b)),
    "is_finite": lambda graph, a: graph.apply(Operation.EQUAL, graph.subtract(a, a), ZERO),
    "select_n": _select,
    "stop_gradient": Graph.link,
    "copy": lambda _, a: a,
    "iota": _iota,
    "platform_index": lambda graph, *, platforms: graph.constant(
        next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    ),
    "broadcast_in_dim": _broadcast,
    "reshape": lambda _, a, *, new_sizes, dimensions, **__: (
        a if dimensions is None else a.transpose(dimensions)
    ).reshape(new_sizes),
    "squeeze": lambda _, a, *, dimensions: a.squeeze(dimensions),
    "transpose": lambda _, a, *, permutation: a.transpose(permutation),
    "rev": lambda _, a, *, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "pad": _pad,
    "tile": lambda _, a, *, reps: np.tile(a, reps),
    "concatenate": lambda _, *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda _, *parts, axis: np.stack(parts, axis),
    "split": lambda _, a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda _, a, *, axis: [np.asarray(x) for x in np.moveaxis(a, axis, 0)],
    "gather": indexing.gather,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "scatter": partial(indexing.scatter, indexing.replace),
    "scatter-add": partial(indexing.scatter, Graph.add),
    "scatter-sub": partial(indexing.scatter, Graph.subtract),
    "scatter-mul": partial(indexing.scatter, Graph.multiply),
    "reduce_max": _reduction(Operation.MAXIMUM, -np.inf),
    "reduce_min": _reduction(Operation.MINIMUM, np.inf),
    "reduce_prod": _product,
    "cumsum": partial(_cumulative, Graph.add),
    "cumprod": partial(_cumulative, Graph.multiply),
    "cummax": partial(_cumulative, _maximum),
    "cummin": partial(_cumulative, _minimum),
    "argmax": partial(_place_of, Operation.MAXIMUM),
    "argmin": partial(_place_of, Operation.MINIMUM),
    "dot_general": _dot,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
"""The rules that serve for operands of any kind, unless `RULES_BY_KIND` has another."""

RULES_BY_KIND: dict[tuple[str, str], Rule] = {
    ("not", "b"): _not,
    ("and", "b"): lambda graph, a, b: graph.select(a, b, ZERO),
    ("or", "b"): lambda graph, a, b: graph.select(a, ONE, b),
    ("xor", "b"): RULES["ne"],
    ("reduce_and", "b"): _reduction(Operation.MINIMUM, 1.0),
    ("reduce_or", "b"): _reduction(Operation.MAXIMUM, 0.0),
    ("div", "i"): lambda graph, a, b: _truncated(graph, graph.divide(a, b)),
    ("convert_element_type", "b"): lambda _, a, **__: a,
    ("convert_element_type", "i"): lambda graph, a, *, new_dtype, **_: (
        RULES["ne"](graph, a, ZERO) if new_dtype.kind == "b" else a
    ),
    ("convert_element_type", "f"): lambda graph, a, *, new_dtype, **_: (
        RULES["ne"](graph, a, ZERO)
        if new_dtype.kind == "b"
        else (_truncated(graph, a) if new_dtype.kind in "iu" else a)
    ),
}
"""The rules by the primitive's name and the kind of its first operand: boolean, integer or float."""
