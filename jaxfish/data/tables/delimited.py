"""A table from a text file, as spreadsheets, R and people save it."""

import _csv
import csv
import dataclasses
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from jaxfish.data import inventory
from jaxfish.data.tables import layout, text
from jaxfish.data.tables.table import Dialect, Row, Table, clean
from jaxfish.errors import InputError

_SEPARATORS = ",;\t| "
_FILLED = re.compile(r'^[,;\t| "]*+[^\n]', re.MULTILINE)
_LONGEST_LINE = 2**20
_TALLEST = 20  # lines in a header, whose titles may be wrapped


def _lines(content: str, start: int) -> Iterator[str]:
    while start < len(content):
        end = content.find("\n", start) + 1 or len(content)
        yield content[start:end]
        start = end


def _split(lines: Iterable[str], separator: str) -> "_csv.Reader":
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(content: str, start: int, separator: str) -> Iterator[Row]:
    """Yield the rows that hold something, each with the line on which it begins."""
    reader, before, last = (
        _split(_lines(content, start), separator),
        content.count("\n", 0, start),
        0,
    )
    for row in reader:
        if any(row):
            yield before + last + 1, [*map(clean, row)]
        last = reader.line_num


def _first_row(content: str, start: int, separator: str) -> list[str]:
    """Return the first row's cells, or none if this separator leaves a quote open."""
    try:
        return [*map(clean, next(_split(islice(_lines(content, start), _TALLEST), separator)))]
    except csv.Error:
        return []


def _find_header(content: str, source: str, anchor: Sequence[str]) -> tuple[layout.Header, str]:
    """Return the header, with its place in the text, and the separator that shows it."""
    starts = [x.start() for x in islice(_FILLED.finditer(content), layout.HEADER_WITHIN)]
    candidates = []
    for separator in _SEPARATORS:
        rows = ((at, _first_row(content, at, separator)) for at in starts)
        top = [(at, x[: layout.MOST_COLUMNS + 1]) for at, x in rows if layout.trimmed(x)]
        candidates += [
            (x._replace(at=top[x.at][0]), separator)
            for x in layout.headers(top, anchor)
            # Between spaces, words are titles only if numbers bear that out or R has quoted them.
            if separator != " " or x.rank < 2 or (x.rank == 3 and content[top[x.at][0]] == '"')
        ]
    if not candidates:
        raise layout.no_header(source, next(_lines(content, starts[0])) if starts else None, anchor)
    return min(candidates, key=lambda x: x[0][:2])


def read(path: Path, dialect: Dialect, anchor: Sequence[str]) -> Table:
    """Return a text file's table. Titles above the header, empty rows and # comments are skipped."""
    source, saved = str(path), text.read_bytes(path)
    content, notes = text.decode(saved, source, dialect.encoding)
    if content.count("\n") > 2 * layout.MOST_ROWS:  # a sheet's million empty rows are let by
        layout.check_size(source, layout.MOST_ROWS + 1, 1)
    if any(x.end() - x.start() > _LONGEST_LINE for x in re.finditer(r"^.{9999,}", content, re.M)):
        raise InputError(f"{source}: a line is past the limit of {_LONGEST_LINE:,} characters.")
    try:
        header, separator = _find_header(content, source, anchor)
        rows = layout.filled(_rows(content, header.at, separator), source)
        if header.across is None:
            second = next(islice(_lines(content, header.at), 1, None), "")
            quoted = second.startswith('"') and second.count('"') <= 2 * len(rows[0][1])
            rows = layout.with_row_names(rows, quoted)
    except csv.Error as error:
        raise InputError(
            f"{source}: not readable as a table ({error}). Check its quotes."
        ) from None
    table = Table(source, rows[0][1], rows[1:], saved, dialect.decimal, separator == ",", (*notes,))
    if _FILLED.search(content, 0, header.at):
        reason = "They were taken to be a title."
        above = inventory.unused(path.name, "rows", "the lines above the header", reason, False)
        table = dataclasses.replace(table, inventory=(above,))
    return layout.arranged(table, header.across, anchor)
