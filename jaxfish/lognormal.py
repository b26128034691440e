"""Convert between a lognormal's CV and log SD, and make mean-one errors, in Python, NumPy or JAX."""

import math
from typing import Any

Z95 = 1.959963984540054
"""Half the width of a 95% interval, in standard deviations."""


def _functions(x: Any) -> Any:
    return x.__array_namespace__() if hasattr(x, "__array_namespace__") else math


def log_sd(cv: Any) -> Any:
    """Return the SD of the log for this coefficient of variation: sqrt(log(1 + cv^2))."""
    return _functions(cv).sqrt(_functions(cv).log1p(cv * cv))


def cv(sd: Any) -> Any:
    """Return the coefficient of variation for this SD of the log: sqrt(exp(sd^2) - 1)."""
    return _functions(sd).sqrt(_functions(sd).expm1(sd**2))


def multiplier(normal: Any, sd: Any) -> Any:
    """Return a lognormal error with a mean of 1 from a standard normal: exp(sd normal - sd^2 / 2)."""
    log = sd * normal - sd**2 / 2
    return _functions(log).exp(log)
