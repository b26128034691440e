"""The bounds of the catch-at-age model's parameters that do not depend on the data."""

from collections.abc import Iterator

import numpy as np

from jaxfish.assessments import fixed_values
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.data.observation_errors import LARGEST_CV
from jaxfish.data.schedules import HIGHEST

BY_CURVE = {"beverton_holt": (0.21, 1.0), "ricker": (0.21, 10.0), "hockey_stick": (0.01, 1.0)}
M_MULTIPLIER, SIGMA_R, EXTRA_SD = (0.05, 20.0), (0.01, 5.0), (1e-3, 5.0)


def highest_f(settings: CatchAtAgeSettings) -> float:
    """Return the upper bound of a fleet's F, which is a harvest rate under Pope's approximation."""
    return 0.95 if settings.catch_equation == "pope" else 5.0


def of_age(ages: np.ndarray) -> tuple[float, float]:
    """Return the bounds of the age at which a selectivity curve is half-way up, or at its peak."""
    first, last = map(float, ages[[0, -1]])
    return first - (last - first) / 2, last + (last - first) / 2


def setting_faults(settings: CatchAtAgeSettings, ages: np.ndarray) -> Iterator[tuple[str, str]]:
    """Yield the setting and the cause for each value that is outside its bounds."""
    bounds = {"m_multiplier": M_MULTIPLIER, "sigma_r": SIGMA_R, "extra_sd": EXTRA_SD}
    bounds |= dict.fromkeys(("a50", "peak"), of_age(ages))
    bounds |= dict.fromkeys(("f_fleet", "initial_f"), (0.0, highest_f(settings)))
    # The settings themselves keep steepness above 0.2, where the curve has a meaning.
    bounds["steepness"] = 0.2, BY_CURVE[settings.recruitment][1]
    yield from fixed_values.setting_faults(settings, bounds)
    for name, most in ("m", HIGHEST["m"]), ("catch_cv", LARGEST_CV):
        if (value := np.max(getattr(settings, name) or 0)) > most:
            slip = "If it is a percentage, divide it by 100."
            yield name, f"it is {value:g}, over the limit of {most:g}. {slip}"
