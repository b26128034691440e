"""A Stock Synthesis 3.30 data file, as the lists it holds."""

import dataclasses
from pathlib import Path

import numpy as np

from jaxfish.data.checks import OLDEST
from jaxfish.data.tokens import Tokens

END, END_OF_LIST = 999, -9999
_MOST = 1000  # of fleets, bins or definitions
_EXTRAS = (
    "environmental data",
    "size frequencies",
    "tags",
    "morph compositions",
    "selectivity priors",
)

Listing = list[tuple[int, np.ndarray]]
"""Rows, each with its line."""


@dataclasses.dataclass(frozen=True)
class StockSynthesis:
    """The file's content in its own coding. Fleets and surveys share one numbering, from 1."""

    tokens: Tokens
    years: np.ndarray
    spawning_month: float
    sexes: int
    oldest: int
    names: list[str]
    fleets: Listing  # type, timing, area, catch units, multiplier flag
    catch: Listing  # year, season, fleet, catch, SE
    index_settings: Listing  # fleet, units, error type, report flag
    index: Listing  # year, month, fleet, value, SE
    length_bins: np.ndarray
    lengths: Listing
    age_bins: np.ndarray
    ageing: Listing  # for each definition, a row of means and a row of SDs
    age_controls: Listing  # the fifth is the likelihood
    ages: Listing  # year, month, fleet, sex, partition, definition, two length bins, size, amounts
    mean_sizes: Listing


def _rows(tokens: Tokens, what: str, count: int, width: int) -> Listing:
    values, lines = tokens.rows(what, count, width)
    return list(zip(lines.tolist(), values, strict=True))


def _listing(tokens: Tokens, what: str, width: int) -> Listing:
    rows: Listing = []
    while (row := _rows(tokens, what, 1, width)[0])[1][0] != END_OF_LIST:
        rows.append(row)
    return rows


def _absent(tokens: Tokens, option: str) -> None:
    """Pass a section that cannot be used, if it is switched off."""
    tokens.unsupported(tokens.array(f"the flag for {option}"), f"a section of {option}")
    tokens.check()


def read(path: Path, encoding: str | None = None) -> StockSynthesis:
    """Read through to the end marker."""
    tokens = Tokens(path, encoding)
    first = tokens.whole("the first year", 0, 9999)
    last = tokens.whole("the last year", first, 9999)
    seasons = tokens.whole("the number of seasons", 1, 12)
    tokens.unsupported(seasons > 1, "more than one season")
    months = tokens.array("the months in each season", seasons)
    tokens.unsupported(abs(months.sum() - 12) > 0.1, "a year that is not 12 months long")
    spawning_month = float(tokens.array("the subseasons and the spawning month", 2)[1])
    sexes = tokens.whole("the number of sexes", -1, 2)
    oldest = tokens.whole("the oldest age", 2, OLDEST)
    tokens.unsupported(tokens.whole("the number of areas", 1, _MOST) > 1, "more than one area")
    count = tokens.whole("the number of fleets", 1, _MOST)
    fleets, names = [], []
    for _ in range(count):
        fleets += _rows(tokens, "a fleet's settings", 1, 5)
        names += tokens.words("a fleet's name", 1)
        tokens.unsupported(
            fleets[-1][1][0] not in (1, 3), f"{names[-1]}: a bycatch or predator fleet"
        )
    tokens.check()
    catch = _listing(tokens, "the catch", 5)
    index_settings = _rows(tokens, "the index settings", count, 4)
    index = _listing(tokens, "the indices", 5)

    if discarding := tokens.whole("the number of fleets with discards", 0, count):
        tokens.unsupported(discarding, "a section of discards")
        tokens.check()
    if tokens.whole("the flag for mean body size", 0, 1):
        tokens.array("the degrees of freedom of mean body size")
        if _listing(tokens, "the mean body sizes", 7):
            tokens.notes.append(f"{path.name}: not used: mean body sizes.")
    method = tokens.whole("the length bin method", 1, 3)
    edges = tokens.whole("the number of length bins", 1, _MOST) if method == 3 else 3 * (method - 1)
    tokens.array("the population's length bins", edges)

    columns = 2 if sexes == 2 else 1
    length_bins, lengths = np.zeros(0), []
    if flag := tokens.whole("the flag for length compositions", 0, 2):
        tokens.unsupported(flag == 2, "the list form of composition controls")
        tokens.check()
        tokens.array("the length controls", count, 7)
        length_bins = tokens.array(
            "the length bins", tokens.whole("the number of length bins", 1, _MOST)
        )
        lengths = _listing(tokens, "the length compositions", 6 + columns * len(length_bins))

    bins = tokens.whole("the number of age bins", 0, OLDEST)
    age_bins, ageing, controls, ages = tokens.whole("an age bin", 0, oldest, bins), [], [], []
    if bins:
        definitions = tokens.whole("the number of ageing errors", 0, _MOST)
        ageing = _rows(tokens, "the ageing errors", 2 * definitions, oldest + 1)
        controls = _rows(tokens, "the age controls", count, 7)
        tokens.whole("the length bin method of the ages", 1, 3)
        ages = _listing(tokens, "the age compositions", 9 + columns * bins)
    sized = tokens.whole("the flag for mean size at age", 0, 1)
    sizes = _listing(tokens, "the mean sizes at age", 7 + 2 * columns * bins) if sized else []
    if tokens.whole("the number of environmental series", 0, _MOST):
        _listing(tokens, "the environmental data", 3)
        tokens.notes.append(f"{path.name}: not used: {_EXTRAS[0]}.")
    for option in _EXTRAS[1:]:
        _absent(tokens, option)
    if (marker := tokens.array("the end marker")) != END:
        raise tokens.refuse(
            f"the end marker {END} should be here, not {marker:g}. A value is missing or extra above."
        )
    return StockSynthesis(
        tokens, np.arange(first, last + 1), spawning_month, sexes, oldest, names, fleets, catch,
        index_settings, index, length_bins, lengths, age_bins, ageing, controls, ages, sizes,
    )  # fmt: skip
