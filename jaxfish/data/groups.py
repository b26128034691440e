"""Stocks in groups, such as species and areas, and the columns that label them."""

import dataclasses
from collections.abc import Collection, Iterable, Sequence

from jaxfish.data.checks import Faults, fold
from jaxfish.data.tables.table import STOCK, Table, key
from jaxfish.errors import InputError

ALL = "all"
Labels = dict[str, dict[str, str]]
"""By a stock's folded name, and then by the title of a column."""


def _named(table: Table, titles: Sequence[str], faults: Faults) -> Table:
    """Return the table with a stock column, made by joining the columns that have these titles."""
    columns = [table.find(key(title)) for title in titles]
    if None in columns or table.find(STOCK) is not None:
        raise InputError(
            f"{table.source}: stock_columns needs columns called {' and '.join(titles)}, and none "
            f"called stock. It has {', '.join(table.header)}."
        )
    rows = []
    for line, row in table.rows:
        parts = [row[i] for i in columns if i is not None]
        if "" in parts:
            faults.add(table.place(line), f"the {titles[parts.index('')]} is missing.")
        rows.append((line, [*row, " ".join(parts)]))
    return dataclasses.replace(table, header=[*table.header, STOCK], rows=rows)


def _read(table: Table, titles: Iterable[str], labels: Labels, faults: Faults) -> Table:
    """Add the table's labels to the others, and give it without their columns."""
    stock, columns = table.find(STOCK), {table.find(key(x)): x for x in titles}
    for line, row in table.rows if stock is not None else ():
        of_stock = labels.setdefault(fold(name := row[stock or 0]), {})
        for title, label in ((x, row[i]) for i, x in columns.items() if i is not None and row[i]):
            if fold(of_stock.setdefault(title, label)) != fold(label):
                cause = f"the {title} of {name} is {label} here, and {of_stock[title]} elsewhere."
                faults.add(table.place(line, with_stock=False), cause)
    table.claim({column: f"the {title} of each stock" for column, title in columns.items()})
    kept = [i for i in range(len(table.header)) if i not in columns]
    rows = [(line, [row[i] for i in kept]) for line, row in table.rows]
    return dataclasses.replace(table, header=[table.header[i] for i in kept], rows=rows)


def labelled(
    tables: Sequence[Table], naming: Sequence[str], titles: Collection[str]
) -> tuple[list[Table], Labels]:
    """Return the tables without the columns of these `titles` or `naming` a stock, and their labels."""
    faults, labels = Faults(), Labels()
    titles = {key(x): key(x) for x in (*naming, *titles)}.keys() - {STOCK, ALL}
    if not titles:
        return [*tables], labels
    named = [_named(x, naming, faults) if naming else x for x in tables]
    faults.check()
    named = [_read(x, sorted(titles), labels, faults) for x in named]
    faults.check()
    return named, labels


def group_of(name: str, labels: Collection[tuple[str, str]], level: str) -> str | None:
    """Return a stock's group at a level, which is one of its labels, or `stock` or `all`."""
    return {**dict(labels), STOCK: name, ALL: ALL}.get(key(level))
