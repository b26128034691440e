"""A lognormal error's CV, log SD and mean, for Python's, NumPy's or JAX's numbers."""

import math
from typing import Any

Z95 = 1.959963984540054
"""Half the width of a 95% interval, in standard deviations."""


def _functions(x: Any) -> Any:
    return x.__array_namespace__() if hasattr(x, "__array_namespace__") else math


def log_sd(cv: Any) -> Any:
    """The SD of the log, for this coefficient of variation."""
    return _functions(cv).sqrt(_functions(cv).log1p(cv * cv))


def cv(sd: Any) -> Any:
    """The inverse."""
    return _functions(sd).sqrt(_functions(sd).expm1(sd**2))


def multiplier(normal: Any, sd: Any) -> Any:
    """An error with a mean of 1, from a standard normal one."""
    log = sd * normal - sd**2 / 2
    return _functions(log).exp(log)
