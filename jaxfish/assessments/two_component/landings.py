"""Catches in numbers by quarter and component, given as such or as monthly landings at length.

A year runs from November to October, and is named for its October.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.assessments.two_component import tidy
from jaxfish.assessments.two_component.tidy import Choices, Grid, Once, Record
from jaxfish.data.checks import Faults, gaps, spans
from jaxfish.data.tables.table import LENGTH, Table

QUARTER = "quarter", "qtr", "season", "q"
QUARTERS: Choices = [(str(i), f"q{i}") for i in (1, 2, 3, 4)]
FLEETS = "bycatch_age0", "bycatch_age1", "directed"
FEWEST_YEARS, MOST_YEARS = 8, 100
_BY_QUARTER = {x: (f"{x}_n", x.replace("age", "age_"), x.replace("age", "")) for x in FLEETS}
_BY_MONTH = {"month": (), "length": LENGTH[1:], "number": ("numbers", "catch", "value", "n")}
_FLEETS: Choices = [
    ("directed", "1"),
    ("adult_bycatch", "2", "round_herring"),
    ("small_bycatch", "3", "anchovy"),
]


class Landings(NamedTuple):
    """One stock's catches, TACs and catch at length."""

    years: Int[np.ndarray, " year"]
    catch: Float[np.ndarray, "year quarter component fleet"]
    tac: Float[np.ndarray, " year"]  # NaN where it is not given
    lengths: Float[np.ndarray, "year quarter component bin"] | None  # of the directed catch


class Reader:
    """The rows of a catch table, and what they come to for any one stock."""

    def __init__(self, table: Table, names: Sequence[str], faults: Faults) -> None:
        table, self.components = tidy.components(table, names, faults)
        self.names, self.faults = names if self.components else names[:1], faults
        self.monthly = table.find("month") is not None
        if self.monthly:
            self.table, labels = tidy.without(table, "fleet")
            what, choices = "fleet", _FLEETS
            needed, optional = _BY_MONTH, {"cutoff": ("lcut", "cut_off")}
        else:
            self.table, labels = tidy.without(table, *QUARTER)
            what, choices = "quarter", QUARTERS
            # A column that is there needs all its numbers.
            needed = {k: x for k, x in _BY_QUARTER.items() if self.table.find(k, *x) is not None}
            needed, optional = {"directed": _BY_QUARTER["directed"]} | needed, {}
        if labels is None:
            faults.add(
                table.source, f"needs a column called {what}; it has {', '.join(table.header)}."
            )
            faults.check()
        self.kinds = {
            k: tidy.chosen(table, k, what, x, choices, faults) for k, x in (labels or {}).items()
        }
        self.rows = tidy.records(self.table, needed, {**optional, "tac": ()}, faults)
        self.notes = [
            f"There is no column {x}, so none was taken to be caught."
            for x in FLEETS
            if not self.monthly and x not in needed
        ]

    def _component(self, row: Record) -> int:
        return self.components[row.line] if self.components else 0

    def of(self, rows: list[Record], of: str, grid: Grid, smallest: int) -> Landings:
        """Return one stock's landings from its rows.

        If the landings are monthly, directed ones below the `smallest` length bin are left out.
        """
        if self.monthly:
            rows = self._by_fishing_year(rows)
        source, given = self.table.source, {x.year for x in rows}
        if missing := gaps(given):
            self.faults.add(
                source, f"there is no catch{of} for {missing}. Write 0 if none was taken."
            )
        elif not FEWEST_YEARS <= len(given) <= MOST_YEARS:
            limits = f"this model takes {FEWEST_YEARS} to {MOST_YEARS}"
            self.faults.add(source, f"there are {len(given)} years of catch{of}; {limits}.")
        self.faults.check()
        years = np.array(sorted(given))
        catch, lengths = np.zeros((len(years), 4, len(self.names), len(FLEETS))), None
        if self.monthly:
            lengths = self._fill_by_month(catch, rows, years[0], grid)
            catch[..., -1] = lengths[..., smallest:].sum(-1)
            if small := lengths[..., :smallest].sum():
                self.table.leave_out(
                    "rows",
                    f"the directed catch{of} under {grid.bins[smallest]:g} cm",
                    f"This is {small / lengths.sum():.2%} of its fish. The setting "
                    "catch_lengths.range gives the smallest length that the fishery takes.",
                )
        else:
            self._fill_by_quarter(catch, rows, years, of)
        if not catch[..., -1].any():
            self.faults.add(source, f"every directed catch{of} is zero.")
        return Landings(years, catch, self._tac(rows, years), lengths)

    def _tac(self, rows: list[Record], years: np.ndarray) -> np.ndarray:
        found: dict[int, float] = {}
        for row in (x for x in rows if not math.isnan(x.numbers["tac"])):
            if found.setdefault(row.year, row.numbers["tac"]) != row.numbers["tac"]:
                cause = f"another row gives {row.year} a tac of {found[row.year]:g}. It is the year's total."
                self.faults.add(self.table.place(row.line), cause)
        return np.array([found.get(x, np.nan) for x in years])

    def _fill_by_quarter(
        self, catch: np.ndarray, rows: list[Record], years: np.ndarray, of: str
    ) -> None:
        once, given = Once(self.table, "quarter", self.faults), np.zeros(catch.shape[:3], bool)
        for row in rows:
            once.check(
                row.line, *(at := (row.year - years[0], self.kinds[row.line], self._component(row)))
            )
            catch[at], given[at] = [row.numbers.get(x, 0.0) for x in FLEETS], True
        for quarter, component in np.argwhere(~given.all(0)):
            where = f" in the {self.names[component]}" * (len(self.names) > 1)
            when = f"quarter {quarter + 1} of {spans(years[~given[:, quarter, component]])}"
            cause = f"there is no catch{of}{where} for {when}. Write 0 if none was taken."
            self.faults.add(self.table.source, cause)

    def _by_fishing_year(self, rows: list[Record]) -> list[Record]:
        for row in (x for x in rows if x.numbers["month"] not in range(1, 13)):
            cause = (
                f"the month is {row.numbers['month']:g}, but must be a whole number from 1 to 12."
            )
            self.faults.add(self.table.place(row.line), cause)
        last = max(x.year for x in rows)
        moved = [x._replace(year=x.year + (x.numbers["month"] > 10)) for x in rows]
        if any(x.year > last for x in moved):
            self.notes.append(
                f"November and December {last} begin another year, and were left out."
            )
        return [x for x in moved if x.year <= last]

    def _fill_by_month(
        self, catch: np.ndarray, rows: list[Record], first: int, grid: Grid
    ) -> np.ndarray:
        """Add the monthly bycatch to `catch` by quarter, and return the directed catch at length.

        These are equations A20 and A21 of de Moor (2020).
        """
        lengths = np.zeros((*catch.shape[:3], len(grid.bins)))
        once = Once(self.table, "month, fleet and length", self.faults)
        for row in rows:
            month, length, number, cutoff = (row.numbers[x] for x in (*_BY_MONTH, "cutoff"))
            at = row.year - first, (int(month) + 1) % 12 // 3, self._component(row)
            once.check(row.line, *at, month, self.kinds[row.line], length)
            place = grid.of(self.table, row.line, length, self.faults)
            if self.kinds[row.line] < 2:
                lengths[*at, place] += number
            elif number and math.isnan(cutoff):
                cause = "small bycatch needs a cutoff, the length from which it is of age 1."
                self.faults.add(self.table.place(row.line), cause)
            else:
                catch[*at, int(length >= cutoff)] += number
        return lengths
