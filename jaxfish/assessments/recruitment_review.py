"""A check that an age model's stock-recruit curve passes through its estimates of recruitment."""

from collections.abc import Iterator

import numpy as np

from jaxfish.inference.fit import Answer

_FEWEST_YEAR_CLASSES = 10
_ONE_SIDED = 0.9  # the share of year classes on one side of the curve
_LEAST_MEAN_DEVIATION = 0.2  # in log recruitment


def review(recruit_age: int, fit: Answer) -> Iterator[str]:
    """Yield a caution if nearly every year class lies on one side of the curve, and on average well off it.

    A model takes such a misfit for large recruitment deviations, and converges all the same.
    """
    if not fit.converged:
        return
    grid, expected = fit.curve("_curve_recruits", "_curve_spawners")
    recruits = fit.get("series", "recruitment").estimate[recruit_age:-1]
    spawners = fit.get("series", "ssb").estimate[: len(recruits)]
    on_curve = np.interp(spawners, grid, expected.estimate, right=np.nan)
    known = (recruits > 0) & (on_curve > 0)
    deviations = np.log(recruits[known] / on_curve[known])
    if len(deviations) < _FEWEST_YEAR_CLASSES or abs(deviations.mean()) < _LEAST_MEAN_DEVIATION:
        return
    count = int((deviations * deviations.mean() > 0).sum())
    if count >= _ONE_SIDED * len(deviations):
        yield (
            f"The stock-recruit curve does not fit: {count} of {len(deviations)} year classes lie "
            f"{'above' if deviations.mean() > 0 else 'below'} it, and on average they are "
            f"{np.exp(deviations.mean()):.2g} times what it predicts. The MSY reference points and "
            "forecasts rest on that curve. Try another, or free its parameters."
        )
