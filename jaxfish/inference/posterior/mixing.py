"""R-hat and effective sample sizes as Vehtari et al. (2021) define them, for many quantities at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro import diagnostics
from scipy import fft
from scipy.special import ndtri

Draws = Float[np.ndarray, "chain draw quantity"]
_AT_ONCE = 64  # quantities, which bounds the memory


class Mixing(NamedTuple):
    """R-hat and the effective sample sizes of each element of a quantity.

    All are NaN for an element that is constant, or is NaN in any draw.
    """

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray


def _scores(rows: Float[np.ndarray, "quantity n"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal score of each value's rank, and the sorted values. Ties share their mean rank."""
    count, order = rows.shape[1], np.argsort(rows)
    ordered, places = np.take_along_axis(rows, order, 1), np.arange(count)
    rises = np.pad(ordered[:, 1:] > ordered[:, :-1], ((0, 0), (1, 1)), constant_values=True)
    first = np.maximum.accumulate(np.where(rises[:, :-1], places, 0), 1)
    last = np.minimum.accumulate(np.where(rises[:, 1:], places, count)[:, ::-1], 1)[:, ::-1]
    table, scores = ndtri((np.arange(2 * count) / 2 + 0.625) / (count + 0.25)), np.empty(rows.shape)
    np.put_along_axis(scores, order, table[first + last], 1)
    return scores, ordered


def _autocorrelation_time(x: Float[np.ndarray, "quantity chain draw"]) -> np.ndarray:
    """Return each quantity's integrated autocorrelation time by Geyer's initial monotone sequence.

    As in Stan, the even lag of the first pair that is not positive still counts. NumPyro leaves it out, which
    overstates the effective sample size of antithetic chains by up to a tenth.
    """
    length, means = x.shape[2], x.mean(2, keepdims=True)
    power = (np.abs(fft.rfft(x - means, 2 * length)) ** 2).mean(1)
    autocovariance = fft.irfft(power)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    pooled = autocovariance[:, :1] + means.var(1, ddof=1)
    correlation = 1 - (within - autocovariance) / pooled
    correlation[:, 0] = 1
    lags = 2 * max((length - 1) // 2, 1)
    even = correlation[:, 0:lags:2]
    pairs = even + correlation[:, 1:lags:2]
    counted = np.logical_and.accumulate(pairs > 0, 1)
    counted[:, -1] = False
    last_even = np.take_along_axis(even, counted.sum(1, keepdims=True), 1)[:, 0]
    return 2 * (np.minimum.accumulate(pairs, 1) * counted).sum(1) - 1 + last_even.clip(0)


def _mixing(halves: Draws) -> np.ndarray:
    chains, length, count = halves.shape
    rows, total = np.ascontiguousarray(halves.reshape(-1, count).T), chains * length

    def by_chain(x: np.ndarray) -> Draws:
        return x.reshape(count, chains, length).transpose(1, 2, 0)

    def ess(x: np.ndarray) -> np.ndarray:
        times = _autocorrelation_time(x.reshape(count, chains, length))
        return total / np.maximum(times, 1 / np.log10(total))

    scores, ordered = _scores(rows)
    low, median, high = (ordered[:, [int(share * (total - 1))]] for share in (0.05, 0.5, 0.95))
    folded = _scores(np.abs(rows - median))[0]
    rhat = np.fmax(*(diagnostics.gelman_rubin(by_chain(x)) for x in (scores, folded)))
    return np.stack(
        [rhat, ess(scores), np.fmin(ess(1.0 * (rows <= low)), ess(1.0 * (rows <= high)))]
    )


def mixing(quantities: Sequence[Float[np.ndarray, "chain draw *shape"]]) -> list[Mixing]:
    """Return the rank-normalised split R-hat and effective sample sizes of each quantity.

    They are those of ArviZ and Stan, which compute them for one element at a time.
    """
    flat = np.concatenate([x.reshape(*x.shape[:2], -1) for x in quantities], 2)
    statistics, half = np.full((3, flat.shape[2]), np.nan), flat.shape[1] // 2
    with np.errstate(all="ignore"):
        low, high = flat.min((0, 1)), flat.max((0, 1))
        varies = np.flatnonzero(high - low > 1e-11 * np.abs(high))
        for at in range(0, len(varies), _AT_ONCE):
            some = flat[:, :, varies[at : at + _AT_ONCE]]
            halves = np.concatenate([some[:, :half], some[:, -half:]])
            statistics[:, varies[at : at + _AT_ONCE]] = _mixing(halves)
    parts = np.split(statistics, np.cumsum([x[0, 0].size for x in quantities]), 1)
    return [
        Mixing(*part.reshape(3, *x.shape[2:])) for x, part in zip(quantities, parts, strict=False)
    ]
