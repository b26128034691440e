"""What the loop knows of a stock, be it the true one or an estimate of it."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

ByStock = Float[Array, "*stock"]


class Outcome(NamedTuple):
    """What happened in one year. With several stocks, each array has them along a last axis.

    Attributes:
        biomass: In the measure that `bmsy` has: spawning biomass, if there are ages.
        f: Fishing pressure, in the measure that `fmsy` has.
        catch: What was really taken, in weight.
        bmsy: That year's reference point for the stock.
        fmsy: That year's reference point for fishing.
        abundance: What each index follows, without error and on any scale.
        detail: Anything more that the observation needs.
    """

    biomass: ByStock
    f: ByStock
    catch: ByStock
    bmsy: ByStock
    fmsy: ByStock
    abundance: Float[Array, "series *stock"]
    detail: Any = None


class Points(NamedTuple):
    """Reference points."""

    fmsy: ByStock
    bmsy: ByStock
    msy: ByStock
    unfished: ByStock


class Population(eqx.Module):
    """A stock at the start of a year. Define `biomass`, `fmsy`, `bmsy`, `catch_at` and `fished`.

    The first three may be fields or properties. Rules that need them also read `msy` and `unfished`.
    """

    if not TYPE_CHECKING:  # which would take them for fields
        biomass: eqx.AbstractVar[ByStock]
        fmsy: eqx.AbstractVar[ByStock]
        bmsy: eqx.AbstractVar[ByStock]

    @abc.abstractmethod
    def catch_at(self, f: ByStock) -> ByStock:
        """This year's catch at this fishing pressure."""

    @abc.abstractmethod
    def fished(self, catch: ByStock, key: Array | None) -> tuple["Population", Outcome]:
        """Next year's population, after taking as much of this catch as can be taken.

        Without a `key` there is no chance in it, as in a forecast.
        """

    def scaled(self, factor: ByStock) -> "Population":
        """The same stock, taken to be this many times as large, with the same reference points."""
        return _Misjudged(self, factor)


class Referenced(Population):
    """A population that holds its reference points, which are dear to find."""

    points: Points

    @property
    def fmsy(self) -> ByStock:
        """The fishing pressure that gives the most yield in the long run."""
        return self.points.fmsy

    @property
    def bmsy(self) -> ByStock:
        """The biomass that it leaves."""
        return self.points.bmsy

    @property
    def msy(self) -> ByStock:
        """That yield."""
        return self.points.msy

    @property
    def unfished(self) -> ByStock:
        """The biomass without fishing."""
        return self.points.unfished

    def msy_points(self) -> tuple[Points, Array]:
        """Return the reference points at maximum yield, even if `points` holds a proxy for them.

        With them comes whether yield has a maximum. If not, they may be those of the highest F.
        """
        return self.points, jnp.isfinite(self.fmsy).all()


def _of_true(name: str) -> Any:
    return property(lambda self: getattr(self.true, name))


class _Misjudged(Population):
    true: Any
    factor: ByStock

    fmsy, bmsy, msy, unfished = map(_of_true, Points._fields)

    @property
    def biomass(self) -> ByStock:
        return self.factor * self.true.biomass

    def catch_at(self, f: ByStock) -> ByStock:
        return self.factor * self.true.catch_at(f)

    def fished(self, catch: ByStock, key: Array | None) -> tuple[Population, Outcome]:
        after, year = self.true.fished(catch / self.factor, key)
        scaled = {x: self.factor * getattr(year, x) for x in ("biomass", "catch", "abundance")}
        return _Misjudged(after, self.factor), year._replace(**scaled)
