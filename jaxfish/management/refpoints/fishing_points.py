"""Read the F reference points from long-term curves, as working groups read them from EqSim's.

Every function gives a value for each row of a curve, so the first is the estimate and the others show its
Monte Carlo error. A point beyond the highest F is infinite, and one that is not found otherwise is NaN.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfish.management.refpoints.long_term import Curve, LongTerm

Samples = Float[np.ndarray, " sample"]
SHARE_OF_MSY, ACCEPTED_RISK = 0.95, 0.05
_SPAN, _FEWEST_NEIGHBOURS, _POINTS = 0.2, 5, 1000


def _local_quadratics(x: Float[np.ndarray, " f"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices that give the value and the slope of a tricube-weighted quadratic at each `x`."""
    offsets = x - x[:, None]
    neighbours = max(int(_SPAN * len(x) + 1e-9), _FEWEST_NEIGHBOURS)
    reach = np.sort(abs(offsets), 1)[:, neighbours - 1, None]
    offsets /= reach
    design = np.stack([np.ones_like(offsets), offsets, offsets**2], 1)
    weighted = design * ((1 - np.minimum(abs(offsets), 1) ** 3) ** 3)[:, None]
    coefficients = np.linalg.solve(weighted @ design.swapaxes(1, 2), weighted)
    return coefficients[:, 0], coefficients[:, 1] / reach


def loess_weights(
    x: Float[np.ndarray, " f"], at: Float[np.ndarray, " point"]
) -> Float[np.ndarray, "point f"]:
    """Return the matrix that smooths values at `x` as R's `loess` does, with a span of 0.2.

    The span is never fewer than five values. R fits only at the vertices of a tree, which here are the `x`,
    and joins the fits by cubic Hermite interpolation. On a flat yield curve, that can move FMSY by 0.004.
    """
    values, slopes = _local_quadratics(x)
    left = np.searchsorted(x, at).clip(1, len(x) - 1) - 1
    width = np.diff(x)[left, None]
    t = (at - x[left])[:, None] / width
    from_left = (1 + 2 * t) * values[left] + t * width * slopes[left]
    from_right = (3 - 2 * t) * values[left + 1] + (t - 1) * width * slopes[left + 1]
    return (1 - t) ** 2 * from_left + t**2 * from_right


def at_f(f: np.ndarray, curve: Curve, wanted: Samples) -> Samples:
    """Interpolate each row of a curve linearly at its own F. The result is NaN beyond the grid."""
    right = np.searchsorted(f, wanted).clip(1, len(f) - 1)
    rows, is_inside = np.arange(len(curve)), (wanted >= f[0]) & (wanted <= f[-1])
    share = np.where(is_inside, (wanted - f[right - 1]) / (f[right] - f[right - 1]), np.nan)
    return (1 - share) * curve[rows, right - 1] + share * curve[rows, right]


def _last(holds: Bool[np.ndarray, "sample f"]) -> np.ndarray:
    return holds.shape[1] - 1 - holds[:, ::-1].argmax(1)


def f_at_risk(run: LongTerm, level: float) -> Samples:
    """Return the F at which the risk passes `level`, after the highest F at which it is lower."""
    is_lower, rows = run.risk < level, np.arange(len(run.risk))
    left = _last(is_lower).clip(max=len(run.f) - 2)
    before, after = run.risk[rows, left], run.risk[rows, left + 1]
    share = (level - before) / np.where(after > before, after - before, np.nan)
    f = run.f[left] + share * np.diff(run.f)[left]
    return np.where(is_lower[:, -1], np.inf, np.where(is_lower.any(1), f, np.nan))


class MsyRange(NamedTuple):
    """FMSY and the ends of its range."""

    fmsy: Samples
    fmsy_lower: Samples
    fmsy_upper: Samples


class YieldCurve:
    """The median yield of a simulation without a trigger, smoothed on a fine grid of F."""

    def __init__(self, run: LongTerm) -> None:
        self.run, self.f = run, np.linspace(run.f[0], run.f[-1], _POINTS)
        self._weights = loess_weights(run.f, self.f)
        with np.errstate(invalid="ignore"):
            self.smooth = run.median_yield @ self._weights.T

    def _f_of(self, point: np.ndarray, is_found: np.ndarray) -> Samples:
        inside = np.where(is_found & (point > 0), self.f[point], np.nan)
        return np.where(is_found & (point == _POINTS - 1), np.inf, inside)

    def _range_at(self, level: Samples) -> tuple[Samples, Samples]:
        reaches = self.smooth >= SHARE_OF_MSY * level[:, None]
        is_found = reaches.any(1)
        return self._f_of(reaches.argmax(1), is_found), self._f_of(_last(reaches), is_found)

    @property
    def msy(self) -> Samples:
        """The highest smoothed yield."""
        return self.smooth.max(1)

    @property
    def unsmoothed_fmsy(self) -> Samples:
        """The simulated F of the highest yield, which is infinite if it is the last."""
        best = self.run.median_yield.argmax(1)
        return np.where(best == len(self.run.f) - 1, np.inf, self.run.f[best])

    def median_ssb(self, f: float) -> float:
        """Return the smoothed median SSB at this F."""
        return float(np.interp(f, self.f, self._weights @ self.run.ssb[1], np.nan, np.nan))

    def unconstrained(self) -> MsyRange:
        """Return the F of the highest smoothed yield, and those of 95% of the highest unsmoothed yield."""
        fmsy = self._f_of(self.smooth.argmax(1), np.isfinite(self.msy))
        lower, upper = self._range_at(self.run.median_yield.max(1))
        return MsyRange(fmsy, np.where(np.isinf(fmsy), np.nan, lower), upper)

    def capped(self, fp05: Samples) -> MsyRange:
        """Return the range with no F above Fp05. A capped FMSY has its own lower end."""
        free = self.unconstrained()
        fmsy = np.minimum(free.fmsy, fp05)
        lower, _ = self._range_at(at_f(self.f, self.smooth, fmsy))
        lower = np.where(np.isnan(fmsy), np.nan, np.where(fp05 < free.fmsy, lower, free.fmsy_lower))
        return MsyRange(fmsy, lower, np.minimum(free.fmsy_upper, fp05))


def standard_error(samples: Samples) -> float:
    """Return the Monte Carlo error of the estimate in the first row, or NaN if most samples lack a value."""
    values = samples[1:][np.isfinite(samples[1:])]
    if not np.isfinite(samples[0]) or 2 * len(values) < len(samples):
        return np.nan
    return float((values - samples[0]).std(ddof=1))
