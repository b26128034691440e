"""Finding the table among the cells of a file or a sheet, whichever way its years run."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxfish.data import inventory
from jaxfish.data.tables import numbers, years
from jaxfish.data.tables.table import AGE, LENGTH, YEAR, Row, Table, key
from jaxfish.errors import InputError

MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 1_500_000, 2000, 6_000_000
HEADER_WITHIN = 50  # rows that are not empty
_CALENDAR_YEAR = re.compile(
    r"[xy]?((?:1[5-9]|2[01])\d\d(?:[.,]\d+)?)(?:/\d\d(?:\d\d)?)?", re.IGNORECASE
)
_UNTITLED = re.compile(r"(unnamed:_\d+|x|v1|1)?")  # R and pandas give these for an empty title.
_YEAR_BY_VALUES = ("season", "fishing_season", "date", "period")
_NAMING = ("", "series", "name", "variable", "quantity", "index", "survey")  # a column of titles
_ERROR = re.compile(r"(.*_)?(cv|sd|se)|(cv|sd|se)_.*")
_TOTAL = ("total", "totals", "sum")


class Header(NamedTuple):
    """Where one is. `rank` is 0 for the surest."""

    rank: int
    at: int
    across: int | None = None  # the first column of years, if they run across the page


def _is_word(cell: str) -> bool:
    return not (cell[:1].isdigit() or numbers.is_number(cell) or cell.lower() in numbers.MISSING)


def _title(cell: str) -> str:
    return key(cell.lstrip("# "))


def _across(cells: list[str], anchor: Sequence[str]) -> int | None:
    """Where a run of years begins that fills the rest of the row; or of ages, after their title."""
    if len(cells) > 3 and _title(cells[0]) in anchor:
        counted = all(x[:1].isdigit() and numbers.is_number(x.removesuffix("+")) for x in cells[1:])
        if counted and (anchor != YEAR or _CALENDAR_YEAR.fullmatch(cells[1])):
            return 1
    matches = [_CALENDAR_YEAR.fullmatch(x) for x in cells]
    first = next((i for i, x in enumerate(matches) if x), len(cells))
    run = [float(x[1].replace(",", ".")) for x in matches[first:] if x]
    steps = {b > a for a, b in pairwise(run)}
    labels = not any(x[:1].isdigit() for x in cells[:first])
    whole = len(run) == len(cells) - first > 2 and len(steps) == 1
    return first if anchor == YEAR and whole and labels else None


def headers(top: Sequence[Row], anchor: Sequence[str]) -> Iterable[Header]:
    """Return the rows that could be the header. The surest has the anchor's title over a number."""
    for i, (_, cells) in enumerate(top):
        column = next((j for j, cell in enumerate(cells) if _title(cell) in anchor), None)
        named = column is not None and sum(map(bool, cells)) > 1
        below = next((x for _, x in top[i + 1 :] if not x[0].startswith("#")), [])
        if named and "".join(below[column:][:1])[:1].isdigit():
            yield Header(0, i)
        elif below and (across := _across(cells, anchor)) is not None:
            yield Header(1, i, across)
        elif named:  # its rows will be refused one by one, which says more
            yield Header(2, i)
        elif anchor == YEAR and _heads_untitled_years(cells, [x for _, x in top[i + 1 : i + 4]]):
            yield Header(3, i)


def _heads_untitled_years(cells: list[str], below: Sequence[list[str]]) -> bool:
    """Return whether a row is the header of a table whose first column holds years without saying so."""
    if len(below) < 3 or not all(years.is_year(row[0]) for row in below):
        return False
    if all(map(_is_word, cells)) and max(map(len, below)) == len(cells) + 1:
        return True  # R writes no title at all over its row names.
    return len(cells) > 1 and (key(cells[0]) in _YEAR_BY_VALUES or _is_untitled(cells[0]))


def _is_untitled(title: str) -> bool:
    return title != "1" and bool(_UNTITLED.fullmatch(key(title)))


def _with_year_title(table: Table, anchor: Sequence[str]) -> Table:
    """Give the first column the title year, if no column has such a title."""
    if anchor != YEAR or table.find(*anchor) is not None:
        return table
    has_no_cell = max(len(row) for _, row in table.rows) > len(table.header)
    if has_no_cell and _is_word(table.header[0]) and key(table.header[0]) not in _YEAR_BY_VALUES:
        return dataclasses.replace(table, header=[anchor[0], *table.header])
    return dataclasses.replace(table, header=[anchor[0], *table.header[1:]])


def no_header(source: str, first: str | None, anchor: Sequence[str]) -> InputError:
    """Return the error for a file that begins so."""
    seen = "The file is empty." if first is None else f"It begins {first.strip()[:60]!r}."
    which = {AGE: "an age", LENGTH: "a length", YEAR: "a year"}.get((*anchor,), f"a {anchor[-1]}")
    return InputError(f"{source}: found no header with {which} column and one more. {seen}")


def trimmed(cells: list[str]) -> list[str]:
    """Return a row without the empty cells at its end."""
    while cells and not cells[-1]:
        cells.pop()
    return cells


def check_size(source: str, rows: int, columns: int) -> None:
    """Refuse a table past the limits."""
    for what, count, most in (
        ("rows", rows, MOST_ROWS),
        ("columns", columns, MOST_COLUMNS),
        ("cells", rows * columns, MOST_CELLS),
    ):
        if count > most:
            raise InputError(f"{source}: the table has more than the limit of {most:,} {what}.")


def filled(rows: Iterable[Row], source: str) -> list[Row]:
    """Return the header and the rows under it that hold something, unless they are too many."""
    kept, width = list[Row](), 0
    for line, cells in rows:
        if trimmed(cells) and not (kept and _is_comment(cells)):
            kept.append((line, cells))
            if len(cells) > width or not len(kept) % 1024:
                check_size(source, len(kept) - 1, width := max(width, len(cells)))
    check_size(source, len(kept) - 1, width)
    return kept


def _is_comment(cells: list[str]) -> bool:
    """Return a row that begins with # and holds no number; with one, it may be a series called #1."""
    return cells[0].startswith("#") and all(numbers.parse(x or "?", ".") is None for x in cells)


def arranged(table: Table, across: int | None, anchor: Sequence[str]) -> Table:
    """Return the table with a column for the anchor, and with rows as long as the header."""
    header = [table.header[0].lstrip("# "), *table.header[1:]]
    table = dataclasses.replace(table, header=header)
    if not table.rows:
        raise InputError(f"{table.source}: there are no rows under the header.")
    if across is None:
        return _squared(_data_only(_with_year_title(table, anchor), anchor))
    if across == 0:
        table, across = _titled(table), 1
    for line, row in table.rows:
        if len(row) > len(table.header):
            raise _too_long(table, line)
        row += [""] * (len(table.header) - len(row))
    times = [x.lstrip("xXyY") for x in table.header[across:]]
    if across == 1 and key(table.header[0]) in (*_NAMING, *anchor):
        titles, *columns = zip(*(row for _, row in table.rows), strict=True)
        rows = [(i, [t, *x]) for i, (t, x) in enumerate(zip(times, columns, strict=True), 2)]
        check_size(table.source, len(rows), len(titles) + 1)
        turned = dataclasses.replace(table, header=[anchor[0], *titles], rows=rows, unit="column")
        return _squared(turned)
    for line, label in ((line, x) for line, row in table.rows for x in row[:across]):
        if _ERROR.fullmatch(key(label)) and key(label) != "se":  # that may be the south-east
            raise InputError(
                f"{table.place(line)}: {label} looks like a row of errors. Give a row for each "
                "year, with columns called value and cv."
            )
    return _squared(stacked(table, dict(enumerate(times, across)), anchor[0], "value"))


def _titled(table: Table) -> Table:
    """Add a column of titles under a header that is all years. R gives its row names no title."""
    rows = table.rows
    named = all(len(row) > len(table.header) or _is_word(row[0]) for _, row in rows)
    if not named and len(rows) > 1:
        raise InputError(
            f"{table.source}: its first row looks like years, but the other rows have no titles. "
            "Give each row one, or give the table a header."
        )
    rows = rows if named else [(line, ["value", *row]) for line, row in rows]
    return dataclasses.replace(table, header=["", *table.header], rows=rows)


def stacked(table: Table, wide: dict[int, str], label: str, value: str) -> Table:
    """Return the table with a row for each filled cell of these columns, under its column's label."""
    kept = [i for i in range(len(table.header)) if i not in wide]
    count = sum(bool(row[i]) for _, row in table.rows for i in wide)
    check_size(table.source, count, len(kept) + 2)
    rows = [
        (line, [*(row[j] for j in kept), name, row[i]])
        for line, row in table.rows
        for i, name in wide.items()
        if row[i]
    ]
    header = [*(table.header[j] for j in kept), label, value]
    return dataclasses.replace(table, header=header, rows=rows)


def _data_only(table: Table, anchor: Sequence[str]) -> Table:
    """Less a first row of units, and any last rows that are a total or a remark such as the source."""
    column = next((i for i, x in enumerate(table.header) if key(x) in anchor), 0)
    rows, skipped = table.rows, []

    def in_words(cells: list[str]) -> bool:
        return not any(x[:1].isdigit() or numbers.is_number(x) for x in cells)

    def is_total(cells: list[str]) -> bool:
        named = key(next(filter(None, cells))).rstrip(":") in _TOTAL
        return named and in_words(cells[column:][:1])

    while len(rows) > 1 and (in_words(rows[-1][1]) or is_total(rows[-1][1])):
        skipped.append(rows.pop()[0])
    if len(rows) > 1 and in_words(rows[0][1]):
        skipped.append(rows.pop(0)[0])
    if not skipped:
        return table
    lines = ", ".join(map(str, sorted(skipped)[:10]))
    reason = "This is not data, but a total, a remark or a row of units."
    entry = inventory.unused(table.name, "rows", f"{table.unit} {lines}", reason)
    return dataclasses.replace(table, inventory=(*table.inventory, entry))


def _too_long(table: Table, line: int) -> InputError:
    hint = " If numbers have decimal commas, separate with semicolons."
    hint *= table.commas and table.content is not None
    return InputError(
        f"{table.place(line)}: there are more values than the header has titles.{hint}"
    )


def _squared(table: Table) -> Table:
    """Make every row as long as the header, and leave out row names and empty columns."""
    header, rows = table.header, table.rows
    if not rows:
        raise InputError(f"{table.source}: there are no values under the header.")
    named = [i for i, title in enumerate(header) if title and not title.startswith("Unnamed: ")]
    kept = set(named) | {0}
    for line, row in rows:
        if any(cell for i, cell in enumerate(row) if i not in kept):
            raise _too_long(table, line)
        row += [""] * (len(header) - len(row))
    folded = Counter(header[i].casefold() for i in named)
    if header.count("R") == header.count("r") == 1 and any(x.startswith("release") for x in folded):
        del folded[
            "r"
        ]  # SAM's table of tags has R for the fish released, and r for those recaptured.
    if twice := next((header[i] for i in named if folded[header[i].casefold()] > 1), None):
        is_of_tags = twice in ("R", "r") and any(x.startswith("release") for x in folded)
        advice = " Call the fish released R, and those recaptured r." if is_of_tags else ""
        raise InputError(f"{table.source}: two columns are called {twice}.{advice}")
    if len(named) == len(header):
        return table
    return dataclasses.replace(
        table.only(named), inventory=(*table.inventory, *_row_names(table, named))
    )


def _row_names(table: Table, named: Sequence[int]) -> list[inventory.Entry]:
    """Return the entry for a first column that has no title. Row numbers need no warning."""
    cells = [row[0] for _, row in table.rows]
    if 0 in named or not any(cells):
        return []
    are_row_numbers = all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)
    reason = "It was taken to hold row names. If it holds data, give it a title."
    name = "the first column, which has no title"
    return [inventory.unused(table.name, "column", name, reason, not are_row_numbers)]


def with_row_names(rows: list[Row], quoted: bool) -> list[Row]:
    """Return the header with an empty title for R's row names, if every row has one more cell than it.

    They count the rows, or are `quoted`. Otherwise the extra cell is the sign of a decimal comma.
    """
    (line, header), body = rows[0], rows[1:]
    counted = all(row[0] == str(i) for i, (_, row) in enumerate(body, 1))
    longer = len(body) > 1 and max(len(row) for _, row in body) == len(header) + 1
    full = all(len(row) == len(header) + 1 for _, row in body)
    if longer and ((counted and quoted) or (full and (counted or quoted))):
        return [(line, ["", *header]), *body]
    return rows
