"""A table of text cells from a file as it was saved, or from a DataFrame, with its line numbers."""

import csv
import dataclasses
import functools
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from jaxfish.data import numbers, text
from jaxfish.errors import InputError

YEAR = ("year", "yr", "years", "time", "yy", "timec", "timei")
AGE = ("age", "ages", "true_age")
LENGTH = ("length", "length_cm", "length_mm", "len", "size", "bin", "length_bin")
_SEPARATORS = ",;\t| "
_BLANK = _SEPARATORS + '"\n'
_HEADER_WITHIN = 50  # lines
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


Rows = tuple[list[str], list[Any]]
"""A table's header and rows, to write."""


class Dialect(NamedTuple):
    """What a user may state about files that leave it open."""

    decimal: str | None = None
    encoding: str | None = None


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells under named columns, one of which is the year, the age or the length."""

    source: str  # how messages name it
    header: list[str]
    rows: list[tuple[int, list[str]]]
    content: bytes  # as given, for the record
    decimal: str | None = "."  # None: to be worked out from the cells
    commas: bool = True  # whether it is comma-separated
    notes: tuple[str, ...] = ()
    unit: str = "line"

    def place(self, line: int) -> str:
        """Where a row is, for a message."""
        return f"{self.source}, {self.unit} {line}"

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that there is."""
        keys = [key(title) for title in self.header]
        name = next((name for name in names if name in keys), None)
        if name is not None and keys.count(name) > 1:
            rivals = " and ".join(t for t in self.header if key(t) == name)
            raise InputError(f"{self.source}: needs one {name} column, but has {rivals}.")
        return None if name is None else keys.index(name)

    def decimal_mark(self, columns: Sequence[int]) -> str:
        """The decimal mark of these numeric columns."""
        cells = ((line, row[i]) for line, row in self.rows for i in columns)
        mark = self.decimal or numbers.decimal_mark(cells, self.commas)
        if isinstance(mark, str):
            return mark
        raise InputError(
            f"{self.place(mark[0])}: {mark[1]} could have a decimal mark or a thousands separator, "
            'and no other number settles it. Set decimal to "." or ",".'
        )


@functools.lru_cache(maxsize=1024)
def key(title: str) -> str:
    """A column's title without its case, spacing or bracketed unit."""
    return re.sub(r"[\s._-]+", "_", re.sub(r"\s*[(\[].*[)\]]$", "", title).casefold()).strip("_")


def clean(cell: str) -> str:
    """A cell without its padding, or the guard that `to_csv` puts before a would-be formula."""
    cell = cell.strip().strip("\u200b")
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA) else cell


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(lines: list[str], source: str, anchor: Sequence[str]) -> tuple[int, str]:
    """The first line that has the anchor's column with a number under it, and its separator."""
    filled = list(
        islice(((at, x) for at, x in enumerate(lines) if x.strip(_BLANK)), _HEADER_WITHIN)
    )
    fallback = None
    for i, (at, line) in enumerate(filled):
        below = next((x for _, x in filled[i + 1 :] if not x.startswith("#")), "")
        for separator in _SEPARATORS:
            cells = [key(clean(cell).lstrip("# ")) for cell in next(_split([line], separator))]
            column = next((j for j, cell in enumerate(cells) if cell in anchor), None)
            if column is None or sum(map(bool, cells)) < 2:
                continue
            under = next(_split([below], separator))[column : column + 1]
            if under and clean(under[0])[:1].isdigit():
                return at, separator
            if separator != " ":  # its rows will be refused one by one, which says more
                fallback = fallback or (at, separator)
    if fallback is None:
        seen = f"It begins {filled[0][1].strip()[:60]!r}." if filled else "The file is empty."
        which = {AGE: "an age", LENGTH: "a length"}.get((*anchor,), "a year")
        raise InputError(f"{source}: found no header with {which} column and one more. {seen}")
    return fallback


def read(path: Path, dialect: Dialect, anchor: Sequence[str] = YEAR) -> Table:
    """Read a delimited text file. Titles above the header, empty rows and # comments are skipped."""
    source, content = str(path), text.read_bytes(path)
    decoded, notes = text.decode(content, source, dialect.encoding)
    lines = [line + "\n" for line in decoded.split("\n")]
    try:
        at, separator = _find_header(lines, source, anchor)
        reader = _split(lines[at:], separator)
        header = [clean(cell) for cell in next(reader)]
        header[0] = header[0].lstrip("# ")
        rows, last = [], reader.line_num
        for row in reader:
            line, last, cells = at + last + 1, reader.line_num, [clean(cell) for cell in row]
            if any(cells) and not _is_comment(cells):
                rows.append((line, cells))
    except csv.Error as error:
        raise InputError(
            f"{source}: not readable as a table ({error}). Check its quotes."
        ) from None
    table = Table(source, header, rows, content, dialect.decimal, separator == ",", tuple(notes))
    return _squared(table)


def _is_comment(cells: list[str]) -> bool:
    """A row that begins with # and holds no number; with one, it may be a series called #1."""
    return cells[0].startswith("#") and all(numbers.parse(x or "?", ".") is None for x in cells)


def _squared(table: Table) -> Table:
    """Make every row as long as the header, and drop row names and empty columns."""
    header, rows = table.header, table.rows
    if not rows:
        raise InputError(f"{table.source}: there are no rows under the header.")
    counted = all(row[0] == str(i) for i, (_, row) in enumerate(rows, 1))
    if (
        counted
        and len(rows) > 1
        and all(len(row) == len(header) + 1 and row[-1] for _, row in rows)
    ):
        header = ["", *header]  # R's write.table gives its row names no title
    named = [i for i, title in enumerate(header) if title and not title.startswith("Unnamed: ")]
    kept = set(named) | {0}
    for line, row in rows:
        if any(cell for i, cell in enumerate(row) if i not in kept):
            hint = " If numbers have decimal commas, separate with semicolons." * table.commas
            raise InputError(
                f"{table.place(line)}: there are more values than the header has titles.{hint}"
            )
        row += [""] * (len(header) - len(row))
    titles = [header[i] for i in named]
    folded = [title.casefold() for title in titles]
    if twice := next((t for t in titles if folded.count(t.casefold()) > 1), None):
        raise InputError(f"{table.source}: two columns are called {twice}.")
    kept_rows = [(line, [row[i] for i in named]) for line, row in rows]
    return dataclasses.replace(table, header=titles, rows=kept_rows)


def from_frame(frame: Any, name: str, anchor: Sequence[str] = YEAR) -> Table:
    """A table from a DataFrame, a Series indexed by year, or a dict of columns."""
    import pandas as pd

    source = f"The {name} table"
    try:
        if isinstance(frame, pd.Series):
            frame = frame.rename(frame.name or name).rename_axis(frame.index.name or anchor[0])
        frame = pd.DataFrame(frame)
        if any(frame.index.names):
            frame = frame.reset_index()
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} must be a path or a DataFrame ({error}).") from None
    header = [str(title).strip() for title in frame.columns]
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = [(i, [str(cell).strip() for cell in row]) for i, row in enumerate(cells, 1)]
    rows = [(i, row) for i, row in rows if any(row)]
    table = Table(source, header, rows, to_csv(header, cells), unit="row")
    if table.find(*anchor) is None:
        raise InputError(
            f"{source} has no {anchor[0]} column; its columns are {', '.join(header)}."
        )
    return _squared(table)


def from_rows(source: str, header: list[str], rows: Sequence[tuple[int, Sequence[Any]]]) -> Table:
    """A table of values from another kind of file, each row with its line there. NaN is missing."""
    cells = [(line, [str(x) if x == x else "" for x in row]) for line, row in rows]
    return Table(source, header, cells, to_csv(header, (row for _, row in rows)))


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """CSV with every digit kept, NaN left empty, and text that no spreadsheet takes for a formula."""

    def cells(row: Sequence[Any]) -> Iterator[Any]:
        for cell in row:
            if isinstance(cell, str):
                formula = cell.startswith(_FORMULA) and numbers.parse(cell, ".") is None
                yield "'" + cell if formula else cell
            else:
                yield cell if cell == cell else ""

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(cells, chain([header], rows)))
    return buffer.getvalue().encode()
