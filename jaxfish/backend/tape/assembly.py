"""Assembly of a tape from a graph: the operations that are needed, in segments that are run one by one."""

import functools
import io
import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt32

from jaxfish.backend.tape.derivatives import Linearisation
from jaxfish.backend.tape.graph import ONE, ZERO, Graph, Nodes, Reach, resolve_aliases
from jaxfish.backend.tape.operations import Operation
from jaxfish.files import JsonObject

RUN = 8  # instructions that the interpreter can do in one turn of its loop, without a branch
# One of these marks is added to the code of an operation that begins such a run. A plain run has only
# multiply-adds, and a mixed run also has masked ones and selections.
MIXED_RUN, PLAIN_RUN = 64, 128
_SHORT_LIFE = 1024  # instructions; a tangent that is read no later than this gives up its place


class Segment(NamedTuple):
    """A part of a tape, which takes some inputs and gives some outputs.

    It can use the results of the segments before it, which must have been run with their current inputs.
    It computes the nodes in `also` for the sake of later segments.
    """

    inputs: Nodes
    outputs: Nodes
    also: Nodes = np.zeros(0, int)


class Tape(NamedTuple):
    """A function and its derivatives as instructions for the interpreter.

    Attributes:
        code: An operation and three operands for each place in memory. Constants and inputs come first,
            and have no instruction.
        constants: The values of the first places in memory.
        tangent_code: The instructions that compute tangents. Each is (p, a, q, b, c, d), and sets
            T[d] = p T[a] + q T[b] + T[c], where p and q are places in memory and T holds the tangents.
        tangent_places: The number of places that T needs.
        segments: For each segment, the place of its first input and the range of its instructions.
        jacobians: For each Jacobian, the range of its instructions in `tangent_code`.
        outputs: The places of the outputs of each segment and Jacobian.
        notes: Whatever else the tape's user needs to keep with it.
    """

    code: UInt32[np.ndarray, "place 4"]
    constants: Float[np.ndarray, " constant"]
    tangent_code: UInt32[np.ndarray, "instruction 6"]
    tangent_places: int
    segments: dict[str, list[int]]
    jacobians: dict[str, list[int]]
    outputs: dict[str, Nodes]
    notes: JsonObject

    def to_bytes(self) -> bytes:
        """Return the tape as a line of JSON, followed by arrays in NumPy's format."""
        stream = io.BytesIO()
        header = self.tangent_places, self.segments, self.jacobians, list(self.outputs), self.notes
        stream.write(json.dumps(header).encode() + b"\n")
        for array in self.code, self.constants, self.tangent_code, *self.outputs.values():
            np.save(stream, np.asarray(array, order="C"))
        return stream.getvalue()

    @classmethod
    def from_bytes(cls, body: bytes) -> "Tape":
        """Return the tape that `to_bytes` wrote."""
        stream = io.BytesIO(body)
        places, segments, jacobians, names, notes = json.loads(stream.readline())

        def view() -> np.ndarray:
            """Read the next array without copying it, which `np.load` would do."""
            np.lib.format.read_magic(stream)
            shape, _, kind = np.lib.format.read_array_header_1_0(stream)
            array = np.ndarray(shape, kind, body, stream.tell())
            stream.seek(array.nbytes, io.SEEK_CUR)
            return array

        code, constants, tangent_code = view(), view(), view()
        outputs = {name: view().copy() for name in names}
        return cls(code, constants, tangent_code, places, segments, jacobians, outputs, notes)


class TangentProgram(NamedTuple):
    """The instructions that multiply a Jacobian by directions, and the places of the results.

    Place 0 holds zeros, and the next places hold the inputs' tangents.
    """

    code: Nodes
    outputs: Nodes
    place_count: int

    @property
    def partials(self) -> Nodes:
        """The nodes whose values the instructions read."""
        return self.code[:, [0, 2]].ravel()


def tangent_program(linear: Linearisation) -> TangentProgram:
    """Return the program for the tangents of a linearisation's outputs."""
    target, source, partial, _ = linear.edges
    counts = np.bincount(target, minlength=linear.size)
    is_copy = (counts[target] == 1) & (partial == ONE)
    alias, places = np.arange(linear.size), np.zeros(linear.size, np.int32)
    alias[target[is_copy]], counts[target[is_copy]] = source[is_copy], 0
    computed = np.flatnonzero(counts)
    places[np.concatenate([linear.inputs, computed])] = 1 + np.arange(
        len(linear.inputs) + len(computed)
    )
    places = places[resolve_aliases(alias)]

    # A node has three terms at most, and the partial derivative of a third one is 1.
    counts, code = counts[computed], np.zeros((len(computed), 6), np.int32)
    first = np.flatnonzero(~is_copy)[np.cumsum(counts) - counts]
    code[:, 0], code[:, 1] = partial[first], places[source[first]]
    second, third = np.flatnonzero(counts > 1), np.flatnonzero(counts > 2)
    code[second, 2], code[second, 3] = partial[first[second] + 1], places[source[first[second] + 1]]
    code[third, 4] = places[source[first[third] + 2]]
    return _with_places_reused(code, len(linear.inputs), places[linear.outputs])


def _with_places_reused(code: Nodes, input_count: int, outputs: Nodes) -> TangentProgram:
    """Give each result a place. Short-lived ones take turns in a ring, which stays in the processor's cache.

    Args:
        code: Instructions that refer to tangents by number: zero, the inputs, and then each result.
        input_count: The number of inputs.
        outputs: The numbers of the outputs.
    """
    first, numbers = 1 + input_count, np.arange(len(code), dtype=np.int32)
    last_read = np.zeros(first + len(code), np.int32)
    for column in 1, 3, 4:
        np.maximum.at(last_read, code[:, column], numbers)
    last_read[outputs] = len(code) + _SHORT_LIFE
    is_lasting = last_read[first:] - numbers >= _SHORT_LIFE
    lasting_places = _SHORT_LIFE - 1 + np.cumsum(is_lasting, dtype=np.int32)
    code[:, 5] = first + np.where(is_lasting, lasting_places, numbers % _SHORT_LIFE)
    places = np.append(np.arange(first, dtype=np.int32), code[:, 5])
    for column in 1, 3, 4:
        code[:, column] = places[code[:, column]]
    return TangentProgram(code, places[outputs], int(places.max()) + 1)


def _without_copies(graph: Graph) -> tuple[Nodes, Nodes, Nodes]:
    """Return the operations, their operands, and each node's stand-in, which skips nodes that only copy."""
    operations, a, b, c = graph.rows[: graph.size].T
    is_product = (operations == Operation.MULTIPLY_ADD.value) & (c == ZERO)
    alias = np.arange(graph.size, dtype=np.int32)
    copies_a = (operations == Operation.LINK.value) | (is_product & (b == ONE))
    alias[copies_a] = a[copies_a]
    alias = resolve_aliases(alias)
    return operations, alias[graph.rows[: graph.size, 1:]], alias


def _mark_runs(code: np.ndarray, starts: list[int]) -> None:
    """Mark each instruction that begins a run within one segment.

    The last instruction of a segment is in no run, so that the interpreter never passes the segment's end.
    """
    operations = code[:, 0].astype(np.uint8)
    operations[np.array(starts) - 1] = len(Operation)
    highest = functools.reduce(
        np.maximum, (operations[i:][: max(len(code) - RUN, 0)] for i in range(RUN))
    )
    marks = np.zeros(len(Operation) + 1, np.uint8)
    marks[Operation.MULTIPLY_ADD] = PLAIN_RUN
    marks[[Operation.MASKED_ADD, Operation.SELECT]] = MIXED_RUN
    code[: len(highest), 0] += marks[highest]


def assemble(
    graph: Graph,
    segments: Mapping[str, Segment],
    jacobians: Mapping[str, tuple[str, TangentProgram]],
    notes: JsonObject,
) -> Tape:
    """Return the tape that computes some of a graph's nodes.

    Args:
        graph: The graph.
        segments: The segments, in the order in which they are run. The first also does all the work of
            the others that does not depend on their inputs.
        jacobians: Each tangent program, after the name of the segment that computes its partial
            derivatives.
        notes: What to keep with the tape.
    """
    operations, operands, alias = _without_copies(graph)
    ancestors, owner = Reach.of_operands(operands), np.full(graph.size, len(segments), np.int8)
    for number, (name, segment) in reversed(list(enumerate(segments.items()))):
        partials = [program.partials for after, program in jacobians.values() if after == name]
        owner[ancestors(alias[np.concatenate([segment.outputs, segment.also, *partials])])] = number
    later_inputs = np.concatenate([x.inputs for x in list(segments.values())[1:]])
    owner[(owner < len(segments)) & ~ancestors.reversed()(later_inputs)] = 0

    is_constant = operations == Operation.CONSTANT.value
    constants = np.union1d([ZERO, ONE], np.flatnonzero(is_constant & (owner == 0)))
    owner[is_constant | (operations == Operation.INPUT.value)] = len(segments)
    inputs = [segment.inputs for segment in segments.values()]
    instructions = [np.flatnonzero(owner == number) for number in range(len(segments))]
    order = np.concatenate([constants, *inputs, *instructions])
    places = np.zeros(graph.size, np.uint32)
    places[order] = np.arange(len(order))

    code = np.empty((len(order), 4), np.uint32)
    code[:, 0], code[:, 1:] = operations[order], places[operands.take(order, 0)]
    code[code[:, 0] == Operation.CARRY.value, 0] = Operation.SELECT
    starts = np.cumsum([len(x) for x in (constants, *inputs, *instructions)]).tolist()
    _mark_runs(code, starts)
    ranges = {
        name: [starts[i], *starts[len(segments) + i :][:2]] for i, name in enumerate(segments)
    }
    places = places[alias]
    outputs = {name: places[segment.outputs].astype(np.intp) for name, segment in segments.items()}

    programs = {name: program for name, (_, program) in jacobians.items()}
    tangent_code = np.concatenate(
        [np.zeros((0, 6), np.int32), *(x.code for x in programs.values())]
    )
    tangent_code[:, 0:3:2] = places[tangent_code[:, 0:3:2]]
    starts = np.cumsum([0, *(len(x.code) for x in programs.values())]).tolist()
    tangent_ranges = {name: starts[i : i + 2] for i, name in enumerate(programs)}
    outputs |= {name: program.outputs.astype(np.intp) for name, program in programs.items()}
    return Tape(
        code,
        graph.values[constants],
        tangent_code.view(np.uint32),
        max((x.place_count for x in programs.values()), default=0),
        ranges,
        tangent_ranges,
        outputs,
        notes,
    )
