"""Stocks in groups, such as species and areas: the columns that label them, and their data pooled."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from jaxfish import lognormal
from jaxfish.data.checks import Faults, fold, spans, spellings
from jaxfish.data.indices import Index
from jaxfish.data.stocks import Stock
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
        own = labels.setdefault(fold(name := row[stock or 0]), {})
        for title, label in ((x, row[i]) for i, x in columns.items() if i is not None and row[i]):
            if fold(own.setdefault(title, label)) != fold(label):
                cause = f"the {title} of {name} is {label} here, and {own[title]} elsewhere."
                faults.add(table.place(line, with_stock=False), cause)
    table.claim({column: f"the {title} of each stock" for column, title in columns.items()})
    kept = [i for i in range(len(table.header)) if i not in columns]
    rows = [(line, [row[i] for i in kept]) for line, row in table.rows]
    return dataclasses.replace(table, header=[table.header[i] for i in kept], rows=rows)


def labelled(
    tables: Sequence[Table], naming: Sequence[str], titles: Collection[str]
) -> tuple[list[Table], Labels]:
    """The tables without the columns of these `titles` and those `naming` a stock; and their labels."""
    faults, labels = Faults(), Labels()
    titles = {key(x): key(x) for x in (*naming, *titles)}.keys() - {STOCK, ALL}
    if not titles:
        return [*tables], labels
    found = [_named(x, naming, faults) if naming else x for x in tables]
    faults.check()
    found = [_read(x, sorted(titles), labels, faults) for x in found]
    faults.check()
    return found, labels


def group_of(name: str, labels: Collection[tuple[str, str]], level: str) -> str | None:
    """A stock's group at a level, which is one of its labels, or `stock` or `all`."""
    return {**dict(labels), STOCK: name, ALL: ALL}.get(key(level))


def _summed(name: str, parts: Sequence[Index]) -> Index:
    """Sum the members' indices at each time, over those sampled then, taking their errors as independent."""
    times = np.unique(np.concatenate([x.time for x in parts]))
    total, variance = np.zeros((2, len(times)))
    for part in parts:
        at = np.searchsorted(times, part.time)
        total[at] += part.value
        variance[at] += (part.value * lognormal.cv(part.log_sd)) ** 2
    known = all(x.log_sd.any() for x in parts)
    return Index(name, times, total, known * lognormal.log_sd(np.sqrt(variance) / total))


def _gaps(pool: str, count: int, name: str, parts: Sequence[Index]) -> Iterator[str]:
    times, counts = np.unique(np.concatenate([x.time for x in parts]), return_counts=True)
    if counts.min() < counts.max():
        years = spans(map(math.floor, times[counts < counts.max()]))
        yield f"The pooled {name} of {pool} lacks some of its stocks in {years}, and is lower for that."
    if len(parts) < count:
        yield f"The pooled {name} of {pool} covers only {len(parts)} of its {count} stocks."


def _pool(name: str, members: Sequence[Stock], source: str) -> Stock:
    first, series = members[0], defaultdict(list)
    for other in (x for x in members if not np.array_equal(x.years, first.years)):
        raise InputError(
            f"{source}: {other.name} has catches for {spans(other.years)} and {first.name} for "
            f"{spans(first.years)}, so they cannot be pooled. Write 0 where none was taken."
        )
    spelling = spellings(x.name for stock in members for x in stock.indices)
    for index in (x for stock in members for x in stock.indices):
        series[spelling[index.name]].append(index)
    names = sorted(series, key=str.casefold)
    notes = [note for x in members for note in x.notes]
    notes += [note for x in names for note in _gaps(name, len(members), x, series[x])]
    labels = {k: x for k, x in first.labels.items() if all(x == y.labels.get(k) for y in members)}
    indices = tuple(_summed(x, series[x]) for x in names)
    catch = np.sum([x.catch for x in members], 0)
    return Stock(name, first.years, catch, indices, tuple(dict.fromkeys(notes)), labels)


def pooled(stocks: Sequence[Stock], level: str, source: str) -> list[Stock]:
    """One stock for each group, with the sums of its members' catches and indices."""
    pools = defaultdict(list)
    for stock in stocks:
        pools[str(group_of(stock.name, stock.labels.items(), level))].append(stock)
    return [_pool(name, pools[name], source) for name in sorted(pools)]
