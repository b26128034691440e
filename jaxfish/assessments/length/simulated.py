"""Write the length model's simulated observations as the tables that `fit` reads."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfish.assessments.length import setup
from jaxfish.assessments.length.design import ModelInputs
from jaxfish.assessments.simulated import stated_log_sds
from jaxfish.backend.compiler import Outputs
from jaxfish.data.tables.table import Rows


def observations(design: ModelInputs, observed: Outputs) -> dict[str, Rows]:
    """Return the tables that differ between replicates."""
    stock, seasons = design.stock, design.seasons

    def when(step: int) -> list[int]:
        return [int(stock.years[step // seasons]), int(step % seasons + 1)]

    catch = np.nan_to_num(np.exp(observed["log_catch"])).ravel()[: stock.catch.size].tolist()
    index, samples = [], []
    for series in stock.indices:
        for step, sd in zip(series.time.astype(int), stated_log_sds(series), strict=True):
            slot = setup.indexed(design).index((series.name, step % seasons))
            value = math.exp(observed["log_index"][step // seasons, slot])
            index.append([*when(step), series.name, value, sd])
    places = setup.sampled(design)
    for name, given in design.samples.items():
        for step, size in zip(given.steps, given.sizes.tolist(), strict=True):
            shares = observed["lengths"][step // seasons, places.index((name, step % seasons))]
            samples.append([*when(step), name, size, *np.round(shares * size, 9).tolist()])
    head, bins = ["year", "season", "series"], [f"{x:.15g}" for x in stock.bins]
    return {
        "catch": (["year", "season", "catch"], [[*when(t), x] for t, x in enumerate(catch)]),
        "index": ([*head, "value", "log_sd"], index),
        "compositions": ([*head, "sample_size", *bins], samples),
    }


def constants(design: ModelInputs) -> dict[str, Rows]:
    """Return the tables that all replicates share."""
    stock = design.stock
    rows = np.column_stack([stock.bins, *stock.biology.values()]).tolist()
    return {"biology": (["length", *stock.biology], rows)} if stock.biology else {}


def study_keys(designs: Sequence[ModelInputs], keys: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of the simulated study, which are those of the original."""
    return keys
