"""Jacobians of one year, kept as a few diagonals and a few outer products.

Ages act on each other only by growing older and through sums. So the Jacobian of a vector at age is
sparse apart from a term of rank one for each number that was spread over the ages. Following those
terms through the year costs a few vectors for each operation, where the whole would cost a matrix.
An operation that does not keep this form gets the whole matrix, so the result is always exact.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxfish.backend.jacobians import (
    FEW,
    Jacobian,
    Row,
    Terms,
    Whole,
    added,
    by_rows,
    shifted,
    whole,
)
from jaxfish.backend.tuned import tangents
from jaxfish.backend.tuned.hoisting import flat_jaxpr

_Operand = Jacobian | Array  # an array is a constant of the linear function
_ELEMENTWISE = {
    "add",
    "add_any",
    "sub",
    "neg",
    "mul",
    "div",
    "select_n",
    "convert_element_type",
    "copy",
}


def _moves(
    equation: core.JaxprEqn, shapes: Sequence[tuple[int, ...]], out: tuple[int, ...]
) -> list[int] | None:
    """Return how far each operand's elements move along the last axis, or None if they leave that axis."""
    name, given, last = equation.primitive.name, equation.params, len(shapes[0]) - 1
    if name in _ELEMENTWISE:
        return [0] * len(shapes)
    if name == "concatenate":
        ends = np.cumsum([x[-1] for x in shapes]) - [x[-1] for x in shapes]
        return (ends * (given["dimension"] == last)).tolist()
    if name == "pad" and not given["padding_config"][-1][2]:
        return [given["padding_config"][-1][0]] * 2
    if name == "slice" and not any(x > 1 for x in given["strides"] or ()):
        return [-given["start_indices"][-1]]
    kept = {
        "broadcast_in_dim": given.get("broadcast_dimensions", ())[-1:] == (len(out) - 1,),
        "reduce_sum": last not in given.get("axes", ()),
        "reshape": given.get("dimensions") is None,
        "squeeze": True,
        "stack": given.get("axis", 0) <= last,
    }
    return [0] * len(shapes) if kept.get(name) and shapes[0][-1:] == out[-1:] else None


def _termwise(equation: core.JaxprEqn, operands: Sequence[_Operand], moves: Sequence[int]) -> Terms:
    """Apply a linear operation to each term's arrays, with zeros where an operand lacks that term."""
    name, out = equation.primitive.name, tangents.shape_of(equation.outvars[0])
    moved = [
        {key if isinstance(key, Row) else key - by: x for key, x in terms.items()}
        if isinstance(terms, dict)
        else terms
        for terms, by in zip(operands, moves, strict=True)
    ]
    sums = [x for x in moved if isinstance(x, dict)]
    if name == "sub":
        sums[-1] = {key: -x for key, x in sums[-1].items()} if sums[-1] is moved[1] else sums[-1]
    if name in ("add", "add_any", "sub"):
        return {key: jnp.broadcast_to(x, out) for key, x in added(*sums).items()}
    applied = {}
    for key in dict.fromkeys(key for terms in sums for key in terms):
        values = [
            x.get(key, np.zeros(tangents.shape_of(atom))) if isinstance(x, dict) else x
            for x, atom in zip(moved, equation.invars, strict=True)
        ]
        applied[key] = tangents.bind(equation, *values)
    return applied


def _summed(equation: core.JaxprEqn, terms: Terms, width: int) -> Jacobian:
    """Return the Jacobian of a sum over the last axis, and perhaps over others."""
    rows: Terms = {k: tangents.bind(equation, x) for k, x in terms.items() if isinstance(k, Row)}
    diagonals = [
        shifted(x.sum(equation.params["axes"][:-1]), key, width)
        for key, x in terms.items()
        if isinstance(key, int)
    ]
    if not diagonals:
        return rows
    return Whole(sum([*diagonals[1:], *([whole(rows, width)] if rows else [])], diagonals[0]))


class _Follower:
    """Propagates Jacobians through one equation at a time, as terms wherever it can."""

    def __init__(self, width: int) -> None:
        self.width, self.rows = width, dict[int, tuple[Array, Terms]]()

    def _terms(self, x: _Operand) -> Terms | Array:
        """Convert a dense Jacobian to terms. The same matrix gets the same rows, so that terms merge."""
        if not isinstance(x, Whole):
            return x
        return self.rows.setdefault(id(x.matrix), (x.matrix, by_rows(x.matrix)))[1]

    def _kept(self, equation: core.JaxprEqn, operands: list[_Operand]) -> list[Jacobian] | None:
        """Return the results' Jacobians, or None if the operation does not preserve the sparse form."""
        name, given = equation.primitive.name, equation.params
        shapes, out = (
            [*map(tangents.shape_of, equation.invars)],
            tangents.shape_of(equation.outvars[0]),
        )
        sizes = [
            math.prod(s) for x, s in zip(operands, shapes, strict=True) if isinstance(x, Whole)
        ]
        if sizes and (max(sizes) > FEW or math.prod(out) <= FEW):
            return None
        operands = [*map(self._terms, operands)]
        diagonal = [
            s
            for x, s in zip(operands, shapes, strict=True)
            if isinstance(x, dict) and int in map(type, x)
        ]
        first = operands[0]
        if name == "split" and isinstance(first, dict):
            starts = np.cumsum([0, *given["sizes"]]) * (given["axis"] == len(out) - 1)
            parts = {key: tangents.bind(equation, x) for key, x in first.items()}
            return [
                {k if isinstance(k, Row) else k + int(starts[i]): x[i] for k, x in parts.items()}
                for i in range(len(equation.outvars))
            ]
        if name == "reduce_sum" and isinstance(first, dict) and len(shapes[0]) - 1 in given["axes"]:
            return [_summed(equation, first, self.width)]
        moves = _moves(equation, shapes, out) if shapes[0] or name in _ELEMENTWISE else None
        if name in _ELEMENTWISE and any(s[-1:] != out[-1:] for s in diagonal):
            return None
        if moves is None and not diagonal and name in ("broadcast_in_dim", "reshape", "transpose"):
            moves = [0]
        return None if moves is None else [_termwise(equation, operands, moves)]

    def __call__(self, equation: core.JaxprEqn, operands: list[_Operand]) -> list[Jacobian]:
        sparse = self._kept(equation, operands)
        if sparse is None:
            pairs = [
                (whole(x, self.width), True) if isinstance(x, dict | Whole) else (x, False)
                for x in operands
            ]
            results = tangents.apply(equation, pairs, self.width)
            return [*map(Whole, results if equation.primitive.multiple_results else [results])]
        return [
            Whole(whole(x, self.width)) if math.prod(tangents.shape_of(v)) <= FEW else x
            for x, v in zip(sparse, equation.outvars, strict=True)
        ]


def jacobians(
    linear: Callable[[list[Array]], PyTree], z: list[Array], width: int
) -> list[Jacobian]:
    """Return the Jacobian of each result of a linear function, in the blocks of z laid end to end."""
    constants, inputs, equations, results = flat_jaxpr(linear, z)
    known: dict[core.Var, _Operand] = {**constants}
    start, follow = 0, _Follower(width)
    for variable, block in zip(inputs, z, strict=True):
        known[variable] = {start: jnp.ones(len(block))}
        if len(block) <= FEW:
            known[variable] = Whole(jnp.eye(len(block), width, start))
        start += len(block)

    def read(atom: tangents.Atom) -> _Operand:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for equation in equations:
        operands = [*map(read, equation.invars)]
        if any(isinstance(x, dict | Whole) for x in operands):
            outputs = follow(equation, operands)
        else:
            outputs = tangents.bind(equation, *operands)
            outputs = outputs if equation.primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [
        x if isinstance(x, dict | Whole) else Whole(jnp.zeros((*jnp.shape(x), width)))
        for x in map(read, results)
    ]
