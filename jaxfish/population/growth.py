"""Length and weight at age. These functions take NumPy arrays and do not need JAX."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

AtAge = Float[np.ndarray, " age"]


def von_bertalanffy(age: AtAge, linf: float, k: float, t0: float) -> AtAge:
    """Return length at age, L = Linf (1 - exp(-k (age - t0)))."""
    return -linf * np.expm1(-k * (age - t0))


def schnute(age: AtAge, ages: Sequence[float], lengths: Sequence[float], k: float) -> AtAge:
    """Return length at age on the von Bertalanffy curve that has these `lengths` at two `ages`."""
    first, second, at_age = (np.exp(-k * np.asarray(x)) for x in (*ages, age))
    return lengths[0] + (lengths[1] - lengths[0]) * (first - at_age) / (first - second)


def weight_at_length(length: AtAge, a: float, b: float) -> AtAge:
    """Return weight at length, W = a L^b."""
    return a * length**b
