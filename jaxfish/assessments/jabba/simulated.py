"""Turn the simulated observations of JABBA's model into a stock's data."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfish import lognormal
from jaxfish.assessments.jabba.inputs import JabbaInputs, SeriesGroup
from jaxfish.backend.compiler import Outputs
from jaxfish.data.observations import Observations
from jaxfish.data.stock_data import StockData
from jaxfish.data.writer import Layout
from jaxfish.settings.common import Keys

LAYOUTS = {
    "catch": Layout(("year", "catch")),
    "index": Layout(("year", "series", "value", "log_sd")),
    "auxiliary": Layout(("year", "series", "value", "log_sd")),
}


def _redrawn(group: SeriesGroup, logs: np.ndarray, first_year: int) -> Iterator[Observations]:
    """Yield a group's series with new values.

    Log SDs are written as CVs, and JABBA takes a CV as a log SD. So each standard error is converted
    here, to be written as the number that it was.
    """
    for series in group.series:
        values = np.exp(logs[series.year - first_year, group.names.index(series.name)])
        yield dataclasses.replace(series, value=values, log_sd=lognormal.log_sd(series.log_sd))


def stock_data(stock: JabbaInputs, observed: Outputs) -> StockData:
    """Return the stock's reported catch with one replicate's indices and auxiliary series."""
    observations = [Observations.of("catch", "", stock.years, stock.catch)]
    for column, group in ("log_index", stock.indices), ("log_auxiliary", stock.auxiliary):
        if group.series:
            observations += _redrawn(group, observed[column], int(stock.years[0]))
    return StockData(stock.name, tuple(observations))


def study_keys(stocks: Sequence[JabbaInputs], keys: Keys) -> Keys:
    """Return the settings of the simulated study. Its series keep their order, so they need no change."""
    return keys
