"""The table `refpoints`, which is checked without JAX. See docs/reference-points.md.

EqSim's arguments keep their names, in any case and with dots or underscores.
"""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Literal

import numpy as np
import pydantic
from pydantic import Field

from jaxfish.data.checks import OLDEST, spans
from jaxfish.management.advice.points import HIGHEST_F, AgreedPoints, Rate, standard_name
from jaxfish.management.advice.years import RecentYears, resolved_years
from jaxfish.management.targets import Size
from jaxfish.settings.arguments import Arguments
from jaxfish.settings.common import Count, unknown
from jaxfish.settings.fields import Flag, Number, Positive, Rising, Strict, listed

ESTIMATED = "blim", "bpa", "btrigger", "flim", "fp05", "fmsy", "fmsy_lower", "fmsy_upper"
"""The points that `refpoints` gives."""
FIXED_BREAKPOINT, SEGMENTED = "fixed_breakpoint", "Segreg"
_MODELS = {x.casefold(): x for x in ("Ricker", SEGMENTED, "Bevholt", FIXED_BREAKPOINT)}
_OTHER_MODEL_NAMES = {"segreg3": FIXED_BREAKPOINT, "beverton_holt": "Bevholt"}
FEWEST_PAIRS = 5
_FEWEST_FS, _MOST_FS = 7, 201
_MOST_OUTCOMES = (
    100_000_000  # This bounds the Fs times the replicates times the years that are kept.
)
USUAL_FS = 41
StockType = Literal[1, 2, 3, 4, 5, 6, "empirical"]
Correlation = Annotated[Number, Field(gt=-1, lt=1)]


def _model_names(given: object) -> object:
    names = listed(given)
    if not isinstance(names, list | tuple):
        return names
    known = _MODELS | _OTHER_MODEL_NAMES
    if wrong := [x for x in names if str(x).casefold() not in known]:
        raise ValueError(unknown("curve", str(wrong[0]), _MODELS.values()))
    return [*dict.fromkeys(known[str(x).casefold()] for x in names)]


def _point_names(given: object) -> object:
    names = listed(given)
    return [*map(standard_name, names)] if isinstance(names, list | tuple) else names


def _f_values(given: object) -> object:
    """Return the target Fs as a list, given that or a table such as {from = 0, to = 1, points = 41}."""
    if isinstance(given, np.ndarray):
        return given.tolist()
    if not isinstance(given, Mapping):
        return given
    table = {"from": 0, "points": USUAL_FS, **given}
    first, last, count = table["from"], table.get("to", ""), table["points"]
    are_numbers = isinstance(first, int | float) and isinstance(last, int | float)
    if len(table) != 3 or not are_numbers or type(count) is not int or not 0 < count <= _MOST_FS:
        raise ValueError(
            f"write it as {{from = 0, to = 1, points = 41}}, with at most {_MOST_FS} points"
        )
    return np.linspace(first, last, count).round(12).tolist()


def _rising_values(values: list[float]) -> list[float]:
    if (np.diff(values) <= 0).any():
        raise ValueError("each F must be higher than the one before")
    return values


FValues = Annotated[
    list[Annotated[Size, Field(le=HIGHEST_F)]],
    pydantic.BeforeValidator(_f_values),
    Field(min_length=_FEWEST_FS, max_length=_MOST_FS),
    pydantic.AfterValidator(_rising_values),
]


class RefitSettings(Strict):
    """The size of the simulations in which the assessment is refitted."""

    replicates: Annotated[Count, Field(ge=4, le=10_000)] = 20
    years: Annotated[Count, Field(ge=2, le=200)] = 20
    years_kept: Annotated[Count, Field(ge=1, le=200)] | None = None
    f_values: Annotated[Count, Field(ge=5, le=_MOST_FS)] = 6
    lag: Annotated[Count, Field(ge=0, le=3)] = 1

    @property
    def kept(self) -> int:
        """The number of final years that are pooled, which is by default half of them."""
        return self.years_kept or self.years // 2

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> "RefitSettings":
        if self.kept > self.years:
            raise ValueError("years_kept cannot exceed years")
        return self


def _refit_table(given: object) -> object:
    return ({} if given else None) if isinstance(given, bool) else given


class RefpointsSettings(Arguments):
    """The table `refpoints`. A point that is given here is held, and the others are estimated."""

    blim: Positive | None = None
    bpa: Positive | None = None
    btrigger: Positive | None = None
    flim: Rate | None = None
    fp05: Rate | None = None
    fmsy: Rate | None = None
    fmsy_lower: Rate | None = None
    fmsy_upper: Rate | None = None
    hold: Annotated[list[str], pydantic.BeforeValidator(_point_names)] | None = None
    check_units: Flag = True

    stock_type: StockType | None = None
    large_percentile: Annotated[Number, Field(ge=50, le=100)] = 90.0
    sigma_ssb: Annotated[Size, Field(le=2)] | None = None
    btrigger_basis: Literal["history", "bpa", "b5"] = "history"

    models: Annotated[list[str], pydantic.BeforeValidator(_model_names), Field(min_length=1)] = (
        Field(default_factory=lambda: ["Ricker", SEGMENTED, "Bevholt"])
    )
    flim_curves: Literal["fixed_breakpoint", "models"] = "fixed_breakpoint"
    breakpoint_search: Literal["local", "exact"] = "local"
    ssb_years_fitted: RecentYears | None = None
    remove_years: Annotated[list[Count], pydantic.BeforeValidator(listed)] = Field(
        default_factory=list
    )
    rhologrec: Flag | Correlation = Field(True, alias="rhologRec")
    recruitment_trim: tuple[Number, Number] = (3.0, -3.0)
    process_error: Flag = True

    bio_years: RecentYears = 5
    sel_years: RecentYears = 5
    bio_const: Flag = False
    sel_const: Flag = False
    yield_of: Literal["landings", "catch"] = "landings"

    fcv: Annotated[Size, Field(le=2)] = Field(0.212, alias="Fcv")
    fphi: Correlation = Field(0.423, alias="Fphi")
    ssbcv: Annotated[Size, Field(le=2)] = Field(0.0, alias="SSBcv")
    fscan: FValues | None = Field(None, alias="Fscan")
    nsamp: Annotated[Count, Field(ge=10, le=20_000)] = 1000
    nrun: Annotated[Count, Field(ge=20, le=1000)] = Field(200, alias="Nrun")
    years_kept: Annotated[Count, Field(ge=1)] = 50
    refit: Annotated[RefitSettings | None, pydantic.BeforeValidator(_refit_table)] = None

    refused: ClassVar[Mapping[str, str]] = {
        "extreme_trim": "it changes only EqSim's mean yield, and these points come from medians. Remove it.",
        "fpa": "Fpa is Fp05, so give fp05.",
    }

    @property
    def stated_points(self) -> dict[str, float]:
        """The points that this table gives, by their keys."""
        return {name: x for name in ESTIMATED if (x := getattr(self, name)) is not None}

    def fitted_years(self, years: np.ndarray) -> np.ndarray:
        """Return which of the pairs' years of SSB are fitted. `last` stands for the last of them."""
        chosen = ~np.isin(years, self.remove_years)
        if self.ssb_years_fitted is not None and len(years):
            chosen &= np.isin(years, resolved_years(self.ssb_years_fitted, int(years[-1])))
        return chosen

    def year_faults(self, first: int, last: int) -> Iterator[tuple[str, str]]:
        """Yield each setting whose years lie outside those of the catch, with the cause."""
        for name in "bio_years", "sel_years":
            years = resolved_years(getattr(self, name), last)
            if not years:
                yield name, "its first year is after its last."
            elif years[0] < first or years[-1] > last:
                yield name, f"it is {spans(years)}, but the catch runs from {first} to {last}."

    def pair_faults(self, years: np.ndarray) -> Iterator[tuple[str, str]]:
        """Yield each setting that does not suit the stock-recruit pairs of these years of SSB."""
        there = f"the pairs are of SSB in {spans(years) or 'no year'}"
        if absent := {*self.remove_years} - {*years.tolist()}:
            yield "remove_years", f"it has {spans(absent)}, but {there}."
        if (count := self.fitted_years(years).sum()) < FEWEST_PAIRS:
            cause = f"{count} stock-recruit pairs are left to fit, and {FEWEST_PAIRS} are needed"
            yield "ssb_years_fitted", f"{cause}. In all, {there}."

    def _conflicts(self) -> Iterator[str]:
        yield from AgreedPoints.model_construct(None, **self.stated_points)._conflicts()
        for name in self.hold or ():
            if name not in ESTIMATED:
                yield f"hold: {unknown('point', name, ESTIMATED)}"
            elif name in self.stated_points:
                yield f"{name} is given here, so hold cannot also take it from the table advice."
        held = {*self.stated_points, *(self.hold or ())}
        for setting, point, is_set in (
            ("stock_type", "blim", self.stock_type is not None),
            ("btrigger_basis", "btrigger", self.btrigger_basis != "history"),
        ):
            if is_set and point in held:
                yield f"{point} is held, so {setting} would have no effect. Remove one of the two."
        if self.sigma_ssb is not None and {"blim", "bpa"} <= held:
            yield "blim and bpa are held, so sigma_ssb would have no effect."
        if not min(self.recruitment_trim) <= 0 <= max(self.recruitment_trim):
            yield "recruitment_trim needs an upper and a lower limit in SDs, such as [3, -3]."
        if self.years_kept > self.nrun // 2:
            yield (
                f"The last {self.years_kept} years are kept, so Nrun must be at least {2 * self.years_kept} "
                "for the stock to forget its start. Raise it, or lower years_kept."
            )
        if len(self.fscan or range(USUAL_FS)) * self.nsamp * self.years_kept > _MOST_OUTCOMES:
            yield f"The Fs times nsamp times years_kept cannot exceed {_MOST_OUTCOMES:,}."


Age = Annotated[Count, Field(ge=0, le=OLDEST)]


class TableStockSettings(RefpointsSettings):
    """The table `refpoints` of a stock that comes as plain tables, with what a model would have known."""

    fbar_ages: Annotated[tuple[Age, Age], Rising] | None = None
    recruit_age: Age | None = None
    plus_group: Flag = True
