"""The table `advice` of a study that fits a model. It is checked without JAX. See docs/advice.md."""

import os
from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, NamedTuple

import pydantic
from pydantic import Field

from jaxfish.management.advice.points import HIGHEST_F, AgreedPoints, Rate
from jaxfish.management.advice.sag_fields import SagFields
from jaxfish.management.advice.years import RecentYears
from jaxfish.management.targets import Percentile, RecruitmentMethod, Size
from jaxfish.settings.common import Count, unknown
from jaxfish.settings.fields import Flag, Positive, Strict, Text, listed

INTERMEDIATE_KINDS = "f", "f_last", "f_mean", "catch", "landings", "tac"
OPTION_KINDS = (
    *("f", "f_last", "f_fmsy", "catch", "landings", "catch_last"),
    *("tac", "previous_advice", "biomass", "b_bmsy"),
)
_OTHER_KINDS = {"ssb": "biomass", "fbar": "f"}
_INTERMEDIATE_WORDS = {"status_quo": {"f_last": 1.0}, "tac": {"tac": 1.0}}
_MOST_OPTIONS = 200
_MULTIPLES, _HIGHEST_MULTIPLE = ("tac", "previous_advice", "catch_last"), 20
USUAL_PERCENTILE, _USUAL_TRIGGER, _USUAL_LIMIT = 35.0, 0.5, 0.3  # These are category 2's.
SummaryOfRecruits = Literal["resample", "geometric_mean", "mean", "median"]


class Target(NamedTuple):
    """What a year's fishing aims at. `kind` is among `INTERMEDIATE_KINDS` or `OPTION_KINDS`."""

    kind: str
    value: float


def _kind(name: object) -> str:
    return _OTHER_KINDS.get(str(name).casefold(), str(name).casefold())


def _targets_in(table: object, kinds: tuple[str, ...]) -> list[dict[str, object]]:
    """Return a table with one key as a table for each of that key's values."""
    if not isinstance(table, Mapping) or len(table) != 1:
        raise ValueError("a target is a table with one key, as {f = 0.3} and {catch = 900} are")
    ((name, given),) = table.items()
    if (kind := _kind(name)) not in kinds:
        raise ValueError(unknown("target", str(name), kinds))
    values = given if isinstance(given, list | tuple) else [given]
    for value in values:
        if kind == "f" and isinstance(value, int | float) and value > HIGHEST_F:
            raise ValueError(f"f is {value:g}, but can be {HIGHEST_F:g} at most")
        if kind in _MULTIPLES and isinstance(value, int | float) and value > _HIGHEST_MULTIPLE:
            raise ValueError(
                f"{kind} is a multiple here, such as 0.8. For a weight, write catch = {value:.10g}"
            )
        if kind == "f_mean" and value not in range(1, 201):
            raise ValueError("f_mean is the number of years whose F is averaged, such as 3")
    return [{kind: value} for value in values]


def _by_year(given: object) -> list[dict[str, object]]:
    """Return one target for each intermediate year."""
    targets = []
    for item in given if isinstance(given, list | tuple) else [given]:
        if isinstance(item, str) and item.casefold() not in _INTERMEDIATE_WORDS:
            raise ValueError('it should be "status_quo", "tac", or a target such as {catch = 900}')
        table = _INTERMEDIATE_WORDS[item.casefold()] if isinstance(item, str) else item
        targets += _targets_in(table, INTERMEDIATE_KINDS)
    return targets


def _checked_options(given: object) -> object:
    """Return the options, in which a kind of target has a list of values and any other name has a target."""
    if not isinstance(given, Mapping):
        return given
    options: dict[object, object] = {}
    for name, value in given.items():
        if isinstance(value, Mapping):
            first, *others = _targets_in(value, OPTION_KINDS) or [{}]
            if others or not first:
                raise ValueError(f"{name} needs one value, which is for the year of the advice")
            options[name] = first
        else:
            _targets_in({name: value}, OPTION_KINDS)
            options[_kind(name)] = listed(value)
    return options


def _with_years_as_text(given: object) -> object:
    if not isinstance(given, Mapping):
        return given
    if wrong := [x for x in given if not (str(x).isascii() and str(x).isdigit())]:
        raise ValueError(f"{wrong[0]} is not a year. Write it as {{2024 = 900, 2025 = 850}}")
    return {str(int(year)): x for year, x in given.items()}


AmountByYear = Annotated[Size | dict[str, Size], pydantic.BeforeValidator(_with_years_as_text)]
"""The weight for the year before that of the advice, or a table of weights by their years."""


FolderName = Annotated[
    Text, pydantic.BeforeValidator(lambda x: os.fspath(x) if isinstance(x, os.PathLike) else x)
]


def amount_in(given: float | Mapping[str, float] | None, year: int) -> float | None:
    """Return the weight that an `AmountByYear` gives for the year before the advice, if it gives one."""
    return given.get(str(year)) if isinstance(given, Mapping) else given


class ManagementPlan(Strict):
    """An agreed harvest rule, which takes the headline from the MSY approach.

    Its limits on the change of the TAC are shares, and hold only while SSB is at or above its trigger.
    """

    name: Text = "Management plan"
    f: Rate | None = None
    btrigger: Positive | None = None
    max_decrease: Annotated[Size, Field(le=1)] | None = None
    max_increase: Annotated[Size, Field(le=5)] | None = None

    @property
    def has_limits(self) -> bool:
        """Whether the plan limits the change of the TAC."""
        return self.max_decrease is not None or self.max_increase is not None


class AdviceSettings(AgreedPoints):
    """The table `advice`. A setting that is None takes a default, which the sheet states."""

    rule: Literal["category_1", "category_2"] | None = None
    plan: ManagementPlan | None = None
    below_blim: Literal["rebuild", "formula"] | None = None
    ssb_for_rule: Literal["intermediate_f", "advised_f"] | None = None
    percentile: Annotated[Percentile, Field(ge=1)] | None = None
    trigger: Annotated[Positive, Field(le=5)] | None = None
    limit: Annotated[Size, Field(le=5)] | None = None

    tac: AmountByYear | None = None
    tac_for: Literal["catch", "landings"] = "catch"
    previous_advice: AmountByYear | None = None
    previous: FolderName | None = None
    unit: Text | None = None
    check_units: Flag = True

    year: Annotated[Count, Field(ge=0, le=9999)] | None = None
    preliminary_catch: Flag | None = None
    intermediate: (
        Annotated[
            list[dict[str, Size]],
            pydantic.BeforeValidator(_by_year),
            Field(min_length=1, max_length=10),
        ]
        | None
    ) = None
    biology_years: RecentYears | None = None
    selectivity_years: RecentYears | None = None
    recruitment_years: RecentYears | None = None
    future_recruitment: SummaryOfRecruits | RecruitmentMethod | Positive | None = None
    replace_last_recruitment: Flag | None = None
    deterministic: Flag | None = None
    replicates: Annotated[Count, Field(ge=100, le=20_000)] | None = None
    f_after_catch: Literal["same", "intermediate"] | None = None

    options: Annotated[
        dict[Text, list[Size] | dict[str, Size]], pydantic.BeforeValidator(_checked_options)
    ] = Field(default_factory=dict)
    peels: Annotated[Count, Field(ge=0, le=30)] = 5
    sag: SagFields = Field(default_factory=dict)

    @property
    def relative_points(self) -> dict[str, float]:
        """Category 2's reference points, as multiples of the model's own FMSY and BMSY."""
        limit = _USUAL_LIMIT if self.limit is None else self.limit
        points = {"btrigger": self.trigger or _USUAL_TRIGGER, "blim": limit, "fmsy": 1.0}
        return {name: x for name, x in points.items() if x}

    @property
    def intermediate_targets(self) -> list[Target]:
        """The target of each intermediate year that the study states."""
        return [Target(*pair) for table in self.intermediate or () for pair in table.items()]

    def stated_options(self) -> Iterator[tuple[str | None, Target]]:
        """Yield the study's own catch scenarios, each with its name if the study gives it one."""
        for name, given in self.options.items():
            if isinstance(given, Mapping):
                yield from ((name, Target(*pair)) for pair in given.items())
            else:
                yield from ((None, Target(name, value)) for value in given)

    def _conflicts(self) -> Iterator[str]:
        yield from super()._conflicts()
        targets = [*self.intermediate_targets, *(x for _, x in self.stated_options())]
        if len(targets) > _MOST_OPTIONS:
            yield f"options has {len(targets)} scenarios, and the limit is {_MOST_OPTIONS}."
        if self.tac is None and any(x.kind == "tac" for x in targets):
            yield "A target is a multiple of the TAC, but tac is not set. Give the intermediate year's TAC."
        if self.tac is None and self.plan and self.plan.has_limits:
            yield "The plan limits the change of the TAC, so it needs tac."
        if self.plan and (self.plan.btrigger or float("inf")) < (self.blim or 0):
            yield "The plan's btrigger cannot be below blim."
        if self.deterministic and self.replicates:
            yield "A deterministic forecast has no replicates. Remove one of the two settings."
        if self.deterministic and self.future_recruitment == "resample":
            yield 'A deterministic forecast cannot resample. Use "geometric_mean", "mean" or "median".'
        if isinstance(self.future_recruitment, float) and self.recruitment_years is not None:
            yield "future_recruitment is a number, so recruitment_years would have no effect."
