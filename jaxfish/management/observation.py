"""The default observation and implementation models of a closed loop.

An observation model is a function of a year's `Outcome` and a key. It returns `catch`, in weight, and
`index`, by series, with NaN for a gap. An assessment takes its other columns from the same result.
"""

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish import lognormal
from jaxfish.inference.compositions import as_expected
from jaxfish.management import random_draws
from jaxfish.management.population import ByStock, Outcome
from jaxfish.management.random_draws import Range
from jaxfish.management.traced import Real

Seen = dict[str, Array]


class ObservationModel(Protocol):
    """The part of a closed loop that turns what happened into data.

    It may also have a method `history`, which supplies all the historical data at once.
    """

    def __call__(self, year: Outcome, key: Array, /) -> Seen:
        """Return one time step's data."""


class ObservationPrior(Protocol):
    """A distribution of observation models, from which each replicate draws its own."""

    def drawn(self, key: Array, /) -> ObservationModel:
        """Return the observation model of one replicate."""


class ImplementationModel(Protocol):
    """The part of a closed loop that turns a TAC into the catch that the fishery aims for."""

    def __call__(self, tac: ByStock, key: Array, /) -> ByStock:
        """Return the intended catch for one time step."""


def sampled_shares(caught: Array, size: Real, most: int, key: Array) -> Array:
    """Return the composition of a sample of `size` fish, which is `most` at most, or NaN without a catch.

    Each fish is one uniform draw, so similar catches sample alike.
    """
    fish = jnp.where(jnp.arange(most) < size, jax.random.uniform(key, (most,)), 2.0)
    edges = jnp.cumsum(caught)[:-1, None] / caught.sum()
    below = (fish < edges).sum(1) / size
    shares = jnp.append(below, 1.0) - jnp.append(0.0, below)
    return jnp.where(caught.sum() > 0, as_expected(shares, caught / caught.sum()), jnp.nan)


class Sampling(eqx.Module):
    """An observation model with mean-one lognormal errors in catch and index, and multinomial ages."""

    catch_cv: Range
    catch_bias_cv: Real
    index_cv: Range
    index_power: Range  # below 1 the index is hyperstable; it is drawn on the log scale
    aged: Range  # the effective number of fish
    most_aged: int = eqx.field(static=True)

    def drawn(self, key: Array) -> "_Sampling":
        """Return the observation model of one replicate, with its errors' sizes drawn from their ranges."""
        shares_key, bias_key = random_draws.split(key, 2)
        catch, index, power, aged = jax.random.uniform(shares_key, (4,))
        return _Sampling(
            lognormal.log_sd(random_draws.within(self.catch_cv, catch)),
            lognormal.multiplier(jax.random.normal(bias_key), lognormal.log_sd(self.catch_bias_cv)),
            lognormal.log_sd(random_draws.within(self.index_cv, index)),
            jnp.exp(random_draws.within(jnp.log(self.index_power), power)),
            jnp.ceil(random_draws.within(self.aged, aged)),
            self.most_aged,
        )


class _Sampling(eqx.Module):
    catch_sd: Array
    catch_bias: Array
    index_sd: Array
    index_power: Array
    aged: Array
    most_aged: int = eqx.field(static=True)

    def __call__(self, year: Outcome, key: Array) -> Seen:
        errors_key, ages_key = random_draws.split(key, 2)
        normal = jax.random.normal(errors_key, (1 + len(year.abundance), *jnp.shape(year.catch)))
        catch = year.catch * self.catch_bias * lognormal.multiplier(normal[0], self.catch_sd)
        index = year.abundance**self.index_power * lognormal.multiplier(normal[1:], self.index_sd)
        seen = {"catch": catch, "index": index}
        if self.most_aged and isinstance(year.detail, dict) and "caught" in year.detail:
            ages = sampled_shares(year.detail["caught"], self.aged, self.most_aged, ages_key)
            seen |= {"catch_ages": ages, "aged": self.aged}
        return seen


class Implementation(eqx.Module):
    """Implementation error: the intended catch is the TAC times `bias`, with a lognormal error."""

    cv: Real
    bias: Real

    def __call__(self, tac: ByStock, key: Array) -> ByStock:
        """Return the intended catch for one time step."""
        normal = jax.random.normal(key, jnp.shape(tac))
        return tac * self.bias * lognormal.multiplier(normal, lognormal.log_sd(self.cv))
