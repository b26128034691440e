"""The Lowestoft text files in which ICES stocks are kept: tables by year and age, and a file of surveys."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data import inventory
from jaxfish.data.catches import MOST_YEARS
from jaxfish.data.checks import OLDEST, spans
from jaxfish.data.indices import MOST_SERIES
from jaxfish.data.tables import numbers, text
from jaxfish.data.tables.table import Dialect
from jaxfish.errors import InputError

_CODES = {1: (True, True), 2: (False, True), 3: (False, False), 5: (True, False)}  # by year, by age


class Sheet(NamedTuple):
    """A table, or one survey's values over its effort. NaN is missing."""

    source: str
    name: str
    years: Int[np.ndarray, " year"]
    ages: Int[np.ndarray, " age"]  # only -1 for an index of biomass
    values: Float[np.ndarray, "year age"]
    lines: Int[np.ndarray, " year"]
    timing: float = 0.0


class File:
    """The lines of one file, taken in order. Whatever follows # is a comment."""

    def __init__(self, path: Path, dialect: Dialect) -> None:
        self.source, self.content = str(path), text.read_bytes(path, text.LARGEST_FOREIGN)
        decoded, self.notes = text.decode(self.content, self.source, dialect.encoding)
        lines = [*enumerate(map(str.strip, text.lines(decoded, self.source)), 1)]
        self.inventory: list[inventory.Entry] = []
        self._attributes = [(i, x) for i, x in lines if x.startswith("#'")]
        self._lines = [(i, x) for i, x in lines if x.strip(',;" \t') and x[:2] != "#'"]
        self._at, self.line = 0, 1
        ranges = (re.match(r"\d+\s*([,;]?)\s*\b\d+\b", x) for _, x in self._lines[1:])
        self._mark = next((x[1] for x in ranges if x), "")  # as between the numbers of the header
        cells = ((i, x) for i, line in self._lines[1:] for x in self._split(line))
        decimal = dialect.decimal or numbers.decimal_mark(cells, self._mark != ";")
        if not isinstance(decimal, str):
            self.line = decimal[0]
            raise self.refuse(numbers.doubt(decimal[1]))
        self._decimal = decimal

    def _split(self, line: str) -> list[str]:
        line = line.partition("#")[0].replace('"', "").strip().rstrip(",; \t")
        return re.split(rf"\s*{self._mark}\s*|\s+" if self._mark else r"\s+", line) if line else []

    def refuse(self, cause: str) -> InputError:
        """Return an error at the line last taken."""
        return InputError(f"{self.source}, line {self.line}: {cause}")

    def refuse_attributes(self) -> None:
        """Refuse the lines such as #' @weight, with which SAM attaches data. They are never evaluated."""
        faults = [
            f"{self.source}, line {line}: SAM reads this line as the attribute {match[1][:40]} of the "
            "data, which is not supported. Give weights in weights.csv, and correlations in "
            "correlations.csv. Only deleting the line fits another model, without it."
            for line, content in self._attributes
            if (match := re.match(r"#'\s*(@\w+)", content))
        ]
        if faults:
            raise InputError("\n".join(faults[:10]))
        if self._attributes:
            lines = "line " + spans(line for line, _ in self._attributes)
            reason = "SAM runs a line that begins with #' as R code. Here it is only a comment."
            self.inventory.append(inventory.unused(Path(self.source).name, "rows", lines, reason))

    def _ahead(self) -> Iterator[list[str]]:
        """Return the cells of the lines to come, without those that are only comments."""
        rest = (self._split(self._lines[i][1]) for i in range(self._at, len(self._lines)))
        return filter(None, rest)

    def _leading(self, cells: Sequence[str]) -> list[float]:
        values = [numbers.parse(x, self._decimal) for x in cells]
        return values[: values.index(None)] if None in values else values  # type: ignore[return-value]

    @property
    def ended(self) -> bool:
        """Whether only comments are left."""
        return next(self._ahead(), None) is None

    def counts(self, lines: int) -> list[int]:
        """How many numbers each of the next few lines begins with."""
        return [len(self._leading(x)) for x, _ in zip(self._ahead(), range(lines), strict=False)]

    def take(self, what: str) -> list[str]:
        """Return the next line's cells."""
        while self._at < len(self._lines):
            (self.line, line), self._at = self._lines[self._at], self._at + 1
            if cells := self._split(line):
                return cells
        raise InputError(f"{self.source}: the file ends before {what}.")

    def name(self) -> str:
        """Return a survey's name, from the line before its years. A comment is the last resort."""
        lines, plain = list[str](), 0
        while self._at < len(self._lines):
            number, line = self._lines[self._at]
            if line[0] != "#" and lines and (plain or self.counts(2) == [2, 4]):
                break
            self.line, self._at, plain = number, self._at + 1, plain + (line[0] != "#")
            lines.append(line)
        words = [x for x in lines if x[0] != "#" and not x.strip(",; \t").isdecimal()] or lines
        return " ".join(words[-1].strip('#,;" \t').split())

    def numbers(self, what: str, count: int) -> list[float]:
        """Return at least `count` numbers from the next line. Words may follow them."""
        cells = self.take(what)
        if len(values := self._leading(cells)) < count:
            seen = (
                f"{cells[len(values)][:40]!r} is not a number"
                if len(cells) > len(values)
                else f"there are {len(cells)}"
            )
            raise self.refuse(f"{count} numbers are needed for {what}, but {seen}.")
        return values

    def span(self, what: str, least: int, most: int, longest: int) -> np.ndarray:
        """Return the years or ages from a line that gives the first and the last."""
        first, last = self.numbers(f"the first and last {what}", 2)[:2]
        if not (least <= first <= last <= most and first % 1 == 0 == last % 1):
            raise self.refuse(
                f"the {what}s run from {first:g} to {last:g}, but must be whole numbers from {least} "
                f"to {most}, with the smaller first."
            )
        if last - first >= longest:
            raise self.refuse(f"there are {last - first + 1:.0f} {what}s; the limit is {longest}.")
        return np.arange(int(first), int(last) + 1)

    def rows(self, years: Sequence[int | None], count: int) -> tuple[np.ndarray, np.ndarray]:
        """So many values for each year, and their lines. Columns past those are dropped."""
        rows, lines = [], []
        for year in years:
            rows.append(self.numbers("the values" + f" of {year}" * (year is not None), count))
            lines.append(self.line)
        if all(len(x) > count and x[0] == year for x, year in zip(rows, years, strict=True)):
            rows = [x[1:] for x in rows]  # each row begins with its year
        if surplus := [i for i, x in zip(lines, rows, strict=True) if len(x) > count]:
            self.inventory.append(
                inventory.unused(
                    Path(self.source).name,
                    "column",
                    f"the columns on the right, from line {surplus[0]}",
                    "There are more columns than the header has ages. Check the header's last age.",
                )
            )
        return np.array([x[:count] for x in rows]), np.array(lines)


def read_table(file: File, is_catch: bool = False) -> Sheet:
    """Return a table with a value for every year and age, whatever its format code."""
    for _ in range(10):  # past the title and the line of codes, to two spans and a format code
        if (counts := file.counts(3))[2:] == [1] and min(counts[:2]) > 1:
            break
        if len(counts) < 3:
            raise InputError(
                f"{file.source}: this is not a Lowestoft table. After a title and a line of codes, it "
                "needs the first and last year, the first and last age, and a format code, each on a line."
            )
        file.take("its header")
    years, ages = file.span("year", 0, 9999, MOST_YEARS), file.span("age", 0, OLDEST, OLDEST)
    if (code := file.numbers("the format code", 1)[0]) not in _CODES:
        raise file.refuse(f"the format code is {code:g}, but must be 1, 2, 3 or 5.")
    if is_catch and code != 1:
        raise file.refuse(
            f"the format code is {code:g}, which repeats one value over ages or years. Catch numbers "
            "need code 1, with a value for each year and age."
        )
    by_year, by_age = _CODES[int(code)]
    values, lines = file.rows(years.tolist() if by_year else [None], len(ages) if by_age else 1)
    if not file.ended:
        file.take("its end")
        wanted = f"one for each year from {years[0]} to {years[-1]}" if by_year else "one"
        raise file.refuse(f"there are more rows than the header calls for, which is {wanted}.")
    shape = len(years), len(ages)
    return Sheet(
        file.source, "", years, ages, np.broadcast_to(values, shape), np.resize(lines, len(years))
    )


def _survey(file: File) -> Sheet:
    name = file.name()
    years = file.span("year", 0, 9999, MOST_YEARS)
    start, end = file.numbers(f"two codes and the start and end of {name}", 4)[2:4]
    if not 0 <= start <= end <= 1:
        raise file.refuse(
            f"{name} runs from {start:g} to {end:g}, but these must be fractions of the year, in order."
        )
    ages = file.span("age", -1, OLDEST, OLDEST)
    if ages[0] < 0 < len(ages) - 1:
        raise file.refuse("an index of biomass has the ages -1 -1.")
    values, lines = file.rows(years.tolist(), 1 + len(ages))
    effort, values = values[:, :1], np.where(values[:, 1:] < 0, math.nan, values[:, 1:])
    for file.line in lines[(~(effort > 0) & (values > 0)).any(1)]:
        raise file.refuse(
            f"{name} has values here, but no effort. Write 1 if they are the index itself."
        )
    values /= np.where(effort > 0, effort, math.nan)
    return Sheet(file.source, name, years, ages, values, lines, (start + end) / 2)


def read_surveys(file: File) -> list[Sheet]:
    """Return the surveys in the file's order. Its count of them is often wrong, so rows are counted."""
    for _ in range(10):  # past the title and that count, to a name, its years and its times
        if (counts := file.counts(3))[:2] == [2, 4] or (counts[1:2] == [2] and counts[2:] >= [4]):
            break
        if len(counts) < 3:
            raise InputError(
                f"{file.source}: this is not a Lowestoft file of surveys. After a title and their count, "
                "each needs lines for its name, its years, its time of year and its ages."
            )
        file.take("its header")
    surveys: list[Sheet] = []
    while not file.ended:
        if len(surveys) == MOST_SERIES:
            raise file.refuse(f"there are more surveys than the limit of {MOST_SERIES}.")
        if surveys and file.counts(2)[0] > 1 and file.counts(2) != [2, 4]:
            file.take("its end")
            last = surveys[-1]
            raise file.refuse(
                f"{last.name} has more rows than its years, {last.years[0]} to {last.years[-1]}."
            )
        surveys.append(_survey(file))
    return surveys
