"""The one biomass index that a rule without a model follows."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data import indices, inventory, survey_times
from jaxfish.data.checks import Faults, fold, spellings
from jaxfish.data.observations import NAME
from jaxfish.data.tables.table import Table
from jaxfish.errors import InputError


@dataclasses.dataclass(frozen=True)
class BiomassIndex:
    """An index in every year from its first to its last, with NaN for a gap or for an unknown log SD."""

    name: str
    years: Int[np.ndarray, " year"]
    values: Float[np.ndarray, " year"]
    log_sds: Float[np.ndarray, " year"]

    def until(self, year: int) -> "BiomassIndex":
        """Return the index as far as its last value in this year or before."""
        known = np.flatnonzero((self.years <= year) & ~np.isnan(self.values))
        kept = slice(known[-1] + 1 if known.size else 0)
        return BiomassIndex(self.name, self.years[kept], self.values[kept], self.log_sds[kept])

    def by_year(self) -> dict[int, float]:
        """Return the values, without the gaps."""
        known = ~np.isnan(self.values)
        return dict(zip(self.years[known].tolist(), self.values[known].tolist(), strict=True))


def _chosen(table: Table, names: list[str], wanted: str | None) -> str:
    if not names:
        raise InputError(f"{table.source}: it has no values of an index.")
    matches = [name for name in names if wanted is None or fold(name) == fold(wanted)]
    if len(matches) != 1:
        lacking = "" if wanted is None else f"there is no series called {wanted}, and "
        raise InputError(
            f"{table.source}: {lacking}the rule follows one biomass index. Set advice.series to one of "
            f"{', '.join(names[:20])}."
        )
    return matches[0]


def read(table: Table, wanted: str | None, faults: Faults) -> tuple[BiomassIndex, Table]:
    """Return the table's only series or the one that is `wanted`, and the table that has the ledger."""
    stated = frozenset([wanted.casefold()] if wanted else [])
    table = survey_times.with_times(dataclasses.replace(table, stated_series=stated))
    records = indices.read(table, faults, allows_zero=True)
    faults.check()
    spelling = spellings(records.bins[NAME].tolist())
    name = _chosen(table, sorted({*spelling.values()}), wanted)
    indices.leave_out_series(table, [name], f"The setting series picks {name}.", warning=False)
    del table.ledger["series", name]  # Its entry would say that it is fitted.
    table.record(
        inventory.used(table.name, "rows", f"the series {name}", "It is the rule's index.")
    )
    index = records.select(np.array([spelling[x] == name for x in records.bins[NAME]]))
    lines: dict[int, int] = {}
    for year, line in zip(index.year.tolist(), index.line.tolist(), strict=True):
        if year in lines:
            cause = f"{name} already has a value for {year}, on {table.unit} {lines[year]}."
            faults.add(table.place(line), f"{cause} The rule takes one for each year.")
        lines[year] = line
    years = np.arange(min(lines), max(lines) + 1)
    values, log_sds = np.full((2, len(years)), np.nan)
    values[index.year - years[0]], log_sds[index.year - years[0]] = index.value, index.log_sd
    return BiomassIndex(name, years, values, log_sds), table
