"""A population by length: growth as a transition matrix, and recruits that enter over several bins."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxfish.biology import roots
from jaxfish.biology.equilibrium import Fishery
from jaxfish.biology.population import Life, Scalar

AtLength = Float[Array, " bin"]
Edges = Float[Array, " bin+1"]
Transition = Float[Array, "to from"]


def transition(
    edges: Edges, linf: Scalar, k: Scalar, cv: Scalar, sd: Scalar, shrinks: bool = True
) -> Transition:
    """A step of von Bertalanffy growth from each midpoint, with a normal error. The last bin is open.

    The error's SD is `sd` plus `cv` times the new length. Unless a fish `shrinks`, one that would
    have done so stays in its bin.
    """
    middle, bins = (edges[:-1] + edges[1:]) / 2, np.arange(len(edges) - 1)
    mean = middle - (linf - middle) * jnp.expm1(-k)
    above = ndtr((mean - edges[:-1, None]) / (sd + cv * mean))
    if not shrinks:
        above = jnp.where(bins[:, None] > bins, above, 1.0)
    return (above - jnp.pad(above[1:], ((0, 1), (0, 0)))) / above[0]


def entry(edges: Edges, mean: Scalar, sd: Scalar) -> AtLength:
    """The recruits' shares: a normal distribution, cut to the bins."""
    below = ndtr((edges - mean) / sd)
    return (below[1:] - below[:-1]) / (below[-1] - below[0])


class Lengths(Life):
    """`Life` by length, for one step of any duration. Fish die, and then grow."""

    growth: Transition = eqx.field(kw_only=True)
    entry: AtLength = eqx.field(kw_only=True)

    def next_year(self, numbers: AtLength, pressure: AtLength, recruits: Scalar) -> AtLength:
        """The survivors, a step later, with these recruits."""
        left = numbers * self.fishing.survival(pressure, self.m)
        return (self.growth * left).sum(1) + recruits * self.entry

    def per_recruit(self, pressure: AtLength) -> AtLength:
        """The numbers that one recruit in each step leads to."""
        kept = lax.stop_gradient(self.growth * self.fishing.survival(pressure, self.m))
        return roots.fixed_point(lambda x: self.next_year(x, pressure, jnp.ones(())), kept)


class Stock(NamedTuple):
    """At the start of a season. The recruits that are `waiting` enter in turn, from its end on."""

    numbers: AtLength
    waiting: Float[Array, " lag-1"]

    def advanced(self, fishery: Fishery, f: Scalar, luck: Scalar) -> tuple["Stock", Scalar]:
        """A season later, and the recruits spawned now, at `luck` times their mean."""
        life, pressure = fishery.life, f * fishery.pattern
        spawned = luck * fishery.renewal.recruits(life.spawners(self.numbers, pressure))
        queue = jnp.append(self.waiting, spawned)
        return Stock(life.next_year(self.numbers, pressure, queue[0]), queue[1:]), spawned
