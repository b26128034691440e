"""The types of the arrays that the population processes take and return."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from jax import Array
else:  # Curves are declared, and studies checked, without importing JAX.
    Array = np.ndarray

NumpyOrJax: TypeAlias = Array | np.ndarray
"""An array that is NumPy's while a model is set up, and JAX's inside a compiled program.

Its axes are named as in `Float[NumpyOrJax, "year stock"]`.
"""

NumberOrArray: TypeAlias = Array | np.ndarray | float
"""A number or an array, from Python, NumPy or JAX."""
