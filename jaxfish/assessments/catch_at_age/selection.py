"""The selectivity of the fleets and surveys, and the distributions of their age compositions."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from jaxfish.inference.model import Values
from jaxfish.population.arrays import NumpyOrJax
from jaxfish.population.compositions import CompositionLikelihood
from jaxfish.population.fishing import FEW_FLEETS
from jaxfish.population.selectivity import Selectivity

FleetAge = Float[Array, "fleet age"]


def _take_rows(rows: Array, numbers: Sequence[int]) -> Array:
    """Return the rows with these indices, as a slice, a short stack or a masked sum.

    Indexing by an array is avoided because its derivative is a scatter, which XLA turns into a loop.
    """
    if list(numbers) == list(range(numbers[0], numbers[-1] + 1)):
        return rows[numbers[0] : numbers[-1] + 1]
    if len(numbers) <= FEW_FLEETS:
        return jnp.stack([rows[i] for i in numbers])
    chosen = np.array(numbers)[:, None] == np.arange(len(rows))
    return jnp.where(chosen[..., None], rows, 0.0).sum(1)


def curves(
    p: Values, equations: Sequence[Selectivity], ages: np.ndarray
) -> Float[Array, "curve age"]:
    """Return every selectivity curve: first those with these equations, and then those given by age.

    Curves with the same equation are neighbours, as are their parameters' elements, and are evaluated
    together.
    """
    parts, taken = [], dict.fromkeys(p, 0)
    for equation, run in itertools.groupby(equations):
        count, names = len([*run]), equation.parameters(ages)
        values = {x: p[x][taken[x] : taken[x] + count] for x in names}
        taken.update({x: taken[x] + count for x in names})
        each = jax.vmap(equation.__call__, (0, None), axis_size=count)
        parts.append(each(values, jnp.asarray(ages)))
    return jnp.concatenate([*parts, p["at_age"]] if "at_age" in p else parts)


class FleetGroup(eqx.Module):
    """All the fleets, or all the surveys. The names of their data columns begin with `kind`."""

    kind: str = eqx.field(static=True)
    # This is each one's selectivity curve, or None if there are blocks and a column chooses it.
    curves: tuple[int, ...] | None = eqx.field(static=True)
    sampled: tuple[int, ...] = eqx.field(static=True)
    first_sample: int = eqx.field(static=True)  # their offset among all sampled series
    likelihood: CompositionLikelihood = eqx.field(static=True)
    ages: Float[NumpyOrJax, "fleet age"] | None  # 1 at the ages that each can catch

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
        size, weight = year[f"{self.kind}_sample_size"], p[self.likelihood.name][rows]
        return {f"{self.kind}_ages": self.likelihood.distribution(amounts, size, weight)}
