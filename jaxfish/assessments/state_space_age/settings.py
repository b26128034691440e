"""The state-space age model's settings, and what can be checked of them without the data."""

import dataclasses
import math
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field

from jaxfish.assessments.state_space_age import from_sam
from jaxfish.assessments.state_space_age.parameters import PARAMETERS, SAM_NAMES
from jaxfish.data import tags
from jaxfish.data.schedules import Fill
from jaxfish.population import recruitment as stock_recruit
from jaxfish.population.absolute_recruitment import ABSOLUTE_CURVES
from jaxfish.population.curves import CurveParameter
from jaxfish.population.recruitment import RANDOM_WALK, RecruitmentOrWalk, StockRecruit
from jaxfish.settings.biology import AgeSpan, Share, Whole
from jaxfish.settings.common import Count, Key, ModelSettings
from jaxfish.settings.fields import Flag, Names, Number, Positive, Rising, Strict, Text, listed

_OPEN = 10_000
ESTIMATED = "NA"  # In a list under one of SAM's names, this leaves an element as it is.
_WITHOUT_CURVE = {0: RANDOM_WALK, 3: "constant", 62: "ar1"}
_BY_STEEPNESS = {1: "ricker", 2: "beverton_holt"}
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
    "constRecBreaks": "recruitment",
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


IndexKind = Literal[
    "ssb", "biomass", "exploitable", "fishable_biomass", "biomass_at_survey", "numbers_at_survey",
    "relative_catch", "catch", "landings", "fbar",
]  # fmt: skip


def _with_lists_of_sam(given: object) -> object:
    """Return a table of values in which each list under one of SAM's names has one spelling of NA."""

    def element(x: object) -> object:
        is_unset = (
            x is None or (isinstance(x, float) and math.isnan(x)) or str(x).upper() == ESTIMATED
        )
        return ESTIMATED if is_unset else x

    if not isinstance(given, Mapping):
        return given
    spellings = {name.casefold(): name for name in SAM_NAMES}
    table = {
        spellings.get(str(name).casefold(), name): x.tolist() if hasattr(x, "tolist") else x
        for name, x in given.items()
    }
    for name, value in table.items():
        if name in SAM_NAMES and isinstance(value, list | tuple):
            table[name] = tuple(map(element, value))
            if wrong := [x for x in table[name] if x != ESTIMATED and not _is_number(x)]:
                raise ValueError(
                    f'{name} holds {wrong[0]!r:.40}, but takes numbers and "{ESTIMATED}"'
                )
        elif not _is_number(value):
            raise ValueError(f"{name} is {value!r:.40}, but it should be a valid number")
    return table


def _is_number(x: object) -> bool:
    return isinstance(x, int | float) and not isinstance(x, bool) and math.isfinite(x)


Values = Annotated[
    dict[str, Number | tuple[Number | Literal["NA"], ...]],
    pydantic.BeforeValidator(_with_lists_of_sam),
]
"""Values by the names of parameters. Under one of SAM's names there may be a list, on SAM's scale."""


class SeriesSettings(Strict):
    """The settings of one catch fleet, survey or spawning component."""

    ages: AgeSpan | None = None
    years: YearSpan | None = None
    timing: Share | None = None
    plus_group: Flag | None = None
    follows: IndexKind | None = None
    sum_of: Names | None = None
    q: Groups | None = None
    power: Groups | None = None
    sd: Groups | None = None
    correlation: Groups | None = None
    variance_link: Groups | None = None


class StateSpaceSettings(ModelSettings):
    """The settings of the state-space age model, which docs/state-space-age.md describes."""

    tables = ("catch", "index", "biology")
    optional_tables = ("weights", "correlations", "tags", "spawning_components")
    has_attachments = True
    file_stems = {"spawning_components": "components"}  # noqa: RUF012
    first_columns = {"tags": tags.RELEASE_YEAR}  # noqa: RUF012

    max_evaluations: Annotated[Count, Field(ge=1, le=10**6)] = 1000

    fixed: Values = Field(default_factory=dict)  # type: ignore[assignment]
    start: Values = Field(default_factory=dict)  # type: ignore[assignment]

    fleets: Names | None = None
    surveys: Names | None = None
    numbered_surveys: Names | None = None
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

    def named(self) -> Iterator[tuple[str, str, Key, Any]]:
        """Yield each entry that names a quantity, except the values that `sam_named` gives."""
        of_sam = {(table, name) for table, name, _ in self.sam_named()}
        return (entry for entry in super().named() if entry[:2] not in of_sam)

    def sam_named(self) -> Iterator[tuple[str, str, float | tuple[float | str, ...]]]:
        """Yield the table, the name and the values of each entry that has one of SAM's names."""
        for table, values in ("start", self.start), ("fixed", self.fixed):
            yield from ((table, name, x) for name, x in values.items() if name in SAM_NAMES)

    def fixed_values(self) -> Iterator[tuple[str, Key, float]]:
        """Yield each value at which a parameter is fixed under its own name, with the setting."""
        return (entry for entry in super().fixed_values() if entry[1].name not in SAM_NAMES)

    @property
    def default_bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds of the parameters that do not depend on the data."""
        usual = {name: x.bounds for name, x in PARAMETERS.items() if math.isfinite(x.bounds[0])}
        return usual | {name: x.bounds for name, x in self.curve_parameters.items()}

    @property
    def overruled_keys(self) -> dict[str, str]:
        """SAM's keys that have no effect, each with the setting that overrides it."""
        given = {key: name for key, name in _OVERRULED.items() if getattr(self, name) is not None}
        return {key: name for key, name in given.items() if key in self.sam}

    @pydantic.field_validator("sam")
    @classmethod
    def _supported(cls, given: dict[str, Any]) -> dict[str, Any]:
        return from_sam.supported_keys(given)

    def flag(self, key: str) -> Any:
        """Return the single value of one of SAM's keys, or 0 if it is not given."""
        return (self.sam.get(key) or [0])[0]

    @property
    def curve(self) -> str | StockRecruit:
        """The model of recruitment that is in force. A curve in SAM's form is named for its code.

        SAM's Ricker and Beverton-Holt curves are estimated by R0 and steepness, unless the study gives
        values of SAM's own parameters.
        """
        code = self.flag("stockRecruitmentModelCode")
        has_own_values = any(name == "rec_pars" for _, name, _ in self.sam_named()) or any(
            key.name == "recruitment_curve" for _, _, key, _ in self.named()
        )
        named = _WITHOUT_CURVE | ({} if has_own_values else _BY_STEEPNESS)
        return self.recruitment or named.get(code, f"sam_{code}")

    @property
    def stock_recruit(self) -> StockRecruit | None:
        """The stock-recruit curve, or None if recruitment does not depend on the spawners."""
        if isinstance(self.curve, str) and self.curve.startswith("sam_"):
            return ABSOLUTE_CURVES[self.flag("stockRecruitmentModelCode")]
        return None if self.curve in _WITHOUT_CURVE.values() else stock_recruit.curve_of(self.curve)

    @property
    def has_relative_curve(self) -> bool:
        """Whether recruitment follows a curve that is scaled by R0."""
        return self.stock_recruit is not None and self.stock_recruit not in ABSOLUTE_CURVES.values()

    @property
    def curve_parameters(self) -> dict[str, CurveParameter]:
        """The parameters of the stock-recruit curve, with this model's defaults for SAM's two curves."""
        curve = self.stock_recruit if self.has_relative_curve else None
        declared = {} if curve is None else curve.parameters()
        if isinstance(self.curve, str) and self.curve in _STEEPNESS:
            highest, prior = _STEEPNESS[self.curve]
            declared["steepness"] = dataclasses.replace(
                declared["steepness"], start=0.8, bounds=(0.2001, highest), prior=prior
            )
        return declared

    @property
    def has_stock_recruit_curve(self) -> bool:
        """Whether recruitment falls at a low SSB."""
        if not isinstance(self.curve, str):
            fixed = {str(key): value for _, key, value in self.fixed_values()}
            return not stock_recruit.is_flat(self.curve, fixed)
        return self.stock_recruit is not None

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
