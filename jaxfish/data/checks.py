"""Reading cells while gathering everything that is wrong with them into one error."""

import contextlib
import contextvars
import math
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from jaxfish.data.tables import numbers
from jaxfish.data.tables.table import Table
from jaxfish.errors import InputError

OLDEST = 200
_SHOWN = 10
_most_faults = contextvars.ContextVar("most_faults", default=_SHOWN)


@contextlib.contextmanager
def listing_up_to(count: int) -> Iterator[None]:
    """Let each table report this many faults, in place of the usual ten."""
    token = _most_faults.set(count)
    try:
        yield
    finally:
        _most_faults.reset(token)


class Faults:
    """What is wrong with the input so far.

    `incomplete` says that a table or a row could not be read at all. Checks that compare rows must
    then wait, since they would report gaps that are not there.
    """

    def __init__(self) -> None:
        self.messages: list[str] = []
        self.incomplete = False
        self._step_start = 0

    def add(self, place: str, cause: str) -> None:
        """Note a fault, and stop the present step once it has more than anyone would read."""
        if f"{place}: {cause}" not in self.messages:
            self.messages.append(f"{place}: {cause}")
        if len(self.messages) - self._step_start > _most_faults.get():
            self.messages[-1] = "There may be more."
            self.check()

    def extend(self, faults: Iterable[str]) -> None:
        """Note faults that are already whole lines, each with its place."""
        self.messages = [*dict.fromkeys([*self.messages, *faults])]

    @contextlib.contextmanager
    def step(self) -> Iterator[None]:
        """Run a step that does not depend on the others, and keep its error so that they can run too."""
        self._step_start = len(self.messages)
        try:
            yield
        except InputError as error:
            self.extend(str(error).split("\n"))
            self.incomplete = True
        self._step_start = len(self.messages)

    def check(self) -> None:
        """Raise one error for all faults, if there are any."""
        if self.messages:
            raise InputError("\n".join(self.messages))


class Cells:
    """The numeric columns of a table."""

    def __init__(self, table: Table, columns: Sequence[int | None], faults: Faults) -> None:
        self.table, self.faults = table, faults
        self.decimal = table.decimal_mark([i for i in columns if i is not None])

    def number(self, line: int, row: list[str], column: int | None) -> float | None:
        """Return a cell's number; NaN if it is missing; None, with a fault noted, if it is not a number."""
        if column is None:
            return math.nan
        value = numbers.parse(row[column], self.decimal)
        if value is None:
            other = numbers.parse(row[column], "," if self.decimal == "." else ".")
            why = "" if other is None else f" with this table's decimal mark, '{self.decimal}'"
            cause = (
                f"{self.table.header[column]} is {row[column][:40]!r}, which is not a number{why}."
            )
            self.faults.add(self.table.place(line), cause)
        return value

    def share(self, line: int, row: list[str], column: int | None) -> float | None:
        """Return a cell's number as a share, allowing the cell or its title to mark a percentage."""
        if column is None or "%" not in row[column] + self.table.header[column]:
            return self.number(line, row, column)
        value = self.number(line, [*row[:column], row[column].removesuffix("%").strip()], column)
        return value and float(f"{value / 100:.14g}")

    def within(
        self, line: int, row: list[str], column: int | None, most: float = math.inf, where: str = ""
    ) -> float:
        """Return a cell's number, or NaN if it has none. A fault is noted unless it is from 0 to `most`."""
        value = (self.share if most == 1 else self.number)(line, row, column)
        if column is None or value is None:
            return math.nan
        if value < 0 or value > most:
            cause = (
                f"must lie between 0 and {most:g}." if most < math.inf else "cannot be negative."
            )
            if value < 0:
                cause += " If it is missing, leave the cell empty."
            elif 2 < value <= 100 * most and "%" not in row[column]:
                cause += " If the column holds percentages, divide it by 100."
            self.faults.add(
                self.table.place(line) + where,
                f"{self.table.header[column]} is {row[column]}, but {cause}",
            )
        return value

    def age(self, line: int, row: list[str], column: int) -> int | None:
        """Return a cell's age, such as 3 or 12+; None, with a fault noted, if it is not one."""
        value = numbers.parse(row[column].removesuffix("+"), self.decimal)
        if value is not None and 0 <= value <= OLDEST and value.is_integer():
            return int(value)
        cause = f"the age is {row[column][:40]!r}, but must be a whole number from 0 to {OLDEST}."
        self.faults.add(self.table.place(line), cause)
        return None

    def year(self, line: int, row: list[str], column: int, whole: bool) -> float | None:
        """Return a cell's year; None, with a fault noted, if it is not one."""
        value = self.number(line, row, column)
        if value is None:
            self.faults.incomplete = True
            return None
        if math.isnan(value):
            cause = "the year is missing."
        elif not 0 <= value < 10_000:
            cause = f"the year is {row[column]}, but must lie between 0 and 9999."
        elif whole and not value.is_integer():
            cause = f"the year is {row[column]}, but this table takes whole years."
        else:
            return value
        self.faults.incomplete = True
        self.faults.add(self.table.place(line), cause)
        return None


def fold(name: str) -> str:
    """Return what two spellings of a name share if they differ only in case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def spellings(names: Iterable[str]) -> dict[str, str]:
    """Return one spelling for each name, which does not depend on the order of the rows."""
    distinct = sorted(set(names))
    chosen = {fold(name): " ".join(unicodedata.normalize("NFC", name).split()) for name in distinct}
    return {name: chosen[fold(name)] for name in distinct}


def spans(values: Iterable[int]) -> str:
    """Return whole numbers in words, as in 1990, 1995-1998."""
    present = {int(x) for x in values}
    firsts, lasts = (sorted(x for x in present if x + by not in present) for by in (-1, 1))
    runs = list(zip(firsts, lasts, strict=True))
    return ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in runs[:_SHOWN])


def gaps(years: Iterable[int]) -> str:
    """Return the years missing between the first and last, in words; empty if there are none."""
    return spans(x for a, b in pairwise(sorted(years)) for x in range(a + 1, b))
