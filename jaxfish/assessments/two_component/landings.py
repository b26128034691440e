"""Lay the catch out by quarter and component, whether it is given so or as monthly landings at length.

A year runs from November to October, and is named for its October.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.assessments.two_component.reading import FLEETS, SMALL_BYCATCH
from jaxfish.assessments.two_component.tidy import Grid, Once
from jaxfish.data.checks import Faults, gaps, spans
from jaxfish.data.observations import NAME, Observations, joined
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table

FEWEST_YEARS, MOST_YEARS = 8, 100


class Landings(NamedTuple):
    """One stock's catches, TACs and catch at length."""

    years: Int[np.ndarray, " year"]
    catch: Float[np.ndarray, "year quarter component fleet"]
    tac: Float[np.ndarray, " year"]  # NaN where it is not given
    lengths: Float[np.ndarray, "year quarter component bin"] | None  # of the directed catch
    notes: list[str]


def numbered(series: Sequence[Observations], components: Sequence[str]) -> Observations:
    """Return series as one table's records, with each one's place among the components as a bin."""
    records = joined(series)
    labels = records.bins.get("component")
    return records.with_bins(component=0 if labels is None else [*map(components.index, labels)])


def arrange(
    data: StockData, components: Sequence[str], grid: Grid, smallest: int, faults: Faults
) -> Landings:
    """Return one stock's landings. Monthly directed ones below the `smallest` bin are left out."""
    table, records = data.table("catch"), numbered(data.series("catch"), components)
    if is_monthly := "month" in records.bins:
        records, notes = _by_fishing_year(records)
    else:
        absent = [x for x in FLEETS if x not in records.bins[NAME]]
        notes = [f"There is no column {x}, so none was taken to be caught." for x in absent]
    years = np.unique(records.year)
    if missing := gaps(years.tolist()):
        cause = f"there is no catch{data.of} for {missing}. Write 0 if none was taken."
        faults.add(table.source, cause)
    elif not FEWEST_YEARS <= len(years) <= MOST_YEARS:
        limits = f"this model takes {FEWEST_YEARS} to {MOST_YEARS}"
        faults.add(table.source, f"there are {len(years)} years of catch{data.of}; {limits}.")
    faults.check()

    catch, lengths = np.zeros((len(years), 4, len(components), len(FLEETS))), None
    if is_monthly:
        lengths = _fill_by_month(catch, table, records, grid, faults)
        catch[..., -1] = lengths[..., smallest:].sum(-1)
        if small := lengths[..., :smallest].sum():
            table.leave_out(
                "rows",
                f"the directed catch{data.of} under {grid.bins[smallest]:g} cm",
                f"This is {small / lengths.sum():.2%} of its fish. The setting "
                "catch_lengths.range gives the smallest length that the fishery takes.",
            )
    else:
        given = _fill_by_quarter(catch, table, records, faults)
        for quarter, component in np.argwhere(~given.all(0)):
            where = f" in the {components[component]}" if len(components) > 1 else ""
            when = f"quarter {quarter + 1} of {spans(years[~given[:, quarter, component]])}"
            cause = f"there is no catch{data.of}{where} for {when}. Write 0 if none was taken."
            faults.add(table.source, cause)
    if not catch[..., -1].any():
        faults.add(table.source, f"every directed catch{data.of} is zero.")
    return Landings(years, catch, _tacs(table, records, years, faults), lengths, notes)


def _tacs(table: Table, records: Observations, years: np.ndarray, faults: Faults) -> np.ndarray:
    by_year: dict[int, float] = {}
    for line, year, tac in records.rows("line", "year", "tac"):
        if not math.isnan(tac) and by_year.setdefault(year, tac) != tac:
            cause = f"another row gives {year} a tac of {by_year[year]:g}. It is the year's total."
            faults.add(table.place(line), cause)
    return np.array([by_year.get(year, np.nan) for year in years])


def _fill_by_quarter(
    catch: np.ndarray, table: Table, records: Observations, faults: Faults
) -> np.ndarray:
    """Put the records in `catch`, and return a mask of the years, quarters and components that they give."""
    once, given = Once(table, "quarter", faults), np.zeros(catch.shape[:3], bool)
    first_year = records.year.min()
    columns = "line", "year", "quarter", "component", NAME, "value"
    for line, year, quarter, component, fleet, number in records.rows(*columns):
        at = year - first_year, quarter - 1, component
        once.check(line, *at)
        catch[*at, FLEETS.index(fleet)], given[at] = number, True
    return given


def _by_fishing_year(records: Observations) -> tuple[Observations, list[str]]:
    """Return monthly records with November and December in the next year, and a note on any left out."""
    last = int(records.year.max())
    moved = dataclasses.replace(records, time=records.time + (records.bins["month"] > 10))
    note = f"November and December {last} begin another year, and were left out."
    return moved.until(last), [note] if moved.year.max() > last else []


def _fill_by_month(
    catch: np.ndarray, table: Table, records: Observations, grid: Grid, faults: Faults
) -> np.ndarray:
    """Add the monthly bycatch to `catch` by quarter, and return the directed catch at length.

    These are equations A20 and A21 of de Moor (2020).
    """
    lengths, first_year = np.zeros((*catch.shape[:3], len(grid.bins))), records.year.min()
    once = Once(table, "month, fleet and length", faults)
    columns = "line", "year", "month", "component", NAME, "length", "cutoff", "value"
    for line, year, month, component, fleet, length, cutoff, number in records.rows(*columns):
        at = year - first_year, (int(month) + 1) % 12 // 3, component
        once.check(line, *at, month, fleet, length)
        place = grid.of(table, line, length, faults)
        if fleet != SMALL_BYCATCH:
            lengths[*at, place] += number
        elif number and math.isnan(cutoff):
            cause = "small bycatch needs a cutoff, the length from which it is of age 1."
            faults.add(table.place(line), cause)
        else:
            catch[*at, int(length >= cutoff)] += number
    return lengths
