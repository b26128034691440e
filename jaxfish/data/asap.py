"""An ASAP3 input file, as the arrays it holds. Its values are read by count, never by heading."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfish.data.catches import MOST_YEARS
from jaxfish.data.checks import OLDEST
from jaxfish.data.tokens import Tokens

END = -23456
_MOST = 200  # of blocks, indices or weight matrices


class Rows(NamedTuple):
    """Numbers, with the line on which each row along the last axis begins."""

    values: np.ndarray
    lines: np.ndarray


@dataclasses.dataclass(frozen=True)
class Asap:
    """The sections, in the file's order and coding. `line` says where each of the smaller ones ends."""

    tokens: Tokens
    years: np.ndarray
    sections: dict[str, np.ndarray]
    line: dict[str, int]
    tables: dict[str, Rows]
    fleets: list[str]  # their names, where the file has them
    indices: list[str]


def read(path: Path, encoding: str | None = None) -> Asap:
    """Read through to the end marker."""
    tokens = Tokens(path, encoding)
    y, first = (
        tokens.whole("the number of years", 1, MOST_YEARS),
        tokens.whole("the first year", 0, 9000),
    )
    a, f = (
        tokens.whole("the number of ages", 1, OLDEST),
        tokens.whole("the number of fleets", 1, _MOST),
    )
    b, i = (tokens.whole(f"the number of {x}", 1, _MOST) for x in ("selectivity blocks", "indices"))
    sections: dict[str, np.ndarray] = {}
    line: dict[str, int] = {}
    tables: dict[str, Rows] = {}

    def numbers(name: str, *shape: int) -> None:
        sections[name], line[name] = tokens.array(f"the {name}", *shape), tokens.line

    def codes(name: str, least: int, most: int, *shape: int) -> None:
        sections[name], line[name] = (
            np.asarray(tokens.whole(f"the {name}", least, most, *shape)),
            tokens.line,
        )

    def table(name: str, *shape: int) -> None:
        tables[name] = Rows(*tokens.rows(f"the {name}", *shape))

    table("natural mortality", y, a)
    codes("fecundity option", 0, 1)
    numbers("spawning time")
    table("maturity", y, a)
    w = tokens.whole("the number of weight matrices", 1, _MOST)
    table("weights", w, y, a)
    codes("weight pointer", 1, w, 2 * f + 4)
    codes("selectivity block", 1, b, f, y)
    codes("block type", 1, 3, b)
    table("block selectivity", b, a + 6, 4)
    codes("fleet age range", 1, a, 2, f)
    codes("age range of F", 1, a, 2)
    codes("weighting of F", 1, 3)
    codes("likelihood constants flag", 0, 1)
    numbers("release mortality", f)
    table("catch", f, y, a + 1)
    table("discards", f, y, a + 1)
    table("proportion released", f, y, a)
    codes("index units", 1, 2, 2, i)
    codes("index weight pointer", -1, w, i)
    numbers("index month", i)
    codes("index link to a fleet", -1, f, i)
    codes("index selectivity type", 1, 3, i)
    codes("index age range", 1, a, 2, i)
    codes("index flag", 0, 1, 2, i)
    table("index selectivity", i, a + 6, 4)
    table("index data", i, y, a + 4)
    numbers("phases", 8)
    numbers("recruitment CV", y)
    numbers("index lambda", i)
    numbers("catch lambda", 2, f)
    table("catch CV and sample size", 4, y, f)
    numbers("F penalties", 4, f)
    numbers("N penalties", 3)
    numbers("q penalties", 4, i)
    numbers("stock-recruit penalties", 4)
    numbers("first-year N", a + 1)
    numbers("first-year F", f)
    numbers("first-year q", i)
    numbers("stock-recruit start", 3)
    numbers("limits", 2)
    codes("projection flag", 0, 1)
    codes("directed fleet flag", 0, 1, f)
    last = tokens.whole("the last year of the projection", 0, first + y + MOST_YEARS)
    numbers("projection", max(last - first - y + 1, 0), 5)
    numbers("MCMC settings", 5)
    numbers("export settings", 4)
    if (marker := tokens.array("the end marker")) != END:
        raise tokens.refuse(
            f"the end marker {END} should be here, not {marker:g}. A value is missing or extra above."
        )
    names = _names(tokens.text[tokens.line :])
    names = names if len(names) == f + i else []
    return Asap(tokens, first + np.arange(y), sections, line, tables, names[:f], names[f:])


def _names(lines: list[str]) -> list[str]:
    stripped = [line.strip() for line in lines]
    marked = [line[2:].strip() for line in stripped if line.startswith("#$")]
    return marked or [line for line in stripped if line and not line.startswith("#")]
