"""Read a study's tables, and divide their records among the stocks and series that they name."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxfish.data.ageing import AgeingError
from jaxfish.data.checks import Faults, fold, spellings
from jaxfish.data.observations import NAME, Observations, positions
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables import numbers
from jaxfish.data.tables.table import STOCK, Table
from jaxfish.errors import InputError

Reader = Callable[[Table, Faults], Observations]
"""A function that returns a table's records, with the stock and the series of each among its bins."""

_EVERY_STOCK = ""  # A row of biology or of ageing error that names no stock holds for them all.
_ERRORS = "weights", "correlations"  # So does one of these tables.


def of_one_stock(tables: Mapping[str, Table], stock: str | None) -> dict[str, Table]:
    """Return the tables without the rows of other stocks, so that faults in those do not matter.

    The tables are left whole unless the catch has this stock and the observations all name theirs,
    because `by_stock` then has a better message to give.
    """
    observed = [
        x for name, x in tables.items() if name not in ("biology", "ageing", "se", *_ERRORS)
    ]
    if stock is None or any(table.find(STOCK) is None for table in observed):
        return dict(tables)
    if fold(stock) not in map(fold, tables["catch"].labels(STOCK)):
        return dict(tables)
    return {name: rows_of_stock(table, stock) for name, table in tables.items()}


def rows_of_stock(table: Table, stock: str) -> Table:
    """Return a table without the rows that name another stock, and record that they are left out."""
    column = table.find(STOCK)
    others = {label for label in table.labels(STOCK) if fold(label) not in ("", fold(stock))}
    if column is None or not others:
        return table
    table.leave_out("rows", "the rows of other stocks", f"The setting stock picks {stock}.", False)
    cells = ((line, x) for line, row in table.rows for i, x in enumerate(row) if i != column)
    mark = table.decimal or numbers.decimal_mark(cells, table.commas)
    rows = [(line, row) for line, row in table.rows if row[column] not in others]
    return dataclasses.replace(
        table, rows=rows, usual_decimal=mark if isinstance(mark, str) else None
    )


def read_each(
    tables: Mapping[str, Table], readers: Mapping[str, Reader], faults: Faults
) -> dict[str, Observations]:
    """Return the records of each table that has a reader. A faulty table does not stop the others."""
    records = {}
    for name in filter(tables.__contains__, readers):
        with faults.step():
            records[name] = readers[name](tables[name], faults)
    return records


def by_stock(
    tables: Mapping[str, Table],
    records: Mapping[str, Observations],
    only: str | None,
    faults: Faults,
    ageing: Sequence[AgeingError] = (),
) -> list[StockData]:
    """Return each stock's data, in the order of their names.

    Names of stocks or of series that differ only in case or spacing are taken as one.

    Args:
        tables: The tables that were read, by name.
        records: Their records, by the same names, with the catch first.
        only: The one stock that is wanted, or else the name of a stock whose tables name none.
        faults: A stock that has no catch is noted here, and left out.
        ageing: The rows of any table of ageing error.
    """
    labels = {table: x.bins[STOCK].tolist() for table, x in records.items()}
    observed = [table for table, x in records.items() if x.kind not in ("biology", *_ERRORS)]
    names = _stock_names(tables, {table: labels[table] for table in observed}, only)
    rows = {table: _rows_by_stock(x, names, table in observed) for table, x in labels.items()}
    ageing_rows = _rows_by_stock([x.stock for x in ageing], names, is_observed=False)
    series_names = {table: x.bins[NAME].tolist() for table, x in records.items()}
    unlabelled = {table: x.without_bins(STOCK, NAME) for table, x in records.items()}

    def series(table: str, stock: str, spelling: Mapping[str, str]) -> list[Observations]:
        chosen = np.array(rows[table][stock], int)
        given = (series_names[table][i] for i in rows[table][stock])
        return [
            unlabelled[table].select(chosen[at], name)
            for name, at in positions(spelling.get(x, x) for x in given).items()
        ]

    stocks = []
    for stock in names if only is None else [x for x in names if fold(x) == fold(only)]:
        if not rows["catch"][stock]:
            other = next((tables[x].source for x in observed if rows[x][stock]), None)
            cause = f"there is no catch of {stock}, which {other} has."
            faults.add(tables["catch"].source, cause if other else "there is no catch.")
            continue
        spelling = spellings(series_names[x][i] for x in observed for i in rows[x][stock])
        stocks.append(
            StockData(
                stock,
                tuple(x for table in observed for x in series(table, stock, spelling)),
                tuple(series("biology", stock, {})) if "biology" in records else (),
                tuple(ageing[i] for i in ageing_rows[stock]),
                tables=tables,
                is_one_of_several=len(names) > 1,
                errors=tuple(
                    x for table in _ERRORS if table in records for x in series(table, stock, {})
                ),
            )
        )
    return stocks


def _stock_names(
    tables: Mapping[str, Table], labels: Mapping[str, Sequence[str]], only: str | None
) -> list[str]:
    """Return the stocks that the tables of observations name, given each one's column of stocks."""
    named = {table: set(x) - {""} for table, x in labels.items()}
    names = sorted(set(spellings(set().union(*named.values())).values())) or [only or "stock"]
    unnamed = [table for table in named if not named[table]]
    if len(names) > 1 and unnamed:
        other = "the other" if len(named) == 2 else "another"
        raise InputError(
            f"{tables[unnamed[0]].source}: needs a stock column, as {other} table has several."
        )
    if only is not None and fold(only) not in map(fold, names):
        raise InputError(f"stock is {only!r}, but the tables hold {', '.join(names[:20])}.")
    return names


def _rows_by_stock(
    labels: Sequence[str], names: Sequence[str], is_observed: bool
) -> dict[str, list[int]]:
    """Return the positions of each stock's records, given the stock that each record names."""
    by_fold = {fold(name): name for name in names} | {"": names[0] if is_observed else _EVERY_STOCK}
    owners = {label: by_fold.get(fold(label), label) for label in set(labels)}
    rows = positions(map(owners.__getitem__, labels))
    return {name: rows.get(name, []) + rows.get(_EVERY_STOCK, []) for name in names}
