"""What the rest of the package may ask of a backend. `backend.current()` returns the one in use.

No choice of backend changes a result beyond rounding. `plain` is the definition of each operation,
and `tuned` is a faster way to the same numbers.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfish.backend.compiler import Compiled, Form, Outputs
from jaxfish.backend.jacobians import Jacobian
from jaxfish.backend.tape.assembly import Tape
from jaxfish.backend.tape.recorded import Recorder

Function = Callable[[PyTree], PyTree]
Step = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
"""The body of a scan: from a state and a row to the next state and an output."""

Ends = tuple[PyTree, PyTree]
"""The states at the start and at the end of a year."""

Blocks = tuple[Array, Array, Array]
"""A year's Hessian blocks: in the start state, across (end by start), and in the end state."""


class YearHessian(Protocol):
    """The Hessian of one year's term in its two states, in forms that only the backend interprets."""

    def pieces(self, other: PyTree, ends: Ends) -> PyTree:
        """Return one year's second derivatives, in the form that `blocks` takes."""

    def blocks(self, pieces: PyTree, years: int) -> Blocks:
        """Assemble the three Hessian blocks of every year from the stacked results of `pieces`."""

    def compressed(self, other: PyTree, ends: Ends) -> PyTree:
        """Return one year's second derivatives, in the form that `weights` matches."""

    def weights(self, blocks: Blocks) -> PyTree:
        """Convert weights on a year's Hessian blocks to weights on the results of `compressed`."""


class Backend(Protocol):
    """The operations that the modules `plain` and `tuned` both provide.

    Wherever it occurs, `like` is an example of the function's argument.
    """

    def build(self, function: Callable[[PyTree], Outputs], form: Form, label: str) -> Compiled:
        """Return the compiled program of a function for one form of input. `label` names it to the user."""

    def build_tape(
        self,
        function: Callable[[PyTree], dict[str, PyTree]],
        make_tape: Callable[[Recorder], Tape],
        form: Form,
        label: str,
    ) -> Tape | None:
        """Return the tape that `make_tape` makes from a recording of a function, or None if there is none.

        The caller must then compile a program that gives the same results.
        """

    def compile_loop(
        self, function: Callable[..., Array], *examples: Array | np.ndarray
    ) -> Callable[..., Array]:
        """Compile a loop of scalar operations for the CPU. It may overwrite its first argument."""

    def as_one_step(self, function: Function) -> Function:
        """Return a function from a state to the next, for the body of a loop that `compile_loop` compiles."""

    def hoist(self, function: Function, like: PyTree) -> Function:
        """Prepare a function for many calls. Work that its argument does not affect may be done now."""

    def hoist_and_share(self, function: Function, like: PyTree) -> Function:
        """Do as `hoist`, for a long function of small arrays that uses its values many times."""

    def streamline(self, function: Function, like: PyTree) -> Function:
        """Do as `hoist`, for a function of long arrays. The result must not be differentiated."""

    def call_without_dead_code(self, function: Callable[[], PyTree]) -> PyTree:
        """Return `function()`, whose loops may carry values that never reach its result."""

    def names_used(
        self, function: Callable[[dict[str, Array]], PyTree], named: dict[str, Array]
    ) -> set[str]:
        """Return the names of the arrays on which a function's results depend."""

    def scan_recurrence(self, function: Step, first: PyTree, rows: PyTree) -> PyTree:
        """Return the stacked outputs of `lax.scan`, where little of the work depends on the state."""

    def scan_drawing_ahead(
        self, function: Step, first: PyTree, rows: Array
    ) -> tuple[PyTree, PyTree]:
        """Return `lax.scan(function, first, rows)`, where random numbers follow from a row alone."""

    def vmap_last_axis(self, function: Callable[..., PyTree], *columns: PyTree) -> PyTree:
        """Return `jax.vmap(function)(*columns)`, where there are many rows of short arrays."""

    def along(
        self,
        function: Callable[[Array], tuple[PyTree, PyTree]],
        x: Float[Array, " n"],
        directions: Float[Array, "n direction"],
        digest: Callable[[Array], Array] = ...,
    ) -> tuple[PyTree, PyTree, PyTree]:
        """Differentiate a function along many directions, in blocks whose width the backend chooses.

        Args:
            function: Returns a pair, of which only the first part is differentiated.
            x: The point at which to differentiate.
            directions: One direction in each column. The last block may be filled up with zeros.
            digest: Reduces each array of a block's derivatives, which has the directions along its
                last axis. By default the derivatives are left as they are.

        Returns:
            The function's first result, the digests stacked by block, and its second result.
        """

    def one_direction_at_a_time(
        self,
        function: Callable[[Array], tuple[PyTree, PyTree]],
        x: Float[Array, " n"],
        directions: Float[Array, "n direction"],
        digest: Callable[[Array], Array] = ...,
    ) -> tuple[PyTree, PyTree, PyTree]:
        """Do as `along` in blocks of one, for very long arrays. A direction of zeros gives zeros."""

    def year_hessian(
        self, parts: Callable[[PyTree, Ends], list[Array]], other: PyTree, ends: Ends
    ) -> YearHessian:
        """Prepare the Hessian in `ends` of the sum of `parts(other, ends)`, from example arguments."""

    def jacobians(
        self, linear: Callable[[list[Array]], PyTree], z: list[Array], width: int
    ) -> list[Jacobian]:
        """Return the Jacobian of each result of a linear function.

        The columns are the blocks of z laid end to end, and filled up with zeros to `width`.
        """
