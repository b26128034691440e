"""The catch-at-age model's parameters, with their initial values, bounds and default priors."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from numpyro.distributions.constraints import positive

from jaxfish.assessments.catch_at_age import bounds as limits
from jaxfish.assessments.catch_at_age.initial_values import InitialValues
from jaxfish.assessments.catch_at_age.inputs import SIGMA_R, CatchAtAgeInputs
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.assessments.curve_parameters import as_parameter
from jaxfish.assessments.prior_distributions import lognormal
from jaxfish.inference.model import Parameter
from jaxfish.population.curves import CurveParameter
from jaxfish.population.ogives import Values
from jaxfish.settings.common import Key

LEAST_SELECTIVITY = 1e-6
# This is the lower bound of a free initial deviation, which an age that is never sampled reaches.
ABSENT = -10.0


def spreads(inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings) -> np.ndarray:
    """Return each year's SD of log recruitment, as a multiple of the last year's."""
    by_year = settings.sigma_r if isinstance(settings.sigma_r, dict) else {0: 1.0}
    years, sds = np.array(sorted(by_year.items())).T
    return sds[np.searchsorted(years, inputs.stock.years, "right") - 1] / sds[-1]


def centring(deviates: Values) -> tuple[Values, Values]:
    """Return the weights that map n - 1 free deviations to n that sum to zero, and the free years.

    The map is dev[y] = free[y] - w[y] sum(free). It is a reflection, and so orthogonal, which makes the
    free values keep the deviations' SD.

    Args:
        deviates: A NumPy or JAX mask of the n years that have a deviation.

    Returns:
        The weights w, and a mask of all those years but the last.
    """
    count = deviates.sum()
    last = deviates & (deviates.cumsum() == count)
    return (deviates & ~last) / (count + count**0.5) + last / count**0.5, deviates & ~last


def _setting(
    value: float | str, median: float, log_sd: float, bounds: tuple[float, float]
) -> Parameter:
    """Return a parameter that a main setting either fixes or, with "estimate", gives a lognormal prior."""
    if not isinstance(value, str):
        return Parameter(value, positive, fixed=True)
    return Parameter(median, positive, lognormal(median, log_sd), bounds=bounds)


def _margin(settings: CatchAtAgeSettings) -> float:
    """Return the initial ratio of R0 to mean recruitment.

    It is high if the catch is exact, so that the initial stock is large enough to supply it.
    """
    return 3.0 if settings.exact_catch else 1.1


def _recruitment(
    inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings, guess: InitialValues
) -> dict[str, Parameter]:
    size, deviates = guess.recruits * _margin(settings), inputs.deviates
    parameters = {"R0": Parameter(size, positive, bounds=(size * 1e-4, size * 1e4))}
    for name, declared in settings.stock_recruit.parameters().items():
        value = settings.curve_settings.get(name, "estimate")
        parameters[name] = (
            as_parameter(declared)
            if value == "estimate"
            else Parameter(value, positive, fixed=True)
        )
    parameters["m_multiplier"] = _setting(settings.m_multiplier, 1.0, 0.3, limits.M_MULTIPLIER)
    integrated, sigma_r = settings.deviations == "integrated", settings.sigma_r
    if settings.varies:
        sigma_r = sigma_r[max(sigma_r)] if isinstance(sigma_r, dict) else sigma_r
        parameters["sigma_r"] = _setting(
            sigma_r or ("estimate" if integrated else SIGMA_R), SIGMA_R, 0.5, limits.SIGMA_R
        )
    free = deviates.copy()
    if settings.sum_to_zero:
        weights, free = centring(deviates)
        parameters["_centring"] = Parameter(weights, fixed=True, yearly=True)
    older = settings.older_deviations
    return parameters | {
        "deviation": Parameter(
            guess.deviations * free, fixed=~free, random=integrated, yearly=True
        ),
        "_spread": Parameter(spreads(inputs, settings) * deviates, fixed=True, yearly=True),
        "initial_deviation": Parameter(
            guess.older * (older != "none"),
            fixed=older == "none",
            random=older == "integrated",
            bounds=(ABSENT if older == "free" else -np.inf, np.inf),
            attainable=older == "free",
        ),
    }


def _by_age(
    inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings, guess: InitialValues, rows: list[int]
) -> Parameter:
    """Return the parameter of the selectivity curves that have a value for each age.

    One age has to set each curve's scale. If the study fixes none, the first age that is almost fully
    selected is fixed at 1.
    """
    curves, ages = inputs.curves, inputs.stock.ages
    given = [key for table, _, key, value in settings.named() if table == "fixed" and value > 0]
    start = np.clip(guess.selectivity[rows], 0.02, 0.9)
    fixed, upper = np.zeros(start.shape, bool), np.ones(start.shape)
    for i, row in enumerate(rows):
        taken = curves.taken[row]
        start[i, ~taken], fixed[i] = 0.0, ~taken
        keys = [Key("at_age", f"{curves.names[row]},{age}") for age in ages]
        if not any(x.same(key) or x == Key("at_age", None) for x in given for key in keys):
            level = np.flatnonzero(taken)[
                np.abs(np.flatnonzero(taken) - guess.fullest[row]).argmin()
            ]
            if not any(key.same(keys[level]) for _, _, key, _ in settings.named()):
                start[i, level], fixed[i, level], upper[i] = 1.0, True, 100.0
    return Parameter(
        start, positive, fixed=fixed, bounds=(LEAST_SELECTIVITY, upper), attainable=True
    )


def _selectivity(
    inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings, guess: InitialValues
) -> dict[str, Parameter]:
    curves, ages = inputs.curves, inputs.stock.ages.astype(float)
    starts = {
        name: curve._initial_values(ages, a50, slope)
        for name, curve, a50, slope in zip(
            curves.names, curves.equations, guess.a50, guess.slope, strict=False
        )
    }
    with_lognormal_prior = {
        key.name
        for table, _, key, x in settings.named()
        if table == "groups" or (table == "priors" and x != "none" and x.lognormal)
    }
    parameters = {}
    for name, by_curve in curves.parameters.items():
        elements = [
            dataclasses.replace(x, start=starts[curve].get(name, x.start))
            for curve, x in by_curve.items()
        ]
        if name in with_lognormal_prior:
            elements = [*map(_on_log_scale, elements)]
        parameters[name] = as_parameter(elements)
    if names := curves.having("at_age"):
        parameters["at_age"] = _by_age(inputs, settings, guess, [*map(curves.names.index, names)])
    return parameters


def _on_log_scale(declared: CurveParameter) -> CurveParameter:
    """Return a selectivity parameter that is kept positive, as a lognormal prior needs."""
    if not declared.signed:
        return declared
    bounds = max(declared.bounds[0], 1e-3), declared.bounds[1]
    return dataclasses.replace(
        declared, start=max(declared.start, 0.1), bounds=bounds, signed=False
    )


def absent_priors(
    inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings
) -> Iterator[tuple[str, Key, str]]:
    """Yield an override that removes the default prior from each element whose curve declares none.

    They are needed where another curve gives a prior to a parameter of the same name.
    """
    stated = [key for table, _, key, _ in settings.named() if table in ("priors", "groups")]
    for name, by_curve in inputs.curves.parameters.items():
        if any(x.prior for x in by_curve.values()) and Key(name, None) not in stated:
            keys = (Key(name, curve) for curve, x in by_curve.items() if x.prior is None)
            yield from (("priors", x, "none") for x in keys if not any(map(x.same, stated)))


def _observation(
    inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings, guess: InitialValues
) -> dict[str, Parameter]:
    surveys = [x for x in inputs.all_fleets if not x.is_fleet]
    extra, likelihood = np.array([x.extra_sd for x in surveys]), settings.likelihood
    parameters = {
        "q": Parameter(
            guess.q / _margin(settings),
            positive,
            fixed=[x.index is None for x in surveys],
        ),
        "extra_sd": Parameter(
            0.2 * extra,
            positive,
            lognormal(0.15, 1.0, extra.shape),
            fixed=~extra,
            bounds=limits.EXTRA_SD,
            attainable=True,
        ),
    }
    if inputs.samples:
        parameters[likelihood.name] = as_parameter([likelihood.parameter] * len(inputs.samples))
    highest = limits.highest_f(settings)
    parameters["f_fleet"] = Parameter(
        guess.harvest if settings.catch_equation == "pope" else -np.log1p(-guess.harvest),
        positive,
        fixed=guess.harvest == 0,
        bounds=(1e-12, highest),
        yearly=True,
    )
    usual = min(float(np.median(inputs.life.m[0])), 0.5)
    parameters["initial_f"] = Parameter(
        usual / 2, positive, lognormal(usual / 2, 1.0), bounds=(1e-4, highest)
    )
    return {name: parameter for name, parameter in parameters.items() if name in inputs.parameters}


def declare(
    inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings, guess: InitialValues
) -> dict[str, Parameter]:
    """Return every parameter by name, before the study's own priors and values are applied."""
    parameters: dict[str, Parameter] = {}
    for part in (_recruitment, _selectivity, _observation):
        parameters |= part(inputs, settings, guess)
    if settings.default_priors:
        return parameters
    return {
        name: dataclasses.replace(parameter, prior=None) for name, parameter in parameters.items()
    }
