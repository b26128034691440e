"""The usual forecast, or SPiCT's delta method, as the short-term forecast behind an advice sheet."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from jaxfish.assessments.delta_method import has_delta_method
from jaxfish.assessments.projection import Assessed, FittedPast
from jaxfish.errors import InputError
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.management.advice.short_term import Assumed, Replicates, ShortTermForecast
from jaxfish.management.advice.timeline import Timeline
from jaxfish.management.forecast.advice_rule import Scenarios
from jaxfish.management.targets import SERIOUS_SHARE, ForecastSettings
from jaxfish.results.saving import ForecastBasis
from jaxfish.results.status import StatusBasis
from jaxfish.study.study import Study
from jaxfish.workflows.advice.task import AdviceTask, shared_settings
from jaxfish.workflows.forecast import plans
from jaxfish.workflows.forecast.replicates import Plan, Projector
from jaxfish.workflows.projection_start import ProjectionStart

_PLANS_AT_ONCE = 20
_HIGHEST_MULTIPLE = 8.0  # No target is sought beyond this multiple of FMSY.
# A lognormal outcome is held as its quantiles at every twentieth of a percentile.
_NORMAL_SCORES = ndtri(np.linspace(0, 1, 2001).clip(1e-5, 1 - 1e-5))
_ONE_SD = 100 * float(ndtr(1.0))
_SCHEDULES = {"Selectivity": "selectivity", "Season": "selectivity"}
_RECRUITMENT = {
    "recent": "It is lognormal, with the mean and SD of the recent estimates about any stock-recruit curve.",
    "autocorrelated": "It follows the stock-recruit curve, with autocorrelated deviations like the fit's.",
    "long_term": "It follows the model's long-term level or curve, with the model's own SD.",
}


def _schedules(study: Study, past: FittedPast) -> dict[str, Assumed]:
    sentences: dict[str, list[str]] = {}
    for x in study.spec.projection().assumed_schedules(study.settings, past):
        sentences.setdefault(_SCHEDULES.get(x.name, "biology"), []).append(x.basis)
    return {name: Assumed(" ".join(x)) for name, x in sentences.items()}


def _intermediate(timeline: Timeline) -> Plan:
    if timeline.last_catch in timeline.intermediate:
        raise InputError(
            f"advice.intermediate: the fit takes the preliminary catch of {timeline.last_catch} as it is. "
            "Change that catch in the data, and remove intermediate."
        )
    return [{kind: value} for kind, value in timeline.intermediate.values()]


class ProjectedShortTerm(ShortTermForecast):
    """The replicates of the usual forecast, which follow the model's own dynamics.

    Args:
        projector: The replicates, with the intermediate years among their settings.
        ratios: The reference points to which F and biomass are relative, or None if they are absolute.
        assumed: The basis of the selectivity and the biology.
    """

    def __init__(
        self, projector: Projector, ratios: StatusBasis | None, assumed: dict[str, Assumed]
    ) -> None:
        self._projector, settings = projector, projector.settings
        self._f, self._biomass = (ratios.fishing, ratios.stock) if ratios else ("f", "biomass")
        self._at, self.is_stochastic = len(projector.intermediate), not settings.deterministic
        self.highest_f = _HIGHEST_MULTIPLE if ratios else settings.max_f
        future = self._future([[{"f_last": 1.0}]])
        self._refuse_missed_targets(future["miss"][:, 0])
        names = {
            "f": self._f,
            "catch": "catch",
            "biomass": self._biomass,
            "recruitment": "recruits",
        }
        self.medians = {
            name: dict(enumerate(np.median(future[x][:, 0], 0).tolist(), projector.start.year))
            for name, x in names.items()
            if x in future
        }
        year = projector.start.year + self._at
        for name, medians in self.medians.items():
            last = year if name == "recruitment" else year - 1
            self.medians[name] = {at: x for at, x in medians.items() if at <= last}
        self.assumed = {**self._recruitment(), **assumed, "method": self._method()}

    def _refuse_missed_targets(self, misses: np.ndarray) -> None:
        for t, target in enumerate(self._projector.intermediate):
            if (share := (misses[:, t] > 0).mean()) > 0.5 and self._projector.basis.converged:
                ((kind, value),) = target.items()
                raise InputError(
                    f"advice.intermediate: the {kind} of {value:,.7g} in {self._projector.start.year + t} "
                    f"cannot be taken in {share:.0%} of the replicates. Check it and its unit."
                )
            if share > SERIOUS_SHARE:
                self.cautions += (
                    f"The target for {self._projector.start.year + t} cannot be taken in {share:.0%} of the "
                    "replicates, which are fished as hard as max_f allows.",
                )

    def _recruitment(self) -> dict[str, Assumed]:
        if "recruitment" not in self.medians:
            return {}
        basis = _RECRUITMENT[self._projector.settings.future_recruitment or "long_term"]
        return {"recruitment": Assumed(basis, ("future_recruitment",))}

    def _method(self) -> Assumed:
        basis = "It projects the model from its estimates, without any error."
        if self.is_stochastic:
            basis = (
                f"Each value is the median of {self._projector.count:,} replicates of the model, which have "
                "the fit's uncertainty and its process error."
            )
        return Assumed(basis, ("deterministic", "replicates"))

    def _future(self, every: Sequence[Plan]) -> dict[str, np.ndarray]:
        chunks = [x.future for x in self._projector.chunks(every, 2, is_shown=False)]
        return {name: np.concatenate([x[name] for x in chunks]) for name in chunks[0]}

    def replicates(self, pairs: Sequence[tuple[float, float]]) -> list[Replicates]:
        """Return the outcomes under each pair of an F for the year of the advice and one for the next."""
        outcomes: list[Replicates] = []
        for first in range(0, len(pairs), _PLANS_AT_ONCE):
            every = [[{self._f: f} for f in pair] for pair in pairs[first : first + _PLANS_AT_ONCE]]
            future, at = self._future(every), self._at
            places = {"f": (self._f, at), "catch": ("catch", at), "biomass": (self._biomass, at)}
            places["next_biomass"] = self._biomass, at + 1
            outcomes += [
                {name: future[x][:, i, t] for name, (x, t) in places.items()}
                for i in range(len(every))
            ]
        return outcomes


class DeltaShortTerm(ShortTermForecast):
    """SPiCT's forecast, in which each outcome is lognormal by the delta method. F and biomass are ratios.

    Args:
        by_year: The scenarios for each year from the first intermediate one to that of the advice.
        timeline: The years of the forecast.
        assumed: The basis of the productivity, and of any season.
    """

    highest_f, is_stochastic = _HIGHEST_MULTIPLE, True

    def __init__(
        self, by_year: Mapping[int, Scenarios], timeline: Timeline, assumed: dict[str, Assumed]
    ) -> None:
        self._scenarios = by_year[timeline.year]
        self.medians = {"f": {}, "catch": {}, "biomass": {}}
        for year, (kind, value) in timeline.intermediate.items():
            f = self.medians["f"][year] = by_year[year + 1].f_fmsy(50)
            taken = by_year[year].catch(f, 50)
            # SPiCT takes a catch as one more observation, so only a gross shortfall is a failure.
            if kind == "catch" and taken < value / 2:
                raise InputError(
                    f"advice.intermediate: the catch of {value:,.7g} in {year} cannot be taken. Check "
                    "it and its unit."
                )
            self.medians["catch"][year] = value if kind == "catch" else taken
            self.medians["biomass"][year] = by_year[year].status(50)
        method = (
            "It is SPiCT's: F is multiplied once, and the distributions come from the delta method."
        )
        self.assumed = {**assumed, "method": Assumed(method)}

    def _outcome(self, f: float) -> Replicates:
        scenarios = self._scenarios

        def quantiles(median: float, one_sd_above: float) -> np.ndarray:
            return median * (one_sd_above / median) ** _NORMAL_SCORES

        catch = (
            np.zeros(1) if f == 0 else quantiles(*(scenarios.catch(f, x) for x in (50, _ONE_SD)))
        )
        return {
            "f": np.array([f]),
            "catch": catch,
            "biomass": np.array([scenarios.status(50)]),
            "next_biomass": quantiles(*(scenarios.next_status(f, x) for x in (50, _ONE_SD))),
        }

    def replicates(self, pairs: Sequence[tuple[float, float]]) -> list[Replicates]:
        """Return the outcomes under each first F. The stock is judged before the second takes effect."""
        return [self._outcome(f) for f, _ in pairs]


def _forecast_settings(task: AdviceTask, timeline: Timeline) -> ForecastSettings:
    settings, shared = task.settings, shared_settings(task.study)
    stated = {
        "future_recruitment": settings.future_recruitment or shared.future_recruitment,
        "replicates": settings.replicates,
        "deterministic": bool(settings.deterministic),
        "intermediate": _intermediate(timeline) or None,
        "years": 2,
    }
    return plans.with_defaults(shared.model_copy(update=stated), task.study)


@contextlib.contextmanager
def usual_forecast(
    task: AdviceTask,
    fit: ForecastBasis,
    start: ProjectionStart,
    timeline: Timeline,
    ratios: StatusBasis | None,
    run: tuple[int, int | None],
) -> Iterator[ShortTermForecast]:
    """Yield the forecast of a model that has none of its own for advice.

    Args:
        task: The study, with its table `advice`.
        fit: Its fit.
        start: The population from which the forecast begins.
        timeline: The years of the forecast.
        ratios: The reference points to which F and biomass are relative, or None if they are absolute.
        run: The seed and the number of workers.
    """
    study, chosen = task.study, _forecast_settings(task, timeline)
    years = fit.case.years[fit.case.years <= timeline.last_catch]
    names = (ratios.stock_point, ratios.fishing_point) if ratios else ("MSY Btrigger", "FMSY")
    assumed = _schedules(study, FittedPast(years, years, chosen, names, study.stocks))
    draws, operating = start.projection.centred(fit.unknowns, start.operating)
    if ratios and isinstance(draws, NormalApproximation) and has_delta_method(start.projection):
        assessed, targets = (
            Assessed(study.settings, study.stocks),
            [*timeline.intermediate.values()],
        )
        by_year = {
            start.year + count: start.projection.scenarios_at_mode(
                assessed, draws, start.year, targets[:count]
            )
            for count in range(len(targets) + 1)
        }
        yield DeltaShortTerm(by_year, timeline, assumed)
        return
    fit, start = fit._replace(unknowns=draws), start._replace(operating=operating)
    shares = plans.shares(chosen, fit.case)
    with contextlib.closing(
        Projector(fit, start, chosen, study.settings.by_spr, shares, *run)
    ) as projector:
        forecast = ProjectedShortTerm(projector, ratios, assumed)
        if forecast.is_stochastic:
            forecast.cautions += (*start.projection.cautions(draws),)
        yield forecast
