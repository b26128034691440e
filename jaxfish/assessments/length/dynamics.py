"""The length model's dynamics and observations. A row of data is a year, whose seasons come in turn."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, Normal

from jaxfish.biology import lengths, ogives
from jaxfish.biology.equilibrium import Fishery
from jaxfish.biology.fishing import Baranov
from jaxfish.biology.lengths import AtLength, Lengths, Stock
from jaxfish.biology.limits import soft_cap, softplus_cap
from jaxfish.biology.population import Renewal, Scalar
from jaxfish.biology.recruitment import BevertonHolt
from jaxfish.inference.compositions import Multinomial
from jaxfish.inference.model import Equations, Values

BySeason = Float[Array, " season"]
CAP_WIDTH = 0.05
WITHHELD = 0.1  # the share of a catch that the cap may leave untaken, in a fit that has converged
FLOOR = 1e-3  # of the first year's equilibrium recruitment, as a share of R0


class Slot(NamedTuple):
    """A season in which a series is observed in some years. The fishery's gear is 0."""

    gear: int
    curve: int
    season: int


class Year(NamedTuple):
    """Each season of one year."""

    numbers: Float[Array, "season bin"]  # at its start
    f: BySeason
    harvest: BySeason  # the share that its catch asks for, before the cap
    spawned: BySeason


def _needed(
    fishery: Fishery, numbers: AtLength, catch: Scalar, most: Scalar, passes: int
) -> tuple[Scalar, Scalar]:
    """F and the harvest rate, from the stock at mid-season. Each pass takes it closer to Baranov's."""
    life, selected = fishery.life, numbers * (fishery.pattern * fishery.weight)
    harvest = catch / (selected * jnp.exp(-life.m / 2)).sum()
    for _ in range(passes):
        taken = softplus_cap(harvest, most, CAP_WIDTH) + 1e-12  # so that no catch is not 0 / 0
        f = -jnp.log1p(-taken)
        average = (selected * life.fishing.exposure(f * fishery.pattern, life.m)).sum()
        harvest = catch * taken / (f * average)
    return -jnp.log1p(-softplus_cap(harvest, most, CAP_WIDTH)), harvest


@functools.partial(jax.jit, static_argnames="passes")
def through(
    fishery: Fishery, stock: Stock, luck: BySeason, given: BySeason, most: Any, passes: int | None
) -> tuple[Stock, Year]:
    """A year, under `given` catches or, if `passes` is None, under those F."""

    def season(stock: Stock, own: tuple[Scalar, Scalar]) -> tuple[Stock, Year]:
        luck, given = own
        f, harvest = given, given
        if passes is not None:
            f, harvest = _needed(fishery, stock.numbers, given, most, passes)
        after, spawned = stock.advanced(fishery, f, luck)
        return after, Year(stock.numbers, f, harvest, spawned)

    return lax.scan(season, stock, (luck, given))


class Dynamics(Equations):
    """A population, its fishery and its surveys. Parameters are per year, and `Lengths` per season."""

    edges: Any
    about: Any  # the edges that recruits enter between
    sizes: Any
    weight: Any
    fecundity: Any
    max_harvest: Any
    catch_sd: Any
    initial_scale: Any
    spreads: Any  # the SDs of the yearly and the seasonal deviations
    centred: Any  # 1 if the seasons' multipliers are scaled to a mean of 1, else 0
    seasons: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    passes: int = eqx.field(static=True)
    shrinks: bool = eqx.field(static=True)
    from_unfished: bool = eqx.field(static=True)  # whether R0 and steepness are those at F = 0
    fished: int = eqx.field(static=True)  # the fishery's curve
    indexed: tuple[Slot, ...] = eqx.field(static=True)  # here a gear is a place in q
    sampled: tuple[Slot, ...] = eqx.field(static=True)

    observed = ("log_catch", "log_index", "lengths")
    signed = ("recruitment_deviation",)
    _outward: ClassVar[Mapping[str, float]] = {"R0": 1.0, "q": -1.0}

    def life(self, p: Values) -> Lengths:
        """A season's."""
        m = p["m"] / self.seasons
        return Lengths(Baranov(), m, self.fecundity, growth=p["_growth"], entry=p["_entry"])

    def fishery(self, p: Values) -> Fishery:
        """A season's."""
        renewal = Renewal(BevertonHolt(p["steepness"]), p["R0"] / self.seasons, p["_reference"])
        return Fishery(self.life(p), renewal, p["selectivity"][self.fished], self.weight)

    def derive(self, p: Values) -> Values:
        """Growth, selectivity, the seasons' recruitment, and the first year's numbers per recruit."""
        growth = p["linf"], p["k"] / self.seasons, p["growth_cv"], p["growth_sd"]
        by_season = jnp.exp(p["season_deviation"])
        derived = {
            "_growth": lengths.transition(self.edges, *growth, self.shrinks),
            "_entry": lengths.entry(self.about, p["recruit_length"], p["recruit_sd"]),
            "_by_season": by_season / (1 + self.centred * (by_season.mean() - 1)),
            "selectivity": ogives.between(self.sizes, p["l50"][:, None], p["width"][:, None]),
        }
        life, pattern = self.life(p | derived), derived["selectivity"][self.fished]
        first = life.per_recruit(p["initial_f"] / self.seasons * pattern)
        reference = life.per_recruit(jnp.zeros_like(first)) if self.from_unfished else first
        return derived | {"_first": first, "_reference": life.spawners(reference, 0 * pattern)}

    def hierarchy(self, p: Values) -> dict[str, Distribution]:
        """Deviations are normal."""
        yearly, seasonal = (Normal(0.0, self.spreads[i]) for i in range(2))
        return {"deviation": yearly, "season_deviation": seasonal}

    def _level(self, p: Values) -> Scalar:
        """The R / R0 that the first year's F sustains."""
        renewal = self.fishery(p).renewal
        return renewal.equilibrium((p["_first"] * self.fecundity).sum()) / renewal.r0

    def initial(self, p: Values) -> Stock:
        """A multiple of the equilibrium at `initial_f`, with that equilibrium's recruits on their way."""
        recruits = p["R0"] / self.seasons
        if self.from_unfished:
            recruits *= -soft_cap(-self._level(p), -FLOOR, FLOOR)
        spawned = np.arange(1 - self.lag, 0) % self.seasons
        by_season = jnp.stack([p["_by_season"][i] for i in [*spawned, 0]])[:-1]
        waiting = recruits * (1 + self.centred * (by_season - 1))
        return Stock(self.initial_scale * recruits * p["_first"], waiting)

    def luck(self, p: Values, deviation: Scalar) -> BySeason:
        """The multipliers on a year's mean recruitment."""
        return jnp.exp(deviation - p["sigma_r"] ** 2 / 2) * p["_by_season"]

    def during(self, p: Values, state: Stock, year: Values) -> tuple[Stock, Year]:
        """The year's end and its seasons, under its catches, or under its F if the row has those."""
        given, passes = (year["f"], None) if "f" in year else (year["catch"], self.passes)
        luck = self.luck(p, year["deviation"])
        return through(self.fishery(p), state, luck, given, self.max_harvest, passes)

    def step(self, p: Values, state: Stock, year: Values) -> Stock:
        """All the seasons."""
        return self.during(p, state, year)[0]

    def exposed(self, p: Values, now: Year) -> Float[Array, "season bin"]:
        """The numbers caught, per unit of F."""
        life, pattern = self.life(p), p["selectivity"][self.fished]
        return now.numbers * pattern * life.fishing.exposure(now.f[:, None] * pattern, life.m)

    def observe(
        self, p: Values, state: Stock, following: Stock, year: Values
    ) -> dict[str, Distribution]:
        """Lognormal catches and indices, and proportions at length. Surveys begin their season."""
        now = self.during(p, state, year)[1]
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

    def floors(self, p: Values, state: Stock, year: Values) -> Mapping[str, Array]:
        """The cap holds back much of a catch; or the first year's F sustains no equilibrium."""
        now = self.during(p, state, year)[1]
        found = {"survival from fishing": -jnp.expm1(-now.f) < (1 - WITHHELD) * now.harvest - 1e-9}
        if self.from_unfished:
            found["equilibrium recruitment"] = (self._level(p) < FLOOR) & (year["t"] == 0)
        return found
