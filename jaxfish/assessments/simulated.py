"""What the models share in turning simulated observations into a stock's data.

Each model's module `simulated` is a `spec.Simulator`.
"""

import dataclasses
import math
from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Float

from jaxfish.data.catches import ONLY_FLEET
from jaxfish.data.checks import fold
from jaxfish.data.observations import Observations
from jaxfish.data.stock_data import StockData
from jaxfish.settings.common import Key, Keys


def redrawn(index: Observations, values: Float[np.ndarray, " record"]) -> Observations:
    """Return a fitted index with new values. Its log SDs are unstated again if it has none at all."""
    log_sd = index.log_sd if index.log_sd.any() else np.full(index.size, math.nan)
    return dataclasses.replace(index, value=values, log_sd=log_sd)


def without_other_series(keys: Keys, series: Collection[str], by_series: Collection[str]) -> Keys:
    """Return a study's keys, less those for series that were not fitted and so not simulated.

    Args:
        keys: The settings of a study, or of one of its stocks.
        series: The names of the series that are simulated.
        by_series: The parameters that have an element for each series, such as q.
    """
    kept = set(map(fold, series))

    def applies(text: str) -> bool:
        name, element = Key.parse(text)
        return name not in by_series or element is None or fold(element) in kept

    keys = dict(keys)
    for table in keys.keys() & {"priors", "fixed", "start", "bounds", "hierarchy"}:
        keys[table] = {text: x for text, x in keys[table].items() if applies(text)}
    if "timing" in keys:
        keys["timing"] = {name: x for name, x in keys["timing"].items() if fold(name) in kept}
    if "groups" in keys:
        keys["groups"] = {
            name: group | {"members": [*filter(applies, group["members"])]}
            for name, group in keys["groups"].items()
        }
    if "stocks" in keys:
        keys["stocks"] = {
            name: without_other_series(x, series, by_series) for name, x in keys["stocks"].items()
        }
    return keys


def catch_and_indices(
    name: str,
    first_year: int,
    catch: Float[np.ndarray, " year"],
    index: Float[np.ndarray, "year series"],
    series: Sequence[str],
) -> StockData:
    """Return a simulated history's total catch and indices as one stock's data.

    An index has no record for a year in which it is not positive, as when there was no survey.
    """
    years = first_year + np.arange(len(catch))
    indices = (
        Observations.of("index", survey, years, values).select(values > 0)
        for survey, values in zip(series, np.asarray(index).T, strict=True)
    )
    return StockData(name, (Observations.of("catch", ONLY_FLEET, years, catch), *indices))
