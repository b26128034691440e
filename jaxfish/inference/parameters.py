"""Conversion between named parameters in natural units and the optimiser's flat, unconstrained vector."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import biject_to

from jaxfish.inference.model import Values
from jaxfish.inference.optimise import Box
from jaxfish.inference.problem import FreeParameter

FreeParameters = Mapping[str, FreeParameter]


def join(parts: Mapping[str, ArrayLike]) -> Array:
    """Concatenate named arrays into one flat vector, in the alphabetical order of their names."""
    return jnp.concatenate([jnp.ravel(parts[name]) for name in sorted(parts)] or [jnp.zeros(0)])


def split(free_parameters: FreeParameters, flat: Float[Array, " n"]) -> Values:
    """Split a flat vector into named arrays. This is the inverse of `join`."""
    parts, at = {}, 0
    for name in sorted(free_parameters):
        free = free_parameters[name].free
        parts[name] = flat[at : at + jnp.size(free)].reshape(jnp.shape(free))
        at += jnp.size(free)
    return parts


def unconstrain(free_parameters: FreeParameters, values: Values) -> Float[Array, " n"]:
    """Return the unconstrained vector for values in natural units. Fixed elements are zero in it."""
    return join(
        {
            name: jnp.where(u.free, biject_to(u.constraint).inv(values[name]), 0.0)
            for name, u in free_parameters.items()
        }
    )


def constrain(free_parameters: FreeParameters, flat: Float[Array, " n"], held: Values) -> Values:
    """Return the values in natural units for an unconstrained vector. Fixed elements come from `held`."""
    return constrain_parts(free_parameters, split(free_parameters, flat), held)


def constrain_parts(free_parameters: FreeParameters, parts: Values, held: Values) -> Values:
    """Return the values in natural units for named unconstrained arrays. Fixed elements come from `held`."""
    return {
        name: jnp.where(
            free_parameters[name].free, biject_to(free_parameters[name].constraint)(z), held[name]
        )
        for name, z in parts.items()
    }


def box(free_parameters: FreeParameters) -> Box:
    """Return the parameters' bounds on the unconstrained scale."""
    lower = unconstrain(
        free_parameters, {name: jnp.asarray(u.bounds)[0] for name, u in free_parameters.items()}
    )
    upper = unconstrain(
        free_parameters, {name: jnp.asarray(u.bounds)[1] for name, u in free_parameters.items()}
    )
    return Box(lower, upper)


def free(free_parameters: FreeParameters) -> Bool[Array, " n"]:
    """Return a flat mask of the elements that are estimated."""
    return join({name: u.free for name, u in free_parameters.items()}).astype(bool)
