"""A covariate: its table, and the smooth curve through its values."""

import math

import numpy as np
from jaxtyping import Float

from jaxfish.data.checks import Cells, Faults
from jaxfish.data.index_columns import label_columns
from jaxfish.data.observations import NAME, Observations, transposed
from jaxfish.data.tables.table import STOCK, YEAR, Table
from jaxfish.errors import InputError

FEWEST_VALUES = 4
# R puts a knot at every time of a short series. For a longer one it interpolates in this table.
_LENGTHS, _KNOTS = (50, 200, 800, 3200), (50, 100, 140, 200)
_THIRD = 0.333  # R's penalty matrix has this in place of 1 / 3.


def read(table: Table, faults: Faults) -> Observations:
    """Return every value of the covariate. An empty cell is passed over."""
    year, stock = table.find(*YEAR), table.find(STOCK)
    assert year is not None
    column = table.find("value", "covariate", "logmcovariate")
    others = [i for i in range(len(table.header)) if i not in label_columns(table)]
    if column is None and len(others) != 1:
        raise InputError(
            f"{table.source}: needs one column called value; it has {', '.join(table.header)}."
        )
    column = others[0] if column is None else column
    table.claim({year: "the time", stock: "the stock", column: "the covariate"})
    cells, rows = Cells(table, [year, column], faults), []
    for line, row in table.rows:
        time, value = cells.year(line, row, year, whole=False), cells.number(line, row, column)
        if time is not None and value is not None and not math.isnan(value):
            rows.append((line, "" if stock is None else row[stock], time, value))
    lines, stocks, times, values = transposed(rows, 4)
    labels = {STOCK: stocks, NAME: [""] * len(rows)}
    return Observations.of("covariate", "", times, values, bins=labels, line=lines)


def completed(table: Table, given: Observations, faults: Faults) -> Observations:
    """Return one stock's covariate in order of time, and note what keeps a curve from being drawn."""
    records = given.select(np.lexsort((given.line, given.time)))
    for i in np.flatnonzero(np.diff(records.time) == 0):
        cause = f"{records.time[i]:g} is also on {table.unit} {records.line[i]}. Give one value."
        faults.add(table.place(records.line[i + 1]), cause)
    if records.size < FEWEST_VALUES:
        cause = f"there are {records.size} values; at least {FEWEST_VALUES} are needed."
        faults.add(table.source, cause)
    elif np.ptp(records.value) == 0:
        faults.add(
            table.source, "its values are all the same, so it can explain nothing. Remove it."
        )
    return records


def smoothed(
    covariate: Observations, times: Float[np.ndarray, "*shape"], spar: float
) -> Float[np.ndarray, "*shape"]:
    """Return the cubic smoothing spline through a covariate at these times, as R's `smooth.spline` gives it.

    The spline minimises the sum of squares plus lambda times the integral of its squared second derivative.
    Lambda is 256^(3 spar - 1) times the ratio of the traces of those two quadratic forms. Beyond the
    covariate's first and last times the spline is a straight line.
    """
    from scipy.interpolate import BSpline

    first, length, count = covariate.time[0], np.ptp(covariate.time), covariate.size
    x, wanted = (covariate.time - first) / length, (times - first) / length
    knot_count = min(count, int(2 ** np.interp(count, _LENGTHS, np.log2(_KNOTS))))
    inner = x[np.linspace(0, count - 1, knot_count).astype(int)]
    knots = np.pad(inner, 3, mode="edge")
    basis = BSpline(knots, np.eye(knot_count + 2), 3)

    design, curvature, widths = basis(x), basis(inner, 2), np.diff(inner)[:, None]
    level, rise = curvature[:-1], np.diff(curvature, axis=0)
    penalty = (widths * (level + rise / 2)).T @ level + (
        widths * (level / 2 + _THIRD * rise)
    ).T @ rise
    squares = design.T @ design
    ratio = np.diagonal(squares)[2:-3].sum() / np.diagonal(penalty)[2:-3].sum()
    system = squares + ratio * 256 ** (3 * spar - 1) * penalty
    spline = BSpline(knots, np.linalg.solve(system, design.T @ covariate.value), 3)
    inside = wanted.clip(0, 1)
    return spline(inside) + (wanted - inside) * spline(inside, 1)
