"""Build retrospective peels: the study as it could have been run some years earlier.

Each peel's tables are cut by date, and its assessment problem is built afresh from them.
"""

import dataclasses
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments import late_series
from jaxfish.data.checks import fold
from jaxfish.data.tables import numbers
from jaxfish.data.tables.table import SERIES, STOCK, YEAR, Table
from jaxfish.diagnostics.refits import with_observations
from jaxfish.errors import InputError
from jaxfish.settings.common import Key, validate
from jaxfish.study.study import Study
from jaxfish.workflows.fit.assess import cases

_OBSERVED = "catch", "index", "compositions", "prevalence"
_BY_YEAR = "blocks", "sigma_r", "catch_scaling"


def cut(table: Table, last: int, back: int) -> Table:
    """Return a table without the `back` years up to `last`.

    A series that goes past `last` stays as far ahead of the catch as it was.
    """
    year, series = table.find(*YEAR), table.find(*SERIES, "survey")
    assert year is not None
    mark = table.decimal_mark([year])
    years = [int(numbers.parse(row[year], mark) or 0) for _, row in table.rows]
    ends: dict[tuple[object, ...], int] = {}
    labels = [i for i in (table.find(STOCK), series) if i is not None]
    # Without a column of series, each column is a series of its own.
    places = [
        [(*(fold(row[x]) for x in labels), i if series is None else 0) for i in range(len(row))]
        for _, row in table.rows
    ]
    for when, row_places, (_, row) in zip(years, places, table.rows, strict=True):
        ends |= {
            at: max(ends.get(at, last), when)
            for at, cell in zip(row_places, row, strict=True)
            if cell
        }
    rows = [
        (
            line,
            [
                cell if when <= ends.get(at, last) - back else ""
                for at, cell in zip(row_places, row, strict=True)
            ],
        )
        for when, row_places, (line, row) in zip(years, places, table.rows, strict=True)
    ]
    return dataclasses.replace(table, rows=[x for x in rows if x[1][year]])


def _earlier(value: Any, name: str, end: int, back: int, dated: Collection[str]) -> Any:
    """Return a setting without what it says of the years after `end`."""

    def late(text: Any, field: str) -> bool:
        key = Key.parse(str(text))
        if field in late_series.PARAMETER_TABLES:
            pattern = r"(?:^|,)\s*(\d+)(?=,|$)" if key.name in dated else r":(\d+)(?=,|$)"
            return any(int(x) > end for x in re.findall(pattern, key.element or "")[:1])
        return field in _BY_YEAR and int(re.findall(r"\d+", key.name)[0]) > end

    if isinstance(value, BaseModel):
        given = value.model_fields_set - {"operating_model"}
        return {x: _earlier(getattr(value, x), x, end, back, dated) for x in given}
    if isinstance(value, Mapping):
        return {k: _earlier(x, "", end, back, dated) for k, x in value.items() if not late(k, name)}
    if name == "last_year" and value is not None:
        return value - back
    if not isinstance(value, list | tuple):
        return value
    if (
        len(value) == 2
        and all(isinstance(x, int) for x in value)
        and re.search("years|left_out", name)
    ):
        first, last = value
        return [first, max(first, last - back if name == "deviation_years" else min(last, end))]
    return [_earlier(x, name, end, back, dated) for x in value]


def earlier_study(study: Study, last: int, back: int, dated: Collection[str]) -> Study:
    """Return a built-in model's study without its last years, or the series that began in them."""
    source = f"The study up to {last - back}"
    tables = {
        name: cut(x, last, back) if name in _OBSERVED else x for name, x in study.read.items()
    }
    # A column that the full fit took for an index is one still, however few of its values are left.
    index = tables["index"]
    fitted = {
        x.name.casefold() for x in index.ledger.values() if (x.kind, x.status) == ("series", "used")
    }
    tables["index"] = dataclasses.replace(index, stated_series=index.stated_series | fitted)
    tables = {name: dataclasses.replace(x, ledger={}) for name, x in tables.items()}
    given = _earlier(study.settings, "", last - back, back, dated)
    full = study.settings, study.read, study.stocks[0], study.spec.stocks
    peel = late_series.Peel(*full, given, tables, last, back, source)
    renaming = study.spec.remove_late_series(peel)
    for keys in peel.settings, *peel.settings.get("stocks", {}).values():
        late_series.rename_parameters(keys, renaming)
    settings = validate(type(study.settings), peel.settings, source)
    return dataclasses.replace(study, settings=settings, stocks=peel.stocks(peel.settings))


def _peel_of_own_model(study: Study, back: int, rows: int) -> AssessmentProblem:
    """Return the peel of a user's own model.

    The model may take its initial values from a column that had not yet begun. The problem is therefore
    built with that column's first observed row in place, which is then hidden from the fit.
    """
    columns = {name: np.array(x[:-back]) for name, x in study.columns.items()}
    if len(columns["year"]) < 2:
        raise InputError("it has fewer than two years.")
    late = [x for x in study.model.observed if np.isnan(columns[x]).all()]
    for name in late:
        whole = study.columns[name]
        columns[name][-1] = whole[np.isfinite(whole).reshape(len(whole), -1).any(1).argmax()]
    case = next(cases(dataclasses.replace(study, columns=columns), block=rows))
    hidden = {name: np.full_like(case.starts[0].columns[name], np.nan) for name in late}
    return dataclasses.replace(
        case, starts=tuple(with_observations(x, hidden) for x in case.starts)
    )


def peeled(
    study: Study, case: AssessmentProblem, last: int, back: int, series: Collection[str]
) -> AssessmentProblem:
    """Return the case as it stood `back` years before `last`, the last year of catch.

    It is padded as the full case is, so that it needs no new program unless it lacks a series.

    Args:
        series: The names of the fit's yearly series, whose priors are dropped for later years.

    Raises:
        InputError: If the data of that time are too few for the model.
    """
    problem = case.starts[0]
    rows, dated = len(problem.columns["year"]), {*series, *problem.yearly, "catch_scale"}
    if not study.stocks:
        return _peel_of_own_model(study, back, rows)
    return next(cases(earlier_study(study, last, back, dated), block=rows))
