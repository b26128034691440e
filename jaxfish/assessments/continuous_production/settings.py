"""The continuous production model's settings, and what can be checked of them without any data."""

from typing import Annotated, Literal, Self

import pydantic
from pydantic import Field

from jaxfish.assessments.production.settings import Estimable, FirstYear, Timing
from jaxfish.settings.common import Count, Key, ModelSettings, unknown
from jaxfish.settings.fields import Flag, Names, Positive, Range

PARAMETERS = "MSY_deterministic", "K", "shape", "process_sd", "f_sd", "catch_sd", "q", "index_sd"
DERIVED = "MSY", "BMSY", "FMSY", "BMSY_deterministic", "FMSY_deterministic", "r", "alpha", "beta"
YEARLY = "biomass", "depletion", "b_bmsy", "f", "f_fmsy"
BY_SERIES = "q", "index_sd", "alpha"
WITH_PRIORS = "shape", "alpha", "beta"
BOUNDS = {"shape": (1e-3, 100.0)} | dict.fromkeys(
    ("process_sd", "f_sd", "catch_sd", "index_sd"), (1e-4, 10.0)
)


def scale_bounds(largest_catch: float) -> dict[str, tuple[float, float]]:
    """Return the bounds of the parameters that have the unit of the catch."""
    return {
        "MSY_deterministic": (largest_catch / 1e4, largest_catch * 1e4),
        "K": (largest_catch / 100, largest_catch * 1e5),
    }


class ContinuousSettings(ModelSettings):
    """The settings of the continuous production model, which docs/continuous-production.md describes."""

    optional_tables = ("se",)
    fixed_by_setting = ("shape",)

    max_evaluations: Annotated[Count, Field(ge=1, le=10**6)] = 600
    shape: Estimable = "estimate"
    steps_per_year: Annotated[Count, Field(ge=1, le=32)] = 16
    reference_points: Literal["stochastic", "deterministic"] = "stochastic"
    stabilise: Flag = True
    check_status: Flag = True
    zero_catch: Literal["missing"] | Positive | None = None
    use_cv: Flag = False
    first_year: FirstYear = "catch"
    series: Names | None = None
    timing: Timing = Field(default_factory=dict)
    fixed: dict[str, Positive] = Field(default_factory=dict)
    start: dict[str, Positive] = Field(default_factory=dict)
    bounds: dict[str, Range] = Field(default_factory=dict)

    @property
    def default_bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds of the parameters that do not depend on the data."""
        return BOUNDS

    @pydantic.model_validator(mode="after")
    def _names(self) -> Self:
        for table, text, key, value in self.named():
            if cause := self._fault(table, key, value):
                raise ValueError(f"{table}.{text}: {cause}")
        return self

    def _fault(self, table: str, key: Key, value: object) -> str | None:
        name, element = key
        scalars, yearly = (PARAMETERS + DERIVED, YEARLY) if table == "priors" else (PARAMETERS, ())
        if name not in scalars + yearly:
            return unknown("quantity", name, [*scalars, *(f"{x}[YEAR]" for x in yearly)])
        if name in yearly and not (element or "").isdecimal():
            return f"say which year, as in {name}[1990]."
        if table == "groups" and name not in BY_SERIES[:2]:
            return "a group's members come from q and index_sd."
        if element is not None and name not in yearly + BY_SERIES:
            return f"{name} is a single number, and takes no brackets."
        if value == "none":
            return None if name in WITH_PRIORS + PARAMETERS else f"{name} has no prior to remove."
        if table == "fixed":
            return f"write shape = {value:g} among the main settings." if name == "shape" else None
        held = {Key.parse(text) for text in self.fixed} & {key, Key(name, None)}
        if table != "bounds" and (held or (name == "shape" and self.shape != "estimate")):
            return f"{name} is fixed, so this would have no effect."
        return None
