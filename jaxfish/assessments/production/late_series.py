"""Take the indices that had not yet begun out of a retrospective peel."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxfish.assessments.late_series import (
    Peel,
    Renaming,
    surviving,
    without,
)
from jaxfish.data import indices, standard_errors
from jaxfish.data.checks import Faults, fold
from jaxfish.data.tables.table import STOCK, Table, from_rows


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
    if late and "se" in peel.tables:
        peel.tables["se"] = _standard_errors_by_name(
            peel.full_tables["index"], peel.full_tables["se"]
        )
    return dict.fromkeys(("q", "extra_sd", "index_sd", "alpha"), surviving(names, late))


def _standard_errors_by_name(index: Table, se: Table) -> Table:
    """Return JABBA's table in long form, since its columns may be paired with the indices by place."""
    index, se = (dataclasses.replace(x, ledger=dict(x.ledger)) for x in (index, se))
    bare = indices.read(index, Faults())
    paired = standard_errors.with_standard_errors(bare, index, se, Faults())
    rows = [
        (x.line, [x.stock, int(x.time), x.series, x.log_sd])
        for x, before in zip(paired, bare, strict=True)
        if np.isnan(before.log_sd)
    ]
    table = from_rows(se.source, [STOCK, "year", "series", "se"], rows)
    return table.less(0) if se.find(STOCK) is None else table
