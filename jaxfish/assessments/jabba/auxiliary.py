"""What JABBA's auxiliary series measure, and how a lag gives them a memory of earlier years."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import Normal

from jaxfish.assessments.production.model import CALM
from jaxfish.inference.model import Values


class _Measure(NamedTuple):
    """One type of series, as a function of the parameters and of either the harvest rate or depletion."""

    is_of_fishing: bool
    function: Callable[[Values, Array], Array]


_MEASURES = {
    "effort": _Measure(True, lambda _, rate: rate),
    "z": _Measure(True, lambda p, rate: jnp.maximum(1 - (1 - p["FMSY"]) * (1 - rate), 0.001)),
    "f": _Measure(True, lambda _, rate: -jnp.log1p(-jnp.minimum(rate, 0.99))),
    "ffmsy": _Measure(True, lambda p, rate: rate / p["FMSY"]),
    "bbmsy": _Measure(False, lambda p, depletion: depletion * (p["K"] / p["BMSY"])),
    "bk": _Measure(False, lambda _, depletion: depletion),
}


@dataclasses.dataclass(frozen=True)
class Auxiliary:
    """The quantity that the auxiliary series are proportional to.

    With a lag of L it is the mean over the L years before, or the first year's value until there are so
    many. The state therefore remembers the log harvest rate or log depletion of those years. The engine
    takes no state that is partly deterministic, so each is copied with a negligible error of SD `CALM`.

    Attributes:
        kind: JABBA's `auxiliary.type`.
        lag: JABBA's `auxiliary.lag`.
    """

    kind: str
    lag: int

    def driver(self, log_depletion: Array, log_harvest_rate: Array) -> Array:
        """Return the one of these two on which the quantity depends."""
        return log_harvest_rate if _MEASURES[self.kind].is_of_fishing else log_depletion

    def first_memory(self) -> Normal:
        """Return the distribution of the first year's memory, which nothing reads."""
        return Normal(jnp.zeros(self.lag), jnp.ones(self.lag))

    def next_memory(self, memory: Float[Array, " lag"], driver: Array, t: Array) -> Normal:
        """Return the distribution of next year's memory, in which the oldest year comes first."""
        shifted = jnp.where(t == 0, driver, jnp.append(memory[1:], driver))
        return Normal(shifted, jnp.full(self.lag, CALM))

    def log_quantity(self, p: Values, memory: Array | None, driver: Array, t: Array) -> Array:
        """Return the log of the quantity that is observed in row `t`."""
        function = _MEASURES[self.kind].function
        if memory is not None:
            driver = jnp.where(t >= self.lag, memory, jnp.where(t == 0, driver, memory[0]))
        return jnp.log(function(p, jnp.exp(driver)).mean())
