"""Many directional derivatives at once, with the directions along the last axis.

`vmap` puts them first, which leaves short axes such as a dozen ages innermost, where sums and shifts
cannot be vectorised. With the directions last, every operation runs along them.
"""

import functools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, Float, PyTree

from jaxfish.backend.fusion import kept

WIDEST = 32  # directions at a time, which bounds the memory
_TERMS = 8  # of a long sum, in each turn of its loop
_ALIKE = """abs add add_any and convert_element_type copy div eq exp expm1 ge gt integer_pow is_finite le
    log log1p logistic lt max min mul ne neg not or rsqrt select_n sign sqrt square stop_gradient sub
    tanh"""
ELEMENTWISE = frozenset(_ALIKE.split())
_ARITHMETIC = {"add", "add_any", "sub", "mul", "div", "select_n", "jit", "pad", "concatenate"}
Atom = core.Var | core.Literal  # an operand or a result in a jaxpr
_Operand = tuple[Array, bool]  # a value, and whether it has the last axis


def shape_of(atom: Atom) -> tuple[int, ...]:
    """Return the shape of a jaxpr's variable or literal."""
    return getattr(atom.aval, "shape", ())  # a token has none


def bind(equation: core.JaxprEqn, *values: PyTree[Array], **changes: PyTree) -> PyTree[Array]:
    """Apply an equation's operation to other values, with any `changes` to its parameters."""
    primitive, given = equation.primitive, equation.params | changes
    if primitive is lax.pad_p and all(max(x) <= 0 for x in given["padding_config"]):
        # XLA wants such a pad as a slice.
        ends = zip(given["padding_config"], values[0].shape, strict=True)
        return values[0][tuple(slice(-low, size + high) for (low, high, _), size in ends)]
    return primitive.bind(*values, **primitive.get_bind_params(given))


def _widened(operand: _Operand, shape: Sequence[int], width: int) -> Array:
    value, wide = operand
    return jnp.broadcast_to(value if wide else jnp.asarray(value)[..., None], (*shape, width))


def _settings(equation: core.JaxprEqn, rank: int, width: int) -> Mapping[str, object] | None:
    """Return the parameters that change when a rearranging operation gains a last axis; None if unknown."""
    given = equation.params
    match equation.primitive.name:
        case "concatenate" | "split" | "squeeze" | "rev" | "reduce_sum" | "stack" | "unstack":
            return {}
        case "broadcast_in_dim":
            axes = (*given["broadcast_dimensions"], len(given["shape"]))
            return {"shape": (*given["shape"], width), "broadcast_dimensions": axes}
        case "reshape" if given["dimensions"] is None:
            return {"new_sizes": (*given["new_sizes"], width)}
        case "transpose":
            return {"permutation": (*given["permutation"], rank)}
        case "slice":
            ends = {"start_indices": 0, "limit_indices": width, "strides": 1}
            return {key: (*given[key], end) for key, end in ends.items() if given[key] is not None}
    return None


def scan_counts(equation: core.JaxprEqn) -> tuple[int, int]:
    """Return how many of a scan's operands are constants, and how many after those are carried."""
    if "ft_in" in equation.params:  # JAX 0.12 groups the operands, where JAX 0.10 counts them.
        constants, carried, _ = equation.params["ft_in"].unpack()
        return len(constants), len(carried)
    return equation.params["num_consts"], equation.params["num_carry"]


def _scan(equation: core.JaxprEqn, operands: list[_Operand], width: int) -> list[Array]:
    given, (fixed, in_carry) = equation.params, scan_counts(equation)
    carried = fixed + in_carry

    def body(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        rows = [(x, wide) for x, (_, wide) in zip(row, operands[carried:], strict=True)]
        results = _run(
            given["jaxpr"], [*operands[:fixed], *((x, True) for x in carry), *rows], width
        )
        return results[: len(carry)], results[len(carry) :]

    first = [
        _widened(x, shape_of(v), width)
        for x, v in zip(operands[fixed:carried], equation.outvars, strict=False)
    ]
    rows = [x for x, _ in operands[carried:]]
    last, stacked = lax.scan(body, first, rows, given["length"], given["reverse"])
    return [*last, *stacked]


def apply(equation: core.JaxprEqn, operands: list[_Operand], width: int) -> PyTree[Array]:
    """Evaluate one equation, where some operands have an extra last axis of length `width`."""
    name, given = equation.primitive.name, equation.params
    shapes = [shape_of(x) for x in equation.invars]
    again = functools.partial(bind, equation)
    if name == "jit":
        return _run(given["jaxpr"], operands, width)
    if name == "scan":
        return _scan(equation, operands, width)
    by_one = name == "div" and not operands[1][1] and jnp.result_type(operands[1][0]).kind == "f"
    if by_one:  # divide once, and not in every direction
        shape = jnp.broadcast_shapes(*shapes)
        return _widened(operands[0], shape, width) * _widened(
            (1 / operands[1][0], False), shape, width
        )
    if name in ELEMENTWISE:
        return again(*(_widened(x, jnp.broadcast_shapes(*shapes), width) for x in operands))
    if name == "pad" and not operands[1][1]:
        return again(
            operands[0][0], operands[1][0], padding_config=(*given["padding_config"], (0, 0, 0))
        )
    if name == "gather" and not operands[1][1]:
        axes = given["dimension_numbers"]
        last = *axes.offset_dims, len(shape_of(equation.outvars[0]))
        return again(
            *(x for x, _ in operands),
            dimension_numbers=axes._replace(offset_dims=last),
            slice_sizes=(*given["slice_sizes"], width),
        )
    if (changes := _settings(equation, len(shapes[0]), width)) is not None:
        return again(
            *(_widened(*pair, width) for pair in zip(operands, shapes, strict=True)), **changes
        )
    axes = tuple(-1 if wide else None for _, wide in operands)
    return jax.vmap(again, axes, -1)(*(x for x, _ in operands))


def _contracted(matrix: Array, wide: Array, axis: int) -> Array:
    """Return the product of `matrix` and `wide`, summed over `axis`.

    The terms are added in a loop, because XLA would not vectorise a sum over an axis that is not the
    last.
    """

    def add(total: Array, first: Array | int, count: int) -> Array:
        a, b = (lax.dynamic_slice_in_dim(x, first, count, axis) for x in (matrix[..., None], wide))
        terms = (
            lax.index_in_dim(a, i, axis, False) * lax.index_in_dim(b, i, axis, False)
            for i in range(count)
        )
        return sum(terms, total)

    blocks, rest = divmod(matrix.shape[axis], _TERMS)
    shape = [*jnp.broadcast_shapes((*matrix.shape, 1), wide.shape)]
    total = add(jnp.zeros(shape[:axis] + shape[axis + 1 :]), blocks * _TERMS, rest)
    return lax.fori_loop(0, blocks, lambda i, x: add(x, i * _TERMS, _TERMS), total)


def _product(
    equation: core.JaxprEqn, makers: dict[int, core.JaxprEqn], read: Callable[[Atom], _Operand]
) -> Array | None:
    """Evaluate a sum as a matrix product, or return None if it is not one.

    It is one if it sums the product of a large matrix and a vector that has the extra last axis.
    """
    made = makers.get(id(equation.invars[0]))
    if not (made and made.primitive.name == "mul" and len(equation.params["axes"]) == 1):
        return None
    (axis,), (plain, vector) = (
        equation.params["axes"],
        sorted(made.invars, key=lambda x: read(x)[1]),
    )
    if read(plain)[1] or not shape_of(plain) or not shape_of(vector):
        return None
    wide, spread = read(vector)[0], makers.get(id(vector))
    if spread and spread.primitive.name == "broadcast_in_dim":
        sizes = dict(
            zip(spread.params["broadcast_dimensions"], shape_of(spread.invars[0]), strict=True)
        )
        wide = read(spread.invars[0])[0].reshape(
            *(sizes.get(i, 1) for i in range(wide.ndim - 1)), -1
        )
    lengths = [*zip(shape_of(plain), wide.shape, strict=False)]
    if min(lengths[axis]) < 2 * _TERMS or not any(a >= 2 * _TERMS and b == 1 for a, b in lengths):
        return None
    return _contracted(read(plain)[0], kept(wide), axis)


def _run(closed: core.ClosedJaxpr, operands: Sequence[_Operand], width: int) -> list[Array]:
    """Evaluate a jaxpr, where some operands have an extra last axis. All the results have that axis."""
    jaxpr = closed.jaxpr
    known: dict[core.Var, _Operand] = {
        v: (x, False) for v, x in zip(jaxpr.constvars, closed.consts, strict=True)
    }
    known.update(zip(jaxpr.invars, operands, strict=True))
    uses = Counter(id(x) for equation in jaxpr.eqns for x in equation.invars)
    makers = {id(x): equation for equation in jaxpr.eqns for x in equation.outvars}
    work: Counter[int] = Counter()  # the operations that each value would cost again if not kept

    def read(atom: Atom) -> _Operand:
        return (atom.val, False) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, [*map(read, equation.invars)]
        wide = any(wide for _, wide in inputs)
        if not wide:
            results = bind(equation, *(x for x, _ in inputs))
        elif name != "reduce_sum" or (results := _product(equation, makers, read)) is None:
            results = apply(equation, inputs, width)
        results = results if equation.primitive.multiple_results else [results]
        cost = sum(work[id(x)] for x in equation.invars) + (name in _ARITHMETIC)
        for variable, value in zip(equation.outvars, results, strict=True):
            if wide and name not in ("scan", "reduce_sum"):
                if uses[id(variable)] > 1 and cost > 1:
                    value = kept(value)
                else:
                    work[id(variable)] = cost
            known[variable] = value, wide
    return [_widened(read(v), shape_of(v), width) for v in jaxpr.outvars]


def along(
    function: Callable[[Array], tuple[PyTree, PyTree]],
    x: Float[Array, " n"],
    directions: Float[Array, "n direction"],
    digest: Callable[[Array], Array] = lambda slopes: slopes,
) -> tuple[PyTree, PyTree, PyTree]:
    """Differentiate a function along many directions, in blocks of at most `WIDEST`."""
    value, linear, rest = jax.linearize(function, x, has_aux=True)
    closed, tree = jax.make_jaxpr(linear)(x), jax.tree.structure(value)
    count = -(-directions.shape[1] // WIDEST)
    width = -(-directions.shape[1] // (4 * count)) * 4
    padded = jnp.pad(directions, ((0, 0), (0, count * width - directions.shape[1])))

    def block(part: Array) -> PyTree:
        return jax.tree.unflatten(tree, map(digest, _run(closed, [(part, True)], width)))

    return value, lax.map(block, padded.reshape(len(x), count, width).swapaxes(0, 1)), rest
