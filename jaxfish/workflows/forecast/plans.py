"""A forecast's settings as they apply to one model: its defaults, its options and its fleets."""

from collections.abc import Iterator

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.data.checks import fold
from jaxfish.errors import InputError
from jaxfish.management.targets import NEEDING_POINTS, NEEDING_SPR, STANDARD, ForecastSettings
from jaxfish.results.status import StatusBasis
from jaxfish.settings.common import unknown
from jaxfish.study.study import Study
from jaxfish.workflows.forecast.checks import all_plans
from jaxfish.workflows.forecast.replicates import Plan

_CONSTANT_CATCHES = 11
_HIGHEST_MULTIPLE = 5  # of BMSY, that a trigger can plausibly be


def with_defaults(settings: ForecastSettings, study: Study) -> ForecastSettings:
    """Return the settings with the defaults of this model."""
    model, spec = study.settings, study.spec
    recruitment = spec.projection().usual_future_recruitment(model)
    defaults: dict[str, object] = {
        "future_recruitment": settings.future_recruitment or recruitment,
        "replicates": 1 if settings.deterministic else settings.replicates or spec.usual_forecasts,
    }
    if settings.deterministic:  # It has no probabilities to fill a Kobe matrix with.
        defaults["catches"] = []
    return settings.model_copy(update=defaults)


def options(settings: ForecastSettings, basis: StatusBasis, has_points: bool) -> dict[str, Plan]:
    """Return the standard options that this model can have, and then the study's."""
    for name, plan in all_plans(settings).items():
        if not has_points and any(NEEDING_POINTS & x.keys() for x in plan):
            raise InputError(
                f"forecast, {name}: this target needs FMSY and BMSY, which this fit does not have."
            )
    standard: dict[str, Plan] = {}
    for name, plan in STANDARD.items():
        if has_points or not NEEDING_POINTS & plan[0].keys():
            standard[name] = plan
        if name == "FMSY" and basis.fishing in NEEDING_SPR:
            standard[basis.fishing_point] = [{basis.fishing: 1.0}]
    return standard | settings.options


def unit_slips(settings: ForecastSettings, stock_point: str) -> Iterator[str]:
    """Yield a problem for each setting of the advice rule that looks to be in the wrong unit."""
    if settings.percentile < 1:
        yield (
            f"percentile is {settings.percentile:g}, which is far out in the tail. For SPiCT's fractile "
            f"of that size, set percentile = {100 * settings.percentile:g}."
        )
    if (
        max(settings.trigger, settings.safeguard.limit if settings.safeguard else 0)
        > _HIGHEST_MULTIPLE
    ):
        yield (
            f"The advice rule's trigger and limits are multiples of {stock_point}, but one is over "
            f"{_HIGHEST_MULTIPLE}. If it is a weight, divide it by {stock_point}."
        )


def shares(settings: ForecastSettings, case: AssessmentProblem) -> np.ndarray | None:
    """Return each fleet's share of the catch in the model's order of fleets, if any are set."""
    if settings.shares is None:
        return None
    fleets = case.labels["log_catch"][0]
    for name in settings.shares:
        if fold(name) not in map(fold, fleets):
            raise InputError(f"forecast.shares: {unknown('fleet', name, fleets)}")
    given = {fold(name): x for name, x in settings.shares.items()}
    return np.array([given.get(fold(x), 0.0) for x in fleets]) / sum(given.values())


def constant_catches(centre: float) -> list[float]:
    """Return the catches of the Kobe matrix, from none to about twice this one, in round steps."""
    if not 0 < centre < np.inf:
        return [0.0]
    power = 10 ** np.floor(np.log10(centre / 5))
    step = power * min((1, 2, 2.5, 4, 5, 10), key=lambda x: abs(np.log(x * power * 5 / centre)))
    return [float(f"{step * i:.6g}") for i in range(_CONSTANT_CATCHES)]
