"""Two searches for the breakpoint of a segmented regression, R = a min(S, b), with lognormal errors.

The likelihood has local maxima, and is level wherever the breakpoint lies outside the range of SSB. Each
search takes many samples of the pairs at once, as rows of counts.
"""

import numpy as np
from jaxtyping import Float

ByPair = Float[np.ndarray, " pair"]
Counts = Float[np.ndarray, "sample pair"]
BySample = Float[np.ndarray, " sample"]
Parameters = Float[np.ndarray, "sample 3"]  # These are the logs of a, b and sigma.
_EVALUATIONS, _LONGEST_STEP, _SHORTEST_STEP, _ENOUGH_DESCENT = 150, 1.0, 1e-4, 1e-4


def best_breakpoint(ssb: ByPair, recruits: ByPair, counts: Counts) -> BySample:
    """Return the breakpoint of highest likelihood, which lies within the sample's range of SSB.

    In each gap between two SSBs, the pairs to the left estimate the slope and the others the plateau.
    """
    order = np.argsort(ssb)
    counts, log_ssb = counts[:, order], np.log(ssb[order] / ssb.max())
    plateau = np.log(recruits[order]) - np.log(recruits).mean()
    slope = plateau - log_ssb

    def left_of_gaps(values: ByPair) -> np.ndarray:
        return np.cumsum(counts * values, 1)[:, :-1]

    def right_of_gaps(values: ByPair) -> np.ndarray:
        return (counts @ values)[:, None] - left_of_gaps(values)

    left, right = left_of_gaps(np.ones_like(slope)), right_of_gaps(np.ones_like(slope))
    mean_slope = left_of_gaps(slope) / np.maximum(left, 1)
    mean_plateau = right_of_gaps(plateau) / np.maximum(right, 1)
    free = mean_plateau - mean_slope
    log_b = np.clip(free, log_ssb[:-1], log_ssb[1:])
    squares = left_of_gaps(slope**2) - left * mean_slope**2
    squares += right_of_gaps(plateau**2) - right * mean_plateau**2
    squares += left * right / (left + right) * (log_b - free) ** 2
    best = np.where(left * right > 0, squares, np.inf).argmin(1)
    return np.exp(log_b[np.arange(len(best)), best]) * ssb.max()


def _medians(values: ByPair, counts: Counts) -> BySample:
    order = np.argsort(values)
    reached, half = np.cumsum(counts[:, order], 1), counts.sum(1, keepdims=True) / 2
    return (values[order][(reached < half).sum(1)] + values[order][(reached <= half).sum(1)]) / 2


def _nll_and_gradient(
    x: Parameters, log_ssb: ByPair, log_recruits: ByPair, counts: Counts
) -> tuple[BySample, Parameters]:
    residuals = log_recruits - x[:, :1] - np.minimum(log_ssb, x[:, 1:2])
    size, weighted = counts.sum(1), counts * residuals * np.exp(-2 * x[:, 2:])
    squares, on_plateau = (weighted * residuals).sum(1), log_ssb > x[:, 1:2]
    gradient = -weighted.sum(1), -(weighted * on_plateau).sum(1), size - squares
    return size * x[:, 2] + squares / 2, np.stack(gradient, 1)


def _bfgs_update(inverse: np.ndarray, step: Parameters, change: Parameters) -> np.ndarray:
    """Update the inverse Hessians, except where the step found no positive curvature."""
    curvature = (step * change).sum(1)[:, None, None]
    scale = 1 / np.where(curvature > 1e-12, curvature, np.inf)
    projection = np.eye(3) - scale * step[:, :, None] * change[:, None]
    return (
        projection @ inverse @ projection.swapaxes(1, 2) + scale * step[:, :, None] * step[:, None]
    )


def local_breakpoint(ssb: ByPair, recruits: ByPair, counts: Counts) -> BySample:
    """Return the breakpoint that a quasi-Newton search reaches from EqSim's initial values.

    Those are a = median R/S, b = median S and sigma = 1. Like EqSim's, the search may end at a local maximum,
    or anywhere on the level likelihood below the lowest SSB.
    """
    logs = np.log(ssb / ssb.max()), np.log(recruits / recruits.max())
    starts = _medians(logs[1] - logs[0], counts), _medians(logs[0], counts), np.zeros(len(counts))
    x = np.stack(starts, 1)
    nll, gradient = _nll_and_gradient(x, *logs, counts)
    inverse, reach = np.tile(np.eye(3), (len(x), 1, 1)), np.full(len(x), _LONGEST_STEP)
    rows = np.arange(len(x))  # These samples are still being searched.
    for _ in range(_EVALUATIONS):
        step = -(inverse[rows] * gradient[rows, None]).sum(2)
        length = np.linalg.norm(step, axis=1)
        step *= (reach[rows] / np.maximum(length, reach[rows]))[:, None]
        length = np.minimum(length, reach[rows])
        new_nll, new_gradient = _nll_and_gradient(x[rows] + step, *logs, counts[rows])
        is_better = new_nll < nll[rows] + _ENOUGH_DESCENT * (step * gradient[rows]).sum(1)
        moved, step, new_gradient = rows[is_better], step[is_better], new_gradient[is_better]
        inverse[moved] = _bfgs_update(inverse[moved], step, new_gradient - gradient[moved])
        x[moved], nll[moved], gradient[moved] = x[moved] + step, new_nll[is_better], new_gradient
        reach[rows] = np.where(is_better, np.minimum(2 * reach[rows], _LONGEST_STEP), length / 2)
        if not len(rows := rows[length > _SHORTEST_STEP]):
            break
    return np.exp(x[:, 1]) * ssb.max()
