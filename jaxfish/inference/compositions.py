"""Distributions of the proportions in a sample, whose effective size need not be a whole number."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, constraints

from jaxfish.inference.tangents import change

Shares = Float[Array, "*sample bin"]
PerSample = Float[Array, "*sample"]
LEAST_SHARE = 1e-15  # added to every expected share, so that an empty bin has a logarithm


def log_factorial(n: Array) -> Array:
    """Return gammaln(n + 1) for n >= 0, to 1e-13, at a quarter of the cost of gammaln (5% of a refit)."""
    z, series = n + 9.0, jnp.zeros(())
    for term in 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12:  # Stirling's
        series = term + series / z**2
    surplus = math.prod(n + k for k in range(1, 9))
    return (z - 0.5) * jnp.log(z) - z + math.log(2 * math.pi) / 2 + series / z - jnp.log(surplus)


def as_expected(drawn: Shares, mean: Shares) -> Shares:
    """Return a sample with the derivative of its mean, since counts move in jumps and have none."""
    return lax.stop_gradient(drawn) + change(mean)


class Multinomial(Distribution):
    """The proportions in `size` independent draws, with probabilities in proportion to `amounts`."""

    arg_constraints: ClassVar = {"amounts": constraints.nonnegative, "size": constraints.positive}
    support = constraints.simplex

    def __init__(self, amounts: Shares, size: PerSample) -> None:
        self.amounts, self.size = amounts, size
        super().__init__(amounts.shape[:-1], amounts.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Shares:
        """The expected proportion in each bin."""
        return self.amounts / self.amounts.sum(-1, keepdims=True)

    @property
    def variance(self) -> Shares:
        """The variance of each proportion."""
        return self.mean * (1 - self.mean) / self.size[..., None]

    def log_prob(self, value: Shares) -> PerSample:
        """Return the log probability of the counts, size x proportion, which need not be whole numbers."""
        counts = self.size[..., None] * value
        orderings = log_factorial(self.size) - log_factorial(counts).sum(-1)
        return orderings + self._sequence(counts)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Shares:
        """Draw proportions, with `size` rounded to a whole number of at least one. See `as_expected`."""
        shares_key, draws_key = jax.random.split(key)
        shares = self._drawn_shares(
            shares_key, jnp.broadcast_to(self.mean, self.shape(sample_shape))
        )
        size = jnp.maximum(jnp.round(self.size), 1.0)
        counts = jax.random.multinomial(draws_key, *lax.stop_gradient((size, shares)))
        return as_expected(counts / size[..., None], self.mean)

    def _sequence(self, counts: Shares) -> PerSample:
        """Return the log probability of one ordered sequence of draws with these counts."""
        total = self.amounts.sum(-1)  # dividing by it after the logarithm is less work
        least = LEAST_SHARE * lax.stop_gradient(total)[..., None]
        return (counts * jnp.log(self.amounts + least)).sum(-1) - counts.sum(-1) * jnp.log(total)

    def _drawn_shares(self, key: Array, shares: Shares) -> Shares:
        return shares


class DirichletMultinomial(Multinomial):
    """Overdispersed proportions, as informative as (1 + theta size) / (1 + theta) independent draws."""

    arg_constraints: ClassVar = Multinomial.arg_constraints | {"theta": constraints.positive}

    def __init__(self, amounts: Shares, size: PerSample, theta: PerSample) -> None:
        self.theta = theta
        super().__init__(amounts, size)

    @property
    def variance(self) -> Shares:
        """The variance of each proportion, with the overdispersion."""
        inflation = self.size * (1 + self.theta) / (1 + self.theta * self.size)
        return super().variance * inflation[..., None]

    def _sequence(self, counts: Shares) -> PerSample:
        total, shares = self.theta * self.size, self.mean + LEAST_SHARE
        # An empty bin's two terms cancel, but their derivatives are too large to leave to rounding.
        prior = jnp.where(counts > 0, total[..., None] * shares, 1.0)
        by_bin = (gammaln(counts + prior) - gammaln(prior)).sum(-1)
        return by_bin + gammaln(total) - gammaln(self.size + total)

    def _drawn_shares(self, key: Array, shares: Shares) -> Shares:
        return jax.random.dirichlet(
            key, (self.theta * self.size)[..., None] * (shares + LEAST_SHARE)
        )


class Binomial(Distribution):
    """The proportion of successes in `size` trials. Its density leaves out the binomial coefficient."""

    arg_constraints: ClassVar = {
        "probability": constraints.unit_interval,
        "size": constraints.positive,
    }
    support = constraints.unit_interval

    def __init__(self, probability: PerSample, size: PerSample) -> None:
        self.probability, self.size = probability, size
        super().__init__(probability.shape, validate_args=False)

    @property
    def mean(self) -> PerSample:
        """The probability of success in one trial."""
        return self.probability

    @property
    def variance(self) -> PerSample:
        """The variance of the proportion."""
        return self.probability * (1 - self.probability) / self.size

    def log_prob(self, value: PerSample) -> PerSample:
        """Return the log probability of one ordered sequence of trials with this proportion of successes."""
        return self.size * (
            value * jnp.log(self.probability) + (1 - value) * jnp.log1p(-self.probability)
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> PerSample:
        """Draw a proportion, with `size` rounded to a whole number of at least one."""
        size = jnp.maximum(jnp.round(self.size), 1.0)
        given = lax.stop_gradient((size, self.probability))
        count = jax.random.binomial(key, *given, self.shape(sample_shape))
        return as_expected(count / size, self.probability)
