"""The length model's settings, and what can be checked of them without the data."""

from typing import Annotated, Literal, Self

import pydantic
from pydantic import Field

from jaxfish.data.seasons import MOST_SEASONS
from jaxfish.data.tables.table import LENGTH
from jaxfish.settings.common import Count, ModelSettings
from jaxfish.settings.fields import Flag, Number, Ordered, Positive, Strict, Text

Size = Annotated[Number, Field(ge=0)]
Season = Annotated[Count, Field(ge=1, le=MOST_SEASONS)]
Lag = Annotated[Count, Field(ge=1, le=10 * MOST_SEASONS)]
Labelling = Literal["lower", "middle", "printed"]
GIVEN = "m", "linf", "k", "growth_cv", "growth_sd"


class Growth(Strict):
    """Von Bertalanffy growth, with k per year. A season's growth has an SD of sd + cv x the new length."""

    linf: Positive
    k: Annotated[Positive, Field(le=20)]
    cv: Annotated[Size, Field(le=1)] = 0.0
    sd: Size = 0.0
    shrinks: Flag = True

    @pydantic.model_validator(mode="after")
    def _varies(self) -> Self:
        if not self.cv + self.sd:
            raise ValueError("give the spread of a season's growth, as cv or sd")
        return self


class Series(Strict):
    """The settings of the fishery or of one survey."""

    season: Season | None = None
    sample_size: Positive | None = None
    selectivity: Text | None = None  # the series whose curve it shares


class LengthSettings(ModelSettings):
    """The settings of the length model, which docs/length.md describes."""

    tables = ("catch", "index", "compositions")
    optional_tables = ("biology",)
    biology_by = LENGTH
    has_seasons = True

    max_evaluations: Annotated[Count, Field(ge=1, le=10**6)] = 4000

    m: Annotated[Positive, Field(le=20)]
    growth: Growth
    estimate: tuple[Literal[GIVEN], ...] = ()  # type: ignore[valid-type]
    weight: tuple[Positive, Positive] | None = None
    maturity: Annotated[tuple[Positive, Positive], Ordered] | None = None
    length_labels: Labelling = "lower"

    steepness: Annotated[Number, Field(gt=0.2, lt=1)] | Literal["estimate"] = "estimate"
    sigma_r: Annotated[Positive, Field(le=3)] = 0.6
    sigma_season: Annotated[Size, Field(le=5)] = 1.0
    deviations: Literal["penalised", "printed"] = "penalised"
    recruit_lag: Lag | None = None
    reference: Literal["unfished", "initial"] = "unfished"
    initial_scale: Positive = 1.0

    fishery: Text | None = None
    catch_equation: Literal["baranov", "printed"] = "baranov"
    catch_cv: Annotated[Positive, Field(le=1)] = 0.01
    max_harvest: Annotated[Number, Field(ge=0.2, le=0.99)] = 0.9
    use_cv: Flag = True
    sample_size: Positive | None = None
    max_sample_size: Positive | None = None
    series: dict[str, Series] = Field(default_factory=dict)

    @property
    def given(self) -> dict[str, float]:
        """The values of M and the growth parameters, which are fixed unless `estimate` names them."""
        growth = self.growth
        return dict(zip(GIVEN, (self.m, growth.linf, growth.k, growth.cv, growth.sd), strict=True))

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in (x for x in self.estimate if not self.given[x]):
            raise ValueError(f"{name} is 0, so it cannot be estimated")
        if self.deviations == "printed" and self.sigma_season not in (0, 1):
            raise ValueError("sigma_season would have no effect, as deviations are printed")
        return self
