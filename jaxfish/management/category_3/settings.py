"""The table `advice` of a category 3 stock. It is checked without JAX. See docs/category-3.md."""

import re
from collections.abc import Mapping
from typing import Annotated, Literal, Self

import pydantic
from pydantic import Field

from jaxfish.errors import InputError
from jaxfish.management.advice.points import standard_name
from jaxfish.management.advice.sag_fields import SagFields
from jaxfish.management.advice.settings import AmountByYear, FolderName
from jaxfish.management.advice.years import RecentYears
from jaxfish.management.category_3.equations import FORMULAS
from jaxfish.settings.common import Count, Keys
from jaxfish.settings.fields import Flag, Number, Positive, Strict, Text

Year = Annotated[Count, Field(ge=0, le=9999)]
FewYears = Annotated[Count, Field(ge=1, le=20)]
Share = Annotated[Number, Field(ge=0, le=1)]
Rate = Annotated[Share, Field(lt=1)]
Multiplier = Annotated[Positive, Field(le=5)]
Increase = Annotated[Number, Field(ge=0, le=5)]

_OTHER_RULES = {"2over3": "two_over_three", "lengthindicators": "lbi", "indicators": "lbi"}
_OTHER_KEYS = {
    **dict.fromkeys(("lfem", "lf=m", "l_ref"), "lref"),
    **dict.fromkeys(("h", "harvest_rate_target"), "harvest_rate"),
    **dict.fromkeys(("m/k", "mk"), "m_over_k"),
    **dict.fromkeys(("gamma", "f/m"), "f_over_m"),
    "i_trigger": "itrigger",
    "l_inf": "linf",
    "l_mat": "lmat",
    "l_c": "lc",
}
_IN_PERCENT = {"discard_rate_pct": "discard_rate", "discard_survival_pct": "discard_survival"}
_MULTIPLE_OF_LOWEST = re.compile(r"(\d+\.?\d*)\s*[x*]\s*(lowest index|iloss)", re.IGNORECASE)


def rule_named(given: object) -> str | None:
    """Return the standard name of a category 3 rule, or None if this names no such rule."""
    letters = re.sub(r"[\s_-]+", "", str(given).casefold())
    return ({name.replace("_", ""): name for name in FORMULAS} | _OTHER_RULES).get(letters)


def standard_key(key: object) -> str:
    """Return the standard name of a key, which a study may write in any case or as ICES's symbol."""
    name = standard_name(key)
    return _OTHER_KEYS.get(name, _IN_PERCENT.get(name, name))


def in_standard_spelling(table: Mapping[str, object], source: str) -> Keys:
    """Return one layer's table with standard keys, and with shares in place of percentages."""
    keys: Keys = {}
    for written, value in table.items():
        name = standard_key(written)
        if name == "m":
            raise InputError(
                f"{source}.{written}: this could be ICES's multiplier or natural mortality. Write "
                "multiplier, or give M/k as m_over_k."
            )
        if standard_name(written) in _IN_PERCENT and value is not None:
            if (
                isinstance(value, bool)
                or not isinstance(value, int | float)
                or not 0 <= value <= 100
            ):
                raise InputError(f"{source}.{written}: it should be a number from 0 to 100.")
            value /= 100
        if name == "itrigger" and (match := _MULTIPLE_OF_LOWEST.fullmatch(str(value).strip())):
            keys["itrigger"], name, value = None, "w", float(match[1])
        if name in keys:
            raise InputError(f"{source}.{written}: {name} is given twice.")
        keys[name] = value
    return keys


class Category3Settings(Strict):
    """The table `advice` for a rule without a model. A setting that is None takes a stated default."""

    rule: Annotated[str, pydantic.BeforeValidator(rule_named)]
    year: Year | None = None
    last_data_year: Year | None = None
    interval: Annotated[Count, Field(ge=1, le=10)] | None = None
    unit: Text | None = None
    check_units: Flag = True

    previous_advice: AmountByYear | None = None
    tac: AmountByYear | None = None
    catch_years: RecentYears | None = None
    previous: FolderName | None = None

    series: Text | None = None
    recent_years: FewYears | None = None
    earlier_years: FewYears | None = None
    index_years: FewYears | None = None
    allow_gaps: Flag = False
    itrigger: Positive | None = None
    iloss_year: Year | None = None
    w: Annotated[Positive, Field(le=20)] | None = None

    linf: Positive | None = None
    k: Annotated[Positive, Field(le=5)] | None = None
    lmat: Positive | None = None
    m_over_k: Annotated[Positive, Field(le=20)] | None = None
    f_over_m: Annotated[Number, Field(ge=0, le=10)] | None = None
    lref: Positive | None = None
    lc: Positive | None = None
    lc_years: RecentYears | None = None
    lc_method: Literal["pooled", "mean"] | None = None
    class_width: Positive | None = None
    length_classes: Literal["lower_bounds", "midpoints"] | None = None
    length_unit: Text | None = None

    harvest_rate: Positive | None = None
    harvest_rate_years: Annotated[list[Year], Field(min_length=1)] | RecentYears | None = Field(
        None, union_mode="left_to_right"
    )
    harvest_rate_multiplier: Multiplier | None = None

    multiplier: Multiplier | None = None
    stability_clause: Flag = True
    max_decrease: Share | None = None
    max_increase: Increase | None = None
    precautionary_buffer: Flag | None = None

    discard_rate: Rate | None = None
    discard_years: RecentYears | None = None
    discard_survival: Share | None = None
    previous_discard_rate: Rate | None = None
    sag: SagFields = Field(default_factory=dict)

    @pydantic.model_validator(mode="after")
    def _refuse_conflicts(self) -> Self:
        for lower, higher in ("lc", "lref"), ("lc", "linf"), ("lref", "linf"), ("lmat", "linf"):
            first, second = getattr(self, lower), getattr(self, higher)
            if first and second and first >= second:
                raise ValueError(
                    f"{lower} is {first:g}, but must be below {higher}, which is {second:g}. Are both in "
                    "the same unit?"
                )
        if self.previous_advice is not None and self.catch_years is not None:
            raise ValueError(
                "previous_advice and catch_years each give the catch from which the rule starts. Remove "
                "one of them"
            )
        return self
