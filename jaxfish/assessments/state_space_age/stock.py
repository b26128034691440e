"""What follows from the state in one year: F, the spawning biomass, and the catch of each fleet.

With one catch fleet, its weights are by age. With several, they are by fleet and age.
"""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.assessments.state_space_age.state import AgeState
from jaxfish.inference.model import Values
from jaxfish.population.ages import AgeDynamics, Scalar, with_separate_spawning_shares
from jaxfish.population.fishing import AtAge, Baranov, FleetAge

FleetStates = tuple[tuple[int, ...], ...]
"""For each catch fleet, the F state of each age, or -1 if the fleet does not fish it."""


def by_age(states: Sequence[int], values: Float[Array, " state"]) -> AtAge:
    """Expand values by F state to one fleet's values by age, with 0 at the ages that it does not fish.

    The result is joined from slices, so that the traced program shows which ages depend on which.
    """

    def offset(age_and_state: tuple[int, int]) -> int | None:
        """Return what is the same along a run of consecutive states, or of unfished ages."""
        age, state = age_and_state
        return None if state < 0 else state - age

    parts = []
    for _, cells in itertools.groupby(enumerate(states), offset):
        run = [state for _, state in cells]
        parts.append(jnp.zeros(len(run)) if run[0] < 0 else values[run[0] : run[-1] + 1])
    return jnp.concatenate(parts)


def weighted_by_f(f_by_fleet: Sequence[AtAge], values: AtAge | FleetAge) -> AtAge:
    """Return the mean over the fleets of a quantity at age, with their F as weights."""
    if values.ndim == 1:
        return values
    f = jnp.stack(f_by_fleet)
    return (f * values).sum(0) / jnp.where(f.sum(0) > 0, f.sum(0), 1.0)


def life_of(biology: Values, f_by_fleet: Sequence[AtAge], plus_group: bool) -> AgeDynamics:
    """Return a year's survival and fecundity. Only the ratios between the fleets' F matter here."""
    f_before = weighted_by_f(f_by_fleet, biology["f_before_spawning"])
    return with_separate_spawning_shares(biology, f_before, plus_group)


def on_natural_scale(name: str, value: AtAge) -> AtAge:
    """Return a quantity of biology, given the value of its random process."""
    return 1 / (1 + jnp.exp(-value)) if name == "maturity" else jnp.exp(value)


class StockInYear:
    """The stock in one year. Each quantity is traced when it is first needed.

    Attributes:
        biology: The year's row of data, with any random process in place of what was observed of it.
    """

    def __init__(
        self, fleets: FleetStates, plus_group: bool, state: AgeState, year: Values
    ) -> None:
        self.fleets, self.plus_group, self.state = fleets, plus_group, state
        estimated = {name: on_natural_scale(name, x) for name, x in (state.biology or {}).items()}
        self.biology = year | estimated

    @functools.cached_property
    def numbers(self) -> AtAge:
        """The numbers at age at the start of the year."""
        return jnp.exp(self.state.log_n)

    @functools.cached_property
    def f_by_fleet(self) -> list[AtAge]:
        """Each fleet's fishing mortality at age."""
        f = jnp.exp(self.state.log_f)
        return [by_age(states, f) for states in self.fleets]

    @functools.cached_property
    def f(self) -> AtAge:
        """The fishing mortality at age of all fleets together."""
        return sum(self.f_by_fleet[1:], self.f_by_fleet[0])

    @functools.cached_property
    def life(self) -> AgeDynamics:
        """The year's survival and fecundity."""
        return life_of(self.biology, self.f_by_fleet, self.plus_group)

    @functools.cached_property
    def ssb(self) -> Scalar:
        """The spawning stock biomass at the time of spawning."""
        return self.life.spawners(self.numbers, self.f)

    def log_numbers_at(self, time: Array | float) -> AtAge:
        """Return the log numbers at age after this fraction of the year."""
        return self.state.log_n + Baranov().log_survival(self.f, self.biology["m"], time)

    @functools.cached_property
    def log_catch(self) -> FleetAge:
        """Each fleet's log catch in numbers, by Baranov's equation. It is meaningless at unfished ages."""
        log_caught_per_unit_f = jnp.log(Baranov().exposure(self.f, self.biology["m"]))
        log_f = jnp.stack([by_age(states, self.state.log_f) for states in self.fleets])
        return self.state.log_n + log_f + log_caught_per_unit_f

    @functools.cached_property
    def catch_numbers(self) -> FleetAge:
        """Each fleet's catch in numbers at age, including any that was not reported."""
        return jnp.exp(self.log_catch) * (np.array(self.fleets) >= 0)

    @property
    def catch(self) -> FleetAge:
        """Each fleet's catch in weight at age."""
        return self.catch_numbers * self.biology["catch_weight"]

    @property
    def landings(self) -> FleetAge:
        """Each fleet's landings in weight at age. This needs a landed fraction, as `discards` does."""
        return self.catch_numbers * self.biology["landed_fraction"] * self.biology["landing_weight"]

    @property
    def discards(self) -> FleetAge:
        """Each fleet's discards in weight at age."""
        discarded = 1 - self.biology["landed_fraction"]
        return self.catch_numbers * discarded * self.biology["discard_weight"]

    @property
    def landed_f(self) -> AtAge:
        """The part of F at age whose catch is landed."""
        return (jnp.stack(self.f_by_fleet) * self.biology["landed_fraction"]).sum(0)
