"""Natural mortality, weight and fecundity, each from the biology table or from a setting."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.assessments.catch_at_age.gear import Gear
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings, Ogive
from jaxfish.assessments.naming import Misfit
from jaxfish.biology import growth, ogives
from jaxfish.data.aged import AgedStock
from jaxfish.data.checks import spans

YearAge = Float[np.ndarray, "year age"]


class LifeHistory(NamedTuple):
    """The schedules that the model runs on."""

    m: YearAge
    weight: YearAge  # of the stock, at the start of the year
    fecundity: YearAge
    gear_weight: Float[np.ndarray, "year gear age"]


def _from_settings(
    ages: np.ndarray, settings: CatchAtAgeSettings
) -> dict[str, tuple[str, np.ndarray]]:
    """Each schedule that a setting gives, with that setting's name."""
    found = {}
    if (curve := settings.growth) is not None:
        if curve.t0 > ages[0]:
            raise Misfit("growth.t0", f"it gives fish of age {ages[0]} a negative length.")
        length = growth.von_bertalanffy(ages, curve.linf, curve.k, curve.t0)
        found["weight"] = "growth", growth.weight_at_length(length, curve.a, curve.b)
    for name in ("m", "maturity"):
        value = getattr(settings, name)
        if isinstance(value, Ogive):  # recruits of age 0 are spawned in that same year
            value = ogives.logistic(ages, value.a50, value.slope) * (ages > 0)
        elif isinstance(value, list) and len(value) != len(ages):
            raise Misfit(name, f"it has {len(value)} values, but the model has ages {spans(ages)}.")
        if value is not None:
            found[name] = name, np.asarray(value)
    return found


def join(stock: AgedStock, gears: tuple[Gear, ...], settings: CatchAtAgeSettings) -> LifeHistory:
    """The schedules. One that is given twice, or not at all, is refused."""
    known = {name: schedule.values for name, schedule in stock.schedules.items()}
    for name, (setting, values) in _from_settings(stock.ages, settings).items():
        if name in known:
            raise Misfit(setting, f"the biology table gives {name} too. Keep one.")
        known[name] = np.broadcast_to(values, (len(stock.years), len(stock.ages)))
    if "fecundity" in known and (rivals := known.keys() & {"maturity", "ssb_weight"}):
        raise Misfit(
            "biology", f"fecundity takes the place of {' and '.join(sorted(rivals))}. Keep one."
        )
    for name, setting in ("m", "m"), ("weight", "growth"), ("maturity", "maturity"):
        if name not in known and not (name == "maturity" and "fecundity" in known):
            raise Misfit(
                setting,
                f"the model needs {name} at age. Set {setting}, or give biology a {name} column.",
            )
    fecundity = known.get("fecundity")
    if fecundity is None:
        fecundity = known["maturity"] * known.get("ssb_weight", known["weight"])
    if (barren := ~fecundity[:, 1:].any(1)).any():
        raise Misfit(
            "maturity",
            f"no fish older than the recruits can spawn in {spans(stock.years[barren])}.",
        )
    if stock.ages[0] == 0 and fecundity[:, 0].any():
        raise Misfit("maturity", "fish of age 0 cannot spawn: they are that year's recruits.")
    own = [stock.weights(x.name) for x in gears]
    weights = np.stack([known["weight"] if x is None else x.values for x in own], 1)
    for x, weight in zip(gears, weights.swapaxes(0, 1), strict=True):
        if (x.in_weight or x.samples_in_weight) and (empty := ~weight[:, x.ages].any(1)).any():
            raise Misfit(
                f"series.{x.name}", f"all its weights are 0 in {spans(stock.years[empty])}."
            )
    return LifeHistory(known["m"], known["weight"], settings.female_fraction * fecundity, weights)
