"""Distributions of counts and of proportions, whose densities need only operations that a tape has."""

import jax.numpy as jnp
from jax.lax import lgamma
from jaxtyping import Array
from numpyro.distributions import Beta, GammaPoisson

NEAREST_TO_LIMIT = 5e-7  # A proportion is kept this far from 0 and 1, where a beta has no density.


class Counts(GammaPoisson):
    """A negative binomial with this mean, and the variance mean (1 + dispersion).

    A count need not be whole.
    """

    def __init__(self, mean: Array, dispersion: Array) -> None:
        super().__init__(mean / dispersion, 1 / dispersion, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        """Return each count's log probability, with all constants."""
        size, rate, value = self.concentration, self.rate, jnp.asarray(value, float)
        ways = lgamma(value + size) - lgamma(size) - lgamma(value + 1)
        return ways + size * jnp.log(rate) - (size + value) * jnp.log1p(rate)


class Proportions(Beta):
    """A beta distribution, given the logit of its mean and the sum of its two shapes."""

    def __init__(self, logit: Array, precision: Array) -> None:
        shapes = precision / (1 + jnp.exp(-logit)), precision / (1 + jnp.exp(logit))
        super().__init__(*shapes, validate_args=False)
        self.precision = precision

    pytree_data_fields = ("precision",)

    def log_prob(self, value: Array) -> Array:
        """Return each proportion's log density."""
        first, second = self.concentration1, self.concentration0
        constant = lgamma(self.precision) - lgamma(first) - lgamma(second)
        return constant + (first - 1) * jnp.log(value) + (second - 1) * jnp.log1p(-value)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw proportions, and keep them within the range that an observed one is squeezed into."""
        return super().sample(key, sample_shape).clip(NEAREST_TO_LIMIT, 1 - NEAREST_TO_LIMIT)
