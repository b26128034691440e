"""The log of the gamma function, in plain arithmetic.

From JAX 0.12, JAX's own is a call out of the compiled code. A loop that holds such a call is not compiled
as one kernel, and the interpreter would then be a hundred times slower.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

_SHIFT = 10  # From here on, Stirling's series is exact to rounding.
_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156


def log_gamma(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return log |Gamma(x)|, to about 1e-14 or that share of its size."""
    positive = jnp.where(x < 0, 1 - x, x)
    is_small = positive < _SHIFT
    z = jnp.where(is_small, positive + _SHIFT, positive)
    rising = jnp.where(is_small, math.prod(positive + i for i in range(_SHIFT)), 1.0)
    series = jnp.zeros_like(z)
    for coefficient in reversed(_STIRLING):
        series = series / (z * z) + coefficient
    value = (z - 0.5) * (jnp.log(z) - 1) + (math.log(2 * math.pi) - 1) / 2 + series / z
    value -= jnp.log(rising)
    # Euler's reflection formula gives the values below zero.
    sine = jnp.sin(math.pi * jnp.abs(x - jnp.round(x)))
    return jnp.where(x < 0, math.log(math.pi) - jnp.log(sine) - value, value)
