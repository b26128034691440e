"""Newton's method on the scores of a few parameters, with their Jacobian by central differences."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfish.inference.estimate import LARGEST_GRADIENT
from jaxfish.inference.optimise import TOLERANCE

STEP = 0.01
_ROUNDS, _REACH, _LENGTHS = 40, 1.0, 0.4 ** np.arange(8)
Scores = Callable[[np.ndarray, Any], tuple[np.ndarray, Sequence[Any]]]
"""From some points and what was found at a near one, to their scores and what was found at each.

A score is the gradient of a negative log density, and NaN where there is none.
"""


class Root(NamedTuple):
    """Where the search stopped."""

    x: np.ndarray
    found: Any
    score: np.ndarray
    covariance: np.ndarray  # zero unless it converged
    sides: Sequence[Any]  # what was found a step up each axis, and then a step down each
    converged: bool

    def variance(self, read: Callable[[Any], np.ndarray]) -> np.ndarray:
        """The covariance that these parameters give to vectors that follow from them."""
        up, down = np.split(np.nan_to_num([*map(read, self.sides)]), 2)
        slopes = (up - down) / (2 * STEP)
        return np.einsum("a...i,ab,b...j->...ij", slopes, self.covariance, slopes)


def solve(scores: Scores, x: np.ndarray, found: Any) -> Root:
    """From `x`, near which this was `found`."""
    (score,), (found,) = scores(x[None], found)
    axes = STEP * np.eye(len(x))
    for remaining in reversed(range(_ROUNDS)):
        near, sides = scores(np.vstack([x + axes, x - axes]), found)
        jacobian = np.subtract(*np.split(near, 2)) / (2 * STEP)
        if not np.isfinite(jacobian + score).all():
            return Root(x, found, score, 0 * axes, sides, False)
        strengths, directions = np.linalg.eigh((jacobian + jacobian.T) / 2)
        inverse = directions / np.maximum(np.abs(strengths), 1e-6) @ directions.T
        if np.abs(score).max() < TOLERANCE or not remaining:
            break
        step = -inverse @ score
        step *= min(1.0, _REACH / np.abs(step).max())
        for length in _LENGTHS:  # until the slope along the step has not turned too far
            (there,), (its,) = scores(x + length * step[None], found)
            if there @ step < -(score @ step) / 2:
                x, score, found = x + length * step, there, its
                break
        else:
            break
    converged = bool(np.abs(score).max() < LARGEST_GRADIENT and strengths[0] > 0)
    return Root(x, found, score, inverse * converged, sides, converged)
