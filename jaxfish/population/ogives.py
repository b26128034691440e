"""Curves of proportion at age or length, such as selectivity and maturity.

Each function takes NumPy or JAX arrays and returns the same kind.
"""

import math
from typing import Any, TypeVar

import numpy as np

from jaxfish.population.arrays import Array, NumberOrArray

Values = TypeVar("Values", np.ndarray, Array)


def _exp(x: np.ndarray | Array) -> Any:
    xp = x.__array_namespace__()
    return xp.exp(xp.minimum(x, 100.0))  # beyond 100 a proportion is 0, and derivatives overflow


def logistic(age: Values, a50: NumberOrArray, slope: NumberOrArray) -> Values:
    """Return 1 / (1 + exp(-slope (age - a50))), which goes from 50% to 95% in ln(19) / slope years."""
    return 1 / (1 + _exp(slope * (a50 - age)))


def between(length: Values, l50: NumberOrArray, width: NumberOrArray) -> Values:
    """Return the logistic curve that is 50% at `l50` and 95% at `l50 + width`."""
    return logistic(length, l50, math.log(19) / width)


def double_logistic(
    age: Values,
    a50: NumberOrArray,
    slope: NumberOrArray,
    a50_down: NumberOrArray,
    slope_down: NumberOrArray,
) -> Values:
    """Return a dome-shaped curve, the product of a rising and a falling logistic."""
    return logistic(age, a50, slope) * logistic(age, a50_down, -slope_down)


def double_gaussian(
    age: Values,
    peak: NumberOrArray,
    sd_up: NumberOrArray,
    sd_down: NumberOrArray,
    plateau: NumberOrArray,
) -> Values:
    """Return a curve that rises as a Gaussian to `peak`, is 1 for `plateau` years, and falls as another."""
    early, late = peak - age, age - peak - plateau
    return _exp(-((early * (early > 0) / sd_up) ** 2 + (late * (late > 0) / sd_down) ** 2) / 2)


def scale_to_peak(shares: Values) -> Values:
    """Rescale a curve to a maximum of 1 over the ages."""
    return shares / shares.max(-1, keepdims=True)
