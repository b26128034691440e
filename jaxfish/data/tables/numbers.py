"""Numbers as people write them: with a decimal point or comma, and perhaps grouped in thousands."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterable

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "-", "–", "—"])  # noqa: RUF001

_LONGEST = 400  # characters, which hold any double in full
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    mark, grouped = re.escape(mark), rf"[1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+"
    return re.compile(rf"[+-]?((\d+|{grouped})({mark}\d*)?|{mark}\d+)(e[+-]?\d+)?", re.ASCII)


_WRITTEN = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@functools.lru_cache(maxsize=4096)  # tables by age repeat a few numbers
def parse(cell: str, decimal: str) -> float | None:
    """Return the number, NaN if the cell is marked as missing, or None if it is neither."""
    if len(cell) > _LONGEST:
        return None
    cell = cell.lower()
    if cell in MISSING:
        return math.nan
    if not (decimal == "." and _PLAIN.fullmatch(cell)):
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
        if not _WRITTEN[decimal].fullmatch(cell):
            return None
        cell = re.sub(rf"[^\de+\-{decimal}]", "", cell).replace(",", ".")
    number = float(cell)
    return number if math.isfinite(number) else None


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, with either a decimal point or a decimal comma."""
    return any((x := parse(cell, mark)) is not None and not math.isnan(x) for mark in _WRITTEN)


def with_comma(cell: str) -> str:
    """Return a plain number with a decimal comma for its point; any other text as it is."""
    return cell.replace(".", ",") if parse(cell, ".") is not None and cell != "." else cell


def doubt(cell: str) -> str:
    """Return what to say of a number that `decimal_mark` could not settle."""
    return (
        f"{cell} could have a decimal mark or a thousands separator, and no other number settles it. "
        'Set decimal to "." or ",".'
    )


def decimal_mark(cells: Iterable[tuple[int, str]], point_is_usual: bool) -> str | tuple[int, str]:
    """Return the mark that these (line, cell) pairs use or, if they cannot settle it, a doubtful one.

    A cell such as 15,9 settles it. One such as 1,234 reads both ways; so does 1.234, except where a
    point is the usual mark. Cells that contradict the first to settle it then fail to parse.
    """
    doubtful = None
    for line, cell in cells:
        if "." not in cell and "," not in cell:
            continue
        point, comma = parse(cell, "."), parse(cell, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ","
        if point is not None and not math.isnan(point) and not (point_is_usual and "." in cell):
            doubtful = doubtful or (line, cell)
    return doubtful or "."
