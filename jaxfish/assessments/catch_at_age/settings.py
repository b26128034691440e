"""The catch-at-age model's settings, and what can be checked of them without the data."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import pydantic
from pydantic import Field

from jaxfish.data.schedules import Fill
from jaxfish.population import recruitment as stock_recruit
from jaxfish.population.compositions import LIKELIHOODS, CompositionLikelihood
from jaxfish.population.recruitment import RecruitmentChoice, StockRecruit
from jaxfish.population.selectivity import SelectivityChoice
from jaxfish.settings.biology import AgeSpan, Growth, Ogive, Share, Whole
from jaxfish.settings.common import ModelSettings
from jaxfish.settings.fields import Flag, Number, Positive, Rising, Strict, listed

Estimable = Positive | Literal["estimate"]
Units = Literal["numbers", "weight"]
Start = Literal["unfished", "fished"]
_CURVE_SETTINGS = "steepness", "hinge"


def curve_name(series: str, year: int | None) -> str:
    """Return the name of a series' own selectivity curve, which has its first year if there are blocks."""
    return series if year is None else f"{series}:{year}"


class FleetSettings(Strict):
    """The settings of one fleet or survey.

    A selectivity is a form, the name of another series or curve, or the user's own `Selectivity`.
    """

    selectivity: SelectivityChoice | None = None
    blocks: dict[int, SelectivityChoice] = Field(default_factory=dict)
    ages: AgeSpan | None = None
    catch_units: Units | None = None
    units: Units | None = None
    composition_units: Units | None = None
    timing: Annotated[Number, Field(ge=-1 / 12, le=1)] | Literal["average"] | None = None
    extra_sd: Flag | None = None


class OperatingModel(Strict):
    """The true population that `simulate` draws from, in place of a fit."""

    values: dict[str, Number]
    f: Annotated[list[tuple[Whole, Annotated[Number, Field(ge=0, le=5)]]], Field(min_length=1)]
    f_sd: Annotated[Number, Field(ge=0, le=2)] = 0.0
    shared_f: Flag = True
    catch_cv: Positive
    index_cv: Positive
    initial: Start = "fished"


class CatchAtAgeSettings(ModelSettings):
    """The settings of the catch-at-age model, which docs/catch-at-age.md describes."""

    optional_tables = ("compositions", "biology", "ageing")
    fixed_by_setting = ("m_multiplier", "sigma_r", "steepness", "hinge")

    max_evaluations: Annotated[int, Field(strict=True, ge=1, le=10**6)] = 4000

    ages: AgeSpan | None = None
    plus_group: Flag = True
    m: Positive | list[Positive] | None = None
    m_multiplier: Estimable = 1.0
    growth: Growth | None = None
    maturity: Ogive | list[Share] | None = None
    female_fraction: Annotated[Share, Field(gt=0)] = 1.0
    spawning_time: Share = 0.0
    fill: Fill = None
    allow_extreme_values: Flag = False

    recruitment: RecruitmentChoice = "beverton_holt"
    steepness: Annotated[Number, Field(gt=0.2)] | Literal["estimate"] | None = None
    hinge: Annotated[Positive, Field(lt=1)] | Literal["estimate"] | None = None
    deviations: Literal["penalised", "integrated", "free", "none"] = "penalised"
    deviation_years: Annotated[tuple[Whole, Whole], Rising] | None = None
    sum_to_zero: Flag = False
    sigma_r: Estimable | dict[int, Positive] | None = None
    bias_correction: Literal["none", "median", "mean"] = "none"
    initial: Start | Literal["free"] = "fished"
    initial_deviations: Literal["like_recruits", "free", "none"] | None = None

    catch_equation: Literal["baranov", "pope"] = "baranov"
    exact_catch: Flag = False
    catch_cv: Positive | None = None
    shortfall_weight: Positive | None = None
    composition: Literal[(*LIKELIHOODS,)] = "multinomial"  # type: ignore[valid-type]
    francis: Flag = False
    max_sample_size: Positive | None = None
    series: dict[str, FleetSettings] = Field(default_factory=dict)

    f_ages: AgeSpan | None = None
    reference_years: Annotated[Whole, Field(ge=1)] = 5
    spr: tuple[Annotated[Positive, Field(lt=1)], ...] = Field((0.4,), min_length=1, max_length=20)

    status: Literal["msy", "spr"] | None = None

    operating_model: OperatingModel | None = None

    _listed = pydantic.field_validator("spr", mode="before")(listed)

    @property
    def stock_recruit(self) -> StockRecruit:
        """The built-in curve that `recruitment` names, or the user's own that it holds."""
        return stock_recruit.curve_of(self.recruitment)

    @property
    def curve_settings(self) -> dict[str, float | Literal["estimate"]]:
        """The parameters of the stock-recruit curve that are main settings, with a value or "estimate"."""
        named = (x for x in _CURVE_SETTINGS if x in self.stock_recruit.parameters())
        return {name: getattr(self, name) or "estimate" for name in named}

    @property
    def likelihood(self) -> CompositionLikelihood:
        """The likelihood of the age samples."""
        return LIKELIHOODS[self.composition]

    @property
    def older_deviations(self) -> str:
        """How the first year's older ages depart from equilibrium, in the words of `deviations`."""
        chosen = self.initial_deviations or ("free" if self.initial == "free" else "like_recruits")
        return self.deviations if chosen == "like_recruits" else chosen

    @property
    def has_stock_recruit_curve(self) -> bool:
        """Whether recruitment falls at a low SSB."""
        if not isinstance(self.recruitment, str):
            given = {k: x for k, x in self.curve_settings.items() if x != "estimate"}
            return not stock_recruit.is_flat(self.recruitment, self.fixed | given)
        return not (self.recruitment == "beverton_holt" and self.steepness == 1)

    @property
    def by_spr(self) -> bool:
        """Whether status is judged by the first SPR target.

        That is the default without a stock-recruit curve, because MSY needs density dependence.
        """
        return not self.has_stock_recruit_curve if self.status is None else self.status == "spr"

    @property
    def varies(self) -> bool:
        """Whether recruitment deviations have a distribution, and so a sigma_r."""
        return self.deviations in ("penalised", "integrated")

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if causes := list(self._conflicts()):
            raise ValueError("; ".join(causes))
        return self

    def _conflicts(self) -> Iterator[str]:
        for name in _CURVE_SETTINGS:
            if getattr(self, name) is not None and name not in self.curve_settings:
                yield (
                    f"{name} would have no effect, as recruitment is {self.recruitment}. Remove it, or "
                    f"in Python pass {name}=None"
                )
        idle = [
            (
                self.sigma_r is not None and not self.varies,
                "sigma_r",
                f"deviations are {self.deviations}",
            ),
            (
                self.bias_correction != "none" and not self.varies,
                "bias_correction",
                f"deviations are {self.deviations}",
            ),
            (self.deviations == "none" and self.sum_to_zero, "sum_to_zero", "deviations are none"),
            (
                self.deviations == "none" and self.deviation_years,
                "deviation_years",
                "deviations are none",
            ),
            (self.exact_catch and self.catch_cv, "catch_cv", "the catch is exact"),
            (
                not self.exact_catch and self.shortfall_weight,
                "shortfall_weight",
                "the catch is fitted",
            ),
        ]
        yield from (f"{name} would have no effect, as {why}" for wrong, name, why in idle if wrong)
        if (
            self.recruitment == "beverton_holt"
            and isinstance(self.steepness, float)
            and self.steepness > 1
        ):
            yield "steepness cannot exceed 1 for beverton_holt"
        if self.sigma_r == "estimate" and self.deviations != "integrated":
            yield 'sigma_r needs deviations = "integrated" to be estimated: a penalty drives it to 0'
        if self.sum_to_zero and self.deviations == "integrated":
            yield "integrated deviations cannot be made to sum to zero"
        if self.deviations == "free" and not self.sum_to_zero:
            yield "free deviations need sum_to_zero = true, or nothing determines R0"
        if self.francis and self.composition != "multinomial":
            yield "francis and dirichlet_multinomial both weight the age samples. Keep one"
        if self.sigma_r == {}:
            yield "sigma_r needs at least one year"
        if len(set(self.spr)) < len(self.spr):
            yield "spr lists a value twice"
        if self.operating_model and (self.exact_catch or not self.varies):
            yield "an operating_model needs a fitted catch, and penalised or integrated deviations"
