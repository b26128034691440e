"""Turn the catch-at-age model's simulated observations into a stock's data."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfish.assessments.catch_at_age.inputs import CatchAtAgeInputs
from jaxfish.assessments.simulated import redrawn
from jaxfish.backend.compiler import Outputs
from jaxfish.data.ageing import AgeingError
from jaxfish.data.checks import fold
from jaxfish.data.observations import Observations
from jaxfish.data.samples import AGEING
from jaxfish.data.schedules import at_age, weight_of
from jaxfish.data.stock_data import StockData
from jaxfish.data.writer import Layout
from jaxfish.settings.common import Keys

LAYOUTS = {
    "catch": Layout(("year", "fleet", "catch", "log_sd")),
    "index": Layout(("year", "series", "value", "log_sd")),
    "compositions": Layout(("year", "series", "sample_size", "ageing", "age"), wide="age"),
    "biology": Layout(("year", "age", "name"), wide="name"),
}


def stock_data(inputs: CatchAtAgeInputs, observed: Outputs) -> StockData:
    """Return the stock's biology and ageing error with one replicate's observations."""
    observations = (
        *_catch(inputs, observed),
        *_indices(inputs, observed),
        *_samples(inputs, observed),
    )
    return StockData(inputs.name, observations, (*_biology(inputs),), (*_ageing(inputs),))


def _catch(inputs: CatchAtAgeInputs, observed: Outputs) -> Iterator[Observations]:
    stock, catch = inputs.stock, inputs.stock.catch
    if "log_catch" in observed:
        catch = np.nan_to_num(np.exp(observed["log_catch"][: len(catch)]))
    for i, fleet in enumerate(stock.fleets):
        yield Observations.of("catch", fleet, stock.years, catch[:, i], log_sd=stock.catch_sd[:, i])


def _indices(inputs: CatchAtAgeInputs, observed: Outputs) -> Iterator[Observations]:
    for i, index in enumerate(x.index for x in inputs.all_fleets if not x.is_fleet):
        if index is not None:
            rows = index.year - inputs.stock.years[0]
            yield redrawn(index, np.exp(observed["log_index"][rows, i]))


def _samples(inputs: CatchAtAgeInputs, observed: Outputs) -> Iterator[Observations]:
    columns = [observed[x] for x in ("catch_ages", "index_ages") if x in observed]
    for i, (name, sample) in enumerate(inputs.samples.items()):
        given = inputs.stock.samples[name]
        shares, sizes = np.concatenate(columns, 1)[given.steps, i], sample.size[given.steps, None]
        keys = np.array(given.ageing, object)[:, None]
        yield Observations.of(
            "age_composition",
            name,
            given.years[:, None],
            np.round(shares * sizes, 9),
            sample_size=sizes,
            bins={"age": inputs.bins},
            details={AGEING: keys} if any(inputs.stock.ageing) else {},
        )


def _biology(inputs: CatchAtAgeInputs) -> Iterator[Observations]:
    """Yield each schedule, by age alone if none of them varies by year."""
    stock, idle = inputs.stock, {weight_of(name) for name in _idle_fleets(inputs)}
    schedules = {name: x.values for name, x in stock.schedules.items() if name not in idle}
    varies = any((values != values[0]).any() for values in schedules.values())
    for name, values in schedules.items():
        if varies:
            yield at_age(name, stock.ages, values, stock.years)
        else:
            yield at_age(name, stock.ages, values[0])


def _ageing(inputs: CatchAtAgeInputs) -> Iterator[AgeingError]:
    stock = inputs.stock
    for key, matrix in stock.ageing.items():
        for age, column in zip(stock.ages.tolist(), np.clip(matrix.T, 0, 1).tolist(), strict=True):
            probabilities = dict(zip(stock.bins.tolist(), column, strict=True))
            yield AgeingError(0, "", key, age, 0.0, math.nan, probabilities)


def _idle_fleets(inputs: CatchAtAgeInputs) -> set[str]:
    """Return the fleets that caught nothing and have no index, and so are in no simulated table."""
    return set(inputs.stock.idle_fleets) - {x.name for x in inputs.all_fleets}


def study_keys(stocks: Sequence[CatchAtAgeInputs], keys: Keys) -> Keys:
    """Return the settings of the simulated study.

    A simulated sample may hold fish of any age, even one whose weight is 0 because none was caught.
    """
    simulated = {fold(x.name) for inputs in stocks for x in inputs.all_fleets}
    keys = keys | {"series": {k: x for k, x in keys["series"].items() if fold(k) in simulated}}
    weights = (inputs.life.fleet_weight[:, : len(inputs.stock.fleets)] for inputs in stocks)
    if any((x == 0).any() for x in weights) and any(x.stock.schedules for x in stocks):
        return keys | {"allow_extreme_values": True}
    return keys
