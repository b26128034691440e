"""Lay out a stock's observations as the continuous production model's columns."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxfish.assessments.continuous_production import totals
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.continuous_production.stock import ContinuousInputs
from jaxfish.assessments.production.build import index_arrays
from jaxfish.data import periods
from jaxfish.data.indices import sd_factors


class Layout(NamedTuple):
    """The model's columns, the time of each observation in them, and the periods of catch and effort."""

    columns: dict[str, np.ndarray]
    times: dict[str, np.ndarray]
    totals: dict[str, totals.Totals]


def on_grid(stock: ContinuousInputs) -> ContinuousInputs:
    """Return the stock with each survey moved to the nearest Euler step, or the earlier of two as near."""
    moved = [
        dataclasses.replace(x, time=np.ceil(np.round(x.time * stock.steps, 6) - 0.5) / stock.steps)
        for x in stock.indices
    ]
    return dataclasses.replace(stock, indices=tuple(moved))


def _index_arrays(stock: ContinuousInputs, series: int | None) -> np.ndarray:
    """Return what `index_arrays` does, or one empty series if there is no index."""
    if not stock.indices:
        return np.full((3, len(stock.years), series or 1), np.nan)
    return index_arrays(stock, series=series)


def _stated_factors(stock: ContinuousInputs, series: int | None) -> np.ndarray:
    """Return SPiCT's stdevfac for each cell of the indices, which is used as it is given, or else 1."""
    as_sds = tuple(dataclasses.replace(x, log_sd=sd_factors(x)) for x in stock.indices)
    return np.nan_to_num(
        _index_arrays(dataclasses.replace(stock, indices=as_sds), series)[2], nan=1
    )


def laid_out(
    stock: ContinuousInputs, settings: ContinuousSettings, series: int | None = None
) -> Layout:
    """Return the layout of a stock's data, with its indices padded to any number of `series`."""
    steps, surveyed = stock.steps, on_grid(stock)
    times, logs, sds = _index_arrays(surveyed, series)
    sds = np.where((sds > 0) & settings.use_cv, sds, np.nan)
    known = np.isfinite(sds).reshape(-1, sds.shape[-1]).sum(0)
    usual = np.nansum(sds.reshape(-1, sds.shape[-1]), 0) / np.maximum(known, 1)
    log_catch = np.log(np.append(stock.catch, [np.nan] * (len(logs) - len(stock.catch))))
    columns = {
        "year": stock.years[0] + np.arange(len(logs)),
        "log_catch": log_catch,
        "log_index": logs,
        "step": np.nan_to_num(np.round(times * steps) % steps),
        "sd_factor": np.nan_to_num(sds / usual, nan=1.0) * _stated_factors(surveyed, series),
    }
    layout = Layout(columns, {"log_index": times}, {})
    for records in stock.totals:
        if records.kind == "catch" and periods.are_calendar_years(records):
            continue
        part, more, starts = totals.laid_out(stock, records, len(logs))
        columns |= more
        layout.totals[records.kind], layout.times[f"log_{records.kind}"] = part, starts
    if "catch" in layout.totals:
        columns["log_yearly_catch"] = log_catch
    if stock.effort is not None:  # The check of status looks for gaps and contrast in this.
        effort, columns["log_cpue"] = periods.yearly_rates(stock.effort), np.full(len(logs), np.nan)
        rows = effort.year - stock.years[0]
        columns["log_cpue"][rows] = log_catch[rows] - np.log(effort.value)
    return layout
