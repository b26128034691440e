"""Build retrospective peels: the study as it could have been run some years earlier.

Each peel's observations are cut by date, and its assessment problem is built afresh from them.
"""

import dataclasses
import re
from collections.abc import Collection, Mapping

import numpy as np
from pydantic import BaseModel

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments import late_series
from jaxfish.data.observations import Observations
from jaxfish.data.stock_data import StockData
from jaxfish.diagnostics.refits import with_observations
from jaxfish.errors import InputError
from jaxfish.settings.common import Key, Keys, validate
from jaxfish.study.study import Study
from jaxfish.workflows.fit.assess import cases

_BY_YEAR = "blocks", "sigma_r", "catch_scaling"


def _cut_series(series: Observations, last: int, back: int) -> Observations:
    """Return a series without the `back` years up to `last`.

    A series that goes past `last` stays as far ahead of the catch as it was. So do any years at its end
    that hold only missing values, and they are missing in the peel too.
    """
    last_record = series.year.max(initial=last)
    last_value = series.year[~np.isnan(series.value)].max(initial=last)
    kept = series.until(last_record - back)
    return dataclasses.replace(
        kept, value=np.where(kept.year > last_value - back, np.nan, kept.value)
    )


def cut(data: StockData, last: int, back: int) -> StockData:
    """Return a stock's data without the `back` years up to `last`, the last year of catch.

    What a model leaves out of the result is not recorded in the full study's tables.
    """
    observations = tuple(_cut_series(series, last, back) for series in data.observations)
    tables = {name: dataclasses.replace(x, ledger={}) for name, x in data.tables.items()}
    return dataclasses.replace(data, observations=observations, tables=tables)


def _earlier_settings(settings: BaseModel, end: int, back: int, dated: Collection[str]) -> Keys:
    """Return the settings that were stated, without what they say of the years after `end`."""
    given = settings.model_fields_set - {"operating_model"}
    return {x: _earlier(getattr(settings, x), x, end, back, dated) for x in given}


def _earlier(value: object, name: str, end: int, back: int, dated: Collection[str]) -> object:
    """Return a setting without what it says of the years after `end`."""

    def late(text: object, field: str) -> bool:
        key = Key.parse(str(text))
        if field in late_series.PARAMETER_TABLES:
            pattern = r"(?:^|,)\s*(\d+)(?=,|$)" if key.name in dated else r":(\d+)(?=,|$)"
            return any(int(x) > end for x in re.findall(pattern, key.element or "")[:1])
        return field in _BY_YEAR and int(re.findall(r"\d+", key.name)[0]) > end

    if isinstance(value, BaseModel):
        return _earlier_settings(value, end, back, dated)
    if isinstance(value, Mapping):
        return {k: _earlier(x, "", end, back, dated) for k, x in value.items() if not late(k, name)}
    if name == "last_year" and isinstance(value, int):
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
    data = [cut(stock, last, back) for stock in study.data]
    if not all(stock.series("catch") for stock in data):
        raise InputError(f"{source}: it has no catch.")
    given = _earlier_settings(study.settings, last - back, back, dated)
    peel = late_series.Peel(
        study.settings, study.stocks[0], study.spec.inputs, given, data, last, back, source
    )
    renaming = study.spec.remove_late_series(peel)
    for keys in peel.settings, *peel.settings.get("stocks", {}).values():
        late_series.rename_parameters(keys, renaming)
    settings = validate(type(study.settings), peel.settings, source)
    return dataclasses.replace(
        study, settings=settings, data=peel.data, stocks=peel.stocks(peel.settings)
    )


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
