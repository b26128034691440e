"""Risk as ICES defines it, from p(t), the share of replicates whose biomass is below Blim in year t."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxfish.management.metrics import Metric, in_worst_year

if TYPE_CHECKING:
    import xarray as xr

Period = tuple[int, int]
"""The first and last year of a period, counted from 1 at the start of the projection."""

MEANINGS = {
    "prob1": "Prob1, the mean yearly probability of being below Blim",
    "prob2": "Prob2, the probability of being below Blim at least once",
    "prob3": "Prob3, the highest yearly probability of being below Blim",
}
_SCORES: "dict[str, Callable[[xr.DataArray], xr.DataArray]]" = {
    "prob1": lambda is_below: is_below.mean("year"),
    "prob2": lambda is_below: is_below.any("year"),
    "prob3": in_worst_year,
}
_OTHER_UNIT = 20.0  # A point this many times outside the range of past biomass is in another unit.


def _metric(name: str, blim: float, period: Period | None) -> Metric:
    years = slice(period[0] - 1, period[1]) if period else slice(None)
    when = f", in years {period[0]} to {period[1]}" if period else ""
    return Metric(
        lambda run: _SCORES[name](run.biomass.isel(year=years) < blim),
        "mean",
        MEANINGS[name] + when,
    )


def risks(blim: float, periods: Sequence[Period]) -> dict[str, Metric]:
    """Return the three risks over the whole projection, and then over each period, as in prob3_1_5."""
    return {
        "_".join(map(str, (name, *(period or ())))): _metric(name, blim, period)
        for period in (None, *periods)
        for name in MEANINGS
    }


def unit_doubts(points: dict[str, float], past_biomass: np.ndarray) -> Iterator[str]:
    """Yield a sentence for each point in weight that is far out of scale with the operating model."""
    low, high = np.nanmin(past_biomass), np.nanmax(past_biomass)
    for name, value in points.items():
        if not low / _OTHER_UNIT < value < high * _OTHER_UNIT:
            yield (
                f"{name} is {value:,.7g}, but the operating model's biomass has been from {low:,.5g} to "
                f"{high:,.7g}. Check that they have the same unit."
            )
