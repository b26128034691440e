"""Harvest control rules, each a function from what is known `Now` to a TAC. Defaults are in `settings`."""

import dataclasses
from collections.abc import Callable
from typing import NoReturn, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfish.errors import InputError
from jaxfish.inference.optimise import along_first
from jaxfish.management.category_3.length_sampling import CatchLengths
from jaxfish.management.population import ByStock, Population
from jaxfish.management.traced import Real, Whole
from jaxfish.population.arrays import NumpyOrJax

Series = Float[Array, "year *stock"]


class NoEstimate:
    """A stand-in for `Now.stock` that explains the mistake if a rule reads it without an estimator."""

    def __getattr__(self, name: str) -> NoReturn:
        raise InputError(f"A rule reads now.stock.{name}, so its procedure needs an estimator.")


@dataclasses.dataclass(frozen=True)
class Now:
    """The information that a harvest rule is given.

    In each series the last row is the latest with data, and gaps are NaN. Where a year has several
    `seasons`, each row and each TAC is for one season.
    """

    year: Array  # the year that the TAC is for
    tac: ByStock  # the previous year's TAC; at first, the latest recorded catch
    catch: Series
    index: Series
    before: Bool[Array, " year"]  # which rows are from before the projection
    stock: Population | NoEstimate | None  # as estimated for the start of `year`
    season: Whole = 0  # from 0
    seasons: int = 1
    # In a search by gradients, this is how far to round a kink, as a share of its scale.
    softness: Real | None = None
    known_at_first: Bool[Array, " year"] | None = None  # which rows the first TAC could use
    lengths: CatchLengths | None = None  # only where the loop samples them

    def positive(self, x: Array, scale: Real = 1.0) -> Array:
        """Return max(x, 0), smoothed during tuning so that a closed fishery still has a gradient."""
        if self.softness is None:
            return jnp.maximum(x, 0.0)
        width = self.softness * scale
        return jnp.maximum(x, 0.0) + width * jnp.log1p(jnp.exp(-jnp.abs(x) / width))


class Rule(Protocol):
    """A harvest control rule."""

    def __call__(self, now: Now, /) -> ByStock:
        """Return the TAC for the coming time step."""


def _estimated(now: Now) -> Population | NoEstimate:
    assert now.stock is not None
    return now.stock


def last(series: Series, years: Whole, among: Bool[Array, " year"] | None = None) -> Series:
    """Return the series with NaN outside its last `years` rows, which end at the last of `among` if given."""
    row = jnp.arange(len(series))
    end = row[-1] if among is None else jnp.where(among, row, 0).max()
    return jnp.where(along_first((row <= end) & (row > end - years), series), series, jnp.nan)


def mean(series: Series) -> ByStock:
    """Return the mean of the years that have a value, or NaN if none has."""
    return jnp.nanmean(series, 0)


def latest(series: Series) -> ByStock:
    """Return the most recent value that is not NaN."""
    row = jnp.where(jnp.isnan(series), -1, along_first(jnp.arange(len(series)), series))
    return mean(jnp.where(row == row.max(0), series, jnp.nan))


class ConstantCatch(eqx.Module):
    """A rule whose TAC is `multiplier` times a given catch, or else times the recent historical mean."""

    catch: Real | None
    years: Whole
    multiplier: Real

    def __call__(self, now: Now) -> ByStock:
        """Return the TAC, which is the same in every time step."""
        if self.catch is not None:
            return jnp.asarray(self.multiplier * self.catch / now.seasons)
        return self.multiplier * mean(last(now.catch, self.years * now.seasons, now.before))


class ConstantF(eqx.Module):
    """A rule that fishes at `multiplier` times a given F, or else times the estimated FMSY."""

    f: Real | None
    multiplier: Real

    def __call__(self, now: Now) -> ByStock:
        """Return the catch of the estimated stock at the target F."""
        stock = _estimated(now)
        return stock.catch_at(
            self.multiplier * (stock.fmsy if self.f is None else jnp.asarray(self.f))
        )


class HockeyStick(eqx.Module):
    """A rule whose F falls linearly from its target at the `trigger` to `floor` times that at the `limit`."""

    f: Real | None
    multiplier: Real
    limit: Real
    trigger: Real
    floor: Real
    relative_to: str = eqx.field(static=True)

    def __call__(self, now: Now) -> ByStock:
        """Return the catch of the estimated stock at the F that its biomass allows."""
        unit = 1.0 if self.relative_to == "absolute" else getattr(now.stock, self.relative_to)
        along = (_estimated(now).biomass / unit - self.limit) / (self.trigger - self.limit)
        share = self.floor + (1 - self.floor) * (1 - now.positive(1 - now.positive(along)))
        return ConstantF(self.f, self.multiplier * share)(now)


class IndexSlope(eqx.Module):
    """The rule TAC' = TAC (1 + gain x slope), with the slope of the log index over the last `years`."""

    years: Whole
    gain: Real

    def __call__(self, now: Now) -> ByStock:
        """Return the TAC, which is never negative."""
        logs = jnp.log(last(now.index, self.years * now.seasons))
        time = along_first(jnp.arange(len(logs)) / now.seasons, logs) + 0 * logs
        time -= mean(time)
        return now.tac * jnp.maximum(1 + self.gain * mean(time * logs) / mean(time**2), 0.0)


class IndexTarget(eqx.Module):
    """The rule of Geromont and Butterworth (2015). Levels are multiples of a historical mean index."""

    catch: Real | None
    years: Whole
    base_years: Whole
    target: Real
    limit: Real
    share: Real  # of the catch, at the limit

    def __call__(self, now: Now) -> ByStock:
        """Return the TAC, which is linear in the index above the limit and quadratic below it.

        It equals the reference catch when the index is at the target.
        """
        level = mean(last(now.index, self.years * now.seasons)) / mean(
            last(now.index, self.base_years * now.seasons, now.before)
        )
        above = self.share + (1 - self.share) * (level - self.limit) / (self.target - self.limit)
        below = self.share * (level / self.limit) ** 2
        return ConstantCatch(self.catch, self.years, 1.0)(now) * jnp.where(
            level < self.limit, below, above
        )


class Linear(eqx.Module):
    """A rule whose total TAC is proportional to the stocks' joint biomass above a minimum."""

    slope: Float[NumpyOrJax, "*season_and_stock"]
    min_biomass: Float[NumpyOrJax, "*season_and_stock"]
    shares: Float[NumpyOrJax, "*season_and_stock"]

    def __call__(self, now: Now) -> ByStock:
        """Return each stock's TAC, in proportion to its biomass.

        Each parameter may be one number, or vary by season, or by season and stock.
        """

        def current(x: Float[NumpyOrJax, "*season_and_stock"]) -> NumpyOrJax:
            return jnp.asarray(x)[now.season % len(x)] if jnp.ndim(x) else x

        stock = _estimated(now)
        biomass, total = stock.biomass, stock.biomass.sum()
        surplus = now.positive(total - current(self.min_biomass), total)
        return (current(self.shares) * current(self.slope) * surplus * biomass / total).reshape(
            biomass.shape
        )


RULES: dict[str, Callable[..., Rule]] = {
    "constant_catch": ConstantCatch,
    "constant_f": ConstantF,
    "hockey_stick": HockeyStick,
    "forty_ten": HockeyStick,
    "index_slope": IndexSlope,
    "index_target": IndexTarget,
    "linear": Linear,
}
