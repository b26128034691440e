"""Size at age. These take NumPy arrays, and need no JAX."""

import numpy as np
from jaxtyping import Float

AtAge = Float[np.ndarray, " age"]


def von_bertalanffy(age: AtAge, linf: float, k: float, t0: float) -> AtAge:
    """Length, L = Linf (1 - exp(-k (age - t0)))."""
    return -linf * np.expm1(-k * (age - t0))


def weight_at_length(length: AtAge, a: float, b: float) -> AtAge:
    """W = a L^b."""
    return a * length**b
