"""Files that are a stream of values with # comments, as those of programs written in ADMB are."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxfish.data import numbers, text
from jaxfish.data.inventory import Entry
from jaxfish.data.table import Table
from jaxfish.errors import InputError


@dataclasses.dataclass(frozen=True)
class Translation:
    """Another program's files as tables and settings, with an inventory of what became of them."""

    tables: dict[str, Table]
    settings: dict[str, Any]
    notes: list[str]
    content: bytes
    inventory: list[Entry] = dataclasses.field(default_factory=list)


class Tokens:
    """The values in a file, taken in order. `unsupported` gathers the options that cannot be used."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.source, self.content = str(path), text.read_bytes(path, text.LARGEST_FOREIGN)
        decoded, self.notes = text.decode(self.content, self.source, encoding)
        # A spreadsheet quotes a comment that holds its separator, and pads the short lines.
        self.text = [x.strip(',;" \t') for x in text.lines(decoded, self.source)]
        self._lines, self._words = list[int](), list[str]()
        for i, line in enumerate(self.text, 1):
            self._words += (words := line.partition("#")[0].rstrip(',;" \t').split())
            self._lines += [i] * len(words)
        self._at = 0
        self._unsupported: list[str] = []

    @property
    def line(self) -> int:
        """Where the last value taken stands."""
        return self._lines[max(self._at - 1, 0)] if self._lines else 1

    def refuse(self, cause: str, line: int | None = None) -> InputError:
        """An error at this line, or the present one."""
        return InputError(f"{self.source}, line {line or self.line}: {cause}")

    def words(self, what: str, count: int) -> list[str]:
        """The next few values, as they are written."""
        if self._at + count > len(self._words):
            raise InputError(f"{self.source}: the file ends before {what} is complete.")
        self._at += count
        return self._words[self._at - count : self._at]

    def array(self, what: str, *shape: int) -> np.ndarray:
        """The next numbers, row by row."""
        words = self.words(what, math.prod(shape))
        values = [None if "," in word else numbers.parse(word, ".") for word in words]
        for i, value in enumerate(values):
            if value is None or math.isnan(value):
                line = self._lines[self._at - len(words) + i]
                hint = " Use decimal points, and spaces between values." * ("," in words[i])
                raise self.refuse(f"{what} needs a number here, not {words[i][:40]!r}.{hint}", line)
        return np.array(values, float).reshape(shape)

    def rows(self, what: str, *shape: int) -> tuple[np.ndarray, np.ndarray]:
        """Likewise, with the line on which each row begins."""
        first, values = self._at, self.array(what, *shape)
        return values, np.array(self._lines[first : self._at : shape[-1]]).reshape(shape[:-1])

    def whole(self, what: str, least: float, most: float, *shape: int) -> Any:
        """The next whole number in this range, or an array of them."""
        values = self.array(what, *shape)
        if (wrong := (values < least) | (values > most) | (values % 1 != 0)).any():
            raise self.refuse(
                f"{what} is {values[wrong].flat[0]:g}, but must be a whole number from {least} to "
                f"{most}. A value may be missing or extra, here or above."
            )
        return values.astype(int) if shape else int(values)

    def unsupported(self, used: Any, option: str, line: int | None = None) -> None:
        """Note an option that cannot be honoured, if any of `used` is true."""
        if np.any(used):
            self._unsupported.append(str(self.refuse(f"{option} is not supported.", line)))

    def check(self) -> None:
        """Raise one error that names every such option."""
        if self._unsupported:
            raise InputError("\n".join(list(dict.fromkeys(self._unsupported))[:20]))
