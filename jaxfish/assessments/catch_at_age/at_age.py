"""A fit of the catch-at-age model as a `StockAtAge`."""

import jax.numpy as jnp
import numpy as np

from jaxfish.assessments.catch_at_age.inputs import CatchAtAgeInputs
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.inference.fit import Answer
from jaxfish.population.fishing import Baranov
from jaxfish.population.stock_at_age import StockAtAge, mean_over_fleets


def _series(inputs: CatchAtAgeInputs, fit: Answer, name: str) -> np.ndarray:
    return np.asarray(fit.get("series", name).estimate)[: len(inputs.stock.years)]


def _caught(inputs: CatchAtAgeInputs, fit: Answer, m: np.ndarray) -> np.ndarray:
    """Return the numbers caught by year, fleet and age, which are in proportion to each fleet's F at age."""
    fleets = [(i, x) for i, x in enumerate(inputs.all_fleets) if x.is_fleet]
    curves = np.asarray(fit.get("estimates", "selectivity").estimate)
    selectivity = np.stack([curves[inputs.curves.used[:, i]] * x.ages for i, x in fleets], 1)
    numbers, f = (_series(inputs, fit, name) for name in ("_numbers", "_f_at_age"))
    per_unit_f = (
        selectivity
        * (numbers * np.asarray(Baranov().exposure(jnp.asarray(f), jnp.asarray(m))))[:, None]
    )
    in_weight = np.array([x.in_weight for _, x in fleets])[:, None]
    in_own_units = (
        per_unit_f * np.where(in_weight, inputs.life.fleet_weight[:, : len(fleets)], 1.0)
    ).sum(2)
    return per_unit_f * (_series(inputs, fit, "_catch") / in_own_units)[..., None]


def _natural_mortality(inputs: CatchAtAgeInputs, fit: Answer) -> np.ndarray:
    return inputs.life.m * np.asarray(fit.get("estimates", "m_multiplier").estimate)


def catch_in_weight(inputs: CatchAtAgeInputs, fit: Answer) -> np.ndarray:
    """Return each year's recorded catch. A catch in numbers is weighed at the fitted age composition."""
    caught, recorded = _caught(inputs, fit, _natural_mortality(inputs, fit)), inputs.stock.catch
    count, numbers = caught.shape[1], caught.sum(2)
    mean_weight = (caught * inputs.life.fleet_weight[:, :count]).sum(2) / np.where(
        numbers > 0, numbers, 1
    )
    in_weight = np.array([x.in_weight for x in inputs.all_fleets if x.is_fleet])
    return (recorded * np.where(in_weight, 1.0, mean_weight)).sum(1)


def stock_at_age(inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings, fit: Answer) -> StockAtAge:
    """Return the estimates and the biology. Maturity is the fecundity per unit of stock weight."""
    life, m = inputs.life, _natural_mortality(inputs, fit)
    caught, before_spawning = (
        _caught(inputs, fit, m),
        np.full(m.shape, settings.spawning_time or 0.0),
    )
    biology = {
        "m": m,
        "maturity": life.fecundity / np.where(life.weight > 0, life.weight, np.inf),
        "weight": life.weight,
        "catch_weight": mean_over_fleets(life.fleet_weight[:, : caught.shape[1]], caught),
        "f_before_spawning": before_spawning,
        "m_before_spawning": before_spawning,
    }
    years = inputs.stock.years
    return StockAtAge(
        years,
        inputs.stock.ages,
        _series(inputs, fit, "_numbers"),
        _series(inputs, fit, "_f_at_age"),
        biology,
        settings.f_ages,
        settings.plus_group,
        int(years[-1]),
        tuple(years[~inputs.deviates].tolist()),
    )
