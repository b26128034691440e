"""Sentences that say which targets of a forecast were missed, and why."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfish.management.targets import BIOMASS_KINDS, SERIOUS_SHARE, Miss
from jaxfish.results.status import percent
from jaxfish.workflows.forecast.replicates import Target

_CAUSES = {
    Miss.F: "that F is higher than max_f allows",
    Miss.CATCH: "the stock cannot supply that catch, even at max_f",
    Miss.BIOMASS_LOW: "the biomass is lower even without fishing in the year before",
    Miss.BIOMASS_HIGH: "the biomass is higher even after a year at max_f",
    Miss.BIOMASS_CONFLICT: (
        "fish spawn during the year, and the F that the targets around it need leaves it out of reach"
    ),
    Miss.NO_REFERENCE_POINT: "yield has no maximum, so FMSY does not exist",
}


class Missed(NamedTuple):
    """What one option missed. `share` is the highest share of the replicates in any year."""

    remark: str
    share: float


def _in_replicates(share: float) -> str:
    """Return the phrase for a share of the replicates, which is empty if it is all of them."""
    return "" if share > 1 - 1e-9 else f" in {percent(share)} of the replicates"


def _describe(target: Target, year: int) -> str:
    """Return a target in words, with the year in which it is measured."""
    ((kind, value),) = target.items()
    return f"{kind} = {value:,.7g} for {year + (kind in BIOMASS_KINDS)}"


def _sentence(shares: np.ndarray, target: Target, year: int) -> str:
    """Return what was missed in one year, from the shares of the replicates by `Miss`."""
    causes = sorted((x for x in _CAUSES if shares[x]), key=lambda x: -shares[x])
    where = _in_replicates(shares[Miss.NONE + 1 :].sum())
    because = ", or because ".join(_CAUSES[x] for x in causes)
    return f"The target {_describe(target, year)} was not met{where}, because {because}."


def missed(shares: np.ndarray, targets: Sequence[Target], years: np.ndarray) -> Missed:
    """Return what was missed, from the share of the replicates by year and `Miss`.

    The remark is on the first year, and then on the later year in which most replicates miss.
    """
    by_year = shares[:, Miss.NONE + 1 :].sum(1)
    sentences = [_sentence(shares[0], targets[0], years[0])] if by_year[0] else []
    if count := np.count_nonzero(by_year[1:]):
        worst = 1 + int(by_year[1:].argmax())
        sentences = sentences or ["The first year's target was met."]
        sentences.append(_sentence(shares[worst], targets[worst], years[worst]))
        if count > 1:
            sentences.append(f"That is the worst of {count} later years with a miss.")
    return Missed(" ".join(sentences), float(by_year.max()))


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
