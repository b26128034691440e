"""Fit SPiCT's lists and dated settings to a retrospective peel."""

import dataclasses
from collections.abc import Sequence

from jaxfish.assessments.continuous_production.options import Options
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.continuous_production.spict_settings import STATE_PRIORS
from jaxfish.assessments.continuous_production.stock import ContinuousInputs
from jaxfish.assessments.late_series import Peel, Renaming
from jaxfish.assessments.production import late_series
from jaxfish.data import periods
from jaxfish.data.observations import Observations
from jaxfish.settings.common import Keys

# These are the lists that have an entry for each q, or for each SD of the indices.
_LISTS = {"q": ("mapq", "logq"), "index_sd": ("mapsdi", "logsdi")}


def _cut_lists(spict: Keys, full: Options, kept: Sequence[str]) -> None:
    """Take out of the table `spict` the entries of the parameters that no `kept` series has."""
    for parameter, (mapping, name) in _LISTS.items():
        groups = full.groups(parameter)
        left = [i for i, group in enumerate(groups) if set(group) & set(kept)]
        if spict.get(mapping):
            numbers = {x: number for number, i in enumerate(left, 1) for x in groups[i]}
            spict[mapping] = [numbers[x] for x in kept]
        lists = [(spict.get(table, {}), name) for table in ("priors", "ini")]
        for table, key in [*lists, (spict, "robflagi")] if parameter == "index_sd" else lists:
            if len(table.get(key, ())) == len(groups) > 1:
                table[key] = [table[key][i] for i in left]


def _ended_by(records: Observations, end: float) -> Observations:
    if periods.SPAN not in records.details:
        return records
    return records.select(~(periods.ends(records) > end + periods.ROUNDING))


def remove(peel: Peel[ContinuousSettings, ContinuousInputs]) -> Renaming:
    """Remove from the peel the indices that had not begun, the periods that had not ended and late priors.

    Returns:
        What each element of the parameters is called in the peel.
    """
    stock, end = peel.full_stock, peel.full_stock.data_end - peel.back
    renaming = late_series.remove(peel, peel.full_settings.timing)
    peel.data[:] = [
        dataclasses.replace(x, observations=tuple(_ended_by(each, end) for each in x.observations))
        for x in peel.data
    ]
    if (spict := peel.settings.get("spict")) is not None:
        full = Options(stock, peel.full_settings)
        _cut_lists(spict, full, [x for x in stock.series_order if renaming["q"][x]])
        for name in STATE_PRIORS:
            if (prior := full.spict.prior_in_use(name)) and prior.time > end:
                del spict["priors"][name]
    return renaming
