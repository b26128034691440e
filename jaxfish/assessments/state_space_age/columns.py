"""The state-space age model's data as columns, each of which has the year as its first axis."""

import numpy as np

from jaxfish.assessments.state_space_age import initial_values
from jaxfish.assessments.state_space_age.age_errors import FleetErrors, correlation_column
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs, spread
from jaxfish.assessments.state_space_age.observation import MISSING_CELLS
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.assessments.state_space_age.state import (
    BIOMASS,
    CATCH,
    COMPONENTS,
    OBSERVED_BIOLOGY,
    SURVEYS,
    TAGS,
)
from jaxfish.inference.overdispersed import NEAREST_TO_LIMIT


def rows(inputs: StateSpaceInputs) -> dict[str, slice]:
    """Return the slice of the fleets that each observed column holds, for the columns that have any."""
    catches, aged = (
        sum(x.role == "catch" for x in inputs.fleets),
        sum(x.by_age for x in inputs.fleets),
    )
    slices = {
        CATCH: slice(0, catches),
        SURVEYS: slice(catches, aged),
        BIOMASS: slice(aged, len(inputs.fleets)),
    }
    return {name: x for name, x in slices.items() if x.start < x.stop}


def _by_column(inputs: StateSpaceInputs, cells: np.ndarray) -> dict[str, np.ndarray]:
    """Split an array by year, fleet and age into the observed columns."""
    where: dict[str, slice | tuple[slice | int, ...]] = {
        CATCH: np.s_[:, 0] if len(inputs.catch_fleets) == 1 else np.s_[:],
        SURVEYS: np.s_[:],
        BIOMASS: np.s_[:, :, 0],
    }
    return {name: cells[:, fleets][where[name]] for name, fleets in rows(inputs).items()}


def _positive_logs(values: np.ndarray) -> np.ndarray:
    return np.log(np.where(values > 0, values, np.nan))


def logs(inputs: StateSpaceInputs) -> np.ndarray:
    """Return the log observations by year, fleet and age. A zero is missing."""
    return _positive_logs(np.stack([spread(inputs, x) for x in inputs.fleets], 1))


def component_logs(inputs: StateSpaceInputs) -> np.ndarray:
    """Return the log indices of the spawning components by year, component and period."""
    periods = np.arange(1 + max(x.ages[-1] for x in inputs.components))
    return _positive_logs(np.stack([x.on(inputs.years, periods) for x in inputs.components], 1))


def timing(inputs: StateSpaceInputs) -> np.ndarray:
    """Return the time of year of each fleet's observations, by year and fleet."""
    return np.column_stack([np.interp(inputs.years, x.years, x.timing) for x in inputs.fleets])


def missing(inputs: StateSpaceInputs) -> np.ndarray:
    """Return which cells are missing within their fleets' years and ages, and so are SAM's random effects."""
    whole = [spread(inputs, x._replace(values=np.ones_like(x.values)), 0.0) for x in inputs.fleets]
    is_missing = (np.stack(whole, 1) > 0) & np.isnan(logs(inputs))
    is_fished = dict(
        zip((x.name for x in inputs.catch_fleets), inputs.shared["f"].keys >= 0, strict=True)
    )
    for i, fleet in enumerate(inputs.fleets[rows(inputs)[CATCH]]):
        is_missing[:, i] &= np.any(
            [is_fished[x] for x in inputs.series[fleet.name].sum_of or [fleet.name]], 0
        )
    return is_missing


def error_forms(inputs: StateSpaceInputs) -> tuple[FleetErrors, ...]:
    """Return the form of the errors of each fleet by age, or nothing if all are plain."""
    names, is_missing, forms = [x.name for x in inputs.fleets], missing(inputs), []
    for row, fleet in enumerate(x for x in inputs.fleets if x.by_age):
        options, earlier = inputs.options[fleet.name], inputs.in_sam_order()
        earlier = earlier[: [x.name for x in earlier].index(fleet.name)]
        first, stop = (int(x - inputs.ages[0]) for x in (fleet.ages[0], fleet.ages[-1] + 1))
        totals_before = sum(inputs.options[x.name].is_logistic_normal for x in earlier)
        form = FleetErrors(
            row,
            first,
            stop,
            options.structure,
            sum(len(inputs.pairs_of_ages(x)) for x in earlier),
            totals_before if options.is_logistic_normal else -1,
            float(options.heavy_share),
            fleet.name in inputs.known_errors.correlations,
            tuple(map(names.index, inputs.series[fleet.name].sum_of or ())),
        )
        is_correlated = form.structure != "ID" or form.has_given_correlations
        if form.is_logistic_normal:
            form = form._replace(latent_ages=(*range(first, stop),))
        elif form.members or (form.heavy_share and is_correlated):
            form = form._replace(latent_ages=(*np.flatnonzero(is_missing[:, row].any(0)).tolist(),))
        forms.append(form)
    return () if all(x.is_plain for x in forms) else (*forms,)


def _of_errors(inputs: StateSpaceInputs, settings: StateSpaceSettings) -> dict[str, np.ndarray]:
    """Return the columns that say what is known of the errors, and which missing cells need a device."""
    known, is_missing, data = inputs.known_errors, missing(inputs), dict[str, np.ndarray]()
    for name, weights in _by_column(inputs, np.nan_to_num(known.weights)).items():
        data |= {f"{name}_weight": weights} if weights.any() else {}
    for name, keys in _by_column(inputs, known.multiplier_keys).items():
        data |= {f"{name}_multiplier_key": keys} if (keys >= 0).any() else {}
    for i, fleet in enumerate(inputs.fleets):
        if fleet.name in known.correlations:
            data[correlation_column(i)] = known.correlations[fleet.name]
    forms = error_forms(inputs)
    if latent := [(x.row, age) for x in forms for age in x.latent_ages]:
        data[MISSING_CELLS] = is_missing[:, *np.transpose(latent)] * 1.0
    is_linked = inputs.shared["variance_power"].keys[: len(inputs.fleets)] >= 0
    is_linked[[x.row for x in forms if x.latent_ages]] = False
    if settings.method == "mle":
        gaps = _by_column(inputs, is_missing * is_linked * 1.0)
        data |= {f"{name}_gap": x for name, x in gaps.items() if x.any()}
    return data


def _of_processes(inputs: StateSpaceInputs) -> dict[str, np.ndarray]:
    """Return the observations of each random process of biology, and the first guess of its values."""
    data = {}
    for name, process in inputs.processes.items():
        squeezed = (1 - 2 * NEAREST_TO_LIMIT) * process.values + NEAREST_TO_LIMIT
        data[OBSERVED_BIOLOGY[name]] = (
            squeezed if name == "maturity" else _positive_logs(process.values)
        )
        data[f"{name}_guess"] = initial_values.biology_process(name, inputs.biology[name])
    return data


def columns(inputs: StateSpaceInputs, settings: StateSpaceSettings) -> dict[str, np.ndarray]:
    """Return the model's data by name."""
    data = {"year": inputs.years, **inputs.biology, **_by_column(inputs, logs(inputs))}
    data["log_n_guess"], data["log_f_guess"] = initial_values.states(inputs)
    if SURVEYS in data:
        data["timing"] = timing(inputs)[:, rows(inputs)[SURVEYS]]
    if any(str(x.follows).endswith("_at_survey") for x in inputs.series.values()):
        data["index_timing"] = timing(inputs)[:, rows(inputs)[BIOMASS]]
    if inputs.shared["catch_scale"].names:
        data["catch_scale_key"] = inputs.shared["catch_scale"].keys
    if settings.stock_recruit is not None and inputs.ages[0] == 0:
        data |= {f"next_{name}": np.vstack([x[1:], x[-1:]]) for name, x in inputs.biology.items()}
    if inputs.components:
        data[COMPONENTS] = component_logs(inputs)
    if inputs.tags is not None:
        data |= {TAGS: inputs.tags.counts, "tag_exposure": inputs.tags.exposure}
    return data | _of_processes(inputs) | _of_errors(inputs, settings)
