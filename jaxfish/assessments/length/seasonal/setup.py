"""Build an operating model from a seasonal fishery's settings or a fit of the length model."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.length import inputs
from jaxfish.assessments.length.model import LengthModel
from jaxfish.assessments.length.seasonal.assessed import LengthProjectionInputs
from jaxfish.assessments.length.seasonal.kalman import Kalman
from jaxfish.assessments.length.seasonal.observation import Schedule
from jaxfish.assessments.length.seasonal.operating import (
    FromFit,
    SeasonalInputs,
    Shared,
    condition_history,
)
from jaxfish.assessments.length.seasonal.population import SeasonalOptions, SeasonalStock
from jaxfish.assessments.length.seasonal.settings import (
    FISHERY,
    SeasonalSettings,
    SeasonalSurveys,
    StockSettings,
)
from jaxfish.backend.programs import Program
from jaxfish.errors import InputError
from jaxfish.inference.problem import Problem
from jaxfish.management.estimators import Estimator
from jaxfish.management.operating_setup import OperatingSetup
from jaxfish.management.settings import ScenarioSettings

_CONDITIONED = Program(condition_history, "the fishery's history and reference points")
# A fitted survey or sample continues in the seasons that it had in this many final years.
RECENT = 2


class LengthSampling(NamedTuple):
    """The length sampling of a seasonal operating model.

    Attributes:
        gears: The fleets and surveys that have length samples.
        history: The simulated catches, indices and length samples, or None for a fitted model. Each has
            time steps on its first axis and stocks on its last.
    """

    gears: list[str]
    history: PyTree[np.ndarray] = None


@dataclasses.dataclass(frozen=True)
class SeasonalSetup(OperatingSetup):
    """A seasonal operating model, with its length sampling."""

    sampling: LengthSampling = dataclasses.field(kw_only=True)

    by_season: ClassVar[bool] = True

    @property
    def shares_history(self) -> bool:
        """Whether all replicates have one history, as they do if the stocks' values are stated."""
        return isinstance(self.model, Shared)

    def estimators(self) -> Mapping[str, Callable[..., Estimator]]:
        """Return the maker of the Kalman filter, which needs the schedule of the surveys."""
        return {"kalman": partial(kalman, self.observation)}


def _member(
    stock: StockSettings, fishery: SeasonalSettings, surveys: SeasonalSurveys
) -> SeasonalStock:
    bins, gears = inputs.Bins.of(stock.labels, fishery.length_labels), [*stock.gears]
    biology, growth = inputs.biology(bins, stock.weight, stock.maturity), stock.growth
    model = LengthModel(
        edges=bins.edges,
        about=bins.about,
        sizes=bins.sizes,
        weight=biology["weight"],
        fecundity=biology["weight"] * biology["maturity"],
        max_harvest=np.nan,  # Only a fit uses this and the next two.
        catch_sd=np.nan,
        spreads=np.full(2, np.nan),
        initial_scale=1.0,
        centred=1.0,
        seasons=fishery.seasons,
        lag=fishery.recruit_lag or fishery.seasons,
        passes=0,
        shrinks=growth.shrinks,
        from_unfished=fishery.reference == "unfished",
        fished=gears.index(FISHERY),
        indexed=(),
        sampled=(),
    )
    l50, l95 = np.array([x.lengths for x in stock.gears.values()]).T
    p = stock.model_dump(include={"m", "sigma_r", "recruit_length", "recruit_sd", "initial_f"})
    p |= {"linf": growth.linf, "k": growth.k, "growth_cv": growth.cv, "growth_sd": growth.sd}
    p |= {
        "R0": stock.r0,
        "steepness": stock.kappa / (4 + stock.kappa),
        "l50": l50,
        "width": l95 - l50,
    }
    p["season_deviation"] = np.array(stock.season_deviations or [0.0] * fishery.seasons)
    p["q"], p["extra_sd"] = np.array(
        [[(x := stock.gears[name]).q, x.log_sd] for name in surveys.series]
    ).T
    sampled = (None if x == FISHERY else gears.index(x) for x in surveys.sizes)
    return SeasonalStock(model, p, (*enumerate(map(gears.index, surveys.series)),), (*sampled,))


def _stated(settings: ScenarioSettings) -> SeasonalInputs:
    fishery, surveys = settings.population, settings.observation
    seasons, rho = np.arange(1, fishery.seasons + 1), surveys.autocorrelation
    due = {name: seasons == x.season for name, x in surveys.series.items()}
    sizes = [size * (due[x] if x != FISHERY else seasons > 0) for x, size in surveys.sizes.items()]
    bins = max(len(x.labels) for x in fishery.stocks.values())
    schedule = Schedule(
        np.array([*due.values()]).T, np.array(sizes).T if sizes else None, None, bins
    )
    innovation = 1.0 if surveys.errors == "printed" else (1 - rho**2) ** 0.5
    options = SeasonalOptions(
        settings.max_f, rho, innovation, surveys.shared, fishery.catch_equation == "printed"
    )
    f = []
    for stock in fishery.stocks.values():
        shares = np.array(stock.season_shares or [1.0] * fishery.seasons)
        f.append(
            np.outer(
                np.interp(fishery.span, *np.array(stock.f_fmsy).T), shares / shares.mean()
            ).ravel()
        )
    members = (_member(x, fishery, surveys) for x in fishery.stocks.values())
    return SeasonalInputs((*members,), options, schedule, np.array(f).T, fishery.seed)


def stated(settings: ScenarioSettings, assessed: bool) -> SeasonalSetup:
    """Return a seasonal fishery's operating model, conditioned on its history of fishing.

    Lengths are sampled in the projection only if the stocks are `assessed`.
    """
    fishery, surveys, given = settings.population, settings.observation, _stated(settings)
    (solution,) = _CONDITIONED.map([given], workers=1)
    for name, fmsy in zip(fishery.stocks, solution["points"]["fmsy"], strict=True):
        if not fmsy > 0:
            raise InputError(
                f"population.stocks.{name}: no F gives it a greatest yield. Check its kappa, maturity "
                "and fishery gear."
            )
    years = np.repeat(fishery.span, fishery.seasons)[:, None, None]
    begun = np.array([x.since for x in surveys.series.values()])[:, None]
    index, lengths = (
        np.where(years >= begun, solution["data"]["index"], np.nan),
        solution["data"].get("lengths"),
    )
    schedule = dataclasses.replace(
        given.schedule, index=index, sizes=given.schedule.sizes if assessed else None
    )
    if assessed and lengths is None:
        raise InputError("observation.sample_size: the length assessment needs length samples.")
    return SeasonalSetup(
        Shared.of(given, solution),
        schedule,
        fishery.years[0],
        len(fishery.span),
        [*fishery.stocks],
        [*surveys.series],
        seasons=fishery.seasons,
        sampling=LengthSampling([*surveys.sizes], (solution["data"]["catch"], index, lengths)),
    )


def _length_model(problem: Problem) -> LengthModel:
    assert isinstance(problem.model, LengthModel)
    return problem.model


def slots_of(case: AssessmentProblem, column: str, names: list[str]) -> tuple[tuple[int, int], ...]:
    """Return, for each slot of an observation column, its position in `names` and its season."""
    model = _length_model(case.starts[0])
    slots = model.indexed if column == "log_index" else model.sampled
    pairs = zip(case.labels[column][0], slots, strict=True)
    return tuple((names.index(name), x.season) for name, x in pairs)


def index_curves(case: AssessmentProblem, series: list[str]) -> tuple[tuple[int, int], ...]:
    """Return the positions of each series' catchability and selectivity curve in the model."""
    slots = dict(
        zip(case.labels["log_index"][0], _length_model(case.starts[0]).indexed, strict=True)
    )
    return tuple((slots[x].gear, slots[x].curve) for x in series)


def fitted(
    case: AssessmentProblem, problem: Problem, max_f: float, assessed: bool
) -> SeasonalSetup:
    """Turn a fit of the length model into an operating model. Lengths are sampled only if `assessed`."""
    model = _length_model(problem)
    years, row = len(case.years), LengthProjectionInputs.latest(case)
    series, gears = ([*dict.fromkeys(case.labels[x][0])] for x in ("log_index", "lengths"))
    index, known_sd = np.full((years, model.seasons, len(series)), np.nan), np.zeros(len(series))
    for slot, (i, season) in enumerate(slots_of(case, "log_index", series)):
        index[:, season, i] = np.exp(problem.columns["log_index"][:years, slot])
        known_sd[model.indexed[slot].gear] = row["index_sd"][slot]
    sizes, curves = np.zeros((model.seasons, len(gears))), {}
    continuing = np.isfinite(problem.columns["lengths"][years - RECENT : years]).all(2).any(0)
    for slot, (i, season) in enumerate(slots_of(case, "lengths", gears)):
        sizes[season, i] = continuing[slot] * row["sample_size"][slot]
        curves[i] = model.sampled[slot].curve if model.sampled[slot].gear else None
    surveyed = np.isfinite(index[-RECENT:]).any(axis=0)
    schedule = Schedule(
        surveyed, sizes if assessed else None, index.reshape(-1, len(series), 1), len(model.sizes)
    )
    member = SeasonalStock(
        model, {}, index_curves(case, series), tuple(curves[i] for i in range(len(gears)))
    )
    lapsed = [name for name, seasons in zip(series, surveyed.T, strict=True) if not seasons.any()]
    return SeasonalSetup(
        FromFit(problem, member, known_sd, SeasonalOptions(max_f), years),
        schedule,
        int(case.years[0]),
        years,
        [case.stock],
        series,
        lapsed=tuple(lapsed),
        seasons=model.seasons,
        sampling=LengthSampling(gears),
    )


def kalman(schedule: object, **arguments: float) -> Kalman:
    """Return the Kalman filter estimator for this survey schedule.

    Each season uses the most recent survey, or the mean of those that were made in the same season.
    """
    due = getattr(schedule, "surveyed", np.zeros(1))
    if not due.any():
        raise InputError(
            "estimator: kalman needs a survey that goes on, and the built-in observation."
        )
    made = np.flatnonzero(due.any(1))
    latest = due[made[np.searchsorted(made, np.arange(len(due)), "right") - 1]]
    return Kalman(**arguments, latest=latest / latest.sum(1, keepdims=True))
