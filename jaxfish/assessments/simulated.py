"""What the models share in writing simulated observations as a study.

Each model's module `simulated` has the functions of `spec.SimulatedTables`. Errors are written
in a column called log_sd.
"""

import math
from collections.abc import Collection
from typing import Any

from jaxfish.data.checks import fold
from jaxfish.data.indices import Index
from jaxfish.settings.common import Key


def stated_log_sds(index: Index) -> list[float]:
    """Return an index's log SDs as a table would state them, which is as NaN if it has none at all."""
    return index.log_sd.tolist() if index.log_sd.any() else [math.nan] * len(index.log_sd)


def without_other_series(
    keys: dict[str, Any], series: Collection[str], by_series: Collection[str]
) -> dict[str, Any]:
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
