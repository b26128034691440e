"""A table of yearly catches with any landings, discards and past advice, as an advice sheet prints it."""

import dataclasses
import math

from jaxfish.data import catches, inventory
from jaxfish.data.checks import Cells, Faults, spans
from jaxfish.data.lengths import unit_of
from jaxfish.data.tables import titles
from jaxfish.data.tables.table import STOCK, YEAR, Table, key
from jaxfish.errors import InputError

# A title has the first of these roles that any of its words suggests.
_ROLES = {
    "advice": {"advice", "advised"},
    "landings": {"landings", "landing", "landed"},
    "discards": {"discards", "discard", "discarded"},
    "catch": {"catch", "catches", "total", "yield", "removals", "obsc"},
}
_NO_WEIGHT = {
    "rate",
    "ratio",
    "pct",
    "percent",
    "per",
    "cv",
    "sd",
    "se",
    "tac",
    "survival",
    "index",
}
_MISMATCH = 0.02  # Rounding does not explain a larger gap between a catch and the sum of its parts.


@dataclasses.dataclass(frozen=True)
class CatchHistory:
    """Weights by year. A year without a value has no entry."""

    catch: dict[int, float] = dataclasses.field(default_factory=dict)
    landings: dict[int, float] = dataclasses.field(default_factory=dict)
    discards: dict[int, float] = dataclasses.field(default_factory=dict)
    advice: dict[int, float] = dataclasses.field(default_factory=dict)
    unit: str | None = None

    def until(self, year: int) -> "CatchHistory":
        """Return the history without the catches after this year. All the advice is kept."""
        cut = [
            {at: x for at, x in weights.items() if at <= year}
            for weights in (self.catch, self.landings, self.discards)
        ]
        return CatchHistory(cut[0], cut[1], cut[2], self.advice, self.unit)


def role_of(title: str) -> str | None:
    """Return which of the table's four weights a title names, if it names one."""
    words = {*titles.words(title)}
    if words & _NO_WEIGHT or "%" in title or "/" in title:
        return None
    return next((role for role, names in _ROLES.items() if words & names), None)


def _columns(table: Table) -> dict[str, int]:
    """Return the column of each weight that the table has."""
    columns = {}
    for role in _ROLES:
        candidates = [i for i, title in enumerate(table.header) if role_of(title) == role]
        exact = [i for i in candidates if key(table.header[i]) in (role, f"total_{role}")]
        if len(chosen := exact or candidates) > 1:
            raise InputError(
                f"{table.source}: {table.header[chosen[0]]} and {table.header[chosen[1]]} could each be "
                f"the {role}. Give the whole of it in one column called {role}."
            )
        if chosen:
            columns[role] = chosen[0]
    if not columns:
        columns["catch"] = catches.value_column(table, by_fleet=False)
    if columns.keys() & {"catch", "landings", "discards"} == {"discards"}:
        raise InputError(f"{table.source}: it has discards, so it also needs landings or catch.")
    return columns


def _unit(table: Table, columns: dict[str, int]) -> str | None:
    units = {unit: table.header[i] for i in columns.values() if (unit := unit_of(table.header[i]))}
    if len(units) > 1:
        raise InputError(
            f"{table.source}: {' and '.join(units.values())} are in different units. Give all in one."
        )
    return next(iter(units), None)


def _completed(table: Table, history: CatchHistory, columns: dict[str, int]) -> CatchHistory:
    """Fill in the one of catch, landings and discards that the other two imply, and note any mismatch."""
    catch, landings, discards = dict(history.catch), dict(history.landings), dict(history.discards)
    for year in history.landings:
        catch.setdefault(year, landings[year] + discards.get(year, 0.0))
        if "discards" not in columns and "catch" in columns and catch[year] >= landings[year]:
            discards[year] = catch[year] - landings[year]
    for year in history.catch.keys() & history.discards.keys():
        landings.setdefault(year, max(catch[year] - discards[year], 0.0))

    def is_mismatched(year: int) -> bool:
        parts = landings[year] + discards.get(year, 0.0)
        return abs(parts - catch[year]) > _MISMATCH * max(parts, catch[year])

    if years := [*filter(is_mismatched, landings)]:
        detail = (
            f"In {spans(years)} it is not the landings plus the discards. It was used as it is."
        )
        table.record(
            inventory.assumed(table.name, "column", table.header[columns["catch"]], detail)
        )
    if "landings" in columns and not columns.keys() & {"catch", "discards"}:
        detail = "This was taken as the whole catch, since the table has no discards."
        title = table.header[columns["landings"]]
        table.record(inventory.assumed(table.name, "column", title, detail))
    return CatchHistory(
        dict(sorted(catch.items())), landings, discards, history.advice, history.unit
    )


def read(table: Table, faults: Faults) -> CatchHistory:
    """Return one stock's catches and advice. Any cell may be empty, as the interim year's catch is."""
    year, columns = table.find(*YEAR), _columns(table)
    assert year is not None
    cells = Cells(table, [year, *columns.values()], faults)
    weights: dict[str, dict[int, float]] = {role: {} for role in _ROLES}
    lines: dict[float, int] = {}
    table.claim({year: "the year", table.find(STOCK): "the stock"})
    table.claim({column: f"the {role}" for role, column in columns.items()})
    for line, row in table.rows:
        if (when := cells.year(line, row, year, whole=True)) is None:
            continue
        if when in lines:
            cause = (
                f"{when:.0f} is also on {table.unit} {lines[when]}. Give one total for each year."
            )
            faults.add(table.place(line), cause)
        lines[when] = line
        for role, column in columns.items():
            if not math.isnan(x := cells.within(line, row, column, where=f" (year {when:.0f})")):
                weights[role][int(when)] = x
        for part in "landings", "discards":
            if weights[part].get(int(when), 0) > (1 + _MISMATCH) * weights["catch"].get(
                int(when), math.inf
            ):
                faults.add(table.place(line), f"the {part} of {when:.0f} exceed the catch.")
    return _completed(table, CatchHistory(**weights, unit=_unit(table, columns)), columns)
