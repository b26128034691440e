"""Turn the continuous production model's simulated observations into a stock's data."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfish.assessments.continuous_production.settings import BY_SERIES
from jaxfish.assessments.production import simulated
from jaxfish.assessments.production.inputs import ProductionInputs
from jaxfish.assessments.simulated import without_other_series
from jaxfish.backend.compiler import Outputs
from jaxfish.data.indices import SD_FACTOR, sd_factors
from jaxfish.data.stock_data import StockData
from jaxfish.data.writer import Layout
from jaxfish.settings.common import Keys

LAYOUTS = {
    "catch": Layout(("year", "catch")),
    "index": Layout(("year", "series", "value", "log_sd", "stdevfac")),
}


def stock_data(stock: ProductionInputs, observed: Outputs) -> StockData:
    """Return one replicate's catch and indices. If any index has factors on its SDs, they all get some."""
    catch, indices = np.exp(observed["log_catch"][: len(stock.years)]), stock.indices
    if any(SD_FACTOR in index.details for index in indices):
        indices = tuple(dataclasses.replace(x, details={SD_FACTOR: sd_factors(x)}) for x in indices)
    drawn = dataclasses.replace(stock, catch=catch, indices=indices, earlier_catch=0.0)
    return simulated.stock_data(drawn, observed)


def study_keys(stocks: Sequence[ProductionInputs], keys: Keys) -> Keys:
    """Return the settings of the simulated study, which has only the series that were fitted.

    The simulated times already include any `timing`, so that setting must not be applied again.
    """
    series = {index.name for stock in stocks for index in stock.indices}
    return without_other_series(keys | {"timing": {}}, series, BY_SERIES)
