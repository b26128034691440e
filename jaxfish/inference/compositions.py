"""Distributions of the proportions in a sample, whose effective size need not be a whole number."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, constraints

Shares = Float[Array, "*sample bin"]
PerSample = Float[Array, "*sample"]
LEAST_SHARE = 1e-15  # added to every expected share, so that an empty bin has a logarithm


class Multinomial(Distribution):
    """Proportions in `size` independent draws. A bin that is empty adds nothing to the density."""

    arg_constraints: ClassVar = {"shares": constraints.simplex, "size": constraints.positive}
    support = constraints.simplex

    def __init__(self, shares: Shares, size: PerSample) -> None:
        self.shares, self.size = shares, size
        super().__init__(shares.shape[:-1], shares.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Shares:
        """The expected shares."""
        return self.shares

    @property
    def variance(self) -> Shares:
        """Of each proportion."""
        return self.shares * (1 - self.shares) / self.size[..., None]

    def log_prob(self, value: Shares) -> PerSample:
        """Of the counts, size x proportion, with factorials through the gamma function."""
        counts = self.size[..., None] * value
        orderings = gammaln(self.size + 1) - gammaln(counts + 1).sum(-1)
        return orderings + self._sequence(counts, self.shares + LEAST_SHARE)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Shares:
        """Proportions in the nearest whole number of draws, and at least one."""
        shares_key, draws_key = jax.random.split(key)
        shares = self._drawn_shares(
            shares_key, jnp.broadcast_to(self.shares, self.shape(sample_shape))
        )
        size = jnp.maximum(jnp.round(self.size), 1.0)
        return jax.random.multinomial(draws_key, size, shares) / size[..., None]

    def _sequence(self, counts: Shares, shares: Shares) -> PerSample:
        return (counts * jnp.log(shares)).sum(-1)

    def _drawn_shares(self, key: Array, shares: Shares) -> Shares:
        return shares


class DirichletMultinomial(Multinomial):
    """Overdispersed proportions, as informative as (1 + theta size) / (1 + theta) independent draws."""

    arg_constraints: ClassVar = Multinomial.arg_constraints | {"theta": constraints.positive}

    def __init__(self, shares: Shares, size: PerSample, theta: PerSample) -> None:
        self.theta = theta
        super().__init__(shares, size)

    @property
    def variance(self) -> Shares:
        """Of each proportion."""
        inflation = self.size * (1 + self.theta) / (1 + self.theta * self.size)
        return super().variance * inflation[..., None]

    def _sequence(self, counts: Shares, shares: Shares) -> PerSample:
        total = self.theta * self.size
        # An empty bin's two terms cancel, but their derivatives are too large to leave to rounding.
        prior = jnp.where(counts > 0, total[..., None] * shares, 1.0)
        by_bin = (gammaln(counts + prior) - gammaln(prior)).sum(-1)
        return by_bin + gammaln(total) - gammaln(self.size + total)

    def _drawn_shares(self, key: Array, shares: Shares) -> Shares:
        return jax.random.dirichlet(
            key, (self.theta * self.size)[..., None] * (shares + LEAST_SHARE)
        )
