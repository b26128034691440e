"""A study's priors, fixed values, starts and bounds, laid over those that a model declares."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpyro.distributions import LogNormal

from jaxfish.assessments.settings import Key
from jaxfish.errors import InputError
from jaxfish.inference.model import Parameter, Prior
from jaxfish.inference.verdict import Labels, element_names

Override = tuple[str, Key, Any]
"""The table ("priors", "fixed", "start" or "bounds"), the quantity, and the value."""

_ORDER = ("priors", "bounds", "start", "fixed")  # a prior moves the start, unless one is given


def apply(
    declared: Mapping[str, Parameter], overrides: Iterable[Override], labels: Labels
) -> tuple[dict[str, Parameter], list[Prior]]:
    """The changed parameters, and the priors that are not a whole parameter's.

    An entry for one element wins over one for the whole parameter. Declared priors must be lognormal.
    """
    by_name: dict[str, list[Override]] = {}
    priors = []
    for override in sorted(
        overrides, key=lambda x: (_ORDER.index(x[0]), x[1].element or "", x[1].name)
    ):
        _, (name, element), value = override
        if name in declared:
            by_name.setdefault(name, []).append(override)
        else:
            priors.append(
                Prior(name, _lognormal(*value.moments()), int(element) if element else None)
            )
    parameters = dict(declared)
    for name, own in by_name.items():
        parameters[name], prior = _changed(name, declared[name], own, labels)
        priors += prior
    return parameters, priors


@functools.lru_cache(maxsize=64)  # NumPyro takes as long to make six as a fit takes
def lognormal(median: float, log_sd: float, shape: tuple[int, ...] = ()) -> LogNormal:
    """A default prior, the same for each element."""
    return _lognormal(np.full(shape, np.log(median)), np.full(shape, log_sd))


def _lognormal(mean: Any, sd: Any) -> LogNormal:
    return LogNormal(mean, sd, validate_args=False)


def _changed(
    name: str, parameter: Parameter, overrides: list[Override], labels: Labels
) -> tuple[Parameter, list[Prior]]:
    def full(value: Any, kind: type = float) -> np.ndarray:
        return np.full(np.shape(parameter.start), value, kind)

    start, fixed = full(parameter.start), full(parameter.fixed, bool)
    lower, upper = map(full, parameter.bounds)
    prior: Any = parameter.prior
    believed = full(prior is not None, bool)
    mean, sd = (full(0.0), full(1.0)) if prior is None else (full(prior.loc), full(prior.scale))
    for table, key, value in overrides:
        at: Any = ...
        if key.element is not None:  # perhaps a series that only another stock has
            names = element_names(name, start.shape, labels)
            at = np.reshape([Key.parse(x or "").same(key) for x in names], start.shape)
        if table == "priors":
            believed[at] = value != "none"
            if value != "none":
                mean[at], sd[at] = value.moments()
                start[at] = np.exp(mean[at])
        elif table == "bounds":
            lower[at], upper[at] = value
        else:
            if table == "start" and ((value < lower[at]) | (value > upper[at])).any():
                raise InputError(
                    f"start.{name}: {value:g} is outside its bounds, {lower[at].max():g} to "
                    f"{upper[at].min():g}. Change it, or set bounds.{name}."
                )
            start[at] = value
            fixed[at] |= table == "fixed"
    whole = _lognormal(mean, sd) if believed.all() else None
    changed = dataclasses.replace(
        parameter, start=start, fixed=fixed, bounds=(lower, upper), prior=whole
    )
    # A declared prior that is removed keeps its place, switched off, and so needs no new program.
    partial = whole is None and (prior is not None or believed.any())
    return changed, [Prior(name, _lognormal(mean, sd), where=believed)] if partial else []
