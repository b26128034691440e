"""The two-component model's settings, and what can be checked of them without the data."""

from typing import Annotated, Literal, Self

import numpy as np
import pydantic
from pydantic import Field

from jaxfish.data.checks import fold
from jaxfish.settings.common import Count, ModelSettings, Sampler
from jaxfish.settings.fields import Flag, Number, Positive, Range, Rising, Strict, Text

Size = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Rate = Annotated[Positive, Field(le=10)]
Year = Annotated[Count, Field(ge=0, le=9999)]
Years = Annotated[tuple[Year, Year], Rising]
Lengths = Annotated[tuple[Size, Size], Rising]
Month = Literal["november", "august"]
Curve = Literal["hockey_stick", "beverton_holt", "ricker"]
FEWEST_BINS, MOST_BINS = 8, 120


class Bins(Strict):
    """The length bins, in cm: their width, and the lower edges of the first and last, which are open."""

    first: Positive = 2.5
    last: Positive = 24.0
    width: Positive = 0.5

    @property
    def labels(self) -> np.ndarray:
        """The lower edge of every bin."""
        return np.linspace(self.first, self.last, round((self.last - self.first) / self.width) + 1)

    @pydantic.model_validator(mode="after")
    def _even(self) -> Self:
        steps = (self.last - self.first) / self.width
        if not FEWEST_BINS <= steps + 1 <= MOST_BINS or abs(steps - round(steps)) > 1e-6:
            raise ValueError(
                f"these must give a whole number of bins, from {FEWEST_BINS} to {MOST_BINS}"
            )
        return self


class Maturity(Strict):
    """A logistic maturity ogive in length, which applies from the year `since`."""

    since: Year = 0
    l50: Positive
    scale: Positive
    component: Text | None = None


class Pulse(Strict):
    """A period of years with a different natural mortality."""

    years: Years
    m: Rate


class Sampled(Strict):
    """The settings for weighting and pooling one kind of length composition."""

    weight: Size
    pooled: list[Lengths] = Field(default_factory=list)
    sd_lengths: dict[Text, Lengths] = Field(default_factory=dict)  # by component
    yearly_sd: Range | None = None


class SurveyLengths(Sampled):
    """The settings for the November survey's length compositions."""

    weight: Size = 0.0835


class CatchLengths(Sampled):
    """The settings for the directed catch's length compositions.

    The catch has no fish below `range`, and its selectivity is constant above it.
    """

    weight: Size = 0.02
    range: Lengths = (6.0, 23.0)


class Future(Strict):
    """The settings of the relationships that are fitted afterwards, and of the projection that they drive."""

    recruitment: Curve = "hockey_stick"
    left_out: list[Years] = Field(default_factory=list)  # periods left out of that curve's fit
    sigma_r: Annotated[Size, Field(le=3)] | None = None
    half_saturation: Range | None = None  # the limits of Beverton and Holt's beta
    split_years: Years | None = None
    catch_split: Flag = True
    movement: Literal["density_dependent", "random"] = "density_dependent"
    recent_years: Annotated[Count, Field(ge=1)] = 5
    spr: Annotated[Number, Field(gt=0, lt=1)] = 0.4


class _Sampler(Sampler):
    draws: Annotated[Count, Field(ge=10, le=100_000, multiple_of=2)] = 500


class TwoComponentSettings(ModelSettings):
    """The settings of the two-component model, which docs/two-component.md describes."""

    has_seasons = True
    tables = ("catch", "index", "compositions")
    optional_tables = ("prevalence",)
    afterwards = ("future", "retention", "maturity")

    max_evaluations: Annotated[Count, Field(ge=1, le=10**6)] = 6000
    sampler: _Sampler = _Sampler()

    components: tuple[Text, Text] = ("west", "south")
    single_stock: Flag = False
    oldest: Annotated[Count, Field(ge=3, le=20)] = 5
    plus_group: Flag = True
    lengths: Bins = Bins()
    weight: tuple[Positive, Positive]
    maturity: Annotated[list[Maturity], Field(min_length=1)]
    retention: tuple[Share, Share] = (1.0, 0.92)
    early_growth: Rate = 1.5
    timing_sd: Annotated[Size, Field(le=1)] = 0.2
    catch_cohorts: Literal["own", "printed"] = "own"

    juvenile_m: Rate = 1.0
    adult_m: Rate = 1.0
    juvenile_m_sd: Annotated[Size, Field(le=1)] = 0.0
    adult_m_sd: Annotated[Size, Field(le=1)] = 0.0
    m_pulses: list[Pulse] = Field(default_factory=list)
    m_density: Positive | None = None
    estimate: tuple[Literal["juvenile_m", "adult_m", "m_density", "extra_variance"], ...] = ()

    first_infection: Year | None = None
    infection_month: Month = "november"
    movement_month: Month = "november"
    movement_prior: tuple[Annotated[Number, Field(ge=1)], Annotated[Number, Field(ge=1)]] = (
        1.05,
        1.05,
    )

    selectivity_changes: dict[Text, list[Year]] = Field(default_factory=dict)
    dome_prior: tuple[Positive, Positive] = (10.0, 1.0)
    dome_year: Year | None = None
    max_harvest: Annotated[Number, Field(ge=0.2, le=0.99)] = 0.95

    shared_cv: Annotated[Size, Field(le=3)] = 0.227
    cv_as_log_sd: Flag = False
    survey_lengths: SurveyLengths = SurveyLengths()
    catch_lengths: CatchLengths = CatchLengths()
    sample_size: Annotated[Number, Field(ge=1)] = 40.0
    prevalence_lengths: Lengths = (7.5, 23.0)
    mixed_prevalence: Text | None = None  # the component to which mixed samples are assigned
    use_prevalence: Flag = True

    future: Future = Future()

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({*map(fold, self.components), "mixed"}) < 3:
            raise ValueError("the components need two different names, and neither can be mixed")
        if "m_density" in self.estimate and self.m_density is None:
            raise ValueError("give m_density a value to start from, if it is to be estimated")
        if self.infection_month == "august" and self.movement_month != "august":
            raise ValueError("infection in August needs movement in August too")
        return self
