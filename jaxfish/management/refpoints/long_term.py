"""What a long-term simulation shows at each target F, with its Monte Carlo variation.

The last years of all the replicates are pooled. Each curve has the estimate in its first row, and in the
others its values in bootstrap samples of the replicates. A point that is read from every row therefore
comes with its Monte Carlo error.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Curve = Float[np.ndarray, "sample f"]
Outcomes = Float[np.ndarray, "f replicate year"]
Weights = Float[np.ndarray, "sample replicate"]
LEVELS = np.array([0.05, 0.5, 0.95])
_LOW, _MEDIAN = 0, 1  # These are rows of LEVELS.
_SAMPLES, _MOST_GROUPS = 200, 100


class LongTerm(NamedTuple):
    """The curves of one simulation.

    Attributes:
        f: The target Fs.
        ssb: The quantiles of SSB at `LEVELS`.
        yields: The same quantiles of the yield.
        risk: The share of years with SSB below Blim.
        median_yield: The median yield.
        low_ssb: The fifth percentile of SSB.
        broken: The number of replicates in which the stock was not a number.
    """

    f: Float[np.ndarray, " f"]
    ssb: Float[np.ndarray, "level f"]
    yields: Float[np.ndarray, "level f"]
    risk: Curve
    median_yield: Curve
    low_ssb: Curve
    broken: int


class Resampling(NamedTuple):
    """Bootstrap samples of groups of replicates, which all the simulations of a stock share.

    Attributes:
        starts: The first replicate of each group.
        weights: The weight of each group's replicates in each sample. The first sample is the simulation.
    """

    starts: np.ndarray
    weights: Float[np.ndarray, "sample group"]

    @classmethod
    def of(cls, replicates: int, rng: np.random.Generator) -> "Resampling":
        """Draw the samples. A replicate is in one group with its antithetic neighbour."""
        groups = min(replicates // 2, _MOST_GROUPS)
        edges = np.append(2 * (np.arange(groups) * (replicates // 2) // groups), replicates)
        counts = rng.multinomial(groups, np.full(groups, 1 / groups), _SAMPLES)
        counts = np.vstack([np.ones(groups), counts])
        return cls(edges[:-1], counts / (counts @ np.diff(edges))[:, None])

    def shares(self, happened: np.ndarray) -> Float[np.ndarray, " sample"]:
        """Return the share of the replicates' years in which something happened, in each sample."""
        years = happened.shape[1]
        flat = happened.view(np.uint8).ravel()
        return self.weights @ np.add.reduceat(flat, self.starts * years, dtype=np.uint32) / years


def _distribution(
    values: Float[np.ndarray, "replicate year"], row: int, resampling: Resampling
) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantiles at `LEVELS`, and the one in this row of them for every sample.

    A sample with a larger share below the pooled quantile has its own quantile lower by that share, which is
    Woodruff's method. Quantiles are interpolated linearly, as R's are.
    """
    ordered = np.sort(values, axis=None)
    top = len(ordered) - 1
    shares = resampling.shares(values < ordered[round(LEVELS[row] * top)])
    position = top * np.append(LEVELS, LEVELS[row] + shares[0] - shares).clip(0, 1)
    below = np.minimum(position.astype(int), top - 1)
    low, high = ordered[below].astype(float), ordered[below + 1].astype(float)
    with np.errstate(invalid="ignore"):
        quantiles = np.where(low == high, low, low + (position - below) * (high - low))
    return quantiles[: len(LEVELS)], quantiles[len(LEVELS) :]


def summarise(
    f: np.ndarray,
    outcomes: tuple[Outcomes, Outcomes],
    blim: float,
    resampling: Resampling,
    workers: int = 1,
) -> LongTerm:
    """Return the curves of a simulation, given its `outcomes`, which are the SSB and the yield."""
    ssb, yields = outcomes

    def at_one_f(i: int) -> tuple[np.ndarray, ...]:
        ssb_quantiles, low_ssb = _distribution(ssb[i], _LOW, resampling)
        yield_quantiles, median_yield = _distribution(yields[i], _MEDIAN, resampling)
        risk = resampling.shares(ssb[i] < blim)
        return ssb_quantiles, yield_quantiles, risk, median_yield, low_ssb

    with ThreadPoolExecutor(workers) as pool:
        curves = [np.stack(x, 1) for x in zip(*pool.map(at_one_f, range(len(f))), strict=True)]
    # A stock that is once not a number stays so, and the last year shows it.
    broken = int((np.isnan(ssb[..., -1]) | np.isnan(yields[..., -1])).any(0).sum())
    return LongTerm(f, curves[0], curves[1], curves[2], curves[3], curves[4], broken)
