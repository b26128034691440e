"""ASAP's objective at a steepness of 1, straight from its file's arrays and in its own parameters."""

import numpy as np


def lognormal(residual, cv):
    return (residual**2 / (2 * np.log1p(cv**2))).sum()


def multinomial(observed, expected, size):
    used = size > 0
    observed, expected = (x[used] / x[used].sum(1, keepdims=True) for x in (observed, expected))
    return -(size[used, None] * observed * np.log(expected + 1e-15)).sum()


def objective(file, recruits, older, f, selectivity):
    """`f` is by fleet and year, and `selectivity` by fleet and then index, year and age."""
    given = file.tokens
    rates = f[:, :, None] * selectivity[: len(f)]
    z = rates.sum(0) + given["natural mortality"]
    numbers = [np.r_[recruits[0], older]]
    for young, survival in zip(recruits[1:], np.exp(-z), strict=False):
        left = numbers[-1] * survival
        numbers.append(np.r_[young, left[:-2], left[-2:].sum()])
    mean_numbers = numbers * (1 - np.exp(-z)) / z

    deviations = np.log(recruits) - np.log(recruits).mean()
    total = given["recruitment lambda"] * lognormal(deviations, given["recruitment CV"])
    cvs, sizes = given["catch CV"].T, given["catch sample size"].T
    for i, (rows, caught) in enumerate(zip(given["catch"], rates * mean_numbers, strict=True)):
        weight = given["weights"][int(given["weight pointer of a fleet"][i, 0]) - 1]
        fished = rows[:, -1] > 0
        misses = np.log(rows[fished, -1] / (caught * weight).sum(1)[fished])
        total += given["catch lambda"][i] * lognormal(misses, cvs[i, fished])
        total += multinomial(rows[:, :-1], caught, sizes[i] * rows[:, :-1].any(1))
    for i, rows in enumerate(given["index data"]):
        month, (first, last) = given["index month"][i], given["index age range"][:, i].astype(int)
        alive = mean_numbers if month == -1 else numbers * np.exp(-z * (month - 1) / 12)
        surveyed = rows[:, 1] > 0
        rows, seen = rows[surveyed], (alive * selectivity[len(f) + i])[surveyed, first - 1 : last]
        misses = np.log(rows[:, 1] / seen.sum(1))
        misses -= np.average(misses, weights=1 / np.log1p(rows[:, 2] ** 2))  # the best q
        total += given["index lambda"][i] * lognormal(misses, rows[:, 2])
        if given["index composition flag"][i]:
            total += multinomial(rows[:, 2 + first : 3 + last], seen, rows[:, -1])
    return total
