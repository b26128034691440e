"""The settings of `diagnose`, which are checked without JAX. See docs/diagnostics.md."""

from typing import Annotated, Literal

import pydantic
from pydantic import Field

from jaxfish.settings.common import Count
from jaxfish.settings.fields import Names, Positive, Strict, listed

PARTS = (
    "residuals",
    "retrospective",
    "hindcast",
    "profiles",
    "jitter",
    "leave_one_out",
    "self_test",
    "influence",
)


class DiagnoseSettings(Strict):
    """The table `diagnose` of a study."""

    checks: tuple[Literal[PARTS], ...] = PARTS  # type: ignore[valid-type]
    peels: Annotated[Count, Field(ge=1, le=30)] = 5
    profile: Names | None = None
    jitters: Annotated[Count, Field(ge=1, le=1000)] = 20
    jitter_sd: Annotated[Positive, Field(le=5)] = 0.3
    replicates: Annotated[Count, Field(ge=10, le=10_000)] | None = None

    _listed = pydantic.field_validator("checks", mode="before")(listed)
