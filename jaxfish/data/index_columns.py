"""Which columns of an index table are abundance indices, and which describe one.

A column is recognised first by its title and then by its values. What is decided about each column
goes into the table's ledger, and from there into the inventory.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxfish.data import inventory
from jaxfish.data.tables import numbers, titles, transforms
from jaxfish.data.tables.table import SERIES, STOCK, YEAR, Table, key
from jaxfish.data.tables.titles import Meaning
from jaxfish.errors import InputError

_SERIES_BESIDE_VALUE = ("index", "survey")  # Without a value column, these hold the numbers.
_VALUE = ("value", "index", "cpue", "obs", "observed", "obsi")
_MEASURES = ("biomass", "abundance", "value_", "index_")  # These begin titles such as biomass_kt.
_HOW_TO_FIT = "If it is an abundance index, list it in the setting series, with the other indices."
_WHY_NOT_FITTED: Mapping[Meaning, str] = {
    "effort": "It looks like fishing effort, which is fitted only from a table called effort.",
    "sample_size": "It looks like a sample size, which does not weight an index. A cv column does.",
    "bound": "It looks like a measure of precision, which does not weight an index. A cv column does.",
    "transform": "Its title says that it was calculated from an index.",
    "nominal": "It looks like the nominal form of a standardised index, whose data would count twice.",
    "removals": "It looks like a catch or a catch limit.",
    "covariate": "It looks like a covariate, which is taken only from a table called covariate.",
    "label": "It looks like a label or a remark.",
}


class IndexColumns(NamedTuple):
    """The columns of one series or, in a table with a row for each observation, of all the series."""

    name: str
    value: int
    errors: Mapping[Meaning, int]


def label_columns(table: Table) -> list[int]:
    """Return the column of years, and the column of stocks if there is one."""
    return [i for i in (table.find(*YEAR), table.find(STOCK)) if i is not None]


def series_column(table: Table) -> int | None:
    """Return the column that names each row's series, if there is one."""
    column = table.find(*SERIES, *(_SERIES_BESIDE_VALUE if table.find("value") is not None else ()))
    numbered = table.find("index")  # Stock Synthesis numbers its series in a column of this name.
    if column is None and numbered is not None and table.find("obs") is not None:
        return numbered if _holds_counts(table, numbered) else None
    return column


def is_long(table: Table) -> bool:
    """Return whether the table has a row for each observation, and not a column for each series."""
    return series_column(table) is not None or table.find("value") is not None


def meanings(table: Table) -> dict[int, tuple[Meaning | None, int | None]]:
    """Return the meaning of each column's title, and the column that it belongs to if it names one.

    The columns that label the rows are left out. A column that the study names as a series has no
    other meaning.
    """
    labels = {*label_columns(table), series_column(table)}
    columns = [i for i in range(len(table.header)) if i not in labels]
    by_words = {titles.without_unit(table.header[i]): i for i in reversed(columns)}
    by_words |= {titles.words(table.header[i]): i for i in columns}
    return {
        i: (None, None)
        if table.is_stated_series(i)
        else titles.interpret(table.header[i], by_words)
        for i in columns
    }


def recognise(table: Table) -> list[IndexColumns]:
    """Return the columns of each series, and record in the ledger why the others are not fitted."""
    return [_long_form(table)] if is_long(table) else _wide_form(table)


def error_columns(table: Table, candidates: Mapping[int, Meaning | None]) -> dict[Meaning, int]:
    """Return the columns among these that state one quantity's error, by their kind.

    A standard error or a variance gives way to a CV or a log SD, whose scale needs no guess.
    """
    errors: dict[Meaning, int] = {}
    if unclear := [table.header[i] for i, meaning in candidates.items() if meaning == "unclear"]:
        raise InputError(
            f"{table.source}: the column {unclear[0]} could be a standard deviation or a standardised "
            "index. If it is the first, write se for std. If it is the second, list the indices to "
            "fit in the setting series, or give it another title."
        )
    for column, meaning in sorted(candidates.items(), key=lambda item: len(table.header[item[0]])):
        if meaning in titles.ERRORS and meaning is not None:
            errors.setdefault(meaning, column)
    if errors.keys() & {"cv", "log_sd"}:
        errors.pop("standard_error", None)
    if "variance" in errors and not errors.keys() & {"cv", "log_sd", "standard_error"}:
        raise InputError(
            f"{table.source}: the scale of the column {table.header[errors['variance']]} is not "
            "clear. Give a coefficient of variation in a column called cv, or the SD of the log in "
            "a column called log_sd."
        )
    errors.pop("variance", None)
    return errors


def _long_form(table: Table) -> IndexColumns:
    series, by_title = series_column(table), meanings(table)
    value = next((i for i in map(table.find, _VALUE) if i not in (None, series)), None)
    measures = [
        i
        for i, (meaning, _) in by_title.items()
        if meaning is None and key(table.header[i]).startswith(_MEASURES)
    ]
    if value is None and len(measures) == 1:
        value = measures[0]
    if value is None:
        raise InputError(f"{table.source}: needs a value column; it has {', '.join(table.header)}.")
    for rival in {*map(table.find, _VALUE)} - {None, series, value}:
        reason = (
            f"The values are taken from {table.header[value]}. To take them from this column, name "
            "that one in the setting ignore."
        )
        table.leave_out("column", table.header[rival or 0], reason)
    of_value = {
        i: meaning
        for i, (meaning, owner) in by_title.items()
        if owner == value or titles.meaning_of(titles.without_unit(table.header[i]))
    }
    errors = error_columns(table, of_value)
    for column, (meaning, _) in by_title.items():
        if meaning in titles.ERRORS and not errors:
            raise _ownerless_error(table, column)
    return IndexColumns("index", value, errors)


def _wide_form(table: Table) -> list[IndexColumns]:
    by_title = meanings(table)
    reasons = {
        i: _WHY_NOT_FITTED[meaning]
        for i, (meaning, _) in by_title.items()
        if meaning
        and meaning in _WHY_NOT_FITTED
        and (meaning != "sample_size" or _holds_counts(table, i))
    }
    described = {i for i, (meaning, _) in by_title.items() if meaning in titles.ERRORS}
    candidates = [i for i in by_title if i not in reasons and i not in described]
    if not candidates:  # A nominal index that stands alone is the index.
        candidates = [i for i, (meaning, _) in by_title.items() if meaning == "nominal"]
        reasons = {i: reason for i, reason in reasons.items() if i not in candidates}
    reasons |= _not_indices_by_value(table, candidates)
    series = [i for i in candidates if i not in reasons]
    for column, reason in reasons.items():
        table.leave_out("column", table.header[column], f"{reason} {_HOW_TO_FIT}")
    if not series:
        causes = [f"{table.header[i]} is not fitted. {reason}" for i, reason in reasons.items()]
        lines = [f"{table.source}: no column holds an abundance index.", *causes[:5]]
        raise InputError(" ".join([*lines, _HOW_TO_FIT] if causes else lines))

    errors: dict[int, dict[int, Meaning | None]] = {i: {} for i in series}
    for column in sorted(described):
        meaning, named = by_title[column]
        owner = owner_of(table, column, series) if named is None else named
        if owner is None:
            raise _ownerless_error(table, column)
        errors.get(owner, {})[column] = meaning
    return [IndexColumns(table.header[i], i, error_columns(table, errors[i])) for i in series]


def owner_of(table: Table, column: int, series: Sequence[int]) -> int | None:
    """Return the series that a column describes when its title has no series' name, if that is clear.

    It is the only series, or the only one that the study names. Or else it is the one whose title ends
    or begins alike, as obsI2 does for stdevfacI2, and JPN_LL for JPN_CV.
    """
    title = table.header[column]
    if titles.meaning_of(titles.without_unit(title)) is not None:
        stated = [i for i in series if table.is_stated_series(i)] or series
        if len(stated) == 1:
            return stated[0]
    number, first_word = _final_number(title), titles.words(title)[:1]
    alike = [i for i in series if number and _final_number(table.header[i]) == number]
    alike = alike or [i for i in series if titles.words(table.header[i])[:1] == first_word]
    return alike[0] if len(alike) == 1 else None


def _final_number(title: str) -> str:
    return title[len(title.rstrip("0123456789")) :]


def _ownerless_error(table: Table, column: int) -> InputError:
    return InputError(
        f"{table.source}: cannot tell which series the column {table.header[column]} belongs to. "
        f"Name it after its series, as in survey_cv. {_HOW_TO_FIT}"
    )


def _not_indices_by_value(table: Table, candidates: Sequence[int]) -> dict[int, str]:
    """Return the columns whose values show that they are no index, each with the reason."""
    reasons = {}
    doubtful = [i for i in candidates if not table.is_stated_series(i)]
    for column in doubtful:
        cells = filled_cells(table, column)
        if cells and not any(cell[0].isdigit() or numbers.is_number(cell) for cell in cells):
            reasons[column] = "It holds words. If they name each row's series, call it series."
        elif len(candidates) > 1 and _counts_rows(table, column):
            reasons[column] = "It only numbers the rows."
        elif len(candidates) > 1 and _is_constant(table, column):
            reasons[column] = "It has the same value in every row."

    def preference(column: int) -> tuple[object, ...]:
        title = table.header[column]
        return column in doubtful, not titles.names_an_index(title), len(title), title

    remaining = [i for i in candidates if i not in reasons]
    for copy, original in transforms.derived_columns(table, remaining, preference).items():
        if copy in doubtful:
            reasons[copy] = f"Its values are a transform of those of {table.header[original]}."
    return reasons


def filled_cells(table: Table, column: int) -> list[str]:
    """Return the cells of a column that are not marked as missing."""
    return [row[column] for _, row in table.rows if row[column].lower() not in numbers.MISSING]


def _holds_counts(table: Table, column: int) -> bool:
    values = (numbers.parse(cell, ".") for cell in filled_cells(table, column))
    return all(value is not None and value == math.floor(value) for value in values)


def _is_constant(table: Table, column: int) -> bool:
    cells = filled_cells(table, column)
    is_unnamed = not titles.names_an_index(table.header[column])
    return is_unnamed and len(cells) >= transforms.FEWEST_SHARED_ROWS and len(set(cells)) == 1


def _counts_rows(table: Table, column: int) -> bool:
    """Return whether a column numbers the rows, as R's and pandas's row names do when read back in."""
    cells = [row[column] for _, row in table.rows]
    if table.header[column] in ("X", "...1") and all(x.isdecimal() and len(x) < 9 for x in cells):
        return all(int(a) < int(b) for a, b in pairwise(cells))  # Some rows may have been deleted.
    is_long_enough = column == 0 or len(cells) >= transforms.FEWEST_SHARED_ROWS
    counts = ([str(i + start) for i in range(len(cells))] for start in (0, 1))
    return is_long_enough and cells in counts


def record_guesses(table: Table, series: Sequence[IndexColumns]) -> None:
    """Warn of each column that is fitted beside others although nothing marks it as an index."""
    for columns in series if len(series) > 1 else ():
        is_marked = titles.is_plain_index(columns.name) or table.is_stated_series(columns.value)
        if not (is_marked or columns.errors):
            detail = (
                "This was taken to be an abundance index with data of its own. If it is not, name it in the "
                "setting ignore."
            )
            table.record(inventory.assumed(table.name, "column", columns.name, detail))
