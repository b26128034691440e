"""Take the surveys and length samples that had not yet begun out of a retrospective peel."""

from jaxfish.assessments.late_series import Peel, Renaming, pass_on_selectivity, surviving, without
from jaxfish.assessments.length.inputs import LengthInputs
from jaxfish.assessments.length.settings import LengthSettings
from jaxfish.data.checks import fold


def remove(peel: Peel[LengthSettings, LengthInputs]) -> Renaming:
    """Remove the late series from the peel, and return the new names of the parameters' elements."""
    inputs = peel.full_stock
    stock = inputs.stock
    no_index = peel.late_indices({x.name: x.year for x in stock.indices})
    kept = {fold(x.name) for x in stock.indices} - no_index
    kept |= {fold(name) for name, x in inputs.samples.items() if not peel.is_late(x.years)}
    gone = {*map(fold, inputs.gears[1:])} - kept
    heirs = pass_on_selectivity(peel.settings.get("series", {}), gone)
    peel.settings["series"] = without(peel.settings.get("series", {}), gone)
    curves = {x: heirs.get(fold(x)) if fold(x) in gone else x for x in inputs.curves}
    indexed = surviving([x.name for x in stock.indices], no_index)
    return {"l50": curves, "width": curves, "q": indexed, "extra_sd": indexed}
