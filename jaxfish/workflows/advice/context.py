"""What every table of a model's advice sheet is made from."""

import dataclasses
import math
from collections.abc import Mapping

import pandas as pd

from jaxfish.management.advice.points import POINTS
from jaxfish.management.advice.settings import AdviceSettings
from jaxfish.management.advice.short_term import ShortTermForecast
from jaxfish.management.advice.timeline import Timeline
from jaxfish.population.stock_at_age import StockAtAge
from jaxfish.results.status import StatusBasis
from jaxfish.workflows.advice.units import unit_in_words


@dataclasses.dataclass(frozen=True)
class Context:
    """A fitted stock with its forecast and its agreed facts.

    Attributes:
        settings: The table `advice`.
        timeline: The years of the forecast.
        forecast: The forecast.
        fitted: The fit's series and the recorded catch, indexed by year.
        at_age: The fit by year and age, if the model has that form.
        points: The reference points in force, in the measure of the forecast's F and biomass.
        ratios: The model's own points, if F and biomass are relative to them, as in category 2.
        is_spawning: Whether the biomass is the spawning biomass.
        stated_unit: The unit of weight, if the study names one.
        tac: The TAC of the intermediate year, if it is known.
        previous_advice: The advice for that year, if it is known.
        indices: The last year of each index.
    """

    settings: AdviceSettings
    timeline: Timeline
    forecast: ShortTermForecast
    fitted: pd.DataFrame
    at_age: StockAtAge | None
    points: Mapping[str, float]
    ratios: StatusBasis | None
    is_spawning: bool
    stated_unit: str | None
    tac: float | None
    previous_advice: float | None
    indices: Mapping[str, int]

    @property
    def year(self) -> int:
        """The year of the advice."""
        return self.timeline.year

    @property
    def unit(self) -> str:
        """The unit of weight that the sheet shows."""
        return unit_in_words(self.stated_unit)

    @property
    def stock_name(self) -> str:
        """What the sheet calls the measure of the stock's size."""
        name = "SSB" if self.is_spawning else "B"
        return f"{name}/{self.ratios.stock_point}" if self.ratios else name

    @property
    def f_name(self) -> str:
        """What the sheet calls the measure of fishing pressure."""
        return f"F/{self.ratios.fishing_point}" if self.ratios else "F"

    @property
    def f_ages(self) -> str:
        """The ages of Fbar, such as "3-7", or nothing if the model has none."""
        ages = self.at_age and self.at_age.f_ages
        return f"{ages[0]}-{ages[1]}" if ages else ""

    def point_name(self, key: str) -> str:
        """Return what the sheet calls a reference point."""
        return self.ratios.fishing_point if self.ratios and key == "fmsy" else POINTS[key]

    def in_intermediate_year(self, quantity: str) -> float:
        """Return F, the catch, the landings or the discards of the year before the advice.

        If that year has a preliminary catch and no other assumption, they are the record's and the fit's.
        """
        year, medians = self.year - 1, self.forecast.medians
        if year not in self.timeline.intermediate and quantity in self.fitted:
            return float(self.fitted[quantity].get(year, math.nan))
        if quantity == "discards":
            return self.in_intermediate_year("catch") - self.in_intermediate_year("landings")
        return medians.get(quantity, {}).get(year, math.nan)
