"""The settings of the category 3 rules in the closed loop, and of the length samples that some read."""

import math
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
import pydantic
from pydantic import Field

from jaxfish.management.advice.points import with_standard_names
from jaxfish.management.category_3 import equations
from jaxfish.management.category_3.equations import FORMULAS
from jaxfish.management.category_3.lengths import USUAL_M_OVER_K
from jaxfish.management.part import Part
from jaxfish.settings.biology import Share
from jaxfish.settings.common import Count
from jaxfish.settings.fields import Flag, Number, Positive, Strict

Size = Annotated[Number, Field(ge=0)]
Years = Annotated[Count, Field(ge=1, le=200)]
MOST_CLASSES = 500
_USUAL_CLASSES, _TAIL = 50, 4.0  # The classes reach this many SDs above Linf.


class GrowthCurve(Strict):
    """The parameters of von Bertalanffy growth in length."""

    linf: Positive
    k: Annotated[Positive, Field(le=5)]
    t0: Number = 0.0


class LengthSampleSettings(Strict):
    """The table `length_samples`, which says how the lengths in the catch are simulated."""

    fish: Annotated[Count, Field(ge=1, le=5000)] | Literal["all"] = 500
    cv: Annotated[Number, Field(ge=0.001, le=0.5)] = 0.1
    class_width: Positive | None = None
    growth: GrowthCurve | None = None
    first_age: Annotated[Count, Field(ge=0, le=200)] | None = None

    def classes(self, linf: float) -> np.ndarray:
        """Return the lower bounds of the classes. Their default width is a round number near Linf / 50."""
        return self.width(linf) * np.arange(self.count(linf))

    def width(self, linf: float) -> float:
        """Return the width of a class."""
        power = 10.0 ** math.floor(math.log10(linf / _USUAL_CLASSES))
        widths = (power * x for x in (1, 2, 5, 10))
        return self.class_width or min(
            widths, key=lambda x: abs(math.log(x * _USUAL_CLASSES / linf))
        )

    def count(self, linf: float) -> int:
        """Return the number of classes."""
        return math.ceil(min(linf * (1 + _TAIL * self.cv) / self.width(linf), 1e9))


class Category3Part(Part):
    """The settings that every category 3 rule has. One that is None takes the rule's usual value."""

    multiplier: Size | None = None
    stability_clause: Flag = True
    max_decrease: Share | None = None
    max_increase: Size | None = None
    multiplier_range: ClassVar[tuple[float, float]] = (0.3, 1.3)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The range over which `tune` searches the multiplier."""
        return {"multiplier": self.multiplier_range}

    @property
    def usual_timing(self) -> dict[str, int]:
        """ICES's interval for this rule, and the year between its last data and its advice."""
        return {"interval": FORMULAS[self.kind].interval, "lag": 1}

    @property
    def reads_index(self) -> bool:
        """Whether the rule follows an index."""
        return FORMULAS[self.kind].reads_index

    @property
    def reads_lengths(self) -> bool:
        """Whether the rule needs the lengths in the catch."""
        return "f" in FORMULAS[self.kind].factors

    def _without_effect(self) -> dict[str, tuple[str, ...]]:
        """Return the settings that another has made idle, by that other."""
        return (
            {} if self.stability_clause else {"stability_clause": ("max_decrease", "max_increase")}
        )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _in_any_case(cls, given: object) -> object:
        return with_standard_names(given)

    @pydantic.model_validator(mode="after")
    def _all_have_an_effect(self) -> Self:
        fields = type(self).model_fields
        for cause, names in self._without_effect().items():
            for name in (x for x in names if getattr(self, x) != fields[x].default):
                raise ValueError(f"{name} would have no effect, since {cause} is set")
        return self


class _WithTrend(Category3Part):
    recent_years: Years = equations.RECENT_YEARS
    earlier_years: Years = equations.EARLIER_YEARS


class _WithSafeguard(Category3Part):
    index_years: Years = 1
    itrigger: Positive | None = None
    w: Positive = equations.TRIGGER_OVER_LOWEST

    def _without_effect(self) -> dict[str, tuple[str, ...]]:
        return super()._without_effect() | ({"itrigger": ("w",)} if self.itrigger else {})


class _WithLengths(Category3Part):
    linf: Positive | None = None
    m_over_k: Positive = USUAL_M_OVER_K
    f_over_m: Size = 1.0


class _WithOneLc(_WithLengths):
    lc: Positive | None = None
    lref: Positive | None = None

    def _without_effect(self) -> dict[str, tuple[str, ...]]:
        idle: dict[str, tuple[str, ...]] = (
            {"lref": ("linf", "m_over_k", "f_over_m")} if self.lref else {}
        )
        return super()._without_effect() | idle


class _Rfb(_WithTrend, _WithSafeguard, _WithOneLc):
    pass


class _Rb(_WithTrend, _WithSafeguard):
    pass


class _Chr(_WithSafeguard, _WithOneLc):
    harvest_rate: Positive | None = None
    harvest_rate_years: Years | None = None
    multiplier_range = (0.0, 3.0)

    @property
    def reads_lengths(self) -> bool:
        return self.harvest_rate is None and self.harvest_rate_years is None

    def _without_effect(self) -> dict[str, tuple[str, ...]]:
        of_lengths, idle = ("lc", "lref", "linf", "m_over_k", "f_over_m"), super()._without_effect()
        if self.harvest_rate:
            return idle | {"harvest_rate": ("harvest_rate_years", *of_lengths)}
        return idle | ({"harvest_rate_years": of_lengths} if self.harvest_rate_years else {})


class _TwoOverThree(_WithTrend):
    precautionary_buffer: Flag = False


PARTS: dict[str, type[Part]] = {
    "rfb": _Rfb,
    "rb": _Rb,
    "chr": _Chr,
    "two_over_three": _TwoOverThree,
    "lbi": _WithLengths,
}
