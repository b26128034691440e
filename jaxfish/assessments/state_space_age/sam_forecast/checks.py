"""Check a scenario of SAM's forecast against a stock's inputs, without JAX."""

from collections.abc import Iterator

import numpy as np

from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.sam_forecast import schedules
from jaxfish.assessments.state_space_age.sam_forecast.scenario import (
    FLEET_TARGETS,
    PROCESS_SWITCHES,
    ScenarioArguments,
    Target,
    years_in,
)
from jaxfish.data.checks import spans

Faults = Iterator[tuple[str, str]]
"""The name in R of each faulty argument, with the cause."""
HIGHEST_F = 5.0  # A forecast takes F at no age beyond this, to meet a target in weight.
_NAMES = ScenarioArguments.names()


def _year_faults(scenario: ScenarioArguments, inputs: StateSpaceInputs) -> Faults:
    last, is_sound = int(inputs.years[-1]), True
    if scenario.base_year not in (None, last, last - 1):
        yield (
            "year.base",
            f"it is {scenario.base_year}, but must be the model's last year, {last}, or the one before.",
        )
    for name in "biology_years", "recruitment_years", "selectivity_years":
        if outside := set(years_in(getattr(scenario, name) or [])) - set(inputs.years.tolist()):
            is_sound = False
            yield (
                _NAMES[name],
                f"the model has no {spans(outside)}. Its years are {spans(inputs.years)}.",
            )
    if is_sound:
        means, random = schedules.means(inputs, scenario), schedules.random(inputs, scenario)
        if lacking := [x for x in means if np.isnan(means[x]).any() and x not in random]:
            yield "ave.years", f"those years have no {lacking[0]}. Add an earlier year."


def _selectivity_faults(scenario: ScenarioArguments, inputs: StateSpaceInputs) -> Faults:
    stated = [_NAMES[x] for x in ("selectivity_years", "selectivity") if getattr(scenario, x)]
    if stated and len(inputs.catch_fleets) > 1:
        yield (
            stated[0],
            "this needs a single catch fleet. With several, each keeps its last selectivity.",
        )
    elif len(stated) > 1:
        yield "customSel", "overwriteSelYears gives the selectivity too. Keep one of them."
    elif stated and scenario.has_noise_in_f:
        yield "processNoiseF", f"{stated[0]} turns the noise in F off, so it cannot be true."
    elif scenario.selectivity and len(scenario.selectivity) == len(inputs.ages):
        states, values = inputs.shared["f"].keys[0], np.array(scenario.selectivity)
        if ((values > 0) != (states >= 0)).any():
            fished = spans(inputs.ages[states >= 0])
            yield "customSel", f"it must be positive at the fished ages, {fished}, and otherwise 0."
        for state in (x for x in np.unique(states) if np.ptp(values[states == x]) > 0):
            ages = spans(inputs.ages[states == state])
            yield "customSel", f"the ages {ages} share one F in the model. Give them one value."
    for name in "selectivity", "weights_of_f":
        if (given := getattr(scenario, name)) is not None and len(given) != len(inputs.ages):
            yield (
                _NAMES[name],
                f"it has {len(given)} values, but needs one for each of the ages {spans(inputs.ages)}.",
            )


def _fleet_faults(target: Target, year: int, inputs: StateSpaceInputs) -> Iterator[str]:
    """Yield what is wrong with a year's shares and catches by fleet."""
    fleets, row = [x.name for x in inputs.catch_fleets], np.array(target.by_fleet)
    if len(row) != 2 * len(fleets):
        yield (
            f"its row for {year} has {len(row)} values. It needs a share of the catch for each of the fleets "
            f"{', '.join(fleets)}, and then a catch for each."
        )
        return
    shares, catches = row.reshape(2, -1)
    counts = np.isfinite([shares, catches]).sum(0)
    given_away = np.nansum(shares)
    if target.kind == "catchval" and target.value:
        given_away += np.nansum(catches) / target.value
    if counts.max() > 1 or counts.min() > 0:
        yield f"in {year}, give a fleet a share or a catch, not both, and leave one fleet to take the rest."
    elif given_away >= 1:
        yield f"in {year}, its shares and catches leave nothing for the other fleets."


def _target_faults(scenario: ScenarioArguments, inputs: StateSpaceInputs, base_year: int) -> Faults:
    has_landings = "landed_fraction" in inputs.biology
    spawns_late = any(inputs.biology[f"{x}_before_spawning"][-1].any() for x in "fm")
    for year, target in enumerate(scenario.targets(), base_year):
        name = _NAMES[target.kind]
        if target.kind == "fval" and target.value > HIGHEST_F:
            yield (
                name,
                f"it is {target.value:g} in {year}, which is no F. For a catch, use catchval.",
            )
        if target.kind == "landval" and not has_landings:
            yield name, "the study has no landed fraction. Add lf.dat, or use catchval."
        if target.kind == "cw_f" and not any(scenario.weights_of_f or ()):
            yield name, "this needs customWeights, with a weight for each age."
        if target.kind == "nextssb" and year == base_year:
            yield name, f"as in SAM, it cannot be the target of the base year, {year}."
        elif target.kind == "nextssb" and spawns_late:
            yield (
                name,
                (
                    "this needs spawning at the start of the year, with propF and propM of 0. The usual "
                    "forecast's target biomass has no such limit."
                ),
            )
        if target.by_fleet is not None:
            (argument,) = (_NAMES[x] for x, kept in FLEET_TARGETS.items() if kept == target.kind)
            yield from ((argument, cause) for cause in _fleet_faults(target, year, inputs))
    if scenario.splits_catch and not has_landings:
        yield "splitLD", "the study has no landed fraction. Add lf.dat."


def faults(scenario: ScenarioArguments, inputs: StateSpaceInputs) -> Faults:
    """Yield each of a scenario's arguments that does not suit the stock."""
    base_year = scenario.base_year or int(inputs.years[-1])
    yield from _year_faults(scenario, inputs)
    yield from _selectivity_faults(scenario, inputs)
    yield from [*scenario.target_faults(base_year)] or _target_faults(scenario, inputs, base_year)
    for name, switch in PROCESS_SWITCHES.items():
        if getattr(scenario, switch) and name not in inputs.processes:
            yield _NAMES[switch], f"the fit has no random process for {name}. Remove this."
