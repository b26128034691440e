"""What `advice` returns, writes and reads back."""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfish.files import JsonObject
from jaxfish.results import result_base, sag, sheet_workbook
from jaxfish.results.result import in_html, to_json
from jaxfish.results.sheet_result import (
    SheetResult,
    printed_tables,
    read_tables,
    shown_tables,
    tables_in_html,
)

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
TABLES = (
    *("options", "assumptions", "series", "status", "reference_points", "retrospective"),
    *("forecast_inputs", "comparison", "changes", "calculation", "indicators"),
    *("length_indicators", "length_frequencies"),
)
"""Every table that a sheet can have. Each rule makes only some of them."""
WORKBOOK, XML = "advice.xlsx", "sag.xml"
FILES = (*(f"{name}.csv" for name in TABLES), WORKBOOK, XML, "summary.json")
NOT_CONVERGED = "NOT CONVERGED. Do not use these numbers for advice."
_PRINTED = "options", "calculation", "indicators", "changes"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Advice(SheetResult):
    """The advice sheet of one stock.

    Attributes:
        summary: The content of summary.json. Its `sections` say how the tables are shown, its `labels`
            give the titles of the graphs, and `sag` holds the stock's fields in the XML file.
        tables: The unrounded content of each CSV file, by its name without the suffix.
    """

    @property
    def advice(self) -> float:
        """The advised catch, which is NaN if a failed fit gave no number."""
        return math.nan if self.summary["advice"] is None else float(self.summary["advice"])

    @property
    def options(self) -> "pd.DataFrame":
        """The catch scenarios, of which the first is the advice."""
        return self.tables["options"]

    def __repr__(self) -> str:
        lines = [*headlines(self), *(f"- {problem}" for problem in self.problems[:20])]
        lines += [f"Note: {note}" for note in self._input_notes()[:20]]
        for table, frame in printed_tables(self, _PRINTED):
            text = frame.set_index(frame.columns[0]).rename_axis(None).to_string()
            lines += ["", table.section.title, text, *table.footnotes]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        opening = in_html(headlines(self), self.problems + self._input_notes(), "")
        return opening + tables_in_html(self, _PRINTED)


def headlines(advice: Advice) -> list[str]:
    """Return the sheet's title with any failure to converge, and then the sentences of the advice."""
    verdict = "" if advice.converged else ", from a fit that did NOT CONVERGE"
    return [f"{advice.summary['heading']}{verdict}", *advice.summary["statements"]]


def files(advice: Advice) -> dict[str, bytes]:
    """Return the content of the sheet's files, by file name."""
    warning = "" if advice.converged else NOT_CONVERGED
    opening = [*headlines(advice), *advice.problems, *advice._input_notes()]
    contents = {f"{name}.csv": result_base.to_csv(x) for name, x in advice.tables.items()}
    contents[WORKBOOK] = sheet_workbook.workbook(opening, shown_tables(advice), warning)
    if "sag" in advice.summary:
        contents[XML] = sag.xml(advice.summary["sag"], advice.tables["series"], warning)
    return contents | {"summary.json": to_json(advice.summary)}


def table_records(tables: "dict[str, pd.DataFrame]") -> dict[str, list[str]]:
    """Return the names of each table's columns of text, which `load` needs in the summary as `tables`."""
    return {
        name: [x for x in table if any(isinstance(value, str) for value in table[x])]
        for name, table in tables.items()
    }


def load(folder: Path, summary: JsonObject) -> Advice:
    """Read an advice sheet back from its folder, given the content of its summary.json."""
    return Advice(summary, read_tables(folder, summary, TABLES))
