"""The settings that every assessment takes. Each is used or refused; none is ignored."""

import codecs
import difflib
import math
import re
from collections.abc import Iterable
from statistics import NormalDist
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar

import pydantic
from pydantic import BaseModel, ConfigDict, Field

from jaxfish.errors import InputError

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Flag = Annotated[bool, Field(strict=True)]
Text = Annotated[str, Field(coerce_numbers_to_str=True, min_length=1)]


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("the first number must be the smaller")
    return pair


Range = Annotated[tuple[Positive, Positive], pydantic.AfterValidator(_ordered)]


class Strict(BaseModel):
    """A table of settings in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class Lognormal(Strict):
    """A prior, as a median with a `cv` or a `log_sd`, or as a central 95% `range`."""

    median: Positive | None = None
    cv: Positive | None = None
    log_sd: Positive | None = None
    range: Range | None = None

    @pydantic.model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {name for name, value in self if value is not None}
        if given not in ({"median", "cv"}, {"median", "log_sd"}, {"range"}):
            raise ValueError("give median and cv, or median and log_sd, or range alone")
        return self

    def moments(self) -> tuple[float, float]:
        """The mean and SD of the log."""
        if self.range is not None:
            low, high = map(math.log, self.range)
            return (low + high) / 2, (high - low) / 2 / NormalDist().inv_cdf(0.975)
        assert self.median is not None
        cv = self.cv or 0.0
        return math.log(self.median), self.log_sd or math.sqrt(math.log1p(cv * cv))


class Settings(Strict):
    """How to read the tables, what to call things, and how hard to search."""

    title: Text | None = None
    stock: Text | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Text | None = None
    starts: Annotated[int, Field(strict=True, ge=1)] | None = None
    max_evaluations: Annotated[int, Field(strict=True, ge=1, le=10**6)] = 400

    @pydantic.field_validator("encoding")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        try:
            codecs.lookup(name or "utf-8")
            b"    ".decode(name or "utf-8", errors="replace")
        except (LookupError, ValueError):
            raise ValueError("this is not a text encoding, as cp1250 or latin-1 is") from None
        return name


class Key(NamedTuple):
    """A quantity as settings and results name it: `r`, `q[survey]` or `depletion[1990]`."""

    name: str
    element: str | None

    @classmethod
    def parse(cls, text: str) -> "Key":
        """Split off the part in brackets."""
        match = re.fullmatch(r"(\w+)\[(.+)\]", text.strip(), re.DOTALL)
        return cls(match[1], match[2].strip()) if match else cls(text.strip(), None)


def unknown(what: str, name: str, valid: Iterable[str]) -> str:
    """Say that a name is wrong, and what would be right."""
    choices = {choice.casefold(): choice for choice in valid}
    close = difflib.get_close_matches(name.casefold(), choices, 1)
    guess = f" Did you mean {choices[close[0]]}?" if close else ""
    return (
        f"there is no {what} called {name}.{guess} The choices are: {', '.join(choices.values())}."
    )


Kind = TypeVar("Kind", bound=Settings)


def validate(kind: type[Kind], given: dict[str, Any], source: str) -> Kind:
    """The settings, or one error that names each wrong one."""
    try:
        return kind.model_validate(given)
    except pydantic.ValidationError as error:
        causes: dict[str, list[str]] = {}
        for fault in error.errors():
            # The rest of the location names the members of a union, which mean nothing to a user.
            path = [
                str(x)
                for x in fault["loc"]
                if not re.match(r"(literal|function-|constrained)", str(x))
            ]
            if fault["type"] == "literal_error" and isinstance(fault["input"], dict):
                continue
            if fault["type"] == "extra_forbidden":
                valid = (kind if len(path) == 1 else Lognormal).model_fields
                cause = unknown("setting", path.pop(), valid)
            elif fault["type"] == "value_error":
                cause = fault["msg"].removeprefix("Value error, ").rstrip(".") + "."
            elif fault["type"] == "model_type":
                cause = "Or a table such as {median = 0.3, cv = 0.5}."
            else:
                cause = f"{fault['msg'].replace('Input', 'It')}, not {fault['input']!r:.60}."
            causes.setdefault(".".join(path), []).append(cause)
        lines = [
            ", ".join(filter(None, [source, k])) + ": " + " ".join(v) for k, v in causes.items()
        ]
        raise InputError("\n".join(lines[:10])) from None
