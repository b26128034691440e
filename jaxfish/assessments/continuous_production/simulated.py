"""Turn the continuous production model's simulated observations into a stock's data."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfish.assessments.continuous_production import columns, totals
from jaxfish.assessments.continuous_production.settings import BY_SERIES
from jaxfish.assessments.continuous_production.stock import ContinuousInputs
from jaxfish.assessments.production import build
from jaxfish.assessments.simulated import redrawn, without_other_series
from jaxfish.backend.compiler import Outputs
from jaxfish.data import periods
from jaxfish.data.indices import SD_FACTOR, sd_factors
from jaxfish.data.observations import Observations
from jaxfish.data.stock_data import StockData
from jaxfish.data.writer import Layout
from jaxfish.settings.common import Keys

LAYOUTS = {
    "catch": Layout(("year", "span", "catch", "stdevfac")),
    "index": Layout(("year", "series", "value", "log_sd", "stdevfac")),
    "effort": Layout(("year", "span", "effort", "stdevfac")),
    "covariate": Layout(("year", "value")),
}


def _indices(stock: ContinuousInputs, logs: np.ndarray) -> list[Observations]:
    """Return the simulated indices. If any has factors on its SDs, they all get some."""
    indices, logs = stock.indices, logs.reshape(len(logs), -1, logs.shape[-1])
    if any(SD_FACTOR in index.details for index in indices):
        indices = tuple(dataclasses.replace(x, details={SD_FACTOR: sd_factors(x)}) for x in indices)
    places = build.cells(columns.on_grid(stock))
    return [redrawn(x, np.exp(logs[at])) for x, at in zip(indices, places, strict=True)]


def _totals(stock: ContinuousInputs, records: Observations, observed: Outputs) -> Observations:
    """Return the simulated catch or effort."""
    values = np.exp(observed[f"log_{records.kind}"])
    if values.ndim == 1:
        return Observations.of("catch", "", stock.years, values[: len(stock.years)])
    rows, slots, _, _ = totals.places(stock, records)
    details = {x: records.details[x] for x in (periods.SPAN, SD_FACTOR)}
    return Observations.of(records.kind, "", records.time, values[rows, slots], details=details)


def stock_data(stock: ContinuousInputs, observed: Outputs) -> StockData:
    """Return one replicate's catch, indices and effort, with any covariate as it was given."""
    drawn = [_totals(stock, x, observed) for x in stock.totals]
    drawn += _indices(stock, observed["log_index"])
    drawn += [] if stock.covariate is None else [stock.covariate]
    return StockData(stock.name, tuple(drawn), labels=stock.labels)


def study_keys(stocks: Sequence[ContinuousInputs], keys: Keys) -> Keys:
    """Return the settings of the simulated study, which has only the series that were fitted.

    The simulated times already include any `timing`, so that setting must not be applied again.
    """
    series = [*dict.fromkeys(name for stock in stocks for name in stock.series_order)]
    order = {"series": series} if "spict" in keys and len(series) > 1 else {}
    return without_other_series(keys | {"timing": {}} | order, series, BY_SERIES)
