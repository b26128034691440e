"""The production model's settings, and what can be checked of them without JAX."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import Field

from jaxfish.assessments.fields import Flag, Number, Positive, Range
from jaxfish.assessments.settings import Key, ModelSettings, unknown
from jaxfish.data.checks import fold
from jaxfish.data.stocks import Stock, read_stocks
from jaxfish.data.table import Table
from jaxfish.errors import InputError

PARAMETERS = ("r", "K", "shape", "initial_depletion", "process_sd", "q", "extra_sd")
BY_SERIES = ("q", "extra_sd")
DERIVED = ("MSY", "BMSY", "FMSY", "UMSY")  # F is a harvest rate, so UMSY is another name for FMSY
STATES, FLOWS = ("biomass", "depletion", "b_bmsy"), ("f", "f_fmsy")


class ProductionSettings(ModelSettings):
    """See docs/production.md."""

    shape: Positive | Literal["estimate"] = 2.0
    initial_depletion: Positive | Literal["estimate"] | None = None
    process_error: Flag = True
    use_cv: Flag | None = None
    fixed: dict[str, Annotated[Number, Field(ge=0)]] = Field(default_factory=dict)
    start: dict[str, Positive] = Field(default_factory=dict)
    bounds: dict[str, Range] = Field(default_factory=dict)
    timing: dict[str, Annotated[Number, Field(ge=0, le=1)]] = Field(default_factory=dict)

    @property
    def uses_cv(self) -> bool:
        """The classic fit, with no process error and no priors, estimates one SD for each series."""
        if self.use_cv is None:
            return self.process_error or self.default_priors or bool(self.priors)
        return self.use_cv

    def first_depletion(self, first_year: int) -> float | Literal["estimate"]:
        """Unless it is set, initial depletion is estimated if a prior informs it, and 1 if none does."""
        if self.initial_depletion is not None:
            return self.initial_depletion
        own = self.priors.get("initial_depletion", "default" if self.default_priors else "none")
        dated = {Key(name, str(first_year)) for name in ("depletion", "b_bmsy")}
        return "estimate" if own != "none" or dated & set(map(Key.parse, self.priors)) else 1.0

    @pydantic.model_validator(mode="after")
    def _names(self) -> Self:
        for table, text, key, value in self.named():
            if cause := self._fault(table, key, value):
                raise ValueError(f"{table}.{text}: {cause}")
        if {"FMSY", "UMSY"} <= self.priors.keys():
            raise ValueError("priors: FMSY and UMSY are the same quantity. Keep one.")
        return self

    def _fault(self, table: str, key: Key, value: Any) -> str | None:
        name, element = key
        yearly = STATES + FLOWS if table == "priors" else ()
        scalars = PARAMETERS + DERIVED if table == "priors" else PARAMETERS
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
        held = {Key.parse(text) for text in self.fixed}
        if value != "none" and held & {key, Key(name, None)}:
            return f"{name} is fixed, so this would have no effect."
        chosen = getattr(self, name, None) if name in ("shape", "initial_depletion") else None
        if value != "none" and isinstance(chosen, float):
            return f'{name} is fixed at {chosen:g}, so this would have no effect. Set {name} = "estimate".'
        return None

    def stocks(self, tables: Mapping[str, Table], source: str) -> list[Stock]:
        """The stocks in these tables. Settings that do not fit them are refused."""
        stocks = read_stocks(tables["catch"], tables["index"], self.stock)
        series = {fold(index.name): index.name for stock in stocks for index in stock.indices}
        wanted: list[tuple[str, str | None]] = [(f"timing.{name}", name) for name in self.timing]
        wanted += [(f"{t}.{x}", k.element) for t, x, k, _ in self.named() if k.name in BY_SERIES]
        for where, name in wanted:
            if name is not None and fold(name) not in series:
                raise InputError(f"{source}, {where}: {unknown('series', name, series.values())}")
        for stock in stocks:
            for where, cause in self._misfits(stock):
                raise InputError(f"{source}, {where}: {cause}")
        return stocks

    def _misfits(self, stock: Stock) -> Iterator[tuple[str, str]]:
        first, last = int(stock.years[0]), int(stock.years[-1])
        for table, text, (name, element), value in self.named():
            where = f"{table}.{text}"
            if name in STATES + FLOWS:
                year, end = int(element or 0), last + (name in STATES)
                if not first <= year <= end:
                    yield where, f"{name} runs from {first} to {end}."
                if name in FLOWS and stock.catch[year - first] == 0:
                    yield where, f"nothing was caught in {year}, so {name} is zero."
            if name == "initial_depletion" and value != "none" and self.first_depletion(first) == 1:
                yield where, 'with no prior it is fixed at 1. Set initial_depletion = "estimate".'
            if (table, name, value) == ("fixed", "extra_sd", 0):
                for index in stock.indices:
                    chosen = element is None or fold(element) == fold(index.name)
                    if chosen and not (self.uses_cv and index.log_sd.all()):
                        yield where, f"{index.name} needs a CV in use in every year for this."
        timing = {fold(name): shift for name, shift in self.timing.items()}
        for index in stock.indices:
            if fold(index.name) in timing and (index.time % 1).any():
                yield (
                    f"timing.{index.name}",
                    "its years already have fractions. Use one or the other.",
                )
            if index.time[-1] + timing.get(fold(index.name), 0) > last + 1:
                yield f"timing.{index.name}", f"a survey during {last + 1} needs that year's catch."

    def timed(self, stock: Stock) -> Stock:
        """The stock with each series moved to its time of year."""
        timing = {fold(name): shift for name, shift in self.timing.items()}
        indices = tuple(
            dataclasses.replace(x, time=np.round(x.time + timing.get(fold(x.name), 0), 12))
            for x in stock.indices
        )
        return dataclasses.replace(stock, indices=indices) if timing else stock
