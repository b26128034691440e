"""A mixed fishery's recorded history, from a folder: catches, and perhaps recruitment and effort."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfish.data.catches import CATCH
from jaxfish.data.checks import Cells, Faults, fold, spans
from jaxfish.data.tables import reader
from jaxfish.data.tables.table import STOCK, YEAR, Dialect, Table
from jaxfish.errors import InputError

_FILES = {"catch": ["catch"], "recruitment": ["recruitment", "om_history*"], "effort": ["effort"]}
_DEVIATION = "rec_dev", "deviation"


class Recorded(NamedTuple):
    """Arrays are by year and stock, but for the effort."""

    catch: np.ndarray
    deviations: np.ndarray  # of log recruitment at age 1
    last_effort: np.ndarray | None  # by area
    tables: dict[str, Table]
    paths: tuple[Path, ...]


def find(folder: Path) -> dict[str, Path]:
    """Return the folder's tables, whatever the case of their names."""
    if not folder.is_dir():
        raise InputError(f"{folder}: history must be a folder, with a catch.csv in it.")
    names = sorted(x for x in folder.iterdir() if x.suffix.lower() in reader.SUFFIXES)
    paths: dict[str, Path] = {}
    for role, patterns in _FILES.items():
        for pattern in patterns:
            alike = [x for x in names if Path(x.stem.casefold()).match(pattern)]
            if len(alike) > 1 and role not in paths:
                raise InputError(
                    f"{folder}: {alike[0].name} and {alike[1].name} could each be the {role}."
                )
            if alike:
                paths.setdefault(role, alike[0])
    if "catch" not in paths:
        raise InputError(f"{folder}: there is no catch.csv here.")
    return paths


def _grid(
    given: Table,
    titles: Sequence[str],
    owners: Mapping[str, Mapping[str, str]],
    years: np.ndarray,
    signed: bool = False,
) -> np.ndarray:
    """Return a table's values as an array by year and owner, where an owner is a stock or an area.

    A row belongs to the owner that its stock column names, or else to the one whose labels it has.
    """
    year, value, stock = given.find(*YEAR), given.find(*titles), given.find(STOCK)
    shared = sorted(set.intersection(*map(set, owners.values())))
    columns = {x: i for x in shared if (i := given.find(x)) is not None}
    named = stock is not None and titles[0] != "effort"
    places = {
        (fold(name),) if named else tuple(fold(labels[x]) for x in columns): i
        for i, (name, labels) in enumerate(owners.items())
    }
    if value is None or year is None or len(places) < len(owners):
        raise InputError(
            f"{given.source}: needs columns called year, {titles[0]} and {' and '.join(shared)}; it "
            f"has {', '.join(given.header)}."
        )
    faults, grid = Faults(), np.full((len(years), len(owners)), np.nan)
    cells = Cells(given, [year, value], faults)
    given.claim({year: "the year", value: f"the {titles[0]}"})
    given.claim({stock: "the stock"} if named else {i: f"the {x}" for x, i in columns.items()})
    for line, row in given.rows:
        labels = [row[i or 0] for i in ([stock] if named else columns.values())]
        when, place = cells.year(line, row, year, whole=True), places.get(tuple(map(fold, labels)))
        number = cells.number(line, row, value) if signed else cells.within(line, row, value)
        if place is None:
            faults.add(given.place(line), f"the study has nothing called {' '.join(labels)}.")
        elif when is None or number is None:
            continue
        elif not years[0] <= when <= years[-1]:
            faults.add(given.place(line), f"{when:.0f} is outside population.years.")
        elif not math.isnan(grid[int(when) - years[0], place]):
            faults.add(given.place(line), f"{' '.join(labels)} has {when:.0f} twice.")
        else:
            grid[int(when) - years[0], place] = number
    faults.check()
    return grid


def _whole(
    grid: np.ndarray, given: Table, what: str, names: Sequence[str], years: np.ndarray
) -> None:
    for name, missing in zip(names, np.isnan(grid).T, strict=True):
        if missing.any():
            raise InputError(
                f"{given.source}: there is no {what} of {name} for {spans(years[missing])}."
            )


def read(
    folder: Path, stocks: Mapping[str, Mapping[str, str]], areas: Sequence[str], years: np.ndarray
) -> Recorded:
    """`stocks` has each one's labels. A year without a deviation has 0."""
    paths = find(folder)
    tables = {role: reader.read(path, role, Dialect()) for role, path in paths.items()}
    catch = _grid(tables["catch"], CATCH, stocks, years)
    _whole(catch, tables["catch"], "catch", [*stocks], years)
    deviations, effort = np.zeros_like(catch), None
    if given := tables.get("recruitment"):
        deviations = _grid(given, _DEVIATION, stocks, years, signed=True)
        for name, of_stock in zip(stocks, deviations.T, strict=True):
            if np.isnan(of_stock).all():
                raise InputError(f"{given.source}: there is no {_DEVIATION[0]} of {name}.")
    if given := tables.get("effort"):
        effort = _grid(given, ["effort"], {x: {"area": x} for x in areas}, years)[-1]
        _whole(effort[None], given, "effort", areas, years[-1:])
    return Recorded(catch, np.nan_to_num(deviations), effort, tables, (*paths.values(),))
