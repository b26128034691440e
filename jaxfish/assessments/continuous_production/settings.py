"""The continuous production model's settings, and what can be checked of them without any data."""

import math
from typing import Annotated, Literal, Self

import pydantic
from pydantic import Field

from jaxfish.assessments.continuous_production.spict_settings import MOST_STEPS, SpictSettings
from jaxfish.assessments.production.settings import Estimable, FirstYear, Timing
from jaxfish.settings.common import Count, Key, ModelSettings, unknown
from jaxfish.settings.fields import Flag, Names, Positive, Range

OPTIONAL_PARAMETERS = (
    *("effort_q", "effort_sd", "later_f_sd", "f_reversion", "f_level"),
    *("season_factor", "season_rho", "season_sd", "cycle_sd", "cycle_decay"),
    *("MSY_deterministic_before", "covariate_effect", "productivity_sd", "productivity_reversion"),
    *("ordinary_share", "outlier_factor"),
)
PARAMETERS = (
    *("MSY_deterministic", "K", "shape", "process_sd", "f_sd", "catch_sd", "q", "index_sd"),
    *OPTIONAL_PARAMETERS,
)
_VECTORS = "season_factor", "cycle_sd", "MSY_deterministic_before"
DERIVED = "MSY", "BMSY", "FMSY", "BMSY_deterministic", "FMSY_deterministic", "r", "alpha", "beta"
YEARLY = "biomass", "depletion", "b_bmsy", "f", "f_fmsy"
BY_SERIES = "q", "index_sd", "alpha"
WITH_PRIORS = "shape", "alpha", "beta"
_SDS = [name for name in PARAMETERS if name.endswith("_sd")]
BOUNDS = (
    {"shape": (1e-3, 100.0), "season_factor": (1e-6, 1e6), "f_level": (1e-6, 100.0)}
    | dict.fromkeys(_SDS, (1e-4, 10.0))
    | dict.fromkeys(("f_reversion", "cycle_decay", "productivity_reversion"), (1e-8, 10.0))
    | dict.fromkeys(("season_rho", "ordinary_share"), (1e-4, 1 - 1e-6))
    | {"outlier_factor": (1.001, 1e4)}
)
USUAL_STARTS = (
    dict.fromkeys(_SDS, 0.2)
    | {"shape": 2.0, "season_factor": 1.0, "season_rho": 0.5, "season_sd": math.exp(-2)}
    | {"cycle_sd": 0.1, "cycle_decay": 0.1, "f_reversion": 0.01, "f_level": 0.2}
    | {"covariate_effect": 0.0, "productivity_reversion": 0.01}
    | {"ordinary_share": 0.95, "outlier_factor": 15.0}
)
"""SPiCT's initial values of the parameters that do not depend on the units of the data."""


def scale_bounds(largest_catch: float) -> dict[str, tuple[float, float]]:
    """Return the bounds of the parameters that have the unit of the catch."""
    return {
        "MSY_deterministic": (largest_catch / 1e4, largest_catch * 1e4),
        "MSY_deterministic_before": (largest_catch / 1e4, largest_catch * 1e4),
        "K": (largest_catch / 100, largest_catch * 1e5),
    }


class ContinuousSettings(ModelSettings):
    """The settings of the continuous production model, which docs/continuous-production.md describes."""

    tables = ("catch",)
    optional_tables = ("index", "se", "effort", "covariate")
    fixed_by_setting = ("shape",)

    max_evaluations: Annotated[Count, Field(ge=1, le=10**6)] = 600
    shape: Estimable = "estimate"
    steps_per_year: Annotated[Count, Field(ge=1, le=MOST_STEPS)] = 16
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
    spict: SpictSettings | None = None

    @property
    def options(self) -> SpictSettings:
        """The table `spict`, or SPiCT's defaults if the study has none."""
        return self.spict or SpictSettings.model_construct()

    @property
    def steps(self) -> int:
        """The number of Euler steps in a year."""
        step = self.spict and self.spict.dteuler
        return round(1 / step) if step else self.steps_per_year

    @property
    def has_stochastic_points(self) -> bool:
        """Whether the reference points allow for the process error."""
        return self.reference_points == "stochastic" and self.options.msytype != "d"

    @property
    def is_stabilised(self) -> bool:
        """Whether the objective has SPiCT's vague stabilising priors."""
        return self.stabilise and self.options.stabilise is not False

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

    @pydantic.model_validator(mode="after")
    def _agrees_with_spict(self) -> Self:
        spict, usual_steps = self.options, type(self).model_fields["steps_per_year"].default
        conflicts = {
            ("steps_per_year", "dteuler"): self.steps_per_year not in (usual_steps, self.steps),
            ("reference_points", "msytype"): spict.msytype == "s"
            and not self.has_stochastic_points,
            ("stabilise", "stabilise"): spict.stabilise and not self.stabilise,
        }
        for (ours, theirs), is_conflict in conflicts.items():
            if is_conflict:
                raise ValueError(f"{ours} and spict.{theirs} disagree. Keep one of them")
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
        if element is not None and name not in yearly + BY_SERIES + _VECTORS:
            return f"{name} is a single number, and takes no brackets."
        if value == "none":
            return None if name in WITH_PRIORS + PARAMETERS else f"{name} has no prior to remove."
        if table == "fixed":
            return f"write shape = {value:g} among the main settings." if name == "shape" else None
        held = {Key.parse(text) for text in self.fixed} & {key, Key(name, None)}
        if table != "bounds" and (held or (name == "shape" and self.shape != "estimate")):
            return f"{name} is fixed, so this would have no effect."
        return None
