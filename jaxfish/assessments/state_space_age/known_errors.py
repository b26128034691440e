"""Lay what is known of the observations' errors out on the model's years, fleets and ages."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.assessments.naming import SettingError
from jaxfish.assessments.state_space_age.options import ErrorOptions
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.data.at_age import BIOMASS, Fleet
from jaxfish.data.checks import Faults, fold, spans
from jaxfish.data.observations import Observations
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table
from jaxfish.settings.common import unknown


class KnownErrors(NamedTuple):
    """What is known of the errors. An index of biomass takes the first age's column.

    Attributes:
        weights: Each observation's weight, or NaN if it has none.
        multiplier_keys: The element of `sd_multiplier` that each observation takes, or -1.
        correlations: For each fleet that has any, a matrix for each year, which is zero if none is given.
        records: The rows of the tables of weights and correlations that are in use.
    """

    weights: Float[np.ndarray, "year fleet age"]
    multiplier_keys: Int[np.ndarray, "year fleet age"]
    correlations: dict[str, Float[np.ndarray, "year age age"]]
    records: tuple[Observations, ...]


def _compact(name: str) -> str:
    """Return a fleet's name as it is compared. SAM takes the spaces out of a survey's name."""
    return fold(name).replace(" ", "")


def _check_cells(table: Table, series: Observations, fleet: Fleet, faults: Faults) -> None:
    """Refuse an age that a fleet's data lack, or years that they all lack, since the rest may be shifted."""
    if not np.isin(series.year, fleet.years).any():
        cause = f"the rows of {fleet.name} are for {spans(series.year)}, but it has {spans(fleet.years)}."
        faults.add(table.place(series.line[0]), cause)
    for ages in series.bins.values() if fleet.by_age else ():
        if (lines := series.line[~np.isin(ages, fleet.ages)]).size:
            cause = f"the age is missing or is none of those of {fleet.name}, which are {spans(fleet.ages)}."
            faults.add(table.place(lines[0]), cause)


def with_fleets_named(
    data: StockData, fleets: Sequence[Fleet], numbered: Sequence[str] | None, faults: Faults
) -> StockData:
    """Return the data with each series of weights or correlations under the name of its fleet.

    Args:
        data: The stock's data as they were read.
        fleets: All its fleets and surveys, whether or not they are in use.
        numbered: The fleets in the order that numbers refer to, or None if the study does not give it.
        faults: A fleet that cannot be found is noted here.
    """
    names = {x.name: x for x in fleets}
    by_label = {str(i): name for i, name in enumerate(numbered or (), 1)}
    by_label |= {_compact(name): name for name in names}
    renamed = []
    for series in data.errors:
        label, place = _compact(series.name), data.table(series.kind).place(series.line[0])
        if label in by_label:
            renamed.append(dataclasses.replace(series, name=by_label[label]))
            if (fleet := names.get(by_label[label])) is not None and fleet.role != "component":
                _check_cells(data.table(series.kind), series, fleet, faults)
        elif not label.isdecimal():
            faults.add(place, unknown("fleet or survey", series.name or "nothing", names))
        elif numbered is None:
            faults.add(place, "the fleet is a number. Give its name, or give the order in surveys.")
        else:
            listed = ", ".join(f"{i} is {name}" for i, name in enumerate(numbered, 1))
            faults.add(place, f"there is no fleet {label}. They count from 1: {listed}.")
    return dataclasses.replace(data, errors=tuple(renamed))


def _rows_in_use(
    table: Table, series: Observations, fleet: Fleet | None, options: ErrorOptions | None
) -> Observations:
    """Return the records of one fleet that are for its years and ages, and account for the others."""
    nothing = series.select(np.zeros(series.size, bool))
    if fleet is None or options is None:
        reason = "That series is not in use, or is of a kind that takes none."
        table.leave_out("rows", f"the rows of {series.name}", reason)
        return nothing
    if options.is_logistic_normal:
        reason = "As in SAM, they do not apply to logistic-normal errors."
        table.leave_out("rows", f"the rows of {series.name}", reason)
        return nothing
    if series.kind == "weights" and not fleet.by_age:
        series = series.with_bins(age=np.nan)
    is_inside = np.isin(series.year, fleet.years)
    for ages in series.bins.values():
        is_inside &= np.isin(np.nan_to_num(ages.astype(float), nan=BIOMASS), fleet.ages)
    if not is_inside.all():
        rows = f"{table.unit} {spans(series.line[~is_inside])}"
        ages_in_use = f", at ages {spans(fleet.ages)}" if fleet.by_age else ""
        table.leave_out(
            "rows", rows, f"{fleet.name} is fitted only in {spans(fleet.years)}{ages_in_use}."
        )
    return series.select(is_inside)


def _add_weights(
    table: Table, series: Observations, first: tuple[int, int], weights: np.ndarray, faults: Faults
) -> None:
    """Write one fleet's weights into an array by year and age, whose `first` year and age are given."""
    for line, year, age, weight in series.rows("line", "year", "age", "value"):
        at = year - first[0], int(age) - first[1] if age == age else 0
        if not np.isnan(weights[at]):
            faults.add(
                table.place(line), f"this observation of {series.name} has a weight already."
            )
        weights[at] = weight


def _add_correlations(
    table: Table, series: Observations, fleet: Fleet, by_year: dict[int, np.ndarray], faults: Faults
) -> None:
    """Write one fleet's correlations into a matrix for each year, with NaN for a pair that has none."""
    for line, year, *ages, value in series.rows("line", "year", "age1", "age2", "value"):
        matrix = by_year.setdefault(year, np.where(np.eye(len(fleet.ages)), 1.0, np.nan))
        i, j = (age - fleet.ages[0] for age in ages)
        if abs(matrix[i, j] - value) > 1e-6:
            faults.add(
                table.place(line), "these two ages have another correlation on an earlier row."
            )
        matrix[i, j] = matrix[j, i] = value


def _matrix_faults(fleet: Fleet, by_year: Mapping[int, np.ndarray]) -> Iterator[str]:
    for year, matrix in sorted(by_year.items()):
        if np.isnan(matrix).any():
            one, other = fleet.ages[np.argwhere(np.isnan(matrix))[0]]
            yield (
                f"{fleet.name} has no correlation of ages {one} and {other} in {year}. A year that has any "
                "needs them all."
            )
        elif np.linalg.eigvalsh(matrix)[0] < 1e-8:
            yield f"the correlations of {fleet.name} in {year} are not a positive definite matrix."


def _multiplier_keys(
    settings: StateSpaceSettings,
    order: Sequence[str],
    fleets: Sequence[Fleet],
    options: Mapping[str, ErrorOptions],
    years: np.ndarray,
    ages: np.ndarray,
) -> np.ndarray:
    """Return the keys that `keyXtraSd` gives. A row for a year that the fleet lacks is passed over."""
    keys, given = (
        np.full((len(years), len(fleets), len(ages)), -1),
        settings.sam.get("keyXtraSd", []),
    )
    rows = {x.name: i for i, x in enumerate(fleets) if x.by_age}
    for number, year, age, key in np.reshape(given, (-1, 4)).tolist():
        name = order[number - 1]
        if name not in rows or options[name].is_logistic_normal:
            cause = f"it has a row for {name}, which is no fleet with lognormal errors at age."
            raise SettingError("sam.keyXtraSd", cause)
        if age not in (fleet := fleets[rows[name]]).ages:
            cause = f"it has a row for age {age} of {name}, whose ages are {spans(fleet.ages)}."
            raise SettingError("sam.keyXtraSd", cause)
        if year in fleet.years:
            keys[year - years[0], rows[name], age - ages[0]] = key
    return keys


def arrange(
    data: StockData,
    settings: StateSpaceSettings,
    order: Sequence[str],
    fleets: Sequence[Fleet],
    options: Mapping[str, ErrorOptions],
    grid: tuple[np.ndarray, np.ndarray],
) -> KnownErrors:
    """Return what is known of the errors of these fleets. `grid` has the model's years and ages."""
    (years, ages), faults, records = grid, Faults(), []
    rows = {x.name: i for i, x in enumerate(fleets)}
    weights = np.full((len(years), len(fleets), len(ages)), np.nan)
    matrices: dict[str, dict[int, np.ndarray]] = {}
    for given in data.errors:
        table, row = data.table(given.kind), rows.get(given.name)
        fleet = None if row is None else fleets[row]
        series = _rows_in_use(table, given, fleet, options.get(given.name))
        if fleet is None or not series.size:
            continue
        records.append(series)
        if series.kind == "weights":
            _add_weights(table, series, (years[0], ages[0]), weights[:, row], faults)
        else:
            _add_correlations(table, series, fleet, matrices.setdefault(fleet.name, {}), faults)
    correlations = {}
    for name, by_year in matrices.items():
        fleet = fleets[rows[name]]
        for cause in _matrix_faults(fleet, by_year):
            faults.add(data.table("correlations").source, cause)
        nothing = np.zeros((len(fleet.ages),) * 2)
        correlations[name] = np.stack([by_year.get(year, nothing) for year in years.tolist()])
    faults.check()
    keys = _multiplier_keys(settings, order, fleets, options, years, ages)
    return KnownErrors(weights, np.where(np.isnan(weights), keys, -1), correlations, (*records,))
