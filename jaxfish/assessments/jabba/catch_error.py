"""The ways in which the true catch can differ from the reported one.

Each year's error is one element of the model's state, so the Hessian stays block tridiagonal.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import Distribution, Normal


@dataclasses.dataclass(frozen=True)
class RandomError:
    """A lognormal error, under which the reported catch is the median of the true one."""

    def distribution(self) -> Distribution:
        """Return the distribution of the state's element."""
        return Normal(jnp.zeros(()), jnp.ones(()))

    def standardised(self, element: Array) -> Array:
        """Return log(true catch / reported catch), in units of `catch.cv`."""
        return element


def _softplus(x: Array) -> Array:
    return jnp.log1p(jnp.exp(x))


class _HalfNormalBeforeSoftplus(Normal):
    """The distribution of an x for which log(1 + exp(x)) is half-normal.

    Its `loc` and `scale` are those of a similar normal distribution, which is what guides the sampler.
    """

    def log_prob(self, value: Array) -> Array:
        """Return the half-normal's log density, plus the log Jacobian of the softplus."""
        size = _softplus(value)
        return math.log(2 / math.pi) / 2 - size**2 / 2 + (value - size)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw from the half-normal, and invert the softplus."""
        return jnp.log(jnp.expm1(jnp.abs(jax.random.normal(key, self.shape(sample_shape)))))


@dataclasses.dataclass(frozen=True)
class UnderReporting(RandomError):
    """A half-normal error in the log, under which the true catch always exceeds the reported one.

    JABBA takes the absolute value of a normal error. The softplus gives the same distribution without a
    kink or a second mode.
    """

    def distribution(self) -> Distribution:
        """Return the distribution of the state's element."""
        return _HalfNormalBeforeSoftplus(jnp.full((), -0.2), jnp.full((), 1.4))

    def standardised(self, element: Array) -> Array:
        """Return log(true catch / reported catch), in units of `catch.cv`."""
        return _softplus(element)


CATCH_ERRORS = {"random": RandomError(), "under": UnderReporting()}
