"""Tests of whether abundance indices show any change, and of whether they agree with each other.

Each takes logs by year and series, with NaN where there is no value. If a series can have several
values in a year, there is a further axis between those two.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import fdtrc, ndtr

TREND_LEVEL = 0.01
AUTOCORRELATION_LEVEL = 0.001
_VALUES_PER_TERM = 3  # A shorter series gets a polynomial of a lower degree.


def observed_rows(log_index: np.ndarray) -> np.ndarray:
    """Return the rows of the years in which any series has a value."""
    return np.flatnonzero(np.isfinite(log_index).reshape(len(log_index), -1).any(1))


def _each_series(values: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield the column of each series that has values, with their rows and the values themselves."""
    for column in range(values.shape[-1]):
        series = values[..., column]
        seen = np.isfinite(series)
        if seen.any():
            yield column, np.nonzero(seen)[0], series[seen]


def _trend_p_value(rows: np.ndarray, values: np.ndarray) -> float:
    """Return the p-value of the F test of a cubic in time against a constant."""
    degree = min(3, len(values) // _VALUES_PER_TERM, len(np.unique(rows)) - 1)
    total = np.sum((values - values.mean()) ** 2)
    if degree < 1 or np.ptp(values) == 0:
        return 1.0
    inputs = np.vander((rows - rows.mean()) / rows.std(), degree + 1)
    unexplained = np.sum((values - inputs @ np.linalg.lstsq(inputs, values)[0]) ** 2)
    if unexplained == 0:
        return 0.0
    freedom = len(values) - degree - 1
    ratio = max(total - unexplained, 0.0) / degree / (unexplained / freedom)
    return float(fdtrc(degree, freedom, ratio))


def _autocorrelation_p_value(values: np.ndarray) -> float:
    """Return the one-sided p-value of von Neumann's ratio of successive differences."""
    count = len(values)
    if count < 3 or np.ptp(values) == 0:
        return 1.0
    ratio = np.sum(np.diff(values) ** 2) / np.sum((values - values.mean()) ** 2)
    return float(ndtr((ratio / 2 - 1) / np.sqrt((count - 2) / (count**2 - 1))))


def has_contrast(log_index: np.ndarray) -> bool:
    """Return whether any series changes by more than independent noise about a constant would.

    The test of autocorrelation finds the repeated rises and falls that a cubic cannot follow. Both
    levels are divided among the series, as in Bonferroni's correction.
    """
    series = list(_each_series(log_index))
    return any(
        _trend_p_value(rows, values) < TREND_LEVEL / len(series)
        or _autocorrelation_p_value(values) < AUTOCORRELATION_LEVEL / len(series)
        for _, rows, values in series
    )


def conflicting_groups(residuals: np.ndarray) -> list[list[int]]:
    """Return the columns of two groups of series that disagree, or no groups if all of them agree.

    Series disagree if the residuals of one have a trend. Those whose residuals rise are then set against
    those whose residuals fall. If all slope the same way, the worst series is set against the rest.
    """
    series = list(_each_series(residuals))
    if len(series) < 2:
        return []
    p_values = {column: _trend_p_value(rows, values) for column, rows, values in series}
    worst = min(p_values, key=p_values.__getitem__)
    if p_values[worst] >= TREND_LEVEL / len(series):
        return []
    group = [column for column, rows, values in series if (rows - rows.mean()) @ values > 0]
    if len(group) in (0, len(series)):
        group = [worst]
    return [group, [column for column in p_values if column not in group]]
