"""A catch table: one total for each year, or one for each year and fleet."""

import dataclasses
import math
import re
from collections.abc import Iterable

import numpy as np

from jaxfish.data import index_columns, indices, inventory
from jaxfish.data.checks import Cells, Faults, fold, gaps
from jaxfish.data.index_columns import label_columns
from jaxfish.data.observation_errors import ErrorColumns
from jaxfish.data.observations import NAME, Observations, transposed
from jaxfish.data.tables import layout, numbers, titles, transforms
from jaxfish.data.tables.table import SERIES, STOCK, YEAR, Table, key
from jaxfish.data.tables.titles import Meaning
from jaxfish.errors import InputError

CATCH = ("catch", "catches", "total_catch", "landings", "yield", "removals", "value", "obsc")
_CMSY_CATCH = "ct"  # This is the catch only if no other title is, since a survey may be called CT.
_TOTAL = ("total", "all", "sum")
FEWEST_YEARS, MOST_YEARS = 5, 1000
_WEIGHT = ("c", "ct", "total", "tonnes", "tons", "t", "mt", "kg")  # These can only be the catch.
_NO_CATCH = re.compile(r"_(per|rate|cv|sd|se)(_|$)|/|catchab")
_MOST_ROWS = 100 * MOST_YEARS  # of a stock, whatever its fleets or seasons
ONLY_FLEET = "fleet"  # the name of a fleet that has none


def _headed(table: Table) -> list[int]:
    """Return the columns with titles such as catch_t, which is no catch rate."""
    keys = enumerate(map(key, table.header))
    return [i for i, x in keys if x.startswith(("catch", "landing")) and not _NO_CATCH.search(x)]


def _error_columns(table: Table) -> dict[int, Meaning | None]:
    """Return the columns with titles such as cv or catch_se, each with its meaning."""
    errors = (titles.error_of(title, ("catch", "landings")) for title in table.header)
    return {i: meaning for i, meaning in enumerate(errors) if meaning}


def _unlabelled(table: Table) -> list[int]:
    labels = *label_columns(table), *_error_columns(table)
    return [i for i in range(len(table.header)) if i not in labels]


def in_long_form(table: Table, label: str, names: Iterable[str]) -> Table:
    """Return the table with a `label` column, if it has a column for each of these stocks or fleets."""
    known = {key(x): x for x in names}
    wide = {
        i: known.get(key(table.header[i]).removeprefix("catch_"), "") for i in _unlabelled(table)
    }
    if len(wide) < 2 or not all(wide.values()) or table.find(label) is not None:
        return table
    table.claim({i: f"the catch of {name}" for i, name in wide.items()})
    return layout.stacked(table, wide, label, "catch")


def _may_be_fleet(title: str) -> bool:
    parts = titles.words(title)
    meanings = {titles.meaning_of([word]) for word in parts} | {titles.interpret(title, {})[0]}
    is_limit = bool({"tac", "quota", "advice"} & {*parts})
    return not (is_limit or meanings & {"effort", "covariate", "label", "cv", "transform"})


def summed_over_fleets(table: Table) -> Table:
    """Return the table with one column of catch, if it has a column for each fleet as JABBA's may.

    As in JABBA, an empty cell counts as no catch, unless the whole row is empty. A column that is the
    sum of others, or whose title says that it is no catch, is not added.
    """
    titled = _titled_column(table)
    fleets = [i for i in _unlabelled(table) if _may_be_fleet(table.header[i])]
    if len(fleets) < 2 or (titled is not None and key(table.header[titled]) != "landings"):
        return table
    for column in [*fleets]:
        title = table.header[column]
        if transforms.parts_of(table, column, fleets):
            fleets.remove(column)
            table.leave_out(
                "column", title, "It is the sum of other columns, and would count twice."
            )
        elif set(_TOTAL) & {*titles.words(title)}:
            raise InputError(
                f"{table.source}: {title} looks like a total, but is not the sum of other columns. If "
                "it is the whole catch, call it catch. If it is one more fleet, give it another title."
            )
    faults, kept = Faults(), [i for i in range(len(table.header)) if i not in fleets]
    cells, rows = Cells(table, [*label_columns(table)[:1], *fleets], faults), []
    for line, row in table.rows:
        values = [x for i in fleets if not math.isnan(x := cells.within(line, row, i))]
        total = repr(math.fsum(values)).replace(".", cells.decimal) if values else ""
        rows.append((line, [*(row[i] for i in kept), total]))
    faults.check()
    detail = (
        "These were taken to be fleets, and were added up as JABBA does. If one is no catch, name it "
        "in the setting ignore."
    )
    for column in fleets:
        table.record(inventory.assumed(table.name, "column", table.header[column], detail))
    header = [*(table.header[i] for i in kept), "catch"]
    return dataclasses.replace(table, header=header, rows=rows, decimal=cells.decimal)


def apart(table: Table) -> tuple[Table, Table]:
    """Return the catch and the indices of a table that has both."""
    named = [i for i in map(table.find, CATCH) if i is not None and key(table.header[i]) != "value"]
    cmsy = [i for i in [table.find(_CMSY_CATCH)] if i is not None]
    caught = named[:1] or _headed(table) or cmsy
    if not caught or len(_unlabelled(table)) <= len(caught):
        lacking = "an index" if caught else "the catch, which should be called catch"
        raise InputError(
            f"{table.source}: a study in one table needs columns for the year, the catch and each "
            f"index. It has {', '.join(table.header)}, and no column for {lacking}. For two tables, "
            "give their folder."
        )
    errors = _error_columns(table)
    others = [
        i
        for i, title in enumerate(table.header)
        if key(title).startswith(("discard", "stdevfacc"))
        or key(title) in ("span", "dtc")
        or (i in errors and {"catch", "landings"} & {*titles.words(title)})
    ]
    untitled = [i for i, (meaning, _) in index_columns.meanings(table).items() if meaning is None]
    doubtful = [i for i in untitled if not titles.names_an_index(table.header[i])]
    copies = transforms.derived_columns(
        table, [*{caught[0], *doubtful}], lambda i: (i != caught[0], i)
    )
    others += [i for i, x in copies.items() if x == caught[0] and not table.is_stated_series(i)]
    fleets = [i for i in doubtful if not table.is_stated_series(i)]
    others += transforms.parts_of(table, caught[0], fleets)
    caught = sorted({*caught, *_headed(table), *others})
    catch = table.only([*label_columns(table), *caught])
    index = table.only([i for i in range(len(table.header)) if i not in caught])
    return (
        dataclasses.replace(catch, content=None),
        dataclasses.replace(index, content=None, notes=(), inventory=()),
    )


def _titled_column(table: Table) -> int | None:
    """Return the one column whose title says that it holds the catch, if there is just one."""
    if (column := table.find(*CATCH)) is not None:
        total = table.find(*_TOTAL) if key(table.header[column]) == "landings" else None
        is_part = total is not None and column in transforms.parts_of(
            table, total, _unlabelled(table)
        )
        return total if is_part else column
    weights = [i for i in _unlabelled(table) if key(table.header[i]) in _WEIGHT]
    candidates = _headed(table) or weights
    return candidates[0] if len(candidates) == 1 else None


def value_column(table: Table, by_fleet: bool) -> int:
    """Return the column that holds the catch, or refuse the table if that is not clear."""
    column, candidates = _titled_column(table), _unlabelled(table)
    if column is None and len(candidates) == 1:
        title = table.header[candidates[0]]
        if not (
            titles.names_an_index(title)
            or titles.interpret(title, {})[0]
            or "per" in titles.words(title)
        ):
            column = candidates[0]
    if column is None:
        advice = "give each its own rows, with a fleet column" if by_fleet else "add them up"
        advice += "; if stocks, give each its own rows, with a stock column"
        raise InputError(
            f"{table.source}: needs one column called catch; it has {', '.join(table.header)}. "
            f"If these are fleets, {advice}."
        )
    discards = [i for i, title in enumerate(table.header) if key(title).startswith("discard")]
    lacks_discards = discards and table.find("catch") is None
    if lacks_discards and not {*discards} <= {*transforms.parts_of(table, column, candidates)}:
        raise InputError(f"{table.source}: add the discards to the rest, in a column called catch.")
    return column


def _refuse_spict_options(table: Table) -> None:
    """Refuse SPiCT's weights on catches, and its catches over other spans than a year."""
    weights = [i for i, meaning in _error_columns(table).items() if meaning == "sd_factor"]
    options = dict.fromkeys(weights, "Weights on catches")
    if (span := table.find("span", "dtc")) is not None:
        options[span] = "Catches over other spans than a year"
    for column, option in options.items():
        title, cells = table.header[column], index_columns.filled_cells(table, column)
        if any(numbers.parse(cell.replace(",", "."), ".") != 1 for cell in cells):
            raise InputError(
                f"{table.source}: the column {title} is not 1 throughout. {option} need "
                f'model = "continuous_production". To fit as if it were 1, name {title} in the setting '
                "ignore."
            )
        table.leave_out("column", title, "It is 1 throughout, which changes nothing.", False)


def read(
    table: Table, faults: Faults, by_fleet: bool = False, unbroken: bool = True
) -> Observations:
    """Return every catch. Fleets are named, and errors are read, only if `by_fleet`.

    Unless the years must be `unbroken`, an empty cell is passed over. A faulty value keeps its place,
    so that its year is not also reported as missing.
    """
    year, stock, column = table.find(*YEAR), table.find(STOCK), value_column(table, by_fleet)
    assert year is not None
    if len(table.rows) > _MOST_ROWS * max(indices.check_counts(table), 1):
        raise InputError(
            f"{table.source}: its rows are too many for the limit of {MOST_YEARS} years."
        )
    _refuse_spict_options(table)
    fleet = table.find(*SERIES, "gear") if by_fleet else None
    stated = {i: x for i, x in _error_columns(table).items() if x != "sd_factor"}
    columns = index_columns.error_columns(table, stated) if by_fleet else {}
    for i in () if by_fleet else stated:
        table.leave_out(
            "column", table.header[i], "This model takes no error for each year's catch."
        )
    cells, rows = Cells(table, [year, column, *columns.values()], faults), []
    errors = ErrorColumns(cells, column, columns, "the catch")
    table.claim({year: "the year", stock: "the stock", fleet: "the fleet", column: "the catch"})
    if _titled_column(table) is None:
        detail = "This was taken as the catch, since the table has no other column of numbers."
        table.record(inventory.assumed(table.name, "column", table.header[column], detail))
    for line, row in table.rows:
        when, value = cells.year(line, row, year, whole=True), cells.number(line, row, column)
        if when is None or (value is not None and math.isnan(value) and not unbroken):
            continue
        place = f"{table.place(line)} (year {when:.0f})"
        owner = "" if stock is None else row[stock]
        name = ONLY_FLEET if fleet is None else row[fleet]
        if value is None:
            value = math.nan
        elif math.isnan(value):
            faults.add(
                place, "the catch is missing. Every year needs one; write 0 if none was taken."
            )
        elif value < 0:
            faults.add(
                place, f"the catch is {row[column]}, but cannot be negative or a missing code."
            )
        if not name or (stock is not None and not owner):
            faults.incomplete = True
            faults.add(place, f"the {'stock' if name else 'fleet'} is missing.")
        log_sd = errors.log_sd(line, row, value, place) if columns else math.nan
        rows.append((line, owner, name if by_fleet else "", when, value, log_sd))
    lines, stocks, fleets, years, values, log_sds = transposed(rows, 6)
    totals = [i for i, name in enumerate(fleets) if fold(name) in _TOTAL] if by_fleet else []
    if 0 < len(totals) < len(rows):
        cause = (
            f"{fleets[totals[0]]} would be counted as one more fleet. If it is the sum of the "
            "others, remove its rows."
        )
        faults.add(table.place(lines[totals[0]]), cause)
    labels = {STOCK: stocks, NAME: fleets}
    return Observations.of("catch", "", years, values, log_sd=log_sds, bins=labels, line=lines)


def by_year(
    table: Table, catch: Observations, of: str, faults: Faults, unbroken: bool = True
) -> Observations:
    """Return one stock's or fleet's catches in order of year, and note any repeated or missing years."""
    first: dict[int, int] = {}
    for i, year in enumerate(catch.year.tolist()):
        if first.setdefault(year, i) != i:
            earlier = f"{table.unit} {catch.line[first[year]]}"
            cause = f"{year} is also on {earlier}. Give one total for each year."
            faults.add(table.place(catch.line[i]), cause)
    if unbroken and (missing := gaps(first)):
        faults.add(table.source, f"there is no catch{of} for {missing}. Write 0 if none was taken.")
    elif not FEWEST_YEARS <= len(first) <= MOST_YEARS:
        limits = f"at least {FEWEST_YEARS} are needed, and the limit is {MOST_YEARS}"
        faults.add(table.source, f"there are {len(first)} years of catch{of}; {limits}.")
    elif not catch.value.any():
        faults.add(table.source, f"every catch{of} is zero, so nothing gives biomass a scale.")
    return catch.select(np.array([first[year] for year in sorted(first)], int))
