"""Build the state-space age model's estimation problem from a stock's checked inputs."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import cast

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments import overrides
from jaxfish.assessments.state_space_age import (
    columns,
    free_parameters,
    initial_values,
    labels,
    search_limits,
)
from jaxfish.assessments.state_space_age.biology_processes import BiologyProcess
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.model import StateSpaceAge
from jaxfish.assessments.state_space_age.notes import cautions
from jaxfish.assessments.state_space_age.observation import MISSING_CELLS
from jaxfish.assessments.state_space_age.options import heavy_shares_of_n
from jaxfish.assessments.state_space_age.review import review
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.assessments.state_space_age.state import BIOMASS, COMPONENTS, SURVEYS, AgeState
from jaxfish.inference.model import Values
from jaxfish.inference.multivariate import laplace_excess
from jaxfish.inference.optimise import OptimiserOptions
from jaxfish.inference.problem import Problem, build_problem
from jaxfish.population import reference_points
from jaxfish.population.absolute_recruitment import AbsoluteCurve
from jaxfish.population.curves import descriptions, identity

YEAR_BLOCK = 8
YEARS_PAST_DATA = 10  # As in SAM, a random process of biology runs on for so many years.
_VARIANCE_SHIFTS = {1: -0.5, 2: 1.0}  # by the codes of SAM's logNMeanAssumption
Data = Mapping[str, np.ndarray]


def _reach(keys: np.ndarray, logs: np.ndarray) -> int:
    """Return the longest distance in ages between successive observations of a correlated fleet, or 0."""
    seen = np.isfinite(logs[:, (keys >= 0).any(1)]).reshape(-1, keys.shape[1])
    return int(max((np.diff(np.flatnonzero(x)).max(initial=1) for x in seen), default=0))


def _keys(inputs: StateSpaceInputs) -> dict[str, np.ndarray]:
    """Return each shared parameter's keys, with a last axis that has a 1 at the element in use."""
    shared, states = inputs.shared, inputs.shared["f"].keys.ravel()
    keys = {
        name: x.keys for name, x in shared.items() if x.names and name not in ("f", "catch_scale")
    }
    for name in keys:
        if name == "f_sd":
            keys[name] = keys[name].ravel()[
                [np.argmax(states == i) for i in range(states.max() + 1)]
            ]
        elif name == "component_sd":
            keys[name] = keys[name][:, 0]
        elif len(keys[name]) == 1:  # Such a parameter is by age alone.
            keys[name] = keys[name][0]
    return {name: (x[..., None] == np.arange(x.max() + 1)) * 1.0 for name, x in keys.items()}


def _starting_state(inputs: StateSpaceInputs, data: Data, lag: int) -> AgeState:
    parts = {
        "log_prerecruits": np.full(lag - 1, data["log_n_guess"][0, 0]) if lag > 1 else None,
        "missing_dummy": np.zeros(()) if any(x.endswith("_gap") for x in data) else None,
        "missing_errors": 0 * data[MISSING_CELLS][0] if MISSING_CELLS in data else None,
        "biology": {name: data[f"{name}_guess"][0] for name in inputs.processes} or None,
        "log_components": initial_values.log_components(data[COMPONENTS])
        if inputs.components
        else None,
    }
    return AgeState(data["log_n_guess"][0], data["log_f_guess"][0], **parts)  # type: ignore[arg-type]


def _constant(
    inputs: StateSpaceInputs, settings: StateSpaceSettings, lag: int
) -> np.ndarray | None:
    """Return what must be added to the objective for it to be SAM's, or None if nothing must.

    SAM counts a separable F's Jacobian in the first year too. It integrates over missing observations, which
    are left out here, and lacks the states after the last year. If those have heavy tails, their Laplace
    approximations are constants other than 1.
    """
    states, is_missing = len(inputs.shared["f"].names), columns.missing(inputs)
    is_separable = "separable" in inputs.f_structures
    total = (
        math.log(states) if is_separable else -states * laplace_excess(settings.flag("fracMixF"))
    )
    if shares := heavy_shares_of_n(settings, len(inputs.ages)):
        total -= laplace_excess(np.array([*shares[:1] * max(lag, 1), *shares[1:]])).sum()
    for form in (x for x in columns.error_forms(inputs) if x.heavy_share):
        # A logistic-normal fleet has random effects only in the years in which it has some data.
        if form.is_logistic_normal:
            years = is_missing[:, form.row, form.first : form.stop].all(1).sum()
            total += years * (form.stop - form.first - 1) * laplace_excess(form.heavy_share)
        elif not form.latent_ages:
            total += is_missing[:, form.row].sum() * laplace_excess(form.heavy_share)
    return np.asarray(total) if total else None


def model_of(
    inputs: StateSpaceInputs, settings: StateSpaceSettings, data: Data, block: int
) -> StateSpaceAge:
    """Return the model of this stock, given its data from `columns` and the padding of its years."""
    ages, fleets, logs, rows = (
        inputs.ages,
        inputs.fleets,
        columns.logs(inputs),
        columns.rows(inputs),
    )
    lag = int(ages[0]) * (settings.stock_recruit is not None)
    recent = np.flatnonzero(inputs.has_catch)[-settings.reference_years :]
    chosen = (ages >= inputs.f_ages[0]) & (ages <= inputs.f_ages[1])
    padded_years = (len(inputs.years) // block + 1) * block
    shifts = [_VARIANCE_SHIFTS.get(x, 0.0) for x in settings.sam.get("logNMeanAssumption", [0, 0])]
    has_weights = np.isfinite(inputs.known_errors.weights).any((0, 2))
    return StateSpaceAge(
        keys=_keys(inputs),  # type: ignore[arg-type]
        starting_state=_starting_state(inputs, data, lag),
        flat=True,
        reference_biology=cast(
            Values, {name: x[recent].mean(0) for name, x in inputs.biology.items()}
        ),
        curve=settings.stock_recruit,
        f_states=tuple(inputs.shared["f"].keys.ravel().tolist()),
        f_correlation=" ".join(inputs.f_structures),
        plus_group=inputs.has_plus_group,
        recruitment=identity(settings.curve),
        recruit_age=lag,
        recruitment_breaks=inputs.recruitment_breaks,
        variance_shifts=(shifts[0], shifts[1]),
        heavy_share_of_f=float(settings.flag("fracMixF")),
        heavy_shares_of_n=heavy_shares_of_n(settings, len(ages)),
        processes=tuple(
            BiologyProcess(name, float(x.years + YEARS_PAST_DATA), padded_years + YEARS_PAST_DATA)
            for name, x in inputs.processes.items()
        ),
        rows=tuple((name, x.start, x.stop) for name, x in rows.items()),
        fleet_plus_groups=tuple(
            int(x.ages[-1] - ages[0])
            if x.by_age and inputs.series[x.name].plus_group and x.ages[-1] < ages[-1]
            else -1
            for x in fleets
        ),
        correlation_lags=tuple(
            _reach(inputs.shared["age_distance"].keys[x], logs[:, x]) for x in rows.values()
        ),
        biomass_kinds=tuple(str(inputs.series[x.name].follows) for x in fleets if not x.by_age),
        f_ages=chosen / chosen.sum(),
        errors=columns.error_forms(inputs),
        weights_are_variances=tuple(
            i
            for i, x in enumerate(fleets)
            if has_weights[i] and inputs.options[x.name].weights_are_variances
        ),
        component_periods=tuple((int(x.ages[0]), int(x.ages[-1]) + 1) for x in inputs.components),
        tag_cells=() if inputs.tags is None else inputs.tags.cells,
        reference_years=settings.reference_years,
        recruitment_years=settings.recruitment_years or 10**6,
        spr=np.array(settings.spr),
        by_spr=settings.by_spr,
        constant=_constant(inputs, settings, lag),
    )


def _other_starts(
    problem: Problem, inputs: StateSpaceInputs, settings: StateSpaceSettings, data: Data
) -> Iterator[Problem]:
    """Yield the problem at other initial values: halved observation SDs, and then f_rho near 1.

    With few surveys, the states may have no mode unless a precise catch or a nearly constant selectivity
    constrains them. A curve in SAM's form can have several optima, so these starts also bend it at a lower
    and at a higher spawning biomass.
    """
    changes: list[dict[str, np.ndarray | float]] = [
        {"observation_sd": problem.values["observation_sd"] / 2}
    ]
    has_curve = (
        isinstance(settings.stock_recruit, AbsoluteCurve)
        and "recruitment_curve" in problem.fixed_effects
    )
    if "f_rho" in problem.fixed_effects or has_curve:
        changes.append({"f_rho": 0.99})
    for change, quantile in zip(changes, (0.2, 0.8), strict=False):
        if has_curve:
            held = np.where(
                problem.fixed_effects["recruitment_curve"].free,
                np.nan,
                problem.values["recruitment_curve"],
            )
            change["recruitment_curve"] = initial_values.absolute_curve(
                inputs, settings, data, quantile, held
            )
        yield problem.starting_at(change)


def assessment_problem(
    inputs: StateSpaceInputs, settings: StateSpaceSettings, block: int = YEAR_BLOCK
) -> AssessmentProblem:
    """Return the stock's estimation problem, with its years padded to a multiple of `block`."""
    data, elements = columns.columns(inputs, settings), labels.of_elements(inputs, settings)
    changes = [
        *inputs.sam_values,
        *((table, key, value) for table, _, key, value in settings.named()),
    ]
    parameters, priors = overrides.apply(
        free_parameters.declare(inputs, settings, data),
        changes,
        elements,
        settings,
        free_parameters.needing_priors(inputs, settings),
    )
    plan = OptimiserOptions(settings.max_evaluations, first_descent=40, descent=30, rounds=20)
    model = model_of(inputs, settings, data, block)
    problem = build_problem(model, data, parameters, priors, plan=plan, block=block)
    if settings.method == "mle":
        problem = search_limits.narrowed(problem, inputs, data)
    notes = [*inputs.notes]
    if settings.method == "nuts" and settings.default_priors:
        notes.append(
            "For a posterior, the variances and other scales have wide priors, which SAM does not give them."
        )
    timed = {SURVEYS: "timing", BIOMASS: "index_timing"}
    return AssessmentProblem(
        inputs.name,
        (problem, *_other_starts(problem, inputs, settings, data))[: settings.starts],
        inputs.years,
        elements,
        {column: inputs.years[:, None] + data[x] for column, x in timed.items() if x in data},
        (*notes,),
        labels.titles(inputs),
        reference_points.CURVES,
        review=partial(review, settings.stock_recruit, int(inputs.ages[0]))
        if settings.has_stock_recruit_curve
        else None,
        observed=labels.of_columns(inputs),
        axes=labels.of_axes(inputs, settings),
        descriptions={}
        if isinstance(settings.curve, str)
        else descriptions(settings.curve_parameters),
        cautions=(*cautions(inputs),),
        peeled_whole=True,  # SAM compares its peels in their last year.
        unfinished=() if inputs.has_catch[-1] else ("f_fmsy", "f_fspr"),
        as_stored=search_limits.as_stored,
    )
