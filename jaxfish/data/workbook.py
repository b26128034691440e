"""A table from a sheet of an .xlsx workbook. Formulas are never evaluated: their saved values are read."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxfish.data import layout, numbers, text
from jaxfish.data.table import OTHER_NAMES, Dialect, Row, Table, clean, key
from jaxfish.errors import InputError

SUFFIXES = ".xlsx", ".xlsm"
LARGEST_UNPACKED = 50 * 2**20
_MOST_SPANNED = 40_000_000  # cells, with the empty ones to the left of any that is formatted


class Sheet(NamedTuple):
    """One of a workbook's."""

    path: Path
    title: str


def is_workbook(path: Path) -> bool:
    """By its name."""
    return path.suffix.lower() in SUFFIXES


@contextlib.contextmanager
def _opened(path: Path, values: bool = True) -> Iterator[Any]:
    import openpyxl

    content = text.read_bytes(path)
    if not content.startswith(b"PK"):
        raise InputError(
            f"{path}: this is not an .xlsx workbook, or it has a password. Save it as one without."
        )
    try:
        with zipfile.ZipFile(
            io.BytesIO(content)
        ) as archive:  # which unpacks no more than it states
            if sum(x.file_size for x in archive.infolist()) > LARGEST_UNPACKED:
                raise InputError(
                    f"{path}: unpacked, it is larger than the limit of {LARGEST_UNPACKED >> 20} MB. "
                    "Save the tables as CSV."
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not read
            yield openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=values, keep_links=False
            )
    except InputError:
        raise
    except Exception as error:  # openpyxl lets out whatever its parsers raise
        raise InputError(f"{path}: not a readable .xlsx workbook ({error!r:.100}).") from None


def titles(path: Path) -> list[str]:
    """Those of its sheets that hold anything."""
    with _opened(path) as book:
        return [x.title for x in book.worksheets if any(any(row) for row in _cells(x, path))]


def sheet_for(path: Path, name: str, among: Sequence[str], lone: bool = True) -> Sheet | None:
    """The one that is named for this table or, if a `lone` one will do, the only one."""
    for names in (name,), OTHER_NAMES.get(name, ()):
        if len(alike := [x for x in among if key(x) in names]) > 1:
            raise InputError(
                f"{path}: the sheets {alike[0]} and {alike[1]} could each be the {name}. Call one "
                f"{name}, and rename the other."
            )
        if alike:
            return Sheet(path, alike[0])
    return Sheet(path, among[0]) if lone and len(among) == 1 else None


def no_sheet(path: Path, name: str, among: Sequence[str]) -> InputError:
    """The error for a table that is not there."""
    return InputError(f"{path}: needs a sheet called {name}; it has {', '.join(among) or 'none'}.")


def _cells(sheet: Any, path: Path, values: bool = True) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # the stated ones are often wrong
    spanned = 0
    for row in sheet.iter_rows(values_only=values):
        if (spanned := spanned + len(row) + 16) > _MOST_SPANNED:
            raise InputError(
                f"{path}: the sheet {sheet.title} spans more than the limit of {_MOST_SPANNED:,} cells. "
                "Delete its unused rows and columns."
            )
        yield row


def _refuse_unsaved(sheet: Sheet, source: str, blank: set[tuple[int, int]]) -> None:
    """A formula that no program has calculated would be read as an empty cell."""
    with _opened(sheet.path, values=False) as book:
        for line, row in enumerate(_cells(book[sheet.title], sheet.path, values=False), 1):
            for cell in (x for x in row if x.data_type == "f" and (line, x.column) in blank):
                raise InputError(
                    f"{source}, cell {cell.coordinate}: this formula has no saved value. Open the "
                    "workbook in a spreadsheet program, and save it."
                )


def _read_rows(sheet: Sheet, source: str) -> tuple[list[Row], set[tuple[int, int]]]:
    """Every row, and the cells that hold a number as text."""
    typed, blank = set[tuple[int, int]](), set[tuple[int, int]]()

    def rows(book: Any) -> Iterator[Row]:
        for line, row in enumerate(_cells(book[sheet.title], sheet.path, values=False), 1):
            cells = [""] * len(row)
            for i, cell in enumerate(row):
                if cell.value is not None:
                    cells[i] = clean(str(cell.value))
                    if isinstance(cell.value, str) and numbers.is_number(cells[i]):
                        typed.add((line, i))
                elif cell.data_type == "n" and hasattr(cell, "column"):
                    blank.add((line, cell.column))
            if layout.trimmed(cells):
                yield line, cells

    with _opened(sheet.path) as book:
        found = layout.filled(rows(book), source)
    if blank:
        _refuse_unsaved(sheet, source, blank)
    return found, typed


def read(sheet: Sheet, dialect: Dialect, anchor: Sequence[str]) -> Table:
    """Numbers that are stored as text have a decimal mark of their own."""
    source = f"{sheet.path}, sheet {sheet.title}"
    rows, typed = _read_rows(sheet, source)
    header = min(layout.headers(rows[: layout.HEADER_WITHIN], anchor), default=None)
    if header is None:
        raise layout.no_header(source, " ".join(rows[0][1]) if rows else None, anchor)
    first, *body = rows[header.at :]
    cells = [(line, row, i) for line, row in body for i in range(len(row)) if (line, i) in typed]
    mark = dialect.decimal or numbers.decimal_mark(((k, x[i]) for k, x, i in cells), False)
    if not isinstance(mark, str):
        raise InputError(f"{source}, row {mark[0]}: the text {numbers.doubt(mark[1])}")
    for line, row, i in cells:
        if (number := numbers.parse(row[i], mark)) is None:
            raise InputError(
                f"{source}, row {line}: the text {row[i]} is not a number with the decimal mark of "
                f"this sheet's other texts, '{mark}'."
            )
        row[i] = row[i] if row[i].isdigit() else repr(number)  # a label such as 07 stays
    # A table may begin in any column.
    margin = min(next(i for i, x in enumerate(row) if x) for _, row in [first, *body])
    found = Table(source, first[1][margin:], [(k, x[margin:]) for k, x in body], unit="row")
    across = None if header.across is None else header.across - margin
    return layout.arranged(found, across, anchor)
