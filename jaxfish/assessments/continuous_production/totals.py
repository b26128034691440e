"""Catch and effort over periods of any length: their columns, and the totals that the model predicts.

A year's row has a slot for each period that belongs to it. A period that ends in the year after it began
belongs to the earlier year, since a year's term sees the next year's state too. A longer one belongs to the
year before its last, and the state carries what it gathered before then.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpyro.distributions import Normal

from jaxfish.assessments.continuous_production.paths import NEGLIGIBLE_SD
from jaxfish.assessments.continuous_production.stock import ContinuousInputs
from jaxfish.data import periods
from jaxfish.data.indices import SD_FACTOR
from jaxfish.data.observations import Observations
from jaxfish.inference.model import Values

Steps = tuple[int, int]
"""A period's first step and the one after its last, counted from the start of its row's year."""


class Totals(eqx.Module):
    """The periods of the catch or of the effort.

    If `name` is "catch", the columns `catch_from` and `catch_to` have each slot's `Steps`, and
    `catch_sd_factor` has the factor on its SD. In each year, `catch_carried_from` is the step from which a
    long period gathers for a later row, or else NaN. A negative step lies in an earlier year.

    Attributes:
        name: "catch" or "effort".
        reach: For each slot, the steps that any of its periods can cover.
        future: The periods in which it is recorded in the years to come.
        is_carried: Whether any period touches three years or more.
    """

    name: str = eqx.field(static=True)
    reach: tuple[Steps, ...] = eqx.field(static=True)
    future: tuple[Steps, ...] = eqx.field(static=True)
    is_carried: bool = eqx.field(static=True)

    def _sum(
        self, amounts: Array, carried: Array | None, first: Array, is_counted: ArrayLike
    ) -> Array:
        total = jnp.where(is_counted, amounts, 0.0).sum()
        return total if carried is None else total + jnp.where(first < 0, jnp.exp(carried), 0.0)

    def log_totals(
        self, amounts: Float[Array, " two_years"], carried: Array | None, year: Values
    ) -> Float[Array, " slot"]:
        """Return the log of each slot's total, given the amount in each step of this year and the next."""
        totals = []
        for slot, (lowest, highest) in enumerate(self.reach):
            first, end = (year[f"{self.name}_{x}"][slot] for x in ("from", "to"))
            step = np.arange(lowest, highest, dtype=float)
            is_counted = (step >= first) & (step < end)
            totals.append(self._sum(amounts[lowest:highest], carried, first, is_counted))
        return jnp.log(jnp.stack(totals))

    def carried(self, amounts: Float[Array, " step"], carried: Array, year: Values) -> Normal:
        """Return the distribution of the log of what is carried into next year.

        If no period needs it, it is a standard normal that nothing else depends on.
        """
        given = year[f"{self.name}_carried_from"]
        is_needed, first = ~jnp.isnan(given), jnp.where(jnp.isnan(given), 0.0, given)
        total = self._sum(amounts, carried, first, np.arange(len(amounts), dtype=float) >= first)
        return Normal(
            jnp.where(is_needed, jnp.log(total), 0.0), jnp.where(is_needed, NEGLIGIBLE_SD, 1.0)
        )

    def future_row(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the columns' values in a year to come, with the factor on the SD of the last record."""
        first, end = np.array([*self.future, *self.reach[len(self.future) :]], float).T
        factor = columns[f"{self.name}_sd_factor"][np.isfinite(columns[f"log_{self.name}"])][-1]
        row = {"from": first, "to": end, "sd_factor": np.full(len(first), factor)}
        row |= {"carried_from": np.array(np.nan)} if self.is_carried else {}
        return {f"{self.name}_{x}": values for x, values in row.items()}


class Places(NamedTuple):
    """Each period's row and slot, and its `Steps` in that row."""

    rows: Int[np.ndarray, " record"]
    slots: Int[np.ndarray, " record"]
    first: Int[np.ndarray, " record"]
    end: Int[np.ndarray, " record"]


def places(stock: ContinuousInputs, records: Observations) -> Places:
    """Return where each of these periods lies in the model's columns."""
    steps = stock.steps
    first, end = stock.points([records.time, periods.ends(records)]).astype(int)
    rows = np.maximum(first // steps, (end - 1) // steps - 1)
    slots = np.arange(len(rows)) - np.searchsorted(rows, rows)
    return Places(rows, slots, first - rows * steps, end - rows * steps)


def _future(at: Places, steps: int) -> tuple[Steps, ...]:
    """Return the periods of the last year that they cover exactly, or else one for the whole year."""
    for row in np.unique(at.rows)[::-1]:
        first, end = at.first[at.rows == row].tolist(), at.end[at.rows == row].tolist()
        if [*first, steps] == [0, *end]:
            return tuple(zip(first, end, strict=True))
    return ((0, steps),)


def laid_out(
    stock: ContinuousInputs, records: Observations, rows: int
) -> tuple[Totals, dict[str, np.ndarray], np.ndarray]:
    """Return the `Totals` of these periods, their columns, and the time at which each slot's begins."""
    name, steps, at = records.kind, stock.steps, places(stock, records)
    future, reach = _future(at, steps), []
    for slot in range(at.slots.max() + 1):
        ends = [*at.first[at.slots == slot], *at.end[at.slots == slot], *sum(future[slot:][:1], ())]
        reach.append((int(max(min(ends), 0)), int(max(ends))))

    def column(values: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        table = np.full((rows, len(reach)), otherwise, float)
        table[at.rows, at.slots] = values
        return table

    columns = {
        f"log_{name}": column(np.log(records.value), np.nan),
        f"{name}_from": column(at.first, np.array(reach)[:, 0]),
        f"{name}_to": column(at.end, np.array(reach)[:, 1]),
        f"{name}_sd_factor": column(records.details[SD_FACTOR], 1.0),
    }
    if is_carried := bool((at.first < 0).any()):
        carried_from = columns[f"{name}_carried_from"] = np.full(rows, np.nan)
        for row, first in zip(at.rows[at.first < 0], at.first[at.first < 0], strict=True):
            back = np.arange(1, 1 - first // steps)
            carried_from[row - back] = first + steps * back
    return Totals(name, tuple(reach), future, is_carried), columns, column(records.time, np.nan)
