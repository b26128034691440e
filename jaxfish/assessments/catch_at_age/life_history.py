"""Assemble natural mortality, weight and fecundity, each from the biology table or from a setting."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.assessments.catch_at_age.arrays import AgedStock
from jaxfish.assessments.catch_at_age.fleet_setup import FleetOrSurvey
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.assessments.naming import refuse_all
from jaxfish.data.checks import spans
from jaxfish.data.schedules import weight_of
from jaxfish.population import growth, ogives
from jaxfish.settings.biology import Ogive

YearAge = Float[np.ndarray, "year age"]


class BiologyAtAge(NamedTuple):
    """The biological schedules that the model uses, by year and age."""

    m: YearAge
    weight: YearAge  # the stock weight at the start of the year
    fecundity: YearAge
    fleet_weight: Float[np.ndarray, "year fleet age"]


def _from_settings(ages: np.ndarray, settings: CatchAtAgeSettings) -> dict[str, np.ndarray]:
    """Return each schedule that a setting gives, by age."""
    schedules = {}
    if (curve := settings.growth) is not None:
        length = growth.von_bertalanffy(ages, curve.linf, curve.k, curve.t0)
        schedules["weight"] = growth.weight_at_length(length, curve.a, curve.b)
    for name in ("m", "maturity"):
        value = getattr(settings, name)
        if isinstance(value, Ogive):  # Recruits of age 0 are spawned in that same year.
            value = ogives.logistic(ages, value.a50, value.slope) * (ages > 0)
        if value is not None:
            schedules[name] = np.asarray(value)
    return schedules


def _source_faults(stock: AgedStock, settings: CatchAtAgeSettings) -> Iterator[tuple[str, str]]:
    """Yield the setting and the cause for each schedule that is given twice, wrongly or not at all."""
    ages, in_table = stock.ages, stock.schedules.keys()
    if settings.growth is not None and settings.growth.t0 > ages[0]:
        yield "growth.t0", f"it gives fish of age {ages[0]} a negative length."
    for name, setting in ("m", "m"), ("weight", "growth"), ("maturity", "maturity"):
        value = getattr(settings, setting)
        if isinstance(value, list) and len(value) != len(ages):
            yield name, f"it has {len(value)} values, but the model has ages {spans(ages)}."
        if value is not None and name in in_table:
            yield (
                setting,
                f"the biology table gives {name} too. Keep the one that the fit should use.",
            )
        is_needed = name != "maturity" or "fecundity" not in in_table
        if value is None and name not in in_table and is_needed:
            yield (
                setting,
                f"the model needs {name} at age. Set {setting}, or give biology a {name} column.",
            )
    rivals = in_table & {"maturity", "ssb_weight"}
    if settings.maturity is not None:
        rivals.add("maturity")
    if "fecundity" in in_table and rivals:
        yield (
            "biology",
            f"fecundity takes the place of {' and '.join(sorted(rivals))}. Keep the one that SSB "
            "should come from.",
        )


def _value_faults(
    stock: AgedStock, all_fleets: tuple[FleetOrSurvey, ...], fecundity: YearAge, weights: np.ndarray
) -> Iterator[tuple[str, str]]:
    if (barren := ~fecundity[:, 1:].any(1)).any():
        years = spans(stock.years[barren])
        yield "maturity", f"no fish older than the recruits can spawn in {years}."
    if stock.ages[0] == 0 and fecundity[:, 0].any():
        yield "maturity", "fish of age 0 cannot spawn: they are that year's recruits."
    for x, weight in zip(all_fleets, weights.swapaxes(0, 1), strict=True):
        if (x.in_weight or x.samples_in_weight) and (empty := ~weight[:, x.ages].any(1)).any():
            yield f"series.{x.name}", f"all its weights are 0 in {spans(stock.years[empty])}."


def join(
    stock: AgedStock, all_fleets: tuple[FleetOrSurvey, ...], settings: CatchAtAgeSettings
) -> BiologyAtAge:
    """Return the schedules. One that is given twice, or not at all, is refused."""
    refuse_all(_source_faults(stock, settings))
    known = {name: schedule.values for name, schedule in stock.schedules.items()}
    for name, values in _from_settings(stock.ages, settings).items():
        known[name] = np.broadcast_to(values, (len(stock.years), len(stock.ages)))
    fecundity = known.get("fecundity")
    if fecundity is None:
        fecundity = known["maturity"] * known.get("ssb_weight", known["weight"])
    schedules = [stock.weights(x.name) for x in all_fleets]
    weights = np.stack([known["weight"] if x is None else x.values for x in schedules], 1)
    refuse_all(_value_faults(stock, all_fleets, fecundity, weights))
    return BiologyAtAge(known["m"], known["weight"], settings.female_fraction * fecundity, weights)


def notes(stock: AgedStock, all_fleets: tuple[FleetOrSurvey, ...]) -> Iterator[str]:
    """Yield a note for each column of weights that no fleet or survey takes."""
    weighed = [
        x for x in all_fleets if x.is_fleet or x.in_weight or (x.sampled and x.samples_in_weight)
    ]
    taken = [stock.weights(x.name) for x in weighed]
    of_surveys = {weight_of(x.name) for x in all_fleets if not x.is_fleet}
    for name, schedule in stock.schedules.items():
        if any(schedule is x for x in taken):
            continue
        if name == "catch_weight":
            yield (
                f"The biology's {schedule.title} is not used, since every fleet has weights of its "
                "own. If it is for the yield in reference points, call it yield_weight."
            )
        elif name in of_surveys:
            yield f"The biology's {schedule.title} is not used, since that survey is in numbers."
