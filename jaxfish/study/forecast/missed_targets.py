"""Sentences that say which targets of a forecast were missed, and why."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfish.data.checks import spans
from jaxfish.management.targets import Miss
from jaxfish.study.forecast.replicates import Target

SERIOUS_SHARE = 0.05  # A target that more of the replicates miss is also listed as a problem.
_CAUSES = {
    Miss.F: "that F is higher than max_f allows",
    Miss.CATCH: "the stock cannot supply that catch, even at max_f",
    Miss.BIOMASS_LOW: "the next year's biomass is lower even without fishing",
    Miss.BIOMASS_HIGH: "the next year's biomass is higher even at max_f",
    Miss.BIOMASS_CONFLICT: (
        "fish spawn during the year, and the F that it needs conflicts with a neighbouring year's target"
    ),
    Miss.NO_REFERENCE_POINT: "yield has no maximum, so FMSY does not exist",
}


class Missed(NamedTuple):
    """What one option missed. `share` is the highest share of the replicates in any year."""

    remark: str
    share: float


def _percent(share: float) -> str:
    """Return a share of the replicates in words, without rounding it to none or to all."""
    if 0.995 <= share < 1:
        return "over 99%"
    return "under 1%" if share < 0.005 else f"{share:.0%}"


def _sentences(shares: np.ndarray, targets: Sequence[Target], years: np.ndarray) -> Iterator[str]:
    for miss, cause in _CAUSES.items():
        rows = np.flatnonzero(shares[:, miss])
        if not rows.size:
            continue
        named = {"{} = {:g}".format(*next(iter(targets[int(row)].items()))) for row in rows}
        subject = f"The target {named.pop()}" if len(named) == 1 else "The target"
        missed = f"{subject} of {spans(years[rows])} was not met"
        first, worst = rows[0], shares[:, miss].argmax()
        at_first, at_worst = _percent(shares[first, miss]), _percent(shares[worst, miss])
        if shares[rows, miss].min() == 1:
            yield f"{missed}, because {cause}."
        elif at_first == at_worst:
            bound = "up to " if len({*map(_percent, shares[rows, miss])}) > 1 else ""
            yield f"{missed} in {bound}{at_worst} of the replicates, because {cause}."
        else:
            yield (
                f"{missed} in {at_first} of the replicates at first, and in {at_worst} by "
                f"{years[worst]}, because {cause}."
            )


def missed(shares: np.ndarray, targets: Sequence[Target], years: np.ndarray) -> Missed:
    """Return what was missed, from the share of the replicates by year and `Miss`."""
    highest = shares[:, Miss.NONE + 1 :].sum(1).max(initial=0.0)
    return Missed(" ".join(_sentences(shares, targets, years)), float(highest))


def intermediate_problems(
    shares: np.ndarray, targets: Sequence[Target], years: np.ndarray, last_catch: float
) -> Iterator[str]:
    """Yield a problem for each intermediate year whose target many replicates miss."""
    for row, target in enumerate(targets):
        remark, share = missed(shares[row : row + 1], [target], years[row : row + 1])
        if share <= SERIOUS_SHARE:
            continue
        if "catch" not in target:
            yield f"Intermediate year: {remark} Every option starts from what was done instead."
            continue
        yield (
            f"In {share:.0%} of the replicates the stock cannot supply the intermediate catch of "
            f"{target['catch']:g} in {years[row]}, so it is fished as hard as max_f allows, and every "
            f"option starts from what is left. The last recorded catch was {last_catch:.4g}. "
            "Are both in the same unit?"
        )
