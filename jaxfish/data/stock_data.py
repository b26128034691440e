"""`StockData`, which is all that is known of one stock before a model is chosen for it."""

import dataclasses
from collections.abc import Mapping

from jaxfish.data.ageing import AgeingError
from jaxfish.data.observations import Observations, RecordKind
from jaxfish.data.tables.table import Table


@dataclasses.dataclass(frozen=True)
class StockData:
    """One stock's observations and biology, as they were read or simulated.

    Each value is valid by itself. Whether the values suit each other and a model, so that no year of
    catch is missing for example, is checked when a model makes its inputs from them.

    Attributes:
        name: The stock's name.
        observations: Each fleet's and survey's data of each kind.
        biology: Each quantity by age or by length, such as maturity.
        ageing: How fish of each true age are read.
        errors: The weights and the correlations of the observations, by fleet. A peel keeps them whole.
        labels: The groups that the stock belongs to, such as its species and its area.
        tables: The tables that it was read from, by name. Messages name their rows, and a model
            records in them what it leaves out. Simulated data have none.
        is_one_of_several: Whether those tables hold other stocks too.
    """

    name: str
    observations: tuple[Observations, ...]
    biology: tuple[Observations, ...] = ()
    ageing: tuple[AgeingError, ...] = ()
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    tables: Mapping[str, Table] = dataclasses.field(default_factory=dict, repr=False)
    is_one_of_several: bool = False
    errors: tuple[Observations, ...] = ()

    def series(self, kind: RecordKind) -> list[Observations]:
        """Return the series of one kind that have any records."""
        return [x for x in self.observations if x.kind == kind and x.size]

    def table(self, name: str) -> Table:
        """Return one of the stock's tables, or an empty one that stands for simulated data."""
        return self.tables.get(name) or Table(f"The simulated {name}", [], [])

    @property
    def of(self) -> str:
        """The words " of NAME" for a message, or nothing if there is no other stock."""
        return f" of {self.name}" if self.is_one_of_several else ""

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes on how its tables were read."""
        return tuple(note for table in self.tables.values() for note in table.notes)
