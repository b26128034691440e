"""The steps of a rule that come from the biomass index: its trend, its level and the safeguard."""

import numpy as np

from jaxfish.data.checks import spans
from jaxfish.errors import InputError
from jaxfish.management.category_3 import equations
from jaxfish.workflows.advice.category_3.worksheet import STATED, Point, Worksheet

_REVISED = 0.02  # An index whose earlier values moved by this share has been rescaled.
_OUT_OF_SCALE = 10.0


def _years(sheet: Worksheet, count: int, skipped: int = 0) -> list[int]:
    """Return the years of one of the index's means. A gap among them is refused unless it is allowed."""
    known, end = sheet.index.by_year(), int(sheet.index.years[-1]) - skipped
    years = range(end - count + 1, end + 1)
    present, lacking = [x for x in years if x in known], [x for x in years if x not in known]
    if lacking and not (present and sheet.settings.allow_gaps):
        remedy = (
            " To take the mean of the other years, set advice.allow_gaps = true." if present else ""
        )
        raise InputError(
            f"{sheet.study.source('index')}: the rule needs the mean of {sheet.index.name} over "
            f"{spans(years)}, but there is no value for {spans(lacking)}.{remedy}"
        )
    if lacking:
        sheet.cautions.append(
            f"The index has no value for {spans(lacking)}, so its mean over {spans(years)} is that of "
            f"{spans(present)}."
        )
    return present


def check_index(sheet: Worksheet) -> None:
    """Add a caution if the index is out of date, or has been rescaled since the previous sheet."""
    known, last = sheet.index.by_year(), int(sheet.index.years[-1])
    sheet.check_for_jump("index", known)
    if last < sheet.year - 2:
        sheet.cautions.append(
            f"The index ends in {last}, but the advice for {sheet.year} would usually rest on that of "
            f"{sheet.year - 2}. If the advice is for another year, set year."
        )
    before = sheet.last_sheet.get("index", {})
    ratios = [known[int(x)] / value for x, value in before.items() if value and int(x) in known]
    if ratios and abs((ratio := np.median(ratios)) - 1) > _REVISED and "b" in sheet.formula.factors:
        stated = [x for x in ("itrigger", "harvest_rate") if getattr(sheet.study.settings, x)]
        effect = "Its reference points are recalculated from the same years."
        if stated:
            effect = f"Check that {' and '.join(stated)} in the study suit the new scale."
        sheet.cautions.append(
            f"The index is now {ratio:.3g} times its values on the previous sheet. {effect}"
        )


def ratio(sheet: Worksheet) -> float:
    """Add the two means of the index, and their ratio r."""
    recent_count = sheet.settings.recent_years or equations.RECENT_YEARS
    earlier_count = sheet.settings.earlier_years or equations.EARLIER_YEARS
    years = _years(sheet, recent_count), _years(sheet, earlier_count, recent_count)
    *means, r = equations.index_ratio(sheet.index.values, recent_count, earlier_count)
    if means[1] == 0:
        raise InputError(
            f"{sheet.study.source('index')}: the index is 0 throughout {spans(years[1])}, so it has no trend."
        )
    group = "Trend in stock biomass"
    for letter, name, mean, of_mean in zip("AB", ("recent", "earlier"), means, years, strict=True):
        title, basis = f"Index {letter}", f"It is the mean of {spans(of_mean)}."
        value = sheet.add(group, f"{name}_index", title, mean, "figures", basis)
        sheet.series[f"{name}_index"] = dict.fromkeys(of_mean, value)
    return sheet.add(group, "r", "r: index ratio", r, "ratio", "It is index A over index B.")


def level(sheet: Worksheet, group: str = "Stock biomass") -> float:
    """Add I, the last index or the mean of the last few, unless the calculation already has it."""
    if (value := sheet.value("index")) is not None:
        return value
    count = sheet.settings.index_years or 1
    years = spans(_years(sheet, count))
    basis = f"It is the {'value for' if count == 1 else 'mean of'} {years}."
    mean = equations.recent_mean(sheet.index.values, count)
    return sheet.add(group, "index", "I: last index", mean, "figures", basis)


def _trigger_from_lowest(sheet: Worksheet) -> tuple[float, str]:
    index, known = sheet.index, sheet.index.by_year()
    kept = sheet.last_sheet.get("kept", {}).get("iloss_year")
    if (year := sheet.settings.iloss_year) is not None:
        reason = "which the study names."
    elif (year := kept) is not None:
        reason = f"as on the sheet for {sheet.last_sheet['year']}."
    else:
        year = min(known, key=known.__getitem__)
        reason = f"which is the lowest. To keep it, set iloss_year = {year} or previous."
        if year == index.years[-1]:
            sheet.cautions.append(
                "The last index is the lowest, so Itrigger is set from it. If Itrigger was agreed earlier, "
                "set itrigger or iloss_year, since it should not fall with the stock."
            )
    if not known.get(year):
        cause = "is 0" if year in known else "has no value"
        sheet.refuse(
            "iloss_year", f"the index {cause} in {year}. Name another year, or set itrigger."
        )
    w = sheet.settings.w or equations.TRIGGER_OVER_LOWEST
    sheet.kept["iloss_year"] = year
    trigger = float(equations.index_trigger(index.values, index.years == year, w))
    return trigger, f"It is {w:g} times the index of {year}, {reason}"


def safeguard(sheet: Worksheet) -> float:
    """Add Itrigger and the biomass safeguard b."""
    group = "Biomass safeguard"
    value = level(sheet, group)
    if (trigger := sheet.settings.itrigger) is None:
        trigger, basis = _trigger_from_lowest(sheet)
    else:
        basis, low, high = STATED, np.nanmin(sheet.index.values), np.nanmax(sheet.index.values)
        if not low / _OUT_OF_SCALE < trigger < high * _OUT_OF_SCALE and sheet.settings.check_units:
            sheet.refuse(
                "itrigger",
                f"it is {trigger:,.6g}, but the index has been from {low:,.4g} to {high:,.4g}. Give it in "
                "the index's unit. If it is, set check_units = false.",
            )
    sheet.points.append(Point("Itrigger", trigger, basis, "biomass"))
    sheet.add(group, "itrigger", "Itrigger", trigger, "stated", basis)
    b = equations.safeguard(value, trigger)
    return sheet.add(
        group, "b", "b: safeguard", b, "ratio", "It is I over Itrigger, but at most 1."
    )
