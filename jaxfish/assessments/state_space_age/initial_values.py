"""Initial values for the state-space age model, from a cohort analysis of the catch."""

import numpy as np

from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs, spread

USUAL_F, _SWEEPS = 0.3, 6


def _fill_gaps(catch: np.ndarray) -> np.ndarray:
    """Return the catch at age with its gaps interpolated between years, on the log scale.

    An age without any catch gets a thousandth of the smallest positive catch.
    """
    rows, least = np.arange(len(catch)), 1e-3 * catch[catch > 0].min()
    columns = [
        np.interp(rows, rows[x > 0], np.log(x[x > 0]))
        if (x > 0).any()
        else 0 * rows + np.log(least)
        for x in catch.T
    ]
    return np.exp(np.column_stack(columns))


def cohorts(inputs: StateSpaceInputs) -> tuple[np.ndarray, np.ndarray]:
    """Return log numbers and log F by year and age, from a cohort analysis with Pope's approximation.

    The last year's F is the geometric mean of the five years before it. The F of the two oldest fished
    ages is that of the age below them, shrunk towards `USUAL_F`.
    """
    catch, m = _fill_gaps(spread(inputs, inputs.fleets[0])), inputs.biology["m"]
    oldest = np.flatnonzero(inputs.shared["f"].keys[0] >= 0)[-1]
    f, numbers, removed = np.full(m.shape, USUAL_F), np.zeros(m.shape), catch * np.exp(m / 2)
    for _ in range(_SWEEPS):
        numbers[:] = removed / -np.expm1(-f)
        for age in reversed(range(max(oldest - 1, 1))):
            numbers[:-1, age] = numbers[1:, age + 1] * np.exp(m[:-1, age]) + removed[:-1, age]
        f = np.clip(-np.log1p(-np.minimum(removed / numbers, 0.9)), 1e-9, 2.0)
        f[:, max(oldest - 1, 1) :] = np.sqrt(USUAL_F * f[:, max(oldest - 2, 0), None].clip(0.05))
        f[-1] = np.exp(np.log(f[-6:-1]).mean(0))
    for age in range(oldest + 1, m.shape[1]):
        numbers[:, age] = numbers[:, age - 1] * np.exp(-m[:, age])
    return np.log(numbers), np.log(f)


def by_element(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the mean of the finite values in each element's cells, or 0 if it has none.

    `keys` gives the element of each cell. `values` has a further first axis, for the years.
    """
    per_element = [values[:, keys == i] for i in range(keys.max() + 1)]
    return np.array(
        [x[np.isfinite(x)].mean() if np.isfinite(x).any() else 0.0 for x in per_element]
    )
