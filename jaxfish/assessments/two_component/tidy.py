"""Tables with a row for each year, component and perhaps more, whose columns are found by name."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxfish.data.checks import Cells, Faults, fold
from jaxfish.data.observations import Column, transposed
from jaxfish.data.tables.table import STOCK, YEAR, Table
from jaxfish.errors import InputError

COMPONENT = "component", "area", "coast", "region"
Choices = Sequence[Sequence[str]]
"""The spellings of each of some choices."""

Label = TypeVar("Label")

Titles = Mapping[str, Sequence[str]]
"""The titles that each column may have, by our name for it."""


def without(table: Table, *titles: str) -> tuple[Table, dict[int, str] | None]:
    """Return the table less a column of labels, and those labels by line or else None."""
    if (column := table.find(*titles)) is None:
        return table, None
    table.claim({column: f"the {titles[0]}"})
    return table.less(column), {line: row[column] for line, row in table.rows}


def chosen(table: Table, line: int, what: str, text: str, choices: Choices, faults: Faults) -> int:
    """Return the place of the choice that has this among its spellings, of which the first is the usual."""
    word = fold(text).replace("_", " ").removesuffix(".0").removesuffix(",0")
    for i, spellings in enumerate(choices):
        if word in (fold(x).replace("_", " ") for x in spellings):
            return i
    usual = ", ".join(x[0] for x in choices)
    faults.add(table.place(line), f"the {what} is {text[:40]!r}, but must be one of {usual}.")
    return 0


def components(
    table: Table, names: Sequence[str], faults: Faults
) -> tuple[Table, dict[int, str] | None]:
    """Return the table less its column of components, and each line's component or else None.

    The table may give a component's name, its initial or its number.
    """
    table, labels = without(table, *COMPONENT)
    initials = [fold(x)[0] for x in names]
    choices = [
        (name, str(i + 1), *[initials[i]] * (initials.count(initials[i]) == 1))
        for i, name in enumerate(names)
    ]
    if labels is None:
        return table, None
    return table, {
        k: names[chosen(table, k, "component", x, choices, faults)] for k, x in labels.items()
    }


def read(table: Table, needed: Titles, optional: Titles, faults: Faults) -> dict[str, Column]:
    """Return these columns of numbers by name, with each row's "line", "stock" and "year".

    No number may be negative, nor a `needed` one missing. An `optional` one that is not given is NaN.
    """
    columns = {name: table.find(name, *more) for name, more in {**needed, **optional}.items()}
    if absent := [name for name in needed if columns[name] is None]:
        raise InputError(
            f"{table.source}: needs a column called {absent[0]}; it has {', '.join(table.header)}."
        )
    year, stock = table.find(*YEAR), table.find(STOCK)
    assert year is not None
    cells, rows = Cells(table, [year, *columns.values()], faults), []
    for line, given in table.rows:
        known, row = len(faults.messages), [x.removesuffix("+") for x in given]
        when = cells.year(line, row, year, whole=True)
        numbers = {name: cells.within(line, row, i) for name, i in columns.items()}
        for name in (x for x in needed if math.isnan(numbers[x]) and len(faults.messages) == known):
            faults.add(table.place(line), f"{name} is missing.")
        if stock is not None and not row[stock]:
            faults.add(table.place(line), "the stock is missing.")
        rows.append(
            (line, "" if stock is None else given[stock], int(when or 0), *numbers.values())
        )
    table.claim({year: "the year", stock: "the stock"})
    table.claim({column: f"the value of {name}" for name, column in columns.items()})
    types = {"line": int, STOCK: object, "year": int} | dict.fromkeys(columns, float)
    by_column = zip(types.items(), transposed(rows, len(types)), strict=True)
    return {name: np.array(values, kind) for (name, kind), values in by_column}


def per_record(by_line: Mapping[int, Label], lines: Column) -> list[Label]:
    """Return for each record what its row has, given the records' lines."""
    return [by_line[line] for line in lines.tolist()]


class Grid(NamedTuple):
    """Even length bins, by their lower edges. The first and the last are open."""

    bins: Float[np.ndarray, " bin"]

    def place(self, length: float) -> int | None:
        """Return the index of the bin with this label, or None if the length is not on the grid.

        A length past either end falls in the open bin at that end.
        """
        steps = (length - self.bins[0]) / (self.bins[1] - self.bins[0])
        return (
            min(max(round(steps), 0), len(self.bins) - 1)
            if abs(steps - round(steps)) < 1e-3
            else None
        )

    def of(self, table: Table, line: int, length: float, faults: Faults) -> int:
        """Return the index of the bin for a row's length, or note a fault and return 0 if there is none."""
        first, second, last = self.bins[[0, 1, -1]]
        if length > 2 * last:
            cause = f"is far past the last bin, {last:g}. Lengths are in cm."
        elif (place := self.place(length)) is None:
            edges = f"{first:g}, {second:g}, ..., {last:g}"
            cause = f"is no bin's lower edge; those are {edges}. See the setting lengths."
        else:
            return place
        faults.add(table.place(line), f"the length {length:g} {cause}")
        return 0


class Once:
    """A check that refuses a second row for the same cell."""

    def __init__(self, table: Table, what: str, faults: Faults) -> None:
        self.table, self.what, self.faults = table, what, faults
        self.lines: dict[tuple, int] = {}

    def check(self, line: int, *cell: object) -> None:
        """Record that this line gives `cell`, and note a fault if an earlier line gave it too."""
        if (first := self.lines.setdefault(cell, line)) != line:
            cause = f"this {self.what} is also on {self.table.unit} {first}. Give one row for each."
            self.faults.add(self.table.place(line), cause)
