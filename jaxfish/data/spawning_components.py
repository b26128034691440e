"""Indices of a stock's spawning components, each of which may be surveyed in several periods of a year."""

import numpy as np

from jaxfish.data import indices
from jaxfish.data.checks import Cells, Faults
from jaxfish.data.known_errors import needed_columns
from jaxfish.data.observations import NAME, Observations, transposed
from jaxfish.data.tables.table import SERIES, STOCK, YEAR, Table

MOST_PERIODS = 24


def read(table: Table, faults: Faults) -> Observations:
    """Return a record for each row. Without a column of periods, each series has one."""
    titles = {"series": (*SERIES, "component"), "year": YEAR, "value": ("value", "index")}
    series, year, value = needed_columns(table, titles)
    period, stock = table.find("period"), table.find(STOCK)
    indices.check_counts(table, len(table.labels(*titles["series"])))
    cells, rows = Cells(table, [year, value, period], faults), []
    for line, row in table.rows:
        time, amount = cells.year(line, row, year, whole=True), cells.number(line, row, value)
        number = 0.0 if period is None else cells.number(line, row, period)
        if time is None or amount is None or number is None:
            continue
        if not row[series]:
            faults.add(table.place(line), "the series is missing.")
        elif not (0 <= number <= MOST_PERIODS and number % 1 == 0):
            cause = (
                f"the period is {number:g}, but must be a whole number from 0 to {MOST_PERIODS}."
            )
            faults.add(table.place(line), cause)
        else:
            # As in a Lowestoft file, -1 is a missing value.
            amount = np.nan if amount == -1 else cells.within(line, row, value)
            owner = "" if stock is None else row[stock]
            rows.append((line, owner, row[series], time, int(number), amount))
    table.claim({series: "the component", year: "the year", period: "the period"})
    table.claim({value: "the index", stock: "the stock"})
    lines, stocks, names, times, periods, values = transposed(rows, 6)
    indices.record_series(table, names)
    bins = {STOCK: stocks, NAME: names, "period": periods}
    return Observations.of("spawning_components", "", times, values, bins=bins, line=lines)
