"""What a sheet says about its cells besides their values: formulas, hidden parts and merged ranges.

openpyxl gives none of this in the streaming mode that large workbooks need, so it is read from the XML.
"""

import dataclasses
import io
import re
import zipfile
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_LAST_COLUMN = 16_384
_SIGNS = re.compile(rb'hidden=|mergeCell|[<:]f[ >/]|(?: ht|width)="0"')


class Formula(NamedTuple):
    """A formula's row, its cell or range such as B2, and its saved value as text, if it has one."""

    row: int
    cells: str
    saved: str | None

    @property
    def is_zero(self) -> bool:
        """Whether its saved value is 0, which some programs write for every formula."""
        return self.saved in ("0", "0.0")


@dataclasses.dataclass
class Marks:
    """The formulas, hidden parts and merged ranges of one sheet. Rows and columns count from 1."""

    formulas: list[Formula] = dataclasses.field(default_factory=list)
    hidden_rows: set[int] = dataclasses.field(default_factory=set)
    hidden_columns: set[int] = dataclasses.field(default_factory=set)
    merged: list[tuple[int, int, int, int]] = dataclasses.field(default_factory=list)
    """Each is the first column, the first row, the last column and the last row."""


def column_letter(column: int) -> str:
    """Return the letters of a column that counts from 1."""
    before, last = divmod(column - 1, 26)
    return (column_letter(before) if before else "") + chr(ord("A") + last)


def _tag(element: "Element") -> str:
    return str(element.tag).rpartition("}")[2]


def _is_true(value: str | None) -> bool:
    return value in ("1", "true")


def _is_hidden(element: "Element", size: str) -> bool:
    return _is_true(element.get("hidden")) or element.get(size) == "0"


def awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Tell whether the program that saved a workbook left its formulas for the next one to calculate."""
    from openpyxl.xml.functions import iterparse

    for name in archive.namelist():
        if name.rpartition("/")[2] == "workbook.xml":
            for _, element in iterparse(io.BytesIO(archive.read(name))):
                if _tag(element) == "calcPr":
                    is_unfinished = not _is_true(element.get("calcCompleted", "1"))
                    is_manual = element.get("calcMode") == "manual"
                    is_left = is_manual and not _is_true(element.get("calcOnSave", "1"))
                    return _is_true(element.get("fullCalcOnLoad")) or is_unfinished or is_left
    return False


def read(xml: bytes) -> Marks:
    """Return the marks in a sheet's XML."""
    from openpyxl.utils import range_boundaries
    from openpyxl.xml.functions import iterparse

    marks, row = Marks(), 0
    if not _SIGNS.search(xml):
        return marks
    for _, element in iterparse(io.BytesIO(xml)):
        tag = _tag(element)
        if tag == "row":
            row = int(float(element.get("r", row + 1)))
            if _is_hidden(element, "ht"):
                marks.hidden_rows.add(row)
            marks.formulas += _formulas(element, row)
            element.clear()
        elif tag == "col" and _is_hidden(element, "width"):
            first, last = (min(max(int(element.get(x)), 1), _LAST_COLUMN) for x in ("min", "max"))
            marks.hidden_columns.update(range(first, last + 1))
        elif tag == "mergeCell" and None not in (edges := range_boundaries(element.get("ref"))):
            marks.merged.append(edges)
    return marks


def _formulas(cells: "Element", row: int) -> list[Formula]:
    formulas = []
    for column, cell in enumerate(cells, 1):
        parts = {_tag(part): part for part in cell}
        if "f" in parts:
            name = cell.get("r") or f"{column_letter(column)}{row}"
            if parts["f"].get("t") == "array":
                name = parts["f"].get("ref", name)
            saved = parts["v"].text if "v" in parts else None
            if saved is None and cell.get("t", "n") != "n":
                saved = ""  # The formula gave an empty text.
            formulas.append(Formula(row, name, saved))
    return formulas
