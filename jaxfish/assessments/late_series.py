"""Take the series that had not yet begun out of a retrospective peel's settings and data.

A series is named in many places: in its own settings, in the rows of SAM's keys, in another series'
selectivity, and in priors and fixed values. Each model removes those mentions in its own module
`late_series`, with the parts that are here.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Generic, TypeVar

import numpy as np

from jaxfish.data.checks import Faults, fold
from jaxfish.data.stock_data import StockData
from jaxfish.errors import InputError
from jaxfish.settings.common import Key, Keys, SettingsType, validate

PARAMETER_TABLES = "priors", "fixed", "start", "bounds"
Renaming = dict[str, dict[str, str | None]]
"""For each parameter, what each of its elements is called in the peel, or None if it is gone."""


StockType = TypeVar("StockType")


@dataclasses.dataclass
class Peel(Generic[SettingsType, StockType]):
    """A study of one stock that has been cut by date. Its settings and data are changed in place.

    Attributes:
        full_settings: The settings of the full study.
        full_stock: The model's inputs in the full study.
        make_inputs: The model's `ModelSpec.inputs`.
        settings: The peel's settings.
        data: The peel's data, which are of several stocks only if those are pooled.
        last: The full study's last year of catch.
        back: The number of years that were cut off.
        source: How messages name the peel.
    """

    full_settings: SettingsType
    full_stock: StockType
    make_inputs: Callable[[SettingsType, Sequence[StockData], str, Faults], Sequence[StockType]]
    settings: Keys
    data: list[StockData]
    last: int
    back: int
    source: str

    def is_late(self, times: np.ndarray) -> bool:
        """Return whether the peel has no observation of a series that was observed at these times."""
        years = np.floor(np.asarray(times) + 1e-9)
        return bool(years.min() > max(self.last, years.max()) - self.back)

    def late_indices(self, times: Mapping[str, np.ndarray]) -> set[str]:
        """Return the folded names of the indices that the peel lacks.

        Raises:
            InputError: If it lacks them all.
        """
        late = {fold(name) for name, x in times.items() if self.is_late(x)}
        if late and len(late) == len(times):
            first = int(min(x.min() for x in times.values()))
            raise InputError(f"{self.source}: it has no index, since the first begins in {first}.")
        return late

    def stocks(self, settings: Keys) -> list[StockType]:
        """Return the stocks that the peel's data give under these settings."""
        checked = validate(type(self.full_settings), dict(settings), self.source)
        return [*self.make_inputs(checked, self.data, self.source, Faults())]


def without(entries: Keys, names: Collection[str]) -> Keys:
    """Return a table of settings without the entries of these folded names."""
    return {name: x for name, x in entries.items() if fold(name) not in names}


def surviving(elements: Iterable[str], gone: Collection[str]) -> dict[str, str | None]:
    """Return the renaming under which each element keeps its name, unless its folded name is `gone`."""
    return {x: None if fold(x) in gone else x for x in elements}


def _renamed(text: str, renaming: Renaming) -> str | None:
    """Return the key of a prior or value as the peel has it, or None if it names nothing there."""
    key = Key.parse(text)
    if key.name not in renaming:
        return text
    elements = renaming[key.name]
    if key.element is None:
        return text if any(elements.values()) else None
    for old, new in elements.items():
        if Key(key.name, old).same(key):
            return new and f"{key.name}[{new}]"
    return text


def rename_parameters(settings: Keys, renaming: Renaming) -> None:
    """Rename the elements in the priors, values, bounds and groups, and remove those that are gone."""
    for table in settings.keys() & PARAMETER_TABLES:
        entries = ((_renamed(text, renaming), x) for text, x in settings[table].items())
        settings[table] = {text: x for text, x in entries if text}
    for name, group in [*settings.get("groups", {}).items()]:
        group["members"] = [*filter(None, (_renamed(x, renaming) for x in group["members"]))]
        count = sum(
            sum(map(bool, renaming[key.name].values()))
            if key.element is None and key.name in renaming
            else 1
            for key in map(Key.parse, group["members"])
        )
        if count < 2:  # A single member has no other to share a prior with.
            del settings["groups"][name]


def pass_on_selectivity(series: Keys, gone: Collection[str]) -> dict[str, str]:
    """Give the selectivity of each series that is gone to the first that shared it.

    Returns:
        The series that now has each such curve, by the folded name of the one that is gone.
    """
    owners, heirs = {fold(name): x for name, x in series.items()}, dict[str, str]()
    for name, follower in without(series, gone).items():
        for _ in range(len(series) + 1):  # The series that it follows may follow another in turn.
            if (owner := fold(str(follower.get("selectivity") or ""))) not in gone:
                break
            if owner in heirs:
                follower["selectivity"] = heirs[owner]
                break
            heirs[owner] = name
            follower["selectivity"] = owners.get(owner, {}).get("selectivity")
            if blocks := owners.get(owner, {}).get("blocks"):
                follower["blocks"] = blocks | follower.get("blocks", {})
    return heirs
