"""A forecast's settings, which are checked without JAX. See docs/forecasts.md."""

from typing import Annotated, Any, Self

import pydantic
from pydantic import Field

from jaxfish.assessments.fields import Number, Positive, Strict, Text
from jaxfish.assessments.settings import Count, unknown

KINDS = "f", "f_fmsy", "f_last", "hockey_stick", "catch", "biomass", "b_bmsy"
NEEDING_POINTS = {"f_fmsy", "hockey_stick", "b_bmsy"}
Size = Annotated[Number, Field(ge=0)]
MOST_YEARS = 200


def _by_year(given: Any) -> Any:
    """`{f = [0.3, 0.2]}` is `[{f = 0.3}, {f = 0.2}]`."""
    found = []
    for table in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(table, dict) or len(table) != 1:
            raise ValueError(
                "a target is a table with one key, as {f = 0.3} and {catch = [900, 800]} are"
            )
        ((kind, values),) = table.items()
        if kind not in KINDS:
            raise ValueError(unknown("target", kind, KINDS))
        found += [{kind: x} for x in (values if isinstance(values, list | tuple) else [values])]
    return found


Targets = Annotated[
    list[dict[str, Size]],
    pydantic.BeforeValidator(_by_year),
    Field(min_length=1, max_length=MOST_YEARS),
]
"""One for each year. The last goes on."""

STANDARD: dict[str, list[dict[str, float]]] = {
    "No fishing": [{"f": 0.0}],
    "Status quo F": [{"f_last": 1.0}],
    "FMSY": [{"f_fmsy": 1.0}],
    "ICES hockey stick": [{"hockey_stick": 1.0}],
}


class ForecastSettings(Strict):
    """The table `forecast` of a study."""

    years: Annotated[Count, Field(ge=2, le=MOST_YEARS)] = 10
    replicates: Annotated[Count, Field(ge=1, le=20_000)] | None = None
    intermediate: Targets | None = None
    options: Annotated[dict[Text, Targets], Field(max_length=50)] = Field(default_factory=dict)
    catches: Annotated[list[Size], Field(max_length=50)] | None = None
    shares: dict[Text, Size] | None = None
    percentile: Annotated[Number, Field(gt=0, lt=100)] = 35.0
    trigger: Positive = 0.5
    limit: Size = 0.3
    max_f: Annotated[Positive, Field(le=3.5)] = 3.0

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.limit >= self.trigger:
            raise ValueError("limit must be below trigger")
        if self.shares is not None and abs(sum(self.shares.values()) - 1) > 1e-3:
            raise ValueError(f"shares add up to {sum(self.shares.values()):g}, and should to 1")
        for name in (k for k, x in self.options.items() if len(x) > self.years):
            raise ValueError(f"options.{name} has more targets than there are years, {self.years}")
        return self
