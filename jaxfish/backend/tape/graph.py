"""A graph of scalar operations, which is built an array of nodes at a time.

A node is known by its number, and an array of values by a NumPy array of node numbers. So slicing,
broadcasting and reshaping are done on the numbers, and leave nothing in the graph.
"""

from typing import TypeAlias

import numpy as np
import scipy.special
from jaxtyping import ArrayLike, Bool, Int
from scipy.sparse import csgraph, csr_array

from jaxfish.backend.tape.operations import Operation, functions

Nodes: TypeAlias = Int[np.ndarray, "..."]
Operand: TypeAlias = Nodes | int
ZERO, ONE = 0, 1  # the numbers of the nodes that hold these constants
MOST_NODES = 2**23  # Beyond this, a compiled program is the quicker way to one fit.
_NUMPY_FUNCTIONS = functions(np, scipy.special)


class UnsupportedError(Exception):
    """A function cannot be put on a tape, because of its size or of one of its operations."""


class Graph:
    """Scalar operations in an order in which they can be run.

    Attributes:
        size: The number of nodes.
        rows: Each node's operation and its three operands. There are spare rows after `size`.
        values: The value of each node that is a constant.
        is_tangent: Whether a node belongs to a custom derivative, and is linear in its tangents. Such a
            node is differentiated only in those tangents.
        has_tangents: Whether new nodes can have such operands.
    """

    def __init__(self) -> None:
        self.size, self.has_tangents = 0, False
        # The system supplies this memory only as it is used.
        self.rows = np.zeros((MOST_NODES, 4), np.int32)
        self.values, self.is_tangent = np.zeros(MOST_NODES), np.zeros(MOST_NODES, bool)
        self._known: dict[bytes, Nodes] = {}
        self._constants: dict[bytes, Nodes] = {}
        self.append(Operation.CONSTANT, np.zeros(2, int))
        self.values[ONE] = 1.0

    def reserve(self, count: int) -> slice:
        """Add nodes whose rows the caller will fill in, and return their range."""
        if self.size + count > MOST_NODES:
            raise UnsupportedError(f"it has more than {MOST_NODES:,} operations")
        self.size += count
        return slice(self.size - count, self.size)

    def append(
        self, operation: Operation | Nodes, a: Operand, b: Operand = ZERO, c: Operand = ZERO
    ) -> Nodes:
        """Add a node for each element of the broadcast operands, without looking for a shorter way."""
        together = np.broadcast(a, b, c)
        span = self.reserve(together.size)
        rows = self.rows[span].reshape(*together.shape, 4)
        rows[..., 0], rows[..., 1], rows[..., 2], rows[..., 3] = operation, a, b, c
        if self.has_tangents:
            self.is_tangent[span] = self.is_tangent[rows[..., 1:]].any(-1).ravel()
        return np.arange(span.start, span.stop).reshape(together.shape)

    def inputs(self, shape: tuple[int, ...]) -> Nodes:
        """Add nodes whose values are given when the tape is run."""
        return self.append(Operation.INPUT, np.zeros(shape, int))

    def constant(self, values: ArrayLike) -> Nodes:
        """Return nodes that hold these values."""
        values = np.asarray(values, float)
        if (key := values.tobytes()) not in self._constants:
            distinct, places = np.unique(values.ravel(), return_inverse=True)
            nodes, is_new = np.where(distinct == 1, ONE, ZERO), (distinct != 0) & (distinct != 1)
            nodes[is_new] = self.append(Operation.CONSTANT, nodes[is_new])
            self.values[nodes[is_new]] = distinct[is_new]
            self._constants[key] = nodes[places]
        return self._constants[key].reshape(values.shape)

    def is_constant(self, nodes: Operand) -> Bool[np.ndarray, "..."]:
        """Tell which of these nodes are constants."""
        return self.rows[nodes, 0] == Operation.CONSTANT.value

    def apply(
        self, operation: Operation, a: Operand, b: Operand = ZERO, c: Operand = ZERO
    ) -> Nodes:
        """Return the nodes of an operation on broadcast operands, adding as few nodes as possible.

        An operation on constants is done now, and one that repeats an earlier call is not added again.
        """
        shape = np.broadcast(a, b, c).shape
        rows = np.empty((4, *shape), np.int32)
        rows[0], rows[1], rows[2], rows[3] = operation, a, b, c
        if (key := rows.tobytes()) not in self._known:
            self._known[key] = self._simplified(operation, rows.reshape(4, -1)[1:])
        return self._known[key].reshape(shape)

    def _simplified(self, operation: Operation, operands: Int[np.ndarray, "3 n"]) -> Nodes:
        (a, b, c), is_constant = operands, self.is_constant(operands)
        nodes, can_fold = np.full(len(a), -1), is_constant.all(0)
        if operation == Operation.MULTIPLY_ADD:
            nodes = np.where(c == ZERO, np.where(b == ONE, a, np.where(a == ONE, b, -1)), -1)
            nodes = np.where((a == ZERO) & (b == ONE), c, nodes)
        elif operation == Operation.SELECT:
            nodes = np.where(is_constant[0] | (b == c), np.where(a == ZERO, c, b), -1)
        if can_fold.any():
            with np.errstate(all="ignore"):
                folded = _NUMPY_FUNCTIONS[operation](*self.values[operands[:, can_fold]])
            nodes[can_fold] = self.constant(folded)
        if (is_new := nodes < 0).all():
            return self.append(operation, a, b, c)
        nodes[is_new] = self.append(operation, *operands[:, is_new])
        return nodes

    def add(self, a: Operand, b: Operand) -> Nodes:
        """Return the nodes of a + b."""
        return self.apply(Operation.MULTIPLY_ADD, a, ONE, b)

    def subtract(self, a: Operand, b: Operand) -> Nodes:
        """Return the nodes of a - b."""
        return self.apply(Operation.MULTIPLY_ADD, b, self.constant(-1.0), a)

    def multiply(self, a: Operand, b: Operand) -> Nodes:
        """Return the nodes of a b."""
        return self.apply(Operation.MULTIPLY_ADD, a, b)

    def divide(self, a: Operand, b: Operand) -> Nodes:
        """Return the nodes of a / b."""
        return self.apply(Operation.DIVIDE, a, b)

    def scale(self, factor: float, a: Operand, offset: float = 0.0) -> Nodes:
        """Return the nodes of `factor * a + offset`, where the factor and offset are plain numbers."""
        return self.apply(Operation.MULTIPLY_ADD, self.constant(factor), a, self.constant(offset))

    def select(self, condition: Operand, a: Operand, b: Operand) -> Nodes:
        """Return the nodes of a where the condition is true, and of b elsewhere."""
        return self.apply(Operation.SELECT, condition, a, b)

    def absolute(self, a: Operand) -> Nodes:
        """Return the nodes of the absolute value of a."""
        return self.select(self.apply(Operation.LESS, a, ZERO), self.scale(-1.0, a), a)

    def link(self, value: Operand, derivative: Operand = ZERO) -> Nodes:
        """Return nodes that have the values of some nodes and the derivatives of others, or none."""
        nodes = self.append(Operation.LINK, value, derivative)
        self.is_tangent[nodes] = self.is_tangent[value]
        return nodes

    def reduce(self, operation: Operation, nodes: Nodes, empty: float = 0.0) -> Nodes:
        """Combine the nodes along their first axis, in pairs. `MULTIPLY_ADD` gives their sum."""
        if len(nodes) == 0:
            return self.constant(np.full(nodes.shape[1:], empty))
        while half := len(nodes) // 2:
            a, b = nodes[:half], nodes[half : 2 * half]
            is_sum = operation == Operation.MULTIPLY_ADD
            pairs = self.add(a, b) if is_sum else self.apply(operation, a, b)
            nodes = np.concatenate([pairs, nodes[2 * half :]]) if len(nodes) % 2 else pairs
        return nodes[0, ...]

    def sum(self, nodes: Nodes) -> Nodes:
        """Return the nodes of the sum along the first axis."""
        return self.reduce(Operation.MULTIPLY_ADD, nodes)

    def inner(self, a: Nodes, b: Nodes) -> Nodes:
        """Return the nodes of the sum of a b along the first axis, with one node for each term."""
        a, b = factors = np.array(np.broadcast_arrays(a, b), np.int32)
        if len(a) < 2 or self.is_constant(factors).all():
            return self.sum(self.multiply(a, b))
        if (key := b"inner %d " % len(a) + factors.tobytes()) not in self._known:
            before = self.size - a[0].size + np.arange(a.size).reshape(a.shape)
            before[0] = ZERO
            sums = self.append(Operation.MULTIPLY_ADD, a, b, before)
            self.is_tangent[sums] = np.logical_or.accumulate(self.is_tangent[sums])
            self._known[key] = sums[-1, ...].copy()
        return self._known[key].reshape(a.shape[1:])


class Reach:
    """A search for the nodes that can be reached from given ones, along the edges of a directed graph."""

    def __init__(self, starts: Nodes, ends: Nodes) -> None:
        """Take the edges that leave each node i, which go to `ends[starts[i] : starts[i + 1]]`."""
        self._starts, self._ends = starts.astype(np.int32), ends.astype(np.int32, copy=False)

    @classmethod
    def of_operands(cls, operands: Int[np.ndarray, "node operand"]) -> "Reach":
        """Return the search that goes from each node to its operands."""
        return cls(np.arange(0, operands.size + 1, operands.shape[1]), operands.ravel())

    def _matrix(self, origins: Nodes) -> csr_array:
        """Return the graph as a sparse matrix, with one more node that leads to all the origins."""
        ends = np.concatenate([self._ends, origins.ravel()], dtype=np.int32)
        starts = np.append(self._starts, np.int32(len(ends)))
        weights = np.broadcast_to(1.0, ends.shape)
        return csr_array((weights, ends, starts), shape=(len(self._starts),) * 2)

    def reversed(self) -> "Reach":
        """Return the search that follows the same edges in the other direction."""
        matrix = self._matrix(np.zeros(0, int)).tocsc()
        return Reach(matrix.indptr[:-1], matrix.indices)

    def __call__(self, origins: Nodes) -> Bool[np.ndarray, " node"]:
        """Tell which nodes are among the origins or can be reached from them."""
        count = len(self._starts) - 1
        is_reached = np.zeros(count + 1, bool)
        order = csgraph.breadth_first_order(self._matrix(origins), count, return_predecessors=False)
        is_reached[order] = True
        return is_reached[:count]


def resolve_aliases(alias: Nodes) -> Nodes:
    """Follow each node's alias, and that one's, to the end. A node without an alias refers to itself."""
    pending = np.flatnonzero(alias[alias] != alias)
    while pending.size:
        alias[pending] = targets = alias[alias[pending]]
        pending = pending[alias[targets] != targets]
    return alias
