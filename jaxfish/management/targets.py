"""A forecast's settings, which are checked without JAX. See docs/forecasts.md."""

import enum
from typing import Annotated, Literal, Self, get_args

import pydantic
from pydantic import Field

from jaxfish.management.manage_settings import ManageSettings
from jaxfish.settings.common import Count, unknown
from jaxfish.settings.fields import Flag, Number, Positive, Strict, Text

BIOMASS_KINDS = "biomass", "b_bmsy", "b_bspr"
KINDS = "f", "f_fmsy", "f_fspr", "f_last", "hockey_stick", "catch", *BIOMASS_KINDS
NEEDING_POINTS = {"f_fmsy", "hockey_stick", "b_bmsy"}
NEEDING_SPR = {"f_fspr", "b_bspr"}
RecruitmentMethod = Literal["recent", "autocorrelated", "long_term"]
RECRUITMENT_METHODS: tuple[str, ...] = get_args(RecruitmentMethod)
Size = Annotated[Number, Field(ge=0)]
Percentile = Annotated[Number, Field(gt=0, lt=100)]
PrecautionaryPercentile = Annotated[Number, Field(ge=1, le=50)]
MOST_YEARS = 200
_OTHER_NAMES = {"ssb": "biomass", "tac": "catch", "fbar": "f", "ffac": "f_last", "fscale": "f_last"}
SERIOUS_SHARE = 0.05  # A target that more of the replicates miss is also listed as a problem.
TOLERANCE = 1e-6  # A target counts as met within this share of its value.


class Miss(enum.IntEnum):
    """Why a replicate missed a year's target."""

    NONE = 0
    F = 1  # The F is higher than max_f allows.
    CATCH = 2  # The stock cannot supply the catch.
    BIOMASS_LOW = 3  # The biomass falls short even without fishing.
    BIOMASS_HIGH = 4  # More is left even at max_f.
    BIOMASS_CONFLICT = 5  # The F that would meet it is needed for a neighbouring year's target.
    NO_REFERENCE_POINT = 6


def _by_year(given: object) -> list[dict[str, object]]:
    """Return one table for each year, so that `{f = [0.3, 0.2]}` becomes `[{f = 0.3}, {f = 0.2}]`."""
    targets = []
    for table in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(table, dict) or len(table) != 1:
            raise ValueError(
                "a target is a table with one key, as {f = 0.3} and {catch = [900, 800]} are"
            )
        ((kind, values),) = table.items()
        if kind not in KINDS:
            if meant := _OTHER_NAMES.get(str(kind).lower()):
                raise ValueError(f"there is no target {kind!r}. Use {meant} for that")
            raise ValueError(unknown("target", kind, KINDS))
        if isinstance(values, list | tuple) and not values:
            raise ValueError(f"the target {kind} needs at least one value")
        targets += [{kind: x} for x in (values if isinstance(values, list | tuple) else [values])]
    return targets


Targets = Annotated[
    list[dict[str, Size]],
    pydantic.BeforeValidator(_by_year),
    Field(min_length=1, max_length=MOST_YEARS),
]
"""An option has one target for each year, and its last target holds for all the later years."""

STANDARD: dict[str, list[dict[str, float]]] = {
    "No fishing": [{"f": 0.0}],
    "Status quo F": [{"f_last": 1.0}],
    "FMSY": [{"f_fmsy": 1.0}],
    "ICES hockey stick": [{"hockey_stick": 1.0}],
}


class Safeguard(Strict):
    """The advice must leave next year's B/BMSY above `limit` with this probability."""

    limit: Positive
    probability: Annotated[Number, Field(gt=0, lt=1)] = 0.95


def _as_table(manage: object) -> object:
    """Return true as the table of the standard management scenarios, and false as one with none."""
    if isinstance(manage, bool):
        return {} if manage else {"scenarios": []}
    return manage


class ForecastSettings(Strict):
    """The table `forecast` of a study."""

    years: Annotated[Count, Field(ge=2, le=MOST_YEARS)] = 10
    replicates: Annotated[Count, Field(ge=1, le=20_000)] | None = None
    intermediate: Targets | None = None
    options: Annotated[dict[Text, Targets], Field(max_length=50)] = Field(default_factory=dict)
    catches: Annotated[list[Size], Field(max_length=50)] | None = None
    shares: dict[Text, Size] | None = None
    deterministic: Flag = False
    future_recruitment: RecruitmentMethod | None = None
    recent_years: Annotated[Count, Field(ge=3, le=1000)] = 10
    percentile: Percentile = 35.0
    biomass_percentile: PrecautionaryPercentile = 50.0
    f_percentile: PrecautionaryPercentile = 50.0
    trigger: Positive = 0.5
    trigger_time: Literal["start", "end"] = "start"
    lower_breakpoint: Size = 0.0
    limit: Size = 0.3
    safeguard: Safeguard | None = None
    max_f: Annotated[Positive, Field(le=3.5)] = 3.0
    manage: Annotated[ManageSettings | None, pydantic.BeforeValidator(_as_table)] = None

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.limit >= self.trigger:
            raise ValueError("limit must be below trigger")
        if self.lower_breakpoint >= self.trigger:
            raise ValueError("lower_breakpoint must be below trigger")
        if self.shares is not None and abs(sum(self.shares.values()) - 1) > 1e-3:
            raise ValueError(f"shares add up to {sum(self.shares.values()):g}, and should to 1")
        for name, targets in self.options.items():
            if len(targets) > self.years:
                raise ValueError(
                    f"options.{name} has more targets than there are years, {self.years}"
                )
        return self
