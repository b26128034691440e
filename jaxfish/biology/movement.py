"""Fish that pass for good from one class to another: between areas, or into an infection."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def transferred(
    numbers: Float[Array, "*shape"], share: ArrayLike, axis: int
) -> Float[Array, "*shape"]:
    """After a share of the first of the two classes along an axis has joined the second.

    The share is by the other axes, with a length of 1 along this one. A lone class stays as it is.
    """
    if numbers.shape[axis] == 1:
        return numbers
    source, sink = jnp.split(numbers, 2, axis)
    leaving = share * source
    return jnp.concatenate([source - leaving, sink + leaving], axis)
