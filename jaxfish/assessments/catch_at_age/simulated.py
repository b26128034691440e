"""Simulated observations as the tables that `fit` reads."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxfish.assessments.catch_at_age.design import Design
from jaxfish.batch.compiler import Outputs
from jaxfish.data.indices import cv_of
from jaxfish.data.table import Rows


def _catch(design: Design, observed: Outputs) -> Iterator[list[Any]]:
    stock = design.stock
    catch = stock.catch
    if "log_catch" in observed:
        catch = np.nan_to_num(np.exp(observed["log_catch"][: len(catch)]))
    for fleet, values, sds in zip(
        stock.fleets, catch.T.tolist(), stock.catch_sd.T.tolist(), strict=True
    ):
        for year, value, sd in zip(stock.years.tolist(), values, sds, strict=True):
            yield [year, fleet, value, cv_of(sd)]


def _index(design: Design, observed: Outputs) -> Iterator[list[Any]]:
    for i, index in enumerate(x.index for x in design.gears if not x.is_fleet):
        if index is not None:
            values = np.exp(
                observed["log_index"][index.time.astype(int) - design.stock.years[0], i]
            )
            for time, value, sd in zip(
                index.time.tolist(), values.tolist(), index.log_sd.tolist(), strict=True
            ):
                yield [int(time) if time.is_integer() else time, index.name, value, cv_of(sd)]


def _compositions(design: Design, observed: Outputs) -> Rows:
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


def observations(design: Design, observed: Outputs) -> dict[str, Rows]:
    """The tables that differ between replicates."""
    tables = {
        "catch": (["year", "fleet", "catch", "cv"], [*_catch(design, observed)]),
        "index": (["year", "series", "value", "cv"], [*_index(design, observed)]),
    }
    return tables | ({"compositions": _compositions(design, observed)} if design.samples else {})


def constants(design: Design) -> dict[str, Rows]:
    """The tables that do not."""
    stock, tables = design.stock, {}
    if stock.schedules:
        values = np.stack([x.values for x in stock.schedules.values()], -1)
        years = stock.years.tolist() if (values != values[0]).any() else [math.nan]
        rows = [
            [year, age, *cells]
            for year, by_age in zip(years, values.tolist(), strict=False)
            for age, cells in zip(stock.ages.tolist(), by_age, strict=True)
        ]
        tables["biology"] = ["year", "age", *stock.schedules], rows
    if stock.ageing:
        rows = [
            [key, age, *chances]
            for key, matrix in stock.ageing.items()
            for age, chances in zip(
                stock.ages.tolist(), np.clip(matrix.T, 0, 1).tolist(), strict=True
            )
        ]
        tables["ageing"] = ["key", "age", *(f"age{age}" for age in stock.bins)], rows
    return tables
