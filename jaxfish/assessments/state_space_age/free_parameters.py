"""Declare the state-space age model's parameters, with their initial values, bounds and priors.

SAM has no priors, but a posterior needs some, so they are given only for sampling.
"""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import ArrayLike
from numpyro.distributions import LogNormal, constraints

from jaxfish.assessments import curve_parameters
from jaxfish.assessments.prior_distributions import lognormal
from jaxfish.assessments.state_space_age import columns, initial_values
from jaxfish.assessments.state_space_age.initial_values import by_element
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.options import TOTALS
from jaxfish.assessments.state_space_age.parameters import PARAMETERS
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.assessments.state_space_age.state import COMPONENTS, OBSERVED_BIOLOGY
from jaxfish.inference.model import Parameter

Data = Mapping[str, np.ndarray]


def _constraint(name: str) -> constraints.Constraint:
    lower, upper = PARAMETERS[name].bounds
    if name.endswith("_rho"):
        return constraints.interval(-1.0, 1.0)
    if -np.inf < lower < 0:
        return constraints.real
    return constraints.unit_interval if upper < 1 else constraints.positive


def _is_seen(keys: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return whether each element has any cell that is seen. `seen` has a further first axis, of years."""
    return by_element(keys, np.where(seen, 1.0, np.nan)) > 0


def _uninformed(
    inputs: StateSpaceInputs, settings: StateSpaceSettings, data: Data
) -> dict[str, np.ndarray]:
    """Return, for each parameter that can have any, the elements that no observation informs."""
    shared, known = inputs.shared, inputs.known_errors
    seen = np.isfinite(columns.logs(inputs))
    are_variances = np.array([inputs.options[x.name].weights_are_variances for x in inputs.fleets])
    has_own_sd = seen & ~(np.isfinite(known.weights) & are_variances[:, None])
    is_linked = seen & np.isnan(known.weights) & (known.multiplier_keys < 0)
    names = [x.name for x in inputs.fleets]
    for i, series in enumerate(inputs.series[x] for x in names):
        # A sum of fleets, or a total, takes its SDs from the catch fleets.
        parts = [x.name for x in inputs.catch_fleets] if series.follows in TOTALS else series.sum_of
        for member in parts or ():
            has_own_sd[:, names.index(member)] |= has_own_sd[:, i].any(1, keepdims=True)

    def with_components(cells: np.ndarray) -> np.ndarray:
        return np.pad(cells, [(0, 0), (0, len(inputs.components)), (0, 0)], constant_values=True)

    cells = {"q": seen, "q_power": seen, "observation_sd": has_own_sd, "variance_power": is_linked}
    informed = {name: _is_seen(shared[name].keys, with_components(x)) for name, x in cells.items()}
    caught = seen[:, : len(inputs.catch_fleets)].any(1)
    informed["catch_scale"] = _is_seen(shared["catch_scale"].keys, caught[None])
    for name in inputs.processes:
        observed = np.isfinite(data[OBSERVED_BIOLOGY[name]]).reshape(
            len(seen), -1, len(inputs.ages)
        )
        for parameter in {f"{name}_mean", f"{name}_sd"} & shared.keys():
            informed[parameter] = _is_seen(shared[parameter].keys, observed)
    if "period_ratio" in shared:
        informed["period_ratio"] = _is_seen(
            shared["period_ratio"].keys, np.isfinite(data[COMPONENTS])
        )
    layout = inputs.layout(settings)
    if "sd_multiplier" in layout:
        informed["sd_multiplier"] = np.isin(
            range(len(layout["sd_multiplier"][0])), known.multiplier_keys[seen]
        )
    if inputs.tags is not None:
        is_used = np.isin(range(len(inputs.tags.types)), [x.kind for x in inputs.tags.cells])
        informed |= {"tag_survival": is_used, "tag_dispersion": is_used}
    # Given correlations in every year, or a sum of fleets, leave a fleet's own correlation without effect.
    is_estimated = np.ones(len(names), bool)
    for name, matrices in known.correlations.items():
        has_data = seen[:, names.index(name)].any(1)
        is_in_sum = any(name in (x.sum_of or ()) for x in inputs.series.values())
        is_estimated[names.index(name)] = is_in_sum or not matrices[has_data, 0, 0].all()
    by_fleet = with_components(np.broadcast_to(is_estimated[:, None], seen.shape))
    informed["age_distance"] = _is_seen(shared["age_distance"].keys, by_fleet)
    informed["correlation_factor"] = np.array(
        [
            is_estimated[names.index(x.name)]
            for x in inputs.in_sam_order()
            for _ in inputs.pairs_of_ages(x)
        ],
        bool,
    )
    return {name: ~x.astype(bool) for name, x in informed.items()}


def _bounds(name: str, inputs: StateSpaceInputs) -> tuple[ArrayLike, ArrayLike]:
    """Return a parameter's bounds. A correlation that all of n states share cannot be below -1 / (n - 1)."""
    lower, upper = PARAMETERS[name].bounds
    if name == "component_rho":
        return lower / (len(inputs.components) - 2), upper
    if name != "f_rho":
        return lower, upper
    structures = dict(zip((x.name for x in inputs.catch_fleets), inputs.f_structures, strict=True))
    least = [
        -1 / (count - 1) if structures[fleet] == "compound" else -1.0
        for fleet, count in inputs.fleets_with_rho.items()
    ]
    return upper * (np.array(least) if len(structures) > 1 else least[0]), upper


def _of_relative_curve(
    settings: StateSpaceSettings, data: Data, sampled: bool
) -> Iterator[tuple[str, Parameter]]:
    level = 2 * np.exp(data["log_n_guess"][:, 0].mean())
    prior = lognormal(level, 2.0) if sampled else None
    yield "R0", Parameter(level, constraints.positive, prior, bounds=(level / 1e4, level * 1e4))
    # A prior that the user declares for a curve is meant, and so applies at the mode as well.
    has_priors = sampled if isinstance(settings.curve, str) else settings.default_priors
    for name, declared in settings.curve_parameters.items():
        parameter = curve_parameters.as_parameter(declared)
        # The upper bound of Ricker's steepness only keeps the search finite.
        yield (
            name,
            dataclasses.replace(
                parameter,
                prior=parameter.prior if has_priors else None,
                attainable=settings.curve != "ricker",
            ),
        )


def declare(
    inputs: StateSpaceInputs, settings: StateSpaceSettings, data: Data
) -> dict[str, Parameter]:
    """Return each parameter before the study's overrides. An element that no observation informs is fixed."""
    sampled = settings.method == "nuts" and settings.default_priors
    declared = (
        dict(_of_relative_curve(settings, data, sampled)) if settings.has_relative_curve else {}
    )
    starts = initial_values.from_data(
        inputs, settings, data, columns.logs(inputs), columns.timing(inputs)
    )
    uninformed, layout = _uninformed(inputs, settings, data), inputs.layout(settings)
    for name in (x for x in layout if x not in declared):
        usual, shape = PARAMETERS[name], tuple(map(len, layout[name]))
        start, widths = (
            np.full(shape, starts.get(name, usual.start), float),
            np.full(shape, usual.log_sd, float),
        )
        if name == "n_sd":
            start[inputs.shared[name].keys[0, 0]] = 0.6
        # With a variance link, this parameter is not an SD, and it has the units of the data.
        if name == "observation_sd":
            linked = np.unique(inputs.shared[name].keys[inputs.shared["variance_power"].keys >= 0])
            start[linked], widths[linked] = 0.2, 3.0
        has_prior = sampled and usual.log_sd is not None
        declared[name] = Parameter(
            start,
            _constraint(name),
            LogNormal(np.log(start), widths, validate_args=False) if has_prior else None,
            fixed=uninformed.get(name, False),
            bounds=_bounds(name, inputs),
            attainable=usual.is_attainable,
        )
    return {name: declared[name] for name in layout}


def needing_priors(inputs: StateSpaceInputs, settings: StateSpaceSettings) -> set[str]:
    """Return the parameters whose posterior would be improper, or nearly so, under a flat prior."""
    names = {
        x
        for x in inputs.layout(settings)
        if x not in PARAMETERS or PARAMETERS[x].log_sd is not None
    }
    # The bounds that the user declares for a curve make a flat prior proper.
    return names if isinstance(settings.curve, str) else names - settings.curve_parameters.keys()
