"""Putting the plus group at a younger age than the data have it."""

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data.at_age import Fleet


def summed(fleet: Fleet, plus_age: int) -> Fleet:
    """Return the catch or survey with its older fish added to those of `plus_age`.

    A missing value at an older age counts as no fish. The plus group is missing in a year in which
    its youngest age is, since the rest would be only a part of it.
    """
    last = plus_age - int(fleet.ages[0])
    older = fleet.values[:, last + 1 :]
    values = fleet.values[:, : last + 1].copy()
    values[:, last] += np.nansum(older, axis=1)
    return fleet._replace(ages=fleet.ages[: last + 1], values=values)


def shares(
    numbers: Float[np.ndarray, "year age"], years: Int[np.ndarray, " year"]
) -> Float[np.ndarray, "year age"] | None:
    """Return each age's share of the plus group, from the numbers at the ages that it takes in.

    A year without any such fish takes the shares of the nearest year that has some. The result is
    None if no year has any.
    """
    numbers = np.nan_to_num(numbers)
    known = np.flatnonzero(numbers.sum(axis=1) > 0)
    if not len(known):
        return None
    nearest = numbers[known[np.abs(years[:, None] - years[known]).argmin(axis=1)]]
    return nearest / nearest.sum(axis=1, keepdims=True)


def weighted_mean(
    values: Float[np.ndarray, "year age"], weights: Float[np.ndarray, "year older"]
) -> Float[np.ndarray, "year fewer"]:
    """Return a schedule whose last ages are replaced by their mean, weighted by their shares."""
    first = values.shape[1] - weights.shape[1]
    # Averaging the differences keeps a value that is the same at every age exact.
    excess = ((values[:, first:] - values[:, first, None]) * weights).sum(axis=1)
    return np.column_stack([values[:, :first], values[:, first] + excess])


def survivors(m: Float[np.ndarray, "year age"]) -> Float[np.ndarray, "year age"]:
    """Return the numbers at each age, for one fish of the first, if only natural mortality acts.

    The last age is itself a plus group.
    """
    numbers = np.exp(m - np.cumsum(m, axis=1))
    numbers[:, -1] /= -np.expm1(-m[:, -1])
    return numbers
