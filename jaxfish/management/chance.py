"""Random numbers. A replicate's depend on the seed and its own number, and on nothing else."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Range = Float[Any, " 2"]


class Streams(NamedTuple):
    """A key for each source of chance, so that changing one part leaves the others' numbers alone."""

    history: Array
    nature: Array
    observation: Array
    estimator: Array
    implementation: Array

    @classmethod
    def of(cls, seed: Array, replicate: Array) -> "Streams":
        """Every procedure and scenario gets the same ones."""
        return cls(*split(jax.random.fold_in(jax.random.key(seed), replicate), len(cls._fields)))


def split(key: Array, count: int) -> list[Array]:
    """So many keys. More may be asked for later without changing these."""
    return [jax.random.fold_in(key, i) for i in range(count)]


def in_year(key: Array, t: Array | int) -> Array:
    """The key of row t. The one before the first serves what lasts for a whole replicate."""
    return jax.random.fold_in(key, t + 1)


def for_replicate(part: Any, key: Array) -> Any:
    """A part with any lasting traits drawn, by its method `drawn`."""
    return part.drawn(in_year(key, -1)) if hasattr(part, "drawn") else part


def within(limits: Range, share: Array) -> Array:
    """The value that lies this far through a range."""
    return limits[0] + share * (limits[1] - limits[0])


def following(last: Array, normal: Array, autocorrelation: Array) -> Array:
    """The next of a series of standard normal errors."""
    return autocorrelation * last + jnp.sqrt(1 - autocorrelation**2) * normal


def series(normals: Array, autocorrelation: Array) -> Array:
    """A stationary series of standard normal errors, from independent ones."""

    def step(last: Array, normal: Array) -> tuple[Array, Array]:
        return following(last, normal, autocorrelation), last

    return jax.lax.scan(step, normals[0], jnp.roll(normals, -1, 0))[1]
