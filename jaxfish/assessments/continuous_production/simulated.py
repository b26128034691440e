"""Simulated observations as the tables that `fit` reads."""

import dataclasses

import numpy as np

from jaxfish.assessments.production import simulated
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
