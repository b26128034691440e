"""Solve several independent equations together on the host, so that no search has to be compiled."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Roots = Float[np.ndarray, " equation"]
_MOST_STEPS = 100


def roots(excess: Callable[[Roots], Roots], highest: Roots, precision: float = 1e-10) -> Roots:
    """Return the points from 0 to `highest` at which rising functions are 0, or else the nearer end.

    This is the Illinois form of regula falsi. It stops when every function is within `precision` of 0.
    """
    far, near = np.zeros_like(highest), highest
    at_far, at_near = excess(far), excess(near)
    ends = np.where(at_far >= 0, 0.0, highest)
    is_inside = (at_far < 0) & (at_near > 0)
    for _ in range(_MOST_STEPS):
        is_moving = is_inside & (np.abs(at_near) > precision)
        if not is_moving.any():
            break
        step = at_near * (near - far) / np.where(is_moving, at_near - at_far, np.inf)
        at_new = excess(near - step)
        has_crossed = at_new * at_near < 0
        far, at_far = np.where(has_crossed, near, far), np.where(has_crossed, at_near, at_far / 2)
        near, at_near = near - step, at_new
    return np.where(is_inside, near, ends)
