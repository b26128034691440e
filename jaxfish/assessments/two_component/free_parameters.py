"""The two-component model's parameters, with their initial values, bounds and priors.

Most have the uniform priors of de Moor (2020), which are given as bounds.
"""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Uniform, constraints
from scipy.special import expit

from jaxfish.assessments.prior_distributions import lognormal
from jaxfish.assessments.two_component.initial_values import BIAS, COVERAGE, initial_values
from jaxfish.assessments.two_component.inputs import TwoComponentInputs
from jaxfish.assessments.two_component.settings import TwoComponentSettings
from jaxfish.inference.model import Parameter

BIAS_PRIOR = lognormal(float(np.exp(-0.311)), 0.094)
# This bounds the logit of the recruit survey's coverage, on which a flat prior would be improper.
WIDEST_LOGIT = 10.0
# Where the paper's lower bound is 0 and the model cannot take that value, it is a little higher.
_UNIFORM = {
    "length_at_1": (5.0, 25.0),
    "growth_to_3": (5.0, 25.0),
    "k": (0.01, 3.0),
    "timing_rho": (-0.99, 0.99),
    "length_sd": (0.1, 3.0),
    "survey_l50": (2.5, 20.0),
    "survey_scale": (0.05, 50.0),
    "l50_past_dome": (0.0, 15.0),
    "dome_height": (0.0, 1.0),
    "dome_spread": (2.0, 15.0),
    "catch_scale": (0.05, 10.0),
    "recruit_coverage": (0.3, 1.0),
    "south_coverage": (0.01, 1.0),
    "older_movement": (0.0, 1.0),
    "infection": (0.0, 1.0),
    "m_rho": (0.0, 0.99),
    "extra_variance": (0.0, 10.0),
}
_STARTS = {"k": 1.0, "timing_rho": 0.0, "length_sd": 1.7, "survey_scale": 1.5, "dome_height": 0.1}
_STARTS |= {"dome_spread": 7.0, "catch_scale": 1.0, "south_coverage": 0.8, "older_movement": 0.5}
_STARTS |= {"recruit_coverage": COVERAGE, "infection": 0.25, "m_rho": 0.3, "extra_variance": 0.02}
# The objective changes far faster near one end of these parameters' ranges than elsewhere.
_UNEVEN = (
    "survey_scale",
    "catch_scale",
    "length_sd",
    "dome_height",
    "first_age_1",
    "timing_rho",
    "m_rho",
)
LOGITS = *_UNEVEN, "recruit_coverage"  # These are sampled on the logit scale.


def _uniform(
    start: ArrayLike, shape: tuple[int, ...], bounds: tuple[float, float], **more: Any
) -> Parameter:
    """Return a parameter with a uniform prior between its bounds, and an initial value clear of both."""
    room = min(0.01 * (bounds[1] - bounds[0]), 0.01 * np.abs(start).min() or np.inf)
    start = np.full(shape, np.clip(start, bounds[0] + room, bounds[1] - room))
    return Parameter(start, bounds=bounds, attainable=True, **more)


def _fixed_parameter(
    value: ArrayLike, shape: tuple[int, ...] = (), yearly: bool = False
) -> Parameter:
    return Parameter(np.full(shape, value, float), fixed=True, yearly=yearly)


def _uninformed_elements(
    inputs: TwoComponentInputs, settings: TwoComponentSettings
) -> dict[str, Any]:
    """Return masks of the elements that no data inform, and that would leave the mode undefined."""
    stock, blocks = inputs.stock, np.arange(inputs.blocks.max() + 1)
    unfished = ~np.isin(blocks, inputs.blocks[stock.catch[..., -1] > 0])
    unsampled = ~np.isin(
        blocks, inputs.blocks.ravel()[np.isfinite(inputs.catch.shares[..., 0]).ravel()]
    )
    surveyed = np.isfinite(stock.surveys).any(0)
    return {
        "log_recruits": (stock.years == stock.years[-1])[:, None],
        "infection": ~inputs.infects | (inputs.untested & (settings.method == "mle")),
        "l50_past_dome": unfished,
        "dome_height": unsampled[: len(inputs.parameters["dome_height"][0])],
        "timing_rho": not settings.timing_sd,
        "recruit_coverage": not surveyed[1, 0],
        "south_coverage": not surveyed[1, -1],
        "extra_variance": ~surveyed | ("extra_variance" not in settings.estimate),
    }


def declare(inputs: TwoComponentInputs, settings: TwoComponentSettings) -> dict[str, Parameter]:
    """Return every parameter by name, before the study's own priors and values are applied."""
    starts: dict[str, Any] = _STARTS | initial_values(inputs, settings)
    idle, years = _uninformed_elements(inputs, settings), (len(inputs.stock.years),)
    shapes = {name: (*map(len, axes),) for name, axes in inputs.parameters.items()}
    # Numbers have the data's unit, so their bounds do too.
    level = np.append(starts["log_recruits"], starts["log_first_recruits"])
    bounds = _UNIFORM | {
        "first_age_1": (0.0, 10 * max(np.exp(level.max()), starts["first_age_1"].max()))
    }
    bounds |= dict.fromkeys(
        ("log_recruits", "log_first_recruits"), (level.min() - 5, level.max() + 2)
    )

    parameters = {
        name: _uniform(
            starts[name], shapes[name], bounds[name], fixed=idle.get(name, False),
            yearly=name in ("log_recruits", "infection"),
        )
        for name in shapes.keys() & bounds.keys()
    }  # fmt: skip
    parameters["extra_variance"].start[idle["extra_variance"]] = 0.0  # type: ignore[index]
    parameters |= {
        "acoustic_bias": Parameter(
            BIAS, constraints.positive, BIAS_PRIOR if settings.default_priors else None
        ),
        "dome_centre": Parameter(np.full(years, settings.dome_prior[0]), yearly=True),
    }
    for name in "timing_news", "juvenile_m_news", "adult_m_news":
        parameters[name] = Parameter(np.zeros(years), fixed=name not in shapes, yearly=True)
    for name in shapes.keys() & {"juvenile_m", "adult_m", "m_density"}:
        value, parameters[name] = getattr(settings, name), _fixed_parameter(getattr(settings, name))
        if name in settings.estimate:
            prior = lognormal(value, 1.0 if name == "m_density" else 0.2)
            parameters[name] = Parameter(
                value, constraints.positive, prior if settings.default_priors else None,
                bounds=(value / 100, value * 100),
            )  # fmt: skip
    if inputs.split:
        parameters["infection"].start[~inputs.infects] = 0.0  # type: ignore[index]
        parameters["movement"] = Parameter(
            np.full(years, 0.2), constraints.unit_interval, bounds=(1e-6, 1 - 1e-6), attainable=True,
            yearly=True,
        )  # fmt: skip

    absent = {
        x: _fixed_parameter(0.0, years, True)
        for x in ("infection", "movement")
        if x not in parameters
    }
    return {name: parameters[name] for name in shapes} | parameters | absent


def for_sampling(
    parameters: Mapping[str, Parameter], given: Collection[str]
) -> dict[str, Parameter]:
    """Return the parameters with those in `LOGITS` moved to the logit scale, keeping their priors.

    On their natural scale the sampler would diverge. The parameters in `given` have priors from the
    study, and are left as they are.
    """
    changed = dict(parameters)
    for name in (x for x in LOGITS if x in parameters and x not in given):
        parameter = parameters[name]
        lower, upper = (float(np.ravel(x)[0]) for x in parameter.bounds)
        room = (upper - lower) * (1e-9 if name in _UNEVEN else expit(-WIDEST_LOGIT))
        inside, clear = (lower + room, upper - room), 1e-4 * (upper - lower)
        if not any(map(np.ptp, parameter.bounds)):
            changed[name] = dataclasses.replace(
                parameter,
                start=np.where(
                    parameter.fixed,
                    parameter.start,
                    np.clip(parameter.start, lower + clear, upper - clear),
                ),
                constraint=constraints.interval(lower, upper),
                prior=Uniform(lower, upper, validate_args=False) if name in _UNEVEN else None,
                bounds=inside,
            )
    return changed
