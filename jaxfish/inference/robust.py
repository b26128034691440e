"""A likelihood that no outlier can pull far."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import Normal

FARTHEST = 5.0  # standard deviations


def tamed(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """About z^2 up to 3, and never over 25. In this form its derivatives are finite at 0."""
    return z * z * (1 + jnp.abs(z / FARTHEST) ** 5) ** -0.4


class RobustNormal(Normal):
    """Normal, but a residual counts as at most `FARTHEST` SDs. Its draws and moments are the normal's."""

    def log_prob(self, value: Array) -> Array:
        """With the normal's constants."""
        z = (value - self.loc) / self.scale
        return -(tamed(z) + math.log(2 * math.pi)) / 2 - jnp.log(self.scale)
