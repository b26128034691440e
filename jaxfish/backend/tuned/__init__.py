"""The fast backend, and the only code in the package that uses JAX's unstable interfaces.

It provides `interface.Backend` by rewriting traced functions and compiled programs. It is imported
only on the releases of JAX in `backend_choice.TUNED_FOR`, and never if the plain backend is chosen.
"""

from jaxfish.backend.tuned.coloured import SparseYearHessian as year_hessian
from jaxfish.backend.tuned.compilation import build
from jaxfish.backend.tuned.hoisting import (
    call_without_dead_code,
    hoist,
    hoist_and_share,
    names_used,
    one_direction_at_a_time,
    scan_recurrence,
    streamline,
)
from jaxfish.backend.tuned.last_axis import scan_drawing_ahead, vmap_last_axis
from jaxfish.backend.tuned.structure import jacobians
from jaxfish.backend.tuned.tangents import along
from jaxfish.backend.tuned.taping import as_one_step, build_tape, compile_loop

__all__ = [
    "along",
    "as_one_step",
    "build",
    "build_tape",
    "call_without_dead_code",
    "compile_loop",
    "hoist",
    "hoist_and_share",
    "jacobians",
    "names_used",
    "one_direction_at_a_time",
    "scan_drawing_ahead",
    "scan_recurrence",
    "streamline",
    "vmap_last_axis",
    "year_hessian",
]
