"""The catch-at-age model's parameters, with their initial values, bounds and default priors."""

import dataclasses
from typing import Any

import numpy as np
from numpyro.distributions.constraints import positive, real

from jaxfish.assessments.catch_at_age import bounds as limits
from jaxfish.assessments.catch_at_age.design import SIGMA_R, SIGNED, CatchAtAgeInputs
from jaxfish.assessments.catch_at_age.initial_values import InitialValues
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.assessments.prior_distributions import lognormal
from jaxfish.inference.model import Parameter
from jaxfish.settings.common import Key

LEAST_SELECTIVITY = 1e-6
# This is the lower bound of a free initial deviation, which an age that is never sampled reaches.
ABSENT = -10.0
# This is the median and log SD of a prior on the ascending limb. Without it, selectivity that rises
# within one age has no finite estimate of its slope or width.
_RISE = 1.5, 1.0
# These are the median and the log SD of the prior on each stock-recruit curve's shape.
_SHAPES = {"beverton_holt": (0.7, 0.2), "ricker": (0.8, 0.5), "hockey_stick": (0.2, 0.7)}


def spreads(design: CatchAtAgeInputs, settings: CatchAtAgeSettings) -> np.ndarray:
    """Return each year's SD of log recruitment, as a multiple of the last year's."""
    by_year = settings.sigma_r if isinstance(settings.sigma_r, dict) else {0: 1.0}
    years, sds = np.array(sorted(by_year.items())).T
    return sds[np.searchsorted(years, design.stock.years, "right") - 1] / sds[-1]


def centring(deviates: Any) -> tuple[Any, Any]:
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
    value: Any, median: float, log_sd: float, bounds: tuple[float, float], **more: Any
) -> Parameter:
    """Return a parameter that a main setting either fixes or, with "estimate", gives a lognormal prior."""
    if value != "estimate":
        return Parameter(value, positive, fixed=True)
    return Parameter(median, positive, lognormal(median, log_sd), bounds=bounds, **more)


def _margin(settings: CatchAtAgeSettings) -> float:
    """Return the initial ratio of R0 to mean recruitment.

    It is high if the catch is exact, so that the initial stock is large enough to supply it.
    """
    return 3.0 if settings.exact_catch else 1.1


def _recruitment(
    design: CatchAtAgeInputs, settings: CatchAtAgeSettings, guess: InitialValues
) -> dict[str, Parameter]:
    (shape, value), deviates = settings.curve_shape, design.deviates
    size = guess.recruits * _margin(settings)
    parameters = {
        "R0": Parameter(size, positive, bounds=(size * 1e-4, size * 1e4)),
        shape: _setting(
            value,
            *_SHAPES[settings.recruitment],
            limits.BY_CURVE[settings.recruitment],
            attainable=True,
        ),
        "m_multiplier": _setting(settings.m_multiplier, 1.0, 0.3, limits.M_MULTIPLIER),
    }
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
        "_spread": Parameter(spreads(design, settings) * deviates, fixed=True, yearly=True),
        "initial_deviation": Parameter(
            guess.older * (older != "none"),
            fixed=older == "none",
            random=older == "integrated",
            bounds=(ABSENT if older == "free" else -np.inf, np.inf),
            attainable=older == "free",
        ),
    }


def _by_age(
    design: CatchAtAgeInputs, settings: CatchAtAgeSettings, guess: InitialValues, rows: list[int]
) -> Parameter:
    """Return the parameter of the selectivity curves that have a value for each age.

    One age has to set each curve's scale. If the study fixes none, the first age that is almost fully
    selected is fixed at 1.
    """
    curves, ages = design.curves, design.stock.ages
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
    design: CatchAtAgeInputs, settings: CatchAtAgeSettings, guess: InitialValues
) -> dict[str, Parameter]:
    first, last = map(float, design.stock.ages[[0, -1]])
    span, a50, slope = last - first, guess.a50, guess.slope
    ages = limits.of_age(design.stock.ages)
    kinds: dict[str, tuple[Any, tuple[float, float], tuple[float, float] | None]] = {
        "a50": (a50, ages, None),
        "slope": (slope, (0.02, 20), _RISE),
        "a50_down": (last, (0.1, last + span), (last, 0.5)),
        "slope_down": (4 / span, (0.02, 20), (4 / span, 1.0)),
        "peak": (np.minimum(a50 + 2.5 / slope, last), ages, None),
        "sd_up": (2.1 / slope, (0.1, 10 * span), _RISE),
        "sd_down": (span, (0.1, 100 * span), (span, 1.0)),
    }
    with_lognormal_prior = {
        key.name
        for table, _, key, x in settings.named()
        if table == "groups" or (table == "priors" and x != "none" and x.lognormal)
    }
    parameters = {}
    for name in design.parameters:
        rows = [design.curves.names.index(x) for x in design.curves.having(name)]
        if name in kinds:
            start, bounds, prior = kinds[name]
            start = np.broadcast_to(start, a50.shape)[rows]
            # A lognormal prior needs the log scale.
            signed = name in SIGNED and name not in with_lognormal_prior
            parameters[name] = Parameter(
                start if signed else np.maximum(start, 0.1),
                real if signed else positive,
                prior and lognormal(*prior, start.shape),
                bounds=bounds if signed else (max(bounds[0], 1e-3), bounds[1]),
                attainable=True,
            )
        elif name == "plateau":
            parameters[name] = Parameter(np.zeros(len(rows)), fixed=True)
        elif name == "at_age":
            parameters[name] = _by_age(design, settings, guess, rows)
    return parameters


def _observation(
    design: CatchAtAgeInputs, settings: CatchAtAgeSettings, guess: InitialValues
) -> dict[str, Parameter]:
    surveys = [x for x in design.all_fleets if not x.is_fleet]
    extra, samples = np.array([x.extra_sd for x in surveys]), np.ones(len(design.samples))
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
        "sample_weight": Parameter(samples, positive, fixed=True),
        "theta": Parameter(
            samples,
            positive,
            # Without a prior, samples with no overdispersion give no finite estimate of theta.
            lognormal(1.0, 1.8, samples.shape),
            bounds=(1e-4, 1e3),
            attainable=True,
        ),
    }
    highest = limits.highest_f(settings)
    parameters["f_fleet"] = Parameter(
        guess.harvest if settings.catch_equation == "pope" else -np.log1p(-guess.harvest),
        positive,
        fixed=guess.harvest == 0,
        bounds=(1e-12, highest),
        yearly=True,
    )
    usual = min(float(np.median(design.life.m[0])), 0.5)
    parameters["initial_f"] = Parameter(
        usual / 2, positive, lognormal(usual / 2, 1.0), bounds=(1e-4, highest)
    )
    return {name: parameter for name, parameter in parameters.items() if name in design.parameters}


def declare(
    design: CatchAtAgeInputs, settings: CatchAtAgeSettings, guess: InitialValues
) -> dict[str, Parameter]:
    """Return every parameter by name, before the study's own priors and values are applied."""
    parameters: dict[str, Parameter] = {}
    for part in (_recruitment, _selectivity, _observation):
        parameters |= part(design, settings, guess)
    if settings.default_priors:
        return parameters
    return {
        name: dataclasses.replace(parameter, prior=None) for name, parameter in parameters.items()
    }
