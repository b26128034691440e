"""Open a study for `advice`, and check its table `advice` against the model without importing JAX."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path

from jaxfish.errors import InputError
from jaxfish.management.advice.settings import AdviceSettings
from jaxfish.management.advice.timeline import Timeline
from jaxfish.management.targets import RECRUITMENT_METHODS, ForecastSettings
from jaxfish.settings.arguments import folded
from jaxfish.settings.common import Keys, validate
from jaxfish.study.overrides import Overrides
from jaxfish.study.study import Study
from jaxfish.workflows.advice import previous, units
from jaxfish.workflows.advice.previous import EarlierAdvice
from jaxfish.workflows.forecast import checks as forecast_checks
from jaxfish.workflows.task import Place, Task, open_task

_OF_CATEGORY_1 = "plan", "below_blim", "ssb_for_rule"
_OF_CATEGORY_2 = "percentile", "trigger", "limit"
_OF_OWN_FORECAST = {
    "biology_years": "Its biology is the mean of the model's reference_years.",
    "selectivity_years": "Its selectivity is the model's own.",
    "recruitment_years": "Use future_recruitment, with recent_years in the table forecast.",
    "replace_last_recruitment": "It starts from all the fit's estimates.",
}


_SHARED_KEYS = "future_recruitment", "recent_years", "shares", "max_f"
# Each key is an assumption in the table `forecast`, without any ".years". Its value is the advice's own key.
_COUNTERPARTS = {
    "intermediate": "intermediate",
    "ave": "biology_years",
    "rec": "recruitment_years",
    "overwriteselyears": "selectivity_years",
    "percentile": "percentile",
    "trigger": "trigger",
    "limit": "limit",
}


@dataclasses.dataclass(frozen=True)
class AdviceTask(Task[AdviceSettings]):
    """A study with its table `advice`, and the advice of the earlier years."""

    earlier: EarlierAdvice

    def resolved(self) -> Keys:
        """Return every setting. The output keeps what it needs of `previous`, and so stands for it."""
        keys = super().resolved()
        if "previous" in keys["advice"]:
            keys["advice"]["previous"] = ".."
        return keys


def is_category_2(settings: AdviceSettings, study: Study) -> bool:
    """Return whether the advice rests on the model's own reference points, and not on agreed ones."""
    if settings.rule is not None:
        return settings.rule == "category_2"
    return not settings.stated_points and (study.spec.has_production_curve or not study.stocks)


def own_timeline(settings: AdviceSettings, study: Study) -> Timeline | None:
    """Return the years of the model's own short-term forecast, or None if the usual forecast serves."""
    if is_category_2(settings, study) or not study.stocks:
        return None
    return study.spec.advice_timeline(study.stocks[0], study.settings, settings)


def shared_settings(study: Study) -> ForecastSettings:
    """Return the settings in the table `forecast` that the usual forecast keeps when it serves `advice`."""
    stated = study.given.tasks.get("forecast", {})
    shared = {name: x for name, x in stated.items() if name in _SHARED_KEYS}
    return validate(ForecastSettings, shared, f"{study.given.file}, forecast")


def unfollowed_settings(settings: AdviceSettings, study: Study) -> Iterator[str]:
    """Yield a caution for each assumption in the table `forecast` for which the advice takes its default."""
    for key in study.given.tasks.get("forecast", {}):
        name = _COUNTERPARTS.get(folded(key).removesuffix(".years"))
        is_relevant = name not in _OF_CATEGORY_2 or is_category_2(settings, study)
        if name and is_relevant and getattr(settings, name) is None:
            yield (
                f"The advice does not follow the table forecast. To state {name} for it, use the "
                "table advice."
            )


def _stated(settings: AdviceSettings, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if getattr(settings, name) is not None]


def _rule_faults(settings: AdviceSettings, study: Study) -> Iterator[tuple[str, str]]:
    kinds = {target.kind for _, target in settings.stated_options()}
    if is_category_2(settings, study):
        for name in *settings.stated_points, *_stated(settings, _OF_CATEGORY_1):
            yield name, "this is for category 1. Category 2 takes the model's own reference points."
        for kind in kinds & {"f", "biomass"}:
            yield "options", f"in category 2, give f_fmsy or b_bmsy in place of {kind}."
        if settings.deterministic and settings.percentile != 50:
            yield "deterministic", "the rule takes a percentile of the catch, which needs a spread."
        if study.spec.has_scenarios and study.settings.method == "mle":
            for name in _stated(settings, ("deterministic", "replicates")):
                yield name, "SPiCT's rule uses the delta method, so this would have no effect."
        points = settings.relative_points
        if points.get("blim", 0.0) >= points["btrigger"]:
            yield "limit", f"it must be below trigger, which is {points['btrigger']:g} times BMSY."
        return
    for name in (x for x in ("fmsy", "btrigger") if x not in settings.points):
        yield name, "the rule needs this agreed point. jaxfish refpoints can estimate it."
    for name in _stated(settings, _OF_CATEGORY_2):
        yield (
            name,
            "this is for category 2. Category 1 takes btrigger and blim, and the median catch.",
        )
    if "b_bmsy" in kinds:
        yield "options", "category 1 has no BMSY. Give the SSB itself, as biomass."
    if settings.below_blim and settings.blim is None:
        yield "below_blim", "this needs blim."


def _usual_forecast_faults(settings: AdviceSettings, study: Study) -> Iterator[tuple[str, str]]:
    for name in _stated(settings, (*_OF_OWN_FORECAST,)):
        yield name, f"this fit gets the usual forecast, and not SAM's. {_OF_OWN_FORECAST[name]}"
    if settings.future_recruitment is not None and not study.spec.has_recruitment_deviations:
        yield "future_recruitment", f"this would have no effect on {study.model_name}."
    elif settings.future_recruitment not in (None, *RECRUITMENT_METHODS):
        yield "future_recruitment", f"for this fit it is one of {', '.join(RECRUITMENT_METHODS)}."
    if settings.deterministic and study.settings.method == "nuts":
        yield "deterministic", 'this projects the mode, so set method = "mle".'


def check(settings: AdviceSettings, study: Study) -> None:
    """Refuse the settings that do not suit the rule, the model or the stock's unit."""
    faults = [*_rule_faults(settings, study), *units.named_unit_faults(settings, study)]
    if not faults and own_timeline(settings, study) is None:
        faults += _usual_forecast_faults(settings, study)
        forecast_checks.check(shared_settings(study), study)
    if faults:
        raise InputError("\n".join(f"advice.{name}: {cause}" for name, cause in faults))


def earlier_advice(place: str | None, folder: Path | None, overrides: Overrides) -> EarlierAdvice:
    """Read `previous`. A study file's path starts at its folder, and an override's at the working one."""
    tables = (
        x for layer in overrides for x in (layer, layer.get("advice")) if isinstance(x, Mapping)
    )
    is_override = any("previous" in table for table in tables)
    return previous.find(place, Path() if is_override or folder is None else folder)


def open_advice(study: Place, overrides: Overrides) -> AdviceTask:
    """Open and check a study of one stock for `advice`."""
    task = open_task("advice", study, overrides)
    check(task.settings, task.study)
    earlier = earlier_advice(task.settings.previous, task.study.given.folder, overrides)
    return AdviceTask(task.verb, task.study, task.settings, task.saved, earlier)
