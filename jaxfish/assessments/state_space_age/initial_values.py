"""Initial values for the state-space age model, from a cohort analysis of the catch."""

from collections.abc import Mapping

import numpy as np

from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs, spread
from jaxfish.assessments.state_space_age.parameters import PARAMETERS
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.assessments.state_space_age.state import COMPONENTS
from jaxfish.population.absolute_recruitment import AbsoluteCurve

USUAL_F, _SWEEPS = 0.3, 6
_LEAST_MATURITY = 0.01  # A first guess of maturity is this far from 0 and 1.
Data = Mapping[str, np.ndarray]


def _fill_gaps(catch: np.ndarray) -> np.ndarray:
    """Return the catch at age with its gaps interpolated between years, on the log scale.

    An age without any catch gets a thousandth of the smallest positive catch.
    """
    rows, least = np.arange(len(catch)), 1e-3 * catch[catch > 0].min()
    columns = [
        np.interp(rows, rows[x > 0], np.log(x[x > 0]))
        if (x > 0).any()
        else 0 * rows + np.log(least)
        for x in catch.T
    ]
    return np.exp(np.column_stack(columns))


def cohorts(inputs: StateSpaceInputs) -> tuple[np.ndarray, np.ndarray]:
    """Return log numbers and log F by year and age, from a cohort analysis with Pope's approximation.

    The last year's F is the geometric mean of the five years before it. The F of the two oldest fished
    ages is that of the age below them, shrunk towards `USUAL_F`.
    """
    catch, m = _fill_gaps(spread(inputs, inputs.catch)), inputs.biology["m"]
    oldest = np.flatnonzero((inputs.shared["f"].keys >= 0).any(0))[-1]
    f, numbers, removed = np.full(m.shape, USUAL_F), np.zeros(m.shape), catch * np.exp(m / 2)
    for _ in range(_SWEEPS):
        numbers[:] = removed / -np.expm1(-f)
        for age in reversed(range(max(oldest - 1, 1))):
            numbers[:-1, age] = numbers[1:, age + 1] * np.exp(m[:-1, age]) + removed[:-1, age]
        f = np.clip(-np.log1p(-np.minimum(removed / numbers, 0.9)), 1e-9, 2.0)
        f[:, max(oldest - 1, 1) :] = np.sqrt(USUAL_F * f[:, max(oldest - 2, 0), None].clip(0.05))
        f[-1] = np.exp(np.log(f[-6:-1]).mean(0))
    for age in range(oldest + 1, m.shape[1]):
        numbers[:, age] = numbers[:, age - 1] * np.exp(-m[:, age])
    return np.log(numbers), np.log(f)


def states(inputs: StateSpaceInputs) -> tuple[np.ndarray, np.ndarray]:
    """Return log numbers by year and age, and log F by year and state. Fleets share F as the catch."""
    (log_n, log_f), keys = cohorts(inputs), inputs.shared["f"].keys
    catches = np.stack([_fill_gaps(spread(inputs, x)) for x in inputs.catch_fleets], 1)
    by_fleet = log_f[:, None] + np.log(catches / catches.sum(1, keepdims=True))
    guess = np.column_stack([by_fleet[:, keys == i].mean(1) for i in range(keys.max() + 1)])
    for row, structure in zip(keys, inputs.f_structures, strict=True):
        # The noise in a cohort analysis would be many SDs of such a step, where the search is slow.
        if structure == "nearly_equal" or inputs.sam_keys.get("fracMixF"):
            own = np.unique(row[row >= 0])
            guess[:, own] = (
                guess[:, own].mean(0) + guess[:, own].mean(1)[:, None] - guess[:, own].mean()
            )
    return log_n, guess


def biology_process(name: str, values: np.ndarray) -> np.ndarray:
    """Return the first guess of a random process of biology, from its observations with the gaps filled."""
    if name == "maturity":
        maturity = values.clip(_LEAST_MATURITY, 1 - _LEAST_MATURITY)
        return np.log(maturity / (1 - maturity))
    by_cell = values.reshape(len(values), -1)
    return np.log(_fill_gaps(by_cell)).reshape(values.shape)


def log_components(logs: np.ndarray) -> np.ndarray:
    """Return the mean log index of each spawning component but the first, less that of the first."""
    means = np.nanmean(logs, (0, 2))
    return means[1:] - means[0]


def _spawners(data: Data) -> np.ndarray:
    return (np.exp(data["log_n_guess"]) * data["weight"] * data["maturity"]).sum(1)


def _catchabilities(
    inputs: StateSpaceInputs, data: Data, logs: np.ndarray, timing: np.ndarray
) -> np.ndarray:
    """Return each q as the geometric mean of its observations over a rough guess of what they follow."""
    keys, log_n = inputs.shared["f"].keys, data["log_n_guess"]
    by_fleet = np.exp(data["log_f_guess"][:, keys])
    f = by_fleet[:, 0] if len(keys) == 1 else (by_fleet * (keys >= 0)).sum(1)
    followed = log_n[:, None] - timing[..., None] * (data["m"] + f)[:, None]
    biomass = np.exp(log_n) * data["weight"]
    measures = {
        "fishable_biomass": (biomass * f).sum(1) / f.sum(1),
        "biomass_at_survey": biomass.sum(1),
        "numbers_at_survey": np.exp(log_n).sum(1),
        "relative_catch": (biomass * f).sum(1),
        "fbar": f.mean(1),
    }
    for i, fleet in enumerate(inputs.fleets):
        if not fleet.by_age:
            followed[:, i, 0] = np.log(
                measures.get(str(inputs.series[fleet.name].follows), _spawners(data))
            )
    ratios = logs - followed
    if inputs.components:
        total = np.exp(np.nanmean(data[COMPONENTS], (0, 2))) @ [
            len(x.ages) for x in inputs.components
        ]
        shape = len(logs), len(inputs.components), len(inputs.ages)
        ratios = np.hstack([ratios, np.full(shape, np.log(total / _spawners(data)).mean())])
    return np.exp(by_element(inputs.shared["q"].keys, ratios))


def absolute_curve(
    inputs: StateSpaceInputs,
    settings: StateSpaceSettings,
    data: Data,
    quantile: float,
    held: np.ndarray,
) -> np.ndarray:
    """Return parameters of a curve in SAM's form, which bends near a quantile of the spawning biomass.

    The curve passes through the middle of the cohort analysis's recruits. `held` has the parameters' given
    values, and NaN for the others.
    """
    curve, spawners, lag = settings.stock_recruit, _spawners(data), inputs.ages[0]
    assert isinstance(curve, AbsoluteCurve)
    scale = np.quantile(spawners, quantile)
    usual = [1.0 if x is None else x[0] * scale ** x[1] for x in curve.starts.values()]
    values, level = np.where(np.isnan(held), usual, held), [*curve.starts.values()].index(None)
    if np.isnan(held[level]):
        parents = spawners[np.maximum(np.arange(len(spawners)) - lag, 0)]
        with np.errstate(all="ignore"):
            expected = curve.recruits(dict(zip(curve.starts, values, strict=True)), parents)
            values[level] = np.exp(
                np.nan_to_num(data["log_n_guess"][:, 0] - np.log(expected)).mean().clip(-99, 99)
            )
    return values


def _of_recruitment(
    inputs: StateSpaceInputs, settings: StateSpaceSettings, data: Data
) -> dict[str, np.ndarray]:
    if isinstance(curve := settings.stock_recruit, AbsoluteCurve):
        entries = [*inputs.sam_values, *((table, key, x) for table, _, key, x in settings.named())]
        given = {str(key): x for table, key, x in entries if table in ("start", "fixed")}
        held = np.array([given.get(f"recruitment_curve[{x}]", np.nan) for x in curve.starts])
        return {"recruitment_curve": absolute_curve(inputs, settings, data, 0.5, held)}
    periods = (inputs.years[:, None] > np.array(inputs.recruitment_breaks)).sum(1)
    return {
        "recruitment_level": np.exp(by_element(periods, data["log_n_guess"][None, :, 0])).squeeze()
    }


def _of_process(inputs: StateSpaceInputs, name: str, guess: np.ndarray) -> dict[str, np.ndarray]:
    """Return the mean of a random process of biology, and a scale that suits its yearly changes."""
    mean = by_element(
        inputs.shared[f"{name}_mean"].keys, guess.reshape(len(guess), -1, guess.shape[-1])
    )
    smoothing = PARAMETERS[f"{name}_smoothing"].start or 1.0
    return {
        f"{name}_mean": 1 / (1 + np.exp(-mean)) if name == "maturity" else np.exp(mean),
        f"{name}_process_sd": (np.diff(guess, axis=0).std((0, -1)) * np.sqrt(smoothing)).clip(
            0.05, 5.0
        ),
    }


def from_data(
    inputs: StateSpaceInputs,
    settings: StateSpaceSettings,
    data: Data,
    logs: np.ndarray,
    timing: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return the initial values that come from the data, given the log observations and their times."""
    log_f = data["log_f_guess"]
    starts = {"q": _catchabilities(inputs, data, logs, timing)} | _of_recruitment(
        inputs, settings, data
    )
    starts |= {
        "expected_first_f": np.exp(log_f[0]),
        "expected_first_n": np.exp(data["log_n_guess"][0]),
    }
    means = np.append((log_f.mean(0) - log_f.mean())[:-1], -log_f.mean())
    starts["separable_intercept"] = (1 - (PARAMETERS["separable_rho"].start or 0.0)) * means
    for name in inputs.processes:
        starts |= _of_process(inputs, name, data[f"{name}_guess"])
    if "period_ratio" in inputs.shared:
        centred = data[COMPONENTS] - np.nanmean(data[COMPONENTS], (0, 2), keepdims=True)
        starts["period_ratio"] = np.exp(by_element(inputs.shared["period_ratio"].keys, centred))
    return starts


def by_element(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the mean of the finite values in each element's cells, or 0 if it has none.

    `keys` gives the element of each cell. `values` has a further first axis, for the years.
    """
    per_element = [values[:, keys == i] for i in range(keys.max() + 1)]
    return np.array(
        [x[np.isfinite(x)].mean() if np.isfinite(x).any() else 0.0 for x in per_element]
    )
