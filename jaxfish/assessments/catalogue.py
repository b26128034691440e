"""The built-in models. Each folder has `settings`, `setup` and `simulated`; only the first is light."""

import importlib
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxfish.assessments.catch_at_age import design, from_asap, from_stock_synthesis
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.assessments.length import design as length_design
from jaxfish.assessments.length.settings import LengthSettings
from jaxfish.assessments.production import units
from jaxfish.assessments.production.settings import ProductionSettings
from jaxfish.assessments.settings import ModelSettings
from jaxfish.assessments.two_component import design as component_design
from jaxfish.assessments.two_component.settings import TwoComponentSettings
from jaxfish.data.tokens import Translation

MODELS: dict[str, type[ModelSettings]] = {
    "production": ProductionSettings,
    "catch_at_age": CatchAtAgeSettings,
    "length": LengthSettings,
    "two_component": TwoComponentSettings,
}
STOCKS: dict[str, Callable[..., Sequence[Any]]] = {
    "production": units.units,
    "catch_at_age": design.designs,
    "length": length_design.designs,
    "two_component": component_design.designs,
}
"""From settings, tables and the study's name to stocks, each with a `name`, or else a refusal."""
FOREIGN: dict[str, tuple[str, Callable[[Path, str | None], Translation]]] = {
    "asap": ("catch_at_age", from_asap.translate),
    "stock_synthesis": ("catch_at_age", from_stock_synthesis.translate),
}
"""The keys that name another program's file, each with the model that it is for and its reader."""


def part(model: str, name: str) -> ModuleType:
    """One of a model's modules that need JAX."""
    return importlib.import_module(f"jaxfish.assessments.{model}.{name}")
