"""Translate the catch, indices, age compositions and biology of an ASAP3 file into tables."""

import math
from typing import Any

import numpy as np

from jaxfish.assessments.catch_at_age.asap_series import AsapSeries, is_on, log_sds, mask_of
from jaxfish.data.checks import spans
from jaxfish.data.formats.asap import Asap
from jaxfish.data.formats.tokens import Section, Tokens
from jaxfish.data.schedules import weight_of

Rows = list[tuple[int, list[Any]]]
"""The rows of a table, each with its line in the file."""

Tables = dict[str, tuple[list[str], Rows]]
"""The header and the rows of each table, by its name."""

IN_WEIGHT = 1  # This is ASAP's code for an index in biomass.


def build(file: Asap, fleets: list[AsapSeries], indices: list[AsapSeries]) -> Tables:
    """Return the four tables. A lambda divides the variance of its series."""
    catch, index, samples = list[Any](), list[Any](), list[Any]()
    for fleet in fleets:
        catch += _catch_rows(file, fleet)
        samples += _fleet_samples(file, fleet)
    for series in indices:
        observed = _observed_rows(file, series)
        index += _index_rows(file.tokens, series, observed)
        samples += _index_samples(file, series, observed)
    amounts = [f"age{age}" for age in file.ages]
    return {
        "catch": (["year", "fleet", "catch", "log_sd"], catch),
        "index": (["year", "series", "value", "log_sd"], index),
        "compositions": (["year", "series", "sample_size", *amounts], samples),
        "biology": _biology(file, fleets, indices),
    }


def _leave_years(tokens: Tokens, name: str, years: np.ndarray, why: str, warning: bool) -> None:
    if len(years):
        tokens.leave(f"{name} in {spans(years)}", why, warning, "rows")


def _catch_rows(file: Asap, fleet: AsapSeries) -> Rows:
    tokens = file.tokens
    totals, lines = tokens.take("catch").at(fleet.number, slice(None), -1)
    tokens.refuse(
        f"the total catch of {fleet.name} is negative. ASAP has no code for a missing catch.",
        lines[totals < 0],
    )
    weight, line = tokens.take("catch lambda").at(fleet.number)
    if weight <= 0:
        tokens.unsupported(f"{fleet.name}: a catch with a lambda of {weight:g}", line)
        return []
    fished, sds = totals > 0, np.full(len(totals), math.nan)
    cvs = tokens["catch CV"][:, fleet.number]
    sds[fished] = log_sds(tokens, cvs[fished], f"the catch of {fleet.name}", file.years[fished])
    columns = lines.tolist(), file.years.tolist(), totals.tolist(), sds.tolist()
    return [
        (line, [year, fleet.name, total, sd / math.sqrt(weight)])
        for line, year, total, sd in zip(*columns, strict=True)
    ]


def _observed_rows(file: Asap, index: AsapSeries) -> Section:
    """Return an index's rows that have a value above 0. ASAP dates each by its first column."""
    tokens = file.tokens
    rows = tokens.take("index data").at(index.number)
    is_observed = rows.values[:, 1] > 0
    has_sample = (rows.values[:, -1] > 0) & (rows.values[:, 3:-1] > 0).any(1) & index.fits_ages
    why = "ASAP takes an index of 0 or less as missing, and drops that year's age composition with it."
    name = f"the age compositions of {index.name}"
    _leave_years(tokens, name, file.years[~is_observed & has_sample], why, warning=True)
    why = "ASAP takes an index of 0 or less as missing."
    _leave_years(tokens, index.name, file.years[~is_observed], why, warning=False)

    observed = rows.at(is_observed)
    years, lines = observed.at(slice(None), 0)
    is_known = np.isin(years, file.years)
    is_repeated = np.tril(years[:, None] == years, -1).any(1)
    tokens.refuse(
        f"{index.name} has a value for a year outside {file.years[0]} to {file.years[-1]}.",
        lines[~is_known],
    )
    tokens.refuse(f"{index.name} has a second value for this year.", lines[is_repeated & is_known])
    if (moved := is_known & (years != file.years[is_observed])).any():
        tokens.assume(
            f"{index.name} in {spans(years[moved])}",
            "These rows are not in their years' places. The years written on them were used, as in ASAP.",
            "rows",
        )
    return observed.at(is_known)


def _index_rows(tokens: Tokens, index: AsapSeries, observed: Section) -> Rows:
    if not index.fits_total:
        why = "Its lambda is 0, so only its age compositions are fitted."
        tokens.leave(f"the values of {index.name}", why, warning=True, kind="rows")
        return []
    years, values, cvs = observed.values[:, :3].T
    sds = log_sds(tokens, cvs, index.name, years) / math.sqrt(tokens["index lambda"][index.number])
    columns = observed.lines[:, 0].tolist(), years.tolist(), values.tolist(), sds.tolist()
    return [
        (line, [int(year), index.name, value, sd])
        for line, year, value, sd in zip(*columns, strict=True)
    ]


def _fleet_samples(file: Asap, fleet: AsapSeries) -> Rows:
    rows = file.tokens.take("catch").at(fleet.number)
    sizes, fished = file.tokens["catch sample size"][:, fleet.number], rows.values[:, -1] > 0
    _leave_years(
        file.tokens,
        f"the age compositions of {fleet.name}",
        file.years[~fished & (sizes > 0) & (rows.values[:, :-1] > 0).any(1)],
        "The total catch is 0, and ASAP drops the composition of such a year.",
        warning=True,
    )
    return _sample_rows(file, fleet, file.years[fished], rows.at(fished, slice(-1)), sizes[fished])


def _index_samples(file: Asap, index: AsapSeries, observed: Section) -> Rows:
    years, sizes = observed.values[:, 0].astype(int), observed.values[:, -1]
    amounts = observed.at(slice(None), slice(3, -1))
    if not index.fits_ages:
        if (amounts.values > 0).any():
            name = f"the age compositions of {index.name}"
            file.tokens.leave(name, "They are switched off in the file.", kind="rows")
        return []
    return _sample_rows(file, index, years, amounts, sizes)


def _sample_rows(
    file: Asap, series: AsapSeries, years: np.ndarray, amounts: Section, sizes: np.ndarray
) -> Rows:
    """Return the age compositions that have fish and a sample size, within the series' ages."""
    tokens, name = file.tokens, f"the age compositions of {series.name}"
    is_counted = (file.ages >= series.ages[0]) & (file.ages <= series.ages[1])
    counted = np.where(is_counted, amounts.values, 0.0)
    has_fish, has_size = (counted > 0).any(1), sizes > 0
    kept = has_fish & has_size
    for which, why, warning in (
        (has_fish & (sizes == 0), "Their sample size is 0.", False),
        (has_fish & (sizes < 0), "Their sample size is negative.", True),
        (~has_fish & has_size, "They have a sample size, but no fish in the age range.", True),
    ):
        _leave_years(tokens, name, years[which], why, warning)
    tokens.refuse(
        f"an age composition of {series.name} has a negative amount among positive ones. ASAP has no "
        "code for one missing age. Write 0 if no fish of that age were found.",
        amounts.lines[(counted < 0) & kept[:, None]],
    )
    if (outside := (amounts.values[kept] > 0).any(0) & ~is_counted).any():
        why = "They are outside its age range."
        tokens.leave(f"the fish of age {spans(file.ages[outside])} in {name}", why, kind="rows")
    columns = amounts.lines[kept, 0], years[kept], sizes[kept], counted[kept]
    return [
        (int(line), [int(year), series.name, float(size), *row.tolist()])
        for line, year, size, row in zip(*columns, strict=True)
    ]


def _matrix(tokens: Tokens, pointer: int | np.ndarray) -> Section:
    return tokens.take("weights").at(pointer - 1)


def _fleet_pointers(tokens: Tokens) -> np.ndarray:
    """Return the matrix of each fleet's catch. The pointer after each is for its discards."""
    return tokens.take_codes("weight pointer of a fleet", np.array([True, False]))[:, 0]


def _weight_pointers(
    file: Asap, fleets: list[AsapSeries], indices: list[AsapSeries]
) -> dict[str, int]:
    """Return the number of the weight matrix for each column of the biology table."""
    tokens = file.tokens
    pointers = {"weight": int(tokens.take_codes("weight pointer for 1 January biomass"))}
    if is_on(tokens, "fecundity option"):
        tokens.leave("weight pointer for SSB", "The maturity matrix holds fecundity.")
    else:
        pointers["ssb_weight"] = int(tokens.take_codes("weight pointer for SSB"))
    of_fleets = _fleet_pointers(tokens)
    pointers |= {weight_of(fleet.name): of_fleets[fleet.number] for fleet in fleets}
    of_all = int(tokens.take_codes("weight pointer for all catch"))
    if (
        _matrix(tokens, of_fleets[[x.number for x in fleets]]).values
        != _matrix(tokens, of_all).values
    ).any():
        pointers["yield_weight"] = of_all

    weighed = [
        x
        for x in indices
        if (x.fits_total and tokens["index units"][x.number] == IN_WEIGHT)
        or (x.fits_ages and tokens["index composition units"][x.number] == IN_WEIGHT)
    ]
    of_indices = tokens.take_codes("index weight pointer", mask_of(weighed, len(file.indices)))
    for index in weighed:
        if of_indices[index.number] < 1:
            line = tokens.take("index weight pointer").lines[index.number]
            tokens.refuse(f"{index.name} is in weight, so it needs a weight matrix.", line)
        pointers[weight_of(index.name)] = max(of_indices[index.number], 1)
    if not weighed:
        tokens.leave("index weight pointer", "No index in use is in weight.")
    for number in sorted(set(range(1, len(tokens["weights"]) + 1)) - {of_all, *pointers.values()}):
        tokens.leave(f"weight matrix {number}", "Nothing in use points to it.", kind="rows")
    return pointers


def _biology(
    file: Asap, fleets: list[AsapSeries], indices: list[AsapSeries]
) -> tuple[list[str], Rows]:
    """Return a row for each value, so that a fault can be traced to its own line of the file."""
    tokens = file.tokens
    columns = {
        "m": tokens.take("natural mortality"),
        "fecundity" if is_on(tokens, "fecundity option") else "maturity": tokens.take("maturity"),
    }
    for name, pointer in _weight_pointers(file, fleets, indices).items():
        columns[name] = _matrix(tokens, pointer)
    rows = []
    for name, (values, lines) in columns.items():
        is_weight = name.startswith("weight_") or name.endswith("weight")
        title = "a weight" if is_weight else {"m": "natural mortality"}.get(name, name)
        tokens.refuse(
            f"{title} is negative. ASAP has no code for a missing one.", lines[values < 0]
        )
        for (i, j), value in np.ndenumerate(values):
            cells = [float(value) if other == name else math.nan for other in columns]
            rows.append((int(lines[i, j]), [int(file.years[i]), j + 1, *cells]))
    return ["year", "age", *columns], rows


def note_zero_weights(file: Asap, fleets: list[AsapSeries]) -> bool:
    """Record weights of 0 for fish that were caught or are mostly mature. Tell whether there are any."""
    tokens, cells = file.tokens, {}
    pointers, sizes = _fleet_pointers(tokens), tokens["catch sample size"]
    for fleet in fleets:
        rows = tokens["catch"][fleet.number]
        is_counted = (file.ages >= fleet.ages[0]) & (file.ages <= fleet.ages[1])
        is_sampled = (rows[:, -1] > 0) & (sizes[:, fleet.number] > 0)
        is_caught = (rows[:, :-1] > 0) & is_counted & is_sampled[:, None]
        is_zero = _matrix(tokens, pointers[fleet.number]).values == 0
        cells[f"the catch of {fleet.name}"] = is_caught & is_zero
    if not is_on(tokens, "fecundity option"):
        is_zero = _matrix(tokens, tokens.take_codes("weight pointer for SSB")).values == 0
        cells["SSB"] = (tokens["maturity"] >= 0.5) & is_zero
    for total, wrong in cells.items():
        if wrong.any():
            tokens.assume(
                f"the weights of {total} in {spans(file.years[wrong.any(1)])} "
                f"(age {spans(file.ages[wrong.any(0)])})",
                "A weight of 0 was used as it is, as in ASAP, so those fish add nothing to that total.",
                "rows",
            )
    return any(wrong.any() for wrong in cells.values())
