"""The two-component model's dynamics through a year, from one November to the next.

Numbers in brackets, such as (A8), are those of de Moor's (2020) equations.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfish.assessments.two_component.schedules import (
    QUARTERS,
    AtAge,
    Schedules,
    Timing,
)
from jaxfish.inference.model import Equations, Values
from jaxfish.population.ages import advance_ages
from jaxfish.population.arrays import NumberOrArray, NumpyOrJax
from jaxfish.population.keys import AgeLengthKey
from jaxfish.population.limits import soft_cap
from jaxfish.population.movement import transfer

Numbers = Float[Array, "component infected age"]
ByComponent = Float[Array, " component"]
ROOM = 0.05  # how far below max_harvest the smooth cap begins to act
PENALTY = 1000.0  # the weight on the squared share of the fish that the cap withholds
WITHHELD = 0.1  # the share of a catch that the cap may leave untaken, in a fit that has converged
_NONE = 1e-20  # This keeps a catch of zero from a stock of zero from being 0 / 0.
_AUGUST = np.arange(QUARTERS) == 2  # August begins after this quarter.


class ComponentState(NamedTuple):
    """The state on 1 November, after infection, movement and recruitment."""

    numbers: Numbers
    timing: Timing
    m_deviation: Float[Array, " 2"]  # last year's, in log M at age 0 and at older ages


class Quarters(NamedTuple):
    """The stock and the harvest rates in the middle of each quarter.

    The three harvest rates are those of the bycatch of age 0, the bycatch of age 1 and the directed
    fishery. `asked` has the rates that the catches imply, before the cap.
    """

    available: Float[Array, "quarter component age"]  # numbers after the bycatch
    young: Float[Array, "quarter component"]  # numbers of age 0, after both catches
    asked: Float[Array, "quarter component 3"]
    harvest: Float[Array, "quarter component 3"]  # after the cap


class ComponentYear(NamedTuple):
    """The record of one year's dynamics, with the state at its end."""

    after: ComponentState
    quarters: Quarters
    m: AtAge
    survivors: AtAge  # numbers just before the November birthday
    key: AgeLengthKey
    selectivity: Float[Array, "quarter component bin"]
    recruit_harvest: ByComponent  # the uncapped harvest rate just before the recruit survey
    surveyed_recruits: ByComponent

    @property
    def f(self) -> ByComponent:
        """The directed fishery's F on the most selected length, summed over the quarters."""
        return -jnp.log1p(-self.quarters.harvest[..., -1]).sum(0)


class November(NamedTuple):
    """Each component's biomass, SSB and effective SSB in November."""

    biomass: ByComponent
    spawners: ByComponent
    effective_spawners: ByComponent


def autocorrelated(last: Array, news: Array, rho: Array, first: Array) -> Array:
    """Return the next deviation of an AR(1) series, given the innovation `news` (A8 to A10)."""
    return jnp.where(first, news, rho * last + jnp.sqrt(1 - rho * rho) * news)


def cap_harvest(asked: Array, most: NumberOrArray) -> Array:
    """Return a harvest rate that is capped smoothly at `most`, and unchanged below `most` - `ROOM`."""
    return soft_cap(asked, most - ROOM, ROOM)


def infect_and_move(numbers: Numbers, infection: Array, movement: Float[Array, " age"]) -> Numbers:
    """Return the numbers after infection in the west (A2), and then movement to the south (A3)."""
    west = np.arange(len(numbers))[:, None, None] == 0
    return transfer(transfer(numbers, west * infection, 1), movement, 0)


@functools.partial(jax.jit, static_argnames="in_numbers")
def advance_quarters(
    numbers: Numbers,
    m: AtAge,
    selected: Float[Array, "quarter component age"],
    given: Float[Array, "quarter component 3"],
    august: tuple[Array, Array],
    most: NumberOrArray,
    in_numbers: bool,
) -> tuple[Numbers, Quarters]:
    """Advance the numbers through the four quarters of a year (A4, A17 to A21).

    Args:
        numbers: The numbers in November, by component, infection and age.
        m: Natural mortality per year.
        selected: The directed fishery's selectivity at age.
        given: The two bycatches and the directed catch, in numbers or as harvest rates.
        august: The share that is infected in August, and the share of each age that moves then.
        most: The cap on a harvest rate.
        in_numbers: Whether `given` is in numbers.

    Returns:
        The numbers at the end of the year, and the record of each quarter.
    """
    eighth, older = jnp.exp(-m / 8)[:, None], numbers.shape[-1] - 2

    def quarter(numbers: Numbers, inputs: tuple[Array, Array, Array]) -> tuple[Numbers, Quarters]:
        selected, given, mixes = inputs
        numbers, (bycatch, directed) = numbers * eighth, jnp.split(given, [2], -1)
        if in_numbers:
            bycatch /= numbers[..., :2].sum(1) + _NONE
        numbers *= 1 - jnp.pad(cap_harvest(bycatch, most), ((0, 0), (0, older)))[:, None]
        available = numbers.sum(1)
        if in_numbers:
            directed /= (available * selected).sum(-1, keepdims=True) + _NONE
        numbers *= 1 - (selected * cap_harvest(directed, most))[:, None]
        asked = jnp.concatenate([bycatch, directed], -1)
        record = Quarters(available, numbers[..., 0].sum(1), asked, cap_harvest(asked, most))
        return infect_and_move(numbers * eighth, *(mixes * x for x in august)), record

    return lax.scan(quarter, numbers, (selected, given, _AUGUST))


class ComponentEquations(Equations):
    """The two-component model's population dynamics.

    A row of data is a year. Its `catch` is in numbers, and a projection's row has a `harvest` rate
    instead.
    """

    schedules: Schedules
    max_harvest: NumberOrArray
    plus_group: NumberOrArray  # This and the next three are flags, held as 1 or 0.
    infects_in_august: NumberOrArray
    moves_in_august: NumberOrArray
    later_cohorts: NumberOrArray  # whether the catch takes the timing of the cohort a year younger
    retention: NumpyOrJax  # the share of each component's spawning that counts on its own coast
    crowded: bool = eqx.field(static=True)  # whether natural mortality depends on biomass

    _has_large_arrays, _suits_tape = True, False

    def initial(self, p: Values) -> ComponentState:
        """Return the first year's state, which has only ages 0 and 1, and no infected fish."""
        ages = np.arange(self.schedules.ages)
        young = jnp.exp(p["log_first_recruits"])[:, None] * (ages == 0)
        young += p["first_age_1"][:, None] * (ages == 1)
        return ComponentState(jnp.stack([young, 0 * young], 1), jnp.zeros(len(ages)), jnp.zeros(2))

    def mortality(self, p: Values, state: ComponentState, year: Values) -> tuple[AtAge, Array]:
        """Return M by component and age (A9, A10), and the deviations of juvenile and adult log M."""
        news = jnp.stack([year["juvenile_m_news"], year["adult_m_news"]])
        deviation = autocorrelated(
            state.m_deviation, news, p.get("m_rho", jnp.zeros(())), year["t"] == 0
        )
        usual = jnp.stack([p["juvenile_m"], p["adult_m"]])
        young, old = jnp.where(year["stated_m"] > 0, year["stated_m"], usual) * jnp.exp(deviation)
        m = jnp.where(np.arange(self.schedules.ages) == 0, young, old)
        if self.crowded:
            m += jnp.exp(-p["m_density"] * self.november(p, state, year).biomass)[:, None]
        return jnp.broadcast_to(m, state.numbers[:, 0].shape), deviation

    def run_year(self, p: Values, state: ComponentState, year: Values) -> ComponentYear:
        """Apply a year's events in their order, and return the record of them."""
        schedules, ages = self.schedules, np.arange(self.schedules.ages)
        m, m_deviation = self.mortality(p, state, year)
        newest = autocorrelated(
            state.timing[0], year["timing_news"], p["timing_rho"], year["t"] == 0
        )
        timing = jnp.concatenate([newest[None], state.timing[:-1]])

        # 1. Four quarters of natural mortality, bycatch and directed catch.
        key = schedules.catch_key(p, jnp.where(self.later_cohorts, timing, state.timing))
        selectivity = schedules.catch_selectivity(p, year["blocks"], year["dome_centre"])
        infection, movement = year["infection"], year["movement"]
        movement *= jnp.where(ages == 0, 1.0, p.get("older_movement", 1.0))
        august = infection * self.infects_in_august, movement * self.moves_in_august
        given = year.get("harvest", year["catch"])
        numbers, quarters = advance_quarters(
            state.numbers, m, key.by_age(selectivity), given, august, self.max_harvest,
            in_numbers="harvest" not in year,
        )  # fmt: skip

        # 2. The recruit survey (A22). The catch just before it is already among the third quarter's.
        half_way = jnp.exp(-m[:, 0] * year["survey_months"] / 24)
        young = quarters.young[1] * jnp.exp(-m[:, 0] / 8) * half_way
        asked = year["catch_before_survey"] / (young + _NONE)
        surveyed = young * (1 - cap_harvest(asked, self.max_harvest)) * half_way

        # 3. Infection and movement, unless they came in August; then the birthday (A1).
        numbers = infect_and_move(numbers, infection - august[0], movement - august[1])
        survivors = numbers.sum(1)
        numbers = advance_ages(numbers, jnp.zeros((*numbers.shape[:-1], 1)), self.plus_group)

        # 4. Recruitment.
        after = recruited(
            ComponentState(numbers, timing, m_deviation),
            year["recruiting"] * jnp.exp(year["log_recruits"]),
        )
        return ComponentYear(after, quarters, m, survivors, key, selectivity, asked, surveyed)

    def step(self, p: Values, state: ComponentState, year: Values) -> ComponentState:
        """Return the state in the next November."""
        return self.run_year(p, state, year).after

    def november(self, p: Values, state: ComponentState, year: Values) -> November:
        """Return each component's biomass, SSB and effective SSB (A11 to A13), with this year's maturity."""
        key, numbers = self.schedules.survey_key(p, state.timing), state.numbers.sum(1)
        weight = self.schedules.weight
        spawners = (numbers * key.by_age(weight * year["maturity"]))[:, 1:].sum(-1)
        strays = (1 - self.retention) * spawners
        effective = spawners - strays + strays[::-1]
        return November((numbers * key.by_age(weight)).sum(-1), spawners, effective)

    def caught(self, now: ComponentYear) -> Float[Array, "quarter component bin"]:
        """Return the directed catch in numbers at length (A29), per unit of its harvest rate."""
        return now.selectivity * now.key.by_length(now.quarters.available)

    def landed(self, now: ComponentYear) -> ByComponent:
        """Return the year's directed catch in weight, by component."""
        weight = now.key.by_age(now.selectivity * self.schedules.weight[self.schedules.smallest :])
        return (now.quarters.harvest[..., -1] * (now.quarters.available * weight).sum(-1)).sum(0)

    def _asked(self, p: Values, state: ComponentState, year: Values) -> Float[Array, " harvest"]:
        now = self.run_year(p, state, year)
        return jnp.append(now.quarters.asked, now.recruit_harvest)

    def _penalty(self, p: Values, state: ComponentState, year: Values) -> Array:
        asked = self._asked(p, state, year)
        return PENALTY * (jnp.log1p(asked - cap_harvest(asked, self.max_harvest)) ** 2).sum()

    def floors(self, p: Values, state: ComponentState, year: Values) -> Mapping[str, Array]:
        """Return whether the cap on each harvest rate withholds more than `WITHHELD` of its catch."""
        asked = self._asked(p, state, year)
        return {
            "survival from fishing": cap_harvest(asked, self.max_harvest) < (1 - WITHHELD) * asked
        }


def recruited(state: ComponentState, recruits: ByComponent) -> ComponentState:
    """Return the state with these recruits added at age 0, all of them uninfected."""
    _, infected, age = np.indices(state.numbers.shape, sparse=True)
    return state._replace(numbers=state.numbers + recruits[:, None, None] * (infected + age == 0))
