"""The settings of a seasonal fishery. See docs/seasonal-fisheries.md."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
import pydantic
from pydantic import Field

from jaxfish.assessments.length.arrays import FEWEST_BINS, MOST_BINS
from jaxfish.assessments.length.settings import Growth, Labelling, Lag, Season, Size
from jaxfish.assessments.spec import StatedFishery
from jaxfish.management.mixed.settings import Outline, Year
from jaxfish.settings.common import Count, Keys
from jaxfish.settings.fields import Flag, Number, Ordered, Positive, Strict, Text

FISHERY = "fishery"
MOST_STOCKS = 8  # each adds to the compilation


class GearSettings(Strict):
    """A fleet's or survey's logistic selectivity at length, and a survey's catchability and error."""

    lengths: Annotated[tuple[Size, Positive], Ordered]
    q: Positive | None = None
    log_sd: Annotated[Size, Field(le=3)] | None = None


class StockSettings(Strict):
    """The parameters of the length model, and a history of fishing."""

    bins: tuple[Size, Positive, Positive]  # the first label, the last, and their spacing
    m: Annotated[Positive, Field(le=20)]
    growth: Growth
    weight: tuple[Positive, Positive]
    maturity: Annotated[tuple[Positive, Positive], Ordered]
    r0: Positive
    kappa: Annotated[Number, Field(gt=1)]
    sigma_r: Annotated[Size, Field(le=3)]
    season_deviations: list[Number] | None = None
    recruit_length: Positive
    recruit_sd: Positive
    initial_f: Size = 0.0
    f_fmsy: Outline
    season_shares: list[Size] | None = None
    gears: dict[Text, GearSettings]

    @property
    def labels(self) -> np.ndarray:
        """The length that labels each bin."""
        first, last, step = self.bins
        return first + step * np.arange(round((last - first) / step) + 1)

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        first, last, step = self.bins
        if not FEWEST_BINS <= (last - first) / step + 1 <= MOST_BINS:
            raise ValueError(f"bins must be [first, last, step], and give 3 to {MOST_BINS} of them")
        if FISHERY not in self.gears:
            raise ValueError(f"one of the gears must be called {FISHERY}")
        sizes = {"growth.linf": self.growth.linf / 2.5, "maturity": self.maturity[0]}
        sizes |= {f"gears.{name}": x.lengths[0] for name, x in self.gears.items()}
        for name, size in sizes.items():
            if size > last + step:
                raise ValueError(f"{name} is far past the last bin, {last:g}. Check the units")
        if not first - step <= self.recruit_length <= last + step:
            raise ValueError("recruit_length must lie within the bins")
        if (np.diff([year for year, _ in self.f_fmsy]) <= 0).any():
            raise ValueError("f_fmsy needs rising years")
        return self


class Survey(Strict):
    """A survey that is made at the start of one season in every year, `since` some year of the history."""

    season: Season
    since: Year = 0
    sample_size: Size = 0.0


class SeasonalSurveys(Strict):
    """The surveys, and the length samples. Catches are known exactly."""

    series: Annotated[dict[Text, Survey], Field(min_length=1)]
    sample_size: Size = 0.0  # of each season's catch
    autocorrelation: Annotated[Number, Field(gt=-1, lt=1)] = 0.0
    shared: Flag = False
    errors: Literal["stationary", "printed"] = "stationary"

    @property
    def sizes(self) -> dict[str, float]:
        """The size of the length samples of each gear that has any."""
        every = {FISHERY: self.sample_size} | {k: x.sample_size for k, x in self.series.items()}
        return {name: x for name, x in every.items() if x}

    def misfits(self, fishery: "SeasonalSettings") -> Iterator[tuple[str, str]]:
        """Yield each setting that does not suit these stocks, and the cause."""
        for name, survey in self.series.items():
            if survey.season > fishery.seasons:
                yield f"series.{name}.season", f"the year has {fishery.seasons} seasons."
            if survey.since > fishery.years[1] - 1:
                yield f"series.{name}.since", "it needs two years or more of the history."
            for stock, stock_settings in fishery.stocks.items():
                gear = stock_settings.gears.get(name)
                if gear is None or gear.q is None or gear.log_sd is None:
                    yield f"series.{name}", f"{stock} needs gears.{name}, with q and log_sd."


class SeasonalSettings(StatedFishery):
    """The stocks of a seasonal fishery, and what they have in common."""

    mark = "seasons"
    observation_settings = SeasonalSurveys

    seasons: Season
    years: Annotated[tuple[Year, Year], Ordered]
    stocks: Annotated[dict[Text, StockSettings], Field(min_length=1, max_length=MOST_STOCKS)]
    seed: Annotated[Count, Field(ge=0, lt=2**31)] = 0
    recruit_lag: Lag | None = None
    length_labels: Labelling = "lower"
    reference: Literal["unfished", "initial"] = "unfished"
    catch_equation: Literal["baranov", "printed"] = "baranov"

    @property
    def span(self) -> np.ndarray:
        """The years of the history."""
        return np.arange(self.years[0], self.years[1] + 1)

    @property
    def records_per_year(self) -> int:
        """The number of stocks times the number of seasons."""
        return len(self.stocks) * self.seasons

    def known_values(self) -> list[Keys]:
        """Return for each stock the true values that its assessment is given, unless the study sets them."""
        shared = self.model_dump(include={"recruit_lag", "length_labels"})
        return [
            stock.model_dump(include={"m", "growth", "weight", "maturity"})
            | shared
            | {"sigma_r": max(stock.sigma_r, 0.01)}
            for stock in self.stocks.values()
        ]

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 5 <= len(self.span) <= 300:
            raise ValueError("years must span 5 to 300")
        for name, stock in self.stocks.items():
            for key in "season_deviations", "season_shares":
                if (given := getattr(stock, key)) is not None and len(given) != self.seasons:
                    raise ValueError(f"stocks.{name}.{key} needs {self.seasons} values")
            if stock.season_shares and not any(stock.season_shares):
                raise ValueError(f"stocks.{name}.season_shares cannot all be 0")
        return self
