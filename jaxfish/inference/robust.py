"""Normal likelihoods that are robust to outliers."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution, Normal, constraints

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


class ContaminatedNormal(Distribution):
    """A mixture of two normals with one mean.

    A `share` of the values have the SD `scale`, and the others have `factor` times that. With a factor
    of 1 it is the normal.
    """

    pytree_data_fields = ("loc", "scale", "share", "factor")
    support = constraints.real

    def __init__(
        self, loc: ArrayLike, scale: ArrayLike, share: ArrayLike, factor: ArrayLike
    ) -> None:
        self.loc, self.scale, self.share, self.factor = map(
            jnp.asarray, (loc, scale, share, factor)
        )
        shape = jnp.broadcast_shapes(*map(jnp.shape, (loc, scale, share, factor)))
        super().__init__(shape, validate_args=False)

    def _odds(self, z: Array) -> Array:
        """Return the odds that a residual of z SDs is ordinary. They fall with |z|, and cannot overflow."""
        narrowing = 1 - 1 / self.factor**2
        return self.share / (1 - self.share) * self.factor * jnp.exp(-narrowing * z * z / 2)

    def log_prob(self, value: Array) -> Array:
        """Return the log density, with all constants."""
        wide = Normal(self.loc, self.factor * self.scale, validate_args=False).log_prob(value)
        odds = self._odds((value - self.loc) / self.scale)
        return wide + jnp.log(1 - self.share) + jnp.log(1 + odds)

    def nearest_normal(self, value: Array) -> Normal:
        """Return the normal with this mean whose log density has the same slope at `value`."""
        odds = self._odds((value - self.loc) / self.scale)
        weight = (odds + 1 / self.factor**2) / (1 + odds)
        return Normal(self.loc, self.scale / jnp.sqrt(weight), validate_args=False)

    @property
    def mean(self) -> Array:
        """The mean of both components."""
        return jnp.broadcast_to(self.loc, self.batch_shape)

    @property
    def variance(self) -> Array:
        """The variance of the whole mixture."""
        inflation = self.share + (1 - self.share) * self.factor**2
        return jnp.broadcast_to(self.scale**2 * inflation, self.batch_shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw each value's component, and then the value."""
        component_key, error_key = jax.random.split(key)
        shape = self.shape(sample_shape)
        is_ordinary = jax.random.uniform(component_key, shape) < self.share
        scale = self.scale * jnp.where(is_ordinary, 1.0, self.factor)
        return self.loc + scale * jax.random.normal(error_key, shape)
