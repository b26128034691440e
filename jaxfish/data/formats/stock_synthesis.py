"""A Stock Synthesis 3.30 data file as named sections.

Every section is read, whether or not the model can use it, so that one refusal can name all the
options that it lacks. Fleets and surveys share one numbering, from 1. The columns of the main
sections are:

    fleet settings    type, timing, area, catch units, multiplier flag
    catch             year, season, fleet, catch, log SD
    index settings    fleet, units, error type, report flag
    indices           year, month, fleet, value, log SD
    age controls      tail threshold, added constant, bins with the sexes joined, top bins folded,
                      likelihood, number of its parameter, least sample size
    age compositions  year, month, fleet, sex, partition, ageing error, lower and upper length limit,
                      sample size, amounts
"""

import dataclasses
import re
from pathlib import Path

import numpy as np

from jaxfish.data.checks import OLDEST
from jaxfish.data.formats.tokens import LayoutError, Section, Tokens
from jaxfish.data.tables import numbers
from jaxfish.errors import InputError

END, END_OF_LIST = 999, -9999
FISHERY, BYCATCH, SURVEY, PREDATOR = 1, 2, 3, 4  # These are the types of fleet.
_MOST = 1000  # This limits the fleets, the bins and the ageing errors.
_MOST_ROWS = 1_000_000
_VERSION = re.compile(r"#_?V(3)\.(\d\d)(?:\.(\d+))?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class StockSynthesis:
    """A Stock Synthesis data file.

    Attributes:
        tokens: Its sections, in the file's own order and coding. A list that is switched off is empty.
        years: The years of the model.
        sexes: 1, 2, or -1 for one sex whose spawning output is scaled by the female fraction.
        oldest: The age of the plus group.
        names: The name of each fleet and survey.
        population_bins: The lower edges of the population's length bins.
    """

    tokens: Tokens
    years: np.ndarray
    sexes: int
    oldest: int
    names: list[str]
    population_bins: np.ndarray


def read(path: Path, encoding: str | None = None) -> StockSynthesis:
    """Read every section of the file. One in the layout of another version is refused as such."""
    tokens = Tokens(path, encoding)
    stated = next(filter(None, map(_VERSION.match, tokens.text)), None)
    version = tuple(int(part) for part in stated.groups() if part) if stated else None
    is_old = version is not None and version < (3, 30)
    if _has_old_layout(tokens.words, is_old):
        which = stated[0].lstrip("#_Vv") if stated and is_old else "3.24 or earlier"
        raise InputError(
            f"{path}: this data file is of Stock Synthesis version {which}, and only version 3.30 is "
            "read. Stock Synthesis's program ss_trans converts a 3.24 model to 3.30."
        )
    try:
        return _read_sections(tokens)
    except LayoutError as error:
        if stated and version and (3, 30) != version < (3, 30, 11):
            raise InputError(
                f"{error}\n{path}: its heading says version {stated[0].lstrip('#_Vv')}. Only the "
                "layout of version 3.30.11 and later is read."
            ) from None
        raise


def _has_old_layout(words: list[str], is_old: bool) -> bool:
    """Tell whether the fleets' names, joined by %, stand where version 3.30 has the oldest age."""
    if len(words) < 3 or not words[2].isdecimal() or len(words[2]) > 2:
        return False
    word = "".join(words[7 + int(words[2]) :][:1])
    return bool(word) and not numbers.is_number(word) and (is_old or "%" in word or word.isalpha())


def _read_sections(tokens: Tokens) -> StockSynthesis:
    first = tokens.count("first year", 0, 9999)
    last = tokens.count("last year", first, 9999)
    tokens.read("months in each season", tokens.count("number of seasons", 1, 52))
    tokens.read("number of subseasons")
    tokens.read("spawning month")
    sexes = tokens.count("number of sexes", -1, 2)
    oldest = tokens.count("oldest age", 2, OLDEST)
    tokens.read("number of areas", codes=(1, _MOST))
    names = _read_fleets(tokens)
    fleets, halves = len(names), 2 if sexes == 2 else 1

    _read_list(tokens, "catch", 5)
    tokens.read("index settings", fleets, 4)
    _read_list(tokens, "indices", 5)
    discarding = tokens.count("number of fleets with discards", 0, fleets)
    tokens.next_numbers("discard settings", discarding, 3)
    _read_list(tokens, "discards", 5, discarding > 0)
    has_sizes = tokens.count("flag for mean body sizes", 0, 1)
    tokens.next_numbers("degrees of freedom of mean body sizes", has_sizes)
    _read_list(tokens, "mean body sizes", 7, has_sizes > 0)
    population_bins = _read_lengths(tokens, fleets, halves)
    _read_ages(tokens, fleets, halves, oldest)
    has_series = tokens.count("number of environmental series", 0, _MOST) > 0
    _read_list(tokens, "environmental data", 3, has_series)
    _read_size_frequencies(tokens, halves)
    _read_tags_and_morphs(tokens)
    tokens.read("flag for selectivity priors")
    tokens.leave_rest([x for x in tokens.read_end(END) if x[1].upper() != "ENDDATA"])
    return StockSynthesis(tokens, np.arange(first, last + 1), sexes, oldest, names, population_bins)


def _store_rows(tokens: Tokens, name: str, rows: list[Section], width: int) -> None:
    values = np.array([row.values for row in rows], float).reshape(-1, width)
    lines = np.array([row.lines for row in rows], int).reshape(-1, width)
    tokens.sections[name] = Section(values, lines)


def _read_list(tokens: Tokens, name: str, width: int, present: bool = True) -> None:
    """Read rows up to one that begins with -9999. A list that is not `present` is stored as empty."""
    rows = []
    while present and (row := tokens.next_numbers(name, width)).values[0] != END_OF_LIST:
        if END_OF_LIST in row.values[1:3] or (
            END_OF_LIST in row.values and row.lines[row.values == END_OF_LIST][0] > row.lines[0]
        ):
            raise tokens.layout_error(
                f"the {END_OF_LIST} that ends the {name} falls inside a row of {width} values. A value "
                "is missing or extra above.",
                row.lines[row.values == END_OF_LIST][0],
            )
        rows.append(row)
    _store_rows(tokens, name, rows, width)


def _read_fleets(tokens: Tokens) -> list[str]:
    """Read the fleets' settings, and return their names."""
    rows, names = [], []
    for _ in range(tokens.count("number of fleets", 1, _MOST)):
        rows.append(tokens.next_numbers("fleet settings", 5))
        names += tokens.next_words("fleet settings", 1)
    _store_rows(tokens, "fleet settings", rows, 5)
    tokens.read("bycatch settings", sum(row.values[0] == BYCATCH for row in rows), 6)
    return names


def _read_lengths(tokens: Tokens, fleets: int, halves: int) -> np.ndarray:
    """Read the length data, and return the lower edges of the population's length bins."""
    method, edges = tokens.count("length bin method", 1, 3), None
    if method == 2:
        width, first, last = tokens.next_numbers("population's length bins", 3).values
        if width <= 0 or not 0 <= last - first <= 100 * _MOST * width:
            raise tokens.layout_error(
                f"length bins {width:g} wide cannot run from {first:g} to {last:g}."
            )
        edges = first + width * np.arange(int((last - first) / width + 1e-9) + 1)
    elif method == 3:
        count = tokens.count("number of the population's length bins", 1, _MOST)
        edges = tokens.next_numbers("population's length bins", count).values

    flag = tokens.count("flag for length compositions", 0, 2)
    if flag == 2:
        _read_list(tokens, "length controls", 9)
    else:
        tokens.read("length controls", fleets * flag, 7)
    bins = tokens.count("number of length bins", 1, _MOST) if flag else 0
    data_edges = tokens.read("length bins", bins).values
    _read_list(tokens, "length compositions", 6 + halves * bins, flag > 0)
    return data_edges if edges is None else edges


def _read_ages(tokens: Tokens, fleets: int, halves: int, oldest: int) -> None:
    bins = tokens.count("number of age bins", 0, OLDEST)
    tokens.read("age bin", bins, codes=(0, OLDEST))
    errors = tokens.count("number of ageing errors", 0, _MOST) if bins else 0
    tokens.read("ageing errors", errors, 2, oldest + 1)
    tokens.read("age controls", fleets if bins else 0, 7)
    tokens.read("Lbin_method", 1 if bins else 0, codes=(1, 3))
    _read_list(tokens, "age compositions", 9 + halves * bins, bins > 0)
    has_sizes = tokens.count("flag for mean sizes at age", 0, 1) > 0
    _read_list(tokens, "mean sizes at age", 7 + 2 * halves * bins, has_sizes)


def _read_size_frequencies(tokens: Tokens, halves: int) -> None:
    """Read the generalised size compositions, and store the heading of each sample."""
    name = "size frequencies"
    methods = tokens.count("number of size frequency methods", -1, _MOST)
    has_errors = methods < 0
    if has_errors:
        methods = tokens.count("number of size frequency methods", 0, _MOST)
    bins = [tokens.count("number of size frequency bins", 1, _MOST) for _ in range(methods)]
    tokens.next_numbers(name, 3, methods)
    samples = sum(tokens.count(f"number of {name}", 0, _MOST_ROWS) for _ in range(methods))
    tokens.next_numbers(name, (2 * methods if has_errors else 0) + sum(bins))
    rows = []
    for _ in range(samples):
        method = tokens.count("method of a size frequency", 1, methods)
        rows.append(tokens.next_numbers(name, 6 + halves * bins[method - 1]).at(slice(6)))
    _store_rows(tokens, name, rows, 6)


def _read_tags_and_morphs(tokens: Tokens) -> None:
    releases = recaptures = samples = morphs = 0
    if flag := tokens.count("flag for tags", 0, 2):
        releases = tokens.count("number of tag releases", 0, _MOST_ROWS)
        recaptures = tokens.count("number of tag recaptures", 0, _MOST_ROWS)
        tokens.next_numbers("tag settings", 1 + flag)
    tokens.read("tag releases", releases, 8)
    tokens.read("tag recaptures", recaptures, 5)
    if tokens.count("flag for morph compositions", 0, 1):
        samples = tokens.count("number of morph compositions", 0, _MOST_ROWS)
        morphs = tokens.count("number of morphs", 0, _MOST)
        tokens.next_numbers("constant of the morph compositions")
    tokens.read("morph compositions", samples, 5 + morphs)
