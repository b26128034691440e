"""Take the indices that had not yet begun out of a retrospective peel."""

from collections.abc import Mapping

from jaxfish.assessments.late_series import (
    Peel,
    Renaming,
    surviving,
    without,
)
from jaxfish.data.checks import fold


def remove(peel: Peel, added_timing: Mapping[str, float]) -> Renaming:
    """Remove the late indices from the peel, and return the new names of the parameters' elements.

    This serves both production models. `added_timing` has what the setting `timing` has already added to
    the times of each index.
    """
    full, stock = peel.full_settings, peel.full_stock
    shifts = {fold(name): x for name, x in added_timing.items()}
    late = peel.late_indices({x.name: x.time - shifts.get(fold(x.name), 0) for x in stock.indices})
    names = [x.name for x in stock.indices]
    if full.series:
        # A series that the study leaves out can have settings, and may have left the table too.
        mentioned = [*full.timing, *(key.element for _, _, key, _ in full.named() if key.element)]
        names += [x for x in mentioned if fold(x) not in map(fold, full.series)]
        late |= {*map(fold, names[len(stock.indices) :])}
        peel.settings["series"] = [x for x in full.series if fold(x) not in late]
    for settings in peel.settings, *peel.settings.get("stocks", {}).values():
        settings["timing"] = without(settings.get("timing", {}), late)
    return dict.fromkeys(("q", "extra_sd", "index_sd", "alpha"), surviving(names, late))
