"""Harvest control rules, each a function from what is known `Now` to a TAC. Defaults are in `settings`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfish.inference.optimise import along_first
from jaxfish.management.population import ByStock

Series = Float[Array, "year *stock"]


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
    stock: Any  # the estimated Population at the start of `year`, if there is an estimator
    season: Any = 0  # from 0
    seasons: int = 1
    softness: Any = (
        None  # in a search by gradients, how far to round a kink, as a share of its scale
    )

    def positive(self, x: Array, scale: Any = 1.0) -> Array:
        """Return max(x, 0), smoothed during tuning so that a closed fishery still has a gradient."""
        if self.softness is None:
            return jnp.maximum(x, 0.0)
        width = self.softness * scale
        return jnp.maximum(x, 0.0) + width * jnp.log1p(jnp.exp(-jnp.abs(x) / width))


def last(series: Series, years: Any, among: Bool[Array, " year"] | None = None) -> Series:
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

    catch: Any
    years: Any
    multiplier: Any

    def __call__(self, now: Now) -> ByStock:
        """Return the TAC, which is the same in every time step."""
        if self.catch is not None:
            return self.multiplier * self.catch / now.seasons
        return self.multiplier * mean(last(now.catch, self.years * now.seasons, now.before))


class ConstantF(eqx.Module):
    """A rule that fishes at `multiplier` times a given F, or else times the estimated FMSY."""

    f: Any
    multiplier: Any

    def __call__(self, now: Now) -> ByStock:
        """Return the catch of the estimated stock at the target F."""
        return now.stock.catch_at(self.multiplier * (now.stock.fmsy if self.f is None else self.f))


class HockeyStick(eqx.Module):
    """A rule whose F falls linearly from its target at the `trigger` to `floor` times that at the `limit`."""

    f: Any
    multiplier: Any
    limit: Any
    trigger: Any
    floor: Any
    relative_to: str = eqx.field(static=True)

    def __call__(self, now: Now) -> ByStock:
        """Return the catch of the estimated stock at the F that its biomass allows."""
        unit = 1.0 if self.relative_to == "absolute" else getattr(now.stock, self.relative_to)
        along = (now.stock.biomass / unit - self.limit) / (self.trigger - self.limit)
        share = self.floor + (1 - self.floor) * (1 - now.positive(1 - now.positive(along)))
        return ConstantF(self.f, self.multiplier * share)(now)


class IndexSlope(eqx.Module):
    """The rule TAC' = TAC (1 + gain x slope), with the slope of the log index over the last `years`."""

    years: Any
    gain: Any

    def __call__(self, now: Now) -> ByStock:
        """Return the TAC, which is never negative."""
        logs = jnp.log(last(now.index, self.years * now.seasons))
        time = along_first(jnp.arange(len(logs)) / now.seasons, logs) + 0 * logs
        time -= mean(time)
        return now.tac * jnp.maximum(1 + self.gain * mean(time * logs) / mean(time**2), 0.0)


class IndexTarget(eqx.Module):
    """The rule of Geromont and Butterworth (2015). Levels are multiples of a historical mean index."""

    catch: Any
    years: Any
    base_years: Any
    target: Any
    limit: Any
    share: Any  # of the catch, at the limit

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

    slope: Any
    min_biomass: Any
    shares: Any

    def __call__(self, now: Now) -> ByStock:
        """Return each stock's TAC, in proportion to its biomass.

        Each parameter may be one number, or vary by season, or by season and stock.
        """

        def current(x: Any) -> Array:
            return jnp.asarray(x)[now.season % len(x)] if jnp.ndim(x) else x

        biomass, total = now.stock.biomass, now.stock.biomass.sum()
        surplus = now.positive(total - current(self.min_biomass), total)
        return (current(self.shares) * current(self.slope) * surplus * biomass / total).reshape(
            biomass.shape
        )


RULES: dict[str, Any] = {
    "constant_catch": ConstantCatch,
    "constant_f": ConstantF,
    "hockey_stick": HockeyStick,
    "forty_ten": HockeyStick,
    "index_slope": IndexSlope,
    "index_target": IndexTarget,
    "linear": Linear,
}
