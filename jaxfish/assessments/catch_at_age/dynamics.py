"""The catch-at-age model's dynamics and observations.

Its state is the numbers at age at the start of a year, the youngest still without that year's
deviation. Where fish recruit at age 2 or older, the year classes that are on their way come first.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, Normal

from jaxfish.assessments.catch_at_age import selection
from jaxfish.assessments.catch_at_age.selection import GearAge, Gears
from jaxfish.biology.fishing import AtAge, ByFleet, CatchEquation, Pope, pressure_of
from jaxfish.biology.limits import soft_cap
from jaxfish.biology.population import Life, Renewal, Scalar
from jaxfish.biology.recruitment import CURVES
from jaxfish.inference.model import Equations, Values

State = Float[Array, " age"]
FLOOR = 1e-3  # of the first year's equilibrium recruitment, as a share of R0


class Year(NamedTuple):
    """The population in one year, and the fishing on it."""

    life: Life
    numbers: AtAge
    selectivity: GearAge  # of the fleets
    intensity: ByFleet
    pressure: AtAge
    spawners: Scalar
    excess: Scalar  # of the pressure that was asked for, over what is possible


class Penalty(Normal):
    """A quadratic penalty: a normal density without its constant."""

    def log_prob(self, value: Array) -> Array:
        """Zero at the mean."""
        return -(((value - self.loc) / self.scale) ** 2) / 2


class Dynamics(Equations):
    """A population, its fleets and its surveys. `CatchAtAge` adds what is reported."""

    fishing: CatchEquation
    fleets: Gears
    surveys: Gears
    first: Values  # the first year's inputs
    usual: Values  # m and fecundity in the reference years, which R0 and steepness describe
    spawning_time: Any  # None is the start of the year
    # These three are 1 or 0, and so share a program.
    lifted: float  # whether the curve is the median of recruitment
    corrected: float  # whether a deviation's multiplier has a mean of 1
    fished: float  # whether the first year's equilibrium is under fishing
    ages: tuple[int, ...] = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    forms: tuple[str, ...] = eqx.field(static=True)
    averaged: tuple[bool, ...] = eqx.field(static=True)  # which surveys see the whole year
    recruitment: str = eqx.field(static=True)
    free_start: bool = eqx.field(static=True)
    older_vary: bool = eqx.field(static=True)  # whether initial deviations share sigma_r

    observed = ("log_catch", "log_index", "catch_ages", "index_ages")
    signed = ("recruitment_deviation", "_centred")
    _outward: ClassVar[Mapping[str, float]] = {"R0": 1.0, "q": -1.0, "f_fleet": -1.0}

    def life(self, p: Values, year: Values) -> Life:
        """The biology of a year."""
        m = year["m"] * p["m_multiplier"]
        return Life(self.fishing, m, year["fecundity"], self.spawning_time, self.plus_group)

    def renewal(self, p: Values) -> Renewal:
        """Mean recruitment. Under the median convention it lies above the curve."""
        kind = CURVES[self.recruitment]
        lift = jnp.exp(self.lifted * p.get("sigma_r", 0.0) ** 2 / 2)
        return Renewal(kind(p[kind.named]), p["R0"], p["_unfished"], lift)

    def derive(self, p: Values) -> Values:
        """Selectivity, unfished spawners per recruit and, if they are to sum to zero, the deviations."""
        derived = {
            "selectivity": selection.curves(p, self.forms, np.array(self.ages, float)),
            "_unfished": self.life(p, self.usual).spawners_per_recruit(jnp.zeros(len(self.ages))),
        }
        if "_centring" in p:
            derived["_sum"] = p["deviation"].sum()
            derived["_centred"] = self.deviation(p | derived, p)
        return derived

    def deviation(self, p: Values, year: Values) -> Array:
        """Of log recruitment. Centring turns n - 1 free values into n that sum to zero."""
        return year["deviation"] - (year["_centring"] * p["_sum"] if "_centring" in p else 0.0)

    def hierarchy(self, p: Values) -> dict[str, Distribution]:
        """Deviations are normal, unless they are free."""
        if "sigma_r" not in p:
            return {}
        spread = self._spread(p)
        found = {"initial_deviation": Normal(0.0, self._first_sd(p))} if self.older_vary else {}
        if "_centring" in p:
            return found | {"_centred": spread.mask(p["_spread"] > 0)}
        return found | {"deviation": spread}

    def _proposals(self, p: Values) -> dict[str, Distribution]:
        return {"deviation": self._spread(p)} if {"sigma_r", "_centring"} <= p.keys() else {}

    def _staged(self, p: Values) -> bool:
        return "_centring" not in p

    def _spread(self, p: Values) -> Normal:
        return Normal(0.0, jnp.where(p["_spread"] > 0, p["_spread"], 1.0) * p["sigma_r"])

    def _first_sd(self, p: Values) -> Scalar:
        return p["sigma_r"] * self.first["spread"]

    def _multiplier(self, deviation: Array, sd: Array) -> Array:
        return jnp.exp(deviation - self.corrected * sd**2 / 2)

    def _equilibrium(self, p: Values) -> tuple[Life, AtAge, AtAge, Scalar]:
        """The first year's life, pressure and numbers per recruit, and the R / R0 that they sustain."""
        life, selectivity = self.life(p, self.first), self.fleets.selectivity(p, self.first)
        intensity = (
            p["f_fleet"][0] if "f_fleet" in p else p.get("initial_f", 0.0) * self.first["share"]
        )
        pressure = pressure_of(self._possible(self.fished * intensity, selectivity), selectivity)
        numbers = life.per_recruit(pressure)
        recruits = self.renewal(p).equilibrium(life.spawners(numbers, pressure))
        return life, pressure, numbers, recruits / p["R0"]

    def initial(self, p: Values) -> State:
        """Equilibrium, with a deviation at each older age.

        A free start claims no equilibrium: its recruits come from its own older fish.
        """
        life, pressure, numbers, level = self._equilibrium(p)
        recruits = p["R0"] * (1.0 if self.free_start else -soft_cap(-level, -FLOOR, FLOOR))
        sd = self._first_sd(p) if self.older_vary else jnp.zeros(())
        older = recruits * numbers[1:] * self._multiplier(p["initial_deviation"], sd)
        if self.free_start:
            recruits = self.renewal(p).recruits(life.spawners(jnp.pad(older, (1, 0)), pressure))
        return jnp.concatenate([jnp.full(max(self.ages[0], 1), recruits), older])

    def recruited(
        self, p: Values, state: State, life: Life, pressure: AtAge, multiplier: Any
    ) -> AtAge:
        """The numbers at age, with the recruits at this multiple of their mean."""
        numbers, youngest = state[-len(self.ages) :], np.arange(len(self.ages)) == 0
        if self.ages[0] == 0:  # they come from this year's spawning
            numbers = jnp.where(
                youngest, self.renewal(p).recruits(life.spawners(numbers, pressure)), numbers
            )
        return numbers * jnp.where(youngest, multiplier, 1.0)

    def _possible(self, intensity: ByFleet, selectivity: GearAge) -> ByFleet:
        return (
            self.fishing.limited(intensity, selectivity)
            if isinstance(self.fishing, Pope)
            else intensity
        )

    def during(self, p: Values, state: State, year: Values) -> Year:
        """Recruit the youngest age, and find the fishing: estimated, or as the catch requires."""
        life, selectivity = self.life(p, year), self.fleets.selectivity(p, year)
        multiplier = self._multiplier(
            self.deviation(p, year), p.get("sigma_r", 0.0) * year["_spread"]
        )
        if "f_fleet" in year:
            wanted = year["f_fleet"]
            intensity = self._possible(wanted, selectivity)
            numbers = self.recruited(
                p, state, life, pressure_of(intensity, selectivity), multiplier
            )
        else:
            numbers = self.recruited(p, state, life, jnp.zeros_like(life.m), multiplier)
            stock = self.fleets.in_units(numbers, year)
            wanted = self.fishing.needed(year["catch"], stock, selectivity, life.m)
            intensity = self.fishing.limited(wanted, selectivity)
        pressure, excess = (
            pressure_of(intensity, selectivity),
            self.fishing.excess(wanted, selectivity),
        )
        spawners = life.spawners(numbers, pressure)
        return Year(life, numbers, selectivity, intensity, pressure, spawners, excess)

    def step(self, p: Values, state: State, year: Values) -> State:
        """The survivors grow older, and this year's spawning joins the queue."""
        life, numbers, _, _, pressure, spawners, _ = self.during(p, state, year)
        spawned = self.renewal(p).recruits(spawners)
        if self.ages[0] <= 1:
            return life.next_year(numbers, pressure, spawned)
        waiting = state[: self.ages[0] - 1]
        return jnp.concatenate(
            [spawned[None], waiting[:-1], life.next_year(numbers, pressure, waiting[-1])]
        )

    def surveyed(self, p: Values, now: Year, year: Values) -> GearAge:
        """The numbers that each survey sees, before catchability."""
        alive: Any = 1.0
        if "timing" in year:
            alive = self.fishing.survival(now.pressure, now.life.m, year["timing"][:, None])
        if any(self.averaged):
            average = self.fishing.average(now.pressure, now.life.m)
            alive = jnp.where(np.array(self.averaged)[:, None], average, alive)
        return self.surveys.selectivity(p, year) * (now.numbers * alive)

    def exposed(self, now: Year) -> GearAge:
        """The numbers that each fleet catches, per unit of its intensity."""
        return now.selectivity * (now.numbers * self.fishing.exposure(now.pressure, now.life.m))

    def observe(
        self, p: Values, state: State, following: State, year: Values
    ) -> dict[str, Distribution]:
        """Lognormal catches and indices, and proportions at age."""
        now = self.during(p, state, year)
        exposed, seen = self.exposed(now), self.surveyed(p, now, year)
        sd = jnp.sqrt(year["index_sd"] ** 2 + p["extra_sd"] ** 2)
        found = {"log_index": Normal(jnp.log(p["q"] * self.surveys.total(seen, year)), sd)}
        if "log_catch" in year:
            # A fleet that did not fish has no observation, but needs a logarithm.
            intensity = jnp.where(now.intensity > 0, now.intensity, 1.0)
            found["log_catch"] = Normal(
                jnp.log(intensity * self.fleets.total(exposed, year)), year["catch_sd"]
            )
        else:
            found["_shortfall"] = Penalty(now.excess, year["shortfall_sd"])
        return found | self.fleets.samples(p, exposed, year) | self.surveys.samples(p, seen, year)

    def floors(self, p: Values, state: State, year: Values) -> Mapping[str, Array]:
        """The catch would have left next to nothing; or the first year's F sustains no equilibrium."""
        found = {"survival from fishing": self.during(p, state, year).excess > 0}
        if not self.free_start:
            found["equilibrium recruitment"] = (self._equilibrium(p)[-1] < FLOOR) & (year["t"] == 0)
        return found
