"""Growth, age-length keys and selectivity in the two-component model, which do not depend on abundance.

Numbers in brackets, such as (A7), are those of de Moor's (2020) equations.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.inference.model import Values
from jaxfish.population import ogives
from jaxfish.population.keys import AgeLengthKey

AtAge = Float[Array, "component age"]
AtLength = Float[Array, "component bin"]
Timing = Float[Array, " age"]  # how late each cohort was spawned, in years
QUARTERS = 4
MIDDLES = (np.arange(QUARTERS) + 0.5) / QUARTERS
YOUNG = 0.5  # the age below which growth may be faster


class Schedules(eqx.Module):
    """The length bins, with the growth and selectivity on them.

    The catch has fewer bins than the stock, because it has none below its `smallest`.
    """

    edges: Any  # the lower edge of each bin; the first is 0
    sizes: Any
    weight: Any
    # These are the lengths at which the catch's selectivity is read. They are capped, which makes
    # it constant from the largest on.
    catch_sizes: Any
    early_growth: Any  # each component's multiplier of k below the age `YOUNG`
    ages: int = eqx.field(static=True)

    @property
    def smallest(self) -> int:
        """The index of the catch's first length bin."""
        return len(self.sizes) - len(self.catch_sizes)

    def length(self, p: Values, age: Float[np.ndarray, "*when 1 age"], timing: Any) -> Array:
        """Return each component's mean length at age (A7, A8).

        The curve is von Bertalanffy's, through the lengths at ages 1 and 3. Below the age `YOUNG` it
        has a larger k, with the same length and slope where the two parts meet.
        """
        first, gain, k = (p[x][:, None] for x in ("length_at_1", "growth_to_3", "k"))
        faster, young = self.early_growth[:, None], np.maximum(YOUNG - age, 0.0)
        to_go = gain / -jnp.expm1(-2 * k)  # the growth that remains at age 1
        left = jnp.exp(-k * (np.maximum(age, YOUNG) - 1 - timing))
        return first + to_go * (1 - left * (1 + jnp.expm1(faster * k * young) / faster))

    def _sds(self, p: Values, ages: np.ndarray) -> Array:
        return (p["length_sd"] * (np.minimum(ages, 2)[:, None] == np.arange(3))).sum(1)

    def survey_key(self, p: Values, timing: Timing) -> AgeLengthKey:
        """Return the age-length key on the November birthday (A7)."""
        ages = np.arange(self.ages)
        return AgeLengthKey.normal(self.edges, self.length(p, ages, timing), self._sds(p, ages))

    def catch_key(self, p: Values, timing: Timing) -> AgeLengthKey:
        """Return the age-length key in the middle of each quarter (A16)."""
        ages, part = np.arange(self.ages), MIDDLES[:, None, None]
        sd = (1 - part) * self._sds(p, ages) + part * self._sds(p, ages + 1)
        mean = self.length(p, ages + part, timing)
        return AgeLengthKey.normal(self.edges[self.smallest :], mean, sd)

    def catch_selectivity(self, p: Values, blocks: Any, centre: Array) -> Float[Array, "... bin"]:
        """Return the catch's selectivity at length, a dome of small fish plus a logistic (A14).

        `blocks` has a 1 at the selectivity block that applies, and `centre` is the length at the dome's
        peak.
        """
        height, l50 = ((blocks * p[x]).sum(-1, keepdims=True) for x in ("_heights", "catch_l50"))
        dome = jnp.exp(-((self.catch_sizes - centre) ** 2) / p["dome_spread"])
        rise = ogives.logistic(self.catch_sizes, l50, 1 / p["catch_scale"])
        return ogives.scale_to_peak(height * dome + rise)

    def survey_selectivity(self, p: Values) -> AtLength:
        """Return the survey trawl's logistic selectivity at length (A26), which is 0 in the first bin."""
        l50, scale = p["survey_l50"][:, None], p["survey_scale"][:, None]
        return ogives.logistic(self.sizes, l50, 1 / scale) * (np.arange(len(self.sizes)) > 0)
