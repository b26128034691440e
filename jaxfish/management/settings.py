"""The settings of a closed-loop simulation. See docs/mse.md and docs/operating-models.md."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import Field

from jaxfish.data.checks import OLDEST
from jaxfish.management.category_3 import loop_settings as category_3
from jaxfish.management.part import Part
from jaxfish.population import curves, growth, ogives
from jaxfish.population import recruitment as stock_recruit
from jaxfish.population import selectivity as selectivities
from jaxfish.population.recruitment import RecruitmentChoice
from jaxfish.population.selectivity import Selectivity
from jaxfish.settings.biology import Growth, Ogive, Share
from jaxfish.settings.fields import (
    Flag,
    Names,
    Number,
    Ordered,
    Positive,
    Rising,
    Strict,
    Text,
    listed,
)


def _whole(least: int, most: int) -> object:
    return Annotated[int, Field(strict=True, ge=least, le=most)]


def _pair(value: object) -> object:
    return value if isinstance(value, list | tuple) else (value, value)


def _range(**limits: float) -> object:
    """Return the type of a setting that is one number, or two between which each replicate draws."""
    end = Annotated[Number, Field(**limits)]
    return Annotated[tuple[end, end], pydantic.BeforeValidator(_pair), Rising]


Size = Annotated[Number, Field(ge=0)]
Cv = Annotated[Number, Field(ge=0, le=5)]
Years = Annotated[int, Field(strict=True, ge=1, le=200)]
if TYPE_CHECKING:
    Errors = tuple[float, float]
else:
    Errors = _range(ge=0, le=5)


class Dome(Strict):
    """A dome-shaped curve at age, made of two half-Gaussians that meet at `peak`."""

    peak: Number
    sd_up: Positive
    sd_down: Positive | None = None  # by default it stays at 1


Shares = Annotated[list[Share], Field(min_length=1)]
if TYPE_CHECKING:
    AgeSelectivity = Ogive | Dome | Shares | Selectivity
else:
    AgeSelectivity = Annotated[Ogive | Dome | Shares, *selectivities.OR_USERS]


class EpisodeSettings(Strict):
    """The probability and size of episodes of high natural mortality."""

    chance: Share = 0.0
    log_sd: Size = 2.0
    most: Annotated[Positive, Field(le=20)] = 4.0


class PopulationSettings(Strict):
    """The life history and the effort history of a simulated stock."""

    name: Text = "stock"
    oldest: _whole(3, OLDEST)  # type: ignore[valid-type]
    plus_group: Flag = True
    m: _range(gt=0, le=5)  # type: ignore[valid-type]
    growth: Growth
    maturity: Ogive | Shares
    selectivity: AgeSelectivity
    recruitment: RecruitmentChoice = "beverton_holt"
    steepness: _range(gt=0.2, le=10) | None = None  # type: ignore[valid-type]
    values: dict[Text, Number] | None = None  # of the curves' other parameters
    r0: Positive = 1000.0
    sigma_r: _range(ge=0, le=3)  # type: ignore[valid-type]
    autocorrelation: _range(gt=-1, lt=1) = (0.0, 0.0)  # type: ignore[valid-type]
    episodes: EpisodeSettings = EpisodeSettings()
    effort: Annotated[list[tuple[_whole(0, 3000), Size]], Field(min_length=2)]  # type: ignore[valid-type]
    effort_sd: Errors = (0.0, 0.0)
    depletion: _range(gt=0, lt=1)  # type: ignore[valid-type]
    catch_equation: Literal["baranov", "pope"] = "baranov"

    @property
    def ages(self) -> np.ndarray:
        """The ages in the model, from 1 to the oldest."""
        return np.arange(1.0, self.oldest + 1)

    @property
    def years(self) -> np.ndarray:
        """The years of the history."""
        return np.arange(self.effort[0][0], self.effort[-1][0] + 1)

    def length(
        self, biases: tuple[float, float, float] | np.ndarray = (1.0, 1.0, 1.0)
    ) -> np.ndarray:
        """Return length at age, with linf, k and t0 multiplied by `biases`."""
        curve = self.growth
        linf, k, t0 = np.multiply((curve.linf, curve.k, curve.t0), biases)
        return growth.von_bertalanffy(self.ages, linf, k, min(t0, 0.99))

    def weight(self, length: np.ndarray) -> np.ndarray:
        """Return the weight of a fish at each of these lengths."""
        return growth.weight_at_length(length, self.growth.a, self.growth.b)

    def _true_values(self) -> dict[str, float]:
        """Return the value of each parameter of the curves, except the steepness."""
        declared = stock_recruit.other_than_steepness(self.recruitment, self.steepness)
        if isinstance(self.selectivity, Selectivity):
            of_selectivity = selectivities.declared_by(self.selectivity, self.ages)
            if both := declared.keys() & of_selectivity.keys():
                raise ValueError(f"recruitment and selectivity both have a parameter {min(both)}")
            declared |= of_selectivity
        return curves.true_values(declared, self.values or {}, "values")

    @property
    def recruitment_values(self) -> dict[str, float]:
        """The value of each parameter of the stock-recruit curve, except the steepness."""
        names = stock_recruit.other_than_steepness(self.recruitment, self.steepness)
        return {name: x for name, x in self._true_values().items() if name in names}

    def at_age(self, curve: AgeSelectivity) -> np.ndarray:
        """Evaluate a curve at each age. A list that is shorter than the ages repeats its last value."""
        if isinstance(curve, Selectivity):
            values = self._true_values()
            values = {name: values[name] for name in curve.parameters(self.ages)}
            return selectivities.at_values(curve, values, self.ages)
        if isinstance(curve, Ogive):
            return ogives.logistic(self.ages, curve.a50, curve.slope)
        if isinstance(curve, Dome):
            down = curve.sd_down or np.inf
            return ogives.double_gaussian(self.ages, curve.peak, curve.sd_up, down, 0.0)
        return np.pad(curve, (0, self.oldest - len(curve)), "edge")

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        years, effort = np.array(self.effort).T
        if (np.diff(years) <= 0).any() or not 5 <= len(self.years) <= 300 or not effort.any():
            raise ValueError("effort needs rising years that span 5 to 300, and some effort")
        self._true_values()
        if self.growth.t0 >= 1:
            raise ValueError("growth.t0 gives fish of age 1 no length")
        for name in ("maturity", "selectivity"):
            if isinstance(curve := getattr(self, name), list) and len(curve) > self.oldest:
                raise ValueError(f"{name} has {len(curve)} values, for {self.oldest} ages")
            if not self.at_age(curve).max() > 1e-3:
                raise ValueError(f"{name} is nil at all ages from 1 to {self.oldest}")
        return self


class ObservationSettings(Strict):
    """The errors in a simulated stock's data, and in the biology that its assessment is given."""

    catch_cv: Errors = (0.05, 0.05)
    catch_bias_cv: Cv = 0.0
    index_cv: Errors = (0.2, 0.2)
    index_power: _range(gt=0, le=10) = (1.0, 1.0)  # type: ignore[valid-type]
    aged: _range(ge=0, le=5000) = (100.0, 100.0)  # type: ignore[valid-type]
    m_cv: Cv = 0.0
    growth_cv: Cv = 0.0
    maturity_cv: Cv = 0.0
    steepness_cv: Annotated[Number, Field(ge=0, lt=1)] = 0.0

    @pydantic.model_validator(mode="after")
    def _some_fish(self) -> Self:
        if self.aged[0] < 1 and self.aged[1] > 0:
            raise ValueError("aged must be 0, or else at least 1")
        return self


class ImplementationSettings(Strict):
    """The bias and CV of the intended catch, which is a lognormal multiple of the TAC."""

    cv: Cv = 0.0
    bias: Positive = 1.0


class _ConstantCatch(Part):
    catch: Size | None = None
    years: Years = 5
    multiplier: Size = 1.0


class _ConstantF(Part):
    needs_estimate = True
    f: Size | None = None
    multiplier: Size = 1.0


class _HockeyStick(_ConstantF):
    limit: Size = 0.0
    trigger: Positive = 1.0
    floor: Share = 0.0
    relative_to: Literal["bmsy", "unfished", "absolute"] = "bmsy"

    @pydantic.model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.limit >= self.trigger:
            raise ValueError("the limit must be below the trigger")
        return self


class _FortyTen(_HockeyStick):
    limit: Size = 0.1
    trigger: Positive = 0.4
    relative_to: Literal["unfished"] = "unfished"


class Category1Part(Part):
    """The settings of ICES's category 1 rule. Its points are by default those of the table `advice`."""

    needs_estimate = True
    f: Annotated[Size, Field(le=5)]
    btrigger: Positive
    blim: Positive | None = None
    below_blim: Literal["rebuild", "zero", "formula"] = "rebuild"
    max_decrease: Share | None = None
    max_increase: Size | None = None
    limits_below_trigger: Flag = False

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The default range for tuning, which is of the target F."""
        return {"f": (0.0, min(3 * self.f, 5.0) or 1.0)}

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.blim is None and self.below_blim != "formula":
            raise ValueError(
                'it needs blim, here or in the table advice, or else below_blim = "formula"'
            )
        if self.btrigger < (self.blim or 0.0):
            raise ValueError("btrigger cannot be below blim")
        if self.limits_below_trigger and self.max_decrease is None and self.max_increase is None:
            raise ValueError("limits_below_trigger needs max_decrease or max_increase")
        return self


class _IndexSlope(Part):
    years: Annotated[Years, Field(ge=2)] = 5
    gain: Size = 0.4

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {"gain": (0.0, 3.0)}


class _IndexTarget(Part):
    catch: Size | None = None
    years: Years = 5
    base_years: Years = 10
    target: Positive = 1.5
    limit: Positive = 0.8
    share: Share = 0.5

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {"target": (1.05 * self.limit, 3 * self.target)}

    @pydantic.model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.limit >= self.target:
            raise ValueError("the limit must be below the target")
        return self


def _depth(value: object) -> str:
    if not isinstance(value, list | tuple):
        return "number"
    return "table" if value and isinstance(value[0], list | tuple) else "list"


_Row = Annotated[list[Size], Field(min_length=1)]
_Seasonal = Annotated[
    Annotated[Size, pydantic.Tag("number")]
    | Annotated[_Row, pydantic.Tag("list")]
    | Annotated[list[_Row], pydantic.Tag("table")],
    pydantic.Discriminator(_depth),
]


class LinearPart(Part):
    """The settings of the linear rule. Each is a number, a list by season, or a table by season and stock."""

    needs_estimate = True
    slope: _Seasonal = 0.2
    min_biomass: _Seasonal = 0.0
    shares: _Seasonal = 1.0

    @property
    def arguments(self) -> dict[str, np.ndarray]:
        """The rule's keyword arguments, as arrays."""
        return {name: np.array(x) for name, x in super().arguments.items()}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The default range for tuning. Only the slope has one, as `min_biomass` has no natural scale."""
        return {"slope": (0.0, 1.0)}

    @pydantic.model_validator(mode="after")
    def _rectangular(self) -> Self:
        for name, x in self:
            if _depth(x) == "table" and len({*map(len, x)}) > 1:
                raise ValueError(f"each season of {name} needs as many stocks")
        return self


class OmniscientPart(Part):
    """The settings of the omniscient manager. The default `horizon` is 2.5 times the projection."""

    objective: Literal["authors", "printed"] = "authors"
    horizon: Annotated[int, Field(strict=True, ge=1, le=500)] | None = None
    spacing: Years = 4
    ridge: Size | None = None
    max_change: Positive = 0.2
    limit: Size = 0.4


class Informed(Strict):
    """The widths of priors that are centred on a mixed fishery's true values."""

    msy_cv: Positive = 0.2
    fmsy_log_sd: Positive = 0.3
    q_log_sd: Positive = 0.2
    q_log_sds: dict[Text, Positive] = Field(default_factory=dict)  # of single series
    mixed_target: Flag = True


class MultiStockSettings(Strict):
    """The settings of a multi-stock assessment that belong to the closed loop and not to the model."""

    informed: Informed | None = None
    allocate_by: Text | None = None
    pooled_errors: Literal["summed", "own"] = "summed"


class _Shortcut(Part):
    cv: Cv = 0.2
    autocorrelation: Annotated[Number, Field(gt=-1, lt=1)] = 0.5
    bias: Positive = 1.0


class _Kalman(Part):
    weight: Share = 0.7
    recruit_weight: Size


class AssessmentPart(Part):
    """The settings of an assessment used as an estimator. Any further keys go to the model."""

    model_config = pydantic.ConfigDict(extra="allow", frozen=True)
    accept_caps: Flag = False
    warm_start: Flag = True


class _Averaged(Part):
    years: Years = 3


class _Buffered(Part):
    buffer: Size = 1.0


KINDS: dict[str, dict[str, type[Part]]] = {
    "rule": {
        "constant_catch": _ConstantCatch,
        "constant_f": _ConstantF,
        "hockey_stick": _HockeyStick,
        "forty_ten": _FortyTen,
        "category_1": Category1Part,
        "index_slope": _IndexSlope,
        "index_target": _IndexTarget,
        "linear": LinearPart,
        **category_3.PARTS,
        "omniscient": OmniscientPart,
    },
    "estimator": {
        "assessment": AssessmentPart,
        "shortcut": _Shortcut,
        "kalman": _Kalman,
        "perfect": Part,
        "none": Part,
    },
    "between": {"fixed": Part, "projection": Part, "averaged": _Averaged, "buffered": _Buffered},
}


class ProcedureSettings(Strict):
    """The settings of a management procedure.

    Once read, each of `rule`, `estimator` and `between` is a `Part` or the user's own function.
    """

    rule: Any = None
    estimator: Any = None
    between: Any = None
    interval: Years = 1
    lag: _whole(0, 10) = 0  # type: ignore[valid-type]
    on_failure: Literal["retry", "hold"] = "retry"
    max_decrease: Share | None = None
    max_increase: Size | None = None
    min_tac: Size = 0.0
    max_tac: Positive | None = None
    index: Text | None = None

    @pydantic.model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_tac > (self.max_tac or np.inf):
            raise ValueError("min_tac cannot exceed max_tac")
        return self


class ScenarioSettings(Strict):
    """The settings that may differ between scenarios. The first three may be the user's own functions."""

    population: Any = None
    observation: Any = None
    implementation: Any = None
    assessment: dict[str, Any] = Field(default_factory=dict)
    length_samples: category_3.LengthSampleSettings | None = None
    max_f: Annotated[Positive, Field(le=3.5)] = 3.0  # the catch equations' soft caps lie higher


Period = Annotated[tuple[Years, Years], Rising]


class TuneSettings(Strict):
    """The objective of `tune` and the size of its search. See docs/tuning.md."""

    parameters: dict[Text, Annotated[tuple[Number, Number], Ordered]] = Field(default_factory=dict)
    by: list[Literal["season", "stock"]] = Field(default_factory=list)
    utility: Any = "neutral"
    risk: Annotated[Number, Field(gt=0, lt=1)] | None = None
    risk_measure: Literal["p_below_limit", "prob1", "prob2", "prob3"] | None = None
    risk_years: Period | None = None
    weights: dict[Text, Positive] = Field(default_factory=dict)
    starts: _whole(1, 32) = 4  # type: ignore[valid-type]
    steps: _whole(10, 100_000) = 300  # type: ignore[valid-type]
    batch: _whole(1, 1000) = 4  # type: ignore[valid-type]
    surface: _whole(0, 101) = 13  # type: ignore[valid-type]

    _listed = pydantic.field_validator("by", mode="before")(listed)

    @pydantic.field_validator("utility")
    @classmethod
    def _known(cls, value: object) -> object:
        if not callable(value) and value not in ("neutral", "averse"):
            raise ValueError("it should be neutral, averse or, from Python, a function")
        return value


class DesignSettings(Strict):
    """The settings that all the scenarios of an evaluation share."""

    years: Years = 30
    replicates: _whole(1, 1_000_000) = 100  # type: ignore[valid-type]
    chunk: _whole(1, 10_000) | None = None  # type: ignore[valid-type]
    procedures: dict[Text, dict[str, Any]] = Field(default_factory=dict)
    scenarios: dict[Text, dict[str, Any]] = Field(default_factory=dict)
    procedure: Names | None = None
    scenario: Names | None = None
    baseline: Text | None = None
    limit: Positive = 0.5
    threshold: Positive | None = None
    blim: Positive | None = None
    risk_periods: Annotated[list[Period], Field(min_length=1, max_length=10)] | None = None
    loss_years: Annotated[tuple[_whole(0, 4000), _whole(0, 4000)], Rising] | None = None  # type: ignore[valid-type]
    utility_power: Annotated[Number, Field(gt=0, lt=1)] | None = None
    tune: TuneSettings | None = None
    history: Any = None
    metrics: dict[Text, Any] = Field(default_factory=dict)


MSE_KEYS = (*DesignSettings.model_fields, *ScenarioSettings.model_fields)
DEFAULT_PROCEDURES: dict[str, dict[str, Any]] = {
    "fmsy": {},
    "hockey_stick": {"rule": {"kind": "hockey_stick", "multiplier": 0.8, "limit": 0.25}},
    "fmsy_every_5": {"interval": 5},
    "constant_catch": {"rule": "constant_catch"},
}
