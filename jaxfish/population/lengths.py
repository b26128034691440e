"""A length-structured population, with a growth transition matrix and recruits spread over several bins."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfish.population import roots
from jaxfish.population.ages import AgeDynamics, Scalar
from jaxfish.population.equilibrium import Fishery

AtLength = Float[Array, " bin"]
Edges = Float[Array, " bin+1"]
Transition = Float[Array, "to from"]


def _normal_cdf(z: Array) -> Array:
    """Return the standard normal distribution function. From JAX 0.12, its own cannot be put on a tape."""
    return lax.erfc(-z * 0.5**0.5) / 2


def transition(
    edges: Edges, linf: Scalar, k: Scalar, cv: Scalar, sd: Scalar, shrinks: bool = True
) -> Transition:
    """Return the probability of growing from each length bin (column) to each bin (row) in one step.

    A fish grows from its bin's midpoint along the von Bertalanffy curve, with a normal error whose SD
    is `sd` plus `cv` times the expected new length. The last bin is open. If `shrinks` is false, a fish
    that would have shrunk stays in its bin.
    """
    middle, bins = (edges[:-1] + edges[1:]) / 2, np.arange(len(edges) - 1)
    mean = middle - (linf - middle) * jnp.expm1(-k)
    above = _normal_cdf((mean - edges[:-1, None]) / (sd + cv * mean))
    if not shrinks:
        above = jnp.where(bins[:, None] > bins, above, 1.0)
    return (above - jnp.pad(above[1:], ((0, 1), (0, 0)))) / above[0]


def entry(edges: Edges, mean: Scalar, sd: Scalar) -> AtLength:
    """Return the fraction of recruits that enters each bin, from a normal truncated to the bins."""
    below = _normal_cdf((edges - mean) / sd)
    return (below[1:] - below[:-1]) / (below[-1] - below[0])


class LengthDynamics(AgeDynamics):
    """Population dynamics by length, for one time step of any duration. Fish die, and then grow."""

    growth: Transition = eqx.field(kw_only=True)
    entry: AtLength = eqx.field(kw_only=True)

    def next_year(self, numbers: AtLength, fishing_rate: AtLength, recruits: Scalar) -> AtLength:
        """Return the numbers at length one step later: the grown survivors plus these recruits."""
        left = numbers * self.fishing.survival(fishing_rate, self.m)
        return (self.growth * left).sum(1) + recruits * self.entry

    def per_recruit(self, fishing_rate: AtLength) -> AtLength:
        """Return the equilibrium numbers at length when one recruit enters in each step."""
        kept = lax.stop_gradient(self.growth * self.fishing.survival(fishing_rate, self.m))
        return roots.fixed_point(lambda x: self.next_year(x, fishing_rate, jnp.ones(())), kept)


class LengthState(NamedTuple):
    """The state of a length-structured stock at the start of a season.

    Attributes:
        numbers: The numbers at length.
        waiting: Recruits that are spawned but not yet in the population. One group enters at the end of
            each season, beginning with this one.
    """

    numbers: AtLength
    waiting: Float[Array, " lag-1"]

    def advanced(
        self, fishery: Fishery, f: Scalar, recruitment_multiplier: Scalar
    ) -> tuple["LengthState", Scalar]:
        """Return the stock a season later, and the recruits spawned now at this multiple of their mean."""
        life, fishing_rate = fishery.life, f * fishery.pattern
        spawned = recruitment_multiplier * fishery.stock_recruit.recruits(
            life.spawners(self.numbers, fishing_rate)
        )
        queue = jnp.append(self.waiting, spawned)
        return LengthState(life.next_year(self.numbers, fishing_rate, queue[0]), queue[1:]), spawned
