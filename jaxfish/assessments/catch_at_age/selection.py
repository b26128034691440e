"""The selectivity of the fleets and surveys, and the distributions of their age compositions."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from jaxfish.inference.compositions import DirichletMultinomial, Multinomial
from jaxfish.inference.model import Values
from jaxfish.population import ogives

FleetAge = Float[Array, "fleet age"]


def _take_rows(rows: Array, numbers: Sequence[int]) -> Array:
    """Return the rows with these indices, by slicing or stacking.

    Indexing by an array is avoided because its derivative is a scatter, which XLA turns into a loop.
    """
    if list(numbers) == list(range(numbers[0], numbers[-1] + 1)):
        return rows[numbers[0] : numbers[-1] + 1]
    return jnp.stack([rows[i] for i in numbers])


def curves(p: Values, forms: Sequence[str], ages: np.ndarray) -> Float[Array, "curve age"]:
    """Return every selectivity curve. The curves are grouped by form, as are their parameters' elements."""
    parts, taken = [], dict.fromkeys(p, 0)
    for name, form in ogives.FORMS.items():
        if count := forms.count(name):
            arguments = [p[x][taken[x] : taken[x] + count, None] for x in form.arguments]
            taken.update({x: taken[x] + count for x in form.arguments})
            curve = form.curve(ages, *arguments)
            # A logistic has an asymptote of 1. A dome is scaled to a maximum of 1 over the ages.
            parts.append(curve if name == "logistic" else ogives.scale_to_peak(curve))
    return jnp.concatenate([*parts, p["at_age"]] if "at_age" in p else parts)


class FleetGroup(eqx.Module):
    """All the fleets, or all the surveys. The names of their data columns begin with `kind`."""

    kind: str = eqx.field(static=True)
    # This is each one's selectivity curve, or None if there are blocks and a column chooses it.
    curves: tuple[int, ...] | None = eqx.field(static=True)
    sampled: tuple[int, ...] = eqx.field(static=True)
    first_sample: int = eqx.field(static=True)  # their offset among all sampled series
    ages: Float[Any, "fleet age"] | None  # 1 at the ages that each can catch

    def selectivity(self, p: Values, year: Values) -> FleetAge:
        """Return each fleet's or survey's selectivity at age in this year."""
        if self.curves is None:
            chosen = (year[f"{self.kind}_curve"][..., None] * p["selectivity"]).sum(-2)
        else:
            chosen = _take_rows(p["selectivity"], self.curves)
        return chosen if self.ages is None else chosen * self.ages

    def total(self, taken: FleetAge, year: Values) -> Float[Array, " fleet"]:
        """Return the sum over ages of the numbers `taken`, in each fleet's or survey's own units."""
        return self.in_units(taken, year).sum(-1)

    def in_units(self, numbers: Array, year: Values) -> FleetAge:
        """Convert numbers at age to weight, for the fleets or surveys that are measured in weight."""
        units = year.get(f"{self.kind}_units")
        return numbers if units is None else numbers * units

    def samples(self, p: Values, taken: FleetAge, year: Values) -> dict[str, Distribution]:
        """Return the distribution of the observed proportions at age, after any ageing error."""
        if not self.sampled:
            return {}
        amounts = _take_rows(taken, self.sampled)
        if (units := year.get(f"{self.kind}_sample_units")) is not None:
            amounts *= units

        if (reading := year.get(f"{self.kind}_reading")) is not None:
            amounts = (reading * amounts[:, None]).sum(-1)
        rows = slice(self.first_sample, self.first_sample + len(self.sampled))
        size = year[f"{self.kind}_sample_size"]
        if "theta" in p:
            return {f"{self.kind}_ages": DirichletMultinomial(amounts, size, p["theta"][rows])}
        return {f"{self.kind}_ages": Multinomial(amounts, size * p["sample_weight"][rows])}
