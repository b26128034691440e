"""The settings of ages, growth and maturity that the age-structured models and operating models share."""

from typing import Annotated

from pydantic import Field

from jaxfish.data.checks import OLDEST
from jaxfish.settings.fields import Number, Positive, Rising, Strict

Whole = Annotated[int, Field(strict=True, ge=0)]
Age = Annotated[Whole, Field(le=OLDEST)]
AgeSpan = Annotated[tuple[Age, Age], Rising]
Share = Annotated[Number, Field(ge=0, le=1)]


class Growth(Strict):
    """The parameters of von Bertalanffy growth in length, and of weight = a length^b."""

    linf: Positive
    k: Positive
    t0: Number = 0.0
    a: Positive
    b: Positive = 3.0


class Ogive(Strict):
    """A logistic curve in age."""

    a50: Number
    slope: Positive
