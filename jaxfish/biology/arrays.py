"""Array helpers for the population's equations."""

import jax.numpy as jnp
from jaxtyping import Array


def with_zeros(x: Array, before: int, after: int, axis: int = -1) -> Array:
    """Like `jnp.pad`, whose gradient pads by a negative amount, which a kernel may refuse."""
    shape = [*x.shape]
    ends = []
    for count in before, after:
        shape[axis] = count
        ends.append(jnp.zeros(shape, x.dtype))
    return jnp.concatenate([ends[0], x, ends[1]], axis)
