"""Functions that give a value other derivatives than its own."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree


def change(tree: PyTree) -> PyTree:
    """Return zeros that have the derivatives of these values."""
    return jax.tree.map(lambda x: x - lax.stop_gradient(x), tree)


@jax.custom_jvp
def without_standard_error(x: Array) -> Array:
    """Return the same value with a derivative of NaN, so that it gets no standard error.

    This is for a quantity that moves in jumps, whose slope says nothing about its uncertainty.
    """
    return x


without_standard_error.defjvp(lambda at, by: (at[0], jnp.nan * by[0]))
