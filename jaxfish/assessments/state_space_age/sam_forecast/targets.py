"""Scale F so that a year of SAM's forecast meets its target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.assessments.state_space_age.sam_forecast.checks import HIGHEST_F
from jaxfish.assessments.state_space_age.sam_forecast.replicates import Biology, Replicates
from jaxfish.assessments.state_space_age.sam_forecast.scenario import Target
from jaxfish.management import regula_falsi
from jaxfish.management.targets import TOLERANCE

Factors = Float[np.ndarray, " equation"]
_LARGEST_LOG_FACTOR = 30.0


class Outcome(NamedTuple):
    """The replicates under a target, and the share of them that missed it with the cause."""

    replicates: Replicates
    missed: float = 0.0
    cause: str = ""


class Year(NamedTuple):
    """What a year's target is measured with.

    Attributes:
        biology: The year's biology.
        weights_of_f: The weight of each age in the target `cwF`.
        advance: The function from this year's replicates to next year's, under a given biology.
    """

    biology: Biology
    weights_of_f: list[float] | None
    advance: Callable[[Replicates, Biology], Replicates]


def _in_weight(replicates: Replicates, target: Target, year: Year) -> Outcome:
    """Meet a target in catch, landings or next year's SSB, in the median or else in each replicate."""

    def summarised(values: np.ndarray) -> np.ndarray:
        return values if target.kind == "catchval_exact" else np.median(values, keepdims=True)

    def excess(factors: Factors) -> Factors:
        """Return how far fishing goes beyond the target, as a share of the target."""
        scaled, unit = replicates.scaled(factors[:, None]), target.value or 1.0
        if target.kind == "nextssb":  # SAM values next year's fish with this year's biology.
            ssb = year.advance(scaled, year.biology).quantities(year.biology)["ssb"]
            return (target.value - summarised(ssb)) / unit
        taken = scaled.quantities(year.biology)
        weight = taken["landings"] if target.kind == "landval" else taken["fleet_catch"].sum(1)
        return (summarised(weight) - target.value) / unit

    factors = regula_falsi.roots(excess, HIGHEST_F / summarised(replicates.f.max(1)))
    is_missed = np.abs(excess(factors)) > TOLERANCE
    cause = f"it is out of reach even with an F of {HIGHEST_F:g} at the most fished age"
    if (factors[is_missed] == 0).all():
        cause = "the SSB is lower even without fishing"
    return Outcome(replicates.scaled(factors[:, None]), is_missed.mean(), cause)


def _shared_among_fleets(replicates: Replicates, target: Target, year: Year) -> Outcome:
    """Give some fleets their shares or catches, and scale the others together to keep the year's target."""
    from scipy.optimize import least_squares

    shares, catches = np.reshape(target.by_fleet or (), (2, -1))
    wanted = np.fmax(shares, catches)  # Each fleet has at most one of the two.
    is_set = wanted > 0
    replicates = replicates.reopened(is_set).scaled(1.0 * (wanted != 0))
    if not replicates.is_open[:, np.isnan(wanted)].any():
        replicates = replicates.reopened(np.isnan(wanted))

    def scaled(logs: np.ndarray) -> Replicates:
        by_fleet = np.full(len(wanted), logs[-1])
        by_fleet[is_set] = logs[:-1]
        return replicates.scaled(np.exp(by_fleet))

    def misses(logs: np.ndarray) -> np.ndarray:
        stock = scaled(logs)
        by_fleet = stock.quantities(year.biology)["fleet_catch"]
        medians = np.median(by_fleet, 0)
        actual = np.where(np.isnan(shares), medians, medians / medians.sum())
        total = by_fleet.sum(1) if target.kind == "catchval" else stock.mean_over_ages(stock.f)
        return np.log(np.append(actual[is_set] / wanted[is_set], np.median(total) / target.value))

    bounds = -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR
    solution = least_squares(misses, np.zeros(is_set.sum() + 1), bounds=bounds, gtol=1e-12)
    is_missed = np.abs(solution.fun).max() > 100 * TOLERANCE
    return Outcome(
        scaled(solution.x), float(is_missed), "no F gives the fleets those shares and catches"
    )


def meet(replicates: Replicates, target: Target, year: Year) -> Outcome:
    """Return the replicates with F scaled to the target, or as near to it as possible."""
    if target.kind == "fscale":
        return Outcome(replicates.scaled(target.value))
    replicates = replicates.reopened()
    if target.kind in ("fval", "cw_f"):
        f = replicates.f
        level = (
            replicates.mean_over_ages(f)
            if target.kind == "fval"
            else f @ np.array(year.weights_of_f)
        )
        outcome = Outcome(replicates.scaled(target.value / np.median(level)))
    else:
        outcome = _in_weight(replicates, target, year)
    if target.by_fleet is None or outcome.missed or not target.value:
        return outcome
    return _shared_among_fleets(outcome.replicates, target, year)
