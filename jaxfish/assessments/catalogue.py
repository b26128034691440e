"""The registry of the built-in models. A new one needs its own package, and one entry here."""

from typing import TYPE_CHECKING

from jaxfish.assessments.catch_at_age.spec import CatchAtAgeSpec
from jaxfish.assessments.continuous_production.spec import ContinuousSpec
from jaxfish.assessments.jabba.spec import JabbaSpec
from jaxfish.assessments.length.spec import LengthSpec
from jaxfish.assessments.production.spec import ProductionSpec
from jaxfish.assessments.spec import ModelSpec
from jaxfish.assessments.state_space_age.spec import StateSpaceSpec
from jaxfish.assessments.two_component.spec import TwoComponentSpec
from jaxfish.assessments.user_model import UserModelSpec

if TYPE_CHECKING:
    from jaxfish.inference.model import Model

_SPECS: list[ModelSpec] = [
    ProductionSpec(),
    ContinuousSpec(),
    JabbaSpec(),
    CatchAtAgeSpec(),
    StateSpaceSpec(),
    LengthSpec(),
    TwoComponentSpec(),
]
MODELS = {spec.name: spec for spec in _SPECS}
EXTERNAL_FORMATS = {key: spec for spec in _SPECS for key in spec.formats}
"""The keys that name another program's file, each with the model that reads it."""
DEFAULT_MODEL = ProductionSpec.name
DEFAULT_IN_LOOP = CatchAtAgeSpec.name
"""The assessment of a simulated stock, unless the study names another."""


def spec_of(model: "str | Model") -> ModelSpec:
    """Return the specification of the built-in model with this name, or of a user's own model."""
    return MODELS[model] if isinstance(model, str) else UserModelSpec(model)
