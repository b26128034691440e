"""Write the XML file that a user uploads to ICES's database of standard graphs (SAG)."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from jaxfish.management.advice.sag_fields import FIELDS, WITH_FORECAST
from jaxfish.results.sheet import printable

if TYPE_CHECKING:
    import pandas as pd

_PROLOGUE = (
    "<?xml version='1.0' encoding='utf-8' standalone='no'?>\n"
    "<?xml-stylesheet type='text/xsl' href='StandrdGraphsStyle.xsl'?>\n"  # ICES spells it so.
)
_SCHEMA = {
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:noNamespaceSchemaLocation": "ICES_Standard_Graphs.xsd",
}
_YEARLY = {
    "Year": "year",
    "Low_Recruitment": "recruitment_lower",
    "Recruitment": "recruitment",
    "High_Recruitment": "recruitment_upper",
    "Low_StockSize": "biomass_lower",
    "StockSize": "biomass",
    "High_StockSize": "biomass_upper",
    "Catches": "catch",
    "Landings": "landings",
    "Discards": "discards",
    "Low_FishingPressure": "f_lower",
    "FishingPressure": "f",
    "High_FishingPressure": "f_upper",
}
_FIGURES, _FIGURES_OF_FIELDS = 4, 10


def _text(value: object, figures: int) -> str:
    """Return a value without an exponent. A number keeps these figures, and all before its decimal point."""
    if isinstance(value, str):
        return printable(value)
    number = float(value)  # type: ignore[arg-type]
    if not math.isfinite(number):
        return ""
    decimals = max(figures - 1 - math.floor(math.log10(abs(number) or 1)), 0)
    text = f"{number:.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def xml(fields: Mapping[str, object], series: "pd.DataFrame", warning: str) -> bytes:
    """Return the file for these fields of the stock and this summary table.

    Any `warning` is jaxfish's own text, and becomes a comment at the top of the file.
    """
    root = ElementTree.Element("Assessment", _SCHEMA)
    for name in filter(fields.__contains__, FIELDS):
        ElementTree.SubElement(root, name).text = _text(fields[name], _FIGURES_OF_FIELDS)
    if "is_forecast" in series and not fields.get(WITH_FORECAST):
        series = series[~series["is_forecast"]]
    columns = {name: x for name, x in _YEARLY.items() if x in series and series[x].notna().any()}
    for row in series.to_dict("records"):
        year = ElementTree.SubElement(root, "Fish_Data")
        for name, column in columns.items():
            ElementTree.SubElement(year, name).text = _text(row[column], _FIGURES)
    ElementTree.indent(root, "")
    comment = f"<!-- {warning} -->\n" if warning else ""
    body = ElementTree.tostring(root, "unicode", short_empty_elements=False)
    return f"{_PROLOGUE}{comment}{body}\n".encode()
