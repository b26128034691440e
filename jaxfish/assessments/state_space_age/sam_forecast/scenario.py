"""One scenario of SAM's forecast, as the arguments of one call of its function `forecast`."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Literal, NamedTuple

import pydantic
from pydantic import Field

from jaxfish.management.targets import MOST_YEARS, Size
from jaxfish.settings.arguments import Arguments
from jaxfish.settings.common import Count
from jaxfish.settings.fields import Flag, listed

MISSING = "NA"
TARGETS = "fscale", "fval", "catchval", "catchval_exact", "landval", "nextssb", "cw_f"
FLEET_TARGETS = {"keep_catch": "catchval", "keep_f": "fval"}
"""The arguments that share a year's fishing among the fleets, each with the target that it keeps."""
PROCESS_SWITCHES = {
    "weight": "use_weight_model",
    "catch_weight": "use_catch_weight_model",
    "maturity": "use_maturity_model",
    "m": "use_mortality_model",
}
_SPAN = re.compile(r"\s*(\d{1,4})\s*(?::\s*(\d{1,4})\s*)?")


def _with_missing(given: object) -> object:
    """Return a vector in which None and NaN are written as R writes them, since TOML has no None."""
    if not isinstance(given, list | tuple):
        return listed(given)
    is_missing = (x is None or (isinstance(x, float) and math.isnan(x)) for x in given)
    return [MISSING if missing else x for x, missing in zip(given, is_missing, strict=True)]


def years_in(given: list[int | str]) -> list[int]:
    """Return the years that a list of years and of spans such as "2015:2024" names, in order."""
    years: set[int] = set()
    for item in given:
        if (match := _SPAN.fullmatch(str(item))) is None or int(match[2] or 9999) < int(match[1]):
            raise ValueError(f'{item!r} is neither a year nor a span such as "2015:2024"')
        years.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return sorted(years)


def _checked_years(given: list[int | str]) -> list[int | str]:
    """Refuse two distant years, which are a span in jaxfish's other settings but only two years in R."""
    first, *_, last = years_in(given) * 2
    if len(given) == 2 and all(isinstance(x, int) for x in given) and last - first > 1:
        raise ValueError(
            f'this could be two years or a span. Write "{first}:{last}" for the span, or '
            f'["{first}", "{last}"] for just those two'
        )
    return given


Vector = Annotated[
    list[Size | Literal["NA"]],
    pydantic.BeforeValidator(_with_missing),
    Field(min_length=1, max_length=MOST_YEARS),
]
Years = Annotated[
    list[Count | str],
    pydantic.BeforeValidator(lambda x: [*x] if isinstance(x, range) else listed(x)),
    Field(min_length=1),
    pydantic.AfterValidator(_checked_years),
]


class Target(NamedTuple):
    """One year's target.

    Attributes:
        kind: One of `TARGETS`.
        value: Its value.
        by_fleet: Each fleet's share of the catch and then each fleet's catch, with NaN for those that are
            not set, or None if the fleets keep the ratio of their F.
    """

    kind: str
    value: float
    by_fleet: tuple[float, ...] | None = None


class ScenarioArguments(Arguments):
    """The arguments that can differ between scenarios. One that is None takes SAM's default."""

    refused: ClassVar[Mapping[str, str]] = {
        "estimate": "The targets and the results are always medians.",
        "savesim": "The replicates are not saved. series.csv has their medians and intervals.",
        "cf.keep.fv.offset": "This is not supported. Give that fleet's catch in cf.cv.keep.fv.",
    }

    fscale: Vector | None = None
    fval: Vector | None = None
    catchval: Vector | None = None
    catchval_exact: Vector | None = Field(default=None, alias="catchval.exact")
    landval: Vector | None = None
    nextssb: Vector | None = None
    cw_f: Vector | None = Field(default=None, alias="cwF")
    keep_catch: list[Vector] | None = Field(default=None, alias="cf.cv.keep.cv")
    keep_f: list[Vector] | None = Field(default=None, alias="cf.cv.keep.fv")

    base_year: Count | None = Field(default=None, alias="year.base")
    biology_years: Years | None = Field(default=None, alias="ave.years")
    recruitment_years: Years | None = Field(default=None, alias="rec.years")
    selectivity_years: Years | None = Field(default=None, alias="overwriteSelYears")
    selectivity: list[Size] | None = Field(default=None, alias="customSel")
    weights_of_f: list[Size] | None = Field(default=None, alias="customWeights")
    has_noise_in_f: Flag | None = Field(default=None, alias="processNoiseF")
    lags_recruits: Flag | None = Field(default=None, alias="lagR")
    splits_catch: Flag | None = Field(default=None, alias="splitLD")
    adds_total_biomass: Flag | None = Field(default=None, alias="addTSB")
    use_weight_model: Flag | None = Field(default=None, alias="useSWmodel")
    use_catch_weight_model: Flag | None = Field(default=None, alias="useCWmodel")
    use_maturity_model: Flag | None = Field(default=None, alias="useMOmodel")
    use_mortality_model: Flag | None = Field(default=None, alias="useNMmodel")

    @property
    def length(self) -> int:
        """The number of years, of which the base year is the first."""
        return max(len(getattr(self, kind) or ()) for kind in TARGETS)

    def _values(self, t: int) -> dict[str, float]:
        """Return the targets that are stated for row `t`. A short vector is missing in the later years."""
        entries = ((kind, x) for kind in TARGETS for x in (getattr(self, kind) or [])[t : t + 1])
        return {kind: x for kind, x in entries if x != MISSING}

    def _fleet_rows(self, t: int) -> dict[str, tuple[float, ...]]:
        """Return the rows of shares and catches by fleet that say anything of row `t`."""
        rows = ((name, x) for name in FLEET_TARGETS for x in (getattr(self, name) or [])[t : t + 1])
        return {
            name: tuple(math.nan if x == MISSING else x for x in row)
            for name, row in rows
            if set(row) != {MISSING}
        }

    def targets(self) -> list[Target]:
        """Return each year's target. The scenario must have no `target_faults`."""
        return [
            Target(kind, value, next(iter(self._fleet_rows(t).values()), None))
            for t in range(self.length)
            for kind, value in self._values(t).items()
        ]

    def target_faults(self, base_year: int) -> Iterator[tuple[str, str]]:
        """Yield each year that lacks exactly one target, with the argument that is at fault."""
        names = self.names()
        if self.length < 2:
            yield (
                "fval",
                f"a scenario needs a target for the base year, {base_year}, and for at least one more. "
                f"Give {', '.join(names[x] for x in TARGETS)}.",
            )
        for t in range(self.length):
            kinds = [*self._values(t)]
            if len(kinds) != 1:
                stated = " and ".join(names[x] for x in kinds) or "none"
                yield (
                    names[next(x for x in (*kinds, *TARGETS) if getattr(self, x))],
                    f"each year needs one target, but entry {t + 1}, which is for {base_year + t}, has "
                    f'{stated}. Write "NA" in the other vectors.',
                )
            for name in self._fleet_rows(t):
                if FLEET_TARGETS[name] not in kinds:
                    yield (
                        names[name],
                        f"its row for {base_year + t} needs a {FLEET_TARGETS[name]} that year.",
                    )
        for name in (x for x in FLEET_TARGETS if len(getattr(self, x) or ()) > self.length):
            yield names[name], f"it has more rows than the scenario has years, {self.length}."
