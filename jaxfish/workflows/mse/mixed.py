"""Build a mixed fishery's operating model from its settings and its history."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxfish.backend.programs import Program
from jaxfish.data.history import Recorded
from jaxfish.errors import InputError
from jaxfish.inference.hierarchy.panel import stacked
from jaxfish.management.mixed.fishery import Optimum, Stocks
from jaxfish.management.mixed.history import History, Past, condition_history
from jaxfish.management.mixed.settings import (
    AREA,
    MixedSettings,
    MixedStockSettings,
    SurveySettings,
)
from jaxfish.management.mixed.surveys import Surveys
from jaxfish.management.population import Points
from jaxfish.population import growth
from jaxfish.population.ages import Recruitment, TwoSexDynamics
from jaxfish.population.equilibrium import Fishery
from jaxfish.population.fishing import Baranov
from jaxfish.population.recruitment import StockRecruit, curve_of

_CONDITIONED = Program(condition_history, "the fishery's history and reference points")


class ConditionedFishery(NamedTuple):
    """A conditioned operating model, with its deterministic biomass and catch by year and stock."""

    model: History
    biomass: np.ndarray
    catch: np.ndarray


def _fishery(
    stock: MixedStockSettings, ages: int, fleet: str, curve: str | StockRecruit
) -> Fishery:
    """Return one stock's dynamics, with a placeholder for R0.

    R0 is solved from the unfished biomass when the model is conditioned.
    """
    weight = growth.weight_at_length(stock.lengths(ages), *stock.weight)
    m = np.repeat([stock.female.m, stock.male.m], ages)
    dynamics = TwoSexDynamics(Baranov(), m, (weight * stock.mature(ages)).ravel())  # type: ignore[arg-type]
    values = stock.recruitment_values(curve)
    recruitment = Recruitment(curve_of(curve), values, stock.unfished, 1.0)  # type: ignore[arg-type]
    return Fishery(dynamics, recruitment, stock.selectivity(fleet, ages).ravel(), weight.ravel())  # type: ignore[arg-type]


def fleet_setting(fishery: MixedSettings, fleets: list[str], field: str) -> np.ndarray:
    """Return the setting `field` by fleet and stock, with NaN where a stock lacks it."""
    stocks = fishery.stocks.values()
    return np.array([[getattr(x.gears.get(g), field, None) for x in stocks] for g in fleets], float)


def _unconditioned(
    fishery: MixedSettings, series: list[str], max_f: float, recorded: Recorded | None
) -> History:
    every, years = [*fishery.stocks.values()], fishery.span
    ages, fleets = (
        max(x.oldest for x in every),
        sorted(fishery.fleets, key=fishery.fleets.__getitem__),
    )

    def selectivity(fleets: list[str]) -> np.ndarray:
        return np.array([[x.selectivity(name, ages).ravel() for x in every] for name in fleets])

    fisheries = stacked([_fishery(x, ages, fleets[-1], fishery.recruitment) for x in every])
    q = np.nan_to_num(fleet_setting(fishery, series, "q"))
    places = np.array([[x.labels[AREA] == area for x in every] for area in fishery.areas], float)
    catchability = np.array([x.catchability for x in every])
    surveyed = q[..., None] * selectivity(series) * fisheries.weight
    stocks = Stocks(fisheries, surveyed, catchability, places, fishery.sigma_r, max_f)

    fishing = np.searchsorted([fishery.fleets[x] for x in fleets], years, "right") - 1
    deviations = np.zeros((len(years), len(every)))
    if recorded is not None:
        deviations[:-1] = recorded.deviations[1:]
    random = 1.0 * (years + 1 >= min(fishery.random_from or np.inf, years[-1] + 1))
    outlines = [np.array(fishery.effort.get(x, [(0, 0.0)])).T for x in fishery.areas]
    effort = np.array([np.interp(years, *x) for x in outlines]).T
    past = Past(np.eye(len(fleets))[fishing], deviations, random)
    f = effort @ places * catchability
    return History(stocks, selectivity(fleets), past, f, None, None, effort[-1])  # type: ignore[arg-type]


def operating_model(
    fishery: MixedSettings, series: list[str], max_f: float, recorded: Recorded | None
) -> ConditionedFishery:
    """Condition the operating model on the recorded catch, or else on effort and any last biomass.

    Raises:
        InputError: If the stocks cannot have had this history.
    """
    model, names = _unconditioned(fishery, series, max_f, recorded), [*fishery.stocks]
    wanted = np.array([x.last_biomass or np.nan for x in fishery.stocks.values()])
    case = (model, None, wanted) if recorded is None else (model, recorded.catch, None)
    (solution,) = _CONDITIONED.map([case], workers=1)
    if recorded is not None:
        if len(short := np.argwhere(solution["catch"] < (1 - 1e-6) * recorded.catch)):
            t, i = short[0]
            raise InputError(
                f"{recorded.tables['catch'].source}: {names[i]} cannot supply its catch of "
                f"{fishery.span[t]} within max_f. Check its units, unfished biomass and recruitment."
            )
    else:
        if len(missed := np.flatnonzero(np.abs(solution["biomass"][-1] / wanted - 1) > 1e-6)):
            i = missed[0]
            raise InputError(
                f"population.stocks.{names[i]}.last_biomass: no multiple of its area's effort leads "
                f"to {wanted[i]:g}. Check it, with the unfished biomass and the effort."
            )
    stocks, effort = model.stocks, model.last_effort
    if recorded is not None:
        implied = stocks.places @ (solution["f"][-1] / stocks.catchability) / stocks.places.sum(1)
        effort = implied if recorded.last_effort is None else recorded.last_effort
    recruitment = dataclasses.replace(stocks.fisheries.stock_recruit, **solution["stock_recruit"])
    fisheries = dataclasses.replace(stocks.fisheries, stock_recruit=recruitment)
    model = dataclasses.replace(
        model,
        stocks=dataclasses.replace(stocks, fisheries=fisheries),
        f=solution["f"],
        points=Points(**solution["points"]),
        optimum=Optimum(**solution["optimum"]),
        last_effort=effort,
    )
    return ConditionedFishery(model, solution["biomass"], solution["catch"])


def observation(fishery: MixedSettings, surveys: SurveySettings, years: int) -> Surveys:
    """Return the surveys' observation model, for the history and `years` further years."""
    every = np.arange(fishery.years[0], fishery.years[1] + years + 1)
    areas = [x.labels[AREA] for x in fishery.stocks.values()]
    due = [[schedule.due(x, every) for x in areas] for schedule in surveys.series.values()]
    sds = np.where(due, fleet_setting(fishery, [*surveys.series], "log_sd")[..., None], np.nan)
    phase = np.clip((every - fishery.years[1]) / surveys.phased_years, 0, 1)
    return Surveys(np.moveaxis(sds * (1 + phase * (surveys.future_error - 1)), 2, 0))
