"""Blim by each of ICES's stock types, and the type that the stock-recruit pairs suggest."""

from typing import NamedTuple

import numpy as np

from jaxfish.management.refpoints import stock_recruit
from jaxfish.management.refpoints.segmented import Counts
from jaxfish.management.refpoints.settings import FIXED_BREAKPOINT, SEGMENTED, StockType
from jaxfish.management.refpoints.stock_recruit import Pairs

Z_ONE_SIDED = 1.645  # This is the 95th percentile of a normal distribution, as ICES rounds it.
USUAL_SIGMA = 0.2
WITHOUT_BLIM: tuple[StockType, ...] = (4, 6)
_CHI_SQUARED_95 = 3.84
_AT_END = 1e-6  # A breakpoint this close to an end of the range of SSB is at that end.
_LOW_SHARE, _LOWEST_GOOD = 0.25, 3


class Candidate(NamedTuple):
    """The Blim of one stock type.

    Attributes:
        pattern: What the pairs of such a stock show.
        basis: How its Blim is found.
        interval: The 95% bootstrap interval, if Blim is a fitted parameter.
    """

    blim: float
    pattern: str
    basis: str
    interval: tuple[float, float] = (np.nan, np.nan)


def bpa_factor(sigma: float) -> float:
    """Return Bpa over Blim, given the standard error of log SSB in the last year."""
    return float(np.exp(Z_ONE_SIDED * sigma))


def _breakpoint(pairs: Pairs) -> float:
    return float(stock_recruit.fit_curve(SEGMENTED, pairs, None).b[0])


def candidates(
    pairs: Pairs, counts: Counts, large_percentile: float, sigma: float
) -> dict[StockType, Candidate]:
    """Return the Blim of each stock type. Only the segmented regression leaves out the unfitted pairs.

    Types 4 and 6 have no Blim. Their Bpa is Bloss, and a stand-in for Blim is the usual distance below that.
    """
    ssb, recruits = pairs.ssb, pairs.recruits
    bloss, large = ssb.min(), recruits >= np.percentile(recruits, large_percentile)
    good = np.sort(ssb[recruits > np.median(recruits)])[:_LOWEST_GOOD]
    low, high = np.quantile(stock_recruit.fit_curve(SEGMENTED, pairs, counts).b, [0.025, 0.975])
    stand_in = bloss / bpa_factor(sigma)
    below_bloss = "A stand-in, since Bpa is Bloss and there is no Blim"
    return {
        1: Candidate(
            ssb[large].min(),
            "Spasmodic recruitment",
            f"The lowest SSB that gave recruitment at or above its percentile {large_percentile:g}",
        ),
        2: Candidate(
            _breakpoint(pairs),
            "A wide range of SSB, with recruitment impaired at the low end",
            "The breakpoint of the segmented regression",
            (low, high),
        ),
        3: Candidate(
            pairs.fitted().ssb.max(), "Recruitment rises with SSB throughout", "The highest SSB"
        ),
        4: Candidate(stand_in, "Recruitment rises as SSB falls", below_bloss),
        5: Candidate(
            bloss, "No impairment, or no clear relation", "Bloss, the lowest SSB of the pairs"
        ),
        6: Candidate(stand_in, "A narrow range of SSB, without impairment", below_bloss),
        "empirical": Candidate(
            good.mean() if len(good) else np.nan,
            "Any",
            "The mean of the three lowest SSBs that gave recruitment above the median",
        ),
    }


def shows_impairment(pairs: Pairs) -> bool:
    """Return whether the segmented regression fits better than a level line, by a likelihood ratio test."""
    level = stock_recruit.Breakpoints(pairs.ssb.min())
    segmented = stock_recruit.fit_curve(SEGMENTED, pairs, None).log_likelihood[0]
    constant = stock_recruit.fit_curve(FIXED_BREAKPOINT, pairs, None, level).log_likelihood[0]
    return bool(2 * (segmented - constant) > _CHI_SQUARED_95)


def suggested_type(pairs: Pairs) -> tuple[StockType, str]:
    """Return the type that the place of the breakpoint suggests, and the reason as a clause."""
    ssb, breakpoint_ = pairs.fitted().ssb, _breakpoint(pairs)
    if breakpoint_ >= ssb.max() * (1 - _AT_END):
        return 3, "the segmented regression rises through all the fitted SSBs"
    if breakpoint_ > ssb.min() * (1 + _AT_END):
        return 2, "the breakpoint of the segmented regression lies within the fitted SSBs"
    level = "the segmented regression is level through all the fitted SSBs"
    if (pairs.ssb < pairs.ssb.max() / 2).mean() < _LOW_SHARE:
        return 6, f"{level}, and less than a quarter of the SSBs are under half the highest"
    return 5, level
