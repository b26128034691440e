"""Read SAM's configuration, from the file that `saveConf` writes or the same keys in JSON or a study."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxfish.assessments.state_space_age import sam_rows
from jaxfish.data import inventory
from jaxfish.data.formats.sam_files import OPTIONAL, UNDERSTOOD, USUAL_FILE
from jaxfish.data.formats.tokens import Translation
from jaxfish.data.tables import numbers, text
from jaxfish.data.tables.table import Dialect
from jaxfish.errors import InputError
from jaxfish.population.absolute_recruitment import ABSOLUTE_CURVES

# These keys describe the data, or matter only under an option that is refused.
_WITHOUT_EFFECT = re.compile(
    r"stock|configuration|firstYear|lastYear|fleets|hockeyStickCurve|seasonFirstYear"
)
# A key that SAM 0.12.0 lacks switches its option off with -1, or also with 0 if it is no key matrix.
_ALLOWED: dict[str, set[Any]] = {
    "corFlag": {0, 1, 2, 3, 4},
    "obsCorStruct": {"ID", "AR", "US", -1},
    "stockRecruitmentModelCode": {0, 3, 62, *ABSOLUTE_CURVES},
    "maxAgePlusGroup": {0, 1},
    "keyBiomassTreat": {-1, 0, 1, 2, 3, 4, 5, 6, 10},
    "obsLikelihoodFlag": {"LN", "ALN", -1},
    "fixVarToWeight": {-1, 0, 1},
    "logNMeanAssumption": {-1, 0, 1, 2},
    "initState": {-1, 0, 1},
    **{f"{x}Model": {-1, 0, 1, 2} for x in ("stockWeight", "catchWeight", "mature", "mortality")},
    "keyScaleMModel": {-1, 0},
    "seasonTimes": {0, 1},
    "isFishingSeason": {1},
    "fecundityScaling": {-1, 1},
}
_OF_NEWER_SAM = re.compile(
    r"keyLogF(mu|rho|bound\w+|season)|recruitmentAutocorrelation|seasonFixedEffect|recVarScaleDegree"
    r"|keyMatureObsVar|keyMortalityCovariate|mortalityModelMeanStructure"
)
SUM_FILE, TAG_FILE = re.compile(r"(cn|canum)[_-]?sum"), re.compile(r"tags?(_?\d+)?|recap(tures?)?")
_SHARES = "fracMixF", "fracMixN", "fracMixObs"
_SINGLE = re.compile(r"stockRecruitmentModelCode|initState|fracMixF|\w+Model")
_SPLINES = 90, 91, 92, 93, 290, 293, 490, 493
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


def _cause(name: str, values: list[Any]) -> str | None:
    """Return why a key cannot have these values, or None if it can."""
    if _WITHOUT_EFFECT.fullmatch(name):
        return None
    if name in _ALLOWED or name not in UNDERSTOOD:
        allowed = _ALLOWED.get(name, {-1} if name.startswith("key") else {-1, 0})
        wrong = [x for x in values if x not in allowed]
        if wrong and name in UNDERSTOOD:
            choices = ", ".join(map(str, sorted(allowed - {-1})))
            is_spline = name == "stockRecruitmentModelCode" and wrong[0] in _SPLINES
            kind = "a spline, which is not supported" if is_spline else "not supported"
            return f"{name} is {str(wrong[0])[:40]}, and that is {kind}. The choices are {choices}."
        if wrong:
            return f"{name} is {str(wrong[0])[:40]}, and this option of SAM's is not supported."
    elif name in _SHARES:
        if wrong := [x for x in values if isinstance(x, str) or not (0 <= x <= 1 or x == -1)]:
            return f"{name} holds {str(wrong[0])[:40]!r}, but takes shares from 0 to 1."
    elif name == "constRecBreaks":
        if wrong := [x for x in values if isinstance(x, str)]:
            return f"{name} holds {wrong[0][:40]!r}, but takes years."
    elif wrong := [x for x in values if not (isinstance(x, int) and -1 <= x < 10_000)]:
        return f"{name} holds {str(wrong[0])[:40]!r}, but takes whole numbers from -1."
    if name in UNDERSTOOD and _SINGLE.fullmatch(name) and len(set(values)) > 1:
        return f"{name} has several values, but takes one."
    if name == "logNMeanAssumption" and len(values) != 2 and _is_on(name, values):
        return f"{name} needs two values: one for the recruits, and one for the older ages."
    return None


def _faults(given: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield each key that cannot be used, as it is written, with the cause."""
    for written, value in given.items():
        if cause := _cause(_spelling(written), _flat(value)):
            yield written, cause


def _is_on(name: str, values: list[Any]) -> bool:
    """Return whether a key of `OPTIONAL` switches its option on."""
    is_matrix = name.startswith("key") and name != "keyBiomassTreat"
    return not set(values) <= ({-1} if is_matrix else {-1, 0, "LN"})


def supported_keys(given: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the keys that are used, as flat lists. An option that is switched off is left out.

    Raises:
        ValueError: If any other key switches an option on. The message names every such key.
    """
    if faults := dict(_faults(given)):
        raise ValueError(" ".join(faults.values()))
    keys = {_spelling(x): _flat(value) for x, value in given.items() if _spelling(x) in UNDERSTOOD}
    for written, value in given.items():
        rows = value.tolist() if hasattr(value, "tolist") else value
        if (
            _spelling(written) in keys
            and isinstance(rows, list)
            and all(isinstance(x, list) for x in rows)
        ):
            matrix = keys[_spelling(written)] = sam_rows.Matrix(keys[_spelling(written)])
            matrix.rows = len(rows)
    keys |= {name: [max(x, 0) for x in keys[name]] for name in _SHARES if name in keys}
    return {name: x for name, x in keys.items() if name not in OPTIONAL or _is_on(name, x)}


def key_entry(source: str, name: str, written: str) -> inventory.Entry:
    """Return the inventory's entry for one of SAM's keys, which `source` writes as `written`."""
    name = _spelling(name)
    if name in UNDERSTOOD:
        return inventory.used(source, "key", written, "It has the meaning that it has in SAM.")
    if name in _ALLOWED or _OF_NEWER_SAM.fullmatch(name) or _WITHOUT_EFFECT.fullmatch(name):
        reason = "It is switched off, or has no effect on this model."
        return inventory.unused(source, "key", written, reason, warning=False)
    reason = "SAM has no such key, up to version 0.12.4. If it is not from a later one, check its spelling."
    return inventory.unused(source, "key", written, reason)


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
    keys, ignored = supported_keys(accepted), {Path(name).stem for name in dialect.ignored}
    has_sum, has_tags = (not any(map(x.fullmatch, ignored)) for x in (SUM_FILE, TAG_FILE))
    if not (has_sum and has_tags):
        keys = sam_rows.without_last_fleets(keys, has_sum, has_tags)
    return Translation({}, {"sam": keys}, notes, content, entries, refused)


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
