"""The tables of a stock with two components, checked and laid out by year, component and length."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxfish.assessments.two_component import landings, tidy
from jaxfish.assessments.two_component.tidy import Grid, Once
from jaxfish.data import indices, lengths
from jaxfish.data.checks import Faults
from jaxfish.data.stocks import by_stock, of_one_stock
from jaxfish.data.tables.table import LENGTH, Table
from jaxfish.errors import InputError

MIXED = "mixed"  # where parasite samples may be of either component
SURVEYS = ("november", "nov", "biomass"), ("recruits", "recruit", "recruitment", "may")
SAMPLED = ("survey", "november", "nov"), ("catch", "commercial", "fishery", "directed")
_TIMING = {"months": ("recruit_survey_months",), "catch_before": ("catch_before_survey",)}
_TESTS = {"length": LENGTH[1:], "tested": ("n_tested", "examined"), "infected": ("n_infected",)}
_LATEST = 6  # months after 1 May


@dataclasses.dataclass(frozen=True)
class ComponentStock:
    """One stock's data. A survey or a sample size that is not given is NaN, and a sample all zeros."""

    name: str
    components: tuple[str, ...]
    years: Int[np.ndarray, " year"]
    catch: Float[np.ndarray, "year quarter component fleet"]
    tac: Float[np.ndarray, " year"]
    surveys: Float[np.ndarray, "year survey component"]
    log_sds: Float[np.ndarray, "year survey component"]
    months: Float[np.ndarray, " year"]  # from 1 May to the recruit survey
    catch_before: Float[np.ndarray, "year component"]  # of age 0, in that time
    samples: Float[np.ndarray, "year 5 component bin"]  # the quarters' catches, then the survey's
    sizes: Float[np.ndarray, "year 5 component"]
    tests: Float[np.ndarray, "year 2 3 bin"]  # tested and infected, by component and then mixed
    notes: tuple[str, ...]


class _Reader:
    """All the tables' rows, and what they come to for any one stock."""

    def __init__(
        self, tables: Mapping[str, Table], names: Sequence[str], grid: Grid, faults: Faults
    ) -> None:
        self.grid, self.faults = grid, faults
        self.landings = landings.Reader(tables["catch"], names, faults)
        self.tables, self.components = {"catch": self.landings.table}, dict[str, Any]()
        for name in (x for x in ("index", "compositions", "prevalence") if x in tables):
            own = [*names, *[MIXED] * (name == "prevalence")]
            self.tables[name], self.components[name] = tidy.components(tables[name], own, faults)
            if bool(self.components[name]) != bool(self.landings.components):
                lacking, other = (
                    tables[x].source for x in (name, "catch")[:: -1 if self.components[name] else 1]
                )
                raise InputError(f"{lacking}: needs a component column, as {other} has one.")
        self.notes = [x for table in tables.values() for x in table.notes]
        self.rows: dict[str, list[Any]] = {"catch": self.landings.rows}

        index = self.tables["index"]
        self.timing = {x.line: x.numbers for x in tidy.records(index, {}, _TIMING, faults)}
        for name, more in _TIMING.items():
            index = tidy.without(index, name, *more)[0]
        with faults.step():
            self.rows["index"] = indices.read(index, faults)
        samples, self.quarters = tidy.without(self.tables["compositions"], *landings.QUARTER)
        with faults.step():
            self.rows["compositions"] = lengths.read_samples(samples, faults)
        if (table := self.tables.get("prevalence")) is not None:
            self.rows["prevalence"] = tidy.records(table, _TESTS, {}, faults)

    def _cell(self, name: str, line: int, year: float, years: np.ndarray) -> tuple[int, int]:
        """A row's year and component."""
        if year not in years:
            self.faults.add(
                self.tables[name].place(line),
                f"this is for {year:g}, but the catch has the whole years {years[0]} to {years[-1]}. "
                "Add the catch of that year. If you remove this row instead, the fit goes without it.",
            )
            self.faults.check()
        return int(year - years[0]), (self.components[name] or {}).get(line, 0)

    def _surveys(self, rows: list[Any], years: np.ndarray, notes: list[str]) -> dict[str, Any]:
        table, names = self.tables["index"], self.landings.names
        values, sds = np.full((2, len(years), 2, len(names)), np.nan)
        months, before, cells = np.full(len(years), np.nan), np.zeros((len(years), len(names))), {}
        for i, row in enumerate(rows):
            t, component = self._cell("index", row.line, row.time, years)
            survey = tidy.chosen(table, row.line, "series", row.series, SURVEYS, self.faults)
            rows[i] = row._replace(series=f"{SURVEYS[survey][0]}[{names[component]}]")
            cells[rows[i].series] = survey, component
            if survey:
                own, place = self.timing[row.line], table.place(row.line)
                for name in (x for x in _TIMING if math.isnan(own[x])):
                    self.faults.add(place, f"a recruit survey needs {name}. Write 0 if it is nil.")
                if own["months"] > _LATEST:
                    self.faults.add(place, f"months counts from 1 May, and is at most {_LATEST}.")
                elif abs(own["months"] - months[t]) > 0:
                    self.faults.add(
                        place, f"the other component has months = {months[t]:g} in that year."
                    )
                months[t], before[t, component] = own["months"], own["catch_before"]
        self.faults.check()
        series, more = indices.gather(table, rows, self.faults)
        notes += more
        for x in series:
            at = (x.time - years[0]).astype(int), *cells[x.name]
            values[at], sds[at] = x.value, x.log_sd
        return {"surveys": values, "log_sds": sds, "months": months, "catch_before": before}

    def _samples(self, rows: list[Any], caught: landings.Landings) -> dict[str, Any]:
        table, once = (
            self.tables["compositions"],
            Once(self.tables["compositions"], "length", self.faults),
        )
        sizes = np.full((len(caught.years), 5, len(self.landings.names)), np.nan)
        samples = np.zeros((*sizes.shape, len(self.grid.bins)))
        if caught.lengths is not None:
            samples[:, :4] = caught.lengths
        for row in rows:
            t, component = self._cell("compositions", row.line, row.time, caught.years)
            place, slot = table.place(row.line), 4
            if tidy.chosen(table, row.line, "series", row.series, SAMPLED, self.faults):
                text = (self.quarters or {}).get(row.line, "")
                slot = tidy.chosen(table, row.line, "quarter", text, landings.QUARTERS, self.faults)
                if caught.lengths is not None:
                    self.faults.add(
                        place,
                        "the catch table gives the catch's lengths, so they would count twice.",
                    )
                elif (
                    np.nansum([*row.amounts.values()]) and not caught.catch[t, slot, component, -1]
                ):
                    self.faults.add(place, "this samples a quarter with no directed catch.")
            at = t, slot, component
            if abs(row.size - sizes[at]) > 0:
                self.faults.add(place, f"another row gives this sample a size of {sizes[at]:g}.")
            sizes[at] = np.fmax(sizes[at], row.size)
            for length, amount in row.amounts.items():
                once.check(row.line, *at, length)
                length_bin = self.grid.of(table, row.line, length, self.faults)
                samples[*at, length_bin] += 0.0 if math.isnan(amount) else amount
        return {"samples": samples * (sizes != 0)[..., None], "sizes": sizes}

    def _tests(self, rows: list[Any], years: np.ndarray) -> np.ndarray:
        tests = np.zeros((len(years), 2, 3, len(self.grid.bins)))
        if table := self.tables.get("prevalence"):
            once = Once(table, "length", self.faults)
            for line, _, year, own in rows:
                t, component = self._cell("prevalence", line, year, years)
                once.check(line, t, component, own["length"])
                if own["infected"] > own["tested"] or own["tested"] % 1:
                    cause = "tested and infected are numbers of fish, and the second is part of the first."
                    self.faults.add(table.place(line), cause)
                place = self.grid.of(table, line, own["length"], self.faults)
                tests[t, :, component, place] += own["tested"], own["infected"]
        return tests

    def stock(
        self, name: str, of: str, rows: dict[str, list[Any]], smallest: int
    ) -> ComponentStock:
        """Build one stock from its rows in each table."""
        caught, notes = self.landings.of(rows["catch"], of, self.grid, smallest), list[str]()
        found = self._surveys(rows["index"], caught.years, notes)
        found |= self._samples(rows["compositions"], caught)
        found["tests"] = self._tests(rows.get("prevalence", []), caught.years)
        every = *self.notes, *self.landings.notes, *notes
        return ComponentStock(name, (*self.landings.names,), *caught[:3], **found, notes=every)


def read_stocks(
    tables: Mapping[str, Table], only: str | None, names: Sequence[str], grid: Grid, smallest: int
) -> list[ComponentStock]:
    """The stocks in `catch`, `index`, `compositions` and any `prevalence`.

    Tables without a component column give stocks of one component. `smallest` is the catch's first bin.
    """
    faults = Faults()
    reader = _Reader(of_one_stock(tables, only), names, grid, faults)
    faults.check()
    own = [(reader.tables[name], rows) for name, rows in reader.rows.items()]
    stocks = [
        reader.stock(name, of, dict(zip(reader.rows, rows, strict=True)), smallest)
        for name, of, rows in by_stock(own, [], only, faults)
    ]
    faults.check()
    return stocks
