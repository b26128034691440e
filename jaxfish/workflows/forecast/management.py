"""The management scenarios that a forecast adds to its options, as SPiCT's `manage` gives them."""

from typing import NamedTuple

import pandas as pd

from jaxfish.assessments.delta_method import has_delta_method
from jaxfish.assessments.projection import Assessed
from jaxfish.errors import InputError
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.management.manage_settings import ManageSettings
from jaxfish.management.targets import ForecastSettings
from jaxfish.results.saving import ForecastBasis
from jaxfish.study.study import Study


class Managed(NamedTuple):
    """The table of scenarios, which may be empty, and what the user should know of it."""

    table: pd.DataFrame
    problems: list[str]


def wanted(settings: ForecastSettings, study: Study) -> ManageSettings | None:
    """Return the scenarios that a forecast is to have, once they have been checked.

    Unless it says otherwise, a study that has the table of SPiCT's settings gets the standard ones.
    """
    manage, projection = settings.manage, study.spec.projection()
    can_manage = has_delta_method(projection) and study.settings.method == "mle"
    if manage is None and can_manage and getattr(study.settings, study.spec.peer_table or "", None):
        manage = ManageSettings()
    if manage is None or not manage.every_scenario():
        return None
    if not has_delta_method(projection):
        raise InputError(
            f"forecast.manage: SPiCT's scenarios need its model, and not {study.spec.name}. "
            "Give the targets in forecast.options."
        )
    if not can_manage:
        raise InputError('forecast.manage: the scenarios are at the mode, so set method = "mle".')
    projection.check_management(Assessed(study.settings, study.stocks), manage)
    return manage


def managed(manage: ManageSettings | None, study: Study, fit: ForecastBasis) -> Managed:
    """Return the outcomes of the scenarios that are `wanted`."""
    projection = study.spec.projection()
    if manage is None or not has_delta_method(projection):
        return Managed(pd.DataFrame(), [])
    if not isinstance(fit.unknowns, NormalApproximation):
        return Managed(pd.DataFrame(), ["The fit has no standard errors, so it has no scenarios."])
    rows = projection.managed(Assessed(study.settings, study.stocks), fit.unknowns, manage)
    names: dict[object, list[str]] = {}
    for row in (x for x in rows if x["remark"]):
        names.setdefault(row["remark"], []).append(str(row["scenario"]))
    problems = [f"{', '.join(each)}: {remark}" for remark, each in names.items()]
    return Managed(pd.DataFrame(rows), problems)
