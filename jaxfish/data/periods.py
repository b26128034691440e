"""Totals over periods of any length, such as the catch of a quarter or the effort of two years."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfish.data import catches, inventory
from jaxfish.data.checks import Cells, Faults
from jaxfish.data.index_columns import filled_cells, label_columns
from jaxfish.data.indices import SD_FACTOR
from jaxfish.data.observations import NAME, Observations, transposed
from jaxfish.data.tables import numbers
from jaxfish.data.tables.table import SERIES, STOCK, YEAR, Table
from jaxfish.errors import InputError

SPAN = "span"  # This detail is the length of each record's period, in years.
SHORTEST_SPAN, LONGEST_SPAN = 0.01, 30.0
ROUNDING = 2e-3  # of a time in years, as when a twelfth is written 0.083
_SPAN_TITLES = "span", "dtc", "dtef"
_SEASON_TITLES = "quarter", "qtr", "month", "season", "semester"
_FACTOR_TITLES = "stdevfac", "stdevfacc", "stdevface", "stdevfac_c", "stdevfac_e"


def has_periods(table: Table) -> bool:
    """Return whether a catch table has spans, factors on its SDs, or parts of a year."""
    if table.find(*_SPAN_TITLES, *_FACTOR_TITLES) is not None:
        return True
    if table.find(*_SEASON_TITLES) is not None and table.find("fleet") is None:
        labels = table.find(*YEAR) or 0, table.find(STOCK)
        years = {tuple(row[i] for i in labels if i is not None) for _, row in table.rows}
        if len(years) < len(table.rows):
            return True
    cells = filled_cells(table, table.find(*YEAR) or 0)
    return any((numbers.parse(cell.replace(",", "."), ".") or 0) % 1 > 0 for cell in cells)


def read_catch(table: Table, faults: Faults) -> Observations:
    """Return every catch with its span and the factor on its SD. An empty cell is passed over."""
    return _read(table, "catch", catches.value_column(table, by_fleet=False), faults)


def read_effort(table: Table, faults: Faults) -> Observations:
    """Return every value of effort with its span and the factor on its SD."""
    column = table.find("effort", "value", "obse")
    described = *label_columns(table), table.find(*_SPAN_TITLES), table.find(*_FACTOR_TITLES)
    others = [i for i in range(len(table.header)) if i not in described]
    if column is None and len(others) != 1:
        raise InputError(
            f"{table.source}: needs one column called effort; it has {', '.join(table.header)}."
        )
    if len(table.labels(*SERIES)) > 1:
        raise InputError(
            f"{table.source}: it has several series, but the model takes one effort, which is that "
            "of the whole fishery. Add them up, or give each one's catch per effort as an index."
        )
    return _read(table, "effort", others[0] if column is None else column, faults)


def _refuse_seasons(table: Table, times: Sequence[float]) -> None:
    """Refuse a table that places its periods by a column of quarters or the like, beside whole years."""
    column = table.find(*_SEASON_TITLES)
    if column is not None and not any(time % 1 for time in times):
        raise InputError(
            f"{table.source}: the column {table.header[column]} is not read. Replace it and the year with "
            "a column called time, which has the start of each period, and one called span, which has "
            "its length in years. The third quarter of 1990 has a time of 1990.5 and a span of 0.25."
        )


def _read(table: Table, what: str, column: int, faults: Faults) -> Observations:
    year, stock = table.find(*YEAR), table.find(STOCK)
    span, factor = table.find(*_SPAN_TITLES), table.find(*_FACTOR_TITLES)
    assert year is not None
    table.claim({year: "the start of each period", stock: "the stock", column: f"the {what}"})
    table.claim({span: "the length of each period", factor: f"a factor on the SD of the {what}"})
    cells, rows = Cells(table, [year, column, span, factor], faults), []
    for line, row in table.rows:
        time, value = cells.year(line, row, year, whole=False), cells.within(line, row, column)
        if time is None or math.isnan(value):
            continue
        place, owner = f"{table.place(line)} ({time:g})", "" if stock is None else row[stock]
        length, multiplier = (cells.number(line, row, i) for i in (span, factor))
        if span is not None and length is not None and not SHORTEST_SPAN <= length <= LONGEST_SPAN:
            cause = f"it must be from {SHORTEST_SPAN} to {LONGEST_SPAN:g} years, as 0.25 is for a quarter."
            faults.incomplete = True
            faults.add(place, f"the span is {row[span] or 'missing'}, but {cause}")
        if multiplier is not None and multiplier <= 0:
            faults.add(place, f"stdevfac is {multiplier:g}, but must be positive.")
        if value == 0 and what == "effort":
            remedy = "Leave the cell empty, or write a small effort if the fishery was closed."
            faults.add(place, f"the effort is 0, which a lognormal error cannot produce. {remedy}")
        if stock is not None and not owner:
            faults.incomplete = True
            faults.add(place, "the stock is missing.")
        rows.append((line, owner, time, value, length or math.nan, multiplier or math.nan))
    lines, stocks, times, values, lengths, factors = transposed(rows, 6)
    if span is not None or len({*zip(stocks, times, strict=True)}) < len(rows):
        _refuse_seasons(table, times)
    return Observations.of(
        "catch" if what == "catch" else "effort",
        "",
        times,
        values,
        bins={STOCK: stocks, NAME: [""] * len(rows)},
        details={SPAN: lengths, SD_FACTOR: factors},
        line=lines,
    )


def completed(table: Table, given: Observations, faults: Faults) -> Observations:
    """Return one stock's records in order of time, each with a span and a factor, and note any overlap.

    Where no span is given, it is the shortest gap between two times, and a year at most.
    """
    records = given.select(np.lexsort((given.line, given.time)))
    unknown = np.full(records.size, np.nan)
    spans, gaps = records.details.get(SPAN, unknown), np.diff(records.time)
    usual = gaps[gaps >= SHORTEST_SPAN].min(initial=1.0)
    if np.isnan(spans).all() and (records.time % 1).any() and table.header:
        detail = (
            f"Each row was taken to cover {usual:.3g} years from its time. If that is wrong, give its "
            "length in a column called span."
        )
        title = table.header[table.find(*YEAR) or 0]
        table.record(inventory.assumed(table.name, "column", title, detail))
        is_longer = gaps > 1.5 * usual
        for line in records.line[:-2][is_longer[:-1] & is_longer[1:]][:1]:
            cause = f"the rows here are further apart than the {usual:.3g} years between others."
            faults.add(
                table.place(line), f"{cause} Give each one's length in a column called span."
            )
    spans = np.nan_to_num(spans, nan=usual)
    for i in np.flatnonzero(gaps < spans[:-1] - ROUNDING):
        faults.add(
            table.place(records.line[i + 1]),
            f"its period begins at {records.time[i + 1]:g}, before that on {table.unit} "
            f"{records.line[i]} ends at {records.time[i] + spans[i]:g}. Give one total for each "
            "period, with its start as the time and its span in years.",
        )
    factors = np.nan_to_num(records.details.get(SD_FACTOR, unknown), nan=1.0)
    return dataclasses.replace(records, details={SPAN: spans, SD_FACTOR: factors})


def ends(records: Observations) -> Float[np.ndarray, " record"]:
    """Return the time at which each record's period ends."""
    return records.time + records.details[SPAN]


def are_calendar_years(records: Observations) -> bool:
    """Return whether each record is of one calendar year, and has no factor on its SD."""
    spans, factors = records.details[SPAN], records.details[SD_FACTOR]
    return bool(((records.time % 1 == 0) & (spans == 1) & (factors == 1)).all())


def yearly_rates(records: Observations) -> Observations:
    """Return a record for each calendar year that the periods touch, with their mean total per year."""
    years = np.arange(int(records.time.min()), math.ceil(ends(records).max() - ROUNDING))[:, None]
    overlap = np.minimum(ends(records), years + 1) - np.maximum(records.time, years)
    overlap = np.where(overlap > ROUNDING, overlap, 0.0)
    touched = overlap.any(1)
    totals = overlap[touched] @ (records.value / records.details[SPAN])
    return Observations.of(records.kind, "", years[touched, 0], totals / overlap[touched].sum(1))
