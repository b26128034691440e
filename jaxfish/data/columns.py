"""Data for a user's own model: named arrays with one row for each year."""

from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxfish.data.catches import MOST_YEARS
from jaxfish.data.checks import Cells, Faults, gaps
from jaxfish.data.tables.table import YEAR, Table
from jaxfish.errors import InputError


def from_table(table: Table) -> dict[str, np.ndarray]:
    """Return every column as numbers."""
    faults, year = Faults(), table.find(*YEAR)
    names = ["year" if i == year else title for i, title in enumerate(table.header)]
    table.claim(dict.fromkeys(range(len(names)), "data to the model, by its title"))
    cells = Cells(table, range(len(names)), faults)
    rows = [[cells.number(line, row, i) for i in range(len(names))] for line, row in table.rows]
    faults.check()
    return dict(zip(names, np.array(rows, float).T, strict=True))


def checked(
    data: Mapping[str, ArrayLike], observed: Collection[str], source: str
) -> dict[str, np.ndarray]:
    """Return the columns in order of year. Only the observed ones may have gaps."""
    try:
        columns = {str(name): np.asarray(column, float) for name, column in data.items()}
    except (TypeError, ValueError) as error:
        raise InputError(f"{source}: every column must hold numbers ({error}).") from None
    if absent := [name for name in ("year", *observed) if name not in columns]:
        raise InputError(f"{source}: the model needs {absent[0]}; there is {', '.join(columns)}.")
    if "t" in columns:
        raise InputError(f"{source}: t is reserved for the row's number. Rename that column.")
    years = columns["year"]
    if years.ndim != 1 or not 2 <= years.size <= MOST_YEARS or not (years == years.round()).all():
        raise InputError(f"{source}: year must hold between 2 and {MOST_YEARS} whole years.")
    order, faults = np.argsort(years), Faults()
    for twice in years[order][1:][np.diff(years[order]) == 0]:
        faults.add(source, f"{twice:.0f} has more than one row.")
    if missing := gaps(years.astype(int).tolist()):
        faults.add(source, f"there is no row for {missing}.")
    for name, column in columns.items():
        if column.shape[:1] != years.shape:
            faults.add(source, f"{name} needs one row for each of the {years.size} years.")
            continue
        bad = np.isinf(column) if name in observed else ~np.isfinite(column)
        for year in years[bad.reshape(years.size, -1).any(1)]:
            faults.add(source, f"{name} is missing or infinite in {year:.0f}.")
    faults.check()
    return {name: column[order] for name, column in columns.items()}


def flattened(data: Mapping[str, np.ndarray]) -> tuple[list[str], list[list[float]]]:
    """Return a header and rows, with a column such as `ages[3]` for each element of a wider array."""
    header = [
        f"{name}[{','.join(map(str, at))}]" if at else name
        for name, column in data.items()
        for at in np.ndindex(column.shape[1:])
    ]
    return header, np.hstack([x.reshape(len(x), -1) for x in data.values()]).tolist()
