"""Write the catch-at-age model's simulated observations as the tables that `fit` reads."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxfish.assessments.catch_at_age.design import CatchAtAgeInputs
from jaxfish.assessments.simulated import stated_log_sds
from jaxfish.backend.compiler import Outputs
from jaxfish.data.checks import fold
from jaxfish.data.schedules import weight_of
from jaxfish.data.tables.table import Rows


def _catch(design: CatchAtAgeInputs, observed: Outputs) -> Iterator[list[Any]]:
    stock = design.stock
    catch = stock.catch
    if "log_catch" in observed:
        catch = np.nan_to_num(np.exp(observed["log_catch"][: len(catch)]))
    for fleet, values, sds in zip(
        stock.fleets, catch.T.tolist(), stock.catch_sd.T.tolist(), strict=True
    ):
        for year, value, sd in zip(stock.years.tolist(), values, sds, strict=True):
            yield [year, fleet, value, sd]


def _index(design: CatchAtAgeInputs, observed: Outputs) -> Iterator[list[Any]]:
    for i, index in enumerate(x.index for x in design.all_fleets if not x.is_fleet):
        if index is not None:
            values = np.exp(
                observed["log_index"][index.time.astype(int) - design.stock.years[0], i]
            )
            for time, value, sd in zip(
                index.time.tolist(), values.tolist(), stated_log_sds(index), strict=True
            ):
                yield [int(time) if time.is_integer() else time, index.name, value, sd]


def _compositions(design: CatchAtAgeInputs, observed: Outputs) -> Rows:
    shares = np.concatenate([observed[x] for x in ("catch_ages", "index_ages") if x in observed], 1)
    rows = []
    for i, (name, sample) in enumerate(design.samples.items()):
        given = design.stock.samples[name]
        for year, key in zip(given.years.tolist(), given.ageing, strict=True):
            size = sample.size[at := year - design.stock.years[0]]
            counts = np.round(shares[at, i] * size, 9).tolist()
            rows.append([year, name, size.item(), *[key] * any(design.stock.ageing), *counts])
    keyed = ["ageing"] * any(design.stock.ageing)
    return ["year", "series", "sample_size", *keyed, *(f"age{age}" for age in design.bins)], rows


def observations(design: CatchAtAgeInputs, observed: Outputs) -> dict[str, Rows]:
    """Return the tables that differ between replicates."""
    tables = {
        "catch": (["year", "fleet", "catch", "log_sd"], [*_catch(design, observed)]),
        "index": (["year", "series", "value", "log_sd"], [*_index(design, observed)]),
    }
    return tables | ({"compositions": _compositions(design, observed)} if design.samples else {})


def _idle_fleets(design: CatchAtAgeInputs) -> set[str]:
    """Return the fleets that caught nothing and have no index, and so are in no simulated table."""
    return set(design.stock.idle_fleets) - {x.name for x in design.all_fleets}


def constants(design: CatchAtAgeInputs) -> dict[str, Rows]:
    """Return the tables that all replicates share."""
    stock, tables = design.stock, {}
    idle = {weight_of(name) for name in _idle_fleets(design)}
    if schedules := {name: x for name, x in stock.schedules.items() if name not in idle}:
        values = np.stack([x.values for x in schedules.values()], -1)
        years = stock.years.tolist() if (values != values[0]).any() else [math.nan]
        rows = [
            [year, age, *cells]
            for year, by_age in zip(years, values.tolist(), strict=False)
            for age, cells in zip(stock.ages.tolist(), by_age, strict=True)
        ]
        tables["biology"] = ["year", "age", *schedules], rows
    if stock.ageing:
        rows = [
            [key, age, *probabilities]
            for key, matrix in stock.ageing.items()
            for age, probabilities in zip(
                stock.ages.tolist(), np.clip(matrix.T, 0, 1).tolist(), strict=True
            )
        ]
        tables["ageing"] = ["key", "age", *(f"age{age}" for age in stock.bins)], rows
    return tables


def study_keys(designs: Sequence[CatchAtAgeInputs], keys: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of the simulated study.

    A simulated sample may hold fish of any age, even one whose weight is 0 because none was caught.
    """
    simulated = {fold(x.name) for design in designs for x in design.all_fleets}
    keys = keys | {"series": {k: x for k, x in keys["series"].items() if fold(k) in simulated}}
    weights = (design.life.fleet_weight[:, : len(design.stock.fleets)] for design in designs)
    if any((x == 0).any() for x in weights) and any(x.stock.schedules for x in designs):
        return keys | {"allow_extreme_values": True}
    return keys
