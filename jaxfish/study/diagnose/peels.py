"""The study as it could have been run some years earlier: its tables cut by date, and posed afresh."""

import dataclasses
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel

from jaxfish.assessments.case import Case
from jaxfish.assessments.catalogue import STOCKS
from jaxfish.assessments.settings import Key, validate
from jaxfish.data import numbers
from jaxfish.data.checks import fold
from jaxfish.data.table import SERIES, YEAR, Table
from jaxfish.study.assess import cases
from jaxfish.study.study import Study

_OBSERVED = "catch", "index", "compositions", "prevalence"
_NAMING = "priors", "fixed", "start", "bounds"
_BY_YEAR = "blocks", "sigma_r", "catch_scaling"


def cut(table: Table, last: int, back: int) -> Table:
    """Without the `back` years up to `last`. A series that goes past `last` stays as far ahead."""
    year, series = table.find(*YEAR), table.find(*SERIES, "survey")
    assert year is not None
    mark = table.decimal_mark([year])
    years = [int(numbers.parse(row[year], mark) or 0) for _, row in table.rows]
    ends: dict[tuple[str, int], int] = {}
    places = [
        [
            ("" if series is None else fold(row[series]), i * (series is None))
            for i in range(len(row))
        ]
        for _, row in table.rows
    ]
    for when, own, (_, row) in zip(years, places, table.rows, strict=True):
        ends |= {
            at: max(ends.get(at, last), when) for at, cell in zip(own, row, strict=True) if cell
        }
    rows = [
        (
            line,
            [
                cell if when <= ends.get(at, last) - back else ""
                for at, cell in zip(own, row, strict=True)
            ],
        )
        for when, own, (line, row) in zip(years, places, table.rows, strict=True)
    ]
    return dataclasses.replace(table, rows=[x for x in rows if x[1][year]])


def _earlier(value: Any, name: str, end: int, back: int, dated: Collection[str]) -> Any:
    """A setting without what it says of the years after `end`."""

    def late(text: Any, field: str) -> bool:
        key = Key.parse(str(text))
        if field in _NAMING:
            pattern = r"(?:^|,)\s*(\d+)(?=,|$)" if key.name in dated else r":(\d+)(?=,|$)"
            return any(int(x) > end for x in re.findall(pattern, key.element or "")[:1])
        return field in _BY_YEAR and int(re.findall(r"\d+", key.name)[0]) > end

    if isinstance(value, BaseModel):
        given = value.model_fields_set - {"operating_model"}
        return {x: _earlier(getattr(value, x), x, end, back, dated) for x in given}
    if isinstance(value, Mapping):
        return {k: _earlier(x, "", end, back, dated) for k, x in value.items() if not late(k, name)}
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


def peeled(study: Study, case: Case, last: int, back: int, series: Collection[str]) -> Case:
    """Padded as the full case is, so that it has the same program. `last` is the last year of catch."""
    problem = case.starts[0]
    rows, dated = len(problem.columns["year"]), {*series, *problem.yearly, "catch_scale"}
    if not study.stocks:
        columns = {name: np.asarray(x)[:-back] for name, x in study.columns.items()}
        return next(cases(dataclasses.replace(study, columns=columns), block=rows))
    source = f"The study up to {last - back}"
    settings = validate(
        type(study.settings), _earlier(study.settings, "", last - back, back, dated), source
    )
    tables = {
        name: cut(x, last, back) if name in _OBSERVED else x for name, x in study.read.items()
    }
    earlier = dataclasses.replace(
        study, settings=settings, stocks=STOCKS[study.model](settings, tables, source)
    )
    return next(cases(earlier, block=rows))
