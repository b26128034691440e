"""A table of the numbers caught in each length class, summed to one frequency distribution for each year."""

import dataclasses
import math
import re

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data import inventory, lengths, samples
from jaxfish.data.checks import Cells, Faults, fold, spans
from jaxfish.data.observations import Observations
from jaxfish.data.tables import titles
from jaxfish.data.tables.table import LENGTH, Table, key
from jaxfish.errors import InputError

_AMOUNTS = "frequency", "freq", "canum", "numbers_at_length", "catch_numbers"
_WEIGHTS = "weight", "mean_weight", "weight_g", "weight_kg", "wt"
_PARTS = """catch_category catchcategory category fraction type quarter season month area country sex
    metier fleet gear"""  # The rows of a year may be divided by columns with these titles.
_TOTALS = {"total", "all", "sum", "catch", "both"}
_RANGE = re.compile(r"\[?(\d+(?:[.,]\d+)?) ?(?:[-\u2013]|to) ?\d+(?:[.,]\d+)?\)?")
_MOST_CELLS = 2_000_000


@dataclasses.dataclass(frozen=True)
class LengthFrequencies:
    """The catch by year and length class. Every year has some fish.

    Attributes:
        years: The years, in order.
        classes: The length that labels each class, in order.
        numbers: The fish in each class.
        weights: The mean weight of those fish, or NaN where it is not known.
        unit: The unit of length in the table's titles, if they have one.
    """

    years: Int[np.ndarray, " year"]
    classes: Float[np.ndarray, " length"]
    numbers: Float[np.ndarray, "year length"]
    weights: Float[np.ndarray, "year length"]
    unit: str | None = None

    @property
    def width(self) -> float:
        """The width of a class, which is the usual step between two. Empty classes need not be listed."""
        steps, counts = np.unique(
            [*map(lengths.rounded, np.diff(self.classes))], return_counts=True
        )
        return float(steps[counts.argmax()]) if steps.size else 0.0

    def until(self, year: int) -> "LengthFrequencies":
        """Return the years up to this one."""
        kept = self.years <= year
        return LengthFrequencies(
            self.years[kept], self.classes, self.numbers[kept], self.weights[kept], self.unit
        )

    def regrouped(self, width: float) -> "LengthFrequencies":
        """Return the catch in classes of this width, which are labelled by their lower bounds."""
        bounds = np.floor(self.classes / width + 1e-9) * width
        years, labels = np.broadcast_arrays(self.years[:, None], [*map(lengths.rounded, bounds)])
        return _summed(
            years.ravel(), labels.ravel(), self.numbers.ravel(), self.weights.ravel(), self.unit
        )


def _summed(
    years: np.ndarray,
    labels: np.ndarray,
    numbers: np.ndarray,
    weights: np.ndarray,
    unit: str | None,
) -> LengthFrequencies:
    """Return records as a matrix by year and class, without the years that have no fish."""
    (years, row), (classes, column) = (np.unique(x, return_inverse=True) for x in (years, labels))
    if len(years) * len(classes) > _MOST_CELLS:
        raise InputError(f"The lengths have {len(classes):,} classes. Group them into fewer.")
    total, biomass = np.zeros((2, len(years), len(classes)))
    np.add.at(total, (row, column), numbers)
    np.add.at(biomass, (row, column), np.where(numbers > 0, numbers * weights, 0.0))
    mean_weight, kept = biomass / np.where(total > 0, total, np.nan), total.any(1)
    return LengthFrequencies(years[kept], classes, total[kept], mean_weight[kept], unit)


def _length_column(table: Table) -> int | None:
    """Return the column of lengths, whose title may be one such as MeanLength or length_class."""
    if (column := table.find(*LENGTH)) is not None:
        return column
    worded = [
        i
        for i, title in enumerate(table.header)
        if {"length", "lngt"} & {*titles.words(title)}
        and key(title) not in _AMOUNTS
        and not any(map(str.isdigit, title))
    ]
    return worded[0] if len(worded) == 1 else None


def _with_lower_bounds(table: Table, column: int) -> Table:
    """Return the table with each class that is written as a range, such as 20-22, as its lower bound."""
    rows = [
        (
            line,
            [*row[:column], match[1], *row[column + 1 :]]
            if (match := _RANGE.fullmatch(row[column]))
            else row,
        )
        for line, row in table.rows
    ]
    return dataclasses.replace(table, rows=rows)


def _check_parts(table: Table, records: Observations, faults: Faults) -> None:
    """Note any row that would count twice, and record which parts of the catch are added up."""
    columns = {i for i, title in enumerate(table.header) if key(title) in _PARTS.split()}
    columns |= {table.find(*samples.SERIES)} - {None}  # type: ignore[arg-type]
    by_line = {line: tuple(fold(row[i]) for i in sorted(columns)) for line, row in table.rows}
    first: dict[object, int] = {}
    for i, (line, time, length) in enumerate(
        zip(
            records.line.tolist(),
            records.time.tolist(),
            records.bins["length"].tolist(),
            strict=True,
        )
    ):
        if (earlier := first.setdefault((time, length, by_line[line]), i)) != i:
            faults.add(
                table.place(line),
                f"length {length:g} in {time:g} is also on {table.unit} {records.line[earlier]}. If these "
                "are parts of the catch, name them in a column called catch_category or fleet.",
            )
    for column in sorted(columns):
        title, labels = table.header[column], sorted({fold(row[column]) for _, row in table.rows})
        table.claim({column: "the part of the catch"})
        if len(labels) > 1 and (totals := _TOTALS.intersection(labels)):
            cause = f"the {title} {min(totals)} would be added to the others. Keep only it, or only them."
            faults.add(table.source, cause)
        elif len(labels) > 1:
            detail = (
                f"The numbers of {', '.join(labels[:8])} were added up, so each should be raised to its "
                "catch."
            )
            table.record(inventory.assumed(table.name, "column", title, detail))
            if table.find("proportion") is not None:
                faults.add(
                    table.source, f"proportions cannot be added up over {title}. Give numbers."
                )


def read(table: Table, faults: Faults) -> LengthFrequencies:
    """Return one stock's catch by length, from a table in long form or with a column for each class."""
    if (length := _length_column(table)) is not None:
        table = _with_lower_bounds(table, length)
    records = lengths.read_samples(table, faults, length, _AMOUNTS)
    _check_parts(table, records, faults)
    for title in (x for x in table.header if key(x) in samples.SIZE):
        table.leave_out(
            "column", title, "The rule does not weight the years by their samples.", False
        )
    weights = np.full(records.size, math.nan)
    if length is not None and (column := table.find(*_WEIGHTS)) is not None:
        cells = Cells(table, [column], faults)
        by_row = [cells.within(line, row, column) for line, row in table.rows]
        weights = np.array(by_row) if len(by_row) == records.size else weights
        table.claim({column: "the weight of a fish, for Lmaxy"})
    faults.check()
    if length is not None and (empty := np.isnan(records.value)).any():
        name = f"{table.unit} {spans(records.line[empty])}"
        table.record(
            inventory.assumed(table.name, "rows", name, "An empty number was taken as no fish.")
        )
    unit = lengths.length_unit(table) if length is None else lengths.unit_of(table.header[length])
    summed = _summed(
        records.year, records.bins["length"], np.nan_to_num(records.value), weights, unit
    )
    if not summed.years.size or np.count_nonzero(summed.numbers.any(0)) < 2:
        raise InputError(f"{table.source}: it needs fish in at least two length classes.")
    if years := {*records.year.tolist()} - {*summed.years.tolist()}:
        table.leave_out("rows", f"the rows of {spans(years)}", "They have no fish.")
    return summed
