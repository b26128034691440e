"""Between named parameters in natural units and the flat, unconstrained vector that is searched."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import biject_to

from jaxfish.inference.model import Values
from jaxfish.inference.optimise import Box
from jaxfish.inference.problem import Unknown

Unknowns = Mapping[str, Unknown]


def join(parts: Mapping[str, ArrayLike]) -> Array:
    """One flat vector from named arrays, in the order of their names."""
    return jnp.concatenate([jnp.ravel(parts[name]) for name in sorted(parts)] or [jnp.zeros(0)])


def split(unknowns: Unknowns, flat: Float[Array, " n"]) -> Values:
    """The inverse of `join`."""
    parts, at = {}, 0
    for name in sorted(unknowns):
        free = unknowns[name].free
        parts[name] = flat[at : at + jnp.size(free)].reshape(jnp.shape(free))
        at += jnp.size(free)
    return parts


def unconstrain(unknowns: Unknowns, values: Values) -> Float[Array, " n"]:
    """The vector for these values. Elements that are held still sit at zero."""
    return join(
        {
            name: jnp.where(u.free, biject_to(u.constraint).inv(values[name]), 0.0)
            for name, u in unknowns.items()
        }
    )


def constrain(unknowns: Unknowns, flat: Float[Array, " n"], held: Values) -> Values:
    """The values for this vector, with those of `held` where an element is not free."""
    return constrained(unknowns, split(unknowns, flat), held)


def constrained(unknowns: Unknowns, parts: Values, held: Values) -> Values:
    """The same, for the parts that `split` gives."""
    return {
        name: jnp.where(unknowns[name].free, biject_to(unknowns[name].constraint)(z), held[name])
        for name, z in parts.items()
    }


def box(unknowns: Unknowns) -> Box:
    """The bounds on the unconstrained scale."""
    lower = unconstrain(unknowns, {name: jnp.asarray(u.bounds)[0] for name, u in unknowns.items()})
    upper = unconstrain(unknowns, {name: jnp.asarray(u.bounds)[1] for name, u in unknowns.items()})
    return Box(lower, upper)


def free(unknowns: Unknowns) -> Bool[Array, " n"]:
    """Which elements are estimated."""
    return join({name: u.free for name, u in unknowns.items()}).astype(bool)
