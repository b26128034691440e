"""Translate a Stock Synthesis data file's catch, indices and age compositions into tables and settings.

The columns of each section are listed in `jaxfish.data.formats.stock_synthesis`.
"""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxfish.assessments.catch_at_age.series_names import distinct_names
from jaxfish.data.checks import spans
from jaxfish.data.formats import stock_synthesis
from jaxfish.data.formats.stock_synthesis import BYCATCH, FISHERY, PREDATOR, SURVEY, StockSynthesis
from jaxfish.data.formats.tokens import Section, Tokens, Translation
from jaxfish.data.tables import table

Rows = list[tuple[int, list[Any]]]
Keys = dict[str, Any]

_EQUILIBRIUM = -999  # This is the year of the catch before the first year.
_OWN_MONTH = 1000  # Added to a month, this dates a fishery's observation to that month.
_SPREAD_CATCH_SD = 0.01  # A catch in season 0 has this log SD.
_OTHER_DATA = (
    "length compositions",
    "mean body sizes",
    "mean sizes at age",
    "environmental data",
    "size frequencies",
    "tag releases",
    "tag recaptures",
    "morph compositions",
)


class _Fleet(NamedTuple):
    """A fishery or a survey, with its `number` from 1 and its row of the fleet settings."""

    number: int
    name: str
    line: int
    kind: float
    timing: float
    catch_units: float
    has_multiplier: bool


def translate(path: Path, dialect: table.Dialect) -> Translation:
    """Return the data of a Stock Synthesis data file, or refuse it with every cause.

    Biology, selectivity and recruitment are in the control file, so the study has to give them.
    """
    file = stock_synthesis.read(path, dialect.encoding)
    tokens, fleets = file.tokens, _fleets(file)
    is_annual = _check_structure(file, fleets)
    _leave_other_data(file)
    catch, index, samples = list[Any](), list[Any](), list[Any]()
    series, sampled = {}, []
    for fleet in fleets:
        keys: Keys = {}
        catch += _catch_rows(file, fleet, keys)
        values = _rows_in_use(file, "indices", fleet)
        ages = _without_ages_at_length(file, fleet, _rows_in_use(file, "age compositions", fleet))
        index += _index_rows(file, fleet, values, keys)
        samples += _sample_rows(file, fleet, ages, is_annual)
        _time_samples(file, fleet, values, ages, keys)
        if len(ages.values):
            sampled.append(fleet)
        if keys:
            series[fleet.name] = keys
        elif not len(ages.values):
            why = "It has no catch, index or age composition that is used."
            tokens.leave(f"the fleet {fleet.name}", why, warning=True, kind="rows")
    settings = {
        "ages": [0, file.oldest],
        "spawning_time": _spawning_time(tokens),
        "series": series,
    } | _composition_settings(tokens, sampled)
    amounts = [f"age{age}" for age in _age_bins(tokens)]
    tables = {
        "catch": (["year", "fleet", "catch", "log_sd"], catch),
        "index": (["year", "series", "value", "log_sd"], index),
        "compositions": (["year", "series", "sample_size", "ageing", *amounts], samples),
        "ageing": (["key", "age", "bias", "sd"], _ageing_rows(tokens, {x[3] for _, x in samples})),
    }
    tokens.check()
    return Translation(
        {name: table.from_rows(tokens.source, *rest) for name, rest in tables.items() if rest[1]},
        settings,
        tokens.notes,
        tokens.content,
        tokens.inventory(),
    )


def _fleets(file: StockSynthesis) -> list[_Fleet]:
    numbers = range(1, len(file.names) + 1)
    names = distinct_names(file.tokens, file.names, [f"fleet{number}" for number in numbers])
    rows, lines = file.tokens.take("fleet settings")
    return [
        _Fleet(number, name, line, row[0], row[1], row[3], row[4] != 0)
        for number, name, line, row in zip(numbers, names, lines[:, 0], rows.tolist(), strict=True)
    ]


def _check_structure(file: StockSynthesis, fleets: list[_Fleet]) -> bool:
    """Refuse the structures that the model lacks. Tell whether the file has one season a year."""
    tokens = file.tokens
    months, lines = tokens.take("months in each season")
    tokens.unsupported("more than one season", lines[1:2])
    if abs(months.sum() - 12) > 0.1:
        tokens.unsupported("a year that is not 12 months long", lines[0])
    if tokens.take_codes("number of areas") > 1:
        tokens.unsupported("more than one area", tokens.take("number of areas").lines)
    for fleet in fleets:
        if fleet.kind in (BYCATCH, PREDATOR):
            kind = "bycatch" if fleet.kind == BYCATCH else "predator"
            tokens.unsupported(f"{fleet.name}: a {kind} fleet", fleet.line)
        elif fleet.kind not in (FISHERY, SURVEY):
            cause = f"{fleet.name} is of type {fleet.kind:g}, but the types are 1 to 4."
            tokens.refuse(cause, fleet.line)
    tokens.unsupported("a section of discards", tokens.take("discards").lines[:1, 0])
    for name in "catch", "indices", "age compositions":
        rows, lines = tokens.take(name)
        is_unknown = ~np.isin(abs(rows[:, 2]), [x.number for x in fleets])
        is_dated = np.isin(rows[:, 0], file.years)
        for number, line in zip(*(x[is_unknown & is_dated, 2] for x in (rows, lines)), strict=True):
            tokens.refuse(f"there is no fleet {number:g}.", line)
        if (is_lost := is_unknown & ~is_dated).any():
            why = "Their fleets do not exist, and their years are outside the model's."
            tokens.leave(
                f"{_count(int(is_lost.sum()))} of the {name}", why, warning=True, kind="rows"
            )
        tokens.refuse("the year is not a whole number.", lines[rows[:, 0] % 1 != 0, 0])
    return len(months) == 1


def _count(rows: int) -> str:
    return "1 row" if rows == 1 else f"{rows} rows"


def _leave_other_data(file: StockSynthesis) -> None:
    tokens = file.tokens
    for name in _OTHER_DATA:
        if rows := len(tokens[name]):
            why = "The model fits only catches, indices and age compositions."
            tokens.leave(name, why)
            tokens.leave(f"{_count(rows)} of {name}", why, warning=True, kind="rows")
    for name in "number of subseasons", "length controls":
        if tokens[name].size:
            tokens.leave(name, "The model has no lengths.")
    if tokens["length bins"].size and not tokens["age compositions"].size:
        tokens.leave("length bins", "The model has no lengths.")
    tokens.leave("flag for selectivity priors", "Stock Synthesis does not use it either.")
    if file.sexes == 2:
        tokens.assume(
            "number of sexes",
            "The two sexes were combined. SSB is of both, unless female_fraction is set.",
        )
    elif file.sexes == -1:
        tokens.assume(
            "number of sexes",
            "With -1, Stock Synthesis scales SSB by the control file's female fraction. Here SSB is "
            "of both sexes, unless female_fraction is set.",
        )


def _spawning_time(tokens: Tokens) -> float:
    month, line = tokens.take("spawning month")
    cause = f"the spawning month is {month:g}, but must be at least 1 and at most 13."
    tokens.refuse(cause, line[(month < 1) | (month > 13)])
    return (float(month) - 1) / 12


def _rows_in_use(file: StockSynthesis, name: str, fleet: _Fleet) -> Section:
    """Return a fleet's rows of a list that are in the model's years and are not switched off."""
    tokens = file.tokens
    rows = tokens.take(name).at(abs(tokens[name][:, 2]) == fleet.number)
    if name == "catch":
        rows = rows.at(rows.values[:, 0] != _EQUILIBRIUM)
    years, is_off = rows.values[:, 0], (rows.values[:, 0] < 0) | (rows.values[:, 2] < 0)
    if is_off.any():
        part = f"{_count(int(is_off.sum()))} of the {name} of {fleet.name}"
        tokens.leave(
            part, "A negative year or fleet switches a row off.", warning=True, kind="rows"
        )
    is_early, is_late = years < file.years[0], years > file.years[-1]
    for which, why in (
        (is_early, f"They are before the file's first year, {file.years[0]}."),
        (is_late, f"They are after the file's last year, {file.years[-1]}."),
    ):
        if (which & ~is_off).any():
            part = f"the {name} of {fleet.name} for {spans(years[which & ~is_off])}"
            tokens.leave(part, why, warning=True, kind="rows")
    return rows.at(~(is_off | is_early | is_late))


def _catch_rows(file: StockSynthesis, fleet: _Fleet, keys: Keys) -> Rows:
    """Return a fleet's catch in every year. Rows for one year add up, and the last gives the log SD."""
    tokens, rows = file.tokens, _rows_in_use(file, "catch", fleet)
    listed, lines = tokens.take("catch")
    is_initial = (
        (listed[:, 0] == _EQUILIBRIUM) & (listed[:, 2] == fleet.number) & (listed[:, 3] > 0)
    )
    if fleet.kind == SURVEY:
        if rows.values[:, 3].any() or is_initial.any():
            why = "It is a survey, whose catch Stock Synthesis ignores too."
            tokens.leave(f"the catch of {fleet.name}", why, warning=True, kind="rows")
        return []
    tokens.unsupported("an equilibrium catch", lines[is_initial, 0])
    if not rows.values[:, 3].any():
        return []
    if fleet.has_multiplier:
        tokens.unsupported(f"{fleet.name}: a catch multiplier", fleet.line)
    if fleet.catch_units not in (1, 2):
        tokens.unsupported(f"{fleet.name}: a catch in units {fleet.catch_units:g}", fleet.line)
    keys["catch_units"] = "numbers" if fleet.catch_units == 2 else "weight"

    table_rows: Rows = []
    repeated, spread = [], []
    for year in file.years.tolist():
        values, lines = rows.at(rows.values[:, 0] == year)
        if not len(values):
            table_rows.append((fleet.line, [year, fleet.name, 0, math.nan]))
            continue
        total, sds = float(values[:, 3].sum()), values[values[:, 1] > 0, 4]
        if total < 0:
            tokens.refuse(f"the catch of {fleet.name} is negative.", lines[:, 3])
        if total > 0 and len(values) > 1:
            repeated.append(year)
        if total > 0 and not len(sds):
            spread.append(year)
        sd = float(sds[-1]) if len(sds) else _SPREAD_CATCH_SD
        sd = sd if total > 0 or sd >= 0 else math.nan
        table_rows.append((int(lines[-1, 0]), [year, fleet.name, total, sd]))
    for years, detail in (
        (
            repeated,
            "A year's rows were added up, with the last one's log SD, as in Stock Synthesis.",
        ),
        (spread, f"A catch in season 0 has a log SD of {_SPREAD_CATCH_SD}, as in Stock Synthesis."),
    ):
        if years:
            tokens.assume(f"the catch of {fleet.name} in {spans(years)}", detail, "rows")
    return table_rows


def _times_in_year(file: StockSynthesis, fleet: _Fleet, rows: Section) -> np.ndarray:
    """Return each row's fraction of the year, or NaN for one that spans the whole year."""
    tokens, (months, lines) = file.tokens, rows.at(slice(None), 1)
    months = abs(months)
    spans_year = (months < _OWN_MONTH) & (fleet.timing < 0) & (fleet.kind != SURVEY)
    months = np.where(months >= _OWN_MONTH, months - _OWN_MONTH, months)
    tokens.refuse("the month must be below 13, with or without 1000 added.", lines[months >= 13])
    if (is_early := (months < 1) & ~spans_year).any():
        tokens.assume(
            f"{fleet.name} in {spans(rows.values[is_early, 0])}",
            "A month below 1 was taken as 1 January, as in Stock Synthesis.",
            "rows",
        )
    if fleet.timing < 0 and fleet.kind == SURVEY and len(months):
        detail = "A survey cannot span the year, so the months on its rows were used."
        tokens.assume(f"timing of {fleet.name}", detail)
    return np.where(spans_year, math.nan, np.clip(months - 1, 0, 12) / 12)


def _refuse_super_periods(file: StockSynthesis, name: str, fleet: _Fleet) -> None:
    """Refuse a negative month. It opens or closes a super-period even on a row that is switched off."""
    rows, lines = file.tokens.take(name)
    is_marked = (
        (abs(rows[:, 2]) == fleet.number) & np.isin(rows[:, 0], file.years) & (rows[:, 1] < 0)
    )
    file.tokens.unsupported("a super-period", lines[is_marked, 1])


def _index_rows(file: StockSynthesis, fleet: _Fleet, rows: Section, keys: Keys) -> Rows:
    tokens = file.tokens
    (_, units, error, _), (line, *_) = tokens.take("index settings").at(fleet.number - 1)
    if not len(rows.values):
        return []
    _refuse_super_periods(file, "indices", fleet)
    if units not in (0, 1):
        tokens.unsupported(f"{fleet.name}: an index in units {units:g}", line)
    if error != 0:
        tokens.unsupported(f"{fleet.name}: an index error of type {error:g}", line)
    keys["units"] = "weight" if units == 1 else "numbers"

    (years, _, _, values, sds), times = rows.values.T, _times_in_year(file, fleet, rows)
    if np.isnan(times).all():
        keys["timing"], times = "average", np.zeros(len(times))
    elif np.isnan(times).any():
        tokens.assume(
            f"the index of {fleet.name} in {spans(years[np.isnan(times)])}",
            "These values span the year, but its others have a month. They were placed at mid-year.",
            "rows",
        )
    if not sds.any():
        detail = "Every log SD is 0, so one SD is estimated for the whole series."
        tokens.assume(f"the index of {fleet.name}", detail, "rows")
    dates = np.round(years + np.nan_to_num(times, nan=0.5), 10)
    columns = rows.lines[:, 0].tolist(), dates.tolist(), values.tolist(), sds.tolist()
    return [(line, [date, fleet.name, x, sd]) for line, date, x, sd in zip(*columns, strict=True)]


def _length_limits(file: StockSynthesis, limits: np.ndarray) -> np.ndarray:
    """Return the lower edges of the first and last length bin of each age composition.

    `Lbin_method` says whether the limits are numbers of population bins (1), numbers of data bins (2)
    or lengths (3). A limit of 0 or less is the end of the range.
    """
    (method,) = file.tokens.take_codes("Lbin_method")
    edges = file.population_bins if method == 1 else file.tokens["length bins"]
    lengths = limits
    if method != 3 and len(edges):
        lengths = edges[np.clip(limits, 1, len(edges)).astype(int) - 1]
    elif method != 3:
        lengths = np.where(limits <= [1, 0], -math.inf, limits)
    return np.where(limits <= 0, [-math.inf, math.inf], lengths)


def _without_ages_at_length(file: StockSynthesis, fleet: _Fleet, rows: Section) -> Section:
    """Return the age compositions that are of fish of all lengths."""
    if not len(rows.values):
        return rows
    tokens, (shortest, longest) = file.tokens, _length_limits(file, rows.values[:, 6:8]).T

    def covers(edges: np.ndarray) -> np.ndarray:
        first, last = (edges[0], edges[-1]) if len(edges) else (-math.inf, math.inf)
        return np.asarray((shortest <= first + 1e-9) & (longest >= last - 1e-9))

    is_whole = covers(file.population_bins)
    if (
        len(tokens["length bins"]) > 1
        and (nearly := covers(tokens["length bins"]) & ~is_whole).any()
    ):
        tokens.assume(
            f"the age compositions of {fleet.name} in {spans(rows.values[nearly, 0])}",
            "Their length limits take in all the data's bins, but not all the population's. They were "
            "used as samples of fish of all lengths.",
            "rows",
        )
        is_whole |= nearly
    if not is_whole.all():
        tokens.leave(
            f"{_count((~is_whole).sum())} of ages at length of {fleet.name}",
            "Their length limits leave some fish out, and the model has no lengths.",
            warning=True,
            kind="rows",
        )
    return rows.at(is_whole)


def _sample_rows(file: StockSynthesis, fleet: _Fleet, rows: Section, is_annual: bool) -> Rows:
    """Return one age composition for each year, with the sexes added together."""
    if not len(rows.values):
        return []
    tokens, lines = file.tokens, rows.lines[:, 0]
    name = f"the age compositions of {fleet.name}"
    years, _, _, sex, partition, errors, _, _, sizes = rows.values[:, :9].T
    _refuse_super_periods(file, "age compositions", fleet)
    is_of_one_sex = np.isin(sex, (1, 2)) & (file.sexes == 2)
    tokens.unsupported(f"{fleet.name}: a sample of one sex", lines[is_of_one_sex])
    tokens.unsupported(f"{fleet.name}: a sample of discards", lines[partition == 1])
    tokens.refuse("the sex code must be 0, 1, 2 or 3.", lines[~np.isin(sex, range(4))])
    tokens.refuse("the partition must be 0, 1 or 2.", lines[~np.isin(partition, range(3))])
    is_defined = np.isin(errors, np.arange(len(tokens["ageing errors"])) + 1)
    for error, line in zip(errors[~is_defined], lines[~is_defined], strict=True):
        tokens.refuse(f"there is no ageing error {error:g}.", line)

    halves = rows.values[:, 9:].reshape(len(years), -1, len(tokens["age bin"]))
    males = halves[:, 1:].sum(1)
    if (is_ignored := (sex == 0) & males.any(1)).any():
        why = "With a sex code of 0, Stock Synthesis too reads only the first half of a row."
        part = f"the males' columns of {name} in {spans(years[is_ignored])}"
        tokens.leave(part, why, warning=True, kind="rows")
    amounts = halves[:, 0] + males * (sex == 3)[:, None]
    is_negative = (amounts < 0).any(1) | (sizes < 0)
    tokens.refuse("an age composition has a negative amount or sample size.", lines[is_negative])
    least = tokens["age controls"][fleet.number - 1, 6]
    if (is_raised := (sizes > 0) & (sizes < least)).any():
        detail = f"Their sample size was raised to the file's least, {least:g}."
        tokens.assume(f"{name} in {spans(years[is_raised])}", detail, "rows")
    sizes = np.where(is_raised, least, sizes)

    by_year = defaultdict(list)
    for i in np.flatnonzero(is_defined & ~is_negative & ~is_of_one_sex & (partition != 1)):
        by_year[int(years[i])].append(i)
    table_rows: Rows = []
    for year, members in by_year.items():
        if is_annual and len(set(errors[members])) > 1:
            option = f"{fleet.name}: more than one ageing error in a year"
            tokens.unsupported(option, lines[members[1:]])
        size, pooled = _pool(sizes[members], amounts[members])
        row = [year, fleet.name, size, int(errors[members[0]]), *pooled.tolist()]
        table_rows.append((int(lines[members[0]]), row))
    if repeated := [year for year, members in by_year.items() if len(members) > 1]:
        detail = "The samples of each year were pooled, in proportion to their sample sizes."
        tokens.assume(f"{name} in {spans(repeated)}", detail, "rows")
    return table_rows


def _pool(sizes: np.ndarray, amounts: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the size and amounts of one sample with the same multinomial likelihood as all these."""
    if len(sizes) == 1:
        return float(sizes[0]), amounts[0]
    has_fish = amounts.any(1)
    shares = amounts[has_fish] / amounts[has_fish].sum(1, keepdims=True)
    return float(sizes[has_fish].sum()), sizes[has_fish] @ shares


def _time_samples(
    file: StockSynthesis, fleet: _Fleet, index: Section, samples: Section, keys: Keys
) -> None:
    """Give a survey with ages alone its timing, and record the samples that the model times otherwise.

    In the model a fleet's samples are of the year's catch, and a survey's have the time of its index.
    """
    if not len(samples.values):
        return
    years, times = samples.values[:, 0], _times_in_year(file, fleet, samples)
    used: Any
    if "catch_units" in keys:
        used, detail = math.nan, "They were taken as samples of the whole year's catch."
    elif len(index.values):
        index_times = _times_in_year(file, fleet, index)
        by_year = dict(zip(index.values[:, 0], index_times, strict=True))
        used = np.array([by_year.get(year, np.median(index_times)) for year in years])
        detail = "They were given the time of its index, and not that of their own month."
    else:
        used, detail = times[0], "They were given the time of its first sample."
        keys["timing"] = "average" if math.isnan(used) else float(used)
    if (is_moved := ~np.isclose(times, used, equal_nan=True)).any():
        name = f"the age compositions of {fleet.name} in {spans(years[is_moved])}"
        file.tokens.assume(name, detail, "rows")


def _composition_settings(tokens: Tokens, sampled: list[_Fleet]) -> Keys:
    """Return the likelihood of the age compositions, and record the controls that are not applied."""
    controls, lines = tokens.take("age controls").at([x.number - 1 for x in sampled])
    if not sampled:
        for name in "age controls", "Lbin_method", "ageing errors", "age bin":
            if tokens[name].size:
                tokens.leave(name, "No age composition is used.")
        return {}
    tail, constant, _, folded, kinds, parameters, _ = controls.T
    for fleet, kind, line in zip(sampled, kinds, lines[:, 4], strict=True):
        if kind not in (0, 1, 2):
            option = (
                "a Tweedie composition" if kind == 3 else f"a composition error of type {kind:g}"
            )
            tokens.unsupported(f"{fleet.name}: {option}", line)
    for name, is_on in (
        ("the tail compression", (tail >= 0) | (folded > 0)),
        ("the added constant", constant > 0),
    ):
        if is_on.any():
            why = "The age compositions are fitted in all their bins, as they are written."
            tokens.leave(name, why, warning=True)
    if not kinds.any():
        return {}
    shared = parameters[kinds > 0]
    for applies, detail in (
        (0 in kinds, "The Dirichlet-multinomial that some fleets ask for is used for all."),
        (
            2 in kinds,
            "The Dirichlet-multinomial has its linear form (1), not its saturating one (2).",
        ),
        (len(set(shared)) < len(shared), "Each fleet has its own Dirichlet-multinomial parameter."),
    ):
        if applies:
            tokens.assume("age controls", detail)
    return {"composition": "dirichlet_multinomial"}


def _age_bins(tokens: Tokens) -> list[int]:
    ages, lines = tokens.take("age bin")
    tokens.refuse("the age bins must rise from each to the next.", lines[1:][np.diff(ages) <= 0])
    return list(tokens.take_codes("age bin"))


def _ageing_rows(tokens: Tokens, used: set[int]) -> Rows:
    """Return the ageing errors in use. A negative mean stands for no bias."""
    rows: Rows = []
    definitions = tokens.take("ageing errors")
    for number in sorted(used):
        (means, sds), lines = definitions.at(number - 1)
        tokens.unsupported("an estimated ageing error", lines[1, :1][sds[:1] < 0])
        for age, (mean, sd) in enumerate(zip(means.tolist(), sds.tolist(), strict=True)):
            bias = 0.0 if mean < 0 else mean - age - 0.5
            rows.append((int(lines[1, age]), [number, age, bias, sd]))
    if used and (idle := set(range(1, len(definitions.values) + 1)) - used):
        why = "No age composition in use has it."
        tokens.leave(f"ageing error {spans(idle)}", why, kind="rows")
    return rows
