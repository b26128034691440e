"""The steps of a rule that come from the catch: the previous advice, the discards and the harvest rate."""

import numpy as np

from jaxfish.data.checks import spans
from jaxfish.errors import InputError
from jaxfish.management.advice.settings import amount_in
from jaxfish.management.advice.years import resolved_years
from jaxfish.management.category_3 import equations
from jaxfish.workflows.advice import units
from jaxfish.workflows.advice.category_3 import length_steps
from jaxfish.workflows.advice.category_3.worksheet import STATED, Point, Worksheet, last_year_of

_USUAL_YEARS = 3
_LIKE_A_SPAN = 5  # Two years that lie this far apart may have been meant as the ends of a span.
_FAR = 1.5  # A mean catch that differs from the advice by this factor is far from it.
_SAME = 0.01  # Published advice may differ from the calculated by this share, through rounding.


def _years_with(sheet: Worksheet, key: str, given: int | str, part: str) -> list[int]:
    """Return the years that a setting names, each of which must have a catch or discards."""
    weights = getattr(sheet.catches, part)
    if not weights:
        sheet.refuse(key, f"this needs the {part}, which {sheet.study.source('catch')} lacks.")
    years = resolved_years(given, max(sheet.catches.catch))
    if not years or (lacking := [year for year in years if year not in weights]):
        cause = f"has no {part} for {spans(lacking)}." if years else "has none of these years."
        sheet.refuse(key, f"{sheet.study.source('catch')} {cause}")
    return [*years]


def _mean_catch(sheet: Worksheet, given: int | str) -> tuple[float, str]:
    years = _years_with(sheet, "catch_years", given, "catch")
    return float(np.mean([sheet.catches.catch[x] for x in years])), spans(years)


def _recorded_advice(sheet: Worksheet) -> list[tuple[float, str]]:
    """Return the advice for the interim year from each place that has it, the most trusted first."""
    year, table, last = sheet.year - 1, sheet.catches.advice, sheet.last_sheet
    file, found = sheet.study.read["catch"].name.replace("The ", "the ") if table else "", []
    if (stated := amount_in(sheet.settings.previous_advice, year)) is not None:
        found.append((stated, "the study"))
    if year in table:
        found.append((table[year], file))
    if last.get("advice") is not None and last_year_of(last) >= year:
        found.append((last["advice"], f"the sheet for {last['year']}"))
    first = year + 1 - sheet.interval
    if not found and max((x for x in table if x < year), default=None) == first:
        found.append(
            (table[first], f"{file}, whose advice for {first} is taken to hold for {year}")
        )
    return found


def _check_size(sheet: Worksheet, key: str, value: float, place: str) -> None:
    catch = np.array([x for x in sheet.catches.catch.values() if x > 0])
    if not (catch.size and value) or not sheet.settings.check_units:
        return
    if units.is_out_of_scale(value, catch[-_USUAL_YEARS:].min(), catch.max()):
        sheet.refuse(
            key,
            f"it is {value:,.7g} in {place}, but the catch has been from {catch.min():,.5g} to "
            f"{catch.max():,.7g}. Give both in one unit. If they are, set check_units = false.",
        )


def _cautions_on_advice(sheet: Worksheet, found: list[tuple[float, str]]) -> None:
    (value, place), *others = found
    for other, elsewhere in others:
        if abs(other - value) > _SAME * max(other, value):
            sheet.cautions.append(
                f"The advice for {sheet.year - 1} is taken as {value:,.6g}, from {place}, but it is "
                f"{other:,.6g} in {elsewhere}."
            )
    if "previous_advice" not in sheet.formula.factors:
        return
    recent = [*sheet.catches.catch.items()][-_USUAL_YEARS:]
    mean = np.mean([x for _, x in recent]) if recent else value
    if value == 0:
        sheet.cautions.append("The previous advice is zero, so this rule can give only zero.")
    elif not 1 / _FAR <= mean / value <= _FAR:
        sheet.cautions.append(
            f"The mean catch of {spans(dict(recent))} is {mean / value:.0%} of the previous advice. Where "
            f"catches are far from the advice, it may start from them: set catch_years = {_USUAL_YEARS}."
        )


def previous_advice(sheet: Worksheet, is_needed: bool) -> float | None:
    """Add A, the catch from which the rule starts. Return None if it is unknown and not needed."""
    year, group = sheet.year - 1, "Previous advice"
    if (given := sheet.settings.catch_years) is not None:
        value, years = _mean_catch(sheet, given)
        return sheet.add(
            group, "previous_advice", f"A: mean catch of {years}", value, "amount", STATED
        )
    if found := _recorded_advice(sheet):
        value, place = found[0]
        _check_size(sheet, "previous_advice", value, place)
        _cautions_on_advice(sheet, found)
        title = f"A: advice for {year}"
        return sheet.add(group, "previous_advice", title, value, "amount", f"It is from {place}.")
    has_other_years = sheet.settings.previous_advice is not None or sheet.last_sheet.get("advice")
    if has_other_years or any(x < sheet.year for x in sheet.catches.advice):
        sheet.refuse(
            "previous_advice",
            f"there is advice for other years, but none for {year}. Give it here or in the column advice "
            f"of the catch table, or start from the mean catch with catch_years = {_USUAL_YEARS}.",
        )
    if sheet.catches.catch:
        value, years = _mean_catch(sheet, _USUAL_YEARS)
        sheet.cautions.append(
            f"No previous advice is given, so the mean catch of {years} stands for it. If there was advice "
            f"for {year}, set previous_advice. If not, set catch_years = {_USUAL_YEARS}."
        )
        basis = "No previous advice is given."
        return sheet.add(
            group, "previous_advice", f"A: mean catch of {years}", value, "amount", basis
        )
    if is_needed:
        sheet.refuse("previous_advice", "the rule needs this, or else a catch table.")
    return None


def tac(sheet: Worksheet) -> float | None:
    """Return the TAC of the interim year if the study gives it. It serves only for comparison."""
    if (value := amount_in(sheet.settings.tac, sheet.year - 1)) is not None:
        _check_size(sheet, "tac", value, "the study")
        if isinstance(sheet.settings.tac, float) and value and value == sheet.last_sheet.get("tac"):
            sheet.cautions.append(
                f"tac is the same as on the last sheet. Check that it is the TAC for {sheet.year - 1}."
            )
    return value


def discard_rate(sheet: Worksheet) -> tuple[float, str] | None:
    """Return the share of the catch that is discarded, with its basis, or None if that is unknown."""
    catches = sheet.catches
    if (rate := sheet.settings.discard_rate) is not None:
        return rate, STATED
    if (given := sheet.settings.discard_years) is not None:
        years = _years_with(sheet, "discard_years", given, "discards")
    else:
        years = [x for x in catches.catch if x in catches.discards][-_USUAL_YEARS:]
    years = [x for x in years if catches.catch[x] > 0]
    if not any(catches.discards[x] for x in years):
        return None
    rate = min(float(np.mean([catches.discards[x] / catches.catch[x] for x in years])), 1.0)
    return rate, f"It is the mean of the yearly rates of {spans(years)}."


def _named_years(sheet: Worksheet, given: list[int] | int | str) -> list[int]:
    if not isinstance(given, list):
        return _years_with(sheet, "harvest_rate_years", given, "catch")
    if len(given) == 2 and abs(given[1] - given[0]) >= _LIKE_A_SPAN:
        sheet.cautions.append(
            f"harvest_rate_years is taken as just the two years {min(given)} and {max(given)}. For all the "
            f'years between them, write "{min(given)}:{max(given)}".'
        )
    return sorted({*given})


def _reference_years(sheet: Worksheet, rates: dict[int, float]) -> tuple[list[int], str]:
    """Return the years whose mean harvest rate is the target, and why they are the ones."""
    if (given := sheet.settings.harvest_rate_years) is not None:
        return _named_years(sheet, given), "which the study names"
    if kept := sheet.last_sheet.get("kept", {}).get("harvest_rate_years"):
        return kept, f"as on the sheet for {sheet.last_sheet['year']}"
    ratios = length_steps.length_ratios(sheet)
    if not (years := [x for x, f in ratios.items() if f >= 1 and x in rates]):
        highest = max((f for x, f in ratios.items() if x in rates), default=None)
        cause = "no year has a catch, an index and lengths"
        if highest is not None:
            cause = f"Lmean was below LF=M in every year, reaching {highest:.3g} times it"
        sheet.refuse(
            "harvest_rate",
            f"{cause}, so the data give no target. Set harvest_rate, or harvest_rate_years with a "
            "harvest_rate_multiplier.",
        )
    keep = f"To keep them, set harvest_rate_years = {years} or previous"
    return years, f"in which Lmean was at least LF=M. {keep}"


def _target(sheet: Worksheet, catch: np.ndarray, rates: dict[int, float]) -> tuple[float, str]:
    years, reason = _reference_years(sheet, rates)
    if lacking := [x for x in years if x not in rates]:
        sheet.refuse("harvest_rate_years", f"{spans(lacking)} lack a catch or an index above zero.")
    if sheet.catches.discards and (
        lacking := [x for x in years if x not in sheet.catches.discards]
    ):
        sheet.cautions.append(
            f"The catches of {spans(lacking)} have no discards, which lowers the target harvest rate."
        )
    index = sheet.index
    value = float(equations.target_harvest_rate(catch, index.values, np.isin(index.years, years)))
    multiple = sheet.settings.harvest_rate_multiplier or 1.0
    sheet.kept["harvest_rate_years"] = years
    times = "" if multiple == 1 else f"{multiple:g} times "
    return multiple * value, f"It is {times}the mean over {spans(years)}, {reason}."


def harvest_rate(sheet: Worksheet) -> float:
    """Add H, the target for the catch over the index. With surviving discards it is in dead catch."""
    catches, index = sheet.catches, sheet.index
    survival = sheet.settings.discard_survival or 0.0
    if survival and catches.catch and not catches.discards and sheet.settings.harvest_rate is None:
        raise InputError(
            f"{sheet.study.source('catch')}: discard_survival needs the discards of each year, in a column."
        )
    dead = {
        x: total - survival * catches.discards.get(x, 0.0) for x, total in catches.catch.items()
    }
    rates = {x: dead[x] / value for x, value in index.by_year().items() if x in dead and value > 0}
    if (value := sheet.settings.harvest_rate) is None:
        catch = np.array([dead.get(x, np.nan) for x in index.years.tolist()])
        value, basis = _target(sheet, catch, rates)
    else:
        basis, past = STATED, np.array([x for x in rates.values() if x > 0])
        if (
            past.size
            and sheet.settings.check_units
            and units.is_out_of_scale(value, np.median(past), past.max())
        ):
            sheet.refuse(
                "harvest_rate",
                f"it is {value:,.6g}, but the catch over the index has been from {past.min():,.4g} to "
                f"{past.max():,.4g}. Give it in those units. If it is, set check_units = false.",
            )
    sheet.series["f"] = rates
    sheet.points.append(Point("Target harvest rate", value, basis, "f"))
    title = f"H: target {'dead ' if survival else ''}catch per unit of index"
    return sheet.add("Harvest rate", "harvest_rate", title, value, "stated", basis)
