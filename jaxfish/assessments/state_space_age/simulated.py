"""Turn the state-space age model's simulated observations into a stock's data."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfish.assessments.state_space_age import columns
from jaxfish.assessments.state_space_age.biology import name_for_fleet
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.state import BIOMASS, COMPONENTS, OBSERVED_BIOLOGY, TAGS
from jaxfish.backend.compiler import Outputs
from jaxfish.data.checks import fold
from jaxfish.data.observations import Observations
from jaxfish.data.schedules import at_age
from jaxfish.data.stock_data import StockData
from jaxfish.data.writer import Layout
from jaxfish.inference.overdispersed import NEAREST_TO_LIMIT
from jaxfish.settings.common import Keys

LAYOUTS = {
    "catch": Layout(("fleet", "year", "age", "value")),
    "index": Layout(("year", "series", "age", "value")),
    "biology": Layout(("year", "age", "name"), wide="name"),
    "weights": Layout(("fleet", "year", "age", "value")),
    "correlations": Layout(("fleet", "year", "age1", "age2", "value")),
    "tags": Layout(
        (
            "release_year",
            "recapture_year",
            "year_class",
            "scanned",
            "released",
            "recaptured",
            "type",
        )
    ),
    "spawning_components": Layout(("series", "year", "period", "value")),
}


def stock_data(inputs: StateSpaceInputs, observed: Outputs) -> StockData:
    """Return the stock's data with one replicate's observations, which include any of its biology."""
    observations = [*_fleets(inputs, observed), *_components(inputs, observed)]
    if inputs.tags is not None:
        counts = observed[TAGS][inputs.tags.places]
        observations.append(dataclasses.replace(inputs.tags.records, value=counts))
    biology = (*_biology(inputs, observed),)
    return StockData(inputs.name, (*observations,), biology, errors=inputs.known_errors.records)


def _biology(inputs: StateSpaceInputs, observed: Outputs) -> Iterator[Observations]:
    for name, given in inputs.biology.items():
        values = given
        if name in inputs.processes:
            drawn = observed[OBSERVED_BIOLOGY[name]][: len(inputs.years)]
            unsqueezed = ((drawn - NEAREST_TO_LIMIT) / (1 - 2 * NEAREST_TO_LIMIT)).clip(0, 1)
            values = unsqueezed if name == "maturity" else np.where(given > 0, np.exp(drawn), 0.0)
        if values.ndim == 2:
            yield at_age(name, inputs.ages, values, inputs.years)
        for i, fleet in enumerate(inputs.catch_fleets if values.ndim > 2 else ()):
            yield at_age(name_for_fleet(name, fleet.name), inputs.ages, values[:, i], inputs.years)


def _fleets(inputs: StateSpaceInputs, observed: Outputs) -> Iterator[Observations]:
    """Yield each catch fleet and then each survey.

    Missing values keep their records, because a fleet's ranges of years and ages follow from those.
    """
    for column, rows in columns.rows(inputs).items():
        values = np.exp(observed[column]).reshape(len(observed[column]), rows.stop - rows.start, -1)
        for i, fleet in enumerate(inputs.fleets[rows]):
            shifts = fleet.timing * (inputs.series[fleet.name].timing is None)
            cells = np.ix_(
                fleet.years - inputs.years[0], np.maximum(fleet.ages - inputs.ages[0], 0)
            )
            is_catch = fleet.role == "catch"
            yield Observations.of(
                "catch" if is_catch else "index",
                "" if is_catch and len(inputs.catch_fleets) == 1 else fleet.name,
                (fleet.years + shifts)[:, None],
                values[:, i][cells],
                bins={"age": math.nan if column == BIOMASS else fleet.ages},
            )


def _components(inputs: StateSpaceInputs, observed: Outputs) -> Iterator[Observations]:
    for i, component in enumerate(inputs.components):
        logs = observed[COMPONENTS][:, i][np.ix_(component.years - inputs.years[0], component.ages)]
        years, bins = component.years[:, None], {"period": component.ages}
        yield Observations.of("spawning_components", component.name, years, np.exp(logs), bins=bins)


def study_keys(stocks: Sequence[StateSpaceInputs], keys: Keys) -> Keys:
    """Return the settings of the simulated study, without those of the surveys that are not in use.

    Whether a fleet ends in a plus group may follow from ages that were cut off, and that the simulated
    tables lack. It is therefore stated wherever the fleet stops short of the model's oldest age.
    """
    in_use = {fold(name) for inputs in stocks for name in inputs.series}
    series = {name: dict(x) for name, x in keys["series"].items() if fold(name) in in_use}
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
    # Stocks may differ in their surveys, and then the keys stay as the study has them.
    is_alike = len({inputs.order for inputs in stocks}) == 1
    return (stocks[0].in_own_terms(keys) if is_alike and keys.get("sam") else keys) | {
        "series": series
    }
