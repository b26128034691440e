"""Build a scenario's operating model from a life history, a fishery, a fit or the user's function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.projection import Horizon
from jaxfish.errors import InputError
from jaxfish.inference import plausible
from jaxfish.inference.fit import Fit
from jaxfish.inference.posterior.result import Posterior
from jaxfish.management.life_history import RANGED, Episodes, LifeHistory
from jaxfish.management.loop import user_part
from jaxfish.management.mixed.settings import MixedSettings
from jaxfish.management.observation import ObservationModel, ObservationPrior, Sampling
from jaxfish.management.operating_setup import OperatingSetup
from jaxfish.management.population import Outcome, Population
from jaxfish.management.settings import ObservationSettings, PopulationSettings, ScenarioSettings
from jaxfish.population.proxies import MSY_POINTS, point_names_of
from jaxfish.population.recruitment import curve_of
from jaxfish.study.scenarios import Scenario, model_behind
from jaxfish.study.study import Study
from jaxfish.workflows.fit import assess
from jaxfish.workflows.fit.tabulate import StockTables
from jaxfish.workflows.mse import length_samples, mixed


@dataclasses.dataclass
class FitCache:
    """The fits that scenarios share.

    Attributes:
        answers: Each study's problem, fit or posterior, and tables, by the identity of the study.
        chains: The posteriors that `assess.answers` can reuse.
    """

    answers: dict[int, tuple[AssessmentProblem, Fit | Posterior, StockTables]] = dataclasses.field(
        default_factory=dict
    )
    chains: dict[str, Posterior] = dataclasses.field(default_factory=dict)


def _observation(given: object) -> ObservationModel | ObservationPrior:
    if not isinstance(given, ObservationSettings):
        return user_part(given)
    ranges = {
        x: np.array(getattr(given, x)) for x in ("catch_cv", "index_cv", "index_power", "aged")
    }
    return Sampling(
        **ranges, catch_bias_cv=given.catch_bias_cv, most_aged=int(np.ceil(given.aged[1]))
    )


def _from_life_history(stock: PopulationSettings, settings: ScenarioSettings) -> OperatingSetup:
    effort = np.interp(stock.years, *np.array(stock.effort).T)
    selectivity = stock.at_age(stock.selectivity)
    ranges: dict[str, Any] = {name: np.array(getattr(stock, name) or (1.0, 1.0)) for name in RANGED}
    model = LifeHistory(
        weight=stock.weight(stock.length()),
        maturity=stock.at_age(stock.maturity),
        selectivity=selectivity / selectivity.max(),
        effort=effort / effort.max(),
        r0=stock.r0,
        **ranges,
        episodes=Episodes(**dict(stock.episodes)),
        max_f=settings.max_f,
        curve=curve_of(stock.recruitment),
        curve_values={**stock.recruitment_values},
        catch_equation=stock.catch_equation,
        plus_group=stock.plus_group,
    )
    observation, first = _observation(settings.observation), int(stock.years[0])
    return OperatingSetup(model, observation, first, len(effort), [stock.name], ["survey"])


def _from_mixed(scenario: Scenario, years: int) -> OperatingSetup:
    fishery, surveys = scenario.settings.population, scenario.settings.observation
    series, start = [*surveys.series], len(fishery.span)
    condition_history = mixed.operating_model(
        fishery, series, scenario.settings.max_f, scenario.recorded
    )
    observation = mixed.observation(fishery, surveys, years)
    lapsed = np.asarray(np.isnan(observation.log_sds[start:]).all((0, 2))) & [
        x.every is None for x in surveys.series.values()
    ]
    notes = ["The history is stylised. Set history to a folder with the recorded one."]
    return OperatingSetup(
        condition_history.model, observation, fishery.years[0], start, [*fishery.stocks], series,
        notes=() if scenario.recorded else (*notes,),
        lapsed=(*np.array(series)[lapsed].tolist(),),
        labels=[x.labels for x in fishery.stocks.values()],
        q=mixed.fleet_setting(fishery, series, "q"),
    )  # fmt: skip


def _from_function(
    model: Callable[[jax.Array], object], settings: ScenarioSettings
) -> OperatingSetup:
    returned = jax.eval_shape(lambda key: model(key), jax.random.key(0))
    kinds = Population, Outcome
    if not (
        isinstance(returned, tuple) and len(returned) == 2 and all(map(isinstance, returned, kinds))
    ):
        raise InputError(
            "population: it should return a Population, and the Outcome of past years."
        )
    if returned[1].abundance.ndim != returned[1].catch.ndim + 1 or returned[1].catch.ndim not in (
        1,
        2,
    ):
        raise InputError(
            "population: its past catch should be by year, and its abundance by year and series; "
            "each then by stock, if there are several."
        )
    start, series, *stocks = returned[1].abundance.shape
    names = {}
    for name, word, count in ("stocks", "stock", sum(stocks) or 1), ("series", "survey", series):
        usual = [f"{word}{i + 1}" for i in range(count)] if count > 1 else [word]
        names[name] = [*map(str, getattr(model, name, usual))]
        if len(set(names[name])) != count:
            raise InputError(f"population.{name}: it needs {count} different names.")
    first = int(getattr(model, "first_year", 1))
    observation = _observation(settings.observation)
    return OperatingSetup(
        user_part(model), observation, first, start, names["stocks"], names["series"]
    )


def _from_fit(
    answer: tuple[AssessmentProblem, Fit | Posterior, StockTables],
    study: Study,
    scenario: Scenario,
    years: int,
) -> OperatingSetup:
    (case, fit, tables), settings = answer, scenario.settings
    projection, distribution = study.spec.projection(), plausible.plausible(fit)
    horizon = Horizon(years, settings.max_f, is_assessed=bool(scenario.assessors))
    setup = projection.operating_model(case, distribution.problem, study.settings, horizon)
    notes = [
        f"{name} had lapsed, so it is not observed in the projection." for name in setup.lapsed
    ]
    point_names = ssb, f = point_names_of(study.settings)
    if point_names != MSY_POINTS:
        notes.append(
            f"The reference points of this operating model are {ssb} and {f}. Every rule, metric and "
            "trajectory whose key has bmsy or fmsy in it uses them."
        )
    problems = [
        *(f"Operating model: {x}" for x in tables.record["problems"]),
        *projection.cautions(distribution),
    ]
    if not fit.converged:
        problems.insert(
            0, "The operating model's own fit did not converge, so nothing here is reliable."
        )
    if settings.observation is not None:
        setup = dataclasses.replace(setup, observation=user_part(settings.observation))
    return dataclasses.replace(
        setup,
        unknowns=distribution,
        converged=fit.converged,
        problems=tuple(problems),
        notes=(*tables.notes, *notes),
        point_names=point_names,
    )


def _without_lengths(
    scenario: Scenario, years: int, fits: FitCache, seed: int, workers: int | None
) -> OperatingSetup:
    settings, study = scenario.settings, scenario.study
    if study is not None:
        study.spec.projection().check_for_loop(study.settings, is_simulated=False)
        if id(study) not in fits.answers:
            (fits.answers[id(study)],) = assess.answers(study, workers, seed, fits.chains)
        return _from_fit(fits.answers[id(study)], study, scenario, years)
    if isinstance(settings.population, MixedSettings):
        return _from_mixed(scenario, years)
    if spec := model_behind(settings.population):
        return spec.projection().stated_operating_model(settings, bool(scenario.assessors))
    if isinstance(settings.population, PopulationSettings):
        return _from_life_history(settings.population, settings)
    return _from_function(settings.population, settings)


def operating(
    scenario: Scenario, years: int, fits: FitCache, seed: int, workers: int | None
) -> OperatingSetup:
    """Return a scenario's operating model for a projection of `years` years.

    `fits` caches each study's fit, so that scenarios that share a study fit it only once.
    """
    setup = _without_lengths(scenario, years, fits, seed, workers)
    if scenario.length_samples is None:
        idle = "No procedure of this run reads lengths, so length_samples has no effect."
        has_table = scenario.settings.length_samples is not None
        return dataclasses.replace(setup, notes=(*setup.notes, idle)) if has_table else setup
    fit = fits.answers[id(scenario.study)][1] if scenario.study else None
    return length_samples.added(setup, scenario, fit)
