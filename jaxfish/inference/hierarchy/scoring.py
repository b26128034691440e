"""Newton's method on the scores of a few parameters, with their Jacobian by central differences."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxfish.inference.estimate import LARGEST_GRADIENT
from jaxfish.inference.optimise import TOLERANCE

STEP = 0.01
_ROUNDS, _REACH, _LENGTHS = 40, 1.0, 0.4 ** np.arange(8)
Solution = TypeVar("Solution")
Scores = Callable[[np.ndarray, Solution], tuple[np.ndarray, Sequence[Solution]]]
"""A function of some points and a nearby fit, which returns the score and the fit at each point.

A score is the gradient of a negative log density, and NaN where there is none.
"""


class Root(NamedTuple, Generic[Solution]):
    """The point where the search for a zero of the scores stopped, with the fit there (`found`)."""

    x: np.ndarray
    found: Solution
    score: np.ndarray
    covariance: np.ndarray  # zero unless it converged
    sides: Sequence[Solution]  # the fits a step up each axis, and then a step down each
    converged: bool

    def variance(self, read: Callable[[Solution], np.ndarray]) -> np.ndarray:
        """Return the covariance that these parameters give, by the delta method, to `read` of a fit."""
        up, down = np.split(np.nan_to_num([*map(read, self.sides)]), 2)
        slopes = (up - down) / (2 * STEP)
        return np.einsum("a...i,ab,b...j->...ij", slopes, self.covariance, slopes)


def solve(scores: Scores[Solution], x: np.ndarray, found: Solution) -> Root[Solution]:
    """Find a zero of the scores, starting from `x`. `found` is a fit near `x`, for a warm start."""
    (score,), (found,) = scores(x[None], found)
    axes = STEP * np.eye(len(x))
    for remaining in reversed(range(_ROUNDS)):
        near, sides = scores(np.vstack([x + axes, x - axes]), found)
        jacobian = np.subtract(*np.split(near, 2)) / (2 * STEP)
        if not np.isfinite(jacobian + score).all():
            return Root(x, found, score, 0 * axes, sides, False)
        eigenvalues, eigenvectors = np.linalg.eigh((jacobian + jacobian.T) / 2)
        inverse = eigenvectors / np.maximum(np.abs(eigenvalues), 1e-6) @ eigenvectors.T
        if np.abs(score).max() < TOLERANCE or not remaining:
            break
        step = -inverse @ score
        step *= min(1.0, _REACH / np.abs(step).max())
        for length in _LENGTHS:  # until the slope along the step has not turned too far
            (trial_score,), (trial_fit,) = scores(x + length * step[None], found)
            if trial_score @ step < -(score @ step) / 2:
                x, score, found = x + length * step, trial_score, trial_fit
                break
        else:
            break
    converged = bool(np.abs(score).max() < LARGEST_GRADIENT and eigenvalues[0] > 0)
    return Root(x, found, score, inverse * converged, sides, converged)
