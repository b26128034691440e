"""The management scenarios that a forecast adds to its options, as SPiCT's `manage` gives them."""

from typing import NamedTuple

import pandas as pd

from jaxfish.assessments.delta_method import has_delta_method
from jaxfish.assessments.projection import Assessed
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.management.manage_settings import ManageSettings, ScenarioTimes
from jaxfish.management.targets import ForecastSettings
from jaxfish.results.saving import ForecastBasis
from jaxfish.study.study import Study
from jaxfish.workflows.forecast.replicates import Plan


class Managed(NamedTuple):
    """The table of scenarios, which may be empty, and what the user should know of it."""

    table: pd.DataFrame
    problems: list[str]


def _as_targets(times: ScenarioTimes, years: range) -> Plan | None:
    """Return a scenario's fishing in these years, or None if its catches are not for such years."""
    if not all(time in years and span == 1 for time, span, _ in times.catches):
        return None
    by_year = {time: {"catch": catch} for time, _, catch in times.catches}
    return [by_year.get(year, {"f_last": 1.0}) for year in years]


def in_scenarios_year(
    settings: ForecastSettings, manage: ManageSettings | None, study: Study, first_year: int
) -> ForecastSettings:
    """Return the settings with the intermediate years that put the options in the scenarios' year.

    Each such year has the scenarios' intermediate catch, or else the status quo F. The settings are unchanged
    if they have intermediate years of their own, or if the first scenario's times are not calendar years.
    """
    if manage is None or settings.intermediate is not None:
        return settings
    times = study.spec.scenario_times(study.stocks[0], study.settings, manage)[0]
    targets = _as_targets(times, range(first_year, int(times.start)))
    if times.start % 1 or times.end != times.start + 1 or not targets:
        return settings
    return settings.model_copy(update={"intermediate": targets})


def _differences(times: ScenarioTimes, year: int, intermediate: Plan) -> str:
    """Return a remark if a scenario and the options differ in their period, or in the years before it."""
    if (times.start, times.end) != (year, year + 1):
        return (
            f"The catch is for {times.start:g} to {times.end:g}, but the table of options is for {year}, "
            "so the two cannot be compared. Set maninterval or intermediate to make them agree."
        )
    if _as_targets(times, range(year - len(intermediate), year)) != [*intermediate]:
        return (
            f"The fishing before {year} is not what the table of options assumes. Set intermediate and "
            "intermediatePeriodCatch to the same catch."
        )
    return ""


def managed(
    manage: ManageSettings | None, study: Study, fit: ForecastBasis, year: int, intermediate: Plan
) -> Managed:
    """Return the outcomes of any scenarios. The options are for `year`, after the `intermediate` targets."""
    projection = study.spec.projection()
    if manage is None or not has_delta_method(projection):
        return Managed(pd.DataFrame(), [])
    if not isinstance(fit.unknowns, NormalApproximation):
        return Managed(pd.DataFrame(), ["The fit has no standard errors, so it has no scenarios."])
    rows = projection.managed(Assessed(study.settings, study.stocks), fit.unknowns, manage)
    every_time = study.spec.scenario_times(study.stocks[0], study.settings, manage)
    for row, times in zip(rows, every_time, strict=True):
        row["remark"] = f"{_differences(times, year, intermediate)} {row['remark']}".strip()
    names: dict[object, list[str]] = {}
    for row in (x for x in rows if x["remark"]):
        names.setdefault(row["remark"], []).append(str(row["scenario"]))
    problems = [f"{', '.join(each)}: {remark}" for remark, each in names.items()]
    return Managed(pd.DataFrame(rows), problems)
