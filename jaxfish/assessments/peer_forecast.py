"""A forecast that follows another program's method and takes that program's arguments.

A model may have one beside the usual forecast. Its arguments go in the same table `forecast`, and any one
of them selects it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfish.settings.arguments import Arguments
from jaxfish.settings.common import SettingsType

if TYPE_CHECKING:
    from jaxfish.assessment_problem import AssessmentProblem
    from jaxfish.assessments.projection import Draws

StockType = TypeVar("StockType")
ByReplicate = Float[np.ndarray, "replicate year"]


class Scenario(NamedTuple):
    """The replicates of one scenario.

    Attributes:
        years: The years that it covers.
        values: Its `biomass`, `f` and `catch`, and any other quantities, under their names in series.csv.
        differences: Further quantities, each of whose statistics is one of the `values`' less another's.
        remark: Sentences on the targets that it missed.
        is_met: Whether it met its targets in nearly all the replicates.
        constant_catch: The catch that it holds from the year of the advice on, if it holds one.
        is_taken: Where the stock could supply that catch.
    """

    years: Int[np.ndarray, " year"]
    values: Mapping[str, ByReplicate]
    differences: Mapping[str, tuple[str, str]] = {}
    remark: str = ""
    is_met: bool = True
    constant_catch: float | None = None
    is_taken: Bool[np.ndarray, "replicate year"] | None = None


class Assumed(NamedTuple):
    """A row of the table of assumptions."""

    name: str
    basis: str
    value: float = math.nan


class Projections(NamedTuple):
    """What a peer's forecast gives.

    Attributes:
        scenarios: Each scenario, by its name.
        year: The year of the advice. Every scenario also covers the next.
        last_catch: The catch in the year before the scenarios begin, or NaN if it is not known.
        method: Sentences that say how the numbers were made.
        assumptions: What the forecast assumes.
        problems: Cautions about the results.
        is_deterministic: Whether there is one replicate, without any uncertainty.
        is_spawning: Whether `biomass` is the spawning biomass.
    """

    scenarios: Mapping[str, Scenario]
    year: int
    last_catch: float
    method: str
    assumptions: Sequence[Assumed]
    problems: Sequence[str] = ()
    is_deterministic: bool = False
    is_spawning: bool = False


class FittedStock(NamedTuple, Generic[SettingsType, StockType]):
    """The fit that a forecast continues: its study's settings and inputs, its problem and its draws."""

    settings: SettingsType
    inputs: StockType
    case: "AssessmentProblem"
    draws: "Draws"


class PeerForecast(Arguments, Generic[SettingsType, StockType]):
    """The base class of the arguments of another program's forecast.

    Attributes:
        function: How messages name that program's function.
    """

    function: ClassVar[str]

    def faults(self, settings: SettingsType, inputs: StockType) -> Iterator[tuple[str, str]]:
        """Yield each argument that does not suit this study, with the cause. This imports no JAX."""
        return iter(())

    def project(self, fit: FittedStock[SettingsType, StockType], seed: int) -> Projections:
        """Return the scenarios, which all meet the same random numbers."""
        raise NotImplementedError
