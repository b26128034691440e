"""The length model's parameters, with their initial values, bounds and default priors."""

import dataclasses

import numpy as np
from numpyro.distributions.constraints import positive

from jaxfish.assessments.length.inputs import LengthInputs
from jaxfish.assessments.length.settings import LengthSettings
from jaxfish.assessments.prior_distributions import lognormal
from jaxfish.inference.model import Parameter
from jaxfish.population import ogives

# This is the initial harvest rate of the largest catch. The catch is taken as exact, so the initial
# stock has to be large enough to supply it.
_HARVEST = 0.3


def _quantiles(inputs: LengthInputs, fleets: list[str], shares: list[float]) -> np.ndarray:
    """Return quantiles of length in these series' samples or, if they have none, in all the samples."""
    samples = [inputs.samples[x] for x in fleets if x in inputs.samples] or inputs.samples.values()
    pooled = sum((x.amounts.mean(0) for x in samples), 1e-9 + 0 * inputs.weight)
    return np.interp(shares, np.append(0, pooled.cumsum() / pooled.sum()), inputs.bins.about)


def _selected_biomass(
    inputs: LengthInputs, settings: LengthSettings, first: float, *curve: np.ndarray
) -> np.ndarray:
    """Return the unfished biomass that each curve selects, per annual recruit, with deterministic growth."""
    growth, age = settings.growth, np.arange(0, 8 / settings.m, 1 / inputs.seasons)[:2000]
    length = growth.linf + (first - growth.linf) * np.exp(-growth.k * age)
    biomass = np.exp(-settings.m * age) * np.interp(length, inputs.bins.sizes, inputs.weight)
    return ogives.between(length, *(x[:, None] for x in curve)) @ biomass / inputs.seasons


def _with_lognormal_prior(
    start: float | np.ndarray, log_sd: float, bounds: tuple[float, float]
) -> Parameter:
    prior = lognormal(
        tuple(start) if isinstance(start, np.ndarray) else start, log_sd, np.shape(start)
    )
    return Parameter(start, positive, prior, bounds=bounds, attainable=True)


def declare(inputs: LengthInputs, settings: LengthSettings) -> dict[str, Parameter]:
    """Return every parameter by name, before the study's own priors and values are applied."""
    stock, (curves,), edges = inputs.stock, inputs.parameters["l50"], inputs.bins.about
    step, top, curve_of = (
        np.diff(edges).min(),
        edges[-1],
        dict(zip(inputs.gears, inputs.curves, strict=True)),
    )
    users = ([x for x, curve in curve_of.items() if curve == name] for name in curves)
    low, l50, middle = np.array([_quantiles(inputs, x, [0.05, 0.25, 0.5]) for x in users]).T
    l50, width = np.maximum(l50, step), np.maximum((middle - low) / 2, step)
    first = max(
        min(_quantiles(inputs, [x], [0.005])[0] for x in inputs.samples),
        edges[0] + step / 2,
        step / 2,
    )
    selected = dict(
        zip(curves, _selected_biomass(inputs, settings, first, l50, width), strict=True)
    )
    size = stock.catch.max() / (_HARVEST * selected[inputs.curves[0]])
    size *= np.exp(settings.m / inputs.seasons / 2)
    q = [
        np.exp(np.log(x.value).mean()) / (size * selected[curve_of[x.name]] / 2)
        for x in stock.indices
    ]
    usual = min(settings.m, 1.0)
    parameters = {
        "R0": Parameter(size, positive, bounds=(size * 1e-4, size * 1e4)),
        "steepness": _with_lognormal_prior(0.7, 0.2, (0.201, 0.999)),
        "initial_f": _with_lognormal_prior(usual / 4, 1.0, (1e-4, 3.0 * inputs.seasons)),
        "recruit_length": _with_lognormal_prior(first, 0.3, (max(edges[0], step / 10), top)),
        "recruit_sd": _with_lognormal_prior(max(step, first / 10), 0.5, (step / 20, top)),
        "l50": _with_lognormal_prior(l50, 1.0, (step / 10, 1.5 * top)),
        "width": _with_lognormal_prior(width, 1.0, (step / 10, 2 * top)),
        "q": Parameter(np.array(q), positive),
        "extra_sd": _with_lognormal_prior(np.full(len(q), 0.2), 1.0, (1e-3, 5)),
        "sigma_r": Parameter(settings.sigma_r, positive, fixed=True),
        "deviation": Parameter(np.zeros(len(stock.years)), yearly=True),
        "season_deviation": Parameter(
            np.zeros(inputs.seasons), fixed=inputs.seasons == 1 or not settings.sigma_season
        ),
    }
    if settings.steepness != "estimate":
        parameters["steepness"] = Parameter(settings.steepness, positive, fixed=True)
    for name, value in settings.given.items():
        parameters[name] = Parameter(value, positive, fixed=True)
        if name in settings.estimate:
            parameters[name] = Parameter(
                value, positive, lognormal(value, 0.2), bounds=(value / 10, value * 10)
            )
    if settings.default_priors:
        return parameters
    return {
        name: dataclasses.replace(parameter, prior=None) for name, parameter in parameters.items()
    }
