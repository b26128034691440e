"""JABBA's table of standard errors, which has the layout of its table of indices."""

import dataclasses
import math

import numpy as np

from jaxfish.data import index_columns, inventory
from jaxfish.data.checks import Cells, Faults, fold
from jaxfish.data.observation_errors import error_fault
from jaxfish.data.observations import NAME, Observations
from jaxfish.data.tables.table import STOCK, YEAR, Table

_Place = tuple[str, str, int]  # This holds the stock, the series and the year.


def with_standard_errors(
    records: Observations, index: Table, se: Table, faults: Faults
) -> Observations:
    """Return the records of the table `index` with the SDs of their logs from the table `se`."""
    names = records.bins[NAME]
    series = {fold(name): name for name in names}
    stated = _read(se, _series_by_column(se, index, series), faults)
    log_sds, has_stocks = records.log_sd.copy(), se.find(STOCK) is not None
    for i, (line, stock, name, time) in enumerate(records.rows("line", STOCK, NAME, "time")):
        log_sd = stated.get((fold(stock) if has_stocks else "", fold(name), int(time)), math.nan)
        if abs(log_sd - log_sds[i]) > 1e-6:
            faults.add(
                f"{index.place(line)} ({name}, {time:g})",
                f"its error differs from the one in {se.name}. Give each error once.",
            )
        if not math.isnan(log_sd):
            log_sds[i] = log_sd
    with_errors = set(names[np.isfinite(log_sds)])
    for name in sorted(set(names) - with_errors):
        detail = "This series has no standard errors here, so it has only its estimated SD."
        se.record(inventory.assumed(se.name, "series", name, detail))
    for name in with_errors & {*index.header}:
        index.claim({index.header.index(name): "an abundance index"})
    return dataclasses.replace(records, log_sd=log_sds)


def _series_by_column(se: Table, index: Table, series: dict[str, str]) -> dict[int, str | None]:
    """Return the series of each column of errors, or None for a column whose rows name their own."""
    labels = {*index_columns.label_columns(se), index_columns.series_column(se)}
    columns = [i for i in range(len(se.header)) if i not in labels]
    if index_columns.series_column(se) is not None:
        column = se.find("se", "log_sd", "value")
        return {} if column is None else {column: None}
    named: dict[int, str | None] = {}
    for column in columns:
        title = fold(se.header[column])
        spellings = (
            title,
            title.removeprefix("se").strip("_. "),
            title.removesuffix("se").strip("_. "),
        )
        if name := next((series[x] for x in spellings if x in series), None):
            named[column] = name
    in_order = [title for title in index.header if fold(title) in series] or [*series.values()][:1]
    if named or not len(columns) == len(in_order) == len(series):
        return named
    for column, name in zip(columns, in_order, strict=True):
        detail = (
            f"No title here is a series' name, so by its place this was taken to be of {name}, as "
            "JABBA does. To pair them otherwise, give both tables the same titles."
        )
        se.record(inventory.assumed(se.name, "column", se.header[column], detail))
    return dict(zip(columns, in_order, strict=True))


def _read(se: Table, columns: dict[int, str | None], faults: Faults) -> dict[_Place, float]:
    year, stock, series = se.find(*YEAR), se.find(STOCK), index_columns.series_column(se)
    assert year is not None
    if not columns:
        faults.add(
            se.source,
            f"none of its columns is for a series of the index table; it has {', '.join(se.header)}. "
            "Give each column the title of its series.",
        )
    roles = {i: f"the SD of the log of {name or 'the index'}" for i, name in columns.items()}
    se.claim({year: "the year", stock: "the stock", series: "the series"})
    se.claim({i: role for i, role in roles.items() if ("column", se.header[i]) not in se.ledger})
    cells, log_sds = Cells(se, [year, *columns], faults), dict[_Place, float]()
    for line, row in se.rows:
        time = cells.year(line, row, year, whole=False)
        for column, title in columns.items():
            log_sd = cells.number(line, row, column)
            if time is None or log_sd is None or math.isnan(log_sd):
                continue
            name = title or row[series or 0]
            place = "" if stock is None else fold(row[stock]), fold(name), int(time)
            if cause := error_fault(math.nan, log_sd):
                faults.add(f"{se.place(line)} ({name}, {time:g})", cause)
            elif log_sds.setdefault(place, log_sd) != log_sd:
                cause = f"{name} has another standard error for {int(time)} above. Give one for each year."
                faults.add(se.place(line), cause)
    return log_sds
