"""The cautions that a fit of the state-space age model gets about its stock-recruit curve."""

import math
from collections.abc import Iterator

import numpy as np

from jaxfish.assessments import recruitment_review
from jaxfish.inference.fit import Answer
from jaxfish.population.absolute_recruitment import AbsoluteCurve
from jaxfish.population.recruitment import StockRecruit

_ON_CORNER = 1e-3  # This is a distance in log SSB.
_ROUNDING = 0.3  # The bent hyperbola that is suggested has this share of the breakpoint as its g.


def review(curve: StockRecruit | None, recruit_age: int, fit: Answer) -> Iterator[str]:
    """Yield a caution if the curve misses the recruits, or if its corner has stopped the search."""
    yield from recruitment_review.review(recruit_age, fit)
    if fit.converged or not (isinstance(curve, AbsoluteCurve) and curve.has_corner):
        return
    breakpoint_ssb = fit.get("estimates", "recruitment_curve").estimate[1]
    distances = np.abs(np.log(fit.get("series", "ssb").estimate[:-1] / breakpoint_ssb))
    if (distances < _ON_CORNER).any():
        year = fit.problem.columns["year"][np.nanargmin(distances)]
        yield (
            f"The SSB of {year:.0f} lies on the corner of the hockey stick, where the objective has no "
            "gradient, in SAM or here. Fix the breakpoint at another value, or round the corner: "
            f"set sam.stockRecruitmentModelCode to {curve.code + 2}, and fix its g, which is the third of "
            f"rec_pars, at about {math.log(_ROUNDING * breakpoint_ssb):.1f}."
        )
