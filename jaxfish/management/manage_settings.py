"""The table `forecast.manage`, which has the arguments of SPiCT's `manage` and `add.man.scenario`."""

from typing import Annotated, Literal, NamedTuple, Self, get_args

import pydantic
from pydantic import BeforeValidator, Field

from jaxfish.settings.arguments import Arguments
from jaxfish.settings.common import Keys
from jaxfish.settings.fields import Number, Ordered, Positive, Strict, Text, listed

Size = Annotated[Number, Field(ge=0)]
Fractile = Annotated[Number, Field(gt=0, le=0.5)]
Sizes = Annotated[list[Size], BeforeValidator(listed), Field(min_length=1, max_length=200)]
Positives = Annotated[list[Positive], BeforeValidator(listed), Field(min_length=1, max_length=200)]
StandardName = Literal[
    "currentCatch", "currentF", "Fmsy", "noF", "reduceF25", "increaseF25", "msyHockeyStick", "ices"
]
STANDARD: dict[str, Keys] = {
    "currentCatch": {"cfac": 1},
    "currentF": {"ffac": 1},
    "Fmsy": {},
    "noF": {"ffac": 0.001},
    "reduceF25": {"ffac": 0.75},
    "increaseF25": {"ffac": 1.25},
    "msyHockeyStick": {"breakpointB": 0.5},
    "ices": {"breakpointB": 0.5, "limitB": 0.3, "fractiles": {"catch": 0.35}},
}
_TARGETS = "ffac", "fabs", "cfac", "cabs"


class ScenarioTimes(NamedTuple):
    """A scenario's period for one stock, with the start, span and size of each intermediate catch."""

    start: float
    end: float
    catches: tuple[tuple[float, float, float], ...]


class Fractiles(Strict):
    """The fractiles of the catch, of B/BMSY and of F/FMSY that a scenario uses."""

    catch: Fractile = 0.5
    bbmsy: Fractile = 0.5
    ffmsy: Fractile = 0.5


class BiomassSafeguard(Arguments):
    """B/BMSY must end above `limitB` with the probability `prob`. A limit of 0 asks for nothing."""

    limit: Size = Field(default=0.0, alias="limitB")
    probability: Annotated[Number, Field(gt=0, lt=1)] = Field(default=0.95, alias="prob")


class CatchList(Arguments):
    """The catches of an intermediate period, each with its time and its span."""

    catches: Positives = Field(alias="obsC")
    times: Sizes = Field(alias="timeC")
    spans: Positives = Field(alias="dtc")
    sd_factors: Positives | None = Field(default=None, alias="stdevfacC")

    @pydantic.model_validator(mode="after")
    def _same_lengths(self) -> Self:
        if len({len(x) for _, x in self if x is not None}) > 1:
            raise ValueError("obsC, timeC, dtc and any stdevfacC must have the same length")
        return self


class Timing(Arguments):
    """When management applies, and what is caught until then."""

    maninterval: Annotated[tuple[Size, Size], Ordered] | None = None
    maneval: Size | None = None
    intermediate_catch: Size | None = Field(default=None, alias="intermediatePeriodCatch")
    intermediate_sd_factor: Positive = Field(default=1.0, alias="intermediatePeriodCatchSDFac")
    intermediate_catches: CatchList | None = Field(
        default=None, alias="intermediatePeriodCatchList"
    )

    @pydantic.model_validator(mode="after")
    def _one_intermediate_catch(self) -> Self:
        if self.intermediate_catch is not None and self.intermediate_catches is not None:
            raise ValueError(
                "give intermediatePeriodCatch or intermediatePeriodCatchList, not both"
            )
        return self


class ManagementScenario(Timing):
    """One scenario. Without a target in F or in catch, it is a rule of fishing at FMSY."""

    ffac: Annotated[Size, Field(le=1000)] | None = None
    fabs: Annotated[Size, Field(le=10)] | None = None
    cfac: Size | None = None
    cabs: Size | None = None
    fractiles: Fractiles = Fractiles()
    breakpoints: Annotated[Sizes, Field(max_length=2)] = Field(default=[0.0], alias="breakpointB")
    limit: Size = Field(default=0.0, alias="limitB")
    safeguard: BiomassSafeguard = Field(default_factory=BiomassSafeguard, alias="safeguardB")
    breakpoint_at_end: Literal[0, 1] = Field(default=0, alias="evalBreakpointB")
    limit_at_end: Literal[0, 1] = Field(default=0, alias="evalLimitB")

    @pydantic.model_validator(mode="after")
    def _one_target(self) -> Self:
        changed = self.changed()
        targets = [name for name in _TARGETS if name in changed]
        of_rule = [name for name in changed if name.endswith("B")]
        of_rule += [
            f"fractiles.{x}" for x in ("bbmsy", "ffmsy") if getattr(self.fractiles, x) < 0.5
        ]
        if len(targets) > 1:
            raise ValueError(f"{' and '.join(targets)} each set the F. Give only one of them")
        if targets and of_rule:
            raise ValueError(
                f"{of_rule[0]} is a part of the rule of fishing at FMSY, which {targets[0]} replaces. "
                "Remove one of them"
            )
        if len(set(self.breakpoints)) < len(self.breakpoints):
            raise ValueError("the two values of breakpointB must differ. For a step, use limitB")
        return self


def _standard_names(given: object) -> object:
    """Return scenarios by their names, if they are given as "all" or by SPiCT's numbers."""
    if given == "all":
        return [*STANDARD]
    numbered, entries = dict(enumerate(STANDARD, 1)), listed(given)
    if not isinstance(entries, list | tuple):
        return given
    return [numbered.get(x, x) if isinstance(x, int) else x for x in entries]


class ManageSettings(Timing):
    """The scenarios of a forecast. Its own timing holds for each scenario that does not state another."""

    scenarios: Annotated[list[StandardName], BeforeValidator(_standard_names)] = Field(
        default_factory=lambda: [*get_args(StandardName)]
    )
    custom: Annotated[dict[Text, ManagementScenario], Field(max_length=50)] = Field(
        default_factory=dict
    )

    def every_scenario(self) -> dict[str, ManagementScenario]:
        """Return the standard scenarios and then the study's own, each with its whole timing."""
        standard = {x: ManagementScenario.model_validate(STANDARD[x]) for x in self.scenarios}
        return {name: self._timed(x) for name, x in (standard | self.custom).items()}

    def _timed(self, scenario: ManagementScenario) -> ManagementScenario:
        own = {field for field, name in Timing.names().items() if name in scenario.changed()}
        catches = {"intermediate_catch", "intermediate_catches"}
        own |= catches if own & catches else set()
        own |= {"maneval"} if "maninterval" in own else set()
        return scenario.model_copy(
            update={x: getattr(self, x) for x in Timing.names().keys() - own}
        )
