"""The labels that go with a model's observations, from its estimation problem to the report."""

from typing import Literal, NamedTuple

Kind = Literal[
    "catch",
    "index",
    "effort",
    "age_composition",
    "length_composition",
    "prevalence",
    "component",
    "tags",
    "biology",
]
COMPOSITIONS: tuple[Kind, ...] = "age_composition", "length_composition"
PROPORTIONS: tuple[Kind, ...] = *COMPOSITIONS, "prevalence"


class SeriesLabel(NamedTuple):
    """What one row of cells in a fit's table of observations holds.

    Attributes:
        kind: The kind of observation.
        fleet: The fleet, survey or stock component, or "" if the model has only one.
        series: The name of the whole series, over all its ages or lengths, such as `ages[trawl]`.
        bin: The age or length, or None if the series has neither.
    """

    kind: Kind
    fleet: str
    series: str
    bin: float | None = None


class ObservedColumn(NamedTuple):
    """What one of a model's observed columns holds. Its axes after the year are fleets, and then any bins.

    Attributes:
        kind: The kind of observation.
        title: The word that begins its cells' names, as `ages` begins `ages[trawl,3]`. Without one, a
            cell has the name of its fleet or survey.
        is_binned: Whether its last axis is age or length.
    """

    kind: Kind
    title: str | None = None
    is_binned: bool = False


def is_logged(column: str) -> bool:
    """Return whether a column holds logarithms, which in every model its name says, as in `log_index`."""
    return column.startswith("log_")
