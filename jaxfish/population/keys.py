"""Age-length keys, which convert between ages and length bins when length at age is normal."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

# Hart's (1968) rational function for the normal tail over exp(-z^2 / 2), from the highest power down.
_OVER = (
    3.52624965998911e-2, 0.700383064443688, 6.37396220353165, 33.912866078383, 112.079291497871,
    221.213596169931, 220.206867912376,
)  # fmt: skip
_UNDER = (
    8.83883476483184e-2, 1.75566716318264, 16.064177579207, 86.7807322029461, 296.564248779674,
    637.333633378831, 793.826512519948, 440.413735824752,
)  # fmt: skip


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
def _cdf_and_kernel(z: Array) -> tuple[Array, Array]:
    """Return the standard normal distribution function at z, and exp(-z^2 / 2)."""
    size = jnp.minimum(jnp.abs(z), 30.0)
    bell = jnp.exp(-size * size / 2)
    tail = bell * _polynomial(_OVER, size) / _polynomial(_UNDER, size)
    return jnp.where(z > 0, 1 - tail, tail), bell


@_cdf_and_kernel.defjvp
def _slopes(at: tuple[Array], by: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (z,), (change,) = at, by
    _, bell = values = _cdf_and_kernel(z)
    return values, (bell * (change * (2 * math.pi) ** -0.5), -z * bell * change)


def normal_cdf(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the standard normal distribution function, accurate to 1e-15.

    It is ten times as fast as JAX's, which calls the C library for each element.
    """
    return _cdf_and_kernel(z)[0]


@jax.jit  # so that a model's methods, which each make the same key, share it
def _above(edges: ArrayLike, mean: Array, sd: Array) -> Array:
    # With an SD for each mean, the gradient sums over the bins alone, which vectorises.
    return normal_cdf((mean[..., None] - edges) * (1 / (sd + 0 * mean))[..., None])


class AgeLengthKey(NamedTuple):
    """The distribution of length at each age.

    The last bin is open, and fish below the first edge are in no bin.

    Attributes:
        above: The fraction of each age that is longer than the lower edge of each bin.
    """

    above: Float[Array, "*key age bin"]

    @classmethod
    def normal(
        cls, edges: Float[ArrayLike, " bin"], mean: Float[Array, "*key age"], sd: Array
    ) -> Self:
        """Build a key from the bins' lower edges and the mean and SD of length at age."""
        return cls(_above(edges, mean, sd))

    def by_length(self, numbers: Float[Array, "*key age"]) -> Float[Array, "*key bin"]:
        """Convert numbers at age to numbers in each length bin."""
        above = (numbers[..., None] * self.above).sum(-2)
        return above - jnp.concatenate([above[..., 1:], jnp.zeros_like(above[..., :1])], -1)

    def by_age(self, values: Float[Array, "*key bin"]) -> Float[Array, "*key age"]:
        """Return the mean at each age of a quantity given by length, such as weight or selectivity."""
        steps = values - jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., :-1]], -1)
        return (steps[..., None, :] * self.above).sum(-1)
