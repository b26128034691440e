"""Read SAM's configuration, from the file that `saveConf` writes or the same keys in JSON or a study."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxfish.data import inventory
from jaxfish.data.formats.sam_files import UNDERSTOOD, USUAL_FILE
from jaxfish.data.formats.tokens import Translation
from jaxfish.data.tables import numbers, text
from jaxfish.data.tables.table import Dialect
from jaxfish.errors import InputError

# These keys describe the data, or matter only under an option that is refused.
_WITHOUT_EFFECT = re.compile(
    r"stock|configuration|firstYear|lastYear|fleets|constRecBreaks|hockeyStickCurve|seasonFirstYear"
    r"|key(StockWeight|CatchWeight|Mature|Mortality)\w*"
)
# A key that is not listed here switches its option off with -1, or also with 0 if it is no key matrix.
_ALLOWED: dict[str, set[Any]] = {
    "corFlag": {0, 1, 2},
    "obsCorStruct": {"ID", "AR"},
    "stockRecruitmentModelCode": {0, 1, 2},
    "maxAgePlusGroup": {0, 1},
    "keyBiomassTreat": {-1, 0},
    "obsLikelihoodFlag": {"LN"},
    "fixVarToWeight": {-1, 0, 1},  # It matters only to weights, which are refused where they are.
    "keyScaleMModel": {-1, 0},
    "seasonTimes": {0, 1},
    "isFishingSeason": {1},
    "fecundityScaling": {-1, 1},
}
_OPTIONS = re.compile(
    r"keyVarLogP|fracMix(F|N|Obs)|(stockWeight|catchWeight|mature|mortality)Model\w*|keyXtraSd"
    r"|logNMeanAssumption|initState|keyLogF(mu|rho|bound\w+|season)|recruitmentAutocorrelation"
    r"|seasonFixedEffect|recVarScaleDegree"
)
_SPELLINGS = {name.casefold(): name for name in (*UNDERSTOOD, *_ALLOWED)}
DEFAULT_CONFIGURATION = inventory.default(
    USUAL_FILE,
    "SAM's default configuration is used for whatever the study does not set. If the assessment has "
    "its own, save it with saveConf and put it in the study's folder.",
)


def _flat(value: Any) -> list[Any]:
    """Return a key's values row by row, with -1 for NA."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [x for part in value for x in _flat(part)]
    if isinstance(value, Mapping):
        return [str(value)]
    number = numbers.parse("" if value is None else str(value), ".")
    if number is None:
        return [str(value)]
    return [-1 if math.isnan(number) else int(number) if number.is_integer() else number]


def _spelling(name: str) -> str:
    return _SPELLINGS.get(name.casefold(), name)


def _faults(given: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield each key that cannot be used, as it is written, with the cause."""
    for written, value in given.items():
        name = _spelling(written)
        values = [] if _WITHOUT_EFFECT.fullmatch(name) else _flat(value)
        allowed = _ALLOWED.get(name, {-1} if name.startswith("key") else {-1, 0})
        if name in UNDERSTOOD and name not in _ALLOWED:
            if wrong := [x for x in values if not (isinstance(x, int) and -1 <= x < 10_000)]:
                yield (
                    written,
                    f"{name} holds {str(wrong[0])[:40]!r}, but takes whole numbers from -1.",
                )
        elif wrong := [x for x in values if x not in allowed]:
            yield (
                written,
                f"{name} is {str(wrong[0])[:40]}, and this option of SAM's is not supported.",
            )
        elif name == "corFlag" and len(set(values)) > 1:
            yield (
                written,
                "corFlag differs between fleets, and several catch fleets are not supported.",
            )


def supported_keys(given: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the keys that are used, as flat lists.

    Raises:
        ValueError: If any other key switches an option on. The message names every such key.
    """
    if faults := dict(_faults(given)):
        raise ValueError(" ".join(faults.values()))
    return {_spelling(x): _flat(value) for x, value in given.items() if _spelling(x) in UNDERSTOOD}


def key_entry(source: str, name: str, written: str) -> inventory.Entry:
    """Return the inventory's entry for one of SAM's keys, which `source` writes as `written`."""
    name = _spelling(name)
    if name in UNDERSTOOD:
        return inventory.used(source, "key", written, "It has the meaning that it has in SAM.")
    if name in _ALLOWED or _OPTIONS.fullmatch(name) or _WITHOUT_EFFECT.fullmatch(name):
        reason = "It is switched off, or has no effect on this model."
        return inventory.unused(source, "key", written, reason, warning=False)
    return inventory.unused(source, "key", written, "SAM has no such key. Check its spelling.")


def _parse_saved_keys(content: str) -> dict[str, list[str]]:
    """Return the keys of a file that `saveConf` wrote.

    As in SAM, the rest of a key's own line is skipped. Values there are taken only if none follow.
    """
    below: dict[str, list[str]] = {}
    beside: dict[str, list[str]] = {}
    values: list[str] = []
    for line in content.split("\n"):
        if match := re.match(r"\s*\$(\w+)([^#|]*)", line):
            if match[1] in below:
                raise ValueError(f"{match[1]} is given twice")
            values = below[match[1]] = []
            words = match[2].replace('"', " ").split()
            are_values = all(numbers.parse(x, ".") is not None or x.isupper() for x in words)
            beside[match[1]] = words if are_values else []
        else:
            values += line.partition("#")[0].replace('"', " ").split()
    return {name: values or beside[name] for name, values in below.items()}


def _keys(content: bytes, path: Path, encoding: str | None) -> dict[str, Any]:
    decoded = text.decode(content, str(path), encoding)[0]
    return json.loads(decoded) if decoded.lstrip().startswith("{") else _parse_saved_keys(decoded)


def translate(path: Path, dialect: Dialect) -> Translation:
    """Translate a file of SAM's configuration into the study's table `sam`."""
    content = text.read_bytes(path, text.LARGEST_SETTINGS)
    try:
        given = _keys(content, path, dialect.encoding)
        faults = dict(_faults(given))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}.") from None
    if not any(_spelling(name) in UNDERSTOOD for name in given):
        raise InputError(f"{path}: it has none of SAM's keys, such as $keyLogFsta.")
    refused = {
        name: f"{path}: {cause} To fit another model, without it, give sam.{name} another value."
        for name, cause in faults.items()
    }
    accepted = {name: value for name, value in given.items() if name not in refused}
    notes = [f"SAM's configuration is from {path.name}."]
    entries = [key_entry(path.name, name, name) for name in accepted]
    entries += [
        inventory.unused(
            path.name, "key", name, "The study overrides it, so this is another model."
        )
        for name in refused
    ]
    return Translation({}, {"sam": supported_keys(accepted)}, notes, content, entries, refused)


def with_overrides_marked(
    entries: Iterable[inventory.Entry], overruled: Mapping[str, str]
) -> list[inventory.Entry]:
    """Return the entries, marking as unused each SAM key that a later key or a setting overrides."""
    entries = list(entries)
    sam_keys = {
        i: x.name.removeprefix("sam.").casefold()
        for i, x in enumerate(entries)
        if (x.kind, x.status) == ("key", "used") and x.name.removeprefix("sam.") in UNDERSTOOD
    }
    settings = {key.casefold(): name for key, name in overruled.items()}
    for i, key in sam_keys.items():
        later = [entries[j].name for j, other in sam_keys.items() if j > i and other == key]
        if winner := settings.get(key) or next(iter(later), None):
            reason = f"The setting {winner} goes over it."
            # Warn only if one of the study's own keys overrides another.
            warning = entries[i].name.startswith("sam.") and key in settings
            entries[i] = inventory.unused(
                entries[i].source, "key", entries[i].name, reason, warning
            )
    return entries
