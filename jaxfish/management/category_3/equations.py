"""The equations of the category 3 rules. They take NumPy's arrays for a sheet, and JAX's in the closed loop.

Each rule is a product of a few factors and a multiplier, which a stability clause then limits. A series has
its years along its first axis, with NaN for a gap.
"""

import math
from collections.abc import Mapping
from types import ModuleType
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfish.population.arrays import NumberOrArray, NumpyOrJax

Series = Float[NumpyOrJax, "year *stock"]
Factor = Literal["previous_advice", "r", "f", "index", "harvest_rate", "b"]

TRIGGER_OVER_LOWEST = 1.4
RECENT_YEARS, EARLIER_YEARS, LC_YEARS = 2, 3, 5
# These are values of von Bertalanffy's k.
SLOW_GROWTH, MEDIUM_GROWTH, FAST_GROWTH = 0.2, 0.32, 0.45
BUFFER = 0.8


class Formula(NamedTuple):
    """One rule, with its usual settings.

    Attributes:
        title: Its name in a sentence.
        factors: What it multiplies.
        multiplier: ICES's m.
        interval: The number of years for which its advice holds.
        max_decrease: The share by which the stability clause lets the advice fall.
        max_increase: The share by which it lets the advice rise.
        slow_multiplier: The multiplier for a slow-growing stock, if that differs.
        growth: The range of k for which ICES uses the rule, from its first value to under its second.
    """

    title: str
    factors: tuple[Factor, ...]
    multiplier: float
    interval: int
    max_decrease: float = 0.3
    max_increase: float = 0.2
    slow_multiplier: float | None = None
    growth: tuple[float, float] = (0.0, math.inf)

    @property
    def reads_index(self) -> bool:
        """Whether the rule needs a biomass index."""
        return not {"r", "b"}.isdisjoint(self.factors)

    def multiplier_at(self, k: NumberOrArray) -> NumpyOrJax:
        """Return the multiplier for a stock with this von Bertalanffy k."""
        slow = self.slow_multiplier or self.multiplier
        return array_module(k).where(k < SLOW_GROWTH, slow, self.multiplier)

    def product(
        self, factors: Mapping[Factor, NumberOrArray], multiplier: NumberOrArray
    ) -> NumberOrArray:
        """Return the rule's catch before the stability clause."""
        return math.prod(factors[name] for name in self.factors) * multiplier


FORMULAS = {
    "rfb": Formula(
        "the rfb rule",
        ("previous_advice", "r", "f", "b"),
        multiplier=0.9,
        interval=2,
        slow_multiplier=0.95,
        growth=(0.0, MEDIUM_GROWTH),
    ),
    "rb": Formula(
        "the rb rule",
        ("previous_advice", "r", "b"),
        multiplier=0.5,
        interval=2,
        growth=(0.0, FAST_GROWTH),
    ),
    "chr": Formula(
        "the chr rule",
        ("index", "harvest_rate", "b"),
        multiplier=0.5,
        interval=1,
        growth=(MEDIUM_GROWTH, FAST_GROWTH),
    ),
    "two_over_three": Formula(
        "the 2 over 3 rule", ("previous_advice", "r"), multiplier=1.0, interval=2, max_decrease=0.2
    ),
    "lbi": Formula("the mean-length rule", ("previous_advice", "f"), multiplier=0.9, interval=2),
}
"""The rules by their names in a study. The last is not one of ICES's.

Its multiplier is the rfb rule's lower one. With a multiplier of 1 it collapses most simulated stocks.
"""


def array_module(*values: object) -> ModuleType:
    """Return jax.numpy if any of the values is a JAX array, and otherwise NumPy."""
    modules = (x.__array_namespace__() for x in values if hasattr(x, "__array_namespace__"))
    return next((module for module in modules if module is not np), np)


def rows_of(series: NumpyOrJax) -> NumpyOrJax:
    """Return the number of each row, in a shape that broadcasts against the series."""
    return array_module(series).arange(len(series)).reshape(-1, *[1] * (series.ndim - 1))


def mean_where(series: Series, is_counted: Bool[NumpyOrJax, "year *stock"]) -> NumpyOrJax:
    """Return the mean of the counted years that have a value, or NaN if there are none."""
    xp = array_module(series, is_counted)
    is_counted = is_counted & ~xp.isnan(series)
    count = is_counted.sum(0)
    return xp.where(
        count > 0, xp.where(is_counted, series, 0.0).sum(0) / xp.maximum(count, 1), xp.nan
    )


def recent_mean(series: Series, years: NumberOrArray, skipped: NumberOrArray = 0) -> NumpyOrJax:
    """Return the mean over so many years, which end `skipped` years before the last that has a value."""
    xp, row = array_module(series), rows_of(series)
    end = xp.where(xp.isnan(series), -1, row).max(0) - skipped
    return mean_where(series, (row <= end) & (row > end - years))


def index_ratio(
    index: Series, recent_years: NumberOrArray, earlier_years: NumberOrArray
) -> tuple[NumpyOrJax, NumpyOrJax, NumpyOrJax]:
    """Return the mean index of the recent years, that of the years before them, and their ratio r."""
    recent = recent_mean(index, recent_years)
    earlier = recent_mean(index, earlier_years, recent_years)
    return recent, earlier, recent / earlier


def index_trigger(
    index: Series, is_counted: Bool[NumpyOrJax, "year *stock"], w: NumberOrArray
) -> NumpyOrJax:
    """Return Itrigger = w Iloss, where Iloss is the lowest index of the counted years."""
    xp = array_module(index, is_counted)
    return w * xp.where(is_counted & ~xp.isnan(index), index, xp.inf).min(0)


def safeguard(index: NumberOrArray, trigger: NumberOrArray) -> NumpyOrJax:
    """Return the biomass safeguard, b = min(1, I / Itrigger)."""
    return array_module(index, trigger).minimum(1.0, index / trigger)


def target_harvest_rate(
    catch: Series, index: Series, is_counted: Bool[NumpyOrJax, "year *stock"]
) -> NumpyOrJax:
    """Return H, the mean of the catch over the index in the counted years."""
    return mean_where(catch / index, is_counted)


def stabilised(
    catch: NumberOrArray,
    previous: NumberOrArray,
    b: NumberOrArray,
    max_decrease: NumberOrArray,
    max_increase: NumberOrArray,
) -> NumpyOrJax:
    """Return the catch within the stability clause's limits around the previous advice.

    There is no limit while the safeguard b is below 1. Nor is there after zero advice, since the fishery
    could then never reopen.
    """
    xp = array_module(catch, previous, b)
    limited = xp.clip(catch, (1 - max_decrease) * previous, (1 + max_increase) * previous)
    return xp.where((b >= 1) & (previous > 0), limited, catch)
