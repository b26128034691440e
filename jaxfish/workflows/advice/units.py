"""Refuse agreed points and earlier catches whose unit is not the stock's."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from jaxfish.data.checks import fold
from jaxfish.errors import InputError
from jaxfish.management.advice.points import STOCK_POINTS
from jaxfish.management.advice.settings import AdviceSettings, Target
from jaxfish.results.forecast import number
from jaxfish.study.study import Study

USUAL_UNIT = "tonnes"
_TONNES = r"(t|mt|tonnes?|(metric )?tons?)"
_SPELLINGS = {
    USUAL_UNIT: re.compile(_TONNES),
    "kt": re.compile(rf"kt|kilo ?{_TONNES}|(thousands?( of)?|1[, ]?000|'?000) ?{_TONNES}"),
    "kg": re.compile(r"kg|kilogram(me)?s?"),
}
_IN_WORDS = {USUAL_UNIT: USUAL_UNIT, "kt": "thousand tonnes"}
# A value this many times below the stock's usual size, or above its largest, is taken to be in another unit.
_BELOW, _ABOVE = 100.0, 20.0
_RECENT_YEARS = 5


def standard_unit(unit: str) -> str:
    """Return one spelling for each of the usual units of weight, and any other unit in lower case."""
    return next((name for name, x in _SPELLINGS.items() if x.fullmatch(fold(unit))), fold(unit))


def unit_in_words(unit: str | None) -> str:
    """Return a unit as it reads after a number. If none is stated, it is tonnes."""
    return _IN_WORDS.get(standard_unit(unit), unit) if unit else USUAL_UNIT


def cautions(settings: AdviceSettings, study: Study) -> list[str]:
    """Return a caution if the unit is only assumed, or is not the usual one of Lowestoft files."""
    unit, is_lowestoft = study.unit or settings.unit, "lowestoft" in study.originals
    if not (unit or is_lowestoft):
        return ["No unit is set, so the sheet says tonnes. Set unit to confirm or to change that."]
    if unit and is_lowestoft and standard_unit(unit) != USUAL_UNIT:
        return [
            f"unit says {unit}, but Lowestoft files in thousands and kg give tonnes. It only names the "
            "unit of the data, and converts nothing."
        ]
    return []


def named_unit_faults(settings: AdviceSettings, study: Study) -> Iterator[tuple[str, str]]:
    """Yield a fault if the table `advice` and the study name different units."""
    if settings.unit and study.unit and standard_unit(settings.unit) != standard_unit(study.unit):
        yield (
            "unit",
            f"the points and the TAC are in {settings.unit}, but the stock's weights are in {study.unit}. "
            f"Give them in {study.unit}.",
        )


def _weights(settings: AdviceSettings, amounts: Mapping[str, float | None]) -> dict[str, Target]:
    """Return each setting that is a weight, as a catch or a biomass."""
    weights = {name: Target("catch", x) for name, x in amounts.items() if x}
    weights |= {
        x: Target("biomass", y) for x, y in settings.stated_points.items() if x in STOCK_POINTS
    }
    if settings.plan and settings.plan.btrigger:
        weights["plan.btrigger"] = Target("biomass", settings.plan.btrigger)
    for i, (kind, value) in enumerate(settings.intermediate_targets):
        if kind in ("catch", "landings") and value:
            weights[f"intermediate.{i}" if i else "intermediate"] = Target("catch", value)
    return weights


def is_out_of_scale(value: float, usual: float, largest: float) -> bool:
    """Return whether a value is so far from a stock's usual and largest ones as to be in another unit."""
    return not usual / _BELOW < value < largest * _ABOVE


def check_sizes(
    settings: AdviceSettings,
    amounts: Mapping[str, float | None],
    biomass: np.ndarray,
    catch: np.ndarray,
) -> None:
    """Refuse a weight that is far out of scale with the stock's yearly biomass or catch.

    `amounts` has the TAC and the previous advice by their keys.
    """
    biomass, catch = biomass[biomass > 0], catch[catch > 0]
    if not (settings.check_units and biomass.size and catch.size):
        return
    past = {"biomass": biomass, "catch": catch}
    usual = {"biomass": np.median(biomass), "catch": catch[-_RECENT_YEARS:].min()}
    lines = [
        f"advice.{name}: it is {value:,.10g}, but the stock's {kind} has been from "
        f"{number(past[kind].min())} to {number(past[kind].max())}."
        for name, (kind, value) in _weights(settings, amounts).items()
        if is_out_of_scale(value, usual[kind], past[kind].max())
    ]
    if lines:
        remedy = (
            "Nothing is converted, so give every weight in the unit of the stock's catch. If they "
            "are, set check_units = false."
        )
        raise InputError("\n".join([*lines, remedy]))


def check_recruitment(settings: AdviceSettings, estimates: np.ndarray) -> None:
    """Refuse a number of recruits that is far out of scale with their yearly estimates."""
    given = settings.future_recruitment
    if not (settings.check_units and isinstance(given, float)):
        return
    if is_out_of_scale(given, estimates.min(), estimates.max()):
        raise InputError(
            f"advice.future_recruitment: it is {given:,.10g}, but the estimates are from "
            f"{number(estimates.min())} to {number(estimates.max())}. Give it in the unit of the numbers "
            "at age, which is often thousands."
        )
