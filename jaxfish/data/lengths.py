"""Tables by length: samples, with a column for each bin or a row for each, and weight and maturity."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxfish.data import samples
from jaxfish.data.checks import Cells, Faults
from jaxfish.data.observations import NAME, Observations, transposed
from jaxfish.data.tables.table import LENGTH, STOCK, YEAR, Table, key
from jaxfish.errors import InputError

_BIN = re.compile(
    r"(?:length|len|l|x|bin)?[ _]?(\d+(?:[.,]\d+)?(?:e[+-]?\d\d?)?)[ _]?(cm|mm)?[ _]?(?:\+|plus)?"
)
_UNITS = {"mm": "mm", "cm": "cm", "kg": "kg", "kt": "kt", "1000 t": "kt"}
_UNITS |= dict.fromkeys(("t", "tons", "tonnes", "mt"), "t")


def unit_of(title: str) -> str | None:
    """Return the unit in a title such as length_cm, catch (t) or 12mm, if it is a known one."""
    match = re.search(r"[(\[](.*)[)\]]$|[ _.\d]([a-z]+)$", title.casefold())
    return _UNITS.get((match[1] or match[2] or "").strip()) if match else None


def _bin_columns(table: Table) -> dict[float, int]:
    columns: dict[float, int] = {}
    for i, title in enumerate(table.header):
        if match := _BIN.fullmatch(unicodedata.normalize("NFKC", title).casefold()):
            length = rounded(float(match[1].replace(",", ".")))
            if columns.setdefault(length, i) != i:
                raise InputError(f"{table.source}: two columns are for length {length:g}.")
    return columns


def rounded(length: float) -> float:
    """Round a length, so that a bin computed as 3.3000000000000003 is the one written as 3.3."""
    return float(f"{length:.6g}")


def length_unit(table: Table) -> str | None:
    """Return the unit in the title of a table's column of lengths, or else of its first bin."""
    columns = [table.find(*LENGTH), *_bin_columns(table).values()]
    return next((unit_of(table.header[i]) for i in columns if i is not None), None)


def _length(cells: Cells, line: int, row: list[str], column: int) -> float:
    row = [*row[:column], row[column].removesuffix("+")]
    known = len(cells.faults.messages)
    length = cells.within(line, row, column)
    if math.isnan(length) and len(cells.faults.messages) == known:
        cells.faults.add(cells.table.place(line), "the length is missing.")
    return rounded(length)


def read_samples(
    table: Table, faults: Faults, length: int | None = None, other_amounts: Sequence[str] = ()
) -> Observations:
    """Return the records of a table of length samples.

    A caller may name the column of lengths, and further titles for the column of fish.
    """
    length = table.find(*LENGTH) if length is None else length
    # Beside proportions, other values are raised numbers, which are no sample size.
    amounts, wide = ("proportion", *samples.AMOUNT, *other_amounts), _bin_columns(table)
    at = samples.Columns.of(table, length, wide, amounts, "length", "10, 10.5")
    if at.wide:
        among = range(min(wide.values()), max(wide.values()))
        if strays := {*among} - {*wide.values(), at.year, at.stock, at.series, at.size}:
            raise InputError(
                f"{table.source}: the column {table.header[min(strays)]!r} lies among the length bins, "
                "but its title is no length. Correct it, or move it."
            )
    return samples.read(table, "length_composition", at, _length, faults)


def read_biology(table: Table, faults: Faults) -> Observations:
    """Return the records of a table of weight and maturity at length."""
    length, stock = table.find(*LENGTH), table.find(STOCK)
    weight = table.find("weight", "weight_g", "weight_kg", "weight_t", "wt", "w")
    maturity = table.find("maturity", "mature", "mat")
    assert length is not None
    if weight is None and maturity is None:
        titles = ", ".join(table.header)
        raise InputError(f"{table.source}: needs a weight or a maturity column; it has {titles}.")
    if any(key(x) in YEAR for x in table.header):
        raise InputError(f"{table.source}: weight and maturity by length cannot vary by year.")
    cells, rows = Cells(table, [length, weight, maturity], faults), []
    for line, row in table.rows:
        values = cells.within(line, row, weight), cells.within(line, row, maturity, 1)
        for column, value in zip((weight, maturity), values, strict=True):
            if column is not None and math.isnan(value):
                faults.add(table.place(line), f"{table.header[column]} needs a number.")
        owner = "" if stock is None else row[stock]
        label = _length(cells, line, row, length)
        given = zip(("weight", "maturity"), (weight, maturity), values, strict=True)
        rows += [(line, owner, name, label, x) for name, column, x in given if column is not None]
    table.claim({length: "the length", stock: "the stock"})
    table.claim({weight: "weight at length", maturity: "maturity at length"})
    lines, stocks, names, labels, amounts = transposed(rows, 5)
    bins = {STOCK: stocks, NAME: names, "length": labels}
    return Observations.of("biology", "", np.nan, amounts, bins=bins, line=lines)
