"""The production model's settings, and what can be checked of them without any data."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import pydantic
from pydantic import Field

from jaxfish.data.checks import fold
from jaxfish.data.tables.table import STOCK
from jaxfish.data.tables.table import key as title_key
from jaxfish.settings.common import Key, ModelSettings, unknown, validate
from jaxfish.settings.fields import Flag, Names, Number, Positive, Range, Rising, Strict, Text
from jaxfish.settings.priors import Stated

PARAMETERS = ("r", "K", "shape", "initial_depletion", "process_sd", "q", "extra_sd")
BY_SERIES = ("q", "extra_sd")
DERIVED = ("MSY", "BMSY", "FMSY", "UMSY")  # F is a harvest rate, so UMSY is another name for FMSY
STATES, FLOWS = ("biomass", "depletion", "b_bmsy"), ("f", "f_fmsy")
SHAREABLE = ("r", "FMSY", "UMSY", "q", "extra_sd", "process_sd", "initial_depletion")
LATE = "late_biomass"
BOUNDS = {
    "r": (0.001, 2.0),
    "shape": (0.05, 20.0),
    "initial_depletion": (0.01, 5.0),
    "extra_sd": (1e-3, 5.0),
    "process_sd": (1e-3, 2.0),
}

Year = Annotated[int, Field(strict=True, ge=0, le=9999)]
FirstYear = Year | Literal["catch", "index"]
Estimable = Positive | Literal["estimate"]
Priors = dict[str, Literal["none"] | Stated]
Fixed = dict[str, Annotated[Number, Field(ge=0)]]
Timing = dict[str, Annotated[Number, Field(ge=0, le=1)]]


def capacity_bounds(largest_catch: float) -> tuple[float, float]:
    """Return the bounds of the carrying capacity K."""
    return largest_catch / 2, 1000 * largest_catch


class Sharing(Strict):
    """The settings for how stocks share one quantity, which docs/hierarchy.md describes."""

    within: Text | None = None
    sd: dict[Text, Estimable | Stated] = Field(default_factory=dict)

    @property
    def levels(self) -> dict[str, float | Literal["estimate"] | Stated]:
        """Each level's SD by name, with the level of the individual stocks last."""
        given = {title_key(name): x for name, x in self.sd.items()}
        between_stocks = given.pop(STOCK, "estimate")
        return given | {STOCK: between_stocks}

    @property
    def fixed(self) -> bool:
        """Whether every level's SD is fixed."""
        return all(isinstance(x, float) for x in self.levels.values())


def _shared(given: object) -> object:
    if isinstance(given, str | list | tuple):
        return {name: {} for name in ([given] if isinstance(given, str) else map(str, given))}
    return {} if given is False else given


class OwnSettings(Strict):
    """One stock's own settings, which override the study's."""

    labels: dict[Text, Text] = Field(default_factory=dict)
    shape: Estimable | None = None
    initial_depletion: Estimable | None = None
    first_year: FirstYear | None = None
    priors: Priors = Field(default_factory=dict)
    fixed: Fixed = Field(default_factory=dict)
    start: dict[str, Positive] = Field(default_factory=dict)
    bounds: dict[str, Range] = Field(default_factory=dict)
    timing: Timing = Field(default_factory=dict)


class ProductionSettings(ModelSettings):
    """The settings of the production model, which docs/production.md and docs/hierarchy.md describe."""

    optional_tables = ("se",)
    fixed_by_setting = ("shape", "initial_depletion")

    shape: Estimable = 2.0
    initial_depletion: Estimable | None = None
    process_error: Flag = True
    process_years: Annotated[tuple[Year, Year], Rising] | None = None
    process_limit: Positive | None = None
    integrate: Flag = True
    check_status: Flag = True
    use_cv: Flag | None = None
    first_year: FirstYear = "catch"
    series: Names | None = None
    fixed: Fixed = Field(default_factory=dict)
    start: dict[str, Positive] = Field(default_factory=dict)
    bounds: dict[str, Range] = Field(default_factory=dict)
    timing: Timing = Field(default_factory=dict)
    stock_columns: Names | None = None
    pool: Text | None = None
    stocks: dict[Text, OwnSettings] = Field(default_factory=dict)
    hierarchy: Annotated[dict[str, Sharing], pydantic.BeforeValidator(_shared)] = Field(
        default_factory=dict
    )

    @property
    def default_bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds of the parameters that do not depend on the data."""
        return BOUNDS

    @property
    def uses_cv(self) -> bool:
        """Whether the indices' CVs are used.

        By default they are, except in the classic fit with no process error and no priors, which
        estimates one SD for each series.
        """
        if self.use_cv is None:
            return self.process_error or self.default_priors or bool(self.priors)
        return self.use_cv

    @property
    def as_panel(self) -> bool:
        """Whether the stocks are given a common layout, and fitted by one compiled program."""
        return bool(self.hierarchy) or not self.integrate

    @property
    def has_hierarchy(self) -> bool:
        """Whether the stocks share priors, and so are fitted together."""
        return bool(self.hierarchy)

    @property
    def names_stocks(self) -> bool:
        """Whether a hierarchy or a stock's own settings depend on the names of the stocks."""
        return bool(self.hierarchy or self.stocks)

    def of(self, stock: str, source: str = "Settings") -> "ProductionSettings":
        """Return these settings with the named stock's own settings in place."""
        for name in (x for x in self.stocks if fold(x) == fold(stock)):
            given = {k: getattr(self, k) for k in self.model_fields_set - {"stocks"}}
            for k, x in self.stocks[name]:
                if x and k != "labels":
                    given[k] = getattr(self, k) | x if isinstance(x, dict) else x
            return validate(ProductionSettings, given, f"{source}, stocks.{name}")
        return self

    def first_depletion(self, first_year: int, late: bool = False) -> float | Literal["estimate"]:
        """Return the initial depletion, or "estimate".

        Unless it is set, it is estimated if a prior informs it, and is 1 if none does. `late` says that
        the model starts after the catch does. A prior on `late_biomass` then always makes it estimated.
        """
        if late and LATE in self.priors:
            return "estimate"
        if self.initial_depletion is not None:
            return self.initial_depletion
        prior = self.priors.get("initial_depletion", "default" if self.default_priors else "none")
        dated = {Key(name, str(first_year)) for name in ("depletion", "b_bmsy")}
        return "estimate" if prior != "none" or dated & set(map(Key.parse, self.priors)) else 1.0

    @pydantic.model_validator(mode="after")
    def _names(self) -> Self:
        for table, text, key, value in self.named():
            if cause := self._fault(table, key, value):
                raise ValueError(f"{table}.{text}: {cause}")
        if {"FMSY", "UMSY"} <= self.priors.keys():
            raise ValueError("priors: FMSY and UMSY are the same quantity. Keep one.")
        if faults := [*self._conflicts(), *self._unshareable()]:
            where, cause = faults[0]
            raise ValueError(f"{where}: {cause}")
        return self

    def _conflicts(self) -> Iterator[tuple[str, str]]:
        given = {"process_years": self.process_years, "process_limit": self.process_limit}
        for name in (x for x, on in (given | {"integrate": not self.integrate}).items() if on):
            if not self.process_error:
                yield name, "this has no effect when process_error is false"
        if self.groups and self.as_panel:
            yield "groups", "these cannot go with hierarchy, or with integrate = false"
        if not self.integrate and self.method == "nuts":
            yield "integrate", "nuts samples the states, so this must be true"
        if self.process_limit and self.method == "nuts":
            yield (
                "process_limit",
                "the sampler cannot keep within a limit. Removing it leaves the process errors unbounded",
            )
        if len(set(map(fold, self.stocks))) < len(self.stocks):
            yield "stocks", "two of the names differ only in case or spacing"

    def _unshareable(self) -> Iterator[tuple[str, str]]:
        seen: list[Key] = []
        for text, sharing in self.hierarchy.items():
            where, (name, element) = f"hierarchy.{text}", Key.parse(text)
            if name not in SHAREABLE:
                yield where, unknown("quantity to share", name, SHAREABLE)
            if element is not None and name not in BY_SERIES:
                yield where, f"{name} is a single number, and takes no brackets"
            if name == "process_sd" and not self.process_error:
                yield where, "there is no process_sd when process_error is false"
            key = Key("r" if name.endswith("MSY") else name, element)
            if any(x.same(key) or (x.name == key.name and None in (x[1], element)) for x in seen):
                yield where, "an earlier entry shares this already"
            seen.append(key)
            if title_key(sharing.within or "") in sharing.levels or "all" in sharing.levels:
                yield where, "a level in sd must have several groups within each hierarchy"
            if not self.integrate and not sharing.fixed:
                yield f"{where}.sd", "the joint mode of an SD is 0, so give each level a number"

    def _fault(self, table: str, key: Key, value: object) -> str | None:
        name, element = key
        yearly = STATES + FLOWS if table == "priors" else ()
        scalars = (*PARAMETERS, *DERIVED, LATE) if table == "priors" else PARAMETERS
        if name not in scalars + yearly:
            return unknown("quantity", name, [*scalars, *(f"{x}[YEAR]" for x in yearly)])
        if name in yearly and not (element or "").isdecimal():
            return f"say which year, as in {name}[1990]."
        if table == "groups" and name not in BY_SERIES:
            return f"a group's members come from {' and '.join(BY_SERIES)}."
        if element is not None and name not in yearly + BY_SERIES:
            return f"{name} is a single number, and takes no brackets."
        if value == "none" and name not in PARAMETERS:
            return f"{name} has no default prior to remove."
        if name == "process_sd" and not self.process_error:
            return "there is no process_sd when process_error is false."
        if table == "fixed":
            if name in ("shape", "initial_depletion"):
                return f"write {name} = {value:g} among the main settings."
            return f"{name} must be positive." if value == 0 and name != "extra_sd" else None
        if table == "bounds":  # They also say where a fixed value may lie.
            return None
        held = {Key.parse(text) for text in self.fixed}
        if value != "none" and held & {key, Key(name, None)}:
            return f"{name} is fixed, so this would have no effect."
        chosen = getattr(self, name, None) if name in ("shape", "initial_depletion") else None
        if value != "none" and isinstance(chosen, float):
            return f'{name} is fixed at {chosen:g}, so this would have no effect. Set {name} = "estimate".'
        return None
