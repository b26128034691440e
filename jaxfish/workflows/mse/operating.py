"""Build a scenario's operating model from a life history, a fishery, a fit or the user's function."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.length.model import LengthModel
from jaxfish.assessments.length.seasonal.settings import SeasonalSettings
from jaxfish.assessments.production.settings import ProductionSettings
from jaxfish.assessments.two_component.design import SURVEYS
from jaxfish.assessments.two_component.model import TwoComponent
from jaxfish.assessments.two_component.projection import ComponentSurveys, FittedComponents
from jaxfish.backend.compiler import UserFunction
from jaxfish.errors import InputError
from jaxfish.inference import plausible
from jaxfish.inference.problem import Problem
from jaxfish.management.fitted.assessment import build_projection_inputs
from jaxfish.management.fitted.operating import Fitted, FittedObservation
from jaxfish.management.life_history import RANGED, Episodes, LifeHistory
from jaxfish.management.mixed.settings import MixedSettings
from jaxfish.management.observation import Sampling
from jaxfish.management.population import Outcome, Population
from jaxfish.management.settings import ObservationSettings, PopulationSettings, ScenarioSettings
from jaxfish.population.proxies import MSY_POINTS, point_names_of
from jaxfish.study.scenarios import Scenario
from jaxfish.study.study import Study
from jaxfish.workflows.fit import assess
from jaxfish.workflows.mse import mixed, seasonal


def checked_draws(
    unknowns: plausible.NormalApproximation | plausible.StoredDraws,
    seed: int,
    replicates: Sequence[int],
    stock: str,
) -> list[plausible.ReplicateDraw]:
    """Return each replicate's parameters and states, or raise an error if one could not be drawn."""
    draws = unknowns.draws(seed, replicates)
    if not all(x.found for x in draws):
        raise InputError(
            f"{stock}: in each of {plausible.ATTEMPTS} draws about the fit, the stock could not supply its "
            'recorded catch. Set method = "nuts".'
        )
    return draws


@dataclasses.dataclass(frozen=True)
class OperatingSetup:
    """An operating model with its observation model, its labels and its warnings.

    Attributes:
        first_year: The first year of the history.
        start: The number of years in the history.
        unknowns: The distribution of parameters and states, if the model is a fitted assessment.
        converged: Whether that assessment converged.
        lapsed: The series that are not observed in the projection.
        labels: The labels of each stock in a mixed fishery.
        q: A mixed fishery's true catchabilities, by series and stock.
        measured: The length sampling, if the stocks are structured by length.
        point_names: The names of the biomass and F reference points by which status is measured.
    """

    model: Any
    observation: Any
    first_year: int
    start: int
    stocks: list[str]
    series: list[str]
    unknowns: plausible.NormalApproximation | plausible.StoredDraws | None = None
    converged: bool = True
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    lapsed: tuple[str, ...] = ()
    labels: Sequence[dict[str, str]] = ()
    q: Any = None
    seasons: int = 1
    measured: seasonal.LengthSampling | None = None
    point_names: tuple[str, str] = MSY_POINTS

    def drawn(self, seed: int, replicates: Sequence[int]) -> tuple[list[Any], np.ndarray]:
        """Return each replicate's model, and the number of times that it had to be redrawn."""
        if self.unknowns is None:
            return [self.model] * len(replicates), np.zeros(len(replicates), int)
        draws = checked_draws(self.unknowns, seed, replicates, self.stocks[0])
        models = [dataclasses.replace(self.model, theta=x.theta, latent=x.latent) for x in draws]
        return models, np.array([x.redraws for x in draws])

    def check_alike(self, case: AssessmentProblem) -> None:
        """Refuse an assessment whose observations are not laid out as this model's are."""
        given, theirs = self.model.problem.columns, case.starts[0].columns
        if (case.years[0], len(case.years)) != (self.first_year, self.start):
            raise InputError("assessment: it must cover the same years as the operating model.")
        for name in (x for x in case.starts[0].model.observed if x in theirs and x != "log_catch"):
            if name not in given or given[name].shape[1:] != theirs[name].shape[1:]:
                raise InputError(
                    f"assessment: its {name} would not be laid out as the operating model's is. "
                    "Give both the same ages and series."
                )


def _observation(given: Any) -> Any:
    if not isinstance(given, ObservationSettings):
        return UserFunction(given)
    ranges = {
        x: np.array(getattr(given, x)) for x in ("catch_cv", "index_cv", "index_power", "aged")
    }
    return Sampling(
        **ranges, catch_bias_cv=given.catch_bias_cv, most_aged=int(np.ceil(given.aged[1]))
    )


def _from_life_history(stock: PopulationSettings, settings: ScenarioSettings) -> OperatingSetup:
    effort = np.interp(stock.years, *np.array(stock.effort).T)
    selectivity = stock.at_age(stock.selectivity)
    ranges: dict[str, Any] = {name: np.array(getattr(stock, name)) for name in RANGED}
    model = LifeHistory(
        weight=stock.weight(stock.length()),
        maturity=stock.at_age(stock.maturity),
        selectivity=selectivity / selectivity.max(),
        effort=effort / effort.max(),
        r0=stock.r0,
        **ranges,
        episodes=Episodes(**dict(stock.episodes)),
        max_f=settings.max_f,
        recruitment=stock.recruitment,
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
    lapsed = np.isnan(observation.log_sds[start:]).all((0, 2)) & [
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


def _from_seasonal(scenario: Scenario) -> OperatingSetup:
    fishery, settings = scenario.settings.population, scenario.settings
    model, observation, measured = seasonal.stated(settings, bool(scenario.assessors))
    return OperatingSetup(
        model, observation, fishery.years[0], len(fishery.span), [*fishery.stocks],
        [*settings.observation.series], seasons=fishery.seasons, measured=measured,
    )  # fmt: skip


def _from_function(model: Any, settings: ScenarioSettings) -> OperatingSetup:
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
        UserFunction(model), observation, first, start, names["stocks"], names["series"]
    )


def _as_fitted(
    case: AssessmentProblem, problem: Problem, max_f: float, years: int
) -> tuple[Fitted, FittedObservation, list[str], list[str]]:
    """Return a fit's operating model, its observation model, its series and those that have lapsed."""
    projection = build_projection_inputs(case, None, max_f)
    observation = FittedObservation.of(problem, projection, years)
    series = projection.series_of(case)
    due = {name: x.reshape(years, -1) if x.ndim == 1 else x for name, x in observation.due.items()}
    lapsed = [
        name
        for name, column, place in series
        if not projection.cells(due[column], column, place).any()
    ]
    model = Fitted(problem, projection, len(case.years))
    return model, observation, [name for name, _, _ in series], lapsed


def _as_components(
    case: AssessmentProblem, problem: Problem, settings: Any, max_f: float
) -> tuple[Any, ...]:
    """Return a two-component fit's operating model, observation model, series and lapsed series (none)."""
    surveys = [
        problem.columns[x][: len(case.years)] for x in ("log_november", "log_recruit_survey")
    ]
    model = FittedComponents(problem, settings.future.catch_split, max_f, len(case.years))
    return model, ComponentSurveys(np.exp(np.stack(surveys, 1))), [*SURVEYS], []


def fitted_parts(
    case: AssessmentProblem,
    problem: Problem,
    study: Study,
    max_f: float,
    years: int,
    assessed: bool,
) -> tuple[Any, ...]:
    """Turn a fitted assessment into an operating model.

    `years` is the length of the projection, and `assessed` says whether any procedure fits an assessment.

    Returns:
        The operating model, its observation model, the names of its series, the names of those that have
        lapsed, and the length sampling, which is None unless the model is structured by length.
    """
    if isinstance(problem.model, LengthModel):
        return seasonal.fitted(case, problem, max_f, assessed)
    if isinstance(problem.model, TwoComponent):
        return *_as_components(case, problem, study.settings, max_f), None
    return *_as_fitted(case, problem, max_f, years), None


def cautions(unknowns: plausible.NormalApproximation | plausible.StoredDraws) -> Iterator[str]:
    """Yield a warning if draws about the mode are known to mislead for this model."""
    model = unknowns.problem.model if isinstance(unknowns, plausible.NormalApproximation) else None
    if isinstance(model, LengthModel) and not getattr(unknowns, "linear", False):
        yield (
            "Operating model: draws about the mode of a length model must supply the recorded catch, "
            'so they are often larger than its fit, and the risks too low. Set method = "nuts".'
        )
    if isinstance(model, TwoComponent):
        yield (
            "Operating model: these are draws about the mode, which is a poor guide to this model's "
            'posterior. For advice, set method = "nuts".'
        )


def _from_fit(
    answer: tuple[AssessmentProblem, Any, Any], study: Study, scenario: Scenario, years: int
) -> OperatingSetup:
    (case, fit, verdict), settings = answer, scenario.settings
    distribution = plausible.plausible(fit)
    parts = fitted_parts(
        case, distribution.problem, study, settings.max_f, years, bool(scenario.assessors)
    )
    model, observation, series, lapsed, measured = parts
    stocks = (
        [*case.labels["log_november"][0]] if isinstance(model, FittedComponents) else [case.stock]
    )
    notes = [f"{name} had lapsed, so it is not observed in the projection." for name in lapsed]
    point_names = ssb, f = point_names_of(study.settings)
    if point_names != MSY_POINTS:
        notes.append(
            f"The reference points of this operating model are {ssb} and {f}. Every rule, metric and "
            "trajectory whose key has bmsy or fmsy in it uses them."
        )
    problems = [
        *(f"Operating model: {x}" for x in verdict.record["problems"]),
        *cautions(distribution),
    ]
    if not fit.converged:
        problems.insert(
            0, "The operating model's own fit did not converge, so nothing here is reliable."
        )
    return OperatingSetup(
        model,
        observation if settings.observation is None else UserFunction(settings.observation),
        int(case.years[0]),
        len(case.years),
        stocks,
        series,
        distribution,
        fit.converged,
        tuple(problems),
        (*verdict.notes, *notes),
        tuple(lapsed),
        seasons=len(observation.surveyed) if measured else 1,
        measured=measured,
        point_names=point_names,
    )


def refuse_panel_keys(settings: Any, names: Sequence[str]) -> None:
    """Refuse any of the named settings that is not at its default in a production model.

    The loop can follow them only in an assessment of several stocks.
    """
    for name in names if isinstance(settings, ProductionSettings | ContinuousSettings) else ():
        if getattr(settings, name, None) != getattr(type(settings)(), name, None):
            raise InputError(
                f"{name}: in the loop, this is only for an assessment of several stocks."
            )


def operating(
    scenario: Scenario, years: int, fits: dict[Any, Any], seed: int, workers: int | None
) -> OperatingSetup:
    """Return a scenario's operating model for a projection of `years` years.

    `fits` caches each study's fit, so that scenarios that share a study fit it only once.
    """
    settings, study = scenario.settings, scenario.study
    if study is not None:
        refuse_panel_keys(study.settings, ("integrate", "process_years"))
        if id(study) not in fits:
            (fits[id(study)],) = assess.answers(study, workers, seed, fits.setdefault("chains", {}))
        return _from_fit(fits[id(study)], study, scenario, years)
    if isinstance(settings.population, MixedSettings):
        return _from_mixed(scenario, years)
    if isinstance(settings.population, SeasonalSettings):
        return _from_seasonal(scenario)
    if isinstance(settings.population, PopulationSettings):
        return _from_life_history(settings.population, settings)
    return _from_function(settings.population, settings)
