"""The interface through which the closed loop sees a stock, whether the true one or an estimate."""

import abc
from typing import TYPE_CHECKING, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfish.population.reference_points import Points

ByStock = Float[Array, "*stock"]


class Outcome(NamedTuple):
    """What happened in one year. With several stocks, each array has them along a last axis.

    Attributes:
        biomass: The biomass, in the same measure as `bmsy`: spawning biomass, if there are ages.
        f: Fishing mortality or the harvest rate, in the same measure as `fmsy`.
        catch: The catch that was really taken, in weight.
        bmsy: That year's reference point for biomass.
        fmsy: That year's reference point for fishing.
        abundance: The abundance that each index follows, without error and on any scale.
        detail: Anything more that the observation model needs.
    """

    biomass: ByStock
    f: ByStock
    catch: ByStock
    bmsy: ByStock
    fmsy: ByStock
    abundance: Float[Array, "series *stock"]
    detail: PyTree = None


class Population(eqx.Module):
    """A stock at the start of a year.

    A subclass defines `biomass`, `fmsy` and `bmsy`, as fields or properties, and the methods `catch_at`
    and `fished`. Some harvest rules also read `msy` and `unfished`.
    """

    if TYPE_CHECKING:  # A type checker would take an `AbstractVar` for a field.

        @property
        def biomass(self) -> ByStock:
            """The biomass, in the same measure as `bmsy`."""

        @property
        def fmsy(self) -> ByStock:
            """The reference point for fishing."""

        @property
        def bmsy(self) -> ByStock:
            """The reference point for biomass."""

    else:
        biomass: eqx.AbstractVar[ByStock]
        fmsy: eqx.AbstractVar[ByStock]
        bmsy: eqx.AbstractVar[ByStock]

    @abc.abstractmethod
    def catch_at(self, f: ByStock) -> ByStock:
        """Return this year's catch at the fishing mortality or harvest rate `f`."""

    @abc.abstractmethod
    def fished(self, catch: ByStock, key: Array | None) -> tuple["Population", Outcome]:
        """Take as much of this catch as can be taken. Return next year's population and the outcome.

        If `key` is None the step is deterministic, with no process error.
        """

    def scaled(self, factor: ByStock) -> "Population":
        """Return the stock as if it were `factor` times as large, with the same reference points."""
        return _Misjudged(self, factor)


class OperatingModel(Protocol):
    """The part of a closed loop that makes a replicate's true stock."""

    def __call__(self, key: Array, /) -> tuple[Population, Outcome]:
        """Return the population after its history, and the outcome of each time step of that history."""


class PopulationWithPoints(Population):
    """A population that stores its reference points, because they are costly to compute."""

    points: Points

    @property
    def fmsy(self) -> ByStock:
        """The fishing mortality or harvest rate that gives the most yield in the long run."""
        return self.points.fmsy

    @property
    def bmsy(self) -> ByStock:
        """The equilibrium biomass at FMSY."""
        return self.points.bmsy

    @property
    def msy(self) -> ByStock:
        """The equilibrium yield at FMSY."""
        return self.points.msy

    @property
    def unfished(self) -> ByStock:
        """The biomass without fishing."""
        return self.points.unfished

    def msy_points(self) -> tuple[Points, Array]:
        """Return the reference points at maximum yield, even if `points` holds a proxy for them.

        The second result is whether yield has a maximum. If not, the points may be those of the highest
        F.
        """
        return self.points, jnp.isfinite(self.fmsy).all()


def _of_true(name: str) -> property:
    return property(lambda self: getattr(self.true, name))


class _Misjudged(Population):
    """A true population whose biomass, catch and abundance appear multiplied by `factor`."""

    true: Population
    factor: ByStock

    msy, unfished = _of_true("msy"), _of_true("unfished")  # Not every population has these.

    @property
    def fmsy(self) -> ByStock:
        return self.true.fmsy

    @property
    def bmsy(self) -> ByStock:
        return self.true.bmsy

    @property
    def biomass(self) -> ByStock:
        return self.factor * self.true.biomass

    def catch_at(self, f: ByStock) -> ByStock:
        return self.factor * self.true.catch_at(f)

    def fished(self, catch: ByStock, key: Array | None) -> tuple[Population, Outcome]:
        after, year = self.true.fished(catch / self.factor, key)
        scaled = {x: self.factor * getattr(year, x) for x in ("biomass", "catch", "abundance")}
        return _Misjudged(after, self.factor), year._replace(**scaled)
