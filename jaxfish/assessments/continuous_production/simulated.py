"""Simulated observations as the tables that `fit` reads."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfish.assessments.continuous_production.settings import BY_SERIES
from jaxfish.assessments.production import simulated
from jaxfish.assessments.simulated import without_other_series
from jaxfish.batch.compiler import Outputs
from jaxfish.data.stocks import Stock
from jaxfish.data.table import Rows

constants = simulated.constants


def observations(stock: Stock, observed: Outputs) -> dict[str, Rows]:
    """The tables of one replicate."""
    catch = np.exp(observed["log_catch"][: len(stock.years)])
    return simulated.observations(
        dataclasses.replace(stock, catch=catch, earlier_catch=0.0), observed
    )


def study_keys(stocks: Sequence[Stock], keys: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of the simulated study, which has only the series that were fitted."""
    series = {index.name for stock in stocks for index in stock.indices}
    return without_other_series(keys, series, BY_SERIES)
