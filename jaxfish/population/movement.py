"""One-way transfer of fish between two classes, such as areas or states of infection."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def transfer(
    numbers: Float[Array, "*shape"], share: ArrayLike, axis: int
) -> Float[Array, "*shape"]:
    """Return the numbers after a share of the first of two classes along `axis` has joined the second.

    `share` may vary along the other axes, and has length 1 along this one. If there is only one class,
    the numbers are returned unchanged.
    """
    if numbers.shape[axis] == 1:
        return numbers
    source, sink = jnp.split(numbers, 2, axis)
    leaving = share * source
    return jnp.concatenate([source - leaving, sink + leaving], axis)
