"""A table of text cells under named columns, whatever it was read from; and tables as CSV."""

import csv
import dataclasses
import functools
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from jaxfish.data.inventory import Entry, Kind, unused, used
from jaxfish.data.tables import numbers
from jaxfish.errors import InputError

YEAR: tuple[str, ...] = ("year", "yr", "years", "time", "yy", "timec", "timei", "fishing_year")
YEAR += ("année", "annee", "año", "ano", "anno", "jahr", "jaar", "år", "aar", "ár", "vuosi", "rok")
STOCK = "stock"
SERIES = ("series", "fleet", "name")
AGE = ("age", "ages", "true_age")
OTHER_NAMES = {  # of a table's file or sheet
    "catch": ("catches", "landings"),
    "index": ("indices", "indexes", "cpue", "survey", "surveys"),
    "compositions": ("composition", "comps"),
    "ageing": ("ageing_error", "aging"),
    "se": (),
}
LENGTH = ("length", "length_cm", "length_mm", "len", "size", "bin", "length_bin")
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_LONGEST_KEY = 200

Row = tuple[int, list[str]]
"""A row's line in its file, and its cells."""

Cell = str | float

Rows = tuple[list[str], list[Any]]
"""A table's header and rows, to write."""


class Dialect(NamedTuple):
    """What a user may state about files that leave it open."""

    decimal: str | None = None
    encoding: str | None = None
    ignored: frozenset[str] = frozenset()  # These files and columns are to be left out.


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells under named columns, one of which is the year, the age or the length.

    Readers record in the `ledger` what they make of its columns and series. A table that is cut from
    this one shares that ledger, and `accounted` reports every column that no reader has claimed.
    """

    source: str  # how messages name it
    header: list[str]
    rows: list[Row]
    content: bytes | None = None  # of its file, if that is text and holds only this table
    decimal: str | None = "."  # None: to be worked out from the cells
    commas: bool = True  # whether it is comma-separated
    notes: tuple[str, ...] = ()
    unit: str = "line"
    inventory: tuple[Entry, ...] = ()  # This lists what was left out or assumed in reading it.
    ledger: dict[tuple[Kind, str], Entry] = dataclasses.field(default_factory=dict, compare=False)
    stated_series: frozenset[str] = frozenset()  # The study names these series, in lower case.
    usual_decimal: str | None = None  # Rows that were left out have this decimal mark.
    allows_extremes: bool = False  # This lets through log SDs over 3 and weights of 0.
    cv_is_log_sd: bool = False  # A column of CVs is then taken as SDs of logs, as in JABBA.

    @property
    def name(self) -> str:
        """The name of the table's file without its folder, as results record it."""
        return Path(self.source).name

    def place(self, line: int, with_stock: bool = True) -> str:
        """Return where a row is, for a message. In a table of several stocks, this names its stock."""
        if not self.header:
            return self.source
        stock = self._stock_by_line.get(line) if with_stock else None
        return f"{self.source}, {self.unit} {line}" + (f", stock {stock[:60]}" if stock else "")

    @functools.cached_property
    def _stock_by_line(self) -> dict[int, str]:
        keys, stocks = [key(title) for title in self.header], dict[int, str]()
        if STOCK in keys:
            column = keys.index(STOCK)
            for line, row in self.rows:
                stock = "".join(row[column:][:1])
                stocks[line] = stock if stocks.get(line, stock) == stock else ""
        return stocks if len(set(stocks.values())) > 1 else {}

    def record(self, entry: Entry) -> None:
        """Put an entry in the ledger, in place of any earlier one for the same part of the table."""
        self.ledger[entry.kind, entry.name] = entry

    def claim(self, roles: Mapping[int | None, str]) -> None:
        """Record these columns as used, each with what it gives, as in {0: "the year"}."""
        for column, role in roles.items():
            if column is not None:
                self.record(used(self.name, "column", self.header[column], f"It gives {role}."))

    def leave_out(self, kind: Kind, name: str, reason: str, warning: bool = True) -> None:
        """Record why a column, a series or some rows are not used."""
        self.record(unused(self.name, kind, name, reason, warning))

    def accounted(self) -> list[Entry]:
        """Return the ledger's entries, and one for each column that nothing else accounts for."""
        reason = "The model takes nothing from a column like this."
        entries = {("column", x): unused(self.name, "column", x, reason) for x in self.header}
        entries |= {at: x for at, x in self.ledger.items() if at in entries or x.kind != "column"}
        known = {(entry.kind, entry.name) for entry in self.inventory}
        return [entries[part] for part in sorted(entries.keys() - known)]

    def is_stated_series(self, column: int) -> bool:
        """Return whether the study names this column as a series."""
        return self.header[column].casefold() in self.stated_series

    def find(self, *names: str) -> int | None:
        """Return the column with the first of these names that there is."""
        keys = [key(title) for title in self.header]
        name = next((name for name in names if name in keys), None)
        if name is not None and keys.count(name) > 1:
            rivals = " and ".join(t for t in self.header if key(t) == name)
            raise InputError(f"{self.source}: needs one {name} column, but has {rivals}.")
        return None if name is None else keys.index(name)

    def labels(self, *names: str) -> set[str]:
        """Return what the column with one of these names holds, if there is one."""
        column = self.find(*names)
        return set() if column is None else {row[column] for _, row in self.rows}

    def only(self, columns: Sequence[int]) -> "Table":
        """Return the table with only these columns."""
        rows = [(line, [row[i] for i in columns]) for line, row in self.rows]
        return dataclasses.replace(self, header=[self.header[i] for i in columns], rows=rows)

    def less(self, column: int) -> "Table":
        """Return the table without this column."""
        return self.only([i for i in range(len(self.header)) if i != column])

    def decimal_mark(self, columns: Sequence[int]) -> str:
        """Return the decimal mark of these numeric columns."""
        cells = ((line, row[i]) for line, row in self.rows for i in columns)
        mark = self.decimal or numbers.decimal_mark(cells, self.commas)
        if isinstance(mark, str):
            return mark
        if self.usual_decimal:
            return self.usual_decimal
        raise InputError(f"{self.place(mark[0])}: {numbers.doubt(mark[1])}")

    def recorded(self, dialect: Dialect) -> bytes:
        """Return a file that gives this table when it is read in that dialect."""
        if self.content is not None:
            return self.content
        rows: Iterable[list[str]] = (row for _, row in self.rows)
        if self.decimal == "." and dialect.decimal == ",":
            rows = ([*map(numbers.with_comma, row)] for row in rows)
        return to_csv(self.header, rows, "," if self.commas else ";")


@functools.lru_cache(maxsize=4096)
def key(title: str) -> str:
    """Return a column's title without its case, spacing or bracketed unit."""
    title = unicodedata.normalize("NFC", title[:_LONGEST_KEY])
    return re.sub(r"[\s._-]+", "_", re.sub(r"\s*[(\[].*[)\]]$", "", title).casefold()).strip("_")


@functools.lru_cache(maxsize=4096)  # so that the rows share one copy of each label
def clean(cell: str) -> str:
    """Return a cell without its padding, or the guard that `to_csv` puts before a would-be formula."""
    cell = cell.strip().strip("\u200b")
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA) else cell


def from_rows(
    source: str, header: list[str], rows: Sequence[tuple[int, Sequence[object]]]
) -> Table:
    """Return a table of values from another kind of file, each row with its line there. NaN is missing."""
    return Table(source, header, [(i, [str(x) if x == x else "" for x in row]) for i, row in rows])


def to_csv(header: Sequence[str], rows: Iterable[Sequence[object]], separator: str = ",") -> bytes:
    """Return CSV with every digit kept, NaN left empty, and no text that looks like a formula."""

    def cells(row: Sequence[object]) -> Iterator[object]:
        for cell in row:
            if isinstance(cell, str):
                formula = cell.startswith(_FORMULA) and not numbers.is_number(cell)
                yield "'" + cell if formula else cell
            else:
                yield cell if cell == cell else ""

    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=separator, lineterminator="\n")
    writer.writerows(map(cells, chain([header], rows)))
    return buffer.getvalue().encode()
