"""Simulated observations as the tables that `fit` reads."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxfish import lognormal
from jaxfish.assessments.production import setup
from jaxfish.batch.compiler import Outputs
from jaxfish.data.stocks import Stock
from jaxfish.data.table import Rows


def _index(stock: Stock, logs: np.ndarray) -> Iterator[list[Any]]:
    logs = logs.reshape(len(logs), -1, logs.shape[-1])
    for index, place in zip(stock.indices, setup.cells(stock), strict=True):
        cvs = lognormal.cv(index.log_sd) if index.log_sd.any() else index.log_sd * math.nan
        rows = zip(index.time.tolist(), np.exp(logs[place]).tolist(), cvs.tolist(), strict=True)
        for time, value, cv in rows:
            yield [int(time) if time.is_integer() else time, index.name, value, cv]


def observations(stock: Stock, observed: Outputs) -> dict[str, Rows]:
    """The tables of one replicate. A late start keeps its earlier catch, as that of the year before."""
    years, catch = stock.years.tolist(), stock.catch.tolist()
    if stock.earlier_catch:
        years, catch = [years[0] - 1, *years], [stock.earlier_catch, *catch]
    return {
        "catch": (
            ["year", "catch", *stock.labels],
            [[*x, *stock.labels.values()] for x in zip(years, catch, strict=True)],
        ),
        "index": (["year", "series", "value", "cv"], [*_index(stock, observed["log_index"])]),
    }


def constants(stock: Stock) -> dict[str, Rows]:
    """Tables that all replicates can share: this model has none."""
    return {}
