"""Compiling, caching and running array programs. Importing this sets JAX up for the whole package.

`current()` is the one door to the compiler, and `interface.Backend` lists what lies behind it.
"""

import functools
import os
from typing import TYPE_CHECKING

import jax

from jaxfish import backend_choice, progress

if TYPE_CHECKING:
    from jaxfish.backend.interface import Backend

# This cannot be kept to jaxfish's own calls. A user's model makes arrays and priors outside them, and
# `numpyro_model` is sampled outside them, and all of these would silently lose half their digits.
jax.config.update("jax_enable_x64", True)

# The next two are read when JAX first computes. If it already has, results are the same.

# Batched LAPACK calls wait on XLA's thread pool from inside it, and two of them can fill a pool of
# two for good. The engine makes no such call, but a model may; spare threads are one defence, and
# `programs` holds the other.
os.environ.setdefault("PJRT_NPROC", str(max(8, 2 * (os.cpu_count() or 1))))
# Handing a fit to another thread, which then spins, costs as much as the fit.
if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def current() -> "Backend":
    """Return the backend that `JAXFISH_BACKEND` and the version of JAX select. The other is not imported."""
    if backend_choice.name() == "tuned":
        from jaxfish.backend import tuned

        return tuned
    from jaxfish.backend import plain

    if not backend_choice.requested():
        _announce_plain()
    return plain


@functools.cache
def _announce_plain() -> None:
    progress.note(
        f"{backend_choice.obstacle_to_tuned()} jaxfish is using its plain backend, which gives the "
        f"same results more slowly. Set {backend_choice.VARIABLE}=plain to hide this note."
    )
