"""Write the production model's simulated observations as the tables that `fit` reads."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxfish.assessments.production import setup
from jaxfish.assessments.production.settings import BY_SERIES
from jaxfish.assessments.simulated import stated_log_sds, without_other_series
from jaxfish.backend.compiler import Outputs
from jaxfish.data.stocks import Stock
from jaxfish.data.tables.table import Rows


def _index(stock: Stock, logs: np.ndarray) -> Iterator[list[Any]]:
    logs = logs.reshape(len(logs), -1, logs.shape[-1])
    for index, place in zip(stock.indices, setup.cells(stock), strict=True):
        values, sds = np.exp(logs[place]).tolist(), stated_log_sds(index)
        for time, value, sd in zip(index.time.tolist(), values, sds, strict=True):
            yield [int(time) if time.is_integer() else time, index.name, value, sd]


def observations(stock: Stock, observed: Outputs) -> dict[str, Rows]:
    """Return the catch and index tables of one replicate.

    If the model starts after the catch does, all the earlier catch is written as that of the year
    before.
    """
    years, catch = stock.years.tolist(), stock.catch.tolist()
    if stock.earlier_catch:
        years, catch = [years[0] - 1, *years], [stock.earlier_catch, *catch]
    return {
        "catch": (
            ["year", "catch", *stock.labels],
            [[*x, *stock.labels.values()] for x in zip(years, catch, strict=True)],
        ),
        "index": (["year", "series", "value", "log_sd"], [*_index(stock, observed["log_index"])]),
    }


def constants(stock: Stock) -> dict[str, Rows]:
    """Return the tables that all replicates share, of which this model has none."""
    return {}


def study_keys(stocks: Sequence[Stock], keys: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of the simulated study, which has only the series that were fitted."""
    series = {index.name for stock in stocks for index in stock.indices}
    return without_other_series(keys, series, BY_SERIES)
