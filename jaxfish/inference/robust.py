"""A normal likelihood that is robust to outliers."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import Normal

FARTHEST = 5.0  # standard deviations


def bounded_square(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return a bounded square of z: about z^2 for |z| up to 3, and never over 25.

    In this form its derivatives are finite at 0.
    """
    return z * z * (1 + jnp.abs(z / FARTHEST) ** 5) ** -0.4


class RobustNormal(Normal):
    """A normal in whose density a residual counts as at most `FARTHEST` SDs.

    Its draws and moments are those of the normal.
    """

    def log_prob(self, value: Array) -> Array:
        """Return the log density with the bounded square, and with the normal's constants."""
        z = (value - self.loc) / self.scale
        return -(bounded_square(z) + math.log(2 * math.pi)) / 2 - jnp.log(self.scale)
