"""The state-space age model's settings, and what can be checked of them without the data."""

import dataclasses
import re
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field

from jaxfish.assessments.state_space_age import from_sam
from jaxfish.data.checks import fold
from jaxfish.data.schedules import Fill
from jaxfish.population import recruitment as stock_recruit
from jaxfish.population.curves import CurveParameter
from jaxfish.population.recruitment import RANDOM_WALK, RecruitmentOrWalk, StockRecruit
from jaxfish.settings.biology import AgeSpan, Share, Whole
from jaxfish.settings.common import Count, ModelSettings
from jaxfish.settings.fields import Flag, Names, Positive, Rising, Strict, Text, listed

_OPEN = 10_000
LEAST_SD = 1e-4  # An SD that ends here stands for zero.
_BOUNDS = {
    "q_power": (0.01, 10.0),
    "observation_sd": (LEAST_SD, 1e6),
    "variance_power": (1e-3, 10.0),
    "age_distance": (1e-3, 50.0),
    "f_sd": (LEAST_SD, 10.0),
    "n_sd": (LEAST_SD, 10.0),
    "catch_scale": (1e-3, 1e3),
    "f_rho": (-0.9999, 0.9999),
}
# SAM does not limit its curves, so steepness has a wide upper bound and a wide prior in a posterior.
_STEEPNESS = {
    "beverton_holt": (1.0, {"median": 0.75, "log_sd": 0.4}),
    "ricker": (1e3, {"median": 1.0, "log_sd": 1.0}),
}
# Each of these keys of SAM's is overridden by the setting beside it.
_OVERRULED = {
    "keyLogFsta": "f",
    "keyVarF": "f_sd",
    "corFlag": "f_correlation",
    "keyVarLogN": "n_sd",
    "keyScaledYears": "catch_scaling",
    "keyParScaledYA": "catch_scaling",
    "stockRecruitmentModelCode": "recruitment",
    "fbarRange": "f_ages",
}


def ends(span: str) -> tuple[int, int]:
    """Return the first and last numbers of a range such as 3, 2-5 or 4+."""
    if not (match := re.fullmatch(r"(\d{1,4})(?:\s*[-:\u2013]\s*(\d{1,4})|(\+))?", span.strip())):
        raise ValueError(f'{span[:40]!r} is not a range, as "3", "2-5" and "4+" are')
    first, last = int(match[1]), _OPEN if match[3] else int(match[2] or match[1])
    if first > last:
        raise ValueError(f"the range {span} must have the smaller number first")
    return first, last


def _named(given: object) -> object:
    """Turn a range, or a list of ranges, into a table in which each range has an empty name."""
    if isinstance(given, str | int | list | tuple):
        return dict.fromkeys(map(str, given if isinstance(given, list | tuple) else [given]), "")
    return given


Span = Annotated[Text, pydantic.AfterValidator(lambda x: ends(x) and x)]
Groups = Annotated[dict[Span, str], pydantic.BeforeValidator(_named)]
"""Ranges of ages, each of which shares one parameter. Ranges with the same name share one too."""

YearSpan = Annotated[tuple[Whole, Whole], Rising]


class SeriesSettings(Strict):
    """The settings of the catch or of one survey."""

    ages: AgeSpan | None = None
    years: YearSpan | None = None
    timing: Share | None = None
    plus_group: Flag | None = None
    follows: Literal["ssb", "biomass", "exploitable"] | None = None
    q: Groups | None = None
    power: Groups | None = None
    sd: Groups | None = None
    correlation: Groups | None = None
    variance_link: Groups | None = None


class StateSpaceSettings(ModelSettings):
    """The settings of the state-space age model, which docs/state-space-age.md describes."""

    tables = ("catch", "index", "biology")

    max_evaluations: Annotated[Count, Field(ge=1, le=10**6)] = 1000

    surveys: Names | None = None
    ages: AgeSpan | None = None
    first_year: Whole | None = None
    last_year: Whole | None = None
    fill: Fill = None
    series: dict[str, SeriesSettings] = Field(default_factory=dict)

    f: Groups | None = None
    f_sd: Groups | None = None
    f_correlation: Literal["ar1", "compound", "none"] | None = None
    n_sd: Groups | None = None
    catch_scaling: dict[Span, Groups] | None = None
    recruitment: RecruitmentOrWalk | None = None
    sam: dict[str, Any] = Field(default_factory=dict)

    f_ages: AgeSpan | None = None
    reference_years: Annotated[Whole, Field(ge=1)] = 5
    recruitment_years: Annotated[Whole, Field(ge=2)] | None = None
    spr: tuple[Annotated[Positive, Field(lt=1)], ...] = Field((0.4,), min_length=1, max_length=20)
    status: Literal["msy", "spr"] | None = None

    _listed = pydantic.field_validator("spr", mode="before")(listed)

    def for_simulated(self, keys: dict[str, Any]) -> dict[str, Any]:
        """Return the keys without the settings of the surveys that are not in use, and so not simulated."""
        kept = {"catch", *map(fold, self.surveys or keys["series"])}
        return keys | {"series": {k: x for k, x in keys["series"].items() if fold(k) in kept}}

    @property
    def default_bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds of the parameters that do not depend on the data."""
        return _BOUNDS | {name: x.bounds for name, x in self.curve_parameters.items()}

    @property
    def overruled_keys(self) -> dict[str, str]:
        """SAM's keys that have no effect, each with the setting that overrides it."""
        given = {key: name for key, name in _OVERRULED.items() if getattr(self, name) is not None}
        return {key: name for key, name in given.items() if key in self.sam}

    @pydantic.field_validator("sam")
    @classmethod
    def _supported(cls, given: dict[str, Any]) -> dict[str, Any]:
        return from_sam.supported_keys(given)

    def _coded(self, key: str, choices: tuple[str, ...], usual: int) -> str:
        return choices[(self.sam.get(key) or [usual])[0]]

    @property
    def curve(self) -> str | StockRecruit:
        """The model of recruitment that is in force."""
        choices = "random_walk", "ricker", "beverton_holt"
        return self.recruitment or self._coded("stockRecruitmentModelCode", choices, 0)

    @property
    def stock_recruit(self) -> StockRecruit | None:
        """The stock-recruit curve, or None if recruitment is a random walk."""
        return None if self.curve == RANDOM_WALK else stock_recruit.curve_of(self.curve)

    @property
    def curve_parameters(self) -> dict[str, CurveParameter]:
        """The parameters of the stock-recruit curve, with this model's defaults for SAM's two curves."""
        declared = {} if self.stock_recruit is None else self.stock_recruit.parameters()
        if isinstance(self.curve, str) and self.curve in _STEEPNESS:
            highest, prior = _STEEPNESS[self.curve]
            declared["steepness"] = dataclasses.replace(
                declared["steepness"], start=0.8, bounds=(0.2001, highest), prior=prior
            )
        return declared

    @property
    def f_structure(self) -> str:
        """The correlation structure of the steps of log F that is in force."""
        return self.f_correlation or self._coded("corFlag", ("none", "compound", "ar1"), 2)

    @property
    def has_stock_recruit_curve(self) -> bool:
        """Whether recruitment falls at a low SSB."""
        if not isinstance(self.curve, str):
            return not stock_recruit.is_flat(self.curve, self.fixed)
        return self.curve != RANDOM_WALK

    @property
    def by_spr(self) -> bool:
        """Whether status is judged by the first SPR target.

        That is the default without a stock-recruit curve, because MSY needs density dependence.
        """
        return not self.has_stock_recruit_curve if self.status is None else self.status == "spr"

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.recruitment_years and self.curve != RANDOM_WALK:
            raise ValueError(
                f"recruitment_years would have no effect, as recruitment is {self.curve}"
            )
        return self
