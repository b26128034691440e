"""The types of values that are Python or NumPy numbers on the host, and JAX arrays in a compiled program."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

Real = Float[Array, ""] | float
Whole = Int[Array, ""] | int
Boolean = Bool[Array, ""] | bool
Numbers = Array | np.ndarray
"""An array of either kind. Its axes are named as in `Float[Numbers, "year stock"]`."""
