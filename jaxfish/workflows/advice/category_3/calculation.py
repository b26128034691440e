"""Apply a category 3 rule, from the previous advice through the stability clause to the landings."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfish.errors import InputError
from jaxfish.management.category_3 import equations
from jaxfish.management.category_3.equations import FORMULAS, Factor
from jaxfish.workflows.advice.category_3 import catch_steps, index_steps, indicators, length_steps
from jaxfish.workflows.advice.category_3.indicators import Indicators
from jaxfish.workflows.advice.category_3.worksheet import STATED, Worksheet

_SYMBOLS = {"previous_advice": "A", "index": "I", "harvest_rate": "H"}
_GROUP = "Advice"


class Calculation(NamedTuple):
    """A rule's outcome. The catches are totals, with any discards that survive, and NaN without an A.

    Attributes:
        sheet: The worksheet, with every step.
        advice: The advised catch.
        unlimited: The same without the stability clause.
        previous: The catch from which the rule started.
        change: The factor by which the rule changes that catch.
        limit: "max_decrease" or "max_increase" if the stability clause set the advice, or else nothing.
        discard_rate: The share of the catch that is discarded, if that is known.
        indicators: The length-based indicators, if the sheet has them.
        tac: The TAC of the interim year, if the study gives it.
    """

    sheet: Worksheet
    advice: float
    unlimited: float
    previous: float
    change: float
    limit: str
    discard_rate: float | None
    indicators: Indicators | None
    tac: float | None = None


def _check_growth(sheet: Worksheet) -> None:
    """Add a caution if ICES would use another rule for a stock with this k."""
    low, high = sheet.formula.growth
    if math.isinf(high) or (k := sheet.settings.k) is None or low <= k < high:
        return
    suited = [
        x.title for x in map(FORMULAS.__getitem__, ("rfb", "chr")) if x.growth[0] <= k < x.growth[1]
    ]
    span = f"from {low:g} to under {high:g}" if low else f"below {high:g}"
    instead = (
        f"ICES would use {suited[0]}." if suited else "None of these rules is for so fast a stock."
    )
    sheet.cautions.append(
        f"k is {k:g}, but {sheet.formula.title} is for stocks with a k {span}. {instead}"
    )


def _multiplier(sheet: Worksheet) -> float:
    formula = sheet.formula
    if (value := sheet.settings.multiplier) is not None:
        basis = STATED
    elif formula.slow_multiplier is None:
        value, basis = formula.multiplier, "It is the rule's default."
    elif (k := sheet.settings.k) is None:
        value, basis = (
            formula.multiplier,
            "k is not given, so it is the lower of the rule's two defaults.",
        )
        sheet.cautions.append(
            f"k is not given, so m is {value:g}. It would be {formula.slow_multiplier:g} for a k "
            f"below {equations.SLOW_GROWTH:g}, and the rule is only for a k below {formula.growth[1]:g}."
        )
    else:
        value, basis = float(formula.multiplier_at(k)), f"It is the default for k = {k:g}."
    return sheet.add(
        "Precautionary multiplier", "multiplier", "m: multiplier", value, "stated", basis
    )


def _limits(sheet: Worksheet) -> tuple[float, float]:
    decrease, increase = sheet.settings.max_decrease, sheet.settings.max_increase
    return (
        sheet.formula.max_decrease if decrease is None else decrease,
        sheet.formula.max_increase if increase is None else increase,
    )


def _stabilised(
    sheet: Worksheet, product: float, previous: float, b: float
) -> tuple[float, str, str]:
    """Return the catch after the stability clause, the limit that set it if any did, and the basis."""
    if not sheet.settings.stability_clause:
        return product, "", "The study switches the clause off."
    decrease, increase = _limits(sheet)
    catch = float(equations.stabilised(product, previous, b, decrease, increase))
    span = f"The limits are -{decrease * 100:g}% and +{increase * 100:g}%"
    if catch != product:
        limit = "max_decrease" if catch > product else "max_increase"
        return catch, limit, f"It is applied. {span}."
    if b < 1 or not previous:
        return catch, "", f"It is not applied, since {'b is below 1' if b < 1 else 'A is zero'}."
    return catch, "", f"It is not needed. {span}."


def _buffer(sheet: Worksheet) -> float:
    """Add the 2 over 3 rule's precautionary buffer."""
    is_applied = sheet.settings.precautionary_buffer
    basis = (
        STATED
        if is_applied is not None
        else "It is not applied unless precautionary_buffer = true."
    )
    value = equations.BUFFER if is_applied else 1.0
    return sheet.add(_GROUP, "buffer", "Precautionary buffer", value, "stated", basis)


def _dead_shares(
    sheet: Worksheet, discard_rate: float | None, previous: float
) -> tuple[float, float]:
    """Return the share of the catch that dies, now and in the previous advice, and add the dead A."""
    if "harvest_rate" not in sheet.formula.factors or not (
        survival := sheet.settings.discard_survival
    ):
        return 1.0, 1.0
    if discard_rate is None:
        sheet.refuse("discard_survival", "this needs discard_rate, or discards in the catch table.")
    rates = sheet.settings.previous_discard_rate, sheet.last_sheet.get("discard_rate"), discard_rate
    earlier = next(x for x in rates if x is not None)
    basis = f"It is for a discard rate of {earlier:.1%}, with {survival * 100:g}% of the discards surviving."
    dead = previous * (1 - earlier * survival)
    sheet.add("Previous advice", "previous_dead_catch", "A as dead catch", dead, "amount", basis)
    return 1 - discard_rate * survival, 1 - earlier * survival


def _factors(sheet: Worksheet, start: float) -> tuple[dict[Factor, float], Indicators | None]:
    """Add the steps of each of the rule's factors. Also return any length-based indicators."""
    steps: dict[Factor, Callable[[Worksheet], float]] = {
        "previous_advice": lambda _: start,
        "r": index_steps.ratio,
        "f": length_steps.ratio,
        "index": index_steps.level,
        "harvest_rate": catch_steps.harvest_rate,
        "b": index_steps.safeguard,
    }
    if not sheet.formula.reads_index:
        values = indicators.calculate(sheet)
        steps["f"] = lambda _: indicators.ratio(sheet, values)
        return {name: steps[name](sheet) for name in sheet.formula.factors}, values
    index_steps.check_index(sheet)
    factors = {name: steps[name](sheet) for name in sheet.formula.factors}
    stated = sheet.study.settings
    has_indicators = sheet.lengths is not None and stated.linf and stated.lmat
    return factors, indicators.calculate(sheet) if has_indicators else None


@np.errstate(all="ignore")
def calculate(sheet: Worksheet) -> Calculation:
    """Fill in the worksheet, and return the advice."""
    formula = sheet.formula
    if sheet.lengths is not None:
        length_steps.prepare(sheet)
    _check_growth(sheet)
    sheet.check_for_jump("catch", sheet.catches.catch)
    previous = catch_steps.previous_advice(sheet, is_needed=formula.reads_index)
    start = 1.0 if previous is None else previous  # Without an A, the rule still gives a factor.
    rate, of_rate = (None if previous is None else catch_steps.discard_rate(sheet)) or (None, "")
    dead_share, earlier_dead_share = _dead_shares(sheet, rate, start)
    factors, length_indicators = _factors(sheet, start)

    product = float(formula.product(factors, _multiplier(sheet)))
    if not math.isfinite(product / (dead_share or math.nan)):
        raise InputError(
            f"advice: the data give {formula.title} no finite number. Check their sizes."
        )
    dead_start, of_dead = start * earlier_dead_share, "" if dead_share == 1 else ", in dead catch"
    limited, limit, basis = _stabilised(sheet, product, dead_start, factors.get("b", 1.0))
    if previous is not None:
        symbols = " \u00d7 ".join([*(_SYMBOLS.get(x, x) for x in formula.factors), "m"])
        sheet.add(
            _GROUP, "before_clause", symbols, product, "amount", f"It is the rule's catch{of_dead}."
        )
    else:
        sheet.add(_GROUP, "factor", "f \u00d7 m", product, "ratio", "It is the factor on a catch.")
    factor = limited / dead_start if limit else math.nan
    sheet.add(_GROUP, "clause_factor", "Stability clause: factor on A", factor, "stated", basis)
    scale = (_buffer(sheet) if formula is FORMULAS["two_over_three"] else 1.0) / dead_share
    advice, change = limited * scale, limited * scale / (start or math.nan)
    if previous is None:
        return Calculation(
            sheet, math.nan, math.nan, math.nan, change, limit, None, length_indicators
        )

    basis = sheet.year_basis
    if of_dead:
        sheet.add(
            _GROUP, "dead_catch", "Dead catch", limited, "amount", "It leaves out the survivors."
        )
    sheet.add(
        _GROUP, "advice", f"Catch advice for {years_of_advice(sheet)}", advice, "amount", basis
    )
    if rate is not None:
        sheet.add(_GROUP, "discard_rate", "Discard rate", rate, "probability", of_rate)
        basis = "They are the advice less the discards."
        sheet.add(_GROUP, "landings", "Projected landings", advice * (1 - rate), "amount", basis)
    sheet.add(_GROUP, "advice_change", "% advice change", change - 1, "change", "It is against A.")
    tac = catch_steps.tac(sheet)
    return Calculation(
        sheet, advice, product * scale, previous, change, limit, rate, length_indicators, tac
    )


def years_of_advice(sheet: Worksheet) -> str:
    """Return the years for which the advice holds, in words."""
    first, last = sheet.year, sheet.year + sheet.interval - 1
    return {1: f"{first}", 2: f"{first} and {last}"}.get(sheet.interval, f"{first} to {last}")
