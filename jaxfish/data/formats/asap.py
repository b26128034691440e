"""An ASAP3 input file as named sections. Its values are read by count, never by heading."""

import dataclasses
from pathlib import Path

import numpy as np

from jaxfish.data.catches import MOST_YEARS
from jaxfish.data.checks import OLDEST
from jaxfish.data.formats.tokens import Tokens
from jaxfish.data.tables import numbers

END = -23456
_MOST = 200  # This limits the fleets, the blocks, the indices and the weight matrices.


@dataclasses.dataclass(frozen=True)
class Asap:
    """An ASAP3 input file.

    Attributes:
        tokens: Its sections, in the file's own order and coding.
        years: The years of the model.
        ages: The age classes, which ASAP numbers from 1.
        fleets: The name of each fleet. It is empty if the file gives none.
        indices: The name of each index, in use or not. It is empty if the file gives none.
    """

    tokens: Tokens
    years: np.ndarray
    ages: np.ndarray
    fleets: list[str]
    indices: list[str]


def read(path: Path, encoding: str | None = None) -> Asap:
    """Read every section of the file, and the names after its end marker."""
    tokens = Tokens(path, encoding)
    years = tokens.count("number of years", 1, MOST_YEARS)
    first_year = tokens.count("first year", 0, 9000)
    ages = tokens.count("number of ages", 1, OLDEST)
    fleets = tokens.count("number of fleets", 1, _MOST)
    blocks = tokens.count("number of selectivity blocks", 1, _MOST)
    indices = tokens.count("number of indices", 1, _MOST)

    matrices = _read_biology(tokens, years, ages, fleets)
    _read_fleets(tokens, years, ages, fleets, blocks)
    _read_indices(tokens, years, ages, indices, matrices)
    _read_controls(tokens, years, ages, fleets, indices)
    _read_projection(tokens, first_year + years - 1, fleets)
    names = _read_names(tokens, fleets, indices)
    return Asap(
        tokens, first_year + np.arange(years), 1 + np.arange(ages), names[:fleets], names[fleets:]
    )


def _read_biology(tokens: Tokens, years: int, ages: int, fleets: int) -> int:
    """Read the sections on biology, and return the number of weight matrices."""
    tokens.read("natural mortality", years, ages)
    tokens.read("fecundity option")
    tokens.read("spawning time")
    tokens.read("maturity", years, ages)
    matrices = tokens.count("number of weight matrices", 1, _MOST)
    tokens.read("weights", matrices, years, ages)
    tokens.read("weight pointer of a fleet", fleets, 2, codes=(1, matrices))
    for use in "all catch", "all discards", "SSB", "1 January biomass":
        tokens.read(f"weight pointer for {use}", codes=(1, matrices))
    return matrices


def _read_fleets(tokens: Tokens, years: int, ages: int, fleets: int, blocks: int) -> None:
    tokens.read("selectivity block", fleets, years, codes=(1, blocks))
    tokens.read("block type", blocks, codes=(1, 3))
    tokens.read("block selectivity", blocks, ages + 6, 4)
    tokens.read("fleet age range", 2, fleets, codes=(1, ages))
    tokens.read("age range of F", 2, codes=(1, ages))
    tokens.read("weighting of F")
    tokens.read("likelihood constants flag")
    tokens.read("release mortality", fleets)
    tokens.read("catch", fleets, years, ages + 1)
    tokens.read("discards", fleets, years, ages + 1)
    tokens.read("proportion released", fleets, years, ages)


def _read_indices(tokens: Tokens, years: int, ages: int, indices: int, matrices: int) -> None:
    tokens.read("index units", indices, codes=(1, 2))
    tokens.read("index composition units", indices, codes=(1, 2))
    tokens.read("index weight pointer", indices, codes=(-1, matrices))
    tokens.read("index month", indices)
    tokens.read("index link to a fleet", indices)
    tokens.read("index selectivity type", indices, codes=(1, 3))
    tokens.read("index age range", 2, indices, codes=(1, ages))
    tokens.read("index composition flag", indices)
    tokens.read("flag to use an index", indices, codes=(0, 1))
    tokens.read("index selectivity", indices, ages + 6, 4)
    tokens.read("index data", indices, years, ages + 4)


def _read_controls(tokens: Tokens, years: int, ages: int, fleets: int, indices: int) -> None:
    """Read the phases, the errors, the penalties and the initial guesses.

    A penalty is a lambda followed by a CV.
    """
    for parameter in (
        "first-year F",
        "F deviations",
        "recruitment deviations",
        "first-year N",
        "first-year q",
        "q deviations",
        "stock-recruit scale",
        "steepness",
    ):
        tokens.read(f"phase of {parameter}")
    tokens.read("recruitment CV", years)
    tokens.read("index lambda", indices)
    tokens.read("catch lambda", fleets)
    tokens.read("discard lambda", fleets)
    for name in "catch CV", "discard CV", "catch sample size", "discard sample size":
        tokens.read(name, years, fleets)
    tokens.read("penalty on first-year F", 2, fleets)
    tokens.read("penalty on F deviations", 2, fleets)
    tokens.read("penalty on first-year N", 2)
    tokens.read("recruitment lambda")
    tokens.read("penalty on first-year q", 2, indices)
    tokens.read("penalty on q deviations", 2, indices)
    tokens.read("penalty on steepness", 2)
    tokens.read("penalty on stock-recruit scale", 2)
    tokens.read("first-year N flag")
    tokens.read("first-year N", ages)
    tokens.read("first-year F", fleets)
    tokens.read("first-year q", indices)
    tokens.read("stock-recruit scale type")
    tokens.read("stock-recruit scale")
    tokens.read("steepness")
    tokens.read("maximum F")
    tokens.read("flag to ignore guesses")


def _read_projection(tokens: Tokens, last_year: int, fleets: int) -> None:
    tokens.read("projection flag")
    tokens.read("directed fleet flag", fleets)
    end = tokens.count("last year of the projection", -9999, last_year + MOST_YEARS)
    tokens.read("projection", max(end - last_year, 0), 5)
    tokens.read("MCMC settings", 5)
    tokens.read("export settings", 4)


def _read_names(tokens: Tokens, fleets: int, indices: int) -> list[str]:
    """Read the end marker and the names after it, which are on lines of their own, with #$ or bare."""
    rest = tokens.read_end(END)
    names = [line[2:].strip() for line in tokens.text[tokens.line :] if line.startswith("#$")]
    if not names:
        by_line: dict[int, list[str]] = {}
        for line, word in rest:
            by_line.setdefault(line, []).append(word)
        named = {
            line: " ".join(words)
            for line, words in by_line.items()
            if not all(map(numbers.is_number, words))
        }
        names, rest = list(named.values()), [x for x in rest if x[0] not in named]
    tokens.leave_rest(rest)
    if len(names) == fleets + indices:
        return names
    if names:
        tokens.leave(
            "the names after the end marker",
            f"There are {len(names)}, but the fleets and indices number {fleets + indices}, so they "
            "are called fleet1, index1 and so on.",
            warning=True,
        )
    return [""] * (fleets + indices)
