"""A stock's biology as the model takes it: known, or as observations of random processes."""

import math
from collections.abc import Mapping

import numpy as np

from jaxfish.assessments.naming import SettingError
from jaxfish.assessments.state_space_age import (
    biology,
    fleets,
    options,
)
from jaxfish.assessments.state_space_age.inputs import (
    ObservedBiology,
)
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.assessments.state_space_age.sharing import ElementMap, KeyMatrices
from jaxfish.data.stock_data import StockData
from jaxfish.errors import InputError

# Each quantity of biology that can be a random process has this word in SAM's keys.
_PROCESSES = {
    "weight": "stockWeight",
    "catch_weight": "catchWeight",
    "maturity": "mature",
    "m": "mortality",
}
_GRAPHS = "years", "cohorts", "plus_group"


def _processes(
    settings: StateSpaceSettings, schedules: biology.Schedules, catch_years: int
) -> dict[str, ObservedBiology]:
    """Return the observations of each quantity of biology that is a random process."""
    processes = {}
    for name, word in _PROCESSES.items():
        if (code := settings.flag(f"{word}Model")) > 0:
            is_given = schedules.is_given[name]
            if not is_given.any():
                raise SettingError(
                    f"sam.{word}Model", f"the biology has no {name} for it to be fitted to."
                )
            years = len(is_given)
            if name == "catch_weight":
                years = max(catch_years, 1 + np.flatnonzero(is_given.reshape(years, -1).any(1))[-1])
            values = np.where(is_given, schedules.values[name], np.nan)
            processes[name] = ObservedBiology(values, int(years), [*_GRAPHS[: code + 1]])
    return processes


def arranged_biology(
    data: StockData,
    settings: StateSpaceSettings,
    arranged: fleets.Fleets,
    grid: tuple[np.ndarray, np.ndarray],
) -> tuple[biology.Schedules, dict[str, ObservedBiology]]:
    """Return the schedules on the model's years and ages, and the observations of those that are random."""
    (years, ages), series, table = grid, arranged.series, data.table("biology")
    # A catch that ends in the model's plus group weights that group's biology by all its older fish.
    full = {x.name: x for x in arranged.full_catches}
    catches = [
        full[x.name].within(years[[0, -1]], (x.ages[0], math.inf))
        if series[x.name].plus_group and x.ages[-1] == ages[-1]
        else x
        for x in arranged.fleets
        if x.role == "catch"
    ]
    totals = [x for x in arranged.fleets if series[x.name].follows in options.TOTALS]
    spanned = np.concatenate([x.years for x in (*catches, *totals)])
    estimated = [name for name, word in _PROCESSES.items() if settings.flag(f"{word}Model") > 0]
    arranger = biology.Arranger(
        table, years, ages, np.arange(spanned.min(), spanned.max() + 1), settings.fill, estimated
    )
    own = [x for x in catches if not series[x.name].sum_of]
    by_name = arranger.arrange(data.biology, fleets.total_catch(catches, series), own)
    if causes := [*biology.weight_faults(by_name.values, years, ages)]:
        raise InputError("\n".join(f"{table.source}: {cause}" for cause in causes))
    return by_name, _processes(settings, by_name, spanned.max() + 1 - years[0])


def further_sharing(
    sharing: KeyMatrices, processes: Mapping[str, ObservedBiology]
) -> dict[str, ElementMap]:
    """Return the sharing of the parameters of the biological processes and of the spawning components."""
    shared, names = {}, [x.name for x in sharing.catch_fleets]
    for name in processes:
        word = _PROCESSES[name][0].upper() + _PROCESSES[name][1:]
        owners = names if name == "catch_weight" and len(names) > 1 else [""]
        shared[f"{name}_mean"] = sharing.of_biology(f"key{word}Mean", owners, by_age=True)
        if name != "maturity":
            shared[f"{name}_sd"] = sharing.of_biology(f"key{word}ObsVar", owners, by_age=False)
    if components := [x for x in sharing.fleets if x.role == "component"]:
        shared["component_sd"] = sharing.of_components([x.name for x in components[1:]])
        cells = [(i, period) for i, x in enumerate(components) for period in x.ages[1:]]
        keys = np.full((len(components), 1 + max(x.ages[-1] for x in components)), -1)
        for element, cell in enumerate(cells):
            keys[cell] = element
        labels = [f"{components[i].name},{period}" for i, period in cells]
        shared |= {"period_ratio": ElementMap(labels, keys, [*range(len(cells))])} if cells else {}
    return shared
