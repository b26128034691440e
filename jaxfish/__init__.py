"""Fish stock assessment and management strategy evaluation on JAX.

The names in `__all__` are the public interface; submodules are not. Each is imported when first
used, so that help and input errors need not wait for JAX.
"""

import importlib
from collections.abc import Iterable
from typing import TYPE_CHECKING

# These two have to see the process before any more of the package is loaded. Both are light.
from jaxfish import forks, source  # noqa: F401

if TYPE_CHECKING:
    from jaxfish.api import (
        advice,
        calibrate,
        check,
        compare,
        diagnose,
        fit,
        forecast,
        mse,
        new,
        numpyro_model,
        refpoints,
        simulate,
        tune,
        variants,
    )
    from jaxfish.api import list as list
    from jaxfish.errors import ConvergenceWarning, InputError
    from jaxfish.inference.model import Model, Parameter, Prior
    from jaxfish.management.estimators import Estimate
    from jaxfish.management.population import Outcome, Population
    from jaxfish.population.curves import CurveParameter
    from jaxfish.population.recruitment import StockRecruit
    from jaxfish.population.selectivity import Selectivity
    from jaxfish.report.plots import plot
    from jaxfish.results.advice import Advice
    from jaxfish.results.calibration import Calibration
    from jaxfish.results.comparison import Comparison
    from jaxfish.results.diagnosis import Diagnosis
    from jaxfish.results.evaluation import Evaluation
    from jaxfish.results.forecast import Forecast
    from jaxfish.results.loading import load
    from jaxfish.results.refpoints import ReferencePoints
    from jaxfish.results.result import Result
    from jaxfish.results.simulation import Simulation
    from jaxfish.results.tuning import Tuning
    from jaxfish.workflows.check import Check

__version__ = "0.1.0"
__all__ = [  # and `list`, left out so that `import *` does not hide the builtin
    "Advice",
    "Calibration",
    "Check",
    "Comparison",
    "ConvergenceWarning",
    "CurveParameter",
    "Diagnosis",
    "Estimate",
    "Evaluation",
    "Forecast",
    "InputError",
    "Model",
    "Outcome",
    "Parameter",
    "Population",
    "Prior",
    "ReferencePoints",
    "Result",
    "Selectivity",
    "Simulation",
    "StockRecruit",
    "Tuning",
    "advice",
    "calibrate",
    "check",
    "compare",
    "diagnose",
    "fit",
    "forecast",
    "load",
    "mse",
    "new",
    "numpyro_model",
    "plot",
    "refpoints",
    "simulate",
    "tune",
    "variants",
]

_HOMES = {
    "errors": ("ConvergenceWarning", "InputError"),
    "inference.model": ("Model", "Parameter", "Prior"),
    "management.estimators": ("Estimate",),
    "management.population": ("Outcome", "Population"),
    "population.curves": ("CurveParameter",),
    "population.recruitment": ("StockRecruit",),
    "population.selectivity": ("Selectivity",),
    "report.plots": ("plot",),
    "results.advice": ("Advice",),
    "results.refpoints": ("ReferencePoints",),
    "results.calibration": ("Calibration",),
    "workflows.check": ("Check",),
    "results.diagnosis": ("Diagnosis",),
    "results.forecast": ("Forecast",),
    "results.evaluation": ("Evaluation",),
    "results.loading": ("load",),
    "results.result": ("Result",),
    "results.simulation": ("Simulation",),
    "results.tuning": ("Tuning",),
    "results.comparison": ("Comparison",),
    "api": (
        "advice",
        "calibrate",
        "check",
        "compare",
        "diagnose",
        "fit",
        "forecast",
        "list",
        "mse",
        "new",
        "numpyro_model",
        "refpoints",
        "simulate",
        "tune",
        "variants",
    ),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxfish.{module}"), name)
    raise AttributeError(f"module 'jaxfish' has no attribute {name!r}")


def __dir__() -> Iterable[str]:
    return sorted([*__all__, "list", "__version__"])
