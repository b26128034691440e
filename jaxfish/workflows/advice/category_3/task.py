"""Open a category 3 study for `advice` or `check`, which includes applying its rule."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

from jaxfish.data import inventory
from jaxfish.data.inventory import Entry
from jaxfish.data.tables import text
from jaxfish.data.tables.table import Dialect
from jaxfish.management.category_3.settings import standard_key
from jaxfish.settings.common import Keys
from jaxfish.study import accounts, category_3
from jaxfish.study.category_3 import Category3Study
from jaxfish.study.sources import Sources
from jaxfish.workflows.advice.category_3.calculation import Calculation, calculate
from jaxfish.workflows.advice.category_3.worksheet import Worksheet
from jaxfish.workflows.advice.previous import EarlierAdvice
from jaxfish.workflows.advice.task import earlier_advice

_HARMLESS = (
    "check_units",
    "allow_gaps",
    "length_unit",
)  # These matter only where the data are faulty.


@dataclasses.dataclass(frozen=True)
class Category3Task:
    """A category 3 study with its rule's calculation, and the sheets of earlier years."""

    study: Category3Study
    calculation: Calculation
    earlier: EarlierAdvice
    repeatable = True

    @property
    def tables(self) -> dict[str, bytes]:
        """The content of each of the study's tables, by name."""
        dialect = Dialect(self.study.heading.decimal, self.study.heading.encoding)
        return {name: table.recorded(dialect) for name, table in self.study.read.items()}

    @property
    def originals(self) -> dict[str, bytes]:
        """The content of any workbook from which the tables came."""
        book = self.study.given.inputs.get("workbook")
        return {} if book is None else {"workbook": text.read_bytes(Path(book))}

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that was read."""
        return self.study.paths

    @property
    def inventory(self) -> tuple[Entry, ...]:
        """An entry for each part of the input."""
        return *self.study.entries, *self._advice_entries(), *self._later_rows()

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes on the input."""
        on_tables = (note for table in self.study.read.values() for note in table.notes)
        return *inventory.warnings(self.inventory), *on_tables

    def _advice_entries(self) -> Iterator[Entry]:
        """Yield an entry for each key of the table `advice`, by whether the calculation read it."""
        sheet, settings = self.calculation.sheet, self.study.settings
        read = {*sheet.read_keys, *_HARMLESS, *(["sag"] if sheet.formula.reads_index else [])}
        for entry in accounts.key_entries(self.study.given):
            table, _, key = entry.name.partition(".")
            if table != "advice" or not key:
                continue
            if standard_key(key) in read or getattr(settings, standard_key(key)) is None:
                yield inventory.used(
                    entry.source, "key", entry.name, "It is a setting of the rule."
                )
            else:
                reason = f"With the other settings and these data, it has no effect on {sheet.formula.title}."
                yield inventory.unused(entry.source, "key", entry.name, reason)
        are_used = "mean_length" in sheet.series or self.calculation.indicators is not None
        if sheet.lengths is not None and not are_used:
            reason = (
                "The rule does not need them. With linf and lmat, the sheet shows their indicators."
            )
            yield inventory.unused(self.study.read["lengths"].name, "rows", "all its rows", reason)

    def _later_rows(self) -> Iterator[Entry]:
        """Yield an entry for each table with data that the setting `last_data_year` leaves out."""
        study, last = self.study, self.study.settings.last_data_year
        years = {
            "catch": [*study.catches.catch],
            "index": study.index.years if study.index else [],
            "lengths": study.lengths.years if study.lengths else [],
        }
        for name, table in study.read.items():
            if last is not None and max(years[name], default=last) > last:
                reason = "The setting last_data_year leaves them out."
                yield inventory.unused(table.name, "rows", f"the years after {last}", reason)

    def resolved(self) -> Keys:
        """Return the settings. The output keeps what it needs of `previous`, and so stands for it."""
        advice = self.study.settings.model_dump(mode="json", exclude_defaults=True)
        advice |= {"previous": ".."} if "previous" in advice else {}
        return self.study.heading.model_dump(exclude_none=True) | {"advice": advice}


def open_category_3(given: Sources) -> Category3Task:
    """Read a study and apply its rule, so that every fault is found before anything is written."""
    study = category_3.read(given)
    earlier = earlier_advice(study.settings.previous, given.folder, given.overrides)
    return Category3Task(study, calculate(Worksheet(study, earlier)), earlier)
