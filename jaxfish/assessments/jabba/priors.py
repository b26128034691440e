"""This module has the priors of JABBA that NumPyro's own distributions cannot draw from or sample well."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array
from numpyro.distributions import Beta, Distribution, Gamma, constraints

from jaxfish.assessments.prior_distributions import Power

_PROPOSALS = 64  # About half are accepted, so one nearly always is.


class VagueSd(Power):
    """The distribution of an SD whose precision has a gamma distribution with a shape below 1.

    Nearly all of Gamma(0.001, 0.001) lies at SDs beyond any bound, so draws are made between two `bounds`.
    """

    pytree_data_fields = ("lower", "upper")

    def __init__(self, shape: float, rate: float, bounds: tuple[float, float]) -> None:
        self.lower, self.upper = bounds
        super().__init__(Gamma(shape, rate, validate_args=False), -2.0)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw by rejection sampling, with proposals that are uniform in the log."""
        places, coins = jax.random.uniform(key, (2, _PROPOSALS, *self.shape(sample_shape)))
        lower, upper = jnp.log(self.lower), jnp.log(self.upper)
        log_sd = lower + places * (upper - lower)
        shape, rate = self.base_dist.concentration, self.base_dist.rate
        log_density = -2 * shape * log_sd - rate * jnp.exp(-2 * log_sd)
        is_accepted = jnp.log(coins) < log_density - shape * (jnp.log(shape / rate) - 1)
        chosen = jnp.take_along_axis(log_sd, is_accepted.argmax(0)[None], 0)[0]
        return jnp.where(is_accepted.any(0), jnp.exp(chosen), jnp.nan)


def precision_prior(shape: float, rate: float, bounds: tuple[float, float]) -> Distribution:
    """Return the prior of an SD that lies within these bounds, given the gamma prior of its precision."""
    if shape < 1:
        return VagueSd(shape, rate, bounds)
    return Power(Gamma(shape, rate, validate_args=False), -2.0)


def depletion_from_quantile(quantile: Array, b: Array) -> Array:
    """Return psi = 1 - (1 - u)^(1 / b), which is the quantile function of Beta(1, b)."""
    return -jnp.expm1(jnp.log1p(-quantile) / b)


class QuantileOfBeta(Distribution):
    """The distribution of the u for which `depletion_from_quantile` has the distribution `base_dist`.

    A beta distribution with b below 1 has much of its mass within rounding error of 1, where no sampler
    can follow it. The density of u is finite there.
    """

    pytree_data_fields = ("base_dist",)
    support = constraints.unit_interval

    def __init__(self, a: float, b: float) -> None:
        self.base_dist = Beta(a, b, validate_args=False)
        super().__init__(validate_args=False)

    def log_prob(self, value: Array) -> Array:
        """Return the log density, in which the Jacobian cancels the beta's power of 1 - psi."""
        a, b = self.base_dist.concentration1, self.base_dist.concentration0
        constant = gammaln(a + b) - gammaln(a) - gammaln(b + 1)
        return (a - 1) * jnp.log(depletion_from_quantile(value, b)) + constant

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw 1 - psi, which keeps its precision near 0, and transform it."""
        a, b = self.base_dist.concentration1, self.base_dist.concentration0
        return 1 - jax.random.beta(key, b, a, sample_shape) ** b
