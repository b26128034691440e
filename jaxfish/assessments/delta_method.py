"""What a `Projection` adds if it gives advice at the mode of a fit, without simulation."""

from collections.abc import Sequence
from typing import Protocol, TypeGuard

from jaxfish.assessments.projection import Assessed, Projection
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.management.forecast.advice_rule import Scenarios
from jaxfish.management.manage_settings import ManageSettings

ScenarioRow = dict[str, float | str]
"""One management scenario's row of scenarios.csv."""


class DeltaMethod(Protocol):
    """A projection whose outcomes are lognormal, with standard errors from the delta method."""

    def scenarios_at_mode(
        self,
        assessed: Assessed,
        mode: NormalApproximation,
        year: int,
        intermediate: Sequence[tuple[str, float]],
    ) -> Scenarios:
        """Return the advice rule's scenarios.

        `intermediate` has the kind and the value of the target of each year from `year` until the advice.
        The kinds are "catch", "f", "f_fmsy" and "f_last".
        """

    def managed(
        self, assessed: Assessed, mode: NormalApproximation, settings: ManageSettings
    ) -> list[ScenarioRow]:
        """Return the outcomes of each management scenario, as SPiCT's `manage` does."""


def has_delta_method(projection: Projection) -> TypeGuard[DeltaMethod]:
    """Return whether a projection gives advice at the mode."""
    return projection.has_delta_method
