"""The stock's fields in the XML file of ICES's standard graphs, as a study may state them."""

from collections.abc import Mapping
from typing import Annotated

import pydantic

from jaxfish.settings.common import unknown
from jaxfish.settings.fields import Flag, Number

_NAMED = """StockCode AssessmentComponent AssessmentYear StockCategory MSYBtrigger FMSY MSYBesc Fcap Blim Bpa
    Flim Fpa BMGT_lower BMGT BMGT_upper BMGTrange_low BMGTrange_high FMGTrange_low FMGTrange_high FMGT_lower
    FMGT FMGT_upper HRMGT Fage Flength CatchesLandingsUnits RecruitmentAge RecruitmentLength
    RecruitmentDescription RecruitmentUnits FishingPressureDescription FishingPressureUnits
    StockSizeDescription StockSizeUnits ConfidenceIntervalDefinition NameSystemProducedFile"""
FIELDS = (
    *_NAMED.split(),
    *(f"CustomLimit{part}{i}" for i in range(1, 6) for part in ("Value", "Name", "Notes")),
    *(f"CustomSeries{part}{i}" for i in range(1, 21) for part in ("Name", "Units")),
    *("ContactPerson", "Purpose", "ModelType", "ModelName"),
)
"""The elements that describe the stock, in the order in which they are written."""
REQUIRED = "StockCode", "StockCategory", "ContactPerson", "ModelType", "ModelName"
WITH_FORECAST = "with_forecast"
"""The key by which the file also gets the years whose stock size comes from the forecast."""
_PURPOSES = "Advice", "Bench", "InitAdvice"
_FROM_POINTS = "MSYBtrigger", "FMSY", "Blim", "Bpa", "Flim", "Fpa"


def _checked(given: object) -> object:
    """Return the fields under ICES's spelling of their names, which a study may give in any case."""
    if not isinstance(given, Mapping):
        return given
    spellings = {x.casefold().replace("_", ""): x for x in (*FIELDS, WITH_FORECAST)}
    fields = {}
    for key, value in given.items():
        if (name := spellings.get(str(key).casefold().replace("_", ""))) is None:
            raise ValueError(unknown("field", str(key), [*REQUIRED, *_NAMED.split(), "Purpose"]))
        if name in _FROM_POINTS:
            raise ValueError(f"{name} is taken from the agreed points, so remove it here")
        if isinstance(value, bool) != (name == WITH_FORECAST):
            kind = "true or false" if name == WITH_FORECAST else "text or a number"
            raise ValueError(f"{name} should be {kind}")
        if name == "Purpose" and value not in _PURPOSES:
            raise ValueError(f"Purpose should be one of {', '.join(_PURPOSES)}")
        fields[name] = value
    return fields


SagFields = Annotated[
    dict[str, Flag | pydantic.StrictInt | Number | str], pydantic.BeforeValidator(_checked)
]
