"""Turn the production model's simulated observations into a stock's data."""

from collections.abc import Sequence

import numpy as np

from jaxfish.assessments.production import build
from jaxfish.assessments.production.inputs import ProductionInputs
from jaxfish.assessments.production.settings import BY_SERIES
from jaxfish.assessments.simulated import redrawn, without_other_series
from jaxfish.backend.compiler import Outputs
from jaxfish.data.observations import Observations
from jaxfish.data.stock_data import StockData
from jaxfish.data.writer import Layout
from jaxfish.settings.common import Keys

LAYOUTS = {
    "catch": Layout(("year", "catch")),
    "index": Layout(("year", "series", "value", "log_sd")),
}


def stock_data(stock: ProductionInputs, observed: Outputs) -> StockData:
    """Return the stock's catch with one replicate's indices.

    If the model starts after the catch does, all the earlier catch becomes that of the year before.
    """
    years, catch = stock.years, stock.catch
    if stock.earlier_catch:
        years, catch = np.append(years[0] - 1, years), np.append(stock.earlier_catch, catch)
    logs = observed["log_index"]
    logs = logs.reshape(len(logs), -1, logs.shape[-1])
    places = zip(stock.indices, build.cells(stock), strict=True)
    indices = (redrawn(index, np.exp(logs[place])) for index, place in places)
    observations = Observations.of("catch", "", years, catch), *indices
    return StockData(stock.name, observations, labels=stock.labels)


def study_keys(stocks: Sequence[ProductionInputs], keys: Keys) -> Keys:
    """Return the settings of the simulated study, which has only the series that were fitted."""
    series = {index.name for stock in stocks for index in stock.indices}
    return without_other_series(keys, series, BY_SERIES)
