"""The worksheet on which a rule is calculated step by step, with the basis of every number."""

import dataclasses
from typing import NamedTuple, NoReturn, cast

from jaxfish.data.biomass_index import BiomassIndex
from jaxfish.data.catch_history import CatchHistory
from jaxfish.data.length_frequencies import LengthFrequencies
from jaxfish.errors import InputError
from jaxfish.files import JsonObject
from jaxfish.management.category_3.equations import FORMULAS
from jaxfish.management.category_3.settings import Category3Settings
from jaxfish.results.sheet import Form
from jaxfish.study.category_3 import Category3Study
from jaxfish.workflows.advice import units
from jaxfish.workflows.advice.previous import EarlierAdvice

STATED = "It is set in the study."
_LONGEST_INTERVAL = 10
_CHECKED_YEARS = 2


class Step(NamedTuple):
    """One row of the calculation. `name` is its key in summary.json, and `quantity` its title."""

    group: str
    name: str
    quantity: str
    value: float
    form: Form
    basis: str


class Point(NamedTuple):
    """One reference point. `quantity` names the series with which it is compared."""

    point: str
    value: float
    basis: str
    quantity: str
    form: Form = "stated"


@dataclasses.dataclass
class _Watched:
    """Settings that note which of them are read, so that the inventory can name the others as unused."""

    _settings: Category3Settings
    _read: set[str]

    def __getattr__(self, name: str) -> object:
        self._read.add(name)
        return getattr(self._settings, name)


class Worksheet:
    """A stock's data as far as the last year that counts, and what has been worked out from them.

    Attributes:
        settings: The table `advice`. Read a setting only where it has an effect.
        read_keys: The settings that have been read.
        year: The first year of the advice.
        earlier: The records of the earlier sheets, latest first.
        steps: The rows of the calculation so far.
        points: The reference points so far.
        series: The yearly quantities for the summary table, by their columns.
        kept: What the next sheet takes from this one, so that a value that is set once stays as it is.
        cautions: What a working group should check before it uses the advice.
    """

    def __init__(self, study: Category3Study, sheets: EarlierAdvice) -> None:
        self.study, self.formula = study, FORMULAS[study.settings.rule]
        self.read_keys = {"rule", "previous", *(["series"] if study.index else [])}
        self.settings = cast(Category3Settings, _Watched(study.settings, self.read_keys))
        self.steps: list[Step] = []
        self.points: list[Point] = []
        self.series: dict[str, dict[int, float]] = {}
        self.kept: JsonObject = {}
        self.cautions: list[str] = []

        last = 9999 if self.settings.last_data_year is None else self.settings.last_data_year
        self.catches: CatchHistory = study.catches.until(last)
        self._index = study.index and study.index.until(last)
        self.lengths: LengthFrequencies | None = study.lengths and study.lengths.until(last)
        for name, data in ("index", self._index), ("lengths", self.lengths):
            if data is not None and not data.years.size:
                self.refuse("last_data_year", f"{study.source(name)} has nothing up to {last}.")
        self.interval = self.settings.interval or self.formula.interval
        self.year, self.year_basis = self._year()
        self.earlier = self._earlier(sheets)
        self.unit = self._unit()

    @property
    def index(self) -> BiomassIndex:
        """The biomass index of a rule that follows one."""
        assert self._index is not None
        return self._index

    @property
    def last_sheet(self) -> JsonObject:
        """The record of the latest earlier sheet, which is empty if there is none."""
        return self.earlier[0] if self.earlier else {}

    def refuse(self, key: str, cause: str) -> NoReturn:
        """Raise the error for a setting that does not suit the data."""
        raise InputError(f"advice.{key}: {cause}")

    def add(
        self, group: str, name: str, quantity: str, value: object, form: Form, basis: str
    ) -> float:
        """Add a row to the calculation, and return its value."""
        self.steps.append(Step(group, name, quantity, float(value), form, basis))  # type: ignore[arg-type]
        return self.steps[-1].value

    def value(self, name: str) -> float | None:
        """Return the value of a row of the calculation, if it has that row."""
        return next((step.value for step in self.steps if step.name == name), None)

    def check_for_jump(self, name: str, values: dict[int, float], factor: float = 8.0) -> None:
        """Add a caution if one of the newest values is this many times outside the range of all before it.

        That is how a year looks that was added to a table in another unit.
        """
        positive = [(year, x) for year, x in sorted(values.items()) if x > 0]
        for i in range(max(len(positive) - _CHECKED_YEARS, 1), len(positive)):
            (year, value), earlier = positive[i], [x for _, x in positive[:i]]
            if not min(earlier) / factor < value < max(earlier) * factor:
                self.cautions.append(
                    f"The {name} of {year} is {value:,.7g}, but before that it was from "
                    f"{min(earlier):,.7g} to {max(earlier):,.7g}. Check that all the years are in one unit."
                )

    def _year(self) -> tuple[int, str]:
        """Return the first year of the advice, and the reason for it."""
        fishery = [*self.catches.catch, *(self.lengths.years.tolist() if self.lengths else ())]
        surveys = self._index.years.tolist() if self._index else []
        last = max(fishery + surveys)
        if (year := self.settings.year) is not None:
            if year <= last:
                self.refuse(
                    "year",
                    f"it is {year}, but the data reach {last}. To repeat earlier advice, also set "
                    "last_data_year.",
                )
            return year, STATED
        remedy = "The setting year changes that."
        if fishery and last == max(fishery) + 1:
            return (
                last + 1,
                f"The survey of {last} is taken to be that of the interim year. {remedy}",
            )
        return last + 2, f"The data end in {last}, so {last + 1} is the interim year. {remedy}"

    def _earlier(self, sheets: EarlierAdvice) -> list[JsonObject]:
        """Return the records of the latest advice before this, which may have been for several years."""
        years = range(self.year, self.year - _LONGEST_INTERVAL, -1)
        records = next(filter(None, map(sheets.before, years)), [])
        if sheets.place is not None and not records:
            self.cautions.append(
                f"previous holds no advice from before {self.year}, so nothing is kept from it."
            )
        if records and not records[0]["converged"]:
            self.cautions += sheets.cautions(records[0]["year"] + 1)
        if records and (until := last_year_of(records[0])) >= self.year:
            self.cautions.append(
                f"The advice for {records[0]['year']} was to hold until {until}. A rule that is applied "
                "more often than it was tested for also applies its multiplier more often."
            )
        return records

    def _unit(self) -> str:
        named = {
            "the study's unit": self.study.heading.unit,
            "advice.unit": self.settings.unit,
            self.study.source("catch"): self.catches.unit,
            "the previous sheet": self.last_sheet.get("unit"),
        }
        stated = [(place, unit) for place, unit in named.items() if unit]
        for place, unit in stated[1:]:
            if units.standard_unit(unit) != units.standard_unit(stated[0][1]):
                self.refuse(
                    "unit",
                    f"the weights are in {stated[0][1]} by {stated[0][0]}, but in {unit} by {place}. Give "
                    "all of them in one unit.",
                )
        return units.unit_in_words(stated[0][1] if stated else None)


def last_year_of(record: JsonObject) -> int:
    """Return the last year for which an earlier sheet's advice holds."""
    return int(record["year"] + record.get("interval", 1) - 1)
