"""Turn the length model's simulated observations into a stock's data."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfish.assessments.length import build
from jaxfish.assessments.length.inputs import LengthInputs
from jaxfish.assessments.simulated import redrawn
from jaxfish.backend.compiler import Outputs
from jaxfish.data.observations import Observations
from jaxfish.data.seasons import SEASON
from jaxfish.data.stock_data import StockData
from jaxfish.data.writer import Layout
from jaxfish.settings.common import Keys

LAYOUTS = {
    "catch": Layout(("year", "season", "catch")),
    "index": Layout(("year", "season", "series", "value", "log_sd")),
    "compositions": Layout(("year", "season", "series", "sample_size", "length"), wide="length"),
    "biology": Layout(("length", "name"), wide="name"),
}


def stock_data(inputs: LengthInputs, observed: Outputs) -> StockData:
    """Return the stock's biology with one replicate's observations."""
    stock, seasons = inputs.stock, np.arange(1, inputs.seasons + 1)
    drawn = np.nan_to_num(np.exp(observed["log_catch"]))[: len(stock.years)]
    catch = Observations.of("catch", "", stock.years[:, None], drawn, bins={SEASON: seasons})
    biology = tuple(
        Observations.of("biology", name, math.nan, values, bins={"length": stock.bins})
        for name, values in stock.biology.items()
    )
    observations = catch, *_indices(inputs, observed), *_samples(inputs, observed)
    return StockData(stock.name, observations, biology)


def _indices(inputs: LengthInputs, observed: Outputs) -> Iterator[Observations]:
    places = build.indexed(inputs)
    for index in inputs.stock.indices:
        rows, seasons = np.divmod(inputs.stock.steps(index), inputs.seasons)
        slots = [places.index((index.name, season)) for season in seasons]
        values = np.array([*map(math.exp, observed["log_index"][rows, slots])])
        yield dataclasses.replace(redrawn(index, values), time=np.floor(index.time))


def _samples(inputs: LengthInputs, observed: Outputs) -> Iterator[Observations]:
    places = build.sampled(inputs)
    for name, given in inputs.samples.items():
        rows, seasons = np.divmod(given.steps, inputs.seasons)
        shares = observed["lengths"][rows, [places.index((name, season)) for season in seasons]]
        yield Observations.of(
            "length_composition",
            name,
            given.years[:, None],
            np.round(shares * given.sizes[:, None], 9),
            sample_size=given.sizes[:, None],
            bins={SEASON: seasons[:, None] + 1, "length": inputs.stock.bins},
        )


def study_keys(stocks: Sequence[LengthInputs], keys: Keys) -> Keys:
    """Return the settings of the simulated study, which are those of the original."""
    return keys
