"""Convert between a lognormal's CV and log SD, and make mean-one errors, in Python, NumPy or JAX."""

import math
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    import numpy as np
    from jax import Array


Values = TypeVar("Values", bound="float | np.ndarray | Array")

Z95 = 1.959963984540054
"""Half the width of a 95% interval, in standard deviations."""


def _functions(x: object) -> ModuleType:
    return x.__array_namespace__() if hasattr(x, "__array_namespace__") else math


def _log_variance(cv: "float | np.ndarray | Array") -> "float | np.ndarray | Array":
    return _functions(cv).log1p(cv * cv)


def log_sd(cv: Values) -> Values:
    """Return the SD of the log for this coefficient of variation: sqrt(log(1 + cv^2))."""
    return _functions(cv).sqrt(_log_variance(cv))


def cv(sd: Values) -> Values:
    """Return the coefficient of variation for this SD of the log: sqrt(exp(sd^2) - 1)."""
    return _functions(sd).sqrt(_functions(sd).expm1(sd**2))


def multiplier(normal: Values, sd: "float | np.ndarray | Array") -> Values:
    """Return a lognormal error with a mean of 1 from a standard normal: exp(sd normal - sd^2 / 2)."""
    log = sd * normal - sd**2 / 2
    return _functions(log).exp(log)
