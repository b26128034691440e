"""The population dynamics and the observation model of the catch-at-age model.

In each year the recruits get their deviation, the fleets fish while fish die, spawn and are surveyed, and
the survivors grow a year older. With r the age of recruitment and g the stock-recruit curve:

    R[y]        = R0 g(SSB[y - r] / SSB0) exp(b1 sigma_r^2 / 2) exp(dev[y] - b2 sd[y]^2 / 2)
    dev[y]      ~ Normal(0, sd[y]), or is a free parameter
    N[y+1, a+1] = N[y, a] exp(-M[y, a] - sum of F[y, fleet] s[fleet, a]), with any plus group
    log catch   ~ Normal(log of the predicted catch, catch_sd), or the catch is exact and gives F
    log index   ~ Normal(log(q sum of s N w), sqrt(index_sd^2 + extra_sd^2)), at the survey's time

The setting `bias_correction` gives (b1, b2): (0, 0) for "none", (0, 1) for "mean" and (1, 1) for
"median". Pope's approximation may replace Baranov's equation, and F is then a harvest rate. Age samples
are multinomial or Dirichlet-multinomial, after any ageing error. Rates are per year, and biomass is in
the unit of the numbers times that of the weights.

The state is the numbers at age at the start of a year, before the youngest get their deviation. If r is
2 or more, it begins with the year classes that are spawned but not yet recruited, newest first. Those
suffer no mortality. If r is 0, its first element is a placeholder for that year's own spawning.

In every method, `p` holds the parameters and what `derive` adds, and `year` is one year's row of the data
and of the yearly parameters. A key is present only if the study uses it. These need a word:

    f_fleet       Each fleet's F in this year. It is absent if the catch is exact.
    deviation     The free value behind dev[y]. The method `deviation` gives dev[y] itself.
    _spread       sd[y] / sigma_r. It is 0 in a year without a deviation, which adds nothing to the prior.
    _centring     The weights by which the deviations are made to sum to zero, if they are.
    _unfished     The SSB per recruit without fishing, under the biology of the reference years.
    fecundity     The spawning biomass of one fish at each age.
    _shortfall    The amount by which an exact catch needs F to exceed its cap. It is "observed" as 0.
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
        excess: How far the highest such rate would lie above its cap, which is 5 for F and 0.975 for
            a harvest rate. It is 0 in a year whose catch the stock can supply.
    """

    life: AgeDynamics
    numbers: AtAge
    selectivity: FleetAge  # of the fleets
    intensity: ByFleet
    fishing_rate: AtAge
    spawners: Scalar
    excess: Scalar


class Penalty(Normal):
    """A quadratic penalty: a normal density without its constant."""

    def log_prob(self, value: Array) -> Array:
        """Return minus half the squared standardised residual, which is 0 at the mean."""
        return -(((value - self.loc) / self.scale) ** 2) / 2


class CatchAtAgeEquations(Equations):
    """The equations of a population, its fleets and its surveys. `CatchAtAge` adds what is reported.

    Attributes:
        first_year: The first year's biology and selectivity, its `spread` (see `_spread` above), and each
            fleet's `share` of the F before it.
        reference_biology: M and fecundity as means over the last `reference_years`. R0 and the curve's
            parameters describe a stock with this biology.
    """

    fishing: CatchEquation
    curve: StockRecruit
    selectivities: tuple[Selectivity, ...]  # of the curves that are not given by age
    fleets: FleetGroup
    surveys: FleetGroup
    first_year: Values
    reference_biology: Values
    spawning_time: Scalar | float | None  # None is the start of the year
    # These three flags are numbers, 1 or 0, so that changing one needs no new compilation.
    scales_curve_to_mean: float  # b1
    corrects_bias: float  # b2
    starts_fished: float  # whether the first year's equilibrium is under fishing
    ages: tuple[int, ...] = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    # `forms` and `recruitment` identify the curves, so that a stored fit is not used with others.
    forms: tuple[str, ...] = eqx.field(static=True)
    is_annual_mean: tuple[bool, ...] = eqx.field(static=True)  # by survey
    recruitment: str = eqx.field(static=True)
    free_initial_numbers: bool = eqx.field(static=True)
    older_ages_share_sigma_r: bool = eqx.field(static=True)

    observed = ("log_catch", "log_index", "catch_ages", "index_ages")
    # The next two, and the methods `_proposals` and `_supports_riccati`, are hints for the fitting code.
    signed = ("recruitment_deviation", "_centred")
    _away_from_floors: ClassVar[Mapping[str, float]] = {"R0": 1.0, "q": -1.0, "f_fleet": -1.0}

    def life(self, p: Values, year: Values) -> AgeDynamics:
        """Return a year's survival and fecundity, with M scaled by its multiplier."""
        m = year["m"] * p["m_multiplier"]
        return AgeDynamics(self.fishing, m, year["fecundity"], self.spawning_time, self.plus_group)

    def stock_recruit(self, p: Values) -> Recruitment:
        """Return the recruitment before its deviation, R0 g(SSB / SSB0) exp(b1 sigma_r^2 / 2)."""
        lift = jnp.exp(self.scales_curve_to_mean * p.get("sigma_r", 0.0) ** 2 / 2)
        return Recruitment.of(self.curve, p, p["_unfished"], lift)

    def derive(self, p: Values) -> Values:
        """Return the selectivity curves, the unfished SSB per recruit and any deviations that sum to zero."""
        derived = {
            "selectivity": selection.curves(p, self.selectivities, np.array(self.ages, float)),
            "_unfished": self.life(p, self.reference_biology).spawners_per_recruit(
                jnp.zeros(len(self.ages))
            ),
        }
        if "_centring" in p:
            derived["_sum"] = p["deviation"].sum()
            # With `p` in the place of a year, this gives the deviations of all the years at once.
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
        distribution = self._deviation_distribution(p)
        initial = (
            {"initial_deviation": Normal(0.0, self._first_sd(p))}
            if self.older_ages_share_sigma_r
            else {}
        )
        if "_centring" in p:
            return initial | {"_centred": distribution.mask(p["_spread"] > 0)}
        return initial | {"deviation": distribution}

    def _proposals(self, p: Values) -> dict[str, Distribution]:
        return (
            {"deviation": self._deviation_distribution(p)}
            if {"sigma_r", "_centring"} <= p.keys()
            else {}
        )

    def _supports_riccati(self, p: Values) -> bool:
        return "_centring" not in p  # A sum of zero ties every year to every other.

    def _deviation_distribution(self, p: Values) -> Normal:
        return Normal(0.0, jnp.where(p["_spread"] > 0, p["_spread"], 1.0) * p["sigma_r"])

    def _first_sd(self, p: Values) -> Scalar:
        return p["sigma_r"] * self.first_year["spread"]

    def _recruitment_multiplier(self, deviation: Array, sd: Array) -> Array:
        return jnp.exp(deviation - self.corrects_bias * sd**2 / 2)

    def _equilibrium(self, p: Values) -> tuple[AgeDynamics, AtAge, AtAge, Scalar]:
        """Return the equilibrium under the first year's biology and fishing.

        If F is estimated, that is the first year's F. With an exact catch it is the parameter
        `initial_f`, divided among the fleets as their first five catches were.

        Returns:
            The biology, the F or harvest rate at age, the numbers at age per recruit, and R / R0.
        """
        life, selectivity = (
            self.life(p, self.first_year),
            self.fleets.selectivity(p, self.first_year),
        )
        intensity = (
            p["f_fleet"][0]
            if "f_fleet" in p
            else p.get("initial_f", 0.0) * self.first_year["share"]
        )
        f_at_age = total_fishing_rate(
            self.fishing.feasible(self.starts_fished * intensity, selectivity), selectivity
        )
        numbers = life.per_recruit(f_at_age)
        recruits = self.stock_recruit(p).equilibrium(life.spawners(numbers, f_at_age))
        return life, f_at_age, numbers, recruits / p["R0"]

    def initial(self, p: Values) -> State:
        """Return the first year's state: the equilibrium, with a deviation at each age above the youngest.

        With free initial numbers, the older ages are R0 times survivorship times their deviations, and
        the recruits come from the curve at the SSB of those ages.
        """
        life, f_at_age, numbers, relative_recruits = self._equilibrium(p)
        recruits = p["R0"] * (
            1.0 if self.free_initial_numbers else soft_floor(relative_recruits, FLOOR)
        )
        sd = self._first_sd(p) if self.older_ages_share_sigma_r else jnp.zeros(())
        older = recruits * numbers[1:] * self._recruitment_multiplier(p["initial_deviation"], sd)
        if self.free_initial_numbers:
            recruits = self.stock_recruit(p).recruits(
                life.spawners(jnp.pad(older, (1, 0)), f_at_age)
            )
        return jnp.concatenate([jnp.full(max(self.ages[0], 1), recruits), older])

    def numbers_after_recruitment(
        self,
        p: Values,
        state: State,
        life: AgeDynamics,
        fishing_rate: AtAge,
        multiplier: NumberOrArray,
    ) -> AtAge:
        """Return the numbers at age, with the recruits at `multiplier` times their expected number.

        Fish of age 0 are never mature, so the placeholder at that age adds nothing to the SSB.
        """
        numbers, youngest = state[-len(self.ages) :], np.arange(len(self.ages)) == 0
        if self.ages[0] == 0:  # Recruits of age 0 come from this year's spawning.
            numbers = jnp.where(
                youngest,
                self.stock_recruit(p).recruits(life.spawners(numbers, fishing_rate)),
                numbers,
            )
        return numbers * jnp.where(youngest, multiplier, 1.0)

    def run_year(self, p: Values, state: State, year: Values) -> FishedYear:
        """Return a year's numbers after recruitment, with its fishing and its SSB.

        F is either a parameter or, if the catch is exact, solved for from the catch.
        """
        life, selectivity = self.life(p, year), self.fleets.selectivity(p, year)
        multiplier = self._recruitment_multiplier(
            self.deviation(p, year), p.get("sigma_r", 0.0) * year["_spread"]
        )
        if "f_fleet" in year:
            uncapped = year["f_fleet"]
            intensity = self.fishing.feasible(uncapped, selectivity)
            numbers = self.numbers_after_recruitment(
                p, state, life, total_fishing_rate(intensity, selectivity), multiplier
            )
        else:
            # This needs F only for recruits of age 0, and those must be spawned before any fishing.
            numbers = self.numbers_after_recruitment(
                p, state, life, jnp.zeros_like(life.m), multiplier
            )
            stock = self.fleets.in_units(numbers, year)
            uncapped = self.fishing.needed(year["catch"], stock, selectivity, life.m)
            intensity = self.fishing.limited(uncapped, selectivity)
        f_at_age, excess = (
            total_fishing_rate(intensity, selectivity),
            self.fishing.excess(uncapped, selectivity),
        )
        spawners = life.spawners(numbers, f_at_age)
        return FishedYear(life, numbers, selectivity, intensity, f_at_age, spawners, excess)

    def step(self, p: Values, state: State, year: Values) -> State:
        """Return next year's state: the survivors a year older, and the year class from this year's SSB."""
        life, numbers, _, _, f_at_age, spawners, _ = self.run_year(p, state, year)
        spawned = self.stock_recruit(p).recruits(spawners)
        if self.ages[0] <= 1:
            return life.next_year(numbers, f_at_age, spawned)
        prerecruits = state[: self.ages[0] - 1]
        return jnp.concatenate(
            [spawned[None], prerecruits[:-1], life.next_year(numbers, f_at_age, prerecruits[-1])]
        )

    def surveyed(self, p: Values, now: FishedYear, year: Values) -> FleetAge:
        """Return the numbers at age that are available to each survey, before catchability is applied."""
        alive: NumberOrArray = 1.0
        if "timing" in year:
            alive = self.fishing.survival(now.fishing_rate, now.life.m, year["timing"][:, None])
        if any(self.is_annual_mean):
            average = self.fishing.average(now.fishing_rate, now.life.m)
            alive = jnp.where(np.array(self.is_annual_mean)[:, None], average, alive)
        return self.surveys.selectivity(p, year) * (now.numbers * alive)

    def catch_per_unit_f(self, now: FishedYear) -> FleetAge:
        """Return each fleet's catch in numbers at age, per unit of its F or harvest rate."""
        return now.selectivity * (now.numbers * self.fishing.exposure(now.fishing_rate, now.life.m))

    def observe(
        self, p: Values, state: State, following: State, year: Values
    ) -> dict[str, Distribution]:
        """Return the distributions of a year's lognormal catches and indices, and of its age compositions.

        If the catch is exact, a penalty on any F above its cap takes its place.
        """
        now = self.run_year(p, state, year)
        per_unit_f, surveyed = self.catch_per_unit_f(now), self.surveyed(p, now, year)
        sd = jnp.sqrt(year["index_sd"] ** 2 + p["extra_sd"] ** 2)
        totals = {"log_index": Normal(jnp.log(p["q"] * self.surveys.total(surveyed, year)), sd)}
        if "log_catch" in year:
            # A fleet that did not fish has no observation, but needs a logarithm.
            intensity = jnp.where(now.intensity > 0, now.intensity, 1.0)
            totals["log_catch"] = Normal(
                jnp.log(intensity * self.fleets.total(per_unit_f, year)), year["catch_sd"]
            )
        else:
            totals["_shortfall"] = Penalty(now.excess, year["shortfall_sd"])
        return (
            totals
            | self.fleets.samples(p, per_unit_f, year)
            | self.surveys.samples(p, surveyed, year)
        )

    def floors(self, p: Values, state: State, year: Values) -> Mapping[str, Array]:
        """Return whether each numerical floor is active in this year.

        One is reached if F exceeds its cap, which leaves almost no survivors, and the other if the
        first year's F sustains almost no equilibrium recruitment.
        """
        active = {"survival from fishing": self.run_year(p, state, year).excess > 0}
        if not self.free_initial_numbers:
            active["equilibrium recruitment"] = (self._equilibrium(p)[-1] < FLOOR) & (
                year["t"] == 0
            )
        return active
