"""The replicates of SAM's forecast within one year, and their step to the next."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxfish.assessments.state_space_age.sam_forecast.last_years import LastYears, at_age
from jaxfish.assessments.state_space_age.state import AgeState
from jaxfish.assessments.state_space_age.stock import FleetStates, StockInYear
from jaxfish.inference.model import Values
from jaxfish.population.ages import advance_ages

Biology = Mapping[str, Float[np.ndarray, "replicate ... age"]]
Quantities = dict[str, Float[np.ndarray, "replicate ..."]]


@partial(jax.jit, static_argnums=(0, 1))
def _quantities(fleets: FleetStates, plus_group: bool, state: AgeState, biology: Values) -> Values:
    """Return what the model's own equations give for each replicate in one year."""

    def of_replicate(state: AgeState, biology: Values) -> Values:
        stock = StockInYear(fleets, plus_group, state, biology)
        survivors = jnp.exp(stock.log_numbers_at(1.0))
        quantities = {
            "ssb": stock.ssb,
            "total_biomass": (stock.numbers * biology["weight"]).sum(),
            "fleet_f": jnp.stack(stock.f_by_fleet),
            "fleet_catch": stock.catch.sum(1),
            "survivors": advance_ages(survivors, jnp.zeros(1), plus_group)[1:],
        }
        if "landed_fraction" in biology:
            quantities |= {"landings": stock.landings.sum(), "landed_f": stock.landed_f}
        return quantities

    return jax.vmap(of_replicate)(state, biology)


class Errors(NamedTuple):
    """The random part of one step from a year to the next."""

    log_recruits: Float[np.ndarray, " replicate"]
    log_survival: Float[np.ndarray, "replicate older"]
    log_f: Float[np.ndarray, "replicate state"]


@dataclasses.dataclass(frozen=True)
class Replicates:
    """The stock in every replicate, in one year.

    Attributes:
        fit: The fit that they continue.
        log_n: The log numbers at age.
        log_f: The log F of each state. A fleet that is closed keeps the last that it had.
        is_open: Whether each fleet fishes. A closure therefore leaves a selectivity to reopen with.
    """

    fit: LastYears
    log_n: Float[np.ndarray, "replicate age"]
    log_f: Float[np.ndarray, "replicate state"]
    is_open: Bool[np.ndarray, "replicate fleet"]

    @property
    def _fleet_of_state(self) -> np.ndarray:
        fleets = self.fit.model.fleets
        return np.array(
            [[x in own for own in fleets].index(True) for x in range(self.log_f.shape[1])]
        )

    @property
    def _log_f_in_force(self) -> np.ndarray:
        return np.where(self.is_open[:, self._fleet_of_state], self.log_f, -np.inf)

    @property
    def f(self) -> Float[np.ndarray, "replicate age"]:
        """The F at age of all the fleets together."""
        return at_age(self.fit.model.fleets, np.exp(self._log_f_in_force))

    def mean_over_ages(self, f: np.ndarray) -> np.ndarray:
        """Return Fbar, given F with the ages as its last axis."""
        return f @ np.asarray(self.fit.model.f_ages)

    def quantities(self, biology: Biology) -> Quantities:
        """Return the SSB, the catches, the survivors and the like under this biology."""
        model, state = self.fit.model, AgeState(self.log_n, self._log_f_in_force)  # type: ignore[arg-type]
        quantities: Quantities = jax.device_get(
            _quantities(model.fleets, model.plus_group, state, biology)
        )
        return quantities

    def scaled(self, factor: Float[np.ndarray, "#replicate #fleet"] | float) -> Self:
        """Return the replicates with F multiplied by a factor. A factor of 0 closes a fleet."""
        factor = np.broadcast_to(factor, self.is_open.shape)
        log_factor = np.log(np.where(factor > 0, factor, 1.0))[:, self._fleet_of_state]
        return dataclasses.replace(
            self, log_f=self.log_f + log_factor, is_open=self.is_open & (factor > 0)
        )

    def reopened(self, fleets: Bool[np.ndarray, " fleet"] | bool = False) -> Self:
        """Return the replicates with these fleets open, and with every fleet open where none was."""
        is_closed = ~self.is_open.any(1, keepdims=True)
        return dataclasses.replace(self, is_open=self.is_open | is_closed | fleets)

    def with_selectivity(self, log_pattern: Float[np.ndarray, " state"]) -> Self:
        """Return the replicates with this pattern of log F, and each one's Fbar unchanged."""
        opened = self.reopened()
        patterned = dataclasses.replace(
            opened, log_f=np.broadcast_to(log_pattern, self.log_f.shape)
        )
        ratio = self.mean_over_ages(opened.f) / self.mean_over_ages(patterned.f)
        return dataclasses.replace(self, log_f=log_pattern + np.log(ratio)[:, None])

    def next_year(self, biology: Biology, errors: Errors) -> Self:
        """Return next year's replicates, given the natural mortality in `biology`."""
        log_survivors = np.log(self.quantities(biology)["survivors"]) + errors.log_survival
        step = self.fit.f_step
        return dataclasses.replace(
            self,
            log_n=np.column_stack([errors.log_recruits, log_survivors]),
            log_f=step.intercept + self.log_f @ step.slopes.T + errors.log_f,
        )
