"""The stated error of each catch or index value, from a CV, a log SD or a standard error."""

import math
from collections.abc import Mapping

import numpy as np

from jaxfish import lognormal
from jaxfish.data import inventory
from jaxfish.data.checks import Cells
from jaxfish.data.tables import numbers
from jaxfish.data.tables.table import Table
from jaxfish.data.tables.titles import Meaning
from jaxfish.errors import InputError

LARGEST_CV = 3.0
_PLAUSIBLE_CV = 0.01, 1.5  # The median CV of a real series lies in this range.
_FEWEST_TO_COMPARE = 5
_ROLES: Mapping[Meaning, str] = {
    "cv": "the CV",
    "log_sd": "the SD of the log",
    "sd_factor": "a factor on the SD",
}


class ErrorColumns:
    """The columns that state the error of one column of values."""

    def __init__(self, cells: Cells, value: int, columns: Mapping[Meaning, int], of: str) -> None:
        """Decide the scale of any standard error, and record the columns as those `of` a series."""
        self._cells, self._columns, table = cells, columns, cells.table
        table.claim({i: f"{_ROLES[kind]} of {of}" for kind, i in columns.items() if kind in _ROLES})
        if table.cv_is_log_sd and "cv" in columns:
            table.claim({columns["cv"]: f"the SD of the log of {of}, as JABBA takes a CV"})
        self._se_is_of_log = False
        if (standard_error := columns.get("standard_error")) is not None:
            self._se_is_of_log = _is_on_log_scale(cells, value, standard_error)
            _record_scale(table, standard_error, of, self._se_is_of_log)

    def log_sd(self, line: int, row: list[str], value: float, place: str) -> float:
        """Return the SD of the log of a row's value, or NaN if the row states none or a faulty one."""
        cv = self._cells.share(line, row, self._columns.get("cv"))
        log_sd = self._cells.number(line, row, self._columns.get("log_sd"))
        standard_error = self._cells.number(line, row, self._columns.get("standard_error"))
        if cv is None or log_sd is None or standard_error is None or math.isnan(value):
            return math.nan
        if self._se_is_of_log:
            log_sd = standard_error
        elif "standard_error" in self._columns and value > 0:
            cv = standard_error / value
        if cause := error_fault(cv, log_sd, self._cells.table.allows_extremes):
            self._cells.faults.add(place, cause)
            return math.nan
        if math.isnan(cv):
            return log_sd
        return cv if self._cells.table.cv_is_log_sd else lognormal.log_sd(cv)

    def sd_factor(self, line: int, row: list[str], place: str) -> float:
        """Return the factor on the SD of a row's value, or NaN if the row states none."""
        factor = self._cells.number(line, row, self._columns.get("sd_factor"))
        if factor is not None and factor <= 0:
            self._cells.faults.add(place, f"stdevfac is {factor:g}, but must be positive.")
        return math.nan if factor is None else factor


def error_fault(cv: float, log_sd: float, allow_large: bool = False) -> str | None:
    """Return what is wrong with a value's stated error, or None if nothing is."""
    if not (math.isnan(cv) or math.isnan(log_sd)):
        return "both cv and log_sd are given. They state the same error, so give only one."
    for name, error in ("cv", cv), ("log_sd", log_sd):
        if error < 0:
            return f"{name} is {error:g}, but cannot be negative. If unknown, leave the cell empty."
        if error > LARGEST_CV and not allow_large:
            return (
                f"{name} is {error:g}, over the limit of 3. If it is a percentage, divide by 100."
            )
    return None


def _is_on_log_scale(cells: Cells, value: int, standard_error: int) -> bool:
    """Decide whether standard errors are those of the values' logs, or are in the values' own units.

    Only one reading may give CVs of a plausible size. If both do, the errors are in the values' units
    if they rise and fall with the values.
    """
    pairs = [
        [numbers.parse(row[i], cells.decimal) or math.nan for i in (value, standard_error)]
        for _, row in cells.table.rows
    ]
    stated = np.array([pair for pair in pairs if pair[0] > 0 and pair[1] > 0]).reshape(-1, 2)
    if not len(stated):
        return True
    errors, ratios = stated[:, 1], stated[:, 1] / stated[:, 0]
    lowest, highest = _PLAUSIBLE_CV
    as_log, as_natural = (bool(lowest <= np.median(x) <= highest) for x in (errors, ratios))
    if as_log != as_natural:
        return as_log
    if as_log and len(stated) >= _FEWEST_TO_COMPARE:
        return bool(np.log(errors).std() <= np.log(ratios).std())
    raise InputError(
        f"{cells.table.source}: the scale of the column {cells.table.header[standard_error]} is not "
        "clear from its values. Call it cv if it is a coefficient of variation, or log_sd if it is "
        "the SD of the log. If it is in the units of the values, divide it by them and call it cv."
    )


def _record_scale(table: Table, column: int, of: str, is_of_log: bool) -> None:
    if is_of_log:
        detail = (
            f"This was taken as the SD of the log of {of}. If it is in the units of the values, "
            "divide it by them and call it cv. Otherwise call it log_sd."
        )
    else:
        detail = (
            f"This was taken as the standard error of {of} in its own units, and divided by the "
            "values to give CVs. If it is the SD of the log, call it log_sd."
        )
    table.record(inventory.assumed(table.name, "column", table.header[column], detail))
