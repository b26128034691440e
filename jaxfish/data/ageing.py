"""Ageing error: the probability that a fish of each true age is read as each age."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.data.checks import Cells, Faults, fold, spans
from jaxfish.data.compositions import age_columns
from jaxfish.data.tables.table import AGE, STOCK, Table
from jaxfish.errors import InputError

Matrix = Float[np.ndarray, "bin age"]
_ROUNDING = 0.02  # by which a row of probabilities may miss 1


class AgeingError(NamedTuple):
    """How fish of one true age are read: with a normal error, or else with these probabilities."""

    line: int
    stock: str
    key: str
    age: int
    bias: float
    sd: float
    probabilities: dict[int, float]


def binned(bins: np.ndarray, ages: np.ndarray) -> Matrix:
    """Return the matrix of no error. A bin runs up to the next, and the outer two are open."""
    places = np.maximum(np.searchsorted(bins, ages, "right") - 1, 0)
    return (np.arange(len(bins))[:, None] == places).astype(float)


def read(table: Table, faults: Faults) -> list[AgeingError]:
    """Return every row of a table of ageing error."""
    age, stock, name = table.find(*AGE), table.find(STOCK), table.find("key", "ageing")
    sd, bias, wide = table.find("sd"), table.find("bias"), age_columns(table)
    assert age is not None
    if (sd is None) == (not wide) or (wide and bias is not None):
        raise InputError(
            f"{table.source}: needs either an sd column, perhaps with a bias, or a column for each "
            f"age as read; it has {', '.join(table.header)}."
        )
    cells, rows = Cells(table, [sd, bias, *wide.values()], faults), []
    for line, row in table.rows:
        true, spread = cells.age(line, row, age), cells.within(line, row, sd)
        shift = 0.0 if bias is None else cells.number(line, row, bias)
        probabilities = {read_as: cells.within(line, row, i, 1.0) for read_as, i in wide.items()}
        if true is None or shift is None:
            continue
        if math.isnan(sum(probabilities.values()) if wide else spread + shift):
            faults.add(table.place(line), "a number is missing. Write 0 if that is meant.")
        elif wide and abs((total := sum(probabilities.values())) - 1) > _ROUNDING:
            cause = f"the chances sum to {total:.3g}. A row is one true age, and must sum to 1."
            faults.add(table.place(line), cause)
        owner, label = ("" if i is None else row[i] for i in (stock, name))
        rows.append(AgeingError(line, owner, fold(label), true, shift, spread, probabilities))
    table.claim({age: "the true age", stock: "the stock", name: "the ageing key"})
    table.claim({sd: "the SD of the age as read", bias: "the bias of the age as read"})
    table.claim(dict.fromkeys(wide.values(), "the probability of being read as one age"))
    return rows


def _column(row: AgeingError, bins: np.ndarray) -> np.ndarray:
    if row.probabilities:
        probabilities = np.array(list(row.probabilities.values()))
        return binned(bins, np.array(list(row.probabilities))) @ (
            probabilities / probabilities.sum()
        )
    # A fish of age a is a + 0.5 years old on average, and is read as the whole years in its estimate.
    centre, scale = row.age + 0.5 + row.bias, max(row.sd, 1e-9) * math.sqrt(2)
    below = [math.erfc((centre - edge) / scale) / 2 for edge in bins[1:]]
    return np.diff([0.0, *below, 1.0])


def matrices(
    table: Table, rows: Sequence[AgeingError], bins: np.ndarray, ages: np.ndarray, faults: Faults
) -> dict[str, Matrix]:
    """Return one stock's matrices of ageing error, by their folded key."""
    grouped: dict[str, dict[int, AgeingError]] = defaultdict(dict)
    for row in rows:
        if (first := grouped[row.key].setdefault(row.age, row)) is not row:
            faults.add(
                table.place(row.line), f"age {row.age} is also on {table.unit} {first.line}."
            )
    by_key = {}
    for name, by_age in grouped.items():
        if absent := set(ages.tolist()) - by_age.keys():
            faults.add(
                table.source,
                f"there is no row for age {spans(absent)}{f' of key {name}' * bool(name)}.",
            )
        else:
            by_key[name] = np.column_stack([_column(by_age[age], bins) for age in ages])
    return by_key
