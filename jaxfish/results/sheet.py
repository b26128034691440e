"""The tables of an advice sheet as they are shown, which the page, the workbook and the terminal share.

A result keeps its tables unrounded. Its summary lists the `Section`s that say how each is to be shown.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from jaxfish.files import JsonObject
from jaxfish.results.rounding import ices_change, ices_rounded

if TYPE_CHECKING:
    import pandas as pd

Form = Literal[
    "text",
    "year",
    "amount",
    "ratio",
    "rate",
    "stated",
    "figures",
    "change",
    "probability",
    "mark",
    "by_row",
]
"""How a value is shown.

An amount is a weight or a number of fish. A ratio, which may be an F, gets ICES's rounding, and a stated
number such as an agreed point keeps its figures. A change and a probability are stored as shares and shown in
percent, the first with ICES's rounding. A mark is text that begins with one of `MARKS`. In a column `by_row`,
each row's entry in the column `form` decides. A measurement, such as an index, is shown in four `figures`.
A rate is an F before ICES's rounding, with three decimals or, if it is small, four.
"""
MARKS = {"✓": "pass", "!": "warn", "✗": "fail"}
_SMALL_RATE = 0.01
_NO_CHANGE = 5e-7  # A smaller change is the error of the search for a target.
_CONTROL_CHARACTERS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Column(NamedTuple):
    """One column of a table as it is shown. `name` is its title in the CSV file."""

    name: str
    title: str
    form: Form


class Section(NamedTuple):
    """One table of the sheet.

    Attributes:
        table: The table's name, which is also that of its CSV file.
        title: Its heading.
        columns: The columns that are shown, unless they are empty.
        caption: Sentences that go under it.
    """

    table: str
    title: str
    columns: Sequence[Column]
    caption: str = ""

    def as_record(self) -> JsonObject:
        """Return the section as summary.json holds it."""
        return self._asdict() | {"columns": [x._asdict() for x in self.columns]}

    @classmethod
    def from_record(cls, record: JsonObject) -> "Section":
        """Return the section that `as_record` gave."""
        columns = [Column(**x) for x in record["columns"]]
        return cls(record["table"], record["title"], columns, record["caption"])


class Cell(NamedTuple):
    """A value as it is shown.

    Attributes:
        text: What is printed.
        number: The rounded number that the text stands for, or None if the cell is text or empty.
        style: "n" for a number, the meaning of a mark, or nothing.
    """

    text: str
    number: float | None = None
    style: str = ""


class ShownRow(NamedTuple):
    """A row of cells, under the heading that it starts if it is the first of a group."""

    cells: list[Cell]
    heading: str = ""


class ShownTable(NamedTuple):
    """A table as it is shown. A row that has a remark refers to one of the numbered `footnotes`."""

    section: Section
    header: list[Cell]
    rows: list[ShownRow]
    footnotes: list[str]


def printable(text: str) -> str:
    """Return a user's text without the control characters that XML and workbooks cannot hold."""
    return _CONTROL_CHARACTERS.sub("\ufffd", text)


def cell(value: object, form: str, decimals: int = 0) -> Cell:
    """Return a value in one of the `Form`s. An amount has this many decimals."""
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return Cell("")
    if form in ("text", "mark") or isinstance(value, str):
        return Cell(str(value), None, MARKS.get(str(value)[:1], "") if form == "mark" else "")
    number = float(value)  # type: ignore[arg-type]
    if form == "year":
        text = f"{number:.0f}"
    elif form == "amount":
        text = f"{round(number, decimals) + 0.0:,.{decimals}f}"
    elif form == "rate":
        text = f"{number:.{4 if 0 < abs(number) < _SMALL_RATE else 3}f}"
    elif form == "stated":
        text = np.format_float_positional(number, 6, fractional=False, trim="-")
    elif form == "figures":
        text = f"{number:,.{max(3 - math.floor(math.log10(abs(number) or 1)), 0)}f}"
    elif form == "change":
        text = ices_change(100 * number if abs(number) > _NO_CHANGE else 0.0)
    elif form == "probability":
        text = f"{100 * number:.1f}%"
    else:
        text = ices_rounded(number)
    return Cell(text, float(text.rstrip("%").replace(",", "")) / (100 if "%" in text else 1), "n")


def shown_table(section: Section, table: "pd.DataFrame", decimals: int) -> ShownTable:
    """Return a table as it is shown. Its columns `group` and `remark` give any headings and footnotes."""
    records: list[Mapping[str, object]] = table.to_dict("records")

    def cells(column: Column) -> list[Cell]:
        forms = (str(x["form"]) if column.form == "by_row" else column.form for x in records)
        return [
            cell(x.get(column.name), form, decimals) for x, form in zip(records, forms, strict=True)
        ]

    every = ((x, cells(x)) for x in section.columns)
    columns = [(x, values) for x, values in every if any(y.text for y in values)]
    header = [Cell(x.title, None, "" if x.form in ("text", "mark") else "n") for x, _ in columns]
    footnotes = [*dict.fromkeys(x["remark"] for x in records if isinstance(x.get("remark"), str))]
    footnotes, rows, group = [str(x) for x in footnotes if x], [], ""
    for i, record in enumerate(records):
        first, *others = (values[i] for _, values in columns)
        if (remark := record.get("remark")) in footnotes:
            first = Cell(f"{first.text} [{footnotes.index(remark) + 1}]", None, first.style)
        previous, group = group, str(record.get("group", ""))
        rows.append(ShownRow([first, *others], group if group != previous else ""))
    return ShownTable(section, header, rows, [f"[{i}] {x}" for i, x in enumerate(footnotes, 1)])
