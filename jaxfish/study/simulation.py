"""Data simulated from a study's fit, as tables and as a study of their own."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

from jaxfish.data.table import to_csv
from jaxfish.study.result import Result

if TYPE_CHECKING:
    import pandas as pd

Rows = tuple[list[str], list[Any]]
"""A table's header and rows."""

MOST_REPLICATES = 10_000
TRUTH = ["quantity", "stock", "year", "value"]


@dataclasses.dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated tables with the truth behind them, and the fit (`source`) whose estimates they use.

    `redraws` counts the courses that were drawn again because the catch emptied the stock.
    """

    source: Result
    redraws: int
    _tables: dict[str, Rows]
    _arrays: dict[str, Any]

    def _frame(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        if name not in self._tables:
            raise AttributeError(f"This model has no {name} table; see {', '.join(self._tables)}.")
        header, rows = self._tables[name]
        return pd.DataFrame(rows, columns=header)

    @cached_property
    def catch(self) -> "pd.DataFrame":
        """The catch, as given."""
        return self._frame("catch")

    @cached_property
    def index(self) -> "pd.DataFrame":
        """New index values, at the times of the old."""
        return self._frame("index")

    @cached_property
    def truth(self) -> "pd.DataFrame":
        """quantity, stock, year, value. Parameters and reference points have no year."""
        return self._frame("truth").astype({"year": "Int64"})

    @property
    def data(self) -> dict[str, Any]:
        """For a model of your own: its columns, with new observations, to pass to `fit`."""
        if not self._arrays:
            raise AttributeError("This model has no data table; see catch, index and truth.")
        return dict(self._arrays)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name} ({len(rows)} rows)" for name, (_, rows) in self._tables.items())
        warning = "" if self.source.converged else ", from a fit that did NOT CONVERGE"
        return f"Simulation of {self.source.summary['title']}{warning}: {sizes}"


def files(simulation: Simulation) -> Iterator[tuple[str, bytes]]:
    """The tables as CSV, by file name."""
    for name, (header, rows) in simulation._tables.items():
        yield f"{name}.csv", to_csv(header, rows)
