"""Helpers for tests of how a study's input is read."""

import dataclasses
import shutil
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from jaxfish.assessments.catalogue import spec_of
from jaxfish.data import writer
from jaxfish.study import bundled

FAULTS = Path(__file__).parent / "faults"


def copy_of(name, tmp_path):
    """Return a copy of a bundled study, or of one of the inputs in `faults`."""
    source = bundled.folders().get(name, FAULTS / name)
    return Path(shutil.copytree(source, tmp_path / Path(name).name))


def in_year(result, quantity, year, stock=None):
    rows = result.series.query("quantity == @quantity and year == @year")
    return rows[rows["stock"] == stock]["estimate"].item() if stock else rows["estimate"].item()


def medians(forecast, option):
    """Return a forecast's medians under one option, by year and quantity."""
    rows = forecast.series.query("option == @option")
    return rows.pivot_table("estimate", "year", "quantity")


def last(result, quantity):
    return result.series.query("quantity == @quantity")["estimate"].iloc[-1]


def all_notes(study):
    """Return the notes of an opened study and of its stocks, as one text."""
    return "\n".join([*study.notes, *(note for stock in study.stocks for note in stock.notes)])


def model_input(value):
    """Return all that a model is given of its stocks, without the notes and the places of rows."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        skipped = "notes", "places", "line", "lines", "title", "idle_fleets"
        return {key: model_input(x) for key, x in value.items() if key not in skipped}
    if isinstance(value, list | tuple):
        return [*map(model_input, value)]
    if isinstance(value, np.ndarray):
        return np.nan_to_num(value, nan=-1).tolist() if value.dtype.kind == "f" else value.tolist()
    return repr(value)


def as_frames(model, stocks):
    """Return stocks' data as the DataFrames that `fit` takes, with a stock column if there are several."""
    layouts, parts = spec_of(model).simulator().LAYOUTS, defaultdict(list)
    for data in stocks:
        tables = writer.observation_tables(data, layouts) | writer.biology_tables(data, layouts)
        for name, (header, rows) in tables.items():
            frame = pd.DataFrame(rows, columns=header)
            parts[name].append(frame.assign(stock=data.name) if len(stocks) > 1 else frame)
    return {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items()}
