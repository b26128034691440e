"""Take the surveys that had not yet begun out of a retrospective peel."""

import numpy as np

from jaxfish.assessments.late_series import PARAMETER_TABLES, Peel, Renaming
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.data.checks import fold, spans
from jaxfish.errors import InputError

_SAM_KEYS_BY_FLEET = (
    "keyLogFsta",
    "keyLogFpar",
    "keyQpow",
    "keyVarF",
    "keyVarObs",
    "keyCorObs",
    "predVarObsLink",
    "obsCorStruct",
    "maxAgePlusGroup",
)


def remove(peel: Peel[StateSpaceSettings, StateSpaceInputs]) -> Renaming:
    """Remove the late series from the peel, and return the new names of the parameters' elements."""
    full, inputs = peel.full_settings, peel.full_stock
    settings, surveys = peel.settings, inputs.fleets[1:]
    late = peel.late_indices({x.name: x.years[(x.values > 0).any(1)] for x in surveys})
    kept = [x for x in inputs.fleets if fold(x.name) not in late]
    ages = np.concatenate([x.ages for x in kept if x.by_age])
    if lost := [x for x in inputs.ages.tolist() if not ages.min() <= x <= ages.max()]:
        raise InputError(
            f"{peel.source}: only a survey that begins later has age {spans(lost)}, so the peel "
            "would be a model of other ages."
        )
    in_sam_order = [*dict.fromkeys(map(fold, full.surveys or [x.name for x in surveys]))]
    settings["surveys"] = [x for x in in_sam_order if x not in late]
    in_use = {fold(x.name) for x in kept}
    settings["series"] = {k: x for k, x in settings.get("series", {}).items() if fold(k) in in_use}
    if not late:
        return {}
    is_kept = [True, *(x not in late for x in in_sam_order)]
    for key in _SAM_KEYS_BY_FLEET:
        if len(values := full.sam.get(key, [])) > 1:
            rows = np.array(values, object).reshape(len(is_kept), -1)
            settings["sam"][key] = rows[is_kept].ravel().tolist()

    # An element is named for the fleets and ages that share it, so it is found again by its cells.
    unnamed = {k: x for k, x in settings.items() if k not in (*PARAMETER_TABLES, "groups")}
    (peeled,) = peel.stocks(unnamed)
    rows_kept = [fold(x.name) not in late for x in inputs.fleets]
    renaming: Renaming = {}
    for name in "q", "q_power", "observation_sd", "variance_power", "age_distance":
        old, new = inputs.shared[name], peeled.shared[name]
        renaming[name] = dict.fromkeys(old.names)
        for before, after in zip(old.keys[rows_kept].flat, new.keys.flat, strict=True):
            if before >= 0 and after >= 0:
                renaming[name][old.names[before]] = new.names[after]
    return renaming
