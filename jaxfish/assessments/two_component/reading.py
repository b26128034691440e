"""Read the tables of a stock with two components.

Where the tables have a column of components, every record has the bin "component".
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxfish.assessments.two_component import tidy
from jaxfish.data import indices, lengths, stocks
from jaxfish.data.checks import Faults
from jaxfish.data.observations import NAME, Observations
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import LENGTH, STOCK, Table
from jaxfish.errors import InputError

MIXED = "mixed"  # Parasite samples from here may be of either component.
SURVEYS = "november", "recruits"
FLEETS = "bycatch_age0", "bycatch_age1", "directed"
SMALL_BYCATCH = "small_bycatch"

_QUARTER = "quarter", "qtr", "season", "q"
_QUARTERS: tidy.Choices = [(str(i), f"q{i}") for i in (1, 2, 3, 4)]
_SURVEYS = (SURVEYS[0], "nov", "biomass"), (SURVEYS[1], "recruit", "recruitment", "may")
_SAMPLED = ("survey", "november", "nov"), ("catch", "commercial", "fishery", "directed")
_MONTHLY_FLEETS: tidy.Choices = [
    ("directed", "1"),
    ("adult_bycatch", "2", "round_herring"),
    (SMALL_BYCATCH, "3", "anchovy"),
]
_BY_QUARTER = {x: (f"{x}_n", x.replace("age", "age_"), x.replace("age", "")) for x in FLEETS}
_BY_MONTH = {"month": (), "length": LENGTH[1:], "number": ("numbers", "catch", "value", "n")}
_TIMING = {"months": ("recruit_survey_months",), "catch_before": ("catch_before_survey",)}
_TESTS = {"length": LENGTH[1:], "tested": ("n_tested", "examined"), "infected": ("n_infected",)}


def read(
    tables: Mapping[str, Table], only: str | None, components: Sequence[str], faults: Faults
) -> list[StockData]:
    """Return the stocks in `catch`, `index`, `compositions` and any `prevalence`."""
    tables, records = stocks.of_one_stock(tables, only), dict[str, Observations]()
    readers = {
        "catch": _catch,
        "index": _index,
        "compositions": _samples,
        "prevalence": _prevalence,
    }
    for name in filter(tables.__contains__, readers):
        choices = [*components, MIXED] if name == "prevalence" else components
        table, by_line = tidy.components(tables[name], choices, faults)
        if "catch" in records and bool(by_line) != ("component" in records["catch"].bins):
            lacking, other = ("catch", name) if by_line else (name, "catch")
            raise InputError(
                f"{tables[lacking].source}: needs a component column, as {tables[other].source} has one."
            )
        with faults.step():
            records[name] = readers[name](table, faults)
            if by_line:
                labels = tidy.per_record(by_line, records[name].line)
                records[name] = records[name].with_bins(component=labels)
    faults.check()
    return stocks.by_stock(tables, records, only, faults)


def _labels(
    table: Table, titles: Sequence[str], choices: tidy.Choices, faults: Faults
) -> tuple[Table, list[str]]:
    """Return the table less a column of labels that it needs, and the usual spelling of each label."""
    rest, labels = tidy.without(table, *titles)
    if labels is None:
        raise InputError(
            f"{table.source}: needs a column called {titles[0]}; it has {', '.join(table.header)}."
        )
    places = (tidy.chosen(table, line, titles[0], x, choices, faults) for line, x in labels.items())
    return rest, [choices[place][0] for place in places]


def _catch(table: Table, faults: Faults) -> Observations:
    """Return the catch in numbers, given by quarter and fleet or else as monthly landings at length."""
    if table.find("month") is not None:
        return _monthly_catch(table, faults)
    table, quarters = _labels(table, _QUARTER, _QUARTERS, faults)
    # A column that is there needs all its numbers.
    present = {k: x for k, x in _BY_QUARTER.items() if table.find(k, *x) is not None}
    fleets = {"directed": _BY_QUARTER["directed"]} | present
    columns = {k: x[:, None] for k, x in tidy.read(table, fleets, {"tac": ()}, faults).items()}
    return Observations.of(
        "catch",
        "",
        columns["year"],
        np.hstack([columns[fleet] for fleet in fleets]),
        bins={STOCK: columns[STOCK], NAME: [*fleets], "quarter": np.array(quarters, int)[:, None]},
        details={"tac": columns["tac"]},
        line=columns["line"],
    )


def _monthly_catch(table: Table, faults: Faults) -> Observations:
    """Return the landings at length by calendar year and month."""
    table, fleets = _labels(table, ["fleet"], _MONTHLY_FLEETS, faults)
    columns = tidy.read(table, _BY_MONTH, {"cutoff": ("lcut", "cut_off"), "tac": ()}, faults)
    for line, month in zip(columns["line"].tolist(), columns["month"].tolist(), strict=True):
        if month >= 0 and month not in range(1, 13):
            cause = f"the month is {month:g}, but must be a whole number from 1 to 12."
            faults.add(table.place(line), cause)
    return Observations.of(
        "catch",
        "",
        columns["year"],
        columns["number"],
        bins={NAME: fleets} | {x: columns[x] for x in (STOCK, "month", "length")},
        details={x: columns[x] for x in ("cutoff", "tac")},
        line=columns["line"],
    )


def _with_usual_names(
    table: Table, records: Observations, choices: tidy.Choices, faults: Faults
) -> Observations:
    """Return the records with each one's series under its usual name among these choices."""
    usual = {
        row: choices[tidy.chosen(table, row[0], "series", row[1], choices, faults)][0]
        for row in dict.fromkeys(records.rows("line", NAME))
    }
    return records.with_bins(name=[usual[row] for row in records.rows("line", NAME)])


def _index(table: Table, faults: Faults) -> Observations:
    """Return the surveys, with the details "months" and "catch_before" that a recruit survey needs."""
    timing = tidy.read(table, {}, _TIMING, faults)
    for name, others in _TIMING.items():
        table = tidy.without(table, name, *others)[0]
    records = _with_usual_names(table, indices.read(table, faults), _SURVEYS, faults)
    rows = tidy.per_record(
        {line: i for i, line in enumerate(timing["line"].tolist())}, records.line
    )
    return dataclasses.replace(records, details={name: timing[name][rows] for name in _TIMING})


def _samples(table: Table, faults: Faults) -> Observations:
    """Return the length samples of the survey, and those of the catch with their quarters."""
    table, labels = tidy.without(table, *_QUARTER)
    records = _with_usual_names(table, lengths.read_samples(table, faults), _SAMPLED, faults)
    quarters = dict.fromkeys(records.line.tolist(), math.nan)
    for line in dict.fromkeys(records.line[records.bins[NAME] == "catch"].tolist()):
        label = (labels or {}).get(line, "")
        quarters[line] = 1 + tidy.chosen(table, line, "quarter", label, _QUARTERS, faults)
    return records.with_bins(quarter=tidy.per_record(quarters, records.line))


def _prevalence(table: Table, faults: Faults) -> Observations:
    """Return the numbers of fish infected at length, with the numbers tested as their sample sizes."""
    columns = tidy.read(table, _TESTS, {}, faults)
    return Observations.of(
        "prevalence",
        "",
        columns["year"],
        columns["infected"],
        sample_size=columns["tested"],
        bins={STOCK: columns[STOCK], NAME: "", "length": columns["length"]},
        line=columns["line"],
    )
