"""Selectivity curves by age, each with its parameters' initial values, bounds and default priors.

A built-in curve is a subclass of `Selectivity` with an entry in `FORMS`. None needs JAX.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

import numpy as np

from jaxfish.population import curves, ogives
from jaxfish.population.arrays import Array
from jaxfish.population.curves import Curve, CurveParameter, Declared
from jaxfish.settings.fields import Text

# This is the prior on an ascending limb. Without it, selectivity that rises within one age has no
# finite estimate of its slope or width.
_RISE = {"median": 1.5, "log_sd": 1.0}


class Selectivity(Curve):
    """A selectivity curve. Define `parameters` and `__call__`, and pass an instance as `selectivity`.

    Each fleet, survey or block that has the curve gets its own values of the parameters.

    Example:
        >>> class Bell(Selectivity):
        ...     def parameters(self, ages):
        ...         return {"best_age": CurveParameter(ages.mean(), (0.5, ages[-1]))}
        ...
        ...     def __call__(self, p, ages):
        ...         return jnp.exp(-((ages - p["best_age"]) ** 2) / 8)
    """

    def parameters(self, ages: np.ndarray) -> dict[str, CurveParameter]:
        """Declare the curve's parameters by name, for a model with these ages."""
        raise NotImplementedError("a subclass must define this method")

    def __call__(self, p: Mapping[str, Array], ages: Array) -> Array:
        """Return the selectivity at each age, from 0 to 1, given the parameters' values `p`."""
        raise NotImplementedError("a subclass must define this method")

    def _initial_values(self, ages: np.ndarray, a50: float, slope: float) -> dict[str, float]:
        """Return better initial values than the declared ones, from a logistic that fits the samples."""
        return {}


def _age(ages: np.ndarray, description: str) -> CurveParameter:
    """Declare an age on the ascending limb, which may lie half their range outside the model's ages."""
    first, last = float(ages[0]), float(ages[-1])
    bounds = first - (last - first) / 2, last + (last - first) / 2
    return CurveParameter((first + last) / 2, bounds, signed=True, description=description)


def _wide(median: float, log_sd: float, bounds: tuple[float, float], words: str) -> CurveParameter:
    """Declare a parameter of the descending limb, which starts at the median of its prior."""
    prior = {"median": median, "log_sd": log_sd}
    return CurveParameter(max(median, 0.1), bounds, prior=prior, description=words)


class Logistic(Selectivity):
    """The logistic curve, 1 / (1 + exp(-slope (age - a50))), which has an asymptote of 1."""

    def parameters(self, ages: np.ndarray) -> dict[str, CurveParameter]:
        """Declare the age of half selection, and the slope there."""
        words = "Steepness of selectivity there"
        return {
            "a50": _age(ages, "Age of half selection"),
            "slope": CurveParameter(1.5, (0.02, 20), prior=_RISE, description=words),
        }

    def __call__(self, p: Mapping[str, Array], ages: Array) -> Array:
        """Return the selectivity at each age."""
        return ogives.logistic(ages, p["a50"], p["slope"])

    def _initial_values(self, ages: np.ndarray, a50: float, slope: float) -> dict[str, float]:
        return {"a50": a50, "slope": slope}


class DoubleLogistic(Logistic):
    """The product of a rising and a falling logistic, scaled to a maximum of 1 over the ages."""

    def parameters(self, ages: np.ndarray) -> dict[str, CurveParameter]:
        """Declare the logistic's parameters, and the same two for the descending limb."""
        last, span = float(ages[-1]), float(ages[-1] - ages[0])
        fallen = "Age at which selection has fallen by half"
        return super().parameters(ages) | {
            "a50_down": _wide(last, 0.5, (0.1, last + span), fallen),
            "slope_down": _wide(4 / span, 1.0, (0.02, 20), "Steepness of that fall"),
        }

    def __call__(self, p: Mapping[str, Array], ages: Array) -> Array:
        """Return the selectivity at each age."""
        limbs = p["a50"], p["slope"], p["a50_down"], p["slope_down"]
        return ogives.scale_to_peak(ogives.double_logistic(ages, *limbs))


class DoubleGaussian(Selectivity):
    """Two half-Gaussians joined by a plateau, scaled to a maximum of 1 over the ages."""

    def parameters(self, ages: np.ndarray) -> dict[str, CurveParameter]:
        """Declare the peak, the widths of its two sides, and the plateau, which is fixed."""
        span, rising = float(ages[-1] - ages[0]), "Width of the rising side, in years"
        full = "Years of full selection"
        return {
            "peak": _age(ages, "First age of full selection"),
            "sd_up": CurveParameter(1.5, (0.1, 10 * span), prior=_RISE, description=rising),
            "sd_down": _wide(span, 1.0, (0.1, 100 * span), "Width of the falling side, in years"),
            "plateau": CurveParameter(0.0, (0.0, np.inf), fixed=True, description=full),
        }

    def __call__(self, p: Mapping[str, Array], ages: Array) -> Array:
        """Return the selectivity at each age."""
        shape = p["peak"], p["sd_up"], p["sd_down"], p["plateau"]
        return ogives.scale_to_peak(ogives.double_gaussian(ages, *shape))

    def _initial_values(self, ages: np.ndarray, a50: float, slope: float) -> dict[str, float]:
        return {"peak": min(a50 + 2.5 / slope, ages[-1]), "sd_up": 2.1 / slope}


FORMS: dict[str, Selectivity] = {
    "logistic": Logistic(),
    "double_logistic": DoubleLogistic(),
    "double_gaussian": DoubleGaussian(),
}


def declared_by(curve: Selectivity, ages: np.ndarray) -> Declared:
    """Return a curve's parameters for these ages. A user's curve is first checked at its initial values.

    Raises:
        ValueError: If the user's curve is wrongly declared, or does not give a selectivity.
    """
    ages = np.array(ages, float)
    if curve._built_in:
        return curve.parameters(ages)
    declared = curves.checked_parameters(curve, lambda: curve.parameters(ages))
    at_values(curve, curves.starts(declared), ages)
    return declared


def at_values(curve: Selectivity, values: Mapping[str, float], ages: np.ndarray) -> np.ndarray:
    """Return a user's curve at these ages, or raise a `ValueError` unless it lies from 0 to 1."""
    shares = curves.evaluate(curve, values, ages)
    if not (((shares >= 0) & (shares <= 1 + 1e-9)).all() and shares.any()):
        at = ", ".join(f"{name} = {x:g}" for name, x in values.items()) or "all"
        raise ValueError(
            f"{curve!r} must lie between 0 and 1, and select some age. At {at} it runs from "
            f"{shares.min():g} to {shares.max():g}"
        )
    return shares


OR_USERS = curves.setting(Selectivity)
"""The annotations that let a setting hold the user's own curve as well as its usual values."""

if TYPE_CHECKING:
    SelectivityChoice = str | Selectivity
else:  # A setting of this type names a form or another fleet's curve, or holds the user's own.
    SelectivityChoice = Annotated[Text, *OR_USERS]
