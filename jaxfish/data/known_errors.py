"""Tables of what is known about the errors of numbers at age: their weights, and their correlations."""

import math
from collections.abc import Mapping

from jaxfish.data.checks import Cells, Faults, spans
from jaxfish.data.observations import NAME, Observations, transposed
from jaxfish.data.tables.numbers import MISSING
from jaxfish.data.tables.table import AGE, SERIES, STOCK, YEAR, Table
from jaxfish.errors import InputError

_FLEET = "fleet", *SERIES, "survey"


def needed_columns(table: Table, titles: Mapping[str, tuple[str, ...]]) -> list[int]:
    """Return the position of each column, given its usual title and all those that it may have.

    Raises:
        InputError: If the table lacks any of them.
    """
    columns = {title: table.find(*choices) for title, choices in titles.items()}
    if absent := [title for title, column in columns.items() if column is None]:
        raise InputError(
            f"{table.source}: needs the columns {', '.join(titles)}, and lacks {', '.join(absent)}; it "
            f"has {', '.join(table.header)}."
        )
    return [column for column in columns.values() if column is not None]


def read_weights(table: Table, faults: Faults) -> Observations:
    """Return a record for each weight. The row of an index of biomass has no age, or the age -1."""
    titles = {"fleet": _FLEET, "year": YEAR, "weight": ("weight", "weights", "value")}
    fleet, year, weight = needed_columns(table, titles)
    age, stock = table.find(*AGE), table.find(STOCK)
    cells, rows = Cells(table, [year, weight], faults), []
    for line, row in table.rows:
        time, value = cells.year(line, row, year, whole=False), cells.number(line, row, weight)
        has_age = age is not None and row[age].lower() not in (*MISSING, "-1")
        old = cells.age(line, row, age) if age is not None and has_age else math.nan
        if value is not None and (value <= 0 or math.isinf(value)):
            faults.add(
                table.place(line),
                f"the weight is {row[weight]}, but must be positive. To leave an observation out, make "
                "it missing in its own table.",
            )
        if time is not None and old is not None and value is not None and not math.isnan(value):
            rows.append((line, "" if stock is None else row[stock], row[fleet], time, old, value))
    table.claim({fleet: "the fleet", year: "the year", age: "the age", stock: "the stock"})
    if empty := [line for line, row in table.rows if row[weight].lower() in MISSING]:
        reason = "They have no weight, so those observations keep their fleet's usual variance."
        table.leave_out("rows", f"{table.unit} {spans(empty)}", reason)
    table.claim({weight: "the weight of the observation"})
    lines, stocks, names, times, ages, values = transposed(rows, 6)
    bins = {STOCK: stocks, NAME: names, "age": ages}
    return Observations.of("weights", "", times, values, bins=bins, line=lines)


def read_correlations(table: Table, faults: Faults) -> Observations:
    """Return a record for each correlation between the errors of two ages, in one fleet and year."""
    titles = {"fleet": _FLEET, "year": YEAR, "age1": ("age1", "age_1"), "age2": ("age2", "age_2")}
    fleet, year, first, second, correlation = needed_columns(
        table, titles | {"correlation": ("correlation", "cor", "value")}
    )
    stock, cells, rows = table.find(STOCK), Cells(table, [year, correlation], faults), []
    for line, row in table.rows:
        time, value = cells.year(line, row, year, False), cells.number(line, row, correlation)
        one, other = cells.age(line, row, first), cells.age(line, row, second)
        if time is None or value is None or one is None or other is None:
            continue
        if not (abs(value - 1) < 1e-6 if one == other else abs(value) < 1):
            wanted = "be 1 for an age with itself" if one == other else "lie between -1 and 1"
            cause = f"the correlation is {row[correlation] or 'missing'}, but must {wanted}."
            faults.add(table.place(line), cause)
        rows.append(
            (line, "" if stock is None else row[stock], row[fleet], time, one, other, value)
        )
    table.claim({fleet: "the fleet", year: "the year", stock: "the stock"})
    table.claim({first: "one age", second: "the other age", correlation: "their correlation"})
    lines, stocks, names, times, ones, others, values = transposed(rows, 7)
    bins = {STOCK: stocks, NAME: names, "age1": ones, "age2": others}
    return Observations.of("correlations", "", times, values, bins=bins, line=lines)
