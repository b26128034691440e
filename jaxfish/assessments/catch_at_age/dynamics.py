"""The population dynamics and the observation model of the catch-at-age model.

The state is the numbers at age at the start of a year, before that year's recruitment deviation is
applied to the youngest. Where fish recruit at age 2 or older, the state begins with the year classes
that are spawned but not yet recruited.
"""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, Normal

from jaxfish.assessments.catch_at_age import selection
from jaxfish.assessments.catch_at_age.selection import FleetAge, FleetGroup
from jaxfish.inference.model import Equations, Values
from jaxfish.population.ages import AgeDynamics, Recruitment, Scalar
from jaxfish.population.arrays import NumberOrArray
from jaxfish.population.fishing import AtAge, ByFleet, CatchEquation, total_fishing_rate
from jaxfish.population.limits import soft_floor
from jaxfish.population.recruitment import StockRecruit
from jaxfish.population.selectivity import Selectivity

State = Float[Array, " age"]
FLOOR = 1e-3  # the least equilibrium recruitment in the first year, as a share of R0


class FishedYear(NamedTuple):
    """The population in one year, and the fishing on it.

    Attributes:
        intensity: Each fleet's F at a selectivity of 1, or its harvest rate under Pope's approximation.
        fishing_rate: The F or harvest rate at each age, summed over the fleets.
    """

    life: AgeDynamics
    numbers: AtAge
    selectivity: FleetAge  # of the fleets
    intensity: ByFleet
    fishing_rate: AtAge
    spawners: Scalar
    excess: Scalar  # how far the fishing that was asked for exceeds what is possible


class Penalty(Normal):
    """A quadratic penalty: a normal density without its constant."""

    def log_prob(self, value: Array) -> Array:
        """Return minus half the squared standardised residual, which is 0 at the mean."""
        return -(((value - self.loc) / self.scale) ** 2) / 2


class CatchAtAgeEquations(Equations):
    """The equations of a population, its fleets and its surveys. `CatchAtAge` adds what is reported."""

    fishing: CatchEquation
    curve: StockRecruit
    selectivities: tuple[Selectivity, ...]  # of the curves that are not given by age
    fleets: FleetGroup
    surveys: FleetGroup
    first: Values  # the first year's inputs
    usual: Values  # m and fecundity in the reference years, which R0 and steepness describe
    spawning_time: Scalar | float | None  # None is the start of the year
    # These three flags are numbers, 1 or 0, so that changing one needs no new compilation.
    lifted: float  # whether the curve is the median of recruitment
    corrected: float  # whether a deviation's multiplier has a mean of 1
    fished: float  # whether the first year's equilibrium is under fishing
    ages: tuple[int, ...] = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    # `forms` and `recruitment` identify the curves, so that a stored fit is not used with others.
    forms: tuple[str, ...] = eqx.field(static=True)
    averaged: tuple[bool, ...] = eqx.field(static=True)  # which surveys average over the year
    recruitment: str = eqx.field(static=True)
    free_start: bool = eqx.field(static=True)
    older_vary: bool = eqx.field(static=True)  # whether initial deviations share sigma_r

    observed = ("log_catch", "log_index", "catch_ages", "index_ages")
    signed = ("recruitment_deviation", "_centred")
    _outward: ClassVar[Mapping[str, float]] = {"R0": 1.0, "q": -1.0, "f_fleet": -1.0}

    def life(self, p: Values, year: Values) -> AgeDynamics:
        """Return a year's survival and fecundity, with M scaled by its multiplier."""
        m = year["m"] * p["m_multiplier"]
        return AgeDynamics(self.fishing, m, year["fecundity"], self.spawning_time, self.plus_group)

    def stock_recruit(self, p: Values) -> Recruitment:
        """Return the curve of mean recruitment.

        If the stock-recruit curve gives the median, the mean is exp(sigma_r^2 / 2) times as high.
        """
        lift = jnp.exp(self.lifted * p.get("sigma_r", 0.0) ** 2 / 2)
        return Recruitment.of(self.curve, p, p["_unfished"], lift)

    def derive(self, p: Values) -> Values:
        """Return the selectivity curves, the unfished SSB per recruit and any deviations that sum to zero."""
        derived = {
            "selectivity": selection.curves(p, self.selectivities, np.array(self.ages, float)),
            "_unfished": self.life(p, self.usual).spawners_per_recruit(jnp.zeros(len(self.ages))),
        }
        if "_centring" in p:
            derived["_sum"] = p["deviation"].sum()
            derived["_centred"] = self.deviation(p | derived, p)
        return derived

    def deviation(self, p: Values, year: Values) -> Array:
        """Return the deviation of log recruitment.

        If the deviations are to sum to zero, n - 1 free values are mapped to n, as `free_parameters.centring`
        describes.
        """
        return year["deviation"] - (year["_centring"] * p["_sum"] if "_centring" in p else 0.0)

    def hierarchy(self, p: Values) -> dict[str, Distribution]:
        """Return the normal distributions of the recruitment deviations, or none if they are free."""
        if "sigma_r" not in p:
            return {}
        distribution = self._spread(p)
        initial = {"initial_deviation": Normal(0.0, self._first_sd(p))} if self.older_vary else {}
        if "_centring" in p:
            return initial | {"_centred": distribution.mask(p["_spread"] > 0)}
        return initial | {"deviation": distribution}

    def _proposals(self, p: Values) -> dict[str, Distribution]:
        return {"deviation": self._spread(p)} if {"sigma_r", "_centring"} <= p.keys() else {}

    def _supports_riccati(self, p: Values) -> bool:
        return "_centring" not in p

    def _spread(self, p: Values) -> Normal:
        return Normal(0.0, jnp.where(p["_spread"] > 0, p["_spread"], 1.0) * p["sigma_r"])

    def _first_sd(self, p: Values) -> Scalar:
        return p["sigma_r"] * self.first["spread"]

    def _multiplier(self, deviation: Array, sd: Array) -> Array:
        return jnp.exp(deviation - self.corrected * sd**2 / 2)

    def _equilibrium(self, p: Values) -> tuple[AgeDynamics, AtAge, AtAge, Scalar]:
        """Return the equilibrium under the first year's biology and fishing.

        Returns:
            The biology, the F or harvest rate at age, the numbers at age per recruit, and R / R0.
        """
        life, selectivity = self.life(p, self.first), self.fleets.selectivity(p, self.first)
        intensity = (
            p["f_fleet"][0] if "f_fleet" in p else p.get("initial_f", 0.0) * self.first["share"]
        )
        f_at_age = total_fishing_rate(
            self.fishing.feasible(self.fished * intensity, selectivity), selectivity
        )
        numbers = life.per_recruit(f_at_age)
        recruits = self.stock_recruit(p).equilibrium(life.spawners(numbers, f_at_age))
        return life, f_at_age, numbers, recruits / p["R0"]

    def initial(self, p: Values) -> State:
        """Return the first year's state: the equilibrium, with a deviation at each age above the youngest.

        A free start assumes no equilibrium recruitment. Its recruits come from the SSB of its older
        fish.
        """
        life, f_at_age, numbers, relative_recruits = self._equilibrium(p)
        recruits = p["R0"] * (1.0 if self.free_start else soft_floor(relative_recruits, FLOOR))
        sd = self._first_sd(p) if self.older_vary else jnp.zeros(())
        older = recruits * numbers[1:] * self._multiplier(p["initial_deviation"], sd)
        if self.free_start:
            recruits = self.stock_recruit(p).recruits(
                life.spawners(jnp.pad(older, (1, 0)), f_at_age)
            )
        return jnp.concatenate([jnp.full(max(self.ages[0], 1), recruits), older])

    def recruited(
        self,
        p: Values,
        state: State,
        life: AgeDynamics,
        fishing_rate: AtAge,
        multiplier: NumberOrArray,
    ) -> AtAge:
        """Return the numbers at age, with the recruits at `multiplier` times their mean."""
        numbers, youngest = state[-len(self.ages) :], np.arange(len(self.ages)) == 0
        if self.ages[0] == 0:  # Recruits of age 0 come from this year's spawning.
            numbers = jnp.where(
                youngest,
                self.stock_recruit(p).recruits(life.spawners(numbers, fishing_rate)),
                numbers,
            )
        return numbers * jnp.where(youngest, multiplier, 1.0)

    def during(self, p: Values, state: State, year: Values) -> FishedYear:
        """Return a year's numbers after recruitment, with its fishing and its SSB.

        F is either a parameter or, if the catch is exact, solved for from the catch.
        """
        life, selectivity = self.life(p, year), self.fleets.selectivity(p, year)
        multiplier = self._multiplier(
            self.deviation(p, year), p.get("sigma_r", 0.0) * year["_spread"]
        )
        if "f_fleet" in year:
            wanted = year["f_fleet"]
            intensity = self.fishing.feasible(wanted, selectivity)
            numbers = self.recruited(
                p, state, life, total_fishing_rate(intensity, selectivity), multiplier
            )
        else:
            numbers = self.recruited(p, state, life, jnp.zeros_like(life.m), multiplier)
            stock = self.fleets.in_units(numbers, year)
            wanted = self.fishing.needed(year["catch"], stock, selectivity, life.m)
            intensity = self.fishing.limited(wanted, selectivity)
        f_at_age, excess = (
            total_fishing_rate(intensity, selectivity),
            self.fishing.excess(wanted, selectivity),
        )
        spawners = life.spawners(numbers, f_at_age)
        return FishedYear(life, numbers, selectivity, intensity, f_at_age, spawners, excess)

    def step(self, p: Values, state: State, year: Values) -> State:
        """Return next year's state: the survivors a year older, and the year class from this year's SSB."""
        life, numbers, _, _, f_at_age, spawners, _ = self.during(p, state, year)
        spawned = self.stock_recruit(p).recruits(spawners)
        if self.ages[0] <= 1:
            return life.next_year(numbers, f_at_age, spawned)
        waiting = state[: self.ages[0] - 1]
        return jnp.concatenate(
            [spawned[None], waiting[:-1], life.next_year(numbers, f_at_age, waiting[-1])]
        )

    def surveyed(self, p: Values, now: FishedYear, year: Values) -> FleetAge:
        """Return the numbers at age that are available to each survey, before catchability is applied."""
        alive: NumberOrArray = 1.0
        if "timing" in year:
            alive = self.fishing.survival(now.fishing_rate, now.life.m, year["timing"][:, None])
        if any(self.averaged):
            average = self.fishing.average(now.fishing_rate, now.life.m)
            alive = jnp.where(np.array(self.averaged)[:, None], average, alive)
        return self.surveys.selectivity(p, year) * (now.numbers * alive)

    def exposed(self, now: FishedYear) -> FleetAge:
        """Return each fleet's catch in numbers at age, per unit of its F or harvest rate."""
        return now.selectivity * (now.numbers * self.fishing.exposure(now.fishing_rate, now.life.m))

    def observe(
        self, p: Values, state: State, following: State, year: Values
    ) -> dict[str, Distribution]:
        """Return the distributions of a year's lognormal catches and indices, and of its age compositions.

        If the catch is exact, a penalty on fishing beyond what is possible takes its place.
        """
        now = self.during(p, state, year)
        exposed, seen = self.exposed(now), self.surveyed(p, now, year)
        sd = jnp.sqrt(year["index_sd"] ** 2 + p["extra_sd"] ** 2)
        totals = {"log_index": Normal(jnp.log(p["q"] * self.surveys.total(seen, year)), sd)}
        if "log_catch" in year:
            # A fleet that did not fish has no observation, but needs a logarithm.
            intensity = jnp.where(now.intensity > 0, now.intensity, 1.0)
            totals["log_catch"] = Normal(
                jnp.log(intensity * self.fleets.total(exposed, year)), year["catch_sd"]
            )
        else:
            totals["_shortfall"] = Penalty(now.excess, year["shortfall_sd"])
        return totals | self.fleets.samples(p, exposed, year) | self.surveys.samples(p, seen, year)

    def floors(self, p: Values, state: State, year: Values) -> Mapping[str, Array]:
        """Return whether each numerical floor is active in this year.

        One is reached if the catch would leave almost no survivors, and the other if the first year's F
        sustains almost no equilibrium recruitment.
        """
        active = {"survival from fishing": self.during(p, state, year).excess > 0}
        if not self.free_start:
            active["equilibrium recruitment"] = (self._equilibrium(p)[-1] < FLOOR) & (
                year["t"] == 0
            )
        return active
