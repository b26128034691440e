"""Apply a study's priors, groups, fixed values, initial values and bounds to a model's parameters."""

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping
from types import EllipsisType
from typing import Any

import numpy as np
from numpyro.distributions import Distribution, LogNormal
from numpyro.distributions.constraints import positive

from jaxfish.assessments import fixed_values, prior_distributions
from jaxfish.errors import InputError
from jaxfish.inference.model import Parameter, Prior, Shared
from jaxfish.inference.problem import limits
from jaxfish.inference.verdict import Labels, element_names, listed, names_where
from jaxfish.settings.common import Key, ModelSettings
from jaxfish.settings.priors import Group, Stated

Override = tuple[str, Key, Any]
"""One entry of a study, as its table, the quantity that it names and its value.

The table is "priors", "groups", "fixed", "start" or "bounds".
"""

# The entries are applied in this order, because a prior moves the initial value.
_ORDER = {"priors": 0, "groups": 0, "bounds": 1, "start": 2, "fixed": 3}
_WIDEST_RATIO, _WIDEST_STEP = 1e6, 10.0


def apply(
    declared: Mapping[str, Parameter],
    overrides: Iterable[Override],
    labels: Labels,
    settings: ModelSettings,
    needs_prior: Collection[str],
) -> tuple[dict[str, Parameter], list[Prior]]:
    """Return the parameters as the study changes them, and the priors that no `Parameter` holds.

    An entry for one element overrides one for the whole parameter.

    Args:
        declared: The model's parameters. Their default priors must be lognormal.
        overrides: The study's entries.
        labels: The names of the parameters' elements.
        settings: The study's settings, for its groups and its method.
        needs_prior: The parameters that data often leave unconstrained, so that a posterior needs priors on
            them.
    """
    parameters, overrides = dict(declared), list(overrides)
    for name, group in settings.groups.items():
        for key, parameter, entries in _shared(name, group):
            parameters[key.name] = parameter
            overrides += entries
    by_name: dict[str, list[Override]] = {}
    priors = []
    for override in sorted(overrides, key=lambda x: (_ORDER[x[0]], x[1].element or "", x[1].name)):
        _, (name, element), value = override
        if name in parameters:
            by_name.setdefault(name, []).append(override)
        else:
            priors.append(
                Prior(
                    name, prior_distributions.distribution(value), int(element) if element else None
                )
            )
    for name, entries in by_name.items():
        parameters[name], prior = _apply_to_parameter(name, parameters[name], entries, labels)
        priors += prior
    for name, group in settings.groups.items():
        _check_size(name, group, parameters, priors)
    if settings.method == "nuts":
        bounded = {key.name for table, key, _ in overrides if table == "bounds"}
        parameters = _bound_flat_priors(parameters, priors, set(needs_prior) - bounded, labels)
    return parameters, priors


def _group_prior(group: str) -> Shared:
    return Shared(f"{group}_median", f"{group}_log_sd")


def _shared(name: str, group: Group) -> Iterator[tuple[Key, Parameter, list[Override]]]:
    group_prior = _group_prior(name)
    for key, value in (
        (Key(group_prior.median, None), group.median),
        (Key(group_prior.log_sd, None), group.log_sd),
    ):
        table = "priors" if isinstance(value, Stated) else "fixed"
        yield key, Parameter(0.5, positive), [(table, key, value)]


def _check_size(
    name: str, group: Group, parameters: Mapping[str, Parameter], priors: list[Prior]
) -> None:
    group_priors = [x for x in priors if x.distribution == _group_prior(name)]
    count = sum(np.sum(x.where & ~np.asarray(parameters[x.quantity].fixed)) for x in group_priors)
    if count < 2:
        raise InputError(
            f"groups.{name}: it needs two estimated members or more, and {listed(group.members)} "
            f"gives {count}."
        )


def _bound_flat_priors(
    parameters: Mapping[str, Parameter],
    priors: list[Prior],
    needs_prior: Collection[str],
    labels: Labels,
) -> dict[str, Parameter]:
    """Return the parameters with wide bounds on the elements that have flat priors.

    The bounds make those priors proper, and matter only if the draws reach them. A `needs_prior` parameter
    without a prior is refused.
    """
    bounded, lacking = dict(parameters), []
    for name, parameter in parameters.items():
        start = np.asarray(parameter.start, float)
        flat = np.full(start.shape, parameter.prior is None) & np.logical_not(parameter.fixed)
        for prior in (x for x in priors if x.quantity == name):
            flat &= np.logical_not(prior.where)
        lacking += names_where(name, flat & (name in needs_prior), labels)
        if not parameter.random:
            low, high = start - _WIDEST_STEP, start + _WIDEST_STEP
            if parameter.constraint is positive:
                low, high = start / _WIDEST_RATIO, start * _WIDEST_RATIO
            lower, upper = parameter.bounds
            lower = np.where(flat & np.isinf(lower), low, lower)
            upper = np.where(flat & np.isinf(upper), high, upper)
            bounded[name] = dataclasses.replace(parameter, bounds=(lower, upper))
    if lacking:
        raise InputError(
            f"There is no prior on {listed(lacking)}. A flat one is improper here, and the posterior "
            "would depend on the limits of the search. Give a prior, a fixed value, or bounds."
        )
    return bounded


def _apply_to_parameter(
    name: str, parameter: Parameter, overrides: list[Override], labels: Labels
) -> tuple[Parameter, list[Prior]]:
    """Return one parameter with its overrides applied, and the priors that it cannot hold itself."""

    def full(value: object, kind: type = float) -> np.ndarray:
        return np.full(np.shape(parameter.start), value, kind)

    start, fixed, given = full(parameter.start), full(parameter.fixed, bool), full(False, bool)
    lower, upper = map(full, parameter.bounds)
    prior = parameter.prior
    mean, sd = (full(0.0), full(1.0)) if prior is None else (full(prior.loc), full(prior.scale))
    # `choice` says which prior each element has: 0 for none, 1 for the lognormal with `mean` and
    # `sd`, and from 2 on one of `others`.
    choice, others = full(prior is not None, int), list[Distribution | Shared]()
    for table, key, value in overrides:
        at: np.ndarray | EllipsisType = ...
        if key.element is not None:  # The element may be a series that only another stock has.
            names = element_names(name, start.shape, labels)
            at = np.reshape([Key.parse(x or "").same(key) for x in names], start.shape)
        if table == "groups" or (table == "priors" and value != "none" and not value.lognormal):
            others.append(
                _group_prior(value)
                if table == "groups"
                else prior_distributions.distribution(value)
            )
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
        at = np.asarray(other.where) & ~fixed
        ends = _within(name, other.distribution, parameter, lower[at], upper[at])
        start[at] = np.where(
            given[at], start[at], _initial_values(other.distribution, start[at], *ends)
        )
        lower[at], upper[at] = ends
    if pooled:  # random effects have no bounds
        lower, upper = full(-np.inf), full(np.inf)
    usual = LogNormal(mean, sd, validate_args=False)
    whole = usual if (choice == 1).all() else None
    changed = dataclasses.replace(
        parameter, start=start, fixed=fixed, bounds=(lower, upper), prior=whole,
        random=parameter.random or pooled,
    )  # fmt: skip
    # A default prior that the study removes keeps its place, switched off, so that the program need
    # not be compiled again.
    partial = whole is None and (prior is not None or bool((choice == 1).any()))
    if partial:
        priors.insert(0, Prior(name, usual, where=choice == 1))
    return changed, priors


def _within(
    name: str, d: Distribution, parameter: Parameter, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds narrowed to a prior's support, and refuse a prior that lies outside them."""
    least, most = limits(d.support)
    low, high = np.maximum(lower, least), np.minimum(upper, most)
    floor = np.maximum(lower, limits(parameter.constraint)[0])
    if (np.maximum(low, floor) >= high).any():
        raise InputError(
            f"priors.{name}: this prior is impossible. It lies from {least:g} to {most:g}, but "
            f"{name} is bounded by {floor.max():g} and {upper.min():g}. Change it, or set bounds.{name}."
        )
    return np.maximum(low, floor), high


def _initial_values(
    d: Distribution, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return initial values that are strictly inside the bounds and, if possible, in the prior's bulk.

    They are moved no further from `start` than the bulk requires.
    """
    with np.errstate(invalid="ignore"):
        inside = np.where(np.isfinite(upper - lower), (lower + upper) / 2, np.nan)
    inside = np.where(np.isnan(inside), np.where(np.isfinite(lower), lower + 1, upper - 1), inside)
    for candidate in start, np.clip(start, *prior_distributions.bulk(d)):
        inside = np.where((candidate > lower) & (candidate < upper), candidate, inside)
    return inside
