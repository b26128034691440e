"""Finding a column whose values were calculated from those of another, such as its logarithm."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.data.tables import numbers
from jaxfish.data.tables.table import STOCK, YEAR, Table

FEWEST_SHARED_ROWS = 6
_MOST_STOCKS_TESTED, _MOST_ROWS_TESTED, _MOST_PARTS_SEARCHED = 5, 1000, 8
# Rounding coarser than this share of a column's SD could hide a real difference between two series.
_COARSEST_ROUNDING = 0.1


class _Values(NamedTuple):
    """One stock's numbers in a column, with the most that rounding could have moved each."""

    values: Float[np.ndarray, " row"]
    rounding: Float[np.ndarray, " row"]

    def at(self, rows: np.ndarray) -> "_Values":
        return _Values(self.values[rows], self.rounding[rows])

    def logs(self) -> "_Values | None":
        if (self.values <= 0).any():
            return None
        return _Values(np.log(self.values), self.rounding / self.values)


def _values(cells: Sequence[str]) -> _Values:
    """Read cells as numbers, taking the rounding of each from the digits that the column shows."""
    mark = numbers.decimal_mark(enumerate(cells), point_is_usual=True)
    parsed = [numbers.parse(cell, mark if isinstance(mark, str) else ".") for cell in cells]
    values = np.array([np.nan if value is None else value for value in parsed])
    shown = [f"{value:.11e}".split("e") for value in np.abs(values[np.isfinite(values)])]
    digits = [len(mantissa.replace(".", "").rstrip("0")) for mantissa, _ in shown]
    decimals = [count - 1 - int(power) for count, (_, power) in zip(digits, shown, strict=True)]
    # The column may be rounded to so many decimal places, or to so many significant figures.
    magnitude = np.floor(np.log10(np.where(np.abs(values) > 0, np.abs(values), 1e-300)))
    last_place = np.maximum(-max(decimals, default=0), magnitude + 1 - max(digits, default=1))
    return _Values(values, 0.5 * 10.0**last_place)


def _on_a_line(x: _Values | None, y: _Values | None) -> bool:
    """Return whether the points lie on one straight line, to within their rounding."""
    if x is None or y is None or not (np.ptp(x.values) > 0 and np.ptp(y.values) > 0):
        return False
    with np.errstate(all="ignore"):
        dx, dy = x.values - x.values.mean(), y.values - y.values.mean()
        slope, spread = dx @ dy / (dx @ dx), dy.std()
        rounding = y.rounding + abs(slope) * x.rounding
        allowed = rounding + rounding.mean() + 1e-7 * spread
        is_precise = np.median(rounding) < _COARSEST_ROUNDING * spread
        return bool(is_precise and (np.abs(dy - slope * dx) <= allowed).all())


def _relation(years: _Values, first: _Values, second: _Values) -> str | None:
    """Return "same" for a multiple, shift or power, or else which column is the other's logarithm.

    The result is None if the columns are unrelated, and "untested" if they share too few rows.
    """
    shared = np.isfinite(first.values + second.values + years.values)
    if shared.sum() < FEWEST_SHARED_ROWS:
        return "untested"
    time, x, y = (
        _Values(years.values[shared], np.zeros(shared.sum())),
        first.at(shared),
        second.at(shared),
    )
    if _on_a_line(x, y) or _on_a_line(x.logs(), y.logs()):
        relation = "same"
    elif _on_a_line(x.logs(), y):
        relation = "second"
    elif _on_a_line(x, y.logs()):
        relation = "first"
    else:
        return None
    # Any two steady trends lie on a line, although neither was made from the other.
    return None if _on_a_line(time, x) or _on_a_line(time, x.logs()) else relation


def _rows_by_stock(table: Table) -> Iterable[list[list[str]]]:
    stock, groups = table.find(STOCK), defaultdict(list)
    for _, row in table.rows:
        groups["" if stock is None else row[stock]].append(row)
    return (groups[name][:_MOST_ROWS_TESTED] for name in sorted(groups)[:_MOST_STOCKS_TESTED])


def parts_of(table: Table, total: int, candidates: Sequence[int]) -> tuple[int, ...]:
    """Return two or more of these columns that add up to the column `total`, or none if no set does.

    An empty cell counts as 0. Only the whole set is tried if the columns are many.
    """
    rows = [row for _, row in table.rows[:_MOST_ROWS_TESTED]]
    columns = {i: _values([row[i] for row in rows]) for i in (total, *candidates)}
    values = {i: np.nan_to_num(column.values) for i, column in columns.items()}
    filled = [i for i in candidates if i != total and values[i].any()]
    sizes = range(len(filled), 1, -1) if len(filled) <= _MOST_PARTS_SEARCHED else [len(filled)]
    for parts in (x for size in sizes for x in combinations(filled, size)):
        rounding = sum(np.nan_to_num(columns[i].rounding) for i in (total, *parts))
        allowed = np.minimum(rounding, 0.02 * values[total]) + 1e-9 * values[total]
        if (np.abs(sum(values[i] for i in parts) - values[total]) <= allowed).all():
            return parts
    return ()


def derived_columns(
    table: Table, columns: Sequence[int], preference: Callable[[int], tuple[object, ...]]
) -> dict[int, int]:
    """Return the columns that repeat another's information, each with the column that it repeats.

    A column repeats another if it is a multiple, a shift, a power or the logarithm of it in every
    stock that is tested. Of two such columns, the one that is kept is not the logarithm, has the more
    positive values, and has the smaller `preference`, in that order.
    """
    year = table.find(*YEAR)
    if len(columns) < 2 or year is None:
        return {}
    stocks = [
        {i: _values([row[i] for row in rows]) for i in (year, *columns)}
        for rows in _rows_by_stock(table)
    ]
    positive = {i: sum((stock[i].values > 0).sum() for stock in stocks) for i in columns}
    ranked = sorted(columns, key=lambda i: (-positive[i], preference(i)))
    derived: dict[int, int] = {}
    for first, second in combinations(ranked, 2):
        if first in derived or second in derived:
            continue
        relations = {_relation(x[year], x[first], x[second]) for x in stocks} - {"untested"}
        if relations and None not in relations:
            copy, original = (first, second) if relations == {"first"} else (second, first)
            # A column with years that the other lacks holds information of its own.
            if not any(
                (np.isfinite(x[copy].values) & np.isnan(x[original].values)).any() for x in stocks
            ):
                derived[copy] = original
    return derived
