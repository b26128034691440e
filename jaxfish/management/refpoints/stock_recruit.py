"""EqSim's stock-recruit curves, fitted to the pairs and to bootstrap samples of them.

Log recruitment is normal about the log of the curve. Each curve is a factor `a` times a shape with one
parameter `b`, so only `b` has to be found. A sample is a row of counts, which say how often each pair is in
it, and all the samples are fitted at once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfish.management.refpoints.segmented import ByPair, BySample, Counts, best_breakpoint
from jaxfish.management.refpoints.settings import FIXED_BREAKPOINT, SEGMENTED
from jaxfish.population.absolute_recruitment import ABSOLUTE_CURVES

# Of two curves that fit equally well the earlier is chosen, so that recruitment has a ceiling if it can.
CURVES = {
    FIXED_BREAKPOINT: ABSOLUTE_CURVES[61],
    SEGMENTED: ABSOLUTE_CURVES[61],
    "Bevholt": ABSOLUTE_CURVES[2],
    "Ricker": ABSOLUTE_CURVES[1],
}
"""The curves by EqSim's names."""
_TIE = 1e-9  # A smaller difference in log likelihood is rounding.
_LEAST_SIGMA = 1e-8
_LOG_HALF_SATURATION = np.linspace(-12, 12, 481)  # These are logs of b times the median SSB.


class Pairs(NamedTuple):
    """Spawning biomass and the recruits that it gave, by the year of spawning in rising order.

    `is_fitted` marks the pairs to which the curves are fitted.
    """

    years: Int[np.ndarray, " pair"]
    ssb: Float[np.ndarray, " pair"]
    recruits: Float[np.ndarray, " pair"]
    is_fitted: Bool[np.ndarray, " pair"]

    def fitted(self) -> "Pairs":
        """Return only the pairs to which the curves are fitted."""
        return Pairs(*(x[self.is_fitted] for x in self))


class CurveFits(NamedTuple):
    """A fitted curve for each sample. `model` is the curve's position in `CURVES`."""

    model: Int[np.ndarray, " sample"]
    a: BySample
    b: BySample
    sigma: BySample
    log_likelihood: BySample

    def recruits(self, ssb: Float[np.ndarray, " point"]) -> Float[np.ndarray, "sample point"]:
        """Return the median recruitment of each sample's curve."""
        medians = np.zeros((len(self.a), len(ssb)))
        for number, curve in enumerate(CURVES.values()):
            rows = self.model == number
            medians[rows] = curve.recruits({"a": self.a[rows, None], "b": self.b[rows, None]}, ssb)
        return medians


def _mean(values: np.ndarray, counts: Counts) -> BySample:
    return (values * counts).sum(-1) / counts.sum(-1)


def _log_excess(name: str, pairs: Pairs, b: BySample) -> Float[np.ndarray, "sample pair"]:
    """Return log recruitment less the log of the curve with a = 1, at each of these values of b."""
    shape = CURVES[name].recruits({"a": np.ones(()), "b": b[:, None]}, pairs.ssb)
    return np.log(pairs.recruits) - np.log(np.maximum(shape, np.finfo(float).tiny))


def _ricker_b(pairs: Pairs, counts: Counts) -> BySample:
    """Regress log(R / S) on S. The slope is -b, and b cannot be negative."""
    centred = pairs.ssb - _mean(pairs.ssb, counts)[:, None]
    covariance = _mean(centred * np.log(pairs.recruits / pairs.ssb), counts)
    variance = _mean(centred**2, counts)
    has_spread = variance > (1e-9 * pairs.ssb.max()) ** 2
    return np.maximum(-covariance / np.where(has_spread, variance, np.inf), 0.0)


def _beverton_holt_b(pairs: Pairs, counts: Counts) -> BySample:
    """Search a grid of log b, and refine the best point by a parabola through its neighbours."""
    grid = _LOG_HALF_SATURATION - np.log(np.median(pairs.ssb))
    excess = _log_excess("Bevholt", pairs, np.exp(grid))
    excess -= excess.mean(1, keepdims=True)
    squares = counts @ excess.T**2 - (counts @ excess.T) ** 2 / counts.sum(1, keepdims=True)
    best = squares.argmin(1).clip(1, len(grid) - 2)
    left, middle, right = (squares[np.arange(len(best)), best + step] for step in (-1, 0, 1))
    curvature = np.maximum(left - 2 * middle + right, 1e-300)
    shift = np.clip(left - right, -2 * curvature, 2 * curvature) / (2 * curvature)
    return np.exp(grid[best] + shift * (grid[1] - grid[0]))


class Breakpoints(NamedTuple):
    """How the breakpoints are found: the fixed one is `blim`, and the fitted one comes from `search`."""

    blim: float = np.nan
    search: Callable[[ByPair, ByPair, Counts], BySample] = best_breakpoint


def _fitted_b(name: str, pairs: Pairs, counts: Counts, breakpoints: Breakpoints) -> BySample:
    if name == FIXED_BREAKPOINT:
        return np.full(len(counts), breakpoints.blim)
    if name == SEGMENTED:
        return breakpoints.search(pairs.ssb, pairs.recruits, counts)
    return {"Bevholt": _beverton_holt_b, "Ricker": _ricker_b}[name](pairs, counts)


def fit_curve(
    name: str, pairs: Pairs, counts: Counts | None, breakpoints: Breakpoints | None = None
) -> CurveFits:
    """Fit one curve by maximum likelihood to each sample of the fitted pairs, or else to those pairs."""
    pairs = pairs.fitted()
    counts = np.ones((1, len(pairs.ssb))) if counts is None else counts
    b = _fitted_b(name, pairs, counts, breakpoints or Breakpoints())
    excess = _log_excess(name, pairs, b)
    log_a = _mean(excess, counts)
    sigma = np.maximum(_mean((excess - log_a[:, None]) ** 2, counts) ** 0.5, _LEAST_SIGMA)
    log_likelihood = -counts.sum(1) * (np.log(sigma) + (1 + np.log(2 * np.pi)) / 2)
    model = np.full(len(b), [*CURVES].index(name))
    return CurveFits(model, np.exp(log_a), b, sigma, log_likelihood)


def bootstrap_counts(pairs: Pairs, samples: int, rng: np.random.Generator) -> Counts:
    """Draw balanced bootstrap samples of the fitted pairs, in which all the pairs are used equally often."""
    size = int(pairs.is_fitted.sum())
    cells = rng.permutation(np.tile(np.arange(size), samples)).reshape(samples, size)
    cells += size * np.arange(samples)[:, None]
    return np.bincount(cells.ravel(), minlength=cells.size).reshape(samples, size).astype(float)


def best_curves(
    names: Sequence[str], pairs: Pairs, counts: Counts, breakpoints: Breakpoints
) -> CurveFits:
    """Fit each of these curves to each sample, and keep the one of highest likelihood."""
    best, *others = (
        fit_curve(name, pairs, counts, breakpoints) for name in CURVES if name in names
    )
    for other in others:
        wins = other.log_likelihood > best.log_likelihood + _TIE
        best = CurveFits(*(np.where(wins, x, y) for x, y in zip(other, best, strict=True)))
    return best


def autocorrelation(fits: CurveFits, pairs: Pairs) -> BySample:
    """Return the correlation of successive residuals about each curve, in all the pairs as EqSim has it."""
    residuals = np.log(pairs.recruits / np.maximum(fits.recruits(pairs.ssb), np.finfo(float).tiny))
    (rows,) = np.nonzero(np.diff(pairs.years) == 1)
    if len(rows) < 3:
        return np.zeros(len(residuals))
    earlier, later = (
        x - x.mean(1, keepdims=True) for x in (residuals[:, rows], residuals[:, rows + 1])
    )
    scale = np.sqrt((earlier**2).sum(1) * (later**2).sum(1))
    return ((earlier * later).sum(1) / np.where(scale > 0, scale, np.inf)).clip(-1, 1)
