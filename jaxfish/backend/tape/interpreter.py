"""The interpreter of tapes: two small loops that XLA compiles, one for values and one for tangents.

The loops do not depend on the model. They only depend on the size of their memory, which is one of a
few. Each call passes a loop one message, which says what to run and holds the inputs.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxfish import backend
from jaxfish.backend import packing
from jaxfish.backend.tape.assembly import MIXED_RUN, PLAIN_RUN, RUN, Tape
from jaxfish.backend.tape.log_gamma import log_gamma
from jaxfish.backend.tape.operations import Operation, functions

# So many directions have their tangents computed together. LLVM unrolls a shorter loop, and does not
# vectorise it.
LANES = 40
_MESSAGE = 1024  # the most inputs in a message
_HEADER = 4  # Before the inputs come the range of instructions and that of the inputs' places.


def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _element(matrix: Array, row: int, column: int) -> Array:
    return lax.reshape(lax.slice(matrix, (row, column), (row + 1, column + 1)), ())


def _with(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _operation(marked: Array) -> Array:
    return lax.bitwise_and(marked, np.uint32(MIXED_RUN - 1))


def _receive(memory: Array, message: Array) -> tuple[Array, Array, Array]:
    """Copy a message's inputs to memory. Return the memory, and the range of instructions to run."""
    start, stop, first, last = message[:_HEADER].reshape(_HEADER, -1)[:, 0].astype(jnp.uint32)

    def copy(place: Array, memory: Array) -> Array:
        return _with(memory, place, _at(message, place - first + _HEADER))

    return lax.fori_loop(first, last, copy, memory), start, stop


def run_values(
    memory: Float[Array, " place"], code: UInt32[Array, "place 4"], message: Float[Array, " n"]
) -> Float[Array, " place"]:
    """Run a range of a tape's instructions, each of which fills its own place in memory."""
    memory, start, stop = _receive(memory, message)
    by_operation = functions(jnp, jax.scipy.special) | {
        Operation.LOG_GAMMA: lambda a, *_: log_gamma(a)
    }
    branches, one_step = list(by_operation.values()), backend.current().as_one_step

    def run(mark: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, memory = state
        instructions = lax.dynamic_slice_in_dim(code, first, RUN, allow_negative_indices=False)
        for i in range(RUN):
            a, b, c = (_at(memory, _element(instructions, i, operand)) for operand in (1, 2, 3))
            value = lax.add(lax.mul(a, b), c)
            if mark == MIXED_RUN:
                operation = _operation(_element(instructions, i, 0))
                value = lax.select(lax.eq(operation, np.uint32(Operation.SELECT)), b, value)
                is_masked = lax.ne(operation, np.uint32(Operation.MULTIPLY_ADD))
                value = lax.select(lax.bitwise_and(is_masked, lax.eq(a, 0.0)), c, value)
            memory = _with(memory, lax.add(first, np.uint32(i)), value)
        return first + RUN, memory

    def begins_run(mark: int, state: tuple[Array, Array]) -> Array:
        return (_at(code, state[0])[0] & mark) != 0

    def any_operation(state: tuple[Array, Array]) -> tuple[Array, Array]:
        place, memory = state
        instruction = _at(code, place)
        operands = (_at(memory, instruction[i]) for i in (1, 2, 3))
        value = lax.switch(_operation(instruction[0]).astype(jnp.int32), branches, *operands)
        repeats = (instruction[0] == Operation.REPEAT.value) & (value != 0)
        return lax.select(repeats, instruction[2], place + 1), _with(memory, place, value)

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        for mark in PLAIN_RUN, MIXED_RUN:
            state = lax.while_loop(partial(begins_run, mark), one_step(partial(run, mark)), state)
        return one_step(any_operation)(state)

    return lax.while_loop(lambda state: state[0] < stop, advance, (start, memory))[1]


def run_tangents(
    tangents: Float[Array, "place lane"],
    memory: Float[Array, " place"],
    code: UInt32[Array, "instruction 6"],
    message: Float[Array, "n lane"],
) -> Float[Array, "place lane"]:
    """Run a range of a tape's tangent instructions.

    A partial derivative of zero gives zero, even if the tangent that it multiplies is not finite.
    """
    tangents, start, stop = _receive(tangents, message)

    def step(number: Array, tangents: Array) -> Array:
        instruction = _at(code, number)
        total = _at(tangents, instruction[4])
        for i in 0, 2:
            derivative = _at(memory, instruction[i])
            source = lax.select(derivative == 0, np.uint32(0), instruction[i + 1])
            total += derivative * _at(tangents, source)
        return _with(tangents, instruction[5], total)

    return lax.fori_loop(start, stop, step, tangents)


def _rounded_up(count: int, least: int, factor: int) -> int:
    while least < count:
        least *= factor
    return least


def _on_cpu(values: np.ndarray, size: int) -> Array:
    """Return an array for XLA that is filled up with rows of zeros."""
    padded = packing.aligned_zeros((size, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return jax.device_put(padded, jax.local_devices(backend="cpu")[0])


class Interpreter:
    """A tape with the memory in which it runs. It must not be used by two threads at once."""

    def __init__(self, tape: Tape) -> None:
        size = _rounded_up(max(len(tape.code), len(tape.tangent_code)), 2**18, 4)
        nothing = np.zeros(0, np.uint32)  # The long arrays are kept only in XLA's copies.
        self.tape = tape._replace(
            code=nothing, constants=tape.constants.copy(), tangent_code=nothing
        )
        self._code, self._tangent_code = _on_cpu(tape.code, size), _on_cpu(tape.tangent_code, size)
        self._memory = _on_cpu(tape.constants, size)
        self._tangents = _on_cpu(np.zeros((0, LANES)), _rounded_up(tape.tangent_places, 2**13, 2))
        arrays = tape.code, tape.tangent_code, self._memory, self._tangents
        self.bytes_used = sum(x.nbytes for x in arrays)
        self._message = packing.aligned_zeros((_HEADER + _MESSAGE,))
        self._tangent_message = packing.aligned_zeros((_HEADER + _MESSAGE, LANES))
        compile_loop = backend.current().compile_loop
        self._run_values = compile_loop(run_values, self._memory, self._code, self._message)
        self._run_tangents = compile_loop(
            run_tangents, self._tangents, self._memory, self._tangent_code, self._tangent_message
        )

    def _replace_lost_memory(self) -> None:
        """Make the memory afresh if Ctrl-C came after a loop had taken it, and before it was given back.

        Nothing in it is missed, since the work that comes next begins with the first segment.
        """
        if self._memory.is_deleted():
            self._memory = _on_cpu(self.tape.constants, self._memory.shape[0])
        if self._tangents.is_deleted():
            self._tangents = _on_cpu(np.zeros((0, LANES)), self._tangents.shape[0])

    def run(self, segment: str, inputs: Float[np.ndarray, " n"]) -> Float[np.ndarray, " m"]:
        """Run a segment with these inputs, and return its outputs."""
        first, *instructions = self.tape.segments[segment]
        self._replace_lost_memory()
        for message in _messages(self._message, inputs, first, instructions):
            self._memory = self._run_values(self._memory, self._code, message).block_until_ready()
        return np.asarray(self._memory)[self.tape.outputs[segment]]

    def multiply(
        self, jacobian: str, directions: Float[np.ndarray, "n k"]
    ) -> Float[np.ndarray, "m k"]:
        """Return the product of a Jacobian and some directions, at the point that was last run."""
        places, instructions = self.tape.outputs[jacobian], self.tape.jacobians[jacobian]
        count = directions.shape[1]
        product = np.empty((len(places), count))
        for start in range(0, count, LANES):
            block = np.zeros((len(directions), LANES))
            block[:, : count - start] = directions[:, start : start + LANES]
            for message in _messages(self._tangent_message, block, 1, instructions):
                self._tangents = self._run_tangents(
                    self._tangents, self._memory, self._tangent_code, message
                ).block_until_ready()
            tangents = np.asarray(self._tangents).take(places, 0)
            product[:, start : start + LANES] = tangents[:, : count - start]
        return product


def _messages(
    message: np.ndarray, inputs: np.ndarray, first: int, instructions: list[int]
) -> Iterator[np.ndarray]:
    """Yield the messages that put the inputs in the places from `first`. The last runs the instructions."""
    for start in range(0, max(len(inputs), 1), _MESSAGE):
        part = inputs[start : start + _MESSAGE]
        is_last = start + _MESSAGE >= len(inputs)
        header = *(instructions if is_last else (0, 0)), first + start, first + start + len(part)
        message[:_HEADER].T[...], message[_HEADER : _HEADER + len(part)] = header, part
        yield message
