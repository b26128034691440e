"""Size at age. These take NumPy arrays, and need no JAX."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

AtAge = Float[np.ndarray, " age"]


def von_bertalanffy(age: AtAge, linf: float, k: float, t0: float) -> AtAge:
    """Length, L = Linf (1 - exp(-k (age - t0)))."""
    return -linf * np.expm1(-k * (age - t0))


def schnute(age: AtAge, ages: Sequence[float], lengths: Sequence[float], k: float) -> AtAge:
    """The same curve, through these lengths at two ages."""
    first, second, own = (np.exp(-k * np.asarray(x)) for x in (*ages, age))
    return lengths[0] + (lengths[1] - lengths[0]) * (first - own) / (first - second)


def weight_at_length(length: AtAge, a: float, b: float) -> AtAge:
    """W = a L^b."""
    return a * length**b
