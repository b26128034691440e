"""Take the rows of the fleets that are not in use out of SAM's keys."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfish.assessments.naming import SettingError

SamKeys = Mapping[str, list[Any]]
_MATRICES = (
    "keyLogFsta",
    "keyLogFpar",
    "keyQpow",
    "keyVarF",
    "keyVarObs",
    "predVarObsLink",
    "keyCorObs",
)
_VECTORS = (
    "obsCorStruct",
    "maxAgePlusGroup",
    "keyBiomassTreat",
    "obsLikelihoodFlag",
    "fixVarToWeight",
    "fracMixObs",
)
BY_FLEET = *_MATRICES, *_VECTORS
"""The keys that have a row or a value for every fleet."""


class Matrix(list[Any]):
    """A key's values row by row, with the number of rows that the study wrote them in."""

    rows: int


def _has_rows(key: str, values: Sequence[Any], count: int, widths: Collection[int]) -> bool:
    """Return whether a key can have so many rows, if its matrices may be for any of these numbers of ages."""
    columns = {x - (key == "keyCorObs") for x in widths} if key in _MATRICES else {1}
    return any(len(values) == count * x for x in columns)


def for_fleets(
    keys: SamKeys, every: Sequence[str], in_use: Sequence[str], widths: Collection[int] = ()
) -> dict[str, list[Any]]:
    """Return the keys with a row for each fleet in use.

    Args:
        keys: SAM's keys. One that has a row for each fleet in use already is left as it is.
        every: All the fleets of the files, in the order by which `keyXtraSd` numbers them.
        in_use: The fleets in use, in their order.
        widths: The numbers of ages that a matrix may have. Without any, each key has a row for every fleet.
    """
    selected = dict(keys)
    for key in keys.keys() & BY_FLEET if set(in_use) < set(every) else ():
        values = keys[key]
        is_whole = _has_rows(key, values, len(every), widths) and not _has_rows(
            key, values, len(in_use), widths
        )
        if is_whole or (len(values) > 1 and not widths):
            rows = np.array(values, object).reshape(len(every), -1)
            selected[key] = rows[[*map(every.index, in_use)]].ravel().tolist()
    if len(values := keys.get("keyXtraSd", [])) % 4:
        cause = f"it has {len(values)} values, but needs rows of four: fleet, year, age and key."
        raise SettingError("sam.keyXtraSd", cause)
    if values:
        selected["keyXtraSd"] = []
    for number, *cell in np.reshape(values, (-1, 4)).tolist():
        if not 1 <= number <= len(every):
            cause = f"there is no fleet {number}. They count from 1, and are {', '.join(every)}."
            raise SettingError("sam.keyXtraSd", cause)
        if every[number - 1] in in_use:
            selected["keyXtraSd"] += [1 + in_use.index(every[number - 1]), *cell]
    return selected


def without_last_fleets(keys: SamKeys, has_sum: bool, has_tags: bool) -> dict[str, list[Any]]:
    """Return a saved configuration without the row of a sum of fleets, or of tags, unless it has them.

    Those rows come last, and have no parameters. Only that of a sum has no correlation structure.
    """
    structures, sds = keys.get("obsCorStruct", []), keys.get("keyVarObs", [])
    if not (structures and sds) or len(sds) % len(structures):
        return dict(keys)
    rows, every = np.reshape(sds, (len(structures), -1)), [*map(str, range(len(structures)))]
    is_kept = [has_sum or x != -1 for x in structures]
    is_kept[-1] &= has_tags or structures[-1] == -1 or bool((rows[-1] >= 0).any())
    in_use = [name for name, kept in zip(every, is_kept, strict=True) if kept]
    return for_fleets(keys, every, in_use, [rows.shape[1]])
