"""The bounds of the catch-at-age model's parameters that do not depend on the data."""

from collections.abc import Iterator

import numpy as np

from jaxfish.assessments import fixed_values
from jaxfish.assessments.catch_at_age.fleet_setup import Curves
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.data.observation_errors import LARGEST_CV
from jaxfish.data.schedules import highest

M_MULTIPLIER, SIGMA_R, EXTRA_SD = (0.05, 20.0), (0.01, 5.0), (1e-3, 5.0)


def highest_f(settings: CatchAtAgeSettings) -> float:
    """Return the upper bound of a fleet's F, which is a harvest rate under Pope's approximation."""
    return 0.95 if settings.catch_equation == "pope" else 5.0


def setting_faults(settings: CatchAtAgeSettings, curves: Curves) -> Iterator[tuple[str, str]]:
    """Yield the setting and the cause for each value that is outside its bounds."""
    bounds = {"m_multiplier": M_MULTIPLIER, "sigma_r": SIGMA_R, "extra_sd": EXTRA_SD}
    for name, by_curve in curves.parameters.items():
        if ends := [x.bounds for x in by_curve.values() if x.signed]:
            bounds[name] = min(x[0] for x in ends), max(x[1] for x in ends)
    bounds |= dict.fromkeys(("f_fleet", "initial_f"), (0.0, highest_f(settings)))
    of_recruitment = {name: x.bounds for name, x in settings.stock_recruit.parameters().items()}
    if not isinstance(settings.recruitment, str):
        bounds |= of_recruitment
    elif "steepness" in of_recruitment:
        # The settings themselves keep steepness above 0.2, where the curve has a meaning.
        bounds["steepness"] = 0.2, of_recruitment["steepness"][1]
    yield from fixed_values.setting_faults(settings, bounds)
    for name, most in ("m", highest("m")), ("catch_cv", LARGEST_CV):
        if (value := np.max(getattr(settings, name) or 0)) > most:
            slip = "If it is a percentage, divide it by 100."
            yield name, f"it is {value:g}, over the limit of {most:g}. {slip}"
