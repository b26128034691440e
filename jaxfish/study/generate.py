"""Simulating a checked study from its own fit."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxfish.assessments.case import Case
from jaxfish.assessments.production import setup
from jaxfish.assessments.production.settings import ProductionSettings
from jaxfish.batch.compiler import Outputs
from jaxfish.data import columns
from jaxfish.data.stocks import Stock
from jaxfish.errors import InputError
from jaxfish.inference.fit import Fit
from jaxfish.inference.simulate import ATTEMPTS, simulate
from jaxfish.study import assess, tabulate
from jaxfish.study.simulation import MOST_REPLICATES, TRUTH, Rows, Simulation
from jaxfish.study.study import Study


def _draws(case: Case, fit: Fit, seed: int, numbers: range) -> list[Outputs]:
    estimates = fit.outputs["values"]["estimates"]
    values = {name: estimates[name] for name in fit.problem.values}
    draws = simulate(dataclasses.replace(fit.problem, values=values), seed, numbers)
    if any(draw["floored"] for draw in draws):
        raise InputError(
            f"{case.stock}: the stock collapsed under its catch in each of {ATTEMPTS} simulated "
            "courses, so these values cannot produce data. Check the fit and any fixed values."
        )
    return draws


def _truth(case: Case, stock: str, truth: Outputs) -> Iterator[tuple[str, str, int | None, float]]:
    for name, array in truth["estimates"].items():
        if name[0] != "_":
            yield from ((x, stock, None, v) for x, (v,) in tabulate.elements(case, name, [array]))
    for name, array in truth.get("series", {}).items():
        for element, _, numbers in tabulate.yearly(case, name, [array]):
            yield from ((element, stock, int(year), value) for year, value in numbers.tolist())


def _index_rows(stock: Stock, name: str, logs: np.ndarray) -> Iterator[tuple[Any, ...]]:
    logs = logs.reshape(len(logs), -1, logs.shape[-1])
    for index, place in zip(stock.indices, setup.cells(stock), strict=True):
        cvs = np.sqrt(np.expm1(index.log_sd**2)) if index.log_sd.any() else index.log_sd * math.nan
        rows = zip(index.time.tolist(), np.exp(logs[place]).tolist(), cvs.tolist(), strict=True)
        for time, value, cv in rows:
            yield int(time) if time.is_integer() else time, index.name, value, cv, name


def generate(study: Study, seed: int, replicates: int) -> Simulation:
    """Fit each stock, and draw new states and observations at its estimates.

    Where there are several replicates, each becomes a stock of its own.
    """
    pairs = list(assess.fits(study))
    source = tabulate.assemble(study, [tabulate.tabulate(*pair) for pair in pairs])
    truth: list[Any] = []
    catch: list[Any] = []
    index: list[Any] = []
    redraws, arrays = 0, {}
    for i, (case, fit) in enumerate(pairs):
        # Each stock has a stream of its own, which does not depend on how many replicates there are.
        first = i * MOST_REPLICATES
        for number, draw in enumerate(_draws(case, fit, seed, range(first, first + replicates)), 1):
            name = case.stock + f"_{number:0{len(str(replicates))}}" * (replicates > 1)
            redraws += int(draw["attempts"]) - 1
            truth += _truth(case, name, draw["truth"])
            if isinstance(study.settings, ProductionSettings):
                stock = study.stocks[i]
                catch += zip(
                    stock.years.tolist(),
                    stock.catch.tolist(),
                    [name] * len(stock.years),
                    strict=True,
                )
                index += _index_rows(stock, name, draw["observed"]["log_index"])
            else:
                observed = {k: np.array(x[: len(case.years)]) for k, x in draw["observed"].items()}
                arrays = {**study.columns, **observed}

    tables: dict[str, Rows] = {"truth": (TRUTH, truth)}
    if arrays:
        tables["data"] = columns.flattened(arrays)
    else:
        end = None if len(pairs) * replicates > 1 else -1  # one stock needs no column for its name
        tables["catch"] = ["year", "catch", "stock"][:end], [row[:end] for row in catch]
        tables["index"] = (
            ["year", "series", "value", "cv", "stock"][:end],
            [row[:end] for row in index],
        )
    return Simulation(source, redraws, tables, arrays)
