"""Statistics of the lengths in a catch, and ICES's length-based indicators.

The numbers in each length class lie along the last axis. All but `indicators` also take JAX's arrays.
"""

import numpy as np
from jaxtyping import Float

from jaxfish.management.category_3.equations import array_module
from jaxfish.population.arrays import NumberOrArray, NumpyOrJax

Classes = Float[NumpyOrJax, " length"]
Numbers = Float[NumpyOrJax, "*year length"]
USUAL_M_OVER_K = 1.5
_PERCENTILES = {"l25": 0.25, "lmed": 0.5, "l75": 0.75, "l90": 0.9, "l95": 0.95}
_LARGEST_SHARE, _MEGA_SPAWNERS = 0.05, 1.1
_TOLERANCE = 1e-9  # This relative margin keeps a tie from depending on the unit.


def length_at_first_capture(classes: Classes, numbers: Numbers) -> NumpyOrJax:
    """Return Lc, the lowest class with at least half the numbers of the fullest, or NaN without fish."""
    xp, most = array_module(classes, numbers), numbers.max(-1)
    is_full = numbers >= (0.5 - _TOLERANCE) * most[..., None]
    return xp.where(most > 0, xp.where(is_full, classes, xp.inf).min(-1), xp.nan)


def mean_length(classes: Classes, numbers: Numbers, lc: NumberOrArray) -> NumpyOrJax:
    """Return Lmean, the mean length of the classes at or above Lc, or NaN if they have no fish."""
    xp = array_module(classes, numbers, lc)
    counted = xp.where(classes >= (1 - _TOLERANCE) * xp.asarray(lc)[..., None], numbers, 0.0)
    total = counted.sum(-1)
    return xp.where(
        total > 0, (counted * classes).sum(-1) / xp.where(total > 0, total, 1.0), xp.nan
    )


def reference_length(
    lc: NumberOrArray,
    linf: NumberOrArray,
    m_over_k: NumberOrArray = USUAL_M_OVER_K,
    f_over_m: NumberOrArray = 1.0,
) -> NumberOrArray:
    """Return LF=M, Beverton and Holt's mean length above Lc in a stock at equilibrium with this F/M.

    It is (Linf + Lc Z/k) / (1 + Z/k), which at the defaults is 0.75 Lc + 0.25 Linf.
    """
    z_over_k = m_over_k * (1 + f_over_m)
    return (linf + z_over_k * lc) / (1 + z_over_k)


def _mean_of_largest(midpoints: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the mean length of the largest 5%, which are whole classes from the top and part of the next.

    As in ICES's own program, that part is found from cumulative shares that are rounded to five decimals.
    """
    from_top = shares[:, ::-1].cumsum(1).round(5)
    parts = np.diff(np.minimum(from_top, _LARGEST_SHARE), prepend=0.0)
    taken = np.where(from_top <= _LARGEST_SHARE, shares[:, ::-1], parts)
    return taken @ midpoints[::-1] / taken.sum(1)


def indicators(
    midpoints: Float[np.ndarray, " length"],
    numbers: Float[np.ndarray, "year length"],
    weights: Float[np.ndarray, "year length"],
    linf: float,
    lmat: float,
    m_over_k: float = USUAL_M_OVER_K,
    f_over_m: float = 1.0,
) -> dict[str, Float[np.ndarray, " year"]]:
    """Return each year's length-based indicators, and their ratios to their reference lengths.

    Every year must have some fish. An unknown `lmat`, or a fish's unknown weight, is NaN, and so is
    whatever depends on it.
    """
    shares = numbers / numbers.sum(1, keepdims=True)
    lc = np.asarray(length_at_first_capture(midpoints, numbers))
    lopt, biomass = linf * 3 / (3 + m_over_k), np.where(numbers > 0, numbers * weights, 0.0)
    values = {
        "lc": lc,
        **{
            name: midpoints[(shares.cumsum(1) >= level - _TOLERANCE).argmax(1)]
            for name, level in _PERCENTILES.items()
        },
        "lmean": np.asarray(mean_length(midpoints, numbers, lc)),
        "lmax5": _mean_of_largest(midpoints, shares),
        "lmaxy": np.where(biomass.sum(1) > 0, midpoints[biomass.argmax(1)], np.nan),
        "lfem": np.asarray(reference_length(lc, linf, m_over_k, f_over_m)),
        **{
            name: np.full(len(lc), x)
            for name, x in (("lopt", lopt), ("lmat", lmat), ("linf", linf))
        },
        "pmega": shares @ (midpoints >= (_MEGA_SPAWNERS - _TOLERANCE) * lopt),
    }
    ratios = "lc_lmat l25_lmat lmean_lmat lmax5_linf l95_linf lmean_lopt lmaxy_lopt lmean_lfem"
    pairs = (name.split("_") for name in ratios.split())
    return values | {f"{first}_{second}": values[first] / values[second] for first, second in pairs}
