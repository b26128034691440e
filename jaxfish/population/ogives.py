"""Curves of proportion at age or length, such as selectivity and maturity.

Each function takes NumPy or JAX arrays and returns the same kind.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Float

Shares = Float[Any, "*curve age"]
Ages = Float[Any, " age"]
Shape = Float[Any, "*curve 1"]


def _exp(x: Shares) -> Shares:
    xp = x.__array_namespace__()
    return xp.exp(xp.minimum(x, 100.0))  # beyond 100 a proportion is 0, and derivatives overflow


def logistic(age: Ages, a50: Shape, slope: Shape) -> Shares:
    """Return 1 / (1 + exp(-slope (age - a50))), which goes from 50% to 95% in ln(19) / slope years."""
    return 1 / (1 + _exp(slope * (a50 - age)))


def between(length: Ages, l50: Shape, width: Shape) -> Shares:
    """Return the logistic curve that is 50% at `l50` and 95% at `l50 + width`."""
    return logistic(length, l50, math.log(19) / width)


def double_logistic(
    age: Ages, a50: Shape, slope: Shape, a50_down: Shape, slope_down: Shape
) -> Shares:
    """Return a dome-shaped curve, the product of a rising and a falling logistic."""
    return logistic(age, a50, slope) * logistic(age, a50_down, -slope_down)


def double_gaussian(age: Ages, peak: Shape, sd_up: Shape, sd_down: Shape, plateau: Shape) -> Shares:
    """Return a curve that rises as a Gaussian to `peak`, is 1 for `plateau` years, and falls as another."""
    early, late = peak - age, age - peak - plateau
    return _exp(-((early * (early > 0) / sd_up) ** 2 + (late * (late > 0) / sd_down) ** 2) / 2)


def scale_to_peak(shares: Shares) -> Shares:
    """Rescale a curve to a maximum of 1 over the ages."""
    return shares / shares.max(-1, keepdims=True)


class Form(NamedTuple):
    """A kind of curve, and the names of its arguments after the ages."""

    curve: Callable[..., Shares]
    arguments: tuple[str, ...]


FORMS = {
    "logistic": Form(logistic, ("a50", "slope")),
    "double_logistic": Form(double_logistic, ("a50", "slope", "a50_down", "slope_down")),
    "double_gaussian": Form(double_gaussian, ("peak", "sd_up", "sd_down", "plateau")),
}
