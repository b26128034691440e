"""Automatic differentiation of a graph. The derivatives become nodes of the same graph.

So they can be differentiated in their turn, and a derivative that is zero by the structure of the
function costs nothing. Every step works on all the nodes at once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfish.backend.tape.graph import (
    ONE,
    ZERO,
    Graph,
    Nodes,
    Operand,
    Reach,
    UnsupportedError,
    resolve_aliases,
)
from jaxfish.backend.tape.operations import Operation

Partial = Callable[[Graph, Nodes, Nodes, Nodes], Operand]
"""A partial derivative, as a function of the graph, the result y, and the operands a and b."""


def _share(graph: Graph, larger: Nodes, smaller: Nodes) -> Nodes:
    """Return 1 where `larger` is the larger, 1/2 at a tie, and otherwise 0, as JAX does."""
    tests = (graph.apply(x, smaller, larger) for x in (Operation.LESS, Operation.LESS_OR_EQUAL))
    return graph.scale(0.5, graph.add(*tests))


def _power_by_base(graph: Graph, _: Nodes, a: Nodes, b: Nodes) -> Nodes:
    lowered = graph.apply(Operation.POWER, a, graph.scale(1.0, b, -1.0))
    return graph.multiply(b, graph.select(graph.apply(Operation.EQUAL, b, ZERO), ONE, lowered))


def _power_by_exponent(graph: Graph, y: Nodes, a: Nodes, _: Nodes) -> Nodes:
    base = graph.select(graph.apply(Operation.EQUAL, a, ZERO), ONE, a)
    return graph.multiply(y, graph.apply(Operation.LOG, base))


def _gaussian(graph: Graph, a: Nodes, sign: float) -> Nodes:
    exponent = graph.scale(-1.0, graph.multiply(a, a))
    return graph.scale(sign * 2 / math.sqrt(math.pi), graph.apply(Operation.EXP, exponent))


# The partial derivatives in a, b and c. An operand that is left out, or has None, has no derivative.
_PARTIALS: dict[Operation, tuple[Partial | None, ...]] = {
    Operation.MULTIPLY_ADD: (lambda g, y, a, b: b, lambda g, y, a, b: a, lambda *_: ONE),
    Operation.MASKED_ADD: (None, lambda g, y, a, b: a, lambda *_: ONE),
    Operation.SELECT: (None, lambda g, y, a, b: a, lambda g, y, a, b: g.select(a, ZERO, ONE)),
    Operation.DIVIDE: (
        lambda g, y, a, b: g.divide(ONE, b),
        lambda g, y, a, b: g.divide(y, g.scale(-1.0, b)),
    ),
    Operation.REMAINDER: (
        lambda *_: ONE,
        lambda g, y, a, b: g.link(g.divide(g.subtract(y, a), b)),
    ),
    Operation.POWER: (_power_by_base, _power_by_exponent),
    Operation.MAXIMUM: (lambda g, y, a, b: _share(g, a, b), lambda g, y, a, b: _share(g, b, a)),
    Operation.MINIMUM: (lambda g, y, a, b: _share(g, b, a), lambda g, y, a, b: _share(g, a, b)),
    Operation.SQRT: (lambda g, y, a, b: g.divide(g.constant(0.5), y),),
    Operation.EXP: (lambda g, y, a, b: y,),
    Operation.EXPM1: (lambda g, y, a, b: g.add(y, ONE),),
    Operation.LOG: (lambda g, y, a, b: g.divide(ONE, a),),
    Operation.LOG1P: (lambda g, y, a, b: g.divide(ONE, g.add(a, ONE)),),
    Operation.LOGISTIC: (lambda g, y, a, b: g.multiply(y, g.subtract(ONE, y)),),
    Operation.TANH: (lambda g, y, a, b: g.multiply(g.add(ONE, y), g.subtract(ONE, y)),),
    Operation.SIN: (lambda g, y, a, b: g.apply(Operation.COS, a),),
    Operation.COS: (lambda g, y, a, b: g.scale(-1.0, g.apply(Operation.SIN, a)),),
    Operation.ATAN: (lambda g, y, a, b: g.divide(ONE, g.add(g.multiply(a, a), ONE)),),
    Operation.ERF: (lambda g, y, a, b: _gaussian(g, a, 1.0),),
    Operation.ERFC: (lambda g, y, a, b: _gaussian(g, a, -1.0),),
    Operation.LOG_GAMMA: (lambda g, y, a, b: g.apply(Operation.POLYGAMMA, a, ZERO),),
    Operation.POLYGAMMA: (lambda g, y, a, b: g.apply(Operation.POLYGAMMA, a, g.add(b, ONE)),),
    Operation.LINK: (None, lambda *_: ONE),
    Operation.CARRY: (None, lambda *_: ONE, lambda *_: ONE),  # so that it is found, and refused
}


def _has_partial(operation: Operation, operand: int) -> bool:
    return (*_PARTIALS.get(operation, ()), None, None, None)[operand] is not None


_HAS_PARTIAL = np.array([[_has_partial(x, operand) for operand in range(3)] for x in Operation])
# The partial derivatives of these are steps, and a step of zero stops a derivative that is not finite.
_IS_MASK = np.isin(
    np.arange(len(Operation)),
    [Operation.MASKED_ADD, Operation.SELECT, Operation.MAXIMUM, Operation.MINIMUM],
)


class Edges(NamedTuple):
    """Terms of the chain rule: the derivative of a `target` includes `partial` times that of its `source`.

    Targets and sources are places in a list of nodes. A term comes after all the terms of its source.
    """

    target: Nodes
    source: Nodes
    partial: Nodes
    is_mask: Bool[np.ndarray, " edge"]

    def take(self, chosen: np.ndarray) -> "Edges":
        """Return the edges that an index or a mask chooses."""
        return Edges(*(x[chosen] for x in self))


def _differentiable_operands(graph: Graph) -> Nodes:
    """Return each node's operands, with `ZERO` for those in which it has no derivative."""
    operations, operands = graph.rows[: graph.size, 0], graph.rows[: graph.size, 1:]
    sources = operands * _HAS_PARTIAL.take(operations, 0)
    times_zero = (operations == Operation.MULTIPLY_ADD.value) & (
        (operands[:, 0] == ZERO) | (operands[:, 1] == ZERO)
    )
    sources[times_zero, :2] = ZERO
    tangents = np.flatnonzero(graph.is_tangent[: graph.size])
    tangents = tangents[operations[tangents] != Operation.LINK.value]
    sources[tangents] *= graph.is_tangent[sources[tangents]]
    return sources


class Linearisation:
    """The partial derivatives along every path from some nodes of a graph to some others.

    Attributes:
        inputs: The places of the inputs among the nodes on those paths.
        outputs: The places of the outputs. Place 0 stands for any node that is on no path.
        size: The number of places.
        edges: The terms of the chain rule, from the inputs towards the outputs.
    """

    def __init__(self, graph: Graph, inputs: Nodes, outputs: Nodes) -> None:
        sources = _differentiable_operands(graph)
        sources[inputs] = ZERO
        is_needed = Reach.of_operands(sources)(np.append(outputs, [ZERO]))
        is_needed[inputs] = True
        nodes, places = _numbered(is_needed)
        sources = places[sources[nodes]]
        is_active = Reach.of_operands(sources).reversed()(places[inputs])
        is_active[0] = True
        active, renumbered = _numbered(is_active)
        nodes, sources = nodes[active], renumbered[sources[active]]

        self.graph, self.size = graph, len(nodes)
        self.inputs, self.outputs = renumbered[places[inputs]], renumbered[places[outputs]]
        operations = graph.rows[nodes, 0]
        if (operations == Operation.CARRY).any():
            raise UnsupportedError("it differentiates a while loop")
        edges = np.flatnonzero(sources)
        partials = _partials(graph, nodes, operations, sources).ravel()[edges]
        target = edges // 3
        self.edges = Edges(
            target.astype(np.int32), sources.ravel()[edges], partials, _IS_MASK[operations[target]]
        )

    def forward(self, seeds: Nodes) -> Nodes:
        """Return the outputs' derivatives in each direction. A row of `seeds` has those of the inputs."""
        edges, derivatives = self.edges, []
        starts = np.searchsorted(edges.target, np.arange(self.size + 1))
        reach = Reach(starts, edges.source).reversed()
        for direction in seeds:
            seeded = self.inputs[direction != ZERO]
            reached = edges.take(np.flatnonzero(reach(seeded)[edges.source]))
            totals = self._accumulate(reached, seeded, direction[direction != ZERO])
            derivatives.append(totals[self.outputs])
        return np.array(derivatives).reshape(len(seeds), *self.outputs.shape)

    def reverse(self, weights: Nodes) -> Nodes:
        """Return the gradient in the inputs of the sum of the outputs, each times a fixed weight."""
        edges, is_used = self.edges, self.outputs > 0
        # Each weight gets a place of its own, since several outputs can be the same node.
        seeded = self.size + np.flatnonzero(is_used)
        first = Edges(self.outputs[is_used], seeded, np.full(len(seeded), ONE), ~is_used[is_used])
        backward = (x[::-1] for x in (edges.source, edges.target, edges.partial, edges.is_mask))
        joined = Edges(
            *(np.concatenate(x, dtype=x[1].dtype) for x in zip(first, backward, strict=True))
        )
        return self._accumulate(joined, seeded, weights[is_used])[self.inputs]

    def _accumulate(self, edges: Edges, seeded: Nodes, seeds: Nodes) -> Nodes:
        """Add a node for each term, in their order, and return the node of each place's derivative."""
        keys = np.sort((edges.target.astype(np.int64) << 32) | np.arange(len(edges.target)))
        by_target, targets = keys.astype(np.int32), keys >> 32
        is_first = np.diff(targets, prepend=-1) != 0
        is_last = np.roll(is_first, -1)
        # A sum's first term needs no node of its own if its partial derivative is 1.
        is_copy = is_first & (edges.partial[by_target] == ONE)
        needs_node = np.ones(len(keys), bool)
        needs_node[by_target[is_copy]] = False
        kept = np.flatnonzero(needs_node)
        span, sums = self.graph.reserve(len(kept)), np.zeros(len(keys), np.int32)
        sums[kept] = np.arange(span.start, span.stop)
        sums = sums[by_target]

        alias = np.arange(self.size + self.outputs.size, dtype=np.int32)
        totals, is_alone = np.zeros_like(alias), is_copy & is_last
        totals[seeded], totals[targets[is_last]] = seeds, sums[is_last]
        alias[targets[is_alone]] = edges.source[by_target[is_alone]]
        totals = totals[resolve_aliases(alias)]
        sums[is_copy] = totals[edges.source[by_target[is_copy]]]
        earlier = np.empty_like(sums)
        earlier[by_target] = np.roll(sums, 1) * ~is_first

        rows = self.graph.rows[span]
        rows[:, 0] = edges.is_mask[kept] * Operation.MASKED_ADD.value  # or else `MULTIPLY_ADD`
        rows[:, 1], rows[:, 2] = edges.partial[kept], totals[edges.source[kept]]
        rows[:, 3] = earlier[kept]
        return totals


def _numbered(is_kept: Bool[np.ndarray, " n"]) -> tuple[Nodes, Nodes]:
    """Return the indices that a mask keeps, and each index's place among them, or else 0."""
    kept, places = np.flatnonzero(is_kept), np.zeros(len(is_kept), np.int32)
    places[kept] = np.arange(len(kept))
    return kept, places


def _partials(graph: Graph, nodes: Nodes, operations: Nodes, sources: Nodes) -> Nodes:
    """Return the nodes' partial derivatives in each of their operands that has a place in `sources`."""
    partials = np.zeros_like(sources)
    for operation in map(Operation, np.flatnonzero(np.bincount(operations)).tolist()):
        places = np.flatnonzero(operations == operation.value)
        for operand, partial in enumerate(_PARTIALS.get(operation, ())):
            if partial is not None and (wanted := places[sources[places, operand] > 0]).size:
                y = nodes[wanted]
                partials[wanted, operand] = partial(graph, y, graph.rows[y, 1], graph.rows[y, 2])
    return partials
