"""Random numbers for simulations. Those of a replicate depend only on the seed and the replicate's number."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.management.traced import Real, Whole
from jaxfish.population.arrays import NumpyOrJax

Range = Float[NumpyOrJax, " 2"]


class Streams(NamedTuple):
    """A random key for each source of variation, so that changing one leaves the others' draws alone."""

    history: Array
    nature: Array
    observation: Array
    estimator: Array
    implementation: Array

    @classmethod
    def of(cls, seed: Whole, replicate: NumpyOrJax | int) -> "Streams":
        """Return a replicate's keys, which are the same for every procedure and scenario."""
        return cls(*split(jax.random.fold_in(jax.random.key(seed), replicate), len(cls._fields)))


def split(key: Array, count: int) -> list[Array]:
    """Return `count` keys. Asking for more does not change the first ones."""
    return [jax.random.fold_in(key, i) for i in range(count)]


def in_year(key: Array, t: Array | int) -> Array:
    """Return the key for time step `t`. Step -1 is for draws that last for a whole replicate."""
    return jax.random.fold_in(key, t + 1)


def for_replicate(part: object, key: Array) -> Any:
    """Return a part with its replicate-level values drawn by its method `drawn`, if it has one."""
    return part.drawn(in_year(key, -1)) if hasattr(part, "drawn") else part


def within(limits: Range, share: Array) -> Array:
    """Return the value that lies the fraction `share` of the way through a range."""
    return limits[0] + share * (limits[1] - limits[0])


def following(last: Array, normal: Array, autocorrelation: Real) -> Array:
    """Return the next value of a standard normal AR(1) series, given an independent normal draw."""
    return autocorrelation * last + jnp.sqrt(1 - autocorrelation**2) * normal


def series(normals: Array, autocorrelation: Real) -> Array:
    """Turn independent standard normal draws into a stationary AR(1) series with unit variance."""

    def step(last: Array, normal: Array) -> tuple[Array, Array]:
        return following(last, normal, autocorrelation), last

    return jax.lax.scan(step, normals[0], jnp.roll(normals, -1, 0))[1]
