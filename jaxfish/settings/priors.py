"""Priors as a study states them.

Each form of prior names the scale that it is on, and checking one needs no JAX.
"""

import math
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple, Self

import numpy as np
import pydantic
from pydantic import Field

from jaxfish import lognormal
from jaxfish.settings.fields import Flag, Number, Positive, Range, Strict, Text, listed

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Family(NamedTuple):
    """A family of priors: its NumPyro class, and NumPyro's name for each of the study's arguments."""

    numpyro: str
    arguments: dict[str, str]
    # This is true if its support is all positive numbers, so that it can be put on a power.
    positive: bool = True


FAMILIES = {
    "normal": Family("Normal", {"mean": "loc", "sd": "scale"}, False),
    "half_normal": Family("HalfNormal", {"sd": "scale"}),
    "half_cauchy": Family("HalfCauchy", {"scale": "scale"}),
    "exponential": Family("Exponential", {"rate": "rate"}),
    "gamma": Family("Gamma", {"shape": "concentration", "rate": "rate"}),
    "inverse_gamma": Family("InverseGamma", {"shape": "concentration", "scale": "rate"}),
    "uniform": Family("Uniform", {"lower": "low", "upper": "high"}, False),
    "log_uniform": Family("LogUniform", {"lower": "low", "upper": "high"}, False),
    "beta": Family("Beta", {"a": "concentration1", "b": "concentration0"}, False),
}
_VAGUE_FACTOR = 15  # between the ends of a prior's central 95% interval
POWERS = {"variance": 2.0, "precision": -2.0, "reciprocal": -1.0}


def describe(d: "Distribution") -> str:
    """Describe a NumPyro distribution for the record. The text cannot be parsed back into one."""
    names = [x for x in ("base_dist", *d.arg_constraints) if hasattr(d, x)]
    parts = [
        f"{name}={describe(x) if hasattr(x, 'log_prob') else np.asarray(x).tolist()}"
        for name, x in ((name, getattr(d, name)) for name in names)
    ]
    return f"{type(d).__name__}({', '.join(parts)})"


def _table(d: "Distribution") -> dict[str, object]:
    """Return the table by which a study would state a NumPyro distribution.

    A distribution that a study has no name for is kept as an object, under the key "numpyro".
    """
    kind = type(d).__name__ if type(d).__module__.startswith("numpyro.") else None
    if kind in ("ImproperUniform", "Unit"):
        raise ValueError("this prior is improper. Give a proper one")
    if d.shape() or d.support.is_discrete:
        raise ValueError("it must be a continuous distribution of one number")
    if kind == "LogNormal":
        return {"median": math.exp(d.loc), "log_sd": float(d.scale)}
    for name, family in FAMILIES.items():
        if family.numpyro == kind:
            given = {ours: float(getattr(d, theirs)) for ours, theirs in family.arguments.items()}
            return {"distribution": name, **given}
    return {"numpyro": d}


class Stated(Strict):
    """One prior, as a study states it.

    It is lognormal, unless it names a `distribution` or is a NumPyro object.
    """

    distribution: Literal[("lognormal", *FAMILIES)] | None = None  # type: ignore[valid-type]
    median: Positive | None = None
    cv: Positive | None = None
    log_sd: Positive | None = None
    range: Range | None = None  # the central 95% interval
    mean: Number | None = None
    sd: Positive | None = None
    shape: Positive | None = None
    rate: Positive | None = None
    scale: Positive | None = None
    a: Positive | None = None
    b: Positive | None = None
    lower: Number | None = None
    upper: Number | None = None
    of: Literal["variance", "precision", "reciprocal"] | None = None
    jacobian: Flag | None = None
    numpyro: Annotated[object, pydantic.PlainSerializer(describe, when_used="unless-none")] = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _from_python(cls, given: object) -> object:
        return _table(given) if hasattr(given, "log_prob") else given

    @pydantic.model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {name for name, value in self if value is not None} - {"distribution"}
        if self.numpyro is not None:
            if not hasattr(self.numpyro, "log_prob"):
                raise ValueError("this prior was given from Python, and must be given there again")
        elif self.lognormal:
            if given not in ({"median", "cv"}, {"median", "log_sd"}, {"range"}):
                raise ValueError(
                    "give median and cv, or median and log_sd, or range alone, or name a distribution"
                )
        else:
            self._check_named(given)
        return self

    def _check_named(self, given: set[str]) -> None:
        family = FAMILIES[str(self.distribution)]
        optional = ["of"] if family.positive else []
        if self.distribution == "beta":
            optional += ["lower", "upper"]
        if given - {*optional, "jacobian"} != family.arguments.keys():
            extra = f", and perhaps {' and '.join(optional)}" if optional else ""
            raise ValueError(f"{self.distribution} takes {' and '.join(family.arguments)}{extra}")
        lower, upper = self.lower or 0.0, 1.0 if self.upper is None else self.upper
        if lower >= upper:
            raise ValueError("lower must be less than upper")
        if self.distribution == "log_uniform" and lower <= 0:
            raise ValueError("log_uniform is improper unless lower is positive")

    @property
    def lognormal(self) -> bool:
        """Whether this prior is lognormal."""
        return self.numpyro is None and self.distribution in (None, "lognormal")

    @property
    def is_vague(self) -> bool:
        """Whether this prior is known to spread over more than about a factor of 15."""
        if self.lognormal:
            return 2 * lognormal.Z95 * self.moments()[1] > math.log(_VAGUE_FACTOR)
        if self.distribution in ("uniform", "log_uniform"):
            return (self.upper or 0.0) > _VAGUE_FACTOR * (self.lower or 0.0)
        if self.distribution in ("gamma", "inverse_gamma"):
            return (self.shape or 0.0) < 2.5
        return self.distribution in ("half_normal", "half_cauchy", "exponential")

    def moments(self) -> tuple[float, float]:
        """Return the mean and SD of the log of the quantity, for a lognormal prior."""
        if self.range is not None:
            low, high = map(math.log, self.range)
            return (low + high) / 2, (high - low) / 2 / lognormal.Z95
        assert self.median is not None
        return math.log(self.median), self.log_sd or lognormal.log_sd(self.cv or 0.0)


class Group(Strict):
    """A group of parameter elements that share a hierarchical lognormal prior.

    The median and the log SD of that prior are each either fixed or given a prior of their own.
    """

    members: list[Text] = Field(min_length=1)
    median: Positive | Stated
    log_sd: Positive | Stated

    _listed = pydantic.field_validator("members", mode="before")(listed)
