"""The labels of a fit's observations, as each stock's entry `observed` in summary.json holds them."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypedDict

from jaxfish.data.labels import Kind, SeriesLabel
from jaxfish.data.tables import numbers
from jaxfish.settings.common import Key

_KINDS_BY_TITLE: dict[str, Kind] = {
    "catch": "catch",
    "index": "index",
    "ages": "age_composition",
    "lengths": "length_composition",
    "prevalence": "prevalence",
}


class ObservedSeries(TypedDict):
    """One series of observations. `bins` has the age or length, or None, of each name in fitted.csv."""

    series: str
    kind: Kind
    fleet: str
    bins: dict[str, float | None]


def as_record(labels: Mapping[str, SeriesLabel]) -> list[ObservedSeries]:
    """Return these labels, which are by the names in fitted.csv, gathered into whole series."""
    record: dict[tuple[str, Kind], ObservedSeries] = {}
    for name, (kind, fleet, series, age_or_length) in labels.items():
        blank = ObservedSeries(series=series, kind=kind, fleet=fleet, bins={})
        record.setdefault((series, kind), blank)["bins"][name] = age_or_length
    return [*record.values()]


def from_record(record: Sequence[ObservedSeries]) -> dict[str, SeriesLabel]:
    """Return the labels that `as_record` was given."""
    return {
        name: SeriesLabel(x["kind"], x["fleet"], x["series"], age_or_length)
        for x in record
        for name, age_or_length in x["bins"].items()
    }


def from_names(
    fitted: Sequence[Key], series: Collection[Key], is_structured: bool
) -> dict[str, SeriesLabel]:
    """Return the labels of a stored result that has no entry `observed`, as its names imply them.

    Args:
        fitted: The names in fitted.csv.
        series: The names in series.csv. A fleet's catch is among them, and the catch at an age is not.
        is_structured: Whether the model has ages or lengths.
    """

    def label(key: Key) -> SeriesLabel:
        kind = _KINDS_BY_TITLE.get(key.name) if is_structured or key.name == "catch" else None
        if kind is None or (kind == "index" and key.element is None):
            return SeriesLabel("index", key.element or key.name, str(key))
        fleet, _, last = (key.element or "").rpartition(",")
        if not (is_structured and numbers.is_number(last)) or key in series:
            return SeriesLabel(kind, key.element or "", str(key))
        name = fleet if kind == "index" else str(Key(key.name, fleet or None))
        return SeriesLabel(kind, fleet, name, float(last))

    return {str(key): label(key) for key in fitted}
