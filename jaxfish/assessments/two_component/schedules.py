"""What does not depend on abundance: growth, age-length keys, selectivity and maturity.

Numbers in brackets are de Moor's equations.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.biology import ogives
from jaxfish.biology.keys import AgeLengthKey
from jaxfish.inference.model import Values

AtAge = Float[Array, "component age"]
AtLength = Float[Array, "component bin"]
Timing = Float[Array, " age"]  # how late each cohort was spawned, in years
QUARTERS = 4
MIDDLES = (np.arange(QUARTERS) + 0.5) / QUARTERS
YOUNG = 0.5  # the age below which growth may be faster


class Schedules(eqx.Module):
    """The catch has fewer length bins than the stock: none below its `smallest` fish."""

    edges: Any  # the lower edge of each bin; the first is 0
    sizes: Any
    weight: Any
    catch_sizes: Any  # at which selectivity is read, so constant from the largest on
    early_growth: Any  # by component, a factor on k while young
    ages: int = eqx.field(static=True)

    @property
    def smallest(self) -> int:
        """The first bin of the catch."""
        return len(self.sizes) - len(self.catch_sizes)

    def length(self, p: Values, age: Float[np.ndarray, "*when 1 age"], timing: Any) -> Array:
        """Von Bertalanffy's through the lengths at ages 1 and 3 (A7, A8), by component.

        Below `YOUNG` the curve has a larger k, and the same length and slope where the two meet.
        """
        first, gain, k = (p[x][:, None] for x in ("length_at_1", "growth_to_3", "k"))
        faster, young = self.early_growth[:, None], np.maximum(YOUNG - age, 0.0)
        to_go = gain / -jnp.expm1(-2 * k)  # at age 1
        left = jnp.exp(-k * (np.maximum(age, YOUNG) - 1 - timing))
        return first + to_go * (1 - left * (1 + jnp.expm1(faster * k * young) / faster))

    def _sds(self, p: Values, ages: np.ndarray) -> Array:
        return (p["length_sd"] * (np.minimum(ages, 2)[:, None] == np.arange(3))).sum(1)

    def survey_key(self, p: Values, timing: Timing) -> AgeLengthKey:
        """On the birthday (A7)."""
        ages = np.arange(self.ages)
        return AgeLengthKey.normal(self.edges, self.length(p, ages, timing), self._sds(p, ages))

    def catch_key(self, p: Values, timing: Timing) -> AgeLengthKey:
        """In the middle of each quarter (A16)."""
        ages, part = np.arange(self.ages), MIDDLES[:, None, None]
        sd = (1 - part) * self._sds(p, ages) + part * self._sds(p, ages + 1)
        mean = self.length(p, ages + part, timing)
        return AgeLengthKey.normal(self.edges[self.smallest :], mean, sd)

    def catch_selectivity(self, p: Values, blocks: Any, centre: Array) -> Float[Array, "... bin"]:
        """A dome of small fish beside a logistic (A14), for these flags of blocks."""
        height, l50 = ((blocks * p[x]).sum(-1, keepdims=True) for x in ("_heights", "catch_l50"))
        dome = jnp.exp(-((self.catch_sizes - centre) ** 2) / p["dome_spread"])
        rise = ogives.logistic(self.catch_sizes, l50, 1 / p["catch_scale"])
        return ogives.peaked(height * dome + rise)

    def survey_selectivity(self, p: Values) -> AtLength:
        """The trawl's (A26). It takes none of the first bin."""
        l50, scale = p["survey_l50"][:, None], p["survey_scale"][:, None]
        return ogives.logistic(self.sizes, l50, 1 / scale) * (np.arange(len(self.sizes)) > 0)
