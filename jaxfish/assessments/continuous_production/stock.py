"""One stock's checked inputs to the continuous production model, and their place on the grid of steps."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxfish.assessments.production.inputs import ProductionInputs
from jaxfish.data import periods
from jaxfish.data.observations import Observations

_STEP_ROUNDING = 0.03  # A time this share of a step after a grid point counts as that point.


@dataclasses.dataclass(frozen=True, kw_only=True)
class ContinuousInputs(ProductionInputs):
    """One stock's checked inputs. Its `catch` is the mean catch per year of the periods in each year.

    Attributes:
        catches: The catch of each period, with its span and the factor on its SD.
        effort: The effort of each period, if there is any.
        covariate: The covariate of productivity, if there is one.
        steps: The number of the model's steps in a year.
        start: The time at which the model begins, which lies in the first of its years.
        series_order: The indices' names in the order in which SPiCT's lists take them.
    """

    catches: Observations
    effort: Observations | None
    covariate: Observations | None
    steps: int
    start: float = 0.0
    series_order: tuple[str, ...] = ()

    @property
    def totals(self) -> list[Observations]:
        """The catches, and then any effort."""
        return [self.catches] if self.effort is None else [self.catches, self.effort]

    @property
    def catch_end(self) -> float:
        """The time at which the last catch ends."""
        return float(periods.ends(self.catches)[-1])

    @property
    def data_end(self) -> float:
        """The time of the last index value, or the end of the last period if that is later."""
        times = [periods.ends(x)[-1] for x in self.totals] + [x.time[-1] for x in self.indices]
        return float(max(times))

    @property
    def status_times(self) -> dict[str, int]:
        """The last year whose first instant the data reach, for biomass, and the catches reach, for F."""
        ends = {"b_bmsy": self.data_end, "f_fmsy": self.catch_end}
        return {name: int(end + periods.ROUNDING) for name, end in ends.items()}

    def with_catches(self, records: Observations) -> Self:
        """Return the stock with these catches, of which `catch` has those that lie within its years."""
        rates, catch = periods.yearly_rates(records), np.full(len(self.years), np.nan)
        is_within = rates.year <= self.years[-1]
        catch[rates.year[is_within] - self.years[0]] = rates.value[is_within]
        return dataclasses.replace(self, catch=catch, catches=records)

    def points(self, times: ArrayLike) -> Float[np.ndarray, "*time"]:
        """Return the number of the first grid point at or after each time, from 0 in the first year."""
        return np.ceil((np.asarray(times) - self.years[0]) * self.steps - _STEP_ROUNDING) + 0.0
