"""Declare the continuous production model's parameters, with their initial values and bounds."""

import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.constraints import positive

from jaxfish.assessments.continuous_production.model import ContinuousProduction
from jaxfish.assessments.continuous_production.options import Options
from jaxfish.assessments.continuous_production.settings import (
    BOUNDS,
    OPTIONAL_PARAMETERS,
    USUAL_STARTS,
    scale_bounds,
)
from jaxfish.assessments.prior_distributions import lognormal
from jaxfish.inference.model import Columns, Parameter

USUAL, VAGUE = 2.0, 10.0  # the log SDs of SPiCT's default priors, and of its stabilising ones
# This log SD replaces `USUAL` in a posterior, where a log SD of 2 stalls the chains in the tails.
_SAMPLED_SHAPE = 0.75
_WITH_DEFAULT_PRIORS = "productivity_sd", "productivity_reversion"
_CONSTRAINTS = {
    "covariate_effect": constraints.real,
    "season_rho": constraints.unit_interval,
    "ordinary_share": constraints.unit_interval,
    "outlier_factor": constraints.greater_than(1.0),
}


def _yearly_catch(data: Columns) -> np.ndarray:
    return np.exp(data.get("log_yearly_catch", data["log_catch"]))


def scaled_starts(
    model: ContinuousProduction, data: Columns, size: float, msy: float
) -> dict[str, np.ndarray]:
    """Return the initial values that depend on the data's units.

    K is `size` times the largest catch, and MSY is `msy` times the mean catch.
    """
    catch, logs = _yearly_catch(data), data["log_index"]
    highest = np.fmax.reduce(logs.reshape(-1, logs.shape[-1]), 0, initial=np.nan)
    if "q" in model.sharing:
        highest = np.fmax.reduce(np.where(model.sharing["q"].T > 0, highest, np.nan), 1)
    k = size * np.nanmax(catch)
    starts = dict.fromkeys(
        ("MSY_deterministic", "MSY_deterministic_before"), msy * np.nanmean(catch)
    )
    if "log_effort" in data:  # The effort gives the F that takes the mean catch from half of K.
        spans = (data["effort_to"] - data["effort_from"]) / model.steps
        effort = np.nanmean(np.exp(data["log_effort"]) / spans)
        starts["effort_q"] = 2 * np.nanmean(catch) / k / effort
    return starts | {"K": k, "q": np.exp(np.nan_to_num(highest)) / k}


def declared(options: Options, model: ContinuousProduction, data: Columns) -> dict[str, Parameter]:
    """Return the parameters by name, with SPiCT's initial values.

    SPiCT leaves the scale parameters with flat priors. A posterior needs proper ones, so it gets wide
    ones.
    """
    settings, labels = options.settings, options.parameter_labels()
    starts = USUAL_STARTS | scaled_starts(model, data, 4.0, 1.0)
    largest, width = np.nanmax(_yearly_catch(data)), data["log_index"].shape[-1]
    bounds = BOUNDS | scale_bounds(largest)
    sampled = settings.method == "nuts" and settings.default_priors
    spread = USUAL if settings.default_priors else VAGUE * settings.is_stabilised
    spread = _SAMPLED_SHAPE if sampled else spread

    def scalar(name: str, median: float | None = None) -> Parameter:
        prior = lognormal(median, 1.5) if sampled and median else None
        return Parameter(float(starts[name]), positive, prior, bounds=bounds[name])

    def optional(name: str) -> Parameter:
        start = np.full(len(labels[name]) or (), starts[name])
        has_prior = name in _WITH_DEFAULT_PRIORS and settings.default_priors
        return Parameter(
            start,
            _CONSTRAINTS.get(name, positive),
            lognormal(float(start), USUAL) if has_prior else None,
            bounds=bounds.get(name, (-np.inf, np.inf)),
        )

    is_padding = {name: np.arange(width) >= len(labels[name]) for name in ("q", "index_sd")}
    shape_bounds = (1.001, 100.0) if "log_shape" in model.for_priors.derived else bounds["shape"]
    return {
        "MSY_deterministic": scalar("MSY_deterministic", largest),
        "K": scalar("K", 10 * largest),
        "shape": Parameter(
            starts["shape"] if settings.shape == "estimate" else settings.shape,
            positive,
            lognormal(2.0, spread) if spread else None,
            fixed=settings.shape != "estimate",
            bounds=shape_bounds,
        ),
        "process_sd": scalar("process_sd", 0.1),
        "f_sd": scalar("f_sd", 0.2),
        "catch_sd": scalar("catch_sd"),
        "q": Parameter(starts["q"], positive, fixed=is_padding["q"]),
        "index_sd": Parameter(
            np.full(width, starts["index_sd"]),
            positive,
            fixed=is_padding["index_sd"],
            bounds=bounds["index_sd"],
        ),
    } | {name: optional(name) for name in OPTIONAL_PARAMETERS if name in labels}
