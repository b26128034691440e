"""The biology that SAM's forecast takes from the files: a year's own row, or else a mean over some years."""

import warnings

import numpy as np
from jaxtyping import Bool

from jaxfish.assessments.state_space_age.biology import LANDINGS
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.sam_forecast.scenario import (
    PROCESS_SWITCHES,
    ScenarioArguments,
    years_in,
)

USUAL_BIOLOGY_YEARS, USUAL_RECRUITMENT_YEARS = 5, 10
Schedules = dict[str, np.ndarray]


def chosen_years(
    inputs: StateSpaceInputs, given: list[int | str] | None, usual_count: int = 0
) -> Bool[np.ndarray, " year"]:
    """Return a mask of the model's years that an argument names, or else of the last `usual_count`."""
    if given is None:
        return inputs.years > inputs.years[-1] - usual_count
    return np.isin(inputs.years, years_in(given))


def random(inputs: StateSpaceInputs, scenario: ScenarioArguments) -> list[str]:
    """Return the quantities of biology that a scenario takes from their random processes."""
    return [x for x in inputs.processes if getattr(scenario, PROCESS_SWITCHES[x]) is not False]


def _in_files(inputs: StateSpaceInputs) -> Schedules:
    """Return each schedule by year, with NaN where the fit filled a gap in a process or after the catch."""
    schedules = {name: np.array(values, float) for name, values in inputs.biology.items()}
    last_catch = max(inputs.catch.years[-1], inputs.years[inputs.has_catch][-1])
    for name in schedules.keys() & {"catch_weight", *LANDINGS}:
        schedules[name][inputs.years > last_catch] = np.nan
    return schedules | {name: process.values for name, process in inputs.processes.items()}


def means(inputs: StateSpaceInputs, scenario: ScenarioArguments) -> Schedules:
    """Return each schedule's mean over `ave.years`, which is NaN where those years have no value."""
    years = chosen_years(inputs, scenario.biology_years, USUAL_BIOLOGY_YEARS)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return {name: np.nanmean(x[years], 0) for name, x in _in_files(inputs).items()}


def in_year(inputs: StateSpaceInputs, scenario: ScenarioArguments, year: int) -> Schedules:
    """Return the files' biology in a year, with the mean in place of whatever they lack."""
    usual = means(inputs, scenario)
    if year > inputs.years[-1]:
        return usual
    rows = {name: x[year - inputs.years[0]] for name, x in _in_files(inputs).items()}
    return {name: np.where(np.isnan(x), usual[name], x) for name, x in rows.items()}
