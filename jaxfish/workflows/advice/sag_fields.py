"""The stock's fields in the XML file of the standard graphs, from the sheet and from the study."""

from collections.abc import Mapping

from jaxfish.files import JsonObject
from jaxfish.inference.verdict import listed
from jaxfish.management.advice.sag_fields import REQUIRED
from jaxfish.workflows.advice.context import Context
from jaxfish.workflows.advice.units import USUAL_UNIT, standard_unit

_POINTS = {
    "btrigger": "MSYBtrigger",
    "fmsy": "FMSY",
    "blim": "Blim",
    "bpa": "Bpa",
    "flim": "Flim",
    "fpa": "Fpa",
}


def fields(context: Context, of_model: Mapping[str, str]) -> JsonObject:
    """Return the fields. Those in the study's table `advice.sag` override the rest."""
    unit = "t" if standard_unit(context.unit) == USUAL_UNIT else context.unit
    plan, ratios = context.settings.plan, context.ratios
    known: JsonObject = {
        "AssessmentYear": context.year - 1,
        "StockCategory": 2 if ratios else 1,
        **{name: context.points.get(key) for key, name in _POINTS.items()},
        "BMGT": plan and plan.btrigger,
        "FMGT": plan and plan.f,
        "Fage": context.f_ages or None,
        "CatchesLandingsUnits": unit,
        "RecruitmentAge": context.at_age and int(context.at_age.ages[0]),
        "FishingPressureDescription": context.f_name if ratios else None,
        "StockSizeDescription": context.stock_name,
        "StockSizeUnits": None if ratios else unit,
        "Purpose": "Advice",
    }
    return (
        {name: x for name, x in known.items() if x is not None}
        | dict(of_model)
        | context.settings.sag
    )


def notes(stated: Mapping[str, object]) -> list[str]:
    """Return a note if the file lacks a field that ICES requires."""
    if lacking := [name for name in REQUIRED if name not in stated]:
        return [f"Before sag.xml can be uploaded, the table advice.sag needs {listed(lacking)}."]
    return []
