"""Write the continuous production model's simulated observations as the tables that `fit` reads."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfish.assessments.continuous_production.settings import BY_SERIES
from jaxfish.assessments.production import simulated
from jaxfish.assessments.simulated import without_other_series
from jaxfish.backend.compiler import Outputs
from jaxfish.data.stocks import Stock
from jaxfish.data.tables.table import Rows

constants = simulated.constants


def observations(stock: Stock, observed: Outputs) -> dict[str, Rows]:
    """Return the tables of one replicate. Any factors on the indices' SDs stay as they are."""
    catch = np.exp(observed["log_catch"][: len(stock.years)])
    drawn = dataclasses.replace(stock, catch=catch, earlier_catch=0.0)
    tables = simulated.observations(drawn, observed)
    if any(index.sd_factor is not None for index in stock.indices):
        header, rows = tables["index"]
        factors = np.concatenate(
            [np.ones(len(x.time)) if x.sd_factor is None else x.sd_factor for x in stock.indices]
        )
        weighted = [[*row, factor] for row, factor in zip(rows, factors.tolist(), strict=True)]
        tables["index"] = [*header, "stdevfac"], weighted
    return tables


def study_keys(stocks: Sequence[Stock], keys: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of the simulated study, which has only the series that were fitted."""
    series = {index.name for stock in stocks for index in stock.indices}
    return without_other_series(keys, series, BY_SERIES)
