"""The continuous production model's state, which is a whole year of Euler steps."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Normal

from jaxfish.inference.sequential import Flat
from jaxfish.management.traced import Real

# This is the SD of a step that stands for no change. It is far below any that data could detect, and
# large enough for the Hessian to be factorised accurately.
NEGLIGIBLE_SD = 1e-3


class Trajectory(NamedTuple):
    """The state: a year's trajectory, from its first instant to one step before its end.

    The same class holds the distributions of those parts. A part that the model does not have is None.

    Attributes:
        log_depletion: The log of B / K.
        log_f: The log of F before any season is applied.
        season: The random part of the season.
        productivity: The random deviation of log productivity.
        carried: For the catch and the effort, the log of what a long period has gathered before this year.
    """

    log_depletion: Float[Array, " step"]
    log_f: Float[Array, " step"]
    season: Float[Array, "..."] | None = None
    productivity: Float[Array, " step"] | None = None
    carried: dict[str, Float[Array, ""]] | None = None


class Clock(eqx.Module):
    """Where a model's rows lie in time.

    Attributes:
        first_step: The step of the first year at which the model begins.
        years_dropped: The number of years that have been left out before the first row.
    """

    first_step: Real
    years_dropped: Real = 0.0


Begin = Callable[[Normal, Normal, Array], Normal]
"""A function that gives a first year's distribution from its transitions, its first point's, and its path."""


def previous(last: ArrayLike, path: ArrayLike) -> Array:
    """Return the value one step before each of a year's, given last year's. A constant stays as it is."""
    last, path = jnp.asarray(last), jnp.asarray(path)
    return jnp.concatenate([last[..., -1:], path[..., :-1]], -1) if path.ndim else path


def begun(clock: Clock | None, transition: Normal, first: Normal, path: Array) -> Normal:
    """Return the distribution of each point of the first year, given that of its `first` point.

    If the model begins within that year, the path stands still until then. The points before its
    beginning therefore add nothing to the objective.
    """
    step, loc, scale = np.arange(path.shape[-1]), transition.loc, transition.scale
    if clock is not None:
        loc = jnp.where(step <= clock.first_step, previous(path, path), loc)
        scale = jnp.where(step <= clock.first_step, NEGLIGIBLE_SD, scale)
    loc, scale = jnp.where(step == 0, first.loc, loc), jnp.where(step == 0, first.scale, scale)
    return Flat(loc, scale, step == 0) if isinstance(first, Flat) else Normal(loc, scale)
