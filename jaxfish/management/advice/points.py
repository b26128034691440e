"""The reference points that a working group has agreed, and the order in which they must lie."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Self

import pydantic
from pydantic import Field

from jaxfish.settings.fields import Positive, Strict

HIGHEST_F = 5.0
STOCK_POINTS = {"btrigger": "MSY Btrigger", "bpa": "Bpa", "blim": "Blim"}
FISHING_POINTS = {
    "fmsy": "FMSY",
    "fmsy_lower": "FMSY lower",
    "fmsy_upper": "FMSY upper",
    "fpa": "Fpa",
    "fp05": "Fp05",
    "flim": "Flim",
}
POINTS = STOCK_POINTS | FISHING_POINTS
"""The name that ICES gives each point, by its key."""
Rate = Annotated[Positive, Field(le=HIGHEST_F)]
_OTHER_NAMES = {"msybtrigger": "btrigger", "fmsylower": "fmsy_lower", "fmsyupper": "fmsy_upper"}
_OTHER_NAMES |= {"msy_btrigger": "btrigger", "fp_05": "fp05", "units": "unit"}
# The first of each pair cannot be above the second.
_ORDER = (
    ("blim", "bpa"),
    ("blim", "btrigger"),
    ("bpa", "btrigger"),
    ("fmsy_lower", "fmsy"),
    ("fmsy", "fmsy_upper"),
    ("fmsy", "fpa"),
    ("fmsy", "fp05"),
    ("fmsy", "flim"),
    ("fpa", "flim"),
)
_WITHOUT_FLIM = "If Fpa is an Fp05 that exceeds Flim, leave flim out."


def standard_name(key: object) -> str:
    """Return a key in lower case with underscores, so that Blim and "MSY Btrigger" are understood."""
    name = re.sub(r"[\s.]+", "_", str(key).strip().casefold())
    return _OTHER_NAMES.get(name, name)


def with_standard_names(given: object) -> object:
    """Return a table with each key under its standard name. Validation refuses anything else."""
    if not isinstance(given, Mapping):
        return given
    return {standard_name(key): x for key, x in given.items()}


class AgreedPoints(Strict):
    """The agreed reference points, each of which may be absent. Their keys may be in any case."""

    blim: Positive | None = None
    bpa: Positive | None = None
    btrigger: Positive | None = None
    fmsy: Rate | None = None
    fmsy_lower: Rate | None = None
    fmsy_upper: Rate | None = None
    fpa: Rate | None = None
    fp05: Rate | None = None
    flim: Rate | None = None

    @property
    def stated_points(self) -> dict[str, float]:
        """The points that the study gives, by their keys."""
        return {name: x for name in POINTS if (x := getattr(self, name)) is not None}

    @property
    def points(self) -> dict[str, float]:
        """The points in force. Without values of their own, MSY Btrigger is Bpa and Fpa is Fp05."""
        stated = self.stated_points
        implied = {"btrigger": stated.get("bpa"), "fpa": stated.get("fp05")}
        every = implied | stated
        return {name: x for name in POINTS if (x := every.get(name)) is not None}

    def _conflicts(self) -> Iterator[str]:
        """Yield a sentence for each combination of settings that cannot hold."""
        points = self.stated_points
        for lower, higher in _ORDER:
            if points.get(lower, 0.0) > points.get(higher, float("inf")):
                yield (
                    f"{lower} is {points[lower]:,.7g}, which is above {higher} at {points[higher]:,.7g}, but "
                    f"{POINTS[lower]} cannot exceed {POINTS[higher]}."
                )
                if (lower, higher) == ("fpa", "flim"):
                    yield _WITHOUT_FLIM

    @pydantic.model_validator(mode="before")
    @classmethod
    def _in_standard_spelling(cls, given: object) -> object:
        return with_standard_names(given)

    @pydantic.model_validator(mode="after")
    def _refuse_conflicts(self) -> Self:
        if causes := [*self._conflicts()]:
            raise ValueError(" ".join(causes))
        return self
