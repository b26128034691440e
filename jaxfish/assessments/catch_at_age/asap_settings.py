"""Translate the selectivity, recruitment, catchability and penalties of an ASAP3 file into settings."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxfish.assessments.catch_at_age import asap_series, bounds
from jaxfish.assessments.catch_at_age.asap_series import (
    AsapSeries,
    is_on,
    lambdas,
    log_sds,
    mask_of,
)
from jaxfish.assessments.catch_at_age.settings import curve_name
from jaxfish.data.formats.asap import Asap
from jaxfish.data.formats.tokens import Section, Tokens
from jaxfish.population.selectivity import FORMS

Keys = dict[str, Any]

_FORMS = {1: "by_age", 2: "logistic", 3: "double_logistic"}
_UNITS = {1: "weight", 2: "numbers"}
_LEAST_WIDTH = 1e-3  # ASAP's logistic divides by a width, and one of 0 is a knife edge.

# When ASAP ignores the file's guesses, ADMB starts each parameter midway between ASAP's bounds.
_MIDDLE_AT_AGE = 0.5
_MIDDLE_STEEPNESS = (0.20001 + 1) / 2
_MIDDLE_Q = math.exp((-30 + 5) / 2)


class _Parameter(NamedTuple):
    """One of ASAP's parameters.

    Attributes:
        guess: Its initial guess, which is also the centre of its penalty.
        line: The line of that guess.
        phase: If this is negative, the parameter is fixed.
        penalty: A lambda and a CV.
        middle: Its initial value if the file says to ignore the guesses.
    """

    guess: float
    line: int
    phase: float
    penalty: Section
    middle: float = math.nan


def build(file: Asap, fleets: list[AsapSeries], indices: list[AsapSeries]) -> Keys:
    """Return the settings. A phase counts only for whether its parameter is estimated."""
    tokens = file.tokens
    keys: Keys = {"series": {}, "fixed": {}, "priors": {}, "bounds": {}}
    logistic_fleets = _add_fleet_selectivity(file, fleets, keys)
    _add_fishing(file, fleets, keys)
    for index in indices:
        _add_index_selectivity(file, index, fleets, logistic_fleets, keys)
        _add_index_sampling(file, index, keys)
    _add_recruitment_deviations(file, keys)
    _add_stock_recruit_curve(file, keys)
    _leave_idle_guesses(file, indices, keys)
    time, line = tokens.take("spawning time")
    tokens.refuse(
        f"the spawning time is {time:g}, but must be a fraction of the year.",
        line[(time < 0) | (time > 1)],
    )
    return keys | {
        "spawning_time": float(time),
        "initial": "free",
        "f_ages": asap_series.age_range(tokens, "age range of F").tolist(),
        "reference_years": 1,
        "spr": [0.4, 0.3],
        "default_priors": False,
    }


def _ignores_guesses(tokens: Tokens) -> bool:
    return bool(tokens["flag to ignore guesses"] != 0)


def _fixed_value(tokens: Tokens, parameter: _Parameter) -> float:
    return float(parameter.middle if _ignores_guesses(tokens) else parameter.guess)


def _add_parameter(
    tokens: Tokens, keys: Keys, name: str, parameter: _Parameter, invert: bool = False
) -> None:
    """Fix a parameter, or give it its penalty as a lognormal prior, whose variance lambda divides.

    With `invert`, the model's parameter is the reciprocal of ASAP's.
    """
    is_fixed = parameter.phase < 0
    weight = 0.0 if is_fixed else lambdas(tokens, parameter.penalty.at(slice(1)))[0]
    if not is_fixed and weight <= 0:
        return
    value = _fixed_value(tokens, parameter) if is_fixed else float(parameter.guess)
    may_be_zero = is_fixed and (invert or name.startswith("at_age"))
    may_be_negative = is_fixed and name.startswith("a50")
    if not (value > 0 or (value == 0 and may_be_zero) or may_be_negative):
        role = "is fixed at" if is_fixed else "has a lognormal penalty around"
        tokens.refuse(f"{name} {role} {value:g}, which is not a possible value.", parameter.line)
    value = 1 / max(value, _LEAST_WIDTH) if invert else value
    if is_fixed:
        keys["fixed"][name] = value
    else:
        log_sd = float(log_sds(tokens, parameter.penalty.values[1], f"the penalty on {name}"))
        keys["priors"][name] = {"median": value, "log_sd": log_sd / math.sqrt(weight)}


def _selectivity_parameter(rows: Section, row: int, middle: float) -> _Parameter:
    """Return the parameter on one row, which holds a guess, a phase, a lambda and a CV."""
    guess, phase = rows.values[row, :2]
    return _Parameter(guess, rows.lines[row, 0], phase, rows.at(row, slice(2, 4)), middle)


def _add_curve(
    file: Asap, keys: Keys, name: str, form: str, rows: Section, ages: np.ndarray
) -> None:
    """Add a selectivity curve. `rows` has one for each age, two for a logistic and four for a dome."""
    tokens, count = file.tokens, len(file.ages)
    if form == "by_age":
        for age in ages:
            parameter = _selectivity_parameter(rows, age - 1, _MIDDLE_AT_AGE)
            _add_parameter(tokens, keys, f"at_age[{name},{age}]", parameter)
            if parameter.phase >= 0:
                keys["bounds"][f"at_age[{name},{age}]"] = [1e-6, 1.0]
        return
    for row, argument in enumerate(
        FORMS[form].parameters(np.asarray(file.ages)), count if form == "logistic" else count + 2
    ):
        parameter = _selectivity_parameter(rows, row, count / 2)
        _add_parameter(tokens, keys, f"{argument}[{name}]", parameter, argument.startswith("slope"))


def _fishes_outside_its_ages(file: Asap, fleet: AsapSeries, form: str, rows: Section) -> bool:
    for age in file.ages[(file.ages < fleet.ages[0]) | (file.ages > fleet.ages[1])]:
        parameter = _selectivity_parameter(rows, age - 1, _MIDDLE_AT_AGE)
        if form != "by_age" or parameter.phase >= 0 or _fixed_value(file.tokens, parameter) != 0:
            return True
    return False


def _add_fleet_selectivity(file: Asap, fleets: list[AsapSeries], keys: Keys) -> dict[int, int]:
    """Add each fleet's blocks. Return the number of blocks of each fleet that has a logistic one."""
    tokens = file.tokens
    blocks = tokens.take_codes("selectivity block")[[x.number for x in fleets]] - 1
    is_used = np.isin(np.arange(len(tokens["block type"])), blocks)
    forms = [_FORMS[code] for code in tokens.take_codes("block type", is_used)]
    for block in np.flatnonzero(~is_used):
        tokens.leave(
            f"selectivity block {block + 1}", "No fleet in use has it in any year.", kind="rows"
        )
    curves, logistic_fleets = dict[int, str](), {}
    for fleet, by_year in zip(fleets, blocks, strict=True):
        changes, choices = np.flatnonzero(np.diff(by_year, prepend=-1)), {}
        for year, block in zip(file.years[changes].tolist(), by_year[changes], strict=True):
            rows = tokens.take("block selectivity").at(block)
            if _fishes_outside_its_ages(file, fleet, forms[block], rows):
                tokens.unsupported(
                    f"{fleet.name}: fishing at ages outside the range that its catch counts",
                    tokens.take("fleet age range").lines[1, fleet.number],
                )
            choices[str(year)] = curves.get(block, forms[block])
            if block not in curves:
                # Every age is given, as a linked index or another fleet may count more of them.
                curves[block] = curve_name(fleet.name, year if len(changes) > 1 else None)
                _add_curve(file, keys, curves[block], forms[block], rows, file.ages)
        weight, line = tokens.take("penalty on first-year F").at(0, fleet.number)
        if forms[by_year[0]] == "logistic" and weight > 0:
            option = f"{fleet.name}: a penalty on first-year F with logistic selectivity"
            tokens.unsupported(option, line)
        if any(forms[block] == "logistic" for block in by_year):
            logistic_fleets[fleet.number] = len(set(by_year))
        keys["series"][fleet.name] = {
            "selectivity": choices.pop(str(file.years[0])),
            "blocks": choices,
            "ages": list(fleet.ages),
        }
    return logistic_fleets


def _add_fishing(file: Asap, fleets: list[AsapSeries], keys: Keys) -> None:
    tokens = file.tokens
    for fleet in fleets:
        guess, line = tokens.take("first-year F").at(fleet.number)
        penalty = tokens.take("penalty on first-year F").at(slice(None), fleet.number)
        if tokens["catch"][fleet.number, 0, -1] > 0:
            name = f"f_fleet[{file.years[0]},{fleet.name}]"
            _add_parameter(tokens, keys, name, _Parameter(float(guess), int(line), 1, penalty))
        elif penalty.values[0] > 0:
            why = "It caught nothing in that year, so its F is 0."
            tokens.leave(f"the penalty on the first-year F of {fleet.name}", why, warning=True)
    most, line = tokens.take("maximum F")
    tokens.refuse(f"the maximum F is {most:g}, but must be positive.", line[most <= 0])
    keys["bounds"]["f_fleet"] = [float(most) * 1e-12, float(most)]


def _add_index_selectivity(
    file: Asap,
    index: AsapSeries,
    fleets: list[AsapSeries],
    logistic_fleets: dict[int, int],
    keys: Keys,
) -> None:
    """Give an index its own curve or, if its link is above 0, that of a fleet."""
    tokens = file.tokens
    link, line = tokens.take("index link to a fleet").at(index.number)
    if link <= 0:
        codes = tokens.take_codes("index selectivity type", mask_of([index], len(file.indices)))
        choice, rows = (
            _FORMS[codes[index.number]],
            tokens.take("index selectivity").at(index.number),
        )
        _add_curve(
            file, keys, index.name, choice, rows, np.arange(index.ages[0], index.ages[1] + 1)
        )
        is_logistic = choice == "logistic"
    else:
        fleet = next((x for x in fleets if x.number + 1 == link), None)
        if fleet is None:
            why = "caught nothing" if link in range(len(file.fleets) + 1) else "does not exist"
            tokens.refuse(f"{index.name} is linked to fleet {link:g}, which {why}.", line)
            keys["series"][index.name] = {}
            return
        choice, is_logistic = fleet.name, fleet.number in logistic_fleets
        why = f"It has the selectivity of {fleet.name}."
        tokens.leave(f"the selectivity rows of {index.name}", why, kind="rows")
        if logistic_fleets.get(fleet.number, 0) > 1:
            tokens.assume(
                f"link of {index.name}",
                f"ASAP rescales each logistic block of {fleet.name} to a maximum of 1, and this model "
                "does not. The fits differ if such a curve is below 1 at the oldest age.",
            )
    keys["series"][index.name] = {"selectivity": choice, "ages": list(index.ages)}
    if is_logistic and index.fits_total:
        phase, line = tokens.take("phase of first-year q")
        weight, weight_line = tokens.take("penalty on first-year q").at(0, index.number)
        if phase < 0 or weight > 0:
            option = f"{index.name}: a fixed or penalised q with logistic selectivity"
            tokens.unsupported(option, line if phase < 0 else weight_line)


def _add_index_sampling(file: Asap, index: AsapSeries, keys: Keys) -> None:
    """Add an index's timing, units and catchability."""
    tokens, series = file.tokens, keys["series"][index.name]
    month, line = tokens.take("index month").at(index.number)
    if month != -1 and not 0 <= month <= 13:
        cause = f"the month of {index.name} is {month:g}, but must be -1 or lie within the year."
        tokens.refuse(cause, line)
    elif 0 <= month < 1:
        tokens.assume(
            f"month of {index.name}",
            "A month below 1 puts a survey before 1 January, here as in ASAP. If it is a fraction t "
            "of the year, the month is 1 + 12 t, and the estimates will change.",
            "rows",
        )
    series["timing"] = "average" if month == -1 else (float(month) - 1) / 12
    where = mask_of([index], len(file.indices))
    if index.fits_ages:
        codes = tokens.take_codes("index composition units", where)
        series["composition_units"] = _UNITS[codes[index.number]]
    if index.fits_total:
        series["units"] = _UNITS[tokens.take_codes("index units", where)[index.number]]
        guess, line = tokens.take("first-year q").at(index.number)
        penalty = tokens.take("penalty on first-year q").at(slice(None), index.number)
        phase = float(tokens["phase of first-year q"])
        parameter = _Parameter(float(guess), int(line), phase, penalty, _MIDDLE_Q)
        _add_parameter(tokens, keys, f"q[{index.name}]", parameter)


def _add_recruitment_deviations(file: Asap, keys: Keys) -> None:
    tokens = file.tokens
    if tokens["phase of recruitment deviations"] < 0:
        keys["deviations"] = "none"
        for name in "recruitment CV", "recruitment lambda":
            tokens.leave(name, "The recruitment deviations are switched off.")
        return
    keys["sum_to_zero"] = True
    if (weight := lambdas(tokens, tokens.take("recruitment lambda"))) <= 0:
        keys["deviations"] = "free"
        tokens.leave("recruitment CV", "The recruitment lambda is 0.")
        return
    sds = log_sds(tokens, tokens["recruitment CV"], "recruitment", file.years) / math.sqrt(weight)
    by_year = {str(file.years[i]): float(sds[i]) for i in np.flatnonzero(np.diff(sds, prepend=-1))}
    keys["deviations"] = "penalised"
    keys["sigma_r"] = by_year if len(by_year) > 1 else float(sds[0])
    if sds.max() > bounds.SIGMA_R[1]:  # A small lambda makes this meant, and not a slip.
        keys["bounds"]["sigma_r"] = [bounds.SIGMA_R[0], float(sds.max())]


def _scalar_parameter(tokens: Tokens, name: str, middle: float = math.nan) -> _Parameter:
    guess, line = tokens.take(name)
    phase, penalty = float(tokens[f"phase of {name}"]), tokens.take(f"penalty on {name}")
    return _Parameter(float(guess), int(line), phase, penalty, middle)


def _add_stock_recruit_curve(file: Asap, keys: Keys) -> None:
    tokens = file.tokens
    steepness = _scalar_parameter(tokens, "steepness", _MIDDLE_STEEPNESS)
    if steepness.phase < 0:
        keys["steepness"] = value = _fixed_value(tokens, steepness)
        if not 0.2 < value <= 1:
            cause = f"steepness is fixed at {value:g}, but must be above 0.2 and at most 1."
            tokens.refuse(cause, steepness.line)
    else:
        keys["steepness"] = "estimate"
        _add_parameter(tokens, keys, "steepness", steepness)

    scale = _scalar_parameter(tokens, "stock-recruit scale")
    if scale.phase < 0 and _ignores_guesses(tokens):
        tokens.refuse(
            "the stock-recruit scale is fixed, but the file says to ignore its value. ASAP would hold "
            "it at exp(99.5).",
            scale.line,
        )
        return
    if not is_on(tokens, "stock-recruit scale type") and (ratio := _spawners_per_recruit(file)) > 0:
        scale = scale._replace(guess=scale.guess / ratio)
    _add_parameter(tokens, keys, "R0", scale)


def _spawners_per_recruit(file: Asap) -> float:
    """Return SSB0 / R0, which ASAP takes from the last year's biology. It is NaN if M is impossible."""
    tokens = file.tokens
    m, fecundity = tokens["natural mortality"][-1], tokens["maturity"][-1]
    if (m < 1e-12).any():
        return math.nan
    if not is_on(tokens, "fecundity option"):
        fecundity = (
            fecundity * tokens["weights"][tokens.take_codes("weight pointer for SSB") - 1, -1]
        )
    numbers = np.exp(m - m.cumsum() - np.clip(tokens["spawning time"], 0, 1) * m)
    numbers[-1] /= -math.expm1(-m[-1])
    return float(numbers @ fecundity)


def _leave_idle_guesses(file: Asap, indices: list[AsapSeries], keys: Keys) -> None:
    """List the guesses that neither fix a parameter nor centre a penalty."""
    tokens = file.tokens
    given = {name.partition("[")[0] for name in (*keys["fixed"], *keys["priors"])}
    if keys["steepness"] != "estimate":
        given.add("steepness")
    for section, parameter in (
        ("first-year F", "f_fleet"),
        ("first-year q", "q"),
        ("stock-recruit scale", "R0"),
        ("steepness", "steepness"),
    ):
        if parameter not in given:
            tokens.leave(
                section, "The fit finds its own initial values, and needs no order of phases."
            )
        if not any(name.partition("[")[0] == parameter for name in keys["priors"]):
            tokens.leave(
                f"penalty on {section}", "Its lambda is 0, or its parameter is not estimated."
            )
    if not any(index.fits_ages for index in indices):
        tokens.leave("index composition units", "No index has its age compositions fitted.")
    if all(tokens["index link to a fleet"][index.number] > 0 for index in indices):
        for name in "index selectivity type", "index selectivity":
            tokens.leave(name, "No index in use has a selectivity of its own.")
    if _ignores_guesses(tokens) and (keys["fixed"] or keys["steepness"] != "estimate"):
        tokens.assume(
            "flag to ignore guesses",
            "As in ASAP, each fixed parameter is held midway between its bounds, and not at the file's "
            f"value: a selectivity at age at {_MIDDLE_AT_AGE}, a logistic parameter at "
            f"{len(file.ages) / 2:g}, steepness at {_MIDDLE_STEEPNESS:.1f} and q at {_MIDDLE_Q:.2g}. "
            "With the flag at 0, the file's values are used.",
        )
