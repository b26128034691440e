"""A hint to the compiler, in public operations, that changes no value on either backend."""

from jax import lax
from jaxtyping import Array


def kept(x: Array) -> Array:
    """Return the same array, but make XLA compute it only once.

    XLA repeats cheap operations for each use, but never a sum, so this is a sum over an axis of length
    one.
    """
    return lax.reduce_sum(x[None], (0,))
