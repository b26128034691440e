"""The other reasonable assumptions under which a production fit is repeated to check its status.

Each alternative changes only the numbers in the fit's problem, so it runs in the same compiled program.
It serves both the annual and the continuous model.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpyro.distributions import LogNormal

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.prior_distributions import lognormal
from jaxfish.assessments.production import data_gaps
from jaxfish.assessments.production.index_trends import conflicting_groups
from jaxfish.assessments.production.settings import BOUNDS, LATE
from jaxfish.assessments.status_rules import Alternative, StatusRules
from jaxfish.inference.fit import Fit
from jaxfish.inference.frozen import Frozen, freeze
from jaxfish.inference.problem import PriorTerm, Problem
from jaxfish.inference.verdict import listed
from jaxfish.settings.stated_assumptions import StatedAssumptions


class LognormalPrior(NamedTuple):
    """A prior that takes the place of a default one."""

    median: float
    log_sd: float


DEPLETED, COLLAPSED = LognormalPrior(0.3, 0.1), LognormalPrior(0.15, 0.1)
_STILL_DEPLETED, _LOWEST_DEPLETION = 0.4, 0.02  # shares of K
NEAR_UNFISHED = LognormalPrior(0.9, 0.4)
LOW_R, HIGH_R = LognormalPrior(0.15, 0.5), LognormalPrior(0.6, 0.5)
SCHAEFER = LognormalPrior(2.0, 0.25)

FAVOURABLE = frozenset({("b_bmsy", "above"), ("f_fmsy", "below")})
UNFAVOURABLE = frozenset({("b_bmsy", "below"), ("f_fmsy", "above")})
# The default priors on r and shape already cover their alternatives, so the fit's interval allows for
# those. To ask for a whole 95% interval again would count that uncertainty twice.
_MARGIN_WITHIN_PRIOR = 1.0
_VARIED = "initial_depletion", "depletion", "r", "shape"
_BY_SERIES = "q", "extra_sd", "index_sd"


def comparable_objective(fit: Fit) -> float:
    """Return the objective without the normalising constants of the priors that alternatives vary.

    A narrow prior would otherwise gain on a wide one merely by being narrow.
    """
    log_sds = [
        float(prior_term.prior.arrays["scale"])
        for prior_term in fit.problem.prior_terms
        if prior_term.quantity in _VARIED and _is_lognormal(prior_term) and prior_term.where
        if isinstance(prior_term.prior, Frozen)
    ]
    return fit.objective - sum(math.log(sd * math.sqrt(2 * math.pi)) for sd in log_sds)


def _is_lognormal(prior_term: PriorTerm) -> bool:
    return isinstance(prior_term.prior, Frozen) and prior_term.prior.kind is LogNormal


def _switched_off(prior_term: PriorTerm) -> PriorTerm:
    return dataclasses.replace(prior_term, where=np.zeros(np.shape(prior_term.where), bool))


def _place_of_prior(problem: Problem, quantity: str) -> int | None:
    """Return the place among the beliefs of a lognormal prior on a parameter, or on a first year."""
    places = (
        i
        for i, prior_term in enumerate(problem.prior_terms)
        if prior_term.quantity == quantity and _is_lognormal(prior_term) and not prior_term.t
    )
    return next(places, None)


def _can_vary(problem: Problem, quantity: str, prior: LognormalPrior) -> bool:
    """Return whether the problem has a place for this prior, and bounds that allow its median."""
    unknown = problem.free_parameters.get(quantity)
    lower, upper = np.asarray(unknown.bounds) if unknown else (0.0, math.inf)
    return _place_of_prior(problem, quantity) is not None and bool(lower < prior.median < upper)


def _with_prior(problem: Problem, quantity: str, prior: LognormalPrior) -> Problem:
    """Return the problem with this prior on a quantity, which is freed if it was fixed."""
    place, prior_terms = _place_of_prior(problem, quantity), list(problem.prior_terms)
    assert place is not None
    distribution = freeze(lognormal(*prior))
    prior_terms[place] = dataclasses.replace(
        prior_terms[place], prior=distribution, where=np.array(True)
    )
    effects = dict(problem.fixed_effects)
    if quantity in effects:
        effects[quantity] = dataclasses.replace(effects[quantity], free=np.array(True))
    return dataclasses.replace(problem, prior_terms=tuple(prior_terms), fixed_effects=effects)


def _first_depletion(problem: Problem) -> str:
    """Return the quantity that carries the prior on the first year's depletion."""
    return "initial_depletion" if "initial_depletion" in problem.values else "depletion"


def _with_first_depletion(problem: Problem, prior: LognormalPrior) -> Problem:
    """Return the problem with this prior on the first depletion.

    In the annual model the search starts at its median, with a K that keeps the first biomass, so that
    the catches can still be taken.
    """
    changed = _with_prior(problem, _first_depletion(problem), prior)
    if "initial_depletion" not in problem.values:
        return changed
    biomass = problem.values["K"] * problem.values["initial_depletion"]
    return changed.starting_at({"initial_depletion": prior.median, "K": biomass / prior.median})


def _depleted_priors(problem: Problem) -> list[LognormalPrior]:
    """Return the priors of a depleted start that can be tried on this problem.

    The continuous model gets only one, since its own prior is flat and its refits are slow.
    """
    quantity = _first_depletion(problem)
    priors = [DEPLETED, COLLAPSED] if quantity == "initial_depletion" else [DEPLETED]
    return [prior for prior in priors if _can_vary(problem, quantity, prior)]


def _before_a_recovery(fit: Fit) -> list[LognormalPrior]:
    """Return a prior for a stock that has grown too much to be below BMSY from the usual depleted starts.

    Its median is the first depletion from which the fitted growth would end at 40% of K.
    """
    biomass, problem = fit.outputs["values"]["series"]["biomass"], fit.problem
    median = float(_STILL_DEPLETED * biomass[0] / biomass[int(problem.steps)])
    prior = COLLAPSED._replace(median=max(median, _LOWEST_DEPLETION))
    is_needed = median < 0.8 * COLLAPSED.median and "initial_depletion" in problem.values
    return [prior] if is_needed and _can_vary(problem, "initial_depletion", prior) else []


def _from_year(problem: Problem, year: int) -> Problem:
    """Return the problem without the years before this one, and without the priors on those years."""
    dropped = year - int(problem.columns["year"][0])
    columns = {
        name: np.concatenate([column[dropped:], np.full_like(column[:dropped], np.nan)])
        for name, column in problem.columns.items()
    }
    prior_terms = []
    for prior_term in problem.prior_terms:
        is_earlier = prior_term.quantity in ("initial_depletion", LATE)
        if prior_term.t is not None:
            is_earlier = bool(prior_term.t < dropped)
            prior_term = dataclasses.replace(prior_term, t=np.maximum(prior_term.t - dropped, 0))
        prior_terms.append(_switched_off(prior_term) if is_earlier else prior_term)
    effects = dict(problem.fixed_effects)
    if unknown := effects.get("initial_depletion"):
        bounds = np.array(BOUNDS["initial_depletion"])
        effects["initial_depletion"] = dataclasses.replace(unknown, bounds=bounds)
    steps = np.asarray(problem.steps - dropped)
    return dataclasses.replace(
        problem, columns=columns, steps=steps, prior_terms=tuple(prior_terms), fixed_effects=effects
    )


def _with_series(problem: Problem, columns: list[int]) -> Problem:
    """Return the problem with only the indices in these columns."""
    logs = problem.columns["log_index"]
    kept = np.isin(np.arange(logs.shape[-1]), columns)
    effects = {
        name: dataclasses.replace(x, free=np.asarray(x.free) & kept) if name in _BY_SERIES else x
        for name, x in problem.fixed_effects.items()
    }
    data = problem.columns | {"log_index": np.where(kept, logs, np.nan)}
    return dataclasses.replace(problem, columns=data, fixed_effects=effects)


def _can_vary_shape(problem: Problem, stated: StatedAssumptions) -> bool:
    return not stated.shape and _can_vary(problem, "shape", SCHAEFER)


def _near_schaefer(starts: tuple[Problem, ...], stated: StatedAssumptions) -> tuple[Problem, ...]:
    """Return the starts with an estimated shape held near 2, unless the study gives it a prior.

    The default start then comes first, since the other estimates suit only the estimated shape.
    """
    if not _can_vary_shape(starts[0], stated):
        return starts
    return tuple(_with_prior(x, "shape", SCHAEFER) for x in reversed(starts))


def _other_starting_depletions(
    fit: Fit, starts: tuple[Problem, ...], stated: StatedAssumptions
) -> Iterator[Alternative]:
    problem = fit.problem
    year, quantity = int(problem.columns["year"][0]), _first_depletion(problem)
    if year in stated.depletion_years:
        return
    topic = f"the depletion assumed for {year}"
    remedy = (
        "Evidence of that depletion, given as a prior on "
        f"{data_gaps.first_depletion_setting(problem)}, would settle it."
    )
    for prior in [*_depleted_priors(problem), *_before_a_recovery(fit)]:
        assumption = f"the stock was already down to about {prior.median:.0%} of K in {year}"
        changed = tuple(_with_first_depletion(x, prior) for x in _near_schaefer(starts, stated))
        yield Alternative(topic, assumption, remedy, changed, FAVOURABLE, fit)
    # The annual model assumes this by default, but the continuous one leaves the first year free.
    if quantity == "depletion" and _can_vary(problem, quantity, NEAR_UNFISHED):
        changed = tuple(_with_first_depletion(x, NEAR_UNFISHED) for x in starts)
        assumption = f"the stock was nearly unfished in {year}"
        yield Alternative(topic, assumption, remedy, changed, UNFAVOURABLE, fit)


def _depleted_before_index(
    starts: tuple[Problem, ...], stated: StatedAssumptions
) -> Iterator[Alternative]:
    """Yield a fit from the first year of a late index, by which fishing may have depleted the stock.

    With the earlier catches, a fit favours a large stock because few small ones would have survived them.
    """
    problem = starts[0]
    year, _ = data_gaps.index_years(problem)
    delay = year - int(problem.columns["year"][0])
    if delay < data_gaps.LATE_START or data_gaps.is_index_anchored(problem, stated):
        return
    shortened = [_from_year(x, year) for x in _near_schaefer(starts, stated)]
    for prior in _depleted_priors(shortened[0]):
        yield Alternative(
            f"the depletion when the index begins, {delay} years after the catch",
            f"the stock was down to about {prior.median:.0%} of K by {year}",
            f"An index of the earlier years, or a prior on depletion[{year}], would settle it.",
            tuple(_with_first_depletion(x, prior) for x in shortened),
            FAVOURABLE,
            _with_first_depletion(shortened[0], NEAR_UNFISHED),
        )


def _other_productivities(
    fit: Fit, starts: tuple[Problem, ...], stated: StatedAssumptions
) -> Iterator[Alternative]:
    """Yield a lower and a higher r, and Schaefer's curve where the shape is estimated.

    The continuous model has no default prior on r, so its intervals allow for any productivity already.
    """
    either = FAVOURABLE | UNFAVOURABLE
    for word, prior in ("low", LOW_R), ("high", HIGH_R):
        if not stated.productivity and _can_vary(fit.problem, "r", prior):
            yield Alternative(
                "the productivity that is assumed",
                f"productivity is {word}, with r about {prior.median:g}",
                "A prior on r from the species' life history would settle it.",
                tuple(_with_prior(x, "r", prior) for x in starts),
                either,
                fit,
                _MARGIN_WITHIN_PRIOR,
            )
    if _can_vary_shape(fit.problem, stated):
        yield Alternative(
            "the shape of the production curve",
            f"the shape is about {SCHAEFER.median:g}, as in Schaefer's model",
            "A prior on shape, or a fixed value, would settle it.",
            _near_schaefer(starts, stated),
            either,
            fit,
            _MARGIN_WITHIN_PRIOR,
        )


def _each_side_of_a_conflict(
    case: AssessmentProblem, fit: Fit, starts: tuple[Problem, ...]
) -> Iterator[Alternative]:
    fitted = fit.outputs["values"]["fitted"]["log_index"]
    (names,) = case.labels["log_index"]
    for columns in conflicting_groups(fit.problem.columns["log_index"] - fitted):
        trusted = listed([names[column] for column in columns])
        yield Alternative(
            "which of the conflicting indices is believed",
            f"only {trusted} {'is' if len(columns) == 1 else 'are'} fitted",
            "Evidence of which index follows the stock would settle it; name that one in series.",
            tuple(_with_series(x, columns) for x in starts),
            FAVOURABLE | UNFAVOURABLE,
            None,
        )


def alternatives(case: AssessmentProblem, fit: Fit) -> list[Alternative]:
    """Return the alternatives to a production fit's assumptions, leaving out those that its study states."""
    assert case.stated is not None
    starts = fit.problem.starting_at(fit.outputs["values"]["estimates"]), fit.problem
    depletions = list(_depleted_before_index(starts, case.stated))
    # In the annual model those cover a depleted first year, whose refits with a late index seldom converge.
    if not (depletions and "initial_depletion" in fit.problem.values):
        depletions += _other_starting_depletions(fit, starts, case.stated)
    return [
        *_each_side_of_a_conflict(case, fit, starts),
        *depletions,
        *_other_productivities(fit, starts, case.stated),
    ]


STATUS_RULES = StatusRules(data_gaps.data_gap, alternatives, comparable_objective)
