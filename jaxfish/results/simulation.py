"""The result of `simulate`: simulated data, as tables and as a study of their own."""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING

from jaxfish.data.tables import layout, text
from jaxfish.data.tables.table import Rows, to_csv
from jaxfish.errors import InputError
from jaxfish.population.curves import with_placeholders
from jaxfish.results.result import Result
from jaxfish.settings import keys
from jaxfish.settings.common import Keys
from jaxfish.study import bundled, sources

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

MOST_REPLICATES = 10_000
FILES = (*(f"{x}.csv" for x in (*sources.TABLES, "data", "truth")), bundled.STUDY_FILE)
TRUTH = ["quantity", "stock", "year", "value"]


@dataclasses.dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated data tables, with the true values behind them.

    Attributes:
        source: The fit whose estimates were used, or None if the study has an operating model.
        redraws: The number of trajectories that were drawn again because the catch emptied the stock.
    """

    source: Result | None
    redraws: int
    _tables: dict[str, Rows]
    _arrays: "dict[str, np.ndarray]"
    _keys: Keys = dataclasses.field(default_factory=dict)
    _notes: tuple[str, ...] = ()  # These are about the input of the study that was simulated.
    _replicates: int = 1

    def _frame(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        if name not in self._tables:
            raise AttributeError(f"This model has no {name} table; see {', '.join(self._tables)}.")
        header, rows = self._tables[name]
        return pd.DataFrame(rows, columns=header)

    @cached_property
    def catch(self) -> "pd.DataFrame":
        """The catch table: as it was given, or with new errors if the model fits the catch."""
        return self._frame("catch")

    @cached_property
    def index(self) -> "pd.DataFrame":
        """The simulated indices, at the times of the original observations."""
        return self._frame("index")

    @cached_property
    def compositions(self) -> "pd.DataFrame":
        """The simulated age or length samples, with the original sample sizes."""
        return self._frame("compositions")

    @cached_property
    def prevalence(self) -> "pd.DataFrame":
        """The simulated parasite samples, with the original sample sizes."""
        return self._frame("prevalence")

    @property
    def study(self) -> Keys:
        """All the tables and settings, to fit with `jaxfish.fit(**simulation.study)`."""
        names = self._tables.keys() - {"truth"}
        return self._keys | (
            {"data": self.data} if self._arrays else {x: self._frame(x) for x in names}
        )

    @cached_property
    def truth(self) -> "pd.DataFrame":
        """The true values by quantity, stock and year. Parameters and reference points have no year."""
        return self._frame("truth").astype({"year": "Int64"})

    @property
    def data(self) -> "dict[str, np.ndarray]":
        """The columns of a model of your own, with new observations, to pass to `fit` as `data`."""
        if not self._arrays:
            raise AttributeError("This model has no data table; see catch, index and truth.")
        return dict(self._arrays)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name} ({len(rows)} rows)" for name, (_, rows) in self._tables.items())
        if self.source is None:
            return f"Simulation of {self._keys['title'].removesuffix(' (simulated)')}: {sizes}"
        warning = "" if self.source.converged else ", from a fit that did NOT CONVERGE"
        return f"Simulation of {self.source.summary['title']}{warning}: {sizes}"


def _check_sizes(simulation: Simulation, contents: dict[str, bytes]) -> None:
    """Refuse to write a table that is too large for `fit` to read."""
    shares = {
        name: max(
            len(rows) / layout.MOST_ROWS,
            len(rows) * len(header) / layout.MOST_CELLS,
            len(contents[f"{name}.csv"]) / text.LARGEST_FILE,
        )
        for name, (header, rows) in simulation._tables.items()
        if name != "truth"
    }
    largest = max(shares, key=shares.__getitem__)
    if shares[largest] > 1:
        most = int(0.99 * simulation._replicates / shares[largest])
        advice = "Set stock, to simulate one stock at a time."
        if most:
            advice = (
                f"Ask for at most {most:,} replicates in each run, with a different seed for each."
            )
        raise InputError(
            f"{largest}.csv would be larger than fit can read, so nothing was written. {advice}"
        )


def files(simulation: Simulation) -> dict[str, bytes]:
    """Return the tables as CSV by file name, with a study file unless the model is the user's own."""
    contents = {f"{name}.csv": to_csv(*rows) for name, rows in simulation._tables.items()}
    if isinstance(simulation._keys["model"], str):
        _check_sizes(simulation, contents)
        mark = simulation._keys["title"].rpartition("(")[2].rstrip(")")
        comment = f"These data are {mark}; see truth.csv."
        contents[bundled.STUDY_FILE] = keys.write(with_placeholders(simulation._keys), comment)
    return contents
