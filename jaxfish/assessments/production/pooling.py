"""Pool the stocks of each group, such as a species, into one."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfish import lognormal
from jaxfish.assessments.production.inputs import ProductionInputs
from jaxfish.data.checks import spans, spellings
from jaxfish.data.groups import group_of
from jaxfish.data.observations import Observations
from jaxfish.errors import InputError


def _summed(name: str, parts: Sequence[Observations]) -> Observations:
    """Sum the members' indices at each time, over those sampled then, taking their errors as independent."""
    times = np.unique(np.concatenate([x.time for x in parts]))
    total, variance = np.zeros((2, len(times)))
    for part in parts:
        at = np.searchsorted(times, part.time)
        total[at] += part.value
        variance[at] += (part.value * lognormal.cv(part.log_sd)) ** 2
    known = all(x.log_sd.any() for x in parts)
    log_sd = known * lognormal.log_sd(np.sqrt(variance) / total)
    return Observations.of("index", name, times, total, log_sd=log_sd)


def _gaps(pool: str, count: int, name: str, parts: Sequence[Observations]) -> Iterator[str]:
    times, counts = np.unique(np.concatenate([x.time for x in parts]), return_counts=True)
    if counts.min() < counts.max():
        years = spans(map(math.floor, times[counts < counts.max()]))
        yield f"The pooled {name} of {pool} lacks some of its stocks in {years}, and is lower for that."
    if len(parts) < count:
        yield f"The pooled {name} of {pool} covers only {len(parts)} of its {count} stocks."


def _pool(name: str, members: Sequence[ProductionInputs], source: str) -> ProductionInputs:
    first, series = members[0], defaultdict(list)
    if other := next((x for x in members if not np.array_equal(x.years, first.years)), None):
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
    return ProductionInputs(name, first.years, catch, indices, tuple(dict.fromkeys(notes)), labels)


def pooled(stocks: Sequence[ProductionInputs], level: str, source: str) -> list[ProductionInputs]:
    """Return one stock for each group, with the sums of its members' catches and indices."""
    pools = defaultdict(list)
    for stock in stocks:
        pools[str(group_of(stock.name, stock.labels.items(), level))].append(stock)
    return [_pool(name, pools[name], source) for name in sorted(pools)]
