"""Catch and index tables, checked and matched by their labels into stocks."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data import catches, indices, standard_errors
from jaxfish.data.checks import Faults, fold, spellings
from jaxfish.data.indices import MOST_SERIES, Index, Observation
from jaxfish.data.tables import numbers
from jaxfish.data.tables.table import STOCK, Table
from jaxfish.errors import InputError

FEWEST_OBSERVATIONS = 3
LONGEST_WITHOUT_CATCH = 30  # years, where a model can do without


@dataclasses.dataclass(frozen=True)
class Stock:
    """One stock's catch in every year of a range, and its indices in the order of their names."""

    name: str
    years: Int[np.ndarray, " year"]
    catch: Float[np.ndarray, " year"]
    indices: tuple[Index, ...]
    notes: tuple[str, ...]
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)  # such as its species
    earlier_catch: float = 0.0  # in years that were left out before the first


def too_few(count: int, of: str, fewest: int) -> str:
    """Say that a stock lacks index values."""
    needed = "one is" if fewest == 1 else f"{fewest} are"
    return f"there are {count} index values{of}; at least {needed} needed."


def check_coverage(
    table: Table,
    rows: list[Observation],
    years: list[int],
    of: str,
    faults: Faults,
    end: bool = True,
    fewest: int = FEWEST_OBSERVATIONS,
    reach: int = 0,
) -> None:
    """Refuse too few values, and any outside the catch's years, or at their very `end` if not that.

    They may `reach` so many years past those.
    """
    years = [years[0] - reach, years[-1] + reach]
    if len(rows) < fewest:
        faults.add(table.source, too_few(len(rows), of, fewest))
    if (count := len({fold(row.series) for row in rows})) > MOST_SERIES:
        faults.add(table.source, f"there are {count} series{of}; the limit is {MOST_SERIES}.")
        faults.check()
    outside = defaultdict(list)
    for row in rows:
        if not (years[0] <= row.time < years[-1] + 1 or (end and row.time == years[-1] + 1)):
            outside[row.series].append(row)
    last = f"start of {years[-1] + 1}" if end else f"end of {years[-1]}"
    for series, strays in outside.items():
        times = ", ".join(f"{row.time:g}" for row in strays[:10]) + ", ..." * (len(strays) > 10)
        faults.add(
            table.place(strays[0].line),
            f"{series} has values for {times}, but the catch{of} gives biomass only from the start "
            f"of {years[0]} to the {last}. Add the catch of those years (a "
            "provisional figure will do). If you remove these rows instead, the fit goes without them.",
        )


def of_one_stock(tables: Mapping[str, Table], stock: str | None) -> dict[str, Table]:
    """Return the tables without the rows of other stocks, so that faults in those do not matter.

    The tables are left whole unless the catch has this stock and the observations all name theirs,
    because `by_stock` then has a better message to give.
    """
    observed = [x for name, x in tables.items() if name not in ("biology", "ageing", "se")]
    if stock is None or any(table.find(STOCK) is None for table in observed):
        return dict(tables)
    if fold(stock) not in map(fold, tables["catch"].labels(STOCK)):
        return dict(tables)
    return {name: _rows_of_stock(table, stock) for name, table in tables.items()}


def _rows_of_stock(table: Table, stock: str) -> Table:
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


def by_stock(
    own: Sequence[tuple[Table, Sequence[Any]]],
    shared: Sequence[Sequence[Any]],
    only: str | None,
    faults: Faults,
) -> Iterator[tuple[str, str, list[list[Any]]]]:
    """Each stock's name, the words " of NAME" if there are others, and its rows from each table.

    The catch comes first in `own`. Rows of the `shared` tables that name no stock belong to all.
    `only` picks one stock, or names the one that has no `stock` column.
    """
    named = [{row.stock for row in rows} - {""} for _, rows in own]
    spelling = spellings(set().union(*named))
    names = sorted(set(spelling.values())) or [only or "stock"]
    for (table, _), found in zip(own, named, strict=True):
        if len(names) > 1 and not found:
            other = "the other" if len(own) == 2 else "another"
            raise InputError(f"{table.source}: needs a stock column, as {other} table has several.")
    grouped: list[dict[str, list[Any]]] = []
    for i, rows in enumerate([*(rows for _, rows in own), *shared]):
        grouped.append(defaultdict(list))
        for row in rows:
            grouped[-1][spelling.get(row.stock, row.stock or names[0] * (i < len(own)))].append(row)
    for group in grouped[len(own) :]:  # whose spellings have not been matched
        by_fold = {fold(name): name for name in names}
        for name in [x for x in group if by_fold.get(fold(x), x) != x]:
            group[by_fold[fold(name)]] += group.pop(name)
    if only is not None and fold(only) not in map(fold, names):
        raise InputError(f"stock is {only!r}, but the tables hold {', '.join(names[:20])}.")
    for name in names:
        if only is not None and fold(name) != fold(only):
            continue
        if grouped[0][name]:
            yield name, f" of {name}" * (len(names) > 1), [x[name] + x[""] for x in grouped]
        else:
            source = next(t.source for (t, _), x in zip(own, grouped, strict=False) if x[name])
            faults.add(own[0][0].source, f"there is no catch of {name}, which {source} has.")


def read_stocks(
    tables: Mapping[str, Table],
    only: str | None = None,
    fewest: int = FEWEST_OBSERVATIONS,
    gaps: bool = False,
) -> list[Stock]:
    """Return the stocks in the tables `catch` and `index`, with any standard errors from `se`.

    `only` picks one stock, or names the one that has no `stock` column. With `gaps`, a year may lack
    its catch, and the stocks are then to be `spanned`.
    """
    faults = Faults()
    catch = catches.in_long_form(tables["catch"], STOCK, tables["index"].labels(STOCK))
    tables = of_one_stock({**tables, "catch": catch}, only)
    catch, index = tables["catch"], tables["index"]
    with faults.step():
        catch = catches.summed_over_fleets(catch) if "se" in tables else catch
        caught = catches.read(catch, faults, unbroken=not gaps)
    with faults.step():
        observations = indices.read(index, faults)
        if "se" in tables:
            observations = standard_errors.with_standard_errors(
                observations, index, tables["se"], faults
            )
    if faults.incomplete:
        faults.check()
    notes = [note for table in tables.values() for note in table.notes]
    stocks = []
    for name, of, rows in by_stock([(catch, caught), (index, observations)], [], only, faults):
        series = catches.by_year(catch, rows[0], of, faults, not gaps)
        reach = LONGEST_WITHOUT_CATCH * gaps
        check_coverage(index, rows[1], list(series), of, faults, fewest=fewest, reach=reach)
        if gaps and np.diff([*series]).max(initial=0) > reach:
            faults.add(
                catch.source, f"the catch{of} has a gap of over {reach} years. Check the years."
            )
        found, more = indices.gather(index, rows[1], faults)
        years, values = np.array(list(series)), np.array([x.value for x in series.values()])
        stocks.append(Stock(name, years, values, found, (*notes, *more)))
    faults.check()
    return stocks


def spanned(stock: Stock) -> Stock:
    """Return the stock with every year from its first observation to its last, and NaN for no catch."""
    times = np.concatenate([stock.years, stock.years + 1, *(x.time for x in stock.indices)])
    years = np.arange(int(times.min()), int(np.ceil(times.max())))
    catch = np.full(len(years), np.nan)
    catch[stock.years - years[0]] = stock.catch
    return dataclasses.replace(stock, years=years, catch=catch)
