"""A table from a sheet of an .xlsx workbook. Formulas are never evaluated: their saved values are read."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxfish.data import inventory
from jaxfish.data.checks import spans
from jaxfish.data.inventory import Entry
from jaxfish.data.tables import layout, numbers, sheet_marks, text
from jaxfish.data.tables.sheet_marks import Formula, Marks, column_letter
from jaxfish.data.tables.table import (
    AGE,
    LENGTH,
    OTHER_NAMES,
    YEAR,
    Dialect,
    Row,
    Table,
    clean,
    key,
)
from jaxfish.errors import InputError

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell as SheetCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

SUFFIXES = ".xlsx", ".xlsm"
LARGEST_UNPACKED = 50 * 2**20
_MOST_SPANNED = 40_000_000  # This counts the empty cells to the left of any that is formatted.
_MOST_NAMED = 12
_TOTALS = "total", "totals", "sum"
_NUMBERED_LABELS = (*YEAR, *AGE, *LENGTH, "season", "quarter", "stock", "fleet", "series", "key")
_RECALCULATE = (
    "Open the workbook in a spreadsheet program, recalculate it (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 "
    "in LibreOffice) and save it."
)

Cell = tuple[int, int]
"""A row that counts from 1, and a column that counts from 0."""


class Sheet(NamedTuple):
    """One sheet of a workbook."""

    path: Path
    title: str


class _Contents(NamedTuple):
    """What a sheet holds.

    Attributes:
        rows: The rows that are not empty.
        typed: The cells that hold a number as text.
        not_available: The cells that hold #N/A.
        marks: Its formulas, hidden parts and merged ranges.
        is_hidden: Whether the sheet itself is hidden.
        is_stale: Whether the workbook is marked as not yet calculated.
    """

    rows: list[Row]
    typed: set[Cell]
    not_available: list[Cell]
    marks: Marks
    is_hidden: bool
    is_stale: bool


def is_workbook(path: Path) -> bool:
    """Tell by its name whether a file is a workbook."""
    return path.suffix.lower() in SUFFIXES


@contextlib.contextmanager
def _opened(path: Path, values: bool = True) -> Iterator[tuple["Workbook", zipfile.ZipFile]]:
    """Open a workbook and the archive that it is. Formulas give their saved `values`, or their text."""
    import openpyxl

    content = text.read_bytes(path)
    if not content.startswith(b"PK"):
        raise InputError(
            f"{path}: this is not an .xlsx workbook, or it has a password. Save it as one without."
        )
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            # An archive unpacks no more than it states.
            if sum(x.file_size for x in archive.infolist()) > LARGEST_UNPACKED:
                raise InputError(
                    f"{path}: unpacked, it is larger than the limit of {LARGEST_UNPACKED >> 20} MB. "
                    "Save the tables as CSV."
                )
            warnings.simplefilter(
                "ignore"
            )  # They are of styles and extensions, which are not read.
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=values, keep_links=False
            )
            yield book, archive
    except InputError:
        raise
    except Exception as error:  # openpyxl lets out whatever its parsers raise.
        raise InputError(f"{path}: not a readable .xlsx workbook ({error!r:.100}).") from None


def titles(path: Path) -> list[str]:
    """Return the titles of the sheets that hold anything, hidden or not."""
    with _opened(path, values=False) as (book, _):
        return [
            sheet.title
            for sheet in book.worksheets
            if any(x not in (None, "") for row in _cells(sheet, path) for x in row)
        ]


def sheet_for(path: Path, name: str, among: Sequence[str], lone: bool = True) -> Sheet | None:
    """Return the sheet that is named for a table or, if a `lone` one will do, the only one in view."""
    for names in (name,), OTHER_NAMES.get(name, ()):
        if len(alike := [x for x in among if key(x) in names]) > 1:
            raise InputError(
                f"{path}: the sheets {_listed(alike)} could each be the {name}. Put all of it on one "
                f"sheet called {name}. If one is so named and the rest are renamed, they are not used."
            )
        if alike:
            return Sheet(path, alike[0])
    if lone and len(among) > 1:
        with _opened(path) as (book, _):
            visible = [x for x in among if book[x].sheet_state == "visible"]
        table_names = {*OTHER_NAMES, *(x for names in OTHER_NAMES.values() for x in names)}
        among = among if any(key(x) in table_names for x in among) else visible
    return Sheet(path, among[0]) if lone and len(among) == 1 else None


def no_sheet(path: Path, name: str, among: Sequence[str]) -> InputError:
    """Return the error for a table that has no sheet."""
    return InputError(f"{path}: needs a sheet called {name}; it has {', '.join(among) or 'none'}.")


def _listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED:
        return f"{', '.join(names[:_MOST_NAMED])} and {len(names) - _MOST_NAMED:,} more"
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def _named(noun: str, names: Sequence[str]) -> str:
    return f"{noun if len(names) == 1 else noun + 's'} {_listed(names)}"


def _rows_in_words(lines: Sequence[int]) -> str:
    words = spans(lines)
    if not words.endswith(str(max(lines))):
        words += f" and others up to {max(lines)}"
    return f"{'row' if len(lines) == 1 else 'rows'} {words}"


def _cells(
    sheet: "ReadOnlyWorksheet", path: Path, values: bool = True
) -> Iterator[Sequence["SheetCell | str | float | None"]]:
    """Yield each row of a sheet, as its `values` or else as its cells."""
    sheet.reset_dimensions()  # The stated ones are often wrong.
    spanned = 0
    for row in sheet.iter_rows(values_only=values):
        if (spanned := spanned + len(row) + 16) > _MOST_SPANNED:
            raise InputError(
                f"{path}: the sheet {sheet.title} spans more than the limit of {_MOST_SPANNED:,} cells. "
                "Delete its empty rows and columns."
            )
        yield row


def _marks(sheet: "ReadOnlyWorksheet") -> Marks:
    with sheet._get_source() as xml:
        return sheet_marks.read(xml.read())


def _contents(sheet: Sheet, source: str) -> _Contents:
    typed, not_available = set[Cell](), list[Cell]()

    def rows(opened: "ReadOnlyWorksheet") -> Iterator[Row]:
        for line, row in enumerate(_cells(opened, sheet.path), 1):
            cells = [""] * len(row)
            for i, value in enumerate(row):
                if value is not None:
                    cells[i] = clean(str(value))
                    if cells[i].upper() == "#N/A":
                        not_available.append((line, i))
                    elif isinstance(value, str) and numbers.is_number(cells[i]):
                        typed.add((line, i))
            if layout.trimmed(cells):
                yield line, cells

    with _opened(sheet.path) as (book, archive):
        opened = book[sheet.title]
        filled, is_hidden = layout.filled(rows(opened), source), opened.sheet_state != "visible"
        is_stale = sheet_marks.awaits_calculation(archive)
        return _Contents(filled, typed, not_available, _marks(opened), is_hidden, is_stale)


def _formula_faults(formulas: Sequence[Formula], is_stale: bool, source: str) -> list[str]:
    """Return a message for formulas with no saved value, and one for those with only a placeholder."""
    faults = []
    if unsaved := [x.cells for x in formulas if x.saved is None]:
        faults.append(f"{source}, {_named('cell', unsaved)}: the formula has no saved value.")
    if zeros := [x.cells for x in formulas if x.is_zero and is_stale]:
        faults.append(
            f"{source}, {_named('cell', zeros)}: the formula has a saved value of 0, in a workbook "
            "that is marked as not yet calculated. XlsxWriter, for one, saves 0 for every formula."
        )
    return faults


def _check_formulas(sheet: Sheet, formulas: Sequence[Formula], is_stale: bool, source: str) -> None:
    """Refuse formulas that were never calculated, and name those on the other sheets too."""
    if faults := _formula_faults(formulas, is_stale, source):
        with _opened(sheet.path) as (book, _):
            for other in book.worksheets:
                if other.title != sheet.title:
                    place = f"{sheet.path}, sheet {other.title}"
                    faults += _formula_faults(_marks(other).formulas, is_stale, place)
        raise InputError("\n".join([*faults, _RECALCULATE]))


def _formulas_in_table(contents: _Contents, header_line: int) -> list[Formula]:
    """Return the formulas from the header down, except in the rows of totals at the end."""
    totals = set()
    for line, row in reversed(contents.rows):
        if key(next(filter(None, row))).rstrip(":") in _TOTALS:
            totals.add(line)
        elif any(map(numbers.is_number, row)):
            break
    return [x for x in contents.marks.formulas if x.row >= header_line and x.row not in totals]


def _convert_typed(body: list[Row], typed: set[Cell], dialect: Dialect, source: str) -> None:
    """Rewrite the numbers that are stored as text, which have a decimal mark of their own."""
    cells = [(line, row, i) for line, row in body for i in range(len(row)) if (line, i) in typed]
    mark = dialect.decimal or numbers.decimal_mark(((k, x[i]) for k, x, i in cells), False)
    if not isinstance(mark, str):
        raise InputError(f"{source}, row {mark[0]}: the text {numbers.doubt(mark[1])}")
    wrong = []
    for line, row, i in cells:
        if (number := numbers.parse(row[i], mark)) is None:
            wrong.append(f"{column_letter(i + 1)}{line} ({row[i]})")
        elif not row[i].isdigit():  # A label such as 07 stays as it is.
            row[i] = repr(number)
    if wrong:
        whose = "the setting decimal" if dialect.decimal else "this sheet's other texts"
        raise InputError(
            f"{source}, {_named('cell', wrong)}: the text is not a number with the decimal mark of "
            f"{whose}, '{mark}'."
        )


def _fill_merged(header: list[str], body: list[Row], marks: Marks, name: str) -> list[Entry]:
    """Repeat each label that is merged down a column, and return an entry for merged values.

    A merged value could be the sum of its cells or hold for each, so it stays in the first.
    """
    rows, values = dict(body), []
    for left, top, right, bottom in marks.merged:
        column = left - 1
        cell = "".join(rows.get(top, [])[column : column + 1])
        is_label = (
            not numbers.is_number(cell) or key("".join(header[column:][:1])) in _NUMBERED_LABELS
        )
        if cell and is_label:
            for line in range(top + 1, min(bottom, body[-1][0]) + 1):
                if row := rows.get(line):
                    row += [""] * (left - len(row))
                    row[column] = cell
        elif cell:
            values.append(f"{column_letter(left)}{top}:{column_letter(right)}{bottom}")
    if not values:
        return []
    detail = "A merged value counts only in its first cell, and the others are empty."
    return [inventory.assumed(name, "rows", _named("merged range", values), detail)]


def _unseen_entries(contents: _Contents, start: int, name: str) -> list[Entry]:
    """Return entries for what a reader of the sheet would not see, from the header, `rows[start]`, down."""
    entries, marks, rows = [], contents.marks, contents.rows[start:]
    shown = "Hidden cells are read like any others."
    if contents.is_hidden:
        entries.append(inventory.assumed(name, "rows", "all rows", f"The sheet is hidden. {shown}"))
    if lines := [line for line, _ in rows if line in marks.hidden_rows]:
        entries.append(inventory.assumed(name, "rows", f"hidden {_rows_in_words(lines)}", shown))
    columns = sorted(x for x in marks.hidden_columns if x <= layout.MOST_COLUMNS)
    width = max(len(row) for _, row in rows)
    filled = [x for x in columns if x <= width and any(any(row[x - 1 : x]) for _, row in rows)]
    if filled:
        part = _named("hidden column", [column_letter(x) for x in filled])
        entries.append(inventory.assumed(name, "rows", part, shown))
    if cells := [f"{column_letter(i + 1)}{k}" for k, i in contents.not_available if k > rows[0][0]]:
        detail = "#N/A was taken as a missing value. If a look-up failed, the fit goes without it."
        entries.append(inventory.assumed(name, "rows", _named("cell", cells), detail))
    return entries


def _formula_entries(formulas: Sequence[Formula], is_stale: bool, name: str) -> list[Entry]:
    if formulas and is_stale:
        detail = (
            "The workbook is marked as not yet calculated, so the saved values may be out of date."
        )
    elif len(formulas) > 1 and all(x.is_zero for x in formulas):
        detail = "Every formula has a saved value of 0, as if none had been calculated."
    else:
        return []
    cells = _named("cell", [x.cells for x in formulas])
    return [inventory.assumed(name, "rows", cells, f"{detail} {_RECALCULATE}")]


def _title_entries(rows: list[Row], name: str) -> list[Entry]:
    """Return the entry for the rows above the header. Only those that look like data need a warning."""
    if not rows:
        return []
    has_data = any(sum(map(numbers.is_number, row)) > 1 for _, row in rows)
    part = _rows_in_words([line for line, _ in rows])
    return [inventory.unused(name, "rows", part, "This is above the header.", has_data)]


def read(sheet: Sheet, dialect: Dialect, anchor: Sequence[str]) -> Table:
    """Return the table on a sheet, which has a column with one of the `anchor`'s titles."""
    source = f"{sheet.path}, sheet {sheet.title}"
    name, contents = f"{sheet.path.name}, sheet {sheet.title}", _contents(sheet, source)
    rows = contents.rows
    header = min(layout.headers(rows[: layout.HEADER_WITHIN], anchor), default=None)
    formulas = _formulas_in_table(contents, 0 if header is None else rows[header.at][0])
    _check_formulas(sheet, formulas, contents.is_stale, source)
    if header is None:
        raise layout.no_header(source, " ".join(rows[0][1]) if rows else None, anchor)
    first, *body = rows[header.at :]
    _convert_typed(body, contents.typed, dialect, source)
    entries = (
        *_title_entries(rows[: header.at], name),
        *_unseen_entries(contents, header.at, name),
        *_formula_entries(formulas, contents.is_stale, name),
        *_fill_merged(first[1], body, contents.marks, name),
    )
    # A table may begin in any column.
    margin = min(next(i for i, x in enumerate(row) if x) for _, row in [first, *body])
    body = [(line, row[margin:]) for line, row in body]
    table = Table(source, first[1][margin:], body, unit="row", inventory=entries)
    across = None if header.across is None else header.across - margin
    return layout.arranged(table, across, anchor)
