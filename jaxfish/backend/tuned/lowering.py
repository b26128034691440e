"""Lowering a traced program in the same way on every supported release of JAX.

By default JAX 0.12 differs from 0.10 in two ways that matter here.

- It passes large constants as arguments, and leaves them out of the program's text. The cache knows
  a user's program by that text, and would take two programs with other constants for the same one.
- It turns a sum over an axis of length one into a reshape, which undoes `fusion.kept`.
"""

import contextlib
from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jax._src.config import config_states
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from jaxfish.backend import compiler
from jaxfish.backend.compiler import Form, Lowered, Outputs

_NO_LIMIT = -1


def _sum_as_reduction(x: Array, *, axes: tuple[int, ...], **_: object) -> Array:
    """Sum as a general reduction. JAX would recognise `lax.add` itself, and make it a sum again."""
    return lax.reduce(x, np.zeros((), x.dtype), lambda a, b: lax.add(a, b), axes)


def _lower_keeping_sums(traced: jax.stages.Traced) -> jax.stages.Lowered:
    if jax.__version_info__ < (0, 11):
        return traced.lower()
    rule = lax.reduce_sum_p, mlir.lower_fun(_sum_as_reduction, multiple_results=False)
    return traced.lower(
        _private_parameters=mlir.LoweringParameters(override_lowering_rules=(rule,))
    )


def lower(function: Callable[[PyTree], Outputs], form: Form, name: str) -> Lowered:
    """Trace and lower a function, with all its constants and sums in the program's text."""
    limit = config_states.get("jax_embedded_constants_max_bytes")
    with contextlib.nullcontext() if limit is None else limit(_NO_LIMIT):
        return compiler.lower(function, form, name, _lower_keeping_sums)
