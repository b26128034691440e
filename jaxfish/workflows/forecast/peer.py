"""Run a forecast by another program's method, and give it the tables of the usual one."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxfish.assessments.peer_forecast import FittedStock, PeerForecast, Projections, Scenario
from jaxfish.inference.verdict import DRAWN_INSIDE_BOUND
from jaxfish.management.targets import ForecastSettings
from jaxfish.results.forecast import ASSUMPTION_COLUMNS, OPTION_DETAILS, Forecast
from jaxfish.results.status import status_basis
from jaxfish.workflows.forecast import basis, tables
from jaxfish.workflows.forecast.assumptions import assumption_row
from jaxfish.workflows.task import Task

_BASIS = status_basis([], [])
_KOBE_COLUMNS = "catch", "year", "p_above_bmsy", "p_below_fmsy", "p_green", "p_taken"
_LIMIT = ForecastSettings().limit


def _statistics(scenario: Scenario) -> dict[str, np.ndarray]:
    """Return each quantity's median and the ends of its 95% interval, by year."""
    by_name = {name: np.quantile(x, tables.QUANTILES, 0) for name, x in scenario.values.items()}
    return by_name | {
        name: by_name[a] - by_name[b] for name, (a, b) in scenario.differences.items()
    }


def _option_row(scenario: Scenario, projections: Projections) -> Mapping[str, object]:
    at, undefined = projections.year - int(scenario.years[0]), scenario.values["f"] * np.nan

    def values(quantity: str) -> np.ndarray:
        return scenario.values.get(quantity, undefined)

    row = tables.option_row(values, _BASIS, at, _LIMIT, projections.last_catch)
    if projections.is_deterministic:
        row |= {name: np.nan for name in row if name.startswith("p_")}
    statistics = _statistics(scenario)
    for name in filter(statistics.__contains__, OPTION_DETAILS):
        row |= zip((name, f"{name}_lower", f"{name}_upper"), statistics[name][:, at], strict=True)
    return {**row, "target_met": scenario.is_met, "remark": scenario.remark}


def _series_rows(projections: Projections) -> Iterator[list[object]]:
    for option, scenario in projections.scenarios.items():
        for quantity, statistics in _statistics(scenario).items():
            yield from (
                [option, quantity, *x] for x in zip(scenario.years, *statistics, strict=True)
            )


def _kobe(projections: Projections) -> pd.DataFrame:
    """Return the Kobe strategy matrix of the scenarios that hold a constant catch."""
    rows = []
    for scenario in projections.scenarios.values():
        if scenario.constant_catch is not None and scenario.is_taken is not None:
            events = tables.kobe_events(scenario.values, scenario.is_taken, _BASIS)
            for i in np.flatnonzero(scenario.years >= projections.year):
                shares = (events[name][:, i].mean() for name in _KOBE_COLUMNS[2:])
                rows.append([scenario.constant_catch, scenario.years[i], *shares])
    matrix = pd.DataFrame(rows, columns=_KOBE_COLUMNS).drop_duplicates()
    return matrix.sort_values(["catch", "year"], ignore_index=True)


def forecast(task: Task[PeerForecast], seed: int, workers: int | None) -> Forecast:
    """Project the stock under each of the scenarios that the other program's arguments describe."""
    study, (fit, is_saved) = task.study, basis.fit_of(task, seed, workers)
    fitted = FittedStock(study.settings, study.stocks[0], fit.case, fit.unknowns)
    projections = task.settings.project(fitted, seed)
    scenarios = projections.scenarios
    options = [{"option": name, **_option_row(x, projections)} for name, x in scenarios.items()]
    assumptions = [assumption_row(x.name, x.value, x.basis) for x in projections.assumptions]

    is_broken = [
        ~np.isfinite(x.values["biomass"] + x.values["catch"]).all(1) for x in scenarios.values()
    ]
    failures = basis.failures(fit, int(np.any(is_broken, 0).sum()))
    missed = [f"{name}: {x.remark}" for name, x in scenarios.items() if not x.is_met]
    of_fit = [x.replace(DRAWN_INSIDE_BOUND, "") for x in fit.problems]
    problems = [*failures, *basis.doubts(fit), *missed, *projections.problems, *of_fit]
    notes = [*study.notes, *fit.case.notes]
    summary = basis.summary_of(task, seed, is_saved, not failures, problems, notes) | {
        "proxy": "",
        "status_basis": _BASIS._asdict(),
        "not_shown": [],
        "replicates": len(is_broken[0]),
        "year": projections.year,
        "intermediate_years": [
            *range(min(int(x.years[0]) for x in scenarios.values()), projections.year)
        ],
        "spawning": projections.is_spawning,
        "deterministic": projections.is_deterministic,
        "limit": _LIMIT,
        "peer_method": projections.method,
    }
    frames = (
        pd.DataFrame(options),
        pd.DataFrame(_series_rows(projections), columns=tables.SERIES_COLUMNS),
        _kobe(projections),
        pd.DataFrame(assumptions, columns=ASSUMPTION_COLUMNS),
    )
    return Forecast(summary, *(x.assign(converged=False) if failures else x for x in frames))
