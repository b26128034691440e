"""Refuse the settings of a forecast that a study cannot follow, without importing JAX."""

from typing import TYPE_CHECKING

from jaxfish.assessments.catalogue import MODELS
from jaxfish.errors import InputError
from jaxfish.management.manage_settings import ManageSettings
from jaxfish.management.targets import NEEDING_SPR, ForecastSettings
from jaxfish.study.study import Study

if TYPE_CHECKING:
    from jaxfish.workflows.forecast.replicates import Plan


def all_plans(settings: ForecastSettings) -> "dict[str, Plan]":
    """Return the targets of the study's own options, and those of the intermediate years."""
    return {**settings.options, "intermediate": settings.intermediate or []}


def wanted_scenarios(settings: ForecastSettings, study: Study) -> ManageSettings | None:
    """Return the management scenarios that a forecast is to have, if there are any.

    Unless it says otherwise, a study that has the table of SPiCT's settings gets the standard ones.
    """
    manage, can_manage = (
        settings.manage,
        study.spec.has_scenarios and study.settings.method == "mle",
    )
    if manage is None and can_manage and getattr(study.settings, study.spec.peer_table or "", None):
        return ManageSettings()
    return manage if manage and manage.every_scenario() else None


def _check_scenarios(manage: ManageSettings, study: Study) -> None:
    if not study.spec.has_scenarios:
        raise InputError(
            f"forecast.manage: SPiCT's scenarios need its model, and not {study.spec.name}. "
            "Give the targets in forecast.options."
        )
    if study.settings.method != "mle":
        raise InputError('forecast.manage: the scenarios are at the mode, so set method = "mle".')
    for stock in study.stocks:
        study.spec.scenario_times(stock, study.settings, manage)


def check(settings: ForecastSettings, study: Study) -> None:
    """Refuse the settings that do not suit the study's model, its method or its data."""
    model, spec = study.settings, study.spec
    if settings.shares is not None and not spec.has_fleets:
        names = " or ".join(name for name, other in MODELS.items() if other.has_fleets)
        raise InputError(f"forecast.shares: only {names} has fleets to share the catch among.")
    if settings.future_recruitment and not spec.has_recruitment_deviations:
        names = ", ".join(name for name, x in MODELS.items() if x.has_recruitment_deviations)
        raise InputError(
            f"forecast.future_recruitment: this would have no effect on {spec.name}. It is for {names}."
        )
    if settings.deterministic and model.method == "nuts":
        raise InputError('forecast.deterministic: this projects the mode, so set method = "mle".')
    for name, plan in all_plans(settings).items():
        if not model.by_spr and any(NEEDING_SPR & x.keys() for x in plan):
            raise InputError(
                f'forecast, {name}: f_fspr and b_bspr need an age model with status = "spr".'
            )
    if manage := wanted_scenarios(settings, study):
        _check_scenarios(manage, study)
