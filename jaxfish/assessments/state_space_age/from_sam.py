"""SAM's configuration: the file that its `saveConf` writes, or the same keys in JSON or a study."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxfish.data import numbers, text
from jaxfish.data.table import Dialect
from jaxfish.data.tokens import Translation
from jaxfish.errors import InputError

USUAL_FILES = "model.cfg", "conf/model.cfg"
_UNDERSTOOD = """minAge maxAge maxAgePlusGroup keyLogFsta corFlag keyLogFpar keyQpow keyVarF keyVarLogN
    keyVarObs obsCorStruct keyCorObs stockRecruitmentModelCode noScaledYears keyScaledYears
    keyParScaledYA fbarRange predVarObsLink"""
UNDERSTOOD = _UNDERSTOOD.split()
# These describe the data, or matter only under an option that is refused.
_IDLE = (
    "stock", "configuration", "firstYear", "lastYear", "fleets", "constRecBreaks", "hockeyStickCurve",
    "season", "isFishingSeason", "keyStockWeight", "keyCatchWeight", "keyMature", "keyMortality",
)  # fmt: skip
_ALLOWED: dict[str, set[Any]] = {
    "corFlag": {0, 1, 2},
    "obsCorStruct": {"ID", "AR"},
    "stockRecruitmentModelCode": {0, 1, 2},
    "maxAgePlusGroup": {0, 1},
    "keyBiomassTreat": {-1, 0},
    "obsLikelihoodFlag": {"LN"},
}


def _flat(value: Any) -> list[Any]:
    """Row by row, with -1 for NA."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [x for part in value for x in _flat(part)]
    if isinstance(value, Mapping):
        return [str(value)]
    number = numbers.parse("" if value is None else str(value), ".")
    if number is None:
        return [str(value)]
    return [-1 if math.isnan(number) else int(number) if number.is_integer() else number]


def checked(given: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The keys that are used, as flat lists. Any other must be switched off."""
    found = {}
    for name, value in given.items():
        if name.startswith(_IDLE) and not name.endswith(("Model", "ModelCode")):
            continue
        values = _flat(value)
        allowed = _ALLOWED.get(name, {-1} if name.startswith("key") else {-1, 0})
        if name in UNDERSTOOD and name not in _ALLOWED:
            if wrong := [x for x in values if not (isinstance(x, int) and -1 <= x < 10_000)]:
                raise ValueError(
                    f"{name} holds {str(wrong[0])[:40]!r}, but takes whole numbers from -1"
                )
        elif wrong := [x for x in values if x not in allowed]:
            raise ValueError(
                f"{name} is {str(wrong[0])[:40]}, and this option of SAM's is not supported"
            )
        if name in UNDERSTOOD:
            found[name] = values
    return found


def _saved(content: str) -> dict[str, list[str]]:
    keys: dict[str, list[str]] = {}
    values: list[str] = []
    for line in content.split("\n"):
        words = line.partition("#")[0].replace('"', " ").split()
        if words and words[0].startswith("$"):
            values = keys[words.pop(0)[1:]] = []
        values += words
    return keys


def translate(path: Path, dialect: Dialect) -> Translation:
    """As the study's table `sam`."""
    content = text.read_bytes(path, text.LARGEST_SETTINGS)
    decoded = text.decode(content, str(path), dialect.encoding)[0]
    try:
        given = json.loads(decoded) if decoded.lstrip().startswith("{") else _saved(decoded)
        if not (keys := checked(given)):
            raise ValueError("it has none of SAM's keys, such as $keyLogFsta")
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}.") from None
    return Translation({}, {"sam": keys}, [f"SAM's configuration is from {path.name}."], content)
