"""Lay the data of a stock with two components out by year, component and length."""

import dataclasses
import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from jaxtyping import Float, Int

from jaxfish.assessments.two_component import landings
from jaxfish.assessments.two_component.landings import Landings, numbered
from jaxfish.assessments.two_component.reading import MIXED, SURVEYS
from jaxfish.assessments.two_component.tidy import Grid, Once
from jaxfish.data import indices
from jaxfish.data.checks import Faults
from jaxfish.data.observations import NAME
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table

_LATEST = 6  # The recruit survey is at most this many months after 1 May.
_SURVEY_SLOT = 4  # The survey's samples come after those of the four quarters.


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


def arrange(
    data: StockData, names: Sequence[str], grid: Grid, smallest: int, faults: Faults
) -> ComponentStock:
    """Return a stock's data as arrays. Data that name no components give a stock of one.

    `names` are those of the components, and `smallest` is the catch's first length bin.
    """
    components = names if "component" in data.series("catch")[0].bins else names[:1]
    caught = landings.arrange(data, components, grid, smallest, faults)
    months, catch_before = _recruit_survey_timing(data, components, caught.years, faults)
    surveys, log_sds, notes = _surveys(data, components, caught.years, faults)
    samples, sizes = _samples(data, components, caught, grid, faults)
    return ComponentStock(
        name=data.name,
        components=tuple(components),
        years=caught.years,
        catch=caught.catch,
        tac=caught.tac,
        surveys=surveys,
        log_sds=log_sds,
        months=months,
        catch_before=catch_before,
        samples=samples,
        sizes=sizes,
        tests=_tests(data, [*names, MIXED], caught.years, grid, faults),
        notes=(*data.notes, *caught.notes, *notes),
    )


def _row_of(table: Table, line: int, year: float, years: np.ndarray, faults: Faults) -> int:
    """Return the place of a record's year among the catch's, and refuse one that is not among them."""
    if year % 1 or not years[0] <= year <= years[-1]:
        faults.add(
            table.place(line),
            f"this is for {year:g}, but the catch has the whole years {years[0]} to {years[-1]}. "
            "Add the catch of that year. If you remove this row instead, the fit goes without it.",
        )
        faults.check()
    return int(year - years[0])


def _recruit_survey_timing(
    data: StockData, components: Sequence[str], years: np.ndarray, faults: Faults
) -> tuple[np.ndarray, np.ndarray]:
    """Return the months from 1 May to each recruit survey, and the catch of recruits in that time."""
    table, series = data.table("index"), data.series("index")
    months, before = np.full(len(years), np.nan), np.zeros((len(years), len(components)))
    columns = "line", "time", NAME, "component", "months", "catch_before"
    for line, year, survey, component, delay, caught in (
        numbered(series, components).rows(*columns) if series else ()
    ):
        t, place = _row_of(table, line, year, years, faults), table.place(line)
        if survey != SURVEYS[1]:
            continue
        for name, value in ("months", delay), ("catch_before", caught):
            if math.isnan(value):
                faults.add(place, f"a recruit survey needs {name}. Write 0 if it is nil.")
        if delay > _LATEST:
            faults.add(place, f"months counts from 1 May, and is at most {_LATEST}.")
        elif abs(delay - months[t]) > 0:
            faults.add(place, f"the other component has months = {months[t]:g} in that year.")
        months[t], before[t, component] = delay, caught
    faults.check()
    return months, before


def _surveys(
    data: StockData, components: Sequence[str], years: np.ndarray, faults: Faults
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the surveys and their log SDs by year, survey and component, and notes on them."""
    parts, cells = [], {}
    for survey in data.series("index"):
        records = numbered([survey], components)
        for i in np.unique(records.bins["component"]):
            name = f"{survey.name}[{components[i]}]"
            parts.append(records.select(records.bins["component"] == i, name))
            cells[name] = SURVEYS.index(survey.name), i
    values, log_sds = np.full((2, len(years), len(SURVEYS), len(components)), np.nan)
    completed, notes = indices.completed(data.table("index"), parts, faults)
    for index in completed:
        at = index.year - years[0], *cells[index.name]
        values[at], log_sds[at] = index.value, index.log_sd
    return values, log_sds, notes


def _samples(
    data: StockData, components: Sequence[str], caught: Landings, grid: Grid, faults: Faults
) -> tuple[np.ndarray, np.ndarray]:
    """Return the length samples and their sizes, by year, slot and component."""
    table, series = data.table("compositions"), data.series("length_composition")
    once = Once(table, "length", faults)
    sizes = np.full((len(caught.years), _SURVEY_SLOT + 1, len(components)), np.nan)
    samples = np.zeros((*sizes.shape, len(grid.bins)))
    if caught.lengths is not None:
        samples[:, :_SURVEY_SLOT] = caught.lengths
    if not series:
        return samples, sizes
    records = numbered(series, components)
    records = records.with_bins(quarter=np.nan_to_num(records.bins["quarter"]))
    columns = "line", "time", NAME, "quarter", "component", "sample_size", "length", "value"
    # The records of one row differ only in their lengths and values.
    by_row = groupby(records.rows(*columns), lambda row: row[:5])
    for (line, year, name, quarter, component), group in by_row:
        rows, place, slot = [*group], table.place(line), _SURVEY_SLOT
        size = rows[0][5]
        t = _row_of(table, line, year, caught.years, faults)
        if name == "catch":
            slot = int(quarter) - 1
            if caught.lengths is not None:
                cause = "the catch table gives the catch's lengths, so they would count twice."
                faults.add(place, cause)
            elif any(row[-1] > 0 for row in rows) and not caught.catch[t, slot, component, -1]:
                faults.add(place, "this samples a quarter with no directed catch.")
        at = t, slot, component
        if abs(size - sizes[at]) > 0:
            faults.add(place, f"another row gives this sample a size of {sizes[at]:g}.")
        sizes[at] = np.fmax(sizes[at], size)
        for *_, length, amount in rows:
            once.check(line, *at, length)
            samples[*at, grid.of(table, line, length, faults)] += (
                0.0 if math.isnan(amount) else amount
            )
    return samples * (sizes != 0)[..., None], sizes


def _tests(
    data: StockData, places: Sequence[str], years: np.ndarray, grid: Grid, faults: Faults
) -> np.ndarray:
    """Return the numbers of fish tested and infected, by year, place and length."""
    table, tests = data.table("prevalence"), np.zeros((len(years), 2, 3, len(grid.bins)))
    once, columns = Once(table, "length", faults), ("line", "time", "component", "length")
    for series in data.series("prevalence"):
        rows = numbered([series], places).rows(*columns, "sample_size", "value")
        for line, year, component, length, tested, infected in rows:
            t = _row_of(table, line, year, years, faults)
            once.check(line, t, component, length)
            if infected > tested or tested % 1:
                cause = (
                    "tested and infected are numbers of fish, and the second is part of the first."
                )
                faults.add(table.place(line), cause)
            tests[t, :, component, grid.of(table, line, length, faults)] += tested, infected
    return tests
