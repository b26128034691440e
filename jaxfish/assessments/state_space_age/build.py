"""Build the state-space age model's estimation problem from a stock's checked inputs."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np
from numpyro.distributions import LogNormal, constraints
from numpyro.distributions.constraints import positive

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments import curve_parameters, overrides
from jaxfish.assessments.prior_distributions import lognormal
from jaxfish.assessments.recruitment_review import review
from jaxfish.assessments.state_space_age import initial_values
from jaxfish.assessments.state_space_age.dynamics import BIOMASS, CATCH, SURVEYS, AgeState
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs, spread
from jaxfish.assessments.state_space_age.model import StateSpaceAge
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.data import at_age
from jaxfish.data.labels import ObservedColumn
from jaxfish.inference.model import Parameter, Values
from jaxfish.inference.optimise import OptimiserOptions
from jaxfish.inference.problem import Problem, build_problem
from jaxfish.population import reference_points
from jaxfish.population.curves import descriptions, identity

YEAR_BLOCK = 8
_OBSERVED = {
    CATCH: ObservedColumn("catch", "catch", is_binned=True),
    SURVEYS: ObservedColumn("index", "index", is_binned=True),
    BIOMASS: ObservedColumn("index"),
}
_TITLES = {"_numbers": "numbers", "_f_at_age": "f_at_age"}
# These are each positive parameter's initial value, and the log SD of its prior in a posterior.
_USUAL = {
    "q_power": (1.0, 0.5),
    "observation_sd": (0.4, 1.0),
    "variance_power": (1.0, 0.5),
    "age_distance": (1.0, 1.5),
    "f_sd": (0.2, 1.0),
    "n_sd": (0.2, 1.0),
    "catch_scale": (1.0, 1.0),
}


def rows(inputs: StateSpaceInputs) -> dict[str, slice]:
    """Return the slice of the fleets that each observed column holds, for the columns that have any."""
    aged = sum(x.by_age for x in inputs.fleets)
    slices = {CATCH: slice(0, 1), SURVEYS: slice(1, aged), BIOMASS: slice(aged, len(inputs.fleets))}
    return {name: x for name, x in slices.items() if x.start < x.stop}


def _by_column(inputs: StateSpaceInputs, cells: np.ndarray) -> dict[str, np.ndarray]:
    """Split an array by year, fleet and age into the observed columns."""
    where: dict[str, slice | tuple[slice | int, ...]] = {
        CATCH: np.s_[:, 0],
        SURVEYS: np.s_[:],
        BIOMASS: np.s_[:, :, 0],
    }
    return {name: cells[:, fleets][where[name]] for name, fleets in rows(inputs).items()}


def _logs(inputs: StateSpaceInputs) -> np.ndarray:
    values = np.stack([spread(inputs, x) for x in inputs.fleets], 1)
    return np.log(np.where(values > 0, values, np.nan))


def _timing(inputs: StateSpaceInputs) -> np.ndarray:
    return np.column_stack([np.interp(inputs.years, x.years, x.timing) for x in inputs.fleets])


def _gaps(inputs: StateSpaceInputs) -> dict[str, np.ndarray]:
    """Return, by column, masks of the missing observations whose variance is linked to their mean."""
    inside = np.stack(
        [spread(inputs, x._replace(values=np.ones_like(x.values)), 0.0) for x in inputs.fleets], 1
    )
    inside[:, 0] *= inputs.shared["f"].keys[0] >= 0
    gaps = inside * np.isnan(_logs(inputs)) * (inputs.shared["variance_power"].keys >= 0)
    return {f"{name}_gap": x for name, x in _by_column(inputs, gaps).items() if x.any()}


def columns(inputs: StateSpaceInputs, settings: StateSpaceSettings) -> dict[str, np.ndarray]:
    """Return the model's data by name, with the year as each array's first axis."""
    (log_n, log_f), states = initial_values.cohorts(inputs), inputs.shared["f"].keys[0]
    data = {"year": inputs.years, **inputs.biology, **_by_column(inputs, _logs(inputs))}
    data["log_n_guess"] = log_n
    data["log_f_guess"] = np.column_stack(
        [log_f[:, states == i].mean(1) for i in range(states.max() + 1)]
    )
    if SURVEYS in data:
        data["timing"] = _timing(inputs)[:, rows(inputs)[SURVEYS]]
    if inputs.shared["catch_scale"].names:
        data["catch_scale_key"] = inputs.shared["catch_scale"].keys
    if settings.stock_recruit is not None and inputs.ages[0] == 0:
        data |= {f"next_{name}": np.vstack([x[1:], x[-1:]]) for name, x in inputs.biology.items()}
    return data | (_gaps(inputs) if settings.method == "mle" else {})


def _reach(keys: np.ndarray, logs: np.ndarray) -> int:
    """Return the longest distance in ages between successive observations of a correlated fleet, or 0."""
    seen = np.isfinite(logs[:, (keys >= 0).any(1)]).reshape(-1, keys.shape[1])
    return int(max((np.diff(np.flatnonzero(x)).max(initial=1) for x in seen), default=0))


def model_of(
    inputs: StateSpaceInputs, settings: StateSpaceSettings, data: dict[str, np.ndarray]
) -> StateSpaceAge:
    """Return the model of this stock, given its data from `columns`."""
    shared, ages, logs = inputs.shared, inputs.ages, _logs(inputs)
    states, lag = shared["f"].keys[0], int(ages[0]) * (settings.stock_recruit is not None)
    keys = {
        name: x.keys for name, x in shared.items() if x.names and name not in ("f", "catch_scale")
    }
    keys["n_sd"] = keys["n_sd"][0]
    keys["f_sd"] = keys["f_sd"][0][[np.argmax(states == i) for i in range(states.max() + 1)]]
    recent = np.flatnonzero(np.isfinite(data[CATCH]).any(1))[-settings.reference_years :]
    chosen = (ages >= inputs.f_ages[0]) & (ages <= inputs.f_ages[1])
    plus = [
        x.by_age and inputs.series[x.name].plus_group and x.ages[-1] < ages[-1]
        for x in inputs.fleets
    ]
    first = AgeState(
        data["log_n_guess"][0],
        data["log_f_guess"][0],
        np.full(lag - 1, data["log_n_guess"][0, 0]) if lag > 1 else None,  # type: ignore[arg-type]
        np.zeros(()) if any(x.endswith("_gap") for x in data) else None,  # type: ignore[arg-type]
    )
    usual = {name: x[recent].mean(0) for name, x in inputs.biology.items()}
    plus_group = bool(inputs.series[at_age.CATCH].plus_group)
    return StateSpaceAge(
        keys={name: (x[..., None] == np.arange(x.max() + 1)) * 1.0 for name, x in keys.items()},
        starting_state=first,
        flat=True,
        f_states=tuple(states.tolist()),
        f_correlation=settings.f_structure,
        plus_group=plus_group,
        curve=settings.stock_recruit,
        recruitment=identity(settings.curve),
        recruit_age=lag,
        rows=tuple((name, x.start, x.stop) for name, x in rows(inputs).items()),
        fleet_plus_groups=tuple(
            int(x.ages[-1] - ages[0]) if on else -1
            for x, on in zip(inputs.fleets, plus, strict=True)
        ),
        correlation_lags=tuple(
            _reach(shared["age_distance"].keys[x], logs[:, x]) for x in rows(inputs).values()
        ),
        biomass_kinds=tuple(
            inputs.series[x.name].follows or "ssb" for x in inputs.fleets if not x.by_age
        ),
        reference_biology=cast(Values, usual),
        f_ages=chosen / chosen.sum(),
        reference_years=settings.reference_years,
        recruitment_years=settings.recruitment_years or 10**6,
        spr=np.array(settings.spr),
        by_spr=settings.by_spr,
    )


def _declare_parameters(
    inputs: StateSpaceInputs, settings: StateSpaceSettings, data: dict[str, np.ndarray]
) -> Iterator[tuple[str, Parameter]]:
    """Yield each parameter with its name, before the study's overrides are applied.

    SAM has no priors, but a posterior needs some, so they are given only for sampling. An element that
    no observation informs is fixed.
    """
    shared, logs, layout = inputs.shared, _logs(inputs), inputs.layout(settings)
    sampled = settings.method == "nuts" and settings.default_priors
    seen, bounds = np.where(np.isfinite(logs), 1.0, np.nan), settings.default_bounds

    def idle(name: str) -> bool | np.ndarray:
        if name in ("f_sd", "n_sd", "age_distance"):
            return False
        return (
            initial_values.by_element(
                shared[name].keys, seen[None, :, 0] if name == "catch_scale" else seen
            )
            == 0
        )

    for name in layout.keys() & _USUAL:
        (usual, log_sd), count = _USUAL[name], len(shared[name].names)
        start, widths = np.full(count, usual), np.full(count, log_sd)
        if name == "n_sd":
            start[shared[name].keys[0, 0]] = 0.6
        # With a variance link, this parameter is not an SD, and it has the units of the data.
        if name == "observation_sd":
            linked = np.unique(shared[name].keys[shared["variance_power"].keys >= 0])
            start[linked], widths[linked] = 0.2, 3.0
        prior = LogNormal(np.log(start), widths, validate_args=False) if sampled else None
        at_zero = name.endswith("_sd") or name == "age_distance"
        yield (
            name,
            Parameter(
                start, positive, prior, fixed=idle(name), bounds=bounds[name], attainable=at_zero
            ),
        )

    log_n, z = data["log_n_guess"], data["m"] + np.exp(data["log_f_guess"][:, shared["f"].keys[0]])
    alive = log_n[:, None] - _timing(inputs)[..., None] * z[:, None]
    spawners = np.log((np.exp(log_n) * data["weight"] * data["maturity"]).sum(1))
    alive[:, [not x.by_age for x in inputs.fleets], 0] = spawners[:, None]
    if "q" in layout:
        q = np.exp(initial_values.by_element(shared["q"].keys, logs - alive))
        yield "q", Parameter(q, positive, fixed=idle("q"))
    if "f_rho" in layout:
        least = -1 / (len(shared["f"].names) - 1) if settings.f_structure == "compound" else -1.0
        ends = bounds["f_rho"][1] * least, bounds["f_rho"][1]
        yield (
            "f_rho",
            Parameter(0.7, constraints.interval(-1.0, 1.0), bounds=ends, attainable=True),
        )
    if "R0" in layout:
        level = 2 * np.exp(log_n[:, 0].mean())
        yield (
            "R0",
            Parameter(
                level,
                positive,
                lognormal(level, 2.0) if sampled else None,
                bounds=(level / 1e4, level * 1e4),
            ),
        )
    # A prior that the user declares for a curve is meant, and so applies at the mode as well.
    has_priors = sampled if isinstance(settings.curve, str) else settings.default_priors
    for name, declared in settings.curve_parameters.items():
        parameter = curve_parameters.as_parameter(declared)
        prior = parameter.prior if has_priors else None
        # The upper bound of Ricker's steepness only keeps the search finite.
        attainable = settings.curve != "ricker"
        yield name, dataclasses.replace(parameter, prior=prior, attainable=attainable)


def _other_starts(problem: Problem) -> Iterator[Problem]:
    """Yield the problem at other initial values: halved observation SDs, and then f_rho near 1.

    With few surveys, the states may have no mode unless a precise catch or a nearly constant
    selectivity constrains them.
    """
    yield problem.starting_at({"observation_sd": problem.values["observation_sd"] / 2})
    if "f_rho" in problem.fixed_effects:
        yield problem.starting_at({"f_rho": 0.99})


def assessment_problem(
    inputs: StateSpaceInputs, settings: StateSpaceSettings, block: int = YEAR_BLOCK
) -> AssessmentProblem:
    """Return the stock's estimation problem, with its years padded to a multiple of `block`."""
    data, layout = columns(inputs, settings), inputs.layout(settings)
    ages, names = (
        [*map(str, inputs.ages)],
        {k: [x.name for x in inputs.fleets[part]] for k, part in rows(inputs).items()},
    )
    labels: dict[str, tuple[list[str], ...]] = (
        layout | reference_points.labels(settings.spr) | {"selectivity": ([at_age.CATCH], ages)}
    )
    labels |= dict.fromkeys((CATCH, "_numbers", "_f_at_age"), (ages,))
    labels |= {SURVEYS: (names.get(SURVEYS, []), ages), BIOMASS: (names.get(BIOMASS, []),)}
    declared = dict(_declare_parameters(inputs, settings, data))
    changes = ((table, key, value) for table, _, key, value in settings.named())
    needs_prior = layout.keys() - {"q", "f_rho"}
    if not isinstance(
        settings.curve, str
    ):  # The bounds that the user declares make a flat prior proper.
        needs_prior -= settings.curve_parameters.keys()
    parameters, priors = overrides.apply(
        {x: declared[x] for x in layout}, changes, labels, settings, needs_prior
    )
    plan = OptimiserOptions(settings.max_evaluations, first_descent=40, descent=30, rounds=20)
    problem = build_problem(
        model_of(inputs, settings, data), data, parameters, priors, plan=plan, block=block
    )
    notes = [
        "For a posterior, the variances and other scales have wide priors, which SAM does not give them."
    ]
    unfished = np.isnan(data[CATCH][-1]).all()
    axes = {name: (f"{name}_group",) for name, part in layout.items() if part}
    axes |= dict.fromkeys(("_numbers", "_f_at_age"), ("age",)) | dict.fromkeys(
        reference_points.ESTIMATES, ("spr",)
    )
    return AssessmentProblem(
        inputs.name,
        (problem, *_other_starts(problem))[: settings.starts],
        inputs.years,
        labels,
        {SURVEYS: inputs.years[:, None] + data["timing"]} if SURVEYS in data else {},
        (*inputs.notes, *notes * (settings.method == "nuts" and settings.default_priors)),
        _TITLES,
        reference_points.CURVES,
        review=partial(review, int(inputs.ages[0])) if settings.has_stock_recruit_curve else None,
        observed=_OBSERVED,
        axes=axes | {"selectivity": ("curve", "age")},
        descriptions={}
        if isinstance(settings.curve, str)
        else descriptions(settings.curve_parameters),
        peeled_whole=True,  # SAM compares its peels in their last year.
        unfinished=("f_fmsy", "f_fspr") if unfished else (),
    )
