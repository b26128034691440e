"""The length model's population dynamics and observation model.

A row of data is a year, whose seasons are stepped through in turn.
"""

import functools
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, Normal

from jaxfish.inference.compositions import Multinomial
from jaxfish.inference.model import Equations, Values
from jaxfish.population import lengths, ogives
from jaxfish.population.ages import Recruitment, Scalar
from jaxfish.population.arrays import NumberOrArray, NumpyOrJax
from jaxfish.population.equilibrium import Fishery
from jaxfish.population.fishing import Baranov
from jaxfish.population.lengths import AtLength, LengthDynamics, LengthState
from jaxfish.population.limits import soft_floor, softplus_cap
from jaxfish.population.recruitment import BevertonHolt

BySeason = Float[Array, " season"]
CAP_WIDTH = 0.05
WITHHELD = 0.1  # the share of a catch that the cap may leave untaken, in a fit that has converged
FLOOR = 1e-3  # of the first year's equilibrium recruitment, as a share of R0


class Slot(NamedTuple):
    """A series and a season in which it is observed in some years, with its selectivity curve.

    `gear` is the index of the series. Among the length samples, the fishery's is 0. Stored fits are
    recognised by these fields' names.
    """

    gear: int
    curve: int
    season: int


class SeasonalYear(NamedTuple):
    """The record of each season of one year."""

    numbers: Float[Array, "season bin"]  # at the start of the season
    f: BySeason
    harvest: BySeason  # the harvest rate that the catch implies, before the cap
    spawned: BySeason


def _solve_f(
    fishery: Fishery, numbers: AtLength, catch: Scalar, most: NumberOrArray, passes: int
) -> tuple[Scalar, Scalar]:
    """Return the F that takes a season's catch, and the harvest rate before the cap.

    The first approximation takes the catch from the stock at mid-season. Each of the `passes` brings it
    closer to the solution of Baranov's equation.
    """
    life, selected = fishery.life, numbers * (fishery.pattern * fishery.weight)
    harvest = catch / (selected * jnp.exp(-life.m / 2)).sum()
    for _ in range(passes):
        # The small constant keeps a catch of zero from giving 0 / 0.
        taken = softplus_cap(harvest, most, CAP_WIDTH) + 1e-12
        f = -jnp.log1p(-taken)
        average = (selected * life.fishing.exposure(f * fishery.pattern, life.m)).sum()
        harvest = catch * taken / (f * average)
    return -jnp.log1p(-softplus_cap(harvest, most, CAP_WIDTH)), harvest


@functools.partial(jax.jit, static_argnames="passes")
def advance_seasons(
    fishery: Fishery,
    stock: LengthState,
    recruitment_multipliers: BySeason,
    given: BySeason,
    most: NumberOrArray,
    passes: int | None,
) -> tuple[LengthState, SeasonalYear]:
    """Advance the stock through the seasons of one year.

    Args:
        fishery: One season's biology, recruitment and selectivity.
        stock: The state at the start of the year.
        recruitment_multipliers: Each season's recruitment multiplier.
        given: Each season's catch in weight or, if `passes` is None, its F.
        most: The cap on a season's harvest rate.
        passes: The number of iterations towards Baranov's equation.

    Returns:
        The state at the end of the year, and the record of its seasons.
    """

    def season(
        stock: LengthState, inputs: tuple[Scalar, Scalar]
    ) -> tuple[LengthState, SeasonalYear]:
        recruitment_multipliers, given = inputs
        f, harvest = given, given
        if passes is not None:
            f, harvest = _solve_f(fishery, stock.numbers, given, most, passes)
        after, spawned = stock.advanced(fishery, f, recruitment_multipliers)
        return after, SeasonalYear(stock.numbers, f, harvest, spawned)

    return lax.scan(season, stock, (recruitment_multipliers, given))


class LengthEquations(Equations):
    """The equations of a population by length, its fishery and its surveys.

    The parameters are rates per year, and `LengthDynamics` holds rates per season.
    """

    edges: NumpyOrJax
    about: NumpyOrJax  # the edges that recruits enter between
    sizes: NumpyOrJax
    weight: NumpyOrJax
    fecundity: NumpyOrJax
    max_harvest: NumberOrArray
    catch_sd: NumberOrArray
    initial_scale: NumberOrArray
    spreads: NumpyOrJax  # the SDs of the yearly and the seasonal deviations
    centred: NumberOrArray  # 1 if the seasons' multipliers are scaled to a mean of 1, else 0
    seasons: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    passes: int = eqx.field(static=True)
    shrinks: bool = eqx.field(static=True)
    from_unfished: bool = eqx.field(static=True)  # whether R0 and steepness are those at F = 0
    fished: int = eqx.field(static=True)  # the index of the fishery's selectivity curve
    indexed: tuple[Slot, ...] = eqx.field(static=True)  # In these slots, `gear` is an index into q.
    sampled: tuple[Slot, ...] = eqx.field(static=True)

    observed = ("log_catch", "log_index", "lengths")
    signed = ("recruitment_deviation",)
    _away_from_floors: ClassVar[Mapping[str, float]] = {"R0": 1.0, "q": -1.0}

    def life(self, p: Values) -> LengthDynamics:
        """Return the mortality, growth and fecundity of one season."""
        m = p["m"] / self.seasons
        return LengthDynamics(
            Baranov(), m, jnp.asarray(self.fecundity), growth=p["_growth"], entry=p["_entry"]
        )

    def fishery(self, p: Values) -> Fishery:
        """Return one season's biology, recruitment and fishery selectivity."""
        recruitment = Recruitment(
            BevertonHolt(), {"steepness": p["steepness"]}, p["R0"] / self.seasons, p["_reference"]
        )
        return Fishery(
            self.life(p), recruitment, p["selectivity"][self.fished], jnp.asarray(self.weight)
        )

    def derive(self, p: Values) -> Values:
        """Return growth, selectivity, seasonal recruitment and the first year's numbers per recruit."""
        growth = p["linf"], p["k"] / self.seasons, p["growth_cv"], p["growth_sd"]
        by_season = jnp.exp(p["season_deviation"])
        derived = {
            "_growth": lengths.transition(jnp.asarray(self.edges), *growth, self.shrinks),
            "_entry": lengths.entry(jnp.asarray(self.about), p["recruit_length"], p["recruit_sd"]),
            "_by_season": by_season / (1 + (by_season.mean() - 1) * self.centred),
            "selectivity": ogives.between(
                jnp.asarray(self.sizes), p["l50"][:, None], p["width"][:, None]
            ),
        }
        life, pattern = self.life(p | derived), derived["selectivity"][self.fished]
        first = life.per_recruit(p["initial_f"] / self.seasons * pattern)
        reference = life.per_recruit(jnp.zeros_like(first)) if self.from_unfished else first
        return derived | {"_first": first, "_reference": life.spawners(reference, 0 * pattern)}

    def hierarchy(self, p: Values) -> dict[str, Distribution]:
        """Return the normal distributions of the yearly and the seasonal recruitment deviations."""
        yearly, seasonal = (Normal(0.0, self.spreads[i]) for i in range(2))
        return {"deviation": yearly, "season_deviation": seasonal}

    def _level(self, p: Values) -> Scalar:
        """Return the equilibrium R / R0 that the first year's F sustains."""
        recruitment = self.fishery(p).stock_recruit
        return recruitment.equilibrium((p["_first"] * self.fecundity).sum()) / recruitment.r0

    def initial(self, p: Values) -> LengthState:
        """Return the first year's state, which is `initial_scale` times the equilibrium at `initial_f`.

        The recruits that are spawned but have not yet entered are those of the equilibrium itself.
        """
        recruits = p["R0"] / self.seasons
        if self.from_unfished:
            recruits *= soft_floor(self._level(p), FLOOR)
        spawned = np.arange(1 - self.lag, 0) % self.seasons
        by_season = jnp.stack([p["_by_season"][i] for i in [*spawned, 0]])[:-1]
        waiting = recruits * (1 + (by_season - 1) * self.centred)
        return LengthState(recruits * self.initial_scale * p["_first"], waiting)

    def recruitment_multipliers(self, p: Values, deviation: Scalar) -> BySeason:
        """Return each season's multiplier of mean recruitment, given the year's log deviation."""
        return jnp.exp(deviation - p["sigma_r"] ** 2 / 2) * p["_by_season"]

    def run_year(
        self, p: Values, state: LengthState, year: Values
    ) -> tuple[LengthState, SeasonalYear]:
        """Return the state at the end of a year, and the record of its seasons.

        The year is driven by its catches, or by its F if the row has one.
        """
        given, passes = (year["f"], None) if "f" in year else (year["catch"], self.passes)
        multipliers = self.recruitment_multipliers(p, year["deviation"])
        return advance_seasons(self.fishery(p), state, multipliers, given, self.max_harvest, passes)

    def step(self, p: Values, state: LengthState, year: Values) -> LengthState:
        """Return the state after all the seasons of a year."""
        return self.run_year(p, state, year)[0]

    def exposed(self, p: Values, now: SeasonalYear) -> Float[Array, "season bin"]:
        """Return each season's catch in numbers at length, per unit of F."""
        life, pattern = self.life(p), p["selectivity"][self.fished]
        return now.numbers * pattern * life.fishing.exposure(now.f[:, None] * pattern, life.m)

    def observe(
        self, p: Values, state: LengthState, following: LengthState, year: Values
    ) -> dict[str, Distribution]:
        """Return the distributions of a year's lognormal catches and indices, and of its length samples.

        A survey takes place at the start of its season.
        """
        now = self.run_year(p, state, year)[1]
        exposed, f = self.exposed(p, now), jnp.where(now.f > 0, now.f, 1.0)

        def selected(slot: Slot) -> AtLength:
            return p["selectivity"][slot.curve] * now.numbers[slot.season]

        index = jnp.stack(
            [p["q"][x.gear] * (selected(x) * self.weight).sum() for x in self.indexed]
        )
        extra = jnp.stack([p["extra_sd"][x.gear] for x in self.indexed])
        samples = jnp.stack([selected(x) if x.gear else exposed[x.season] for x in self.sampled])
        return {
            "log_catch": Normal(jnp.log(f * (exposed * self.weight).sum(1)), self.catch_sd),
            "log_index": Normal(jnp.log(index), jnp.sqrt(year["index_sd"] ** 2 + extra**2)),
            "lengths": Multinomial(samples, year["sample_size"]),
        }

    def floors(self, p: Values, state: LengthState, year: Values) -> Mapping[str, Array]:
        """Return whether each numerical floor is active in this year.

        One is reached if the cap withholds more than `WITHHELD` of a catch, and the other if the first
        year's F sustains almost no equilibrium recruitment.
        """
        now = self.run_year(p, state, year)[1]
        active = {"survival from fishing": -jnp.expm1(-now.f) < (1 - WITHHELD) * now.harvest - 1e-9}
        if self.from_unfished:
            active["equilibrium recruitment"] = (self._level(p) < FLOOR) & (year["t"] == 0)
        return active
