"""A study's priors, groups, fixed values, starts and bounds, laid over those that a model declares."""

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpyro.distributions import LogNormal
from numpyro.distributions.constraints import positive

from jaxfish.assessments import fixed_values, laws
from jaxfish.assessments.priors import Group, Stated
from jaxfish.assessments.settings import Key, ModelSettings
from jaxfish.errors import InputError
from jaxfish.inference.model import Parameter, Prior, Shared
from jaxfish.inference.problem import limits
from jaxfish.inference.verdict import Labels, element_names, listed, names_where

Override = tuple[str, Key, Any]
"""The table ("priors", "groups", "fixed", "start" or "bounds"), the quantity, and the value."""

_ORDER = {"priors": 0, "groups": 0, "bounds": 1, "start": 2, "fixed": 3}  # a prior moves the start
_WIDEST_RATIO, _WIDEST_STEP = 1e6, 10.0


def apply(
    declared: Mapping[str, Parameter],
    overrides: Iterable[Override],
    labels: Labels,
    settings: ModelSettings,
    needy: Collection[str],
) -> tuple[dict[str, Parameter], list[Prior]]:
    """The changed parameters, and the priors that are not a whole parameter's.

    An entry for one element wins over one for the whole parameter. Declared priors must be lognormal.
    The `needy` parameters are those that data often leave unconfined, so that a posterior needs
    their priors.
    """
    parameters, overrides = dict(declared), list(overrides)
    for name, group in settings.groups.items():
        for key, parameter, own in _shared(name, group):
            parameters[key.name] = parameter
            overrides += own
    by_name: dict[str, list[Override]] = {}
    priors = []
    for override in sorted(overrides, key=lambda x: (_ORDER[x[0]], x[1].element or "", x[1].name)):
        _, (name, element), value = override
        if name in parameters:
            by_name.setdefault(name, []).append(override)
        else:
            priors.append(Prior(name, laws.distribution(value), int(element) if element else None))
    for name, own in by_name.items():
        parameters[name], prior = _changed(name, parameters[name], own, labels)
        priors += prior
    for name, group in settings.groups.items():
        _check_size(name, group, parameters, priors)
    if settings.method == "nuts":
        bounded = {key.name for table, key, _ in overrides if table == "bounds"}
        parameters = _confined(parameters, priors, set(needy) - bounded, labels)
    return parameters, priors


def _law_of(group: str) -> Shared:
    return Shared(f"{group}_median", f"{group}_log_sd")


def _shared(name: str, group: Group) -> Iterator[tuple[Key, Parameter, list[Override]]]:
    law = _law_of(name)
    for key, value in (Key(law.median, None), group.median), (Key(law.log_sd, None), group.log_sd):
        table = "priors" if isinstance(value, Stated) else "fixed"
        yield key, Parameter(0.5, positive), [(table, key, value)]


def _check_size(
    name: str, group: Group, parameters: Mapping[str, Parameter], priors: list[Prior]
) -> None:
    own = [x for x in priors if x.distribution == _law_of(name)]
    count = sum(np.sum(x.where & ~np.asarray(parameters[x.quantity].fixed)) for x in own)
    if count < 2:
        raise InputError(
            f"groups.{name}: it needs two estimated members or more, and {listed(group.members)} "
            f"gives {count}."
        )


def _confined(
    parameters: Mapping[str, Parameter], priors: list[Prior], needy: Collection[str], labels: Labels
) -> dict[str, Parameter]:
    """Wide bounds make a flat prior proper, and matter only if the draws reach them."""
    found, lacking = dict(parameters), []
    for name, parameter in parameters.items():
        start = np.asarray(parameter.start, float)
        flat = np.full(start.shape, parameter.prior is None) & np.logical_not(parameter.fixed)
        for prior in (x for x in priors if x.quantity == name):
            flat &= np.logical_not(prior.where)
        lacking += names_where(name, flat & (name in needy), labels)
        if not parameter.random:
            low, high = start - _WIDEST_STEP, start + _WIDEST_STEP
            if parameter.constraint is positive:
                low, high = start / _WIDEST_RATIO, start * _WIDEST_RATIO
            lower, upper = parameter.bounds
            lower = np.where(flat & np.isinf(lower), low, lower)
            upper = np.where(flat & np.isinf(upper), high, upper)
            found[name] = dataclasses.replace(parameter, bounds=(lower, upper))
    if lacking:
        raise InputError(
            f"There is no prior on {listed(lacking)}. A flat one is improper here, and the posterior "
            "would depend on the limits of the search. Give a prior, a fixed value, or bounds."
        )
    return found


def _changed(
    name: str, parameter: Parameter, overrides: list[Override], labels: Labels
) -> tuple[Parameter, list[Prior]]:
    def full(value: Any, kind: type = float) -> np.ndarray:
        return np.full(np.shape(parameter.start), value, kind)

    start, fixed, given = full(parameter.start), full(parameter.fixed, bool), full(False, bool)
    lower, upper = map(full, parameter.bounds)
    prior: Any = parameter.prior
    mean, sd = (full(0.0), full(1.0)) if prior is None else (full(prior.loc), full(prior.scale))
    # Each element's prior is none, the lognormal of these arrays, or one of the others.
    choice, others = full(prior is not None, int), list[Any]()
    for table, key, value in overrides:
        at: Any = ...
        if key.element is not None:  # perhaps a series that only another stock has
            names = element_names(name, start.shape, labels)
            at = np.reshape([Key.parse(x or "").same(key) for x in names], start.shape)
        if table == "groups" or (table == "priors" and value != "none" and not value.lognormal):
            others.append(_law_of(value) if table == "groups" else laws.distribution(value))
            choice[at] = 1 + len(others)
        elif table == "priors":
            choice[at] = value != "none"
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
            if table == "fixed" and np.size(lower[at]):
                ends = lower[at].max(), upper[at].min()
                if cause := fixed_values.fault(name, value, ends):
                    raise InputError(f"fixed.{name}: {cause}")
            start[at], given[at] = value, True
            fixed[at] |= table == "fixed"
    priors = [Prior(name, d, where=choice == i) for i, d in enumerate(others, 2)]
    pooled = any(isinstance(d, Shared) for d in others)
    for other in (x for x in priors if not isinstance(x.distribution, Shared)):
        at = other.where & ~fixed
        ends = _within(name, other.distribution, parameter, lower[at], upper[at])
        start[at] = np.where(given[at], start[at], _begun(other.distribution, start[at], *ends))
        lower[at], upper[at] = ends
    if pooled:  # random effects have no bounds
        lower, upper = full(-np.inf), full(np.inf)
    usual = LogNormal(mean, sd, validate_args=False)
    whole = usual if (choice == 1).all() else None
    changed = dataclasses.replace(
        parameter, start=start, fixed=fixed, bounds=(lower, upper), prior=whole,
        random=parameter.random or pooled,
    )  # fmt: skip
    # A declared prior that is removed keeps its place, switched off, and so needs no new program.
    partial = whole is None and (prior is not None or bool((choice == 1).any()))
    return changed, [Prior(name, usual, where=choice == 1)] * partial + priors


def _within(
    name: str, d: Any, parameter: Parameter, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, narrowed to a prior's support."""
    least, most = limits(d.support)
    low, high = np.maximum(lower, least), np.minimum(upper, most)
    floor = np.maximum(lower, limits(parameter.constraint)[0])
    if (np.maximum(low, floor) >= high).any():
        raise InputError(
            f"priors.{name}: this prior is impossible. It lies from {least:g} to {most:g}, but "
            f"{name} is bounded by {floor.max():g} and {upper.min():g}. Change it, or set bounds.{name}."
        )
    return np.maximum(low, floor), high


def _begun(d: Any, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The nearest start in the bulk of a prior, and strictly inside the bounds."""
    with np.errstate(invalid="ignore"):
        inside = np.where(np.isfinite(upper - lower), (lower + upper) / 2, np.nan)
    inside = np.where(np.isnan(inside), np.where(np.isfinite(lower), lower + 1, upper - 1), inside)
    for candidate in start, np.clip(start, *laws.bulk(d)):
        inside = np.where((candidate > lower) & (candidate < upper), candidate, inside)
    return inside
