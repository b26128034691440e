"""Hints to JAX and its compiler. They use its public interface, and change no value on either backend."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import Array

Result = TypeVar("Result")
# Where JAX has this enumeration, `inline=True` leaves a call in the trace until it is lowered.
_WHILE_TRACING = jax.Inline.JAX_EARLY if hasattr(jax, "Inline") else True


def inlined(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap a function of arrays so that it is traced once, and its operations are copied into each caller."""
    return jax.jit(function, inline=_WHILE_TRACING)


def kept(x: Array) -> Array:
    """Return the same array, but make XLA compute it only once.

    XLA repeats cheap operations for each use, but never a sum, so this is a sum over an axis of length
    one.
    """
    return lax.reduce_sum(x[None], (0,))
