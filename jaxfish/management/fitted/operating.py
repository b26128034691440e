"""A fitted assessment as the operating model, with future data drawn from its own observation model."""

from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density, by_row
from jaxfish.inference.model import Values
from jaxfish.inference.problem import Problem
from jaxfish.inference.simulate import sample_tree
from jaxfish.management.fitted.projection_inputs import ProjectionInputs
from jaxfish.management.observation import Seen
from jaxfish.management.population import Outcome, Population
from jaxfish.population.arrays import NumpyOrJax

LONGEST_GAP = 5  # years between surveys


class Fitted(eqx.Module):
    """An operating model that is a fitted model at one draw of its parameters and random effects.

    Its history has the last `years` years. Any of them that precede the data are NaN.
    """

    problem: Problem
    projection_inputs: ProjectionInputs
    years: int = eqx.field(static=True)
    theta: Float[NumpyOrJax, " fixed"] | None = None
    latent: Vector | None = None

    def __call__(self, key: Array) -> tuple[Population, Outcome]:
        """Return the stock after the data, and its history."""
        assert self.theta is not None
        assert self.latent is not None
        density = Density(self.problem)
        p = density.values(self.theta, self.latent.border)
        states = density.states(p, self.latent.chain)
        past = self.projection_inputs.past(density, p, states)
        ended = Density(eqx.tree_at(lambda x: x.steps, self.problem, self.projection_inputs.start))
        stock = self.projection_inputs.population(ended, p, states, past, key)
        past = past._replace(bmsy=0 * past.f + stock.bmsy, fmsy=0 * past.f + stock.fmsy)
        rows = self.projection_inputs.start - self.years + jnp.arange(self.years)
        return stock, jax.tree.map(lambda x: by_row(rows >= 0, x[rows.clip(0)], jnp.nan), past)


def schedule(column: np.ndarray, years: int) -> np.ndarray:
    """Return which cells of a column are observed in the next `years` years.

    A series goes on at the spacing of its last two values, up to `LONGEST_GAP`, unless it has already
    lapsed.
    """
    seen = np.isfinite(column).reshape(len(column), -1)
    due = np.zeros((years, seen.shape[1]), bool)
    for i, rows in enumerate(map(np.flatnonzero, seen.T)):
        gap = min(np.diff(rows[-2:]).sum() or 1, LONGEST_GAP)
        if rows.size and len(column) - rows[-1] <= gap + 1:
            due[:, i] = (len(column) + np.arange(years) - rows[-1]) % gap == 0
    return due.reshape(years, *column.shape[1:])


class FittedObservation(eqx.Module):
    """An observation model that gives the real data in the history, then draws from the fitted model."""

    projection_inputs: ProjectionInputs
    given: Values  # by year of the history
    due: Values

    @classmethod
    def of(
        cls,
        problem: Problem,
        projection_inputs: ProjectionInputs,
        years: int,
        yearly: Collection[str],
    ) -> "FittedObservation":
        """Build the observation model. Surveys keep their schedule, and catches are recorded every year.

        So is each cell of the `yearly` columns that was ever observed.
        """
        names = [name for name in problem.model.observed if name in problem.columns]
        given = {name: problem.columns[name][: projection_inputs.start] for name in names}
        due = {name: schedule(x, years) | (name == "log_catch") for name, x in given.items()}
        for name in yearly:
            due[name] |= np.isfinite(given[name]).any(0)
        return cls(projection_inputs, given, due)

    def _seen(self, year: Outcome, drawn: Values) -> Seen:
        return (
            drawn
            | {"index": self.projection_inputs.indices(drawn)}
            | self.projection_inputs.recorded(year, drawn)
        )

    def history(self, past: Outcome) -> Seen:
        """Return the real historical data, in the loop's layout."""
        return jax.vmap(self._seen)(past, self.given)

    def __call__(self, year: Outcome, key: Array) -> Seen:
        """Draw the observations that are due in one future year."""
        due = {
            name: x[year.detail["t"] - self.projection_inputs.start] for name, x in self.due.items()
        }
        drawn = sample_tree(key, {name: year.detail["distributions"][name] for name in due}, due)
        return self._seen(year, {x: jnp.where(due[x], drawn[x], jnp.nan) for x in due})
