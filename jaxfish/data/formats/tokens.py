"""Files that are a stream of values with # comments, as those of programs written in ADMB are.

A reader takes the values in order and stores them as named sections. A translator then looks the
sections up by name. Every look-up is recorded, so that a section which no translator takes is
reported as not used.
"""

import dataclasses
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfish.data import inventory
from jaxfish.data.checks import spans
from jaxfish.data.inventory import Entry, Kind
from jaxfish.data.tables import numbers, text
from jaxfish.data.tables.table import Table
from jaxfish.errors import InputError

_PADDING = (
    ',;" \t'  # A spreadsheet quotes a comment that holds its separator, and pads short lines.
)


@dataclasses.dataclass(frozen=True)
class Translation:
    """Another program's files as tables and settings, with an inventory of what became of them."""

    tables: dict[str, Table]
    settings: dict[str, Any]
    notes: list[str]
    content: bytes
    inventory: list[Entry] = dataclasses.field(default_factory=list)
    # These keys of the table `sam` are refused, each with its message, unless the study overrides them.
    refused: dict[str, str] = dataclasses.field(default_factory=dict)


class Section(NamedTuple):
    """An array of a file's numbers, and an array of the same shape with the line of each."""

    values: np.ndarray
    lines: np.ndarray

    def at(self, *index: int | slice | list[int] | np.ndarray) -> "Section":
        """Return the part that a NumPy index selects."""
        return Section(self.values[index], self.lines[index])


class LayoutError(InputError):
    """A value is not what the format has in that place, so nothing after it can be read."""


def _fields(line: str) -> list[str]:
    """Return a line's values. A # begins a comment, unless it is inside a name such as Fleet#1."""
    before, mark, after = line.partition("#")
    fields = before.rstrip(_PADDING).split()
    if mark and fields and before[-1] not in _PADDING:
        if fields[-1][0].isalpha():
            fields[-1] += (mark + after).split()[0]
        else:
            fields[-1] = fields[-1].rstrip("_")
    return fields


def _outside(values: np.ndarray, least: float, most: float) -> np.ndarray:
    return np.asarray((values < least) | (values > most) | (values % 1 != 0))


def _range_fault(name: str, value: float, least: float, most: float) -> str:
    return f"the {name} is {value:g}, but must be a whole number from {least:g} to {most:g}."


class Tokens:
    """The values of one file, the sections read from them, and what has become of each.

    Attributes:
        text: The lines of the file.
        words: Its values as they are written, without the comments.
        notes: What had to be guessed about its encoding.
        sections: Every section read so far, by name. Translators use `take`, which records the use.
    """

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.source, self.file_name = str(path), path.name
        self.content = text.read_bytes(path, text.LARGEST_FOREIGN)
        decoded, self.notes = text.decode(self.content, self.source, encoding)
        self.text = [x.strip(_PADDING) for x in text.lines(decoded, self.source)]
        self.words, self._lines = list[str](), list[int]()
        for number, line in enumerate(self.text, 1):
            fields = _fields(line)
            self.words += fields
            self._lines += [number] * len(fields)
        self.sections: dict[str, Section] = {}
        self._at = 0
        self._ranges: dict[str, tuple[float, float]] = {}
        self._taken: set[str] = set()
        self._entries: list[Entry] = []
        self._faults: dict[str, set[int]] = {}

    @property
    def line(self) -> int:
        """The line of the last value that was read."""
        return self._lines[max(self._at - 1, 0)] if self._lines else 1

    def layout_error(self, cause: str, line: int | None = None) -> LayoutError:
        """Return the error for a value that stops the reading.

        A missing value shifts all the later ones, and may show only much further on. The first code
        that was out of its range is therefore named too.
        """
        message = f"{self.source}, line {line or self.line}: {cause}"
        for name, (least, most) in self._ranges.items():
            values, lines = self.sections[name]
            if (wrong := _outside(values, least, most)).any():
                return LayoutError(
                    f"{message}\n{self.source}, line {lines[wrong][0]}: "
                    f"{_range_fault(name, values[wrong][0], least, most)} This is the first sign that "
                    "a value may be missing or extra."
                )
        return LayoutError(message)

    def next_words(self, name: str, count: int) -> list[str]:
        """Read the next `count` values as they are written."""
        if not self.words:
            raise InputError(f"{self.source}: the file is empty, or holds only comments.")
        if self._at + count > len(self.words):
            raise self.layout_error(
                f"the file ends before the end of the {name}. It is cut short, or a value is missing "
                "or a count is wrong above.",
                self._lines[-1],
            )
        self._at += count
        return self.words[self._at - count : self._at]

    def next_numbers(self, name: str, *shape: int) -> Section:
        """Read the next numbers row by row, without storing them as a section."""
        words = self.next_words(name, math.prod(shape))
        lines = self._lines[self._at - len(words) : self._at]
        values = [None if "," in word else numbers.parse(word, ".") for word in words]
        for word, value, line in zip(words, values, lines, strict=True):
            if value is None or math.isnan(value):
                cause = f"the {name} needs a number here, not {word[:40]!r}."
                if "," in word or ";" in word:
                    cause += " Use decimal points, and spaces between values."
                raise self.layout_error(cause, line)
        return Section(np.array(values, float).reshape(shape), np.array(lines, int).reshape(shape))

    def count(self, name: str, least: int, most: int) -> int:
        """Read a whole number on which the layout of the rest of the file depends."""
        value = self.next_numbers(name).values
        if _outside(value, least, most):
            raise self.layout_error(
                f"{_range_fault(name, float(value), least, most)} A value may be missing or extra, "
                "here or above."
            )
        return int(value)

    def read(self, name: str, *shape: int, codes: tuple[float, float] | None = None) -> Section:
        """Read a section. If it holds codes, `codes` gives the least and the greatest."""
        self.sections[name] = self.next_numbers(name, *shape)
        if codes is not None:
            self._ranges[name] = codes
        return self.sections[name]

    def read_end(self, marker: int) -> list[tuple[int, str]]:
        """Read the end marker, and return the values after it, each with its line."""
        if (value := self.next_numbers("end marker").values) != marker:
            raise self.layout_error(
                f"the end marker {marker} should be here, not {value:g}. It is mistyped, or a value "
                "is missing or extra above."
            )
        return list(zip(self._lines[self._at :], self.words[self._at :], strict=True))

    def leave_rest(self, rest: list[tuple[int, str]]) -> None:
        """Record these values after the end marker as not used."""
        if rest:
            name = f"lines {rest[0][0]} to {rest[-1][0]}"
            self.leave(name, "Nothing after the end marker is read.", warning=True, kind="rows")

    def take(self, name: str) -> Section:
        """Return a section, and record that it was used."""
        self._taken.add(name)
        return self.sections[name]

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a section's values, and record that it was used."""
        return self.take(name).values

    def take_codes(self, name: str, where: bool | np.ndarray = True) -> np.ndarray:
        """Return a section of codes as integers, and refuse those out of range `where` they count."""
        (values, lines), (least, most) = self.take(name), self._ranges[name]
        wrong = _outside(values, least, most) & where
        for value, line in zip(values[wrong], lines[wrong], strict=True):
            self.refuse(_range_fault(name, value, least, most), [line])
        return np.asarray(np.clip(values, least, most)).astype(int)

    def leave(self, name: str, why: str, warning: bool = False, kind: Kind = "key") -> None:
        """Record a section, an option or some rows as not used."""
        self._entries.append(inventory.unused(self.file_name, kind, name, why, warning))

    def assume(self, name: str, detail: str, kind: Kind = "key") -> None:
        """Record something that was not taken as it is written. The user is always told."""
        self._entries.append(inventory.assumed(self.file_name, kind, name, detail))

    def inventory(self) -> list[Entry]:
        """Return an entry for each section, followed by those for options and rows."""
        explained = {entry.name for entry in self._entries if entry.kind == "key"}
        entries = []
        for name, section in self.sections.items():
            if name in explained or not section.values.size:
                continue
            if name in self._taken:
                first, last = section.lines.min(), section.lines.max()
                place = f"line {first}" if first == last else f"lines {first} to {last}"
                entries.append(inventory.used(self.file_name, "key", name, f"It is on {place}."))
            else:
                why = "The model has no counterpart of this."
                entries.append(inventory.unused(self.file_name, "key", name, why))
        return entries + list(dict.fromkeys(self._entries))

    def refuse(self, cause: str, lines: ArrayLike) -> None:
        """Record a reason to refuse the file, unless there are no `lines` that it applies to."""
        if places := {int(line) for line in np.ravel(lines)}:
            self._faults.setdefault(cause, set()).update(places)

    def unsupported(self, option: str, lines: ArrayLike, advice: str = "") -> None:
        """Record that these lines, if there are any, ask for an option that the model lacks."""
        self.refuse(f"{option} is not supported. {advice}".strip(), lines)

    def check(self) -> None:
        """Raise one error that gives every reason to refuse the file, in the order of their lines."""
        messages = []
        for cause, lines in sorted(self._faults.items(), key=lambda fault: min(fault[1])):
            first, *others = sorted(lines)
            message = f"{self.source}, line {first}: {cause}"
            if others:
                message += f" The same holds on {_lines_in_words(others)}."
            messages.append(message)
        if messages:
            raise InputError("\n".join(messages))


def _lines_in_words(lines: list[int]) -> str:
    if len(lines) > 10:
        return f"{len(lines)} more lines, up to line {lines[-1]}"
    return f"line {lines[0]}" if len(lines) == 1 else f"lines {spans(lines)}"
