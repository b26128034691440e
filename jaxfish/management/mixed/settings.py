"""The settings of a mixed fishery. See docs/mixed-fisheries.md."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
import pydantic
from pydantic import Field

from jaxfish.data.checks import OLDEST, fold
from jaxfish.data.tables.table import key
from jaxfish.population import curves, growth, ogives
from jaxfish.population import recruitment as stock_recruit
from jaxfish.population import selectivity as selectivities
from jaxfish.population.recruitment import RecruitmentChoice
from jaxfish.population.selectivity import Selectivity
from jaxfish.settings.common import unknown
from jaxfish.settings.fields import Number, Ordered, Positive, Range, Rising, Strict, Text

MOST_STOCKS = 64
AREA = "area"
Size = Annotated[Number, Field(ge=0)]
Year = Annotated[int, Field(strict=True, ge=0, le=3000)]
Span = Annotated[tuple[Year, Year], Rising]
Outline = Annotated[list[tuple[Year, Size]], Field(min_length=1)]
if TYPE_CHECKING:
    UsersSelectivity = Selectivity | None
else:
    UsersSelectivity = Annotated[None, *selectivities.OR_USERS]


class Sex(Strict):
    """The natural mortality and growth of one sex. `lengths` are those at the stock's two `growth_ages`."""

    m: Annotated[Positive, Field(le=5)]
    lengths: Range
    k: Positive


class MixedFleetSettings(Strict):
    """A fleet's or survey's selectivity, and an index's catchability and error.

    Selectivity is a logistic with the `lengths` at 50% and 95%, or else the user's own curve by age with
    these `values` of its parameters.
    """

    lengths: Range | None = None
    selectivity: UsersSelectivity = None
    values: dict[Text, Number] | None = None
    q: Positive | None = None
    log_sd: Annotated[Size, Field(le=3)] | None = None

    @pydantic.model_validator(mode="after")
    def _both(self) -> Self:
        if (self.q is None) != (self.log_sd is None):
            raise ValueError("an index needs both q and log_sd")
        if (self.lengths is None) == (self.selectivity is None):
            raise ValueError("give either lengths or, from Python, a selectivity of your own")
        if self.values is not None and self.selectivity is None:
            raise ValueError("values would have no effect without a selectivity of your own")
        return self


class MixedStockSettings(Strict):
    """The parameters of one stock. Its biomass is that of the female spawners."""

    labels: dict[Text, Text]
    oldest: Annotated[int, Field(strict=True, ge=3, le=OLDEST)]
    unfished: Positive
    last_biomass: Positive | None = None
    steepness: Annotated[Number, Field(gt=0.2)] | None = None
    values: dict[Text, Number] | None = None  # of the stock-recruit curve's other parameters
    catchability: Positive
    growth_ages: Annotated[tuple[Size, Size], Ordered]
    weight: tuple[Positive, Positive]
    maturity: Annotated[tuple[Number, Number], Ordered]
    female: Sex
    male: Sex
    gears: dict[Text, MixedFleetSettings]

    @pydantic.field_validator("labels")
    @classmethod
    def _placed(cls, labels: dict[str, str]) -> dict[str, str]:
        if AREA not in (labels := {key(title): x for title, x in labels.items()}):
            raise ValueError("they must include its area")
        return labels

    @pydantic.model_validator(mode="after")
    def _has_length(self) -> Self:
        if not (self.lengths(self.oldest) > 0).all():
            raise ValueError("its growth gives fish of age 1 no length")
        for fleet in self.gears:
            try:
                self.selectivity(fleet, self.oldest)
            except ValueError as error:
                raise ValueError(f"gears.{fleet}: {error}") from None
        return self

    def recruitment_values(self, curve: str | stock_recruit.StockRecruit) -> dict[str, float]:
        """Return the value of each parameter of this stock-recruit curve, or raise a `ValueError`."""
        steepness = {} if self.steepness is None else {"steepness": self.steepness}
        declared = stock_recruit.other_than_steepness(curve, [*steepness.values()] or None)
        return steepness | curves.true_values(declared, self.values or {}, "values")

    def ages(self, count: int) -> np.ndarray:
        """Return `count` ages from 1. Those past the plus group repeat its age, which changes no result."""
        return np.minimum(np.arange(1.0, count + 1), self.oldest)

    def lengths(self, count: int) -> np.ndarray:
        """Return length by sex and age."""
        sexes, ages = (self.female, self.male), self.ages(count)
        return np.array([growth.schnute(ages, self.growth_ages, x.lengths, x.k) for x in sexes])

    def mature(self, count: int) -> np.ndarray:
        """Return the share of each sex and age that counts as spawners, which is 0 for males."""
        half, most = self.maturity
        return ogives.between(self.ages(count), half, most - half) * [[1], [0]]

    def selectivity(self, fleet: str, count: int) -> np.ndarray:
        """Return selectivity by sex and age, with a maximum of 1, or zeros if the stock lacks this fleet."""
        if (settings := self.gears.get(fleet)) is None:
            return np.zeros((2, count))
        if (curve := settings.selectivity) is not None:
            ages = self.ages(self.oldest)
            declared = selectivities.declared_by(curve, ages)
            values = curves.true_values(declared, settings.values or {}, "values")
            by_age = selectivities.at_values(curve, values, ages)
            shares = np.tile(by_age[self.ages(count).astype(int) - 1], (2, 1))
        else:
            assert settings.lengths is not None
            half, most = settings.lengths
            shares = ogives.between(self.lengths(count), half, most - half)
        return shares / shares.max()


class MixedSettings(Strict):
    """The stocks, their fleets by first year, and an outline of each area's effort."""

    years: Span
    stocks: Annotated[dict[Text, MixedStockSettings], Field(min_length=1, max_length=MOST_STOCKS)]
    fleets: Annotated[dict[Text, Year], Field(min_length=1)]
    effort: dict[Text, Outline] = Field(default_factory=dict)
    recruitment: RecruitmentChoice = "beverton_holt"
    sigma_r: Annotated[Size, Field(le=3)]
    random_from: Year | None = None

    @property
    def span(self) -> np.ndarray:
        """The years of the history."""
        return np.arange(self.years[0], self.years[1] + 1)

    @property
    def areas(self) -> list[str]:
        """The names of the areas, in the order in which the stocks name them."""
        return [*dict.fromkeys(x.labels[AREA] for x in self.stocks.values())]

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if cause := next(self._faults(), None):
            raise ValueError(cause)
        return self

    def _faults(self) -> Iterator[str]:
        if not 5 <= len(self.span) <= 300:
            yield "years must span 5 to 300"
        if len(set(map(fold, self.stocks))) < len(self.stocks):
            yield "two stocks' names differ only in case or spacing"
        labels = {(title, x) for stock in self.stocks.values() for title, x in stock.labels.items()}
        if len({(title, fold(x)) for title, x in labels}) < len(labels):
            yield "two labels differ only in case or spacing"
        first = sorted(self.fleets.values())
        if first[0] > self.years[0] or first[-1] > self.years[1] or len(set(first)) < len(first):
            yield "fleets must begin in different years of the history, and one in its first"
        for name, stock in self.stocks.items():
            for fleet in self.fleets.keys() - stock.gears.keys():
                yield f"stocks.{name}.gears lacks the fleet {fleet}"
            try:
                stock.recruitment_values(self.recruitment)
            except ValueError as error:
                yield f"stocks.{name}: {error}"
        for area, outline in self.effort.items():
            if area not in self.areas:
                yield f"effort: {unknown(AREA, area, self.areas)}"
            if (np.diff([year for year, _ in outline]) <= 0).any():
                yield f"effort.{area} needs rising years"


class SurveySchedule(Strict):
    """When an index is sampled: in each year of a `span`, or in listed `years`, perhaps by area."""

    span: Span | None = None
    years: list[Year] | dict[Text, list[Year]] | None = None
    every: Annotated[int, Field(strict=True, ge=1)] | None = None  # after the last of those

    @pydantic.model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.span is None) == (self.years is None):
            raise ValueError("give either span or years")
        return self

    def due(self, area: str, years: np.ndarray) -> np.ndarray:
        """Return whether the index is sampled in this area in each of these years."""
        listed = self.years.get(area, []) if isinstance(self.years, dict) else self.years or []
        sampled: Sequence[int] = range(self.span[0], self.span[1] + 1) if self.span else listed
        later = years - max(sampled, default=np.inf)
        with np.errstate(invalid="ignore"):
            return np.isin(years, sampled) | (later > 0) & (later % (self.every or np.inf) == 0)


class SurveySettings(Strict):
    """The indices, each named for its entry in `gears`. Their errors may grow or shrink in the projection."""

    series: Annotated[dict[Text, SurveySchedule], Field(min_length=1)]
    future_error: Annotated[Size, Field(le=10)] = 1.0
    phased_years: Annotated[int, Field(strict=True, ge=1)] = 1

    def misfits(self, fishery: MixedSettings) -> Iterator[tuple[str, str]]:
        """Yield the setting and the cause for each series that these stocks cannot have."""
        for name, schedule in self.series.items():
            if not any(x.gears.get(name) and x.gears[name].q for x in fishery.stocks.values()):
                yield f"series.{name}", "no stock has a gear of this name with a q."
            for area in schedule.years if isinstance(schedule.years, dict) else ():
                if area not in fishery.areas:
                    yield f"series.{name}.years", unknown(AREA, area, fishery.areas)
