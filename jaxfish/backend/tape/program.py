"""The tapes of one function, which are made or found once for each form of its argument."""

import contextlib
import threading
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxfish import backend, backend_choice
from jaxfish.backend import packing
from jaxfish.backend.compiler import Form
from jaxfish.backend.programs import PerForm, one_blas_thread
from jaxfish.backend.tape.assembly import Tape
from jaxfish.backend.tape.interpreter import Interpreter
from jaxfish.backend.tape.recorded import Recorder

_MOST_BYTES = 2**29  # of the tapes that one function keeps in memory
_IN_USE = threading.Lock()


@contextlib.contextmanager
def running_tapes() -> Iterator[None]:
    """Return the context in which tapes are run: by one thread at a time, and with NaN as a value."""
    with _IN_USE, one_blas_thread(), np.errstate(all="ignore"):
        yield


class TapedProgram(PerForm[Interpreter | None]):
    """A function of a tree of arrays, and the way to make a tape from its recording."""

    def __init__(
        self,
        function: Callable[[PyTree], dict[str, PyTree]],
        make_tape: Callable[[Recorder], Tape],
        label: str,
    ) -> None:
        super().__init__(function, label)
        self._make_tape = make_tape

    def _build(self, form: Form) -> Interpreter | None:
        tape = backend.current().build_tape(self.function, self._make_tape, form, self.label)
        return None if tape is None else Interpreter(tape)

    def _is_full(self) -> bool:
        return sum(x.bytes_used for x in self._compiled.values() if x) > _MOST_BYTES

    def prepare(self, case: PyTree) -> tuple[Interpreter | None, Float[np.ndarray, " n"]]:
        """Return the interpreter for a case, or None if it can have no tape, and the packed case."""
        leaves, tree = jax.tree.flatten(case)
        (vector,), layout = packing.pack([leaves])
        is_allowed = backend_choice.allows_tapes()
        return self._prepare(Form(tree, layout, 1)) if is_allowed else None, vector
