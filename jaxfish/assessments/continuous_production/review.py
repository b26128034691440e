"""Cautions about a fit of the continuous production model that did converge."""

from collections.abc import Iterator

import numpy as np

from jaxfish.assessments.continuous_production.model import model_of
from jaxfish.inference.fit import Answer

EMPTY = 0.02  # The first year's biomass draws a caution if it is below this share of K.
SAME_F = 1.25  # Two measures of F draw a caution if they differ by more than this factor.


def review(status_year: int, fit: Answer) -> Iterator[str]:
    """Yield a caution on a first biomass near zero, a changing season, or unsound reference points."""
    if not fit.converged:
        return
    model = model_of(fit.problem)
    first, year = fit.get("series", "depletion").estimate[0], fit.problem.columns["year"][0]
    if first < EMPTY:
        yield (
            f"Biomass in {year:.0f} is estimated at {first:.2%} of K, so the fit reads a growing catch as "
            "a growing stock. Unless the stock had collapsed by then, do not use this fit: give "
            f"depletion[{year:.0f}] a prior, or set a later first_year, which leaves the "
            "earlier data out."
        )
    if model.season is not None:
        row = int(status_year - year)
        status, mean = (fit.get("series", x).estimate[row] for x in ("f_fmsy", "mean_f_fmsy"))
        if abs(np.log(status / mean)) > np.log(SAME_F):
            yield (
                f"F/FMSY in {status_year} is {status:.2f} without the season, as SPiCT defines that from all "
                f"the years' seasons. But that year's own mean, mean_f_fmsy, is {mean:.2f}."
            )
    names = "shape", "BMSY", "BMSY_deterministic"
    shape, used, deterministic = (fit.get("estimates", x).estimate for x in names)
    if model.stochastic and used == deterministic:
        yield (
            "The stochastic reference points are negative or undefined at this process error and FMSY, "
            "so MSY, BMSY and FMSY are the deterministic ones."
        )
    elif model.stochastic and shape < 1:
        gap = abs(used / deterministic - 1)
        yield (
            f"The shape is {shape:.2f}. The formulas for stochastic reference points do not hold below 1, "
            "though SPiCT reports them too. Here their BMSY differs from the deterministic one by "
            f'{f"{gap:.1%}" if gap > 1e-3 else "under 0.1%"}. Set reference_points = "deterministic", or '
            "give the shape a prior."
        )
