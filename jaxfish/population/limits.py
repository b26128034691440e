"""Smooth floors and caps, which keep a model differentiable at its limits."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.population.arrays import NumberOrArray


def smooth_positive(x: Float[Array, "*shape"], width: float) -> Float[Array, "*shape"]:
    """Return a smooth, positive max(x, 0). It exceeds a positive x by about width^2 / x."""
    return (x + jnp.sqrt(x * x + 4 * width**2)) / 2


def soft_cap(
    x: Float[Array, "*shape"], threshold: NumberOrArray, room: float
) -> Float[Array, "*shape"]:
    """Return x exactly up to `threshold`, and beyond it approach `threshold + room` with no kink."""
    excess = jnp.maximum(x - threshold, 0.0)
    return jnp.minimum(x, threshold) + room * excess / (room + excess)


def soft_floor(x: Float[Array, "*shape"], floor: float) -> Float[Array, "*shape"]:
    """Return x exactly down to `floor`, and below it approach 0 with no kink."""
    return -soft_cap(-x, -floor, floor)


def softplus_cap(
    x: Float[Array, "*shape"], most: NumberOrArray, width: float
) -> Float[Array, "*shape"]:
    """Return a smooth min(x, most) through the origin, whose corner spans a few times `width`."""

    def softplus(z: NumberOrArray) -> Array:
        return jnp.log1p(jnp.exp(z))

    return (softplus(most / width) - softplus((most - x) / width)) * width
