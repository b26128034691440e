"""Write the tables of an advice sheet as one workbook, with their numbers rounded as on the page."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxfish.results.sheet import Cell, ShownTable, printable

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_WIDEST, _NARROWEST = 70, 12  # These are widths of a column, in characters.
_LONGEST_TEXT = 32_767
_RED = "B00020"


def _number_format(text: str) -> str:
    """Return the format in which a spreadsheet shows a number as this text does."""
    decimals = len(text.rstrip("%").partition(".")[2])
    digits = ("#,##0" if "," in text else "0") + ("." + "0" * decimals if decimals else "")
    digits += "%" if text.endswith("%") else ""
    return f"+{digits};-{digits}" if text.startswith("+") else digits


def _append(
    sheet: "Worksheet",
    row: int,
    cells: Sequence[Cell],
    is_bold: bool = False,
    colour: str | None = None,
) -> None:
    from openpyxl.styles import Alignment, Font

    for column, shown in enumerate(cells, 1):
        if not shown.text:
            continue
        target = sheet.cell(row, column)
        if shown.number is None:
            target.value = printable(shown.text)[:_LONGEST_TEXT]
            target.data_type = "s"  # Text that begins with = must not become a formula.
            target.quotePrefix = shown.text.startswith(("=", "+", "-", "@"))
        else:
            target.value, target.number_format = shown.number, _number_format(shown.text)
        if is_bold:
            target.font = Font(bold=True, color=colour)
        if len(cells) > 1 and shown.number is None:
            side = "right" if shown.style == "n" else "left"
            target.alignment = Alignment(horizontal=side, vertical="top", wrap_text=True)


def _fill(sheet: "Worksheet", table: ShownTable, warning: str) -> None:
    from openpyxl.utils import get_column_letter

    rows: list[tuple[Sequence[Cell], bool]] = [
        ([Cell(table.section.title)], True),
        (table.header, True),
    ]
    for row in table.rows:
        rows += [([Cell(row.heading)], True)] if row.heading else []
        rows.append((row.cells, False))
    rows += [([Cell(x)], False) for x in (*table.footnotes, table.section.caption)]
    if warning:
        _append(sheet, 1, [Cell(warning)], True, _RED)
    for number, (cells, is_bold) in enumerate(rows, 2 if warning else 1):
        _append(sheet, number, cells, is_bold)
    for i in range(len(table.header)):
        longest = max((len(row.cells[i].text) for row in table.rows), default=0)
        width = min(max(longest + 2, _NARROWEST), _WIDEST)
        sheet.column_dimensions[get_column_letter(i + 1)].width = width


def workbook(opening: Sequence[str], tables: Sequence[ShownTable], warning: str) -> bytes:
    """Return a workbook with a sheet for the `opening` lines and one for each table.

    Any `warning` heads every sheet.
    """
    from openpyxl import Workbook
    from openpyxl.styles import Alignment

    book = Workbook()
    first = book.active
    first.title, first.column_dimensions["A"].width = "advice", 2 * _WIDEST
    for number, line in enumerate(filter(None, [warning, *opening]), 1):
        _append(first, number, [Cell(line)], number == 1, _RED if line == warning else None)
        first.cell(number, 1).alignment = Alignment(vertical="top", wrap_text=True)
    for table in tables:
        _fill(book.create_sheet(table.section.table), table, warning)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
