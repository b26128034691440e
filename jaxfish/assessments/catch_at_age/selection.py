"""What fleets and surveys take of each age, and how their age samples are distributed."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from jaxfish.biology import ogives
from jaxfish.inference.compositions import DirichletMultinomial, Multinomial
from jaxfish.inference.model import Values

GearAge = Float[Array, "gear age"]


def _picked(rows: Array, numbers: Sequence[int]) -> Array:
    """Indexing by an array has a scatter for its derivative, which XLA turns into a loop."""
    if list(numbers) == list(range(numbers[0], numbers[-1] + 1)):
        return rows[numbers[0] : numbers[-1] + 1]
    return jnp.stack([rows[i] for i in numbers])


def curves(p: Values, forms: Sequence[str], ages: np.ndarray) -> Float[Array, "curve age"]:
    """Every selectivity curve. They are grouped by form, as are the elements of their arguments."""
    parts, taken = [], dict.fromkeys(p, 0)
    for name, form in ogives.FORMS.items():
        if count := forms.count(name):
            arguments = [p[x][taken[x] : taken[x] + count, None] for x in form.arguments]
            taken.update({x: taken[x] + count for x in form.arguments})
            curve = form.curve(ages, *arguments)
            # The logistic's level is its asymptote. The domes' are set by their highest age.
            parts.append(curve if name == "logistic" else ogives.peaked(curve))
    return jnp.concatenate([*parts, p["at_age"]] if "at_age" in p else parts)


class Gears(eqx.Module):
    """The fleets, or the surveys. Their columns of data begin with `kind`."""

    kind: str = eqx.field(static=True)
    curves: tuple[int, ...] | None = eqx.field(static=True)  # or, with blocks, chosen by a column
    sampled: tuple[int, ...] = eqx.field(static=True)
    first_sample: int = eqx.field(static=True)  # their place among all that are sampled
    ages: Float[Any, "gear age"] | None  # 1 for those that each takes at all

    def selectivity(self, p: Values, year: Values) -> GearAge:
        """In this year."""
        if self.curves is None:
            chosen = (year[f"{self.kind}_curve"][..., None] * p["selectivity"]).sum(-2)
        else:
            chosen = _picked(p["selectivity"], self.curves)
        return chosen if self.ages is None else chosen * self.ages

    def total(self, taken: GearAge, year: Values) -> Float[Array, " gear"]:
        """What is taken, in each gear's own units."""
        return self.in_units(taken, year).sum(-1)

    def in_units(self, numbers: Array, year: Values) -> GearAge:
        """Numbers at age, as weight for the gears that are measured so."""
        units = year.get(f"{self.kind}_units")
        return numbers if units is None else numbers * units

    def samples(self, p: Values, taken: GearAge, year: Values) -> dict[str, Distribution]:
        """The distribution of the proportions at age, as read."""
        if not self.sampled:
            return {}
        amounts = _picked(taken, self.sampled)
        if (units := year.get(f"{self.kind}_sample_units")) is not None:
            amounts *= units

        if (reading := year.get(f"{self.kind}_reading")) is not None:
            amounts = (reading * amounts[:, None]).sum(-1)
        own = slice(self.first_sample, self.first_sample + len(self.sampled))
        size = year[f"{self.kind}_sample_size"]
        if "theta" in p:
            return {f"{self.kind}_ages": DirichletMultinomial(amounts, size, p["theta"][own])}
        return {f"{self.kind}_ages": Multinomial(amounts, size * p["sample_weight"][own])}
