"""Translate SPiCT's priors, `ini` and `phases` into the model's own settings, without JAX."""

import math
from collections.abc import Iterator
from typing import Any

from jaxfish.assessments.continuous_production.options import SHARED_MARK, Options
from jaxfish.assessments.continuous_production.settings import (
    BY_SERIES,
    USUAL_STARTS,
    ContinuousSettings,
    scale_bounds,
)
from jaxfish.assessments.continuous_production.spict_settings import (
    SERIES_PRIORS,
    STATE_PRIORS,
    SpictPrior,
)
from jaxfish.data.checks import fold
from jaxfish.settings.common import Key
from jaxfish.settings.priors import Stated

Override = tuple[str, Key, Any]
"""An entry for the study's own tables, as the table, the quantity and the value."""

# These priors are on quantities that follow from the parameters.
_DERIVED = {
    "logalpha": "alpha",
    "logbeta": "beta",
    "logr": "r",
    "BmsyB0": "BMSY_over_K",
    "logngamma": "log_shape",
}
_ON_BY_DEFAULT = "logn", "logalpha", "logbeta", "logsdm", "logpsi"


def natural(name: str, value: float) -> float:
    """Return a value of one of SPiCT's parameters in the natural units of the model's own."""
    if name == "mu":
        return value
    if name.startswith("logit"):
        return 1 / (1 + math.exp(-value))
    return math.exp(value) + (name == "logp1robfac")


def prior_targets(options: Options, name: str) -> list[Key]:
    """Return what one of SPiCT's priors is on. That is nothing if its option is not in use."""
    if name == "logbkfrac":
        return [Key("depletion", str(options.stock.years[0]))]
    return [Key(_DERIVED[name], None)] if name in _DERIVED else options.elements()[name]


def _stated(name: str, prior: SpictPrior) -> Stated:
    if name == "logngamma":
        return Stated(distribution="gamma", shape=prior.mean, rate=prior.sd)
    if name == "mu":
        return Stated(distribution="normal", mean=prior.mean, sd=prior.sd)
    if name == "BmsyB0":
        return Stated(distribution="normal", mean=prior.mean, sd=prior.sd, jacobian=False)
    return Stated(median=math.exp(prior.mean), log_sd=prior.sd)


def _priors(options: Options) -> Iterator[tuple[str, Override]]:
    for name in (x for x in options.spict.priors if x not in STATE_PRIORS):
        keys, priors = prior_targets(options, name), options.spict.stated_priors(name)
        priors *= 1 if name in SERIES_PRIORS and len(priors) > 1 else len(keys)
        for key, prior in zip(keys, priors, strict=False):
            if prior.is_used or name in _ON_BY_DEFAULT:
                stated = _stated(name, prior) if prior.is_used else "none"
                yield f"priors.{name}", ("priors", key, stated)


def _initial_values(options: Options) -> dict[str, list[float]]:
    """Return `ini` in natural units, with the MSY that any `logr` implies in place of that."""
    ini = {name: [natural(name, x) for x in values] for name, values in options.spict.ini.items()}
    if "logr" in ini:
        (capacity, *_), (n, *_) = ini.get("logK", [4 * options.largest_catch]), ini.get("logn", [2])
        share = math.exp(-1) if n == 1 else n ** (n / (1 - n))
        ini["logm"] = [r * capacity * share for r in ini.pop("logr")]
    return ini


def _values(options: Options) -> Iterator[tuple[str, Override]]:
    ini, fixed, elements = _initial_values(options), options.spict.fixed, options.elements()
    for name in dict.fromkeys([*ini, *fixed]):
        keys = elements[name]
        values = ini.get(name) or [USUAL_STARTS[key.name] for key in keys]
        for key, value in zip(keys, values * len(keys), strict=False):
            if name in fixed:
                yield f"phases.{name}", ("fixed", key, value)
            else:
                yield f"ini.{name}", ("start", key, value)


def entries(options: Options) -> list[tuple[str, Override]]:
    """Return each prior, initial value and fixed value of the table `spict`, with its key there.

    The priors on a state at a given time are not among them.
    """
    return [*_priors(options), *_values(options)]


def bounds_of(options: Options, name: str) -> tuple[float, float]:
    """Return the bounds of a parameter, which are the study's if it gives any."""
    usual = options.settings.default_bounds | scale_bounds(options.largest_catch)
    return options.settings.bounds.get(name) or usual.get(name, (-math.inf, math.inf))


def _by_group(options: Options, text: str) -> str:
    """Return a study's key for one series' parameter as the key of the element that the series shares."""
    name, element = Key.parse(text)
    if name in BY_SERIES and element is not None:
        for group in options.groups("q" if name == "q" else "index_sd"):
            if fold(element) in map(fold, group):
                return str(Key(name, SHARED_MARK.join(group)))
    return text


def translated(options: Options) -> ContinuousSettings:
    """Return the study's settings, with what its table `spict` says among the priors and values."""
    settings = options.settings
    if settings.spict is None:
        return settings
    tables = {
        table: {_by_group(options, text): x for text, x in getattr(settings, table).items()}
        for table in ("priors", "fixed", "start", "bounds")
    }
    changes: dict[str, object] = {}
    for _, (table, key, value) in entries(options):
        if table == "start":
            lower, upper = bounds_of(options, key.name)
            value = min(max(value, lower), upper)
        if (table, key.name) == ("fixed", "shape"):
            changes["shape"] = value
        tables[table][str(key)] = value
    return settings.model_copy(update=tables | changes)
