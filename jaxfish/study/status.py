"""Stock status in a sentence or two."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxfish.study.result import Block

NOT_CONVERGED = "The fit did not converge, so it says nothing reliable about the stock's status."
QUADRANTS = {
    "both": (True, True),
    "overfished": (True, False),
    "overfishing": (False, True),
    "neither": (False, False),
}
"""Of the Kobe plot: whether the stock is below its reference point, and whether fishing is above."""


class Yardstick(NamedTuple):
    """The two series that give a stock's status, and the reference points that they are ratios to."""

    stock: str
    fishing: str
    stock_point: str
    fishing_point: str


def spr_target(estimates: Iterable[str]) -> str | None:
    """The first spawning potential ratio that is reported, such as `40%`."""
    return next((name[6:-1] for name in estimates if name.startswith("F_SPR[")), None)


def yardstick(series: Collection[str], estimates: Iterable[str]) -> Yardstick:
    """MSY's, unless the result also sets the stock against a spawning potential ratio."""
    target = spr_target(estimates)
    if "b_bspr" in series and target:
        return Yardstick("b_bspr", "f_fspr", f"SSB{target}", f"F{target}")
    return Yardstick("b_bmsy", "f_fmsy", "SSBMSY" if "SSBMSY" in estimates else "BMSY", "FMSY")


def _against_one(reference: str, estimate: float, lower: float, upper: float) -> str:
    side = "below" if estimate < 1 else "above"
    return f"{estimate:.2f} times {reference} (95% interval {lower:.2f} to {upper:.2f}), " + (
        f"clearly {side} it" if upper < 1 or lower > 1 else "and could be on either side of it"
    )


def percent(share: float) -> str:
    """A probability from some thousand draws, which cannot show that anything is certain."""
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"


def status(
    series: Sequence[Block],
    estimates: Collection[str],
    converged: bool,
    kobe: Mapping[str, float] | None = None,
) -> str | None:
    """The last biomass and fishing pressure beside their reference points, if the model has them."""
    if not converged:
        return NOT_CONVERGED
    last = {block.name: block.numbers[-1] for block in series}
    by, sentences = yardstick(last, estimates), []
    if by.stock in last:
        year, *ratio = last[by.stock]
        if math.isnan(ratio[0]):
            return f"No level of fishing within reach gives {by.fishing_point}, so the status is unknown."
        what = "Biomass at the start of" if by.stock_point == "BMSY" else "Spawning biomass in"
        sentences.append(f"{what} {year:.0f} was {_against_one(by.stock_point, *ratio)}.")
    if by.fishing in last:
        year, *ratio = last[by.fishing]
        fished = f"Fishing pressure in {year:.0f} was {_against_one(by.fishing_point, *ratio)}."
        sentences.append(fished if ratio[0] else f"Nothing was caught in {year:.0f}.")
    if kobe:
        low, high = (percent(kobe["both"] + kobe[x]) for x in ("overfished", "overfishing"))
        sentences.append(
            f"For {kobe['year']}, the probability that the stock was below {by.stock_point} is {low}, "
            f"and that fishing was above {by.fishing_point} is {high}."
        )
    return " ".join(sentences) or None
