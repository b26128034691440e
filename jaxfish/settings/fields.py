"""The validated types of value that settings take."""

from typing import Annotated

import pydantic
from pydantic import BaseModel, ConfigDict, Field

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Flag = Annotated[bool, Field(strict=True)]
Text = Annotated[str, Field(coerce_numbers_to_str=True, min_length=1)]


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("the first number must be the smaller")
    return pair


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("the first number cannot be the larger")
    return pair


Ordered, Rising = pydantic.AfterValidator(_ordered), pydantic.AfterValidator(_rising)
Range = Annotated[tuple[Positive, Positive], Ordered]


def listed(value: object) -> object:
    """Return a lone number or string as a list of one, and any other value unchanged."""
    return [value] if isinstance(value, str | int | float) else value


Names = Annotated[list[Text], pydantic.BeforeValidator(listed), Field(min_length=1)]


class Strict(BaseModel):
    """A table of settings in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
