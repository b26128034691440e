"""The registry of the built-in models, and of the readers of other programs' files.

Each model's folder has the modules `settings`, `setup` and `simulated`. Of these, only `settings` can
be imported without JAX.
"""

import importlib
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxfish.assessments.catch_at_age import design, from_asap, from_stock_synthesis
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.assessments.continuous_production import design as continuous_design
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.length import design as length_design
from jaxfish.assessments.length.settings import LengthSettings
from jaxfish.assessments.production import units
from jaxfish.assessments.production.settings import ProductionSettings
from jaxfish.assessments.state_space_age import design as state_space_design
from jaxfish.assessments.state_space_age import from_lowestoft, from_sam
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.assessments.two_component import design as component_design
from jaxfish.assessments.two_component.settings import TwoComponentSettings
from jaxfish.data.table import Dialect
from jaxfish.data.tokens import Translation
from jaxfish.settings.common import ModelSettings, Settings

MODELS: dict[str, type[ModelSettings]] = {
    "production": ProductionSettings,
    "continuous_production": ContinuousSettings,
    "catch_at_age": CatchAtAgeSettings,
    "state_space_age": StateSpaceSettings,
    "length": LengthSettings,
    "two_component": TwoComponentSettings,
}
STOCKS: dict[str, Callable[..., Sequence[Any]]] = {
    "production": units.units,
    "continuous_production": continuous_design.designs,
    "catch_at_age": design.designs,
    "state_space_age": state_space_design.designs,
    "length": length_design.designs,
    "two_component": component_design.designs,
}
"""Each model's function from the settings, the tables and the study's name to its stocks.

Every stock has a `name`. The function raises an error if the input is not valid.
"""
EXTERNAL_FORMATS: dict[str, tuple[str, Callable[[Path, Dialect], Translation]]] = {
    "asap": ("catch_at_age", from_asap.translate),
    "stock_synthesis": ("catch_at_age", from_stock_synthesis.translate),
    "lowestoft": ("state_space_age", from_lowestoft.translate),
    "sam_config": ("state_space_age", from_sam.translate),
}
"""The keys that name another program's file, each with the model that it is for and its reader."""


def settings_of(model: Any) -> type[Settings]:
    """Return the settings class of the built-in model with this name, or that for a user's own model."""
    return MODELS[model] if isinstance(model, str) else Settings


def part(model: str, name: str) -> ModuleType:
    """Import and return one of a built-in model's modules that need JAX, such as `setup`."""
    return importlib.import_module(f"jaxfish.assessments.{model}.{name}")
