"""The sentences that say why a reference point is missing, or should be read with care."""

import math
from collections.abc import Iterator

import numpy as np

from jaxfish.management.advice.points import POINTS
from jaxfish.management.refpoints.biomass_limit import WITHOUT_BLIM, shows_impairment
from jaxfish.management.refpoints.fishing_points import ACCEPTED_RISK, f_at_risk
from jaxfish.results.rounding import decimals_for
from jaxfish.workflows.refpoints.estimate import Estimation, Point

_FEWEST_STEPS = 4  # FMSY should be this many steps along the grid, for the smoother to resolve it.
_SMOOTHING_STEPS = 1.5  # Smoothing should move FMSY by fewer steps than this.
_LARGE_ERROR = 0.05  # This is a Monte Carlo error as a share of the point.
_FEW_PAIRS, _BEYOND_OBSERVED, _WIDE_INTERVAL = 15, 2.0, 2.0


def off_grid(point: Point, f: np.ndarray) -> str:
    """Return why a point has no value, or nothing if it has one."""
    if math.isinf(point.estimate):
        return f"It is above {f[-1]:.3g}, the highest F that was simulated."
    if math.isnan(point.estimate):
        return f"It was not found among the Fs that were simulated, from {f[0]:.3g} to {f[-1]:.3g}."
    return ""


def _missing(estimation: Estimation, names: tuple[str, ...]) -> Iterator[str]:
    for name, point in ((x, estimation.points[x]) for x in names):
        if reason := off_grid(point, estimation.f):
            can_widen = math.isinf(point.estimate) or estimation.f[0] > 0
            remedy = " Set Fscan to a wider range." if can_widen else ""
            yield f"{POINTS[name]} has no estimate. {reason}{remedy}"


def missing_limits(estimation: Estimation) -> Iterator[str]:
    """Yield a sentence if Flim or Fp05 has no estimate. FMSY may still be sound, and advice needs neither."""
    yield from _missing(estimation, ("flim", "fp05"))


def failures(estimation: Estimation) -> Iterator[str]:
    """Yield each reason why the points cannot be used for advice."""
    if not estimation.history.converged:
        yield "The fit did not converge, so nothing here is reliable."
    if broken := max(run.broken for run in estimation.runs.values()):
        yield f"The simulated stock was not a number in {broken} replicates."
    risk, f = estimation.runs["rule"].risk[0], estimation.f
    if f[0] == 0 and risk.min() >= ACCEPTED_RISK and "fp05" not in estimation.held:
        yield (
            f"Even without fishing, SSB is below Blim in {risk[0]:.0%} of years, so no F is precautionary. "
            "Check Blim, and the years of recruitment and biology."
        )
    yield from _missing(estimation, ("fmsy", "fmsy_lower", "fmsy_upper"))


def _weight(x: float) -> str:
    return f"{x:,.{decimals_for(x)}f}"


def _of_blim(estimation: Estimation) -> Iterator[str]:
    kind, pairs = estimation.stock_type, estimation.history.pairs
    if estimation.type_reason:
        yield (
            f"The stock is taken to be of type {kind}, because {estimation.type_reason}. The type is the "
            "working group's judgement, so look at the stock-recruit plot, and set stock_type or blim."
        )
    if kind in WITHOUT_BLIM:
        yield (
            f"A stock of type {kind} has no Blim. Risk is measured against a stand-in, which is as far below "
            "Bpa as Blim would be."
        )
    if kind in (2, 3) and not shows_impairment(pairs):
        yield (
            "Recruitment that does not depend on SSB fits the pairs nearly as well as the segmented "
            f"regression. Type 5 would put Blim at {_weight(estimation.candidates[5].blim)}."
        )
    low, high = estimation.candidates[2].interval
    if kind == 2 and high > _WIDE_INTERVAL * low:
        yield (
            f"The pairs determine the breakpoint poorly: its 95% interval is from {_weight(low)} to "
            f"{_weight(high)}. No Monte Carlo error includes that doubt."
        )
    stock = estimation.history.stock
    latest = stock.ssb()[stock.years == stock.last_catch_year][0]
    if latest < pairs.ssb.min():
        yield (
            f"SSB in {stock.last_catch_year} is {_weight(latest)}, which is below that of every pair. Its "
            "recruits are not known yet, so it is not on the plot and is not Bloss."
        )
    if (count := int(pairs.is_fitted.sum())) < _FEW_PAIRS:
        yield f"The stock-recruit curves rest on only {count} pairs."


def _of_fishing_points(estimation: Estimation) -> Iterator[str]:
    points = {name: x.estimate for name, x in estimation.points.items()}
    fmsy, f = points["fmsy"], estimation.f
    if "fmsy" not in estimation.held and (f < fmsy).sum() < _FEWEST_STEPS and fmsy > 0:
        yield "FMSY lies within the first few steps of F, so it is coarse. Set a finer Fscan."
    unsmoothed = min(float(estimation.yield_curve.unsmoothed_fmsy[0]), points["fp05"])
    is_distorted = abs(fmsy - unsmoothed) > _SMOOTHING_STEPS * np.diff(f).max()
    if is_distorted and math.isfinite(fmsy + unsmoothed) and "fmsy" not in estimation.held:
        yield (
            f"Without EqSim's smoothing, FMSY would be {unsmoothed:.3f}. The yield curve is very flat, or "
            "the smoother overshoots where the stock collapses. Try an Fscan that ends before the collapse."
        )
    precautionary = f_at_risk(estimation.runs["rule"], ACCEPTED_RISK)[0]
    for name in ("fmsy", "fmsy_upper", "fp05"):
        if name in estimation.held and points[name] > precautionary:
            yield (
                f"{POINTS[name]} is held at {points[name]:g}, but the risk to Blim passes 5% at "
                f"{precautionary:.3f}."
            )
    if fmsy > points["flim"]:
        yield "FMSY is above Flim, so only the rule's reduction of F keeps the stock above Blim."
    ssb, highest = estimation.yield_curve.median_ssb(fmsy), estimation.history.pairs.ssb.max()
    if ssb > _BEYOND_OBSERVED * highest:
        yield (
            f"The median SSB at FMSY is {ssb / highest:,.1f} times the highest of the pairs, so FMSY rests "
            "on recruitment and growth far outside what has been seen."
        )
    noisy = (
        x for x, point in estimation.points.items() if point.se > _LARGE_ERROR * point.estimate
    )
    if names := ", ".join(POINTS[x] for x in noisy):
        yield f"The Monte Carlo error is over 5% of {names}. Raise nsamp."


def cautions(estimation: Estimation) -> Iterator[str]:
    """Yield what the reader should weigh before agreeing the points."""
    yield from missing_limits(estimation)
    yield from _of_blim(estimation)
    yield from _of_fishing_points(estimation)
