"""Turn the state-space age model's simulated observations into a stock's data."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfish.assessments.state_space_age import build
from jaxfish.assessments.state_space_age.dynamics import BIOMASS
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.backend.compiler import Outputs
from jaxfish.data.checks import fold
from jaxfish.data.observations import Observations
from jaxfish.data.schedules import at_age
from jaxfish.data.stock_data import StockData
from jaxfish.data.writer import Layout
from jaxfish.settings.common import Keys

LAYOUTS = {
    "catch": Layout(("year", "age", "value")),
    "index": Layout(("year", "series", "age", "value")),
    "biology": Layout(("year", "age", "name"), wide="name"),
}


def stock_data(inputs: StateSpaceInputs, observed: Outputs) -> StockData:
    """Return the stock's biology with one replicate's catch and surveys."""
    biology = (at_age(name, inputs.ages, x, inputs.years) for name, x in inputs.biology.items())
    return StockData(inputs.name, (*_fleets(inputs, observed),), (*biology,))


def _fleets(inputs: StateSpaceInputs, observed: Outputs) -> Iterator[Observations]:
    """Yield the catch and then each survey.

    Missing values keep their records, because a fleet's ranges of years and ages follow from those.
    """
    for column, rows in build.rows(inputs).items():
        values = np.exp(observed[column]).reshape(len(observed[column]), rows.stop - rows.start, -1)
        for i, fleet in enumerate(inputs.fleets[rows]):
            shifts = fleet.timing * (inputs.series[fleet.name].timing is None)
            cells = np.ix_(
                fleet.years - inputs.years[0], np.maximum(fleet.ages - inputs.ages[0], 0)
            )
            yield Observations.of(
                "catch" if fleet is inputs.fleets[0] else "index",
                fleet.name,
                (fleet.years + shifts)[:, None],
                values[:, i][cells],
                bins={"age": math.nan if column == BIOMASS else fleet.ages},
            )


def study_keys(stocks: Sequence[StateSpaceInputs], keys: Keys) -> Keys:
    """Return the settings of the simulated study.

    Whether a fleet ends in a plus group may follow from ages that were cut off, and that the simulated
    tables lack. It is therefore stated wherever the fleet stops short of the model's oldest age.
    """
    series = {name: dict(x) for name, x in keys["series"].items()}
    spelling = {fold(name): name for name in series}
    for name in dict.fromkeys(x.name for inputs in stocks for x in inputs.fleets if x.by_age):
        cases = {
            (inputs.series[name].plus_group, fleet.ages[-1] < inputs.ages[-1])
            for inputs in stocks
            for fleet in inputs.fleets
            if fleet.name == name
        }
        if cases == {(True, True)}:
            series.setdefault(spelling.get(fold(name), name), {})["plus_group"] = True
    return keys | {"series": series}
