"""Take the surveys that had not yet begun out of a retrospective peel."""

from collections.abc import Iterable

import numpy as np

from jaxfish.assessments.late_series import PARAMETER_TABLES, Peel, Renaming
from jaxfish.assessments.state_space_age import sam_rows
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.data.at_age import Fleet
from jaxfish.data.checks import fold, spans
from jaxfish.errors import InputError

_BY_FLEET = "q", "q_power", "observation_sd", "variance_power", "age_distance"
_BY_LABEL = "correlation_factor", "total_sd", "recruitment_level", "catch_scale", "period_ratio"
_OF_TAGS = "tag_survival", "tag_dispersion"
StateSpacePeel = Peel[StateSpaceSettings, StateSpaceInputs]


def _times(fleets: Iterable[Fleet]) -> dict[str, np.ndarray]:
    return {x.name: x.years[(x.values > 0).any(1)] for x in fleets}


def remove(peel: StateSpacePeel) -> Renaming:
    """Remove the late series from the peel, and return the new names of the parameters' elements."""
    inputs, settings, every = (
        peel.full_stock,
        peel.settings,
        (*peel.full_stock.fleets, *peel.full_stock.components),
    )
    for name, years in _times(x for x in every if x.role != "survey").items():
        if peel.is_late(years):
            raise InputError(
                f"{peel.source}: {name} has not begun, so the peel would be another model."
            )
    surveys = [x for x in every if x.role == "survey"]
    late = peel.late_indices(_times(surveys))
    kept = [x for x in every if fold(x.name) not in late]
    ages = np.concatenate([x.ages for x in kept if x.by_age])
    if lost := [x for x in inputs.ages.tolist() if not ages.min() <= x <= ages.max()]:
        raise InputError(
            f"{peel.source}: only a survey that begins later has age {spans(lost)}, so the peel "
            "would be a model of other ages."
        )
    in_use = {fold(x.name) for x in kept}
    settings |= inputs.in_own_terms(settings)
    settings["surveys"] = settings["numbered_surveys"] = [
        x for x in settings["surveys"] if fold(x) in in_use
    ]
    settings["series"] = {k: x for k, x in settings.get("series", {}).items() if fold(k) in in_use}
    order, keys = [x for x in inputs.order if fold(x) not in late], inputs.sam_keys
    settings["sam"] = sam_rows.for_fleets(keys, inputs.order, order)

    # An element is named for the fleets and ages that share it, so it is found again by its cells.
    unnamed = {k: x for k, x in settings.items() if k not in (*PARAMETER_TABLES, "groups")}
    (peeled,) = peel.stocks(unnamed)
    rows_kept = [fold(x.name) not in late for x in every]
    renaming: Renaming = {}
    for name in _BY_FLEET:
        old, new = inputs.shared[name], peeled.shared[name]
        renaming[name] = dict.fromkeys(old.names)
        for before, after in zip(old.keys[rows_kept].flat, new.keys.flat, strict=True):
            if before >= 0 and after >= 0:
                renaming[name][old.names[before]] = new.names[after]
    whole, cut = (x.layout(peel.full_settings) for x in (inputs, peeled))
    for name in (x for x in (*_BY_LABEL, *_OF_TAGS) if whole.get(x)):
        renaming[name] = {x: x if x in cut.get(name, [[]])[0] else None for x in whole[name][0]}
    return renaming
