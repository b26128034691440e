"""Read a study's keys from TOML as nested tables, override them, and write them back."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path

import tomli_w

from jaxfish.data.tables import text
from jaxfish.errors import InputError
from jaxfish.settings.common import Keys

FORMAT = 1
_DEEPEST = 20
_WORDS = "model", "method"
_SLIPS = {
    "[\u2018\u2019\u201c\u201d\u201e]": 'Use straight quotes, as in title = "Cod".',
    r"\\": "Write / between folders.",
    r"=\s*[-+]?\d+,\d+\s*(#|$)": "Write numbers with a decimal point.",
    r"=\s*[-+]?\.\d": "Write 0 before a decimal point.",
    r"\b(TRUE|FALSE|True|False)\b": "Write true and false in lower case.",
    r"^[\w.]+\s*(:|<-)": "Write = between a key and its value.",
    r"^[\w.]+\[": 'Put quotes around a key that has brackets, as in "q[survey]".',
    r"=\s*[^\W\d][^=]*$": "Put quotes around text.",
}


def _hint(content: str, error: str) -> str:
    """Return the line on which TOML parsing failed, with advice on the likely mistake."""
    if (place := re.search(r"line (\d+)", error)) is None:
        return ""
    line = content.split("\n")[int(place[1]) - 1].strip()[:200]
    advice = next((x for pattern, x in _SLIPS.items() if re.search(pattern, line)), "")
    return f" The line is: {line[:80]}\n{advice}".rstrip()


def _in_lower_case(keys: Keys, source: str) -> Keys:
    """Return the keys with those at the top level in lower case.

    Deeper keys are left alone, since they may be the names of quantities or series.
    """
    level: list[Keys | list[object]] = [keys]
    for _ in range(_DEEPEST):
        inner = (x.values() if isinstance(x, dict) else x for x in level)
        level = [x for values in inner for x in values if isinstance(x, dict | list)]
    if level:
        raise InputError(f"{source}: its keys are nested past the limit of {_DEEPEST} levels.")
    lowered: Keys = {}
    for name, value in keys.items():
        if (lower := name.lower()) in lowered:
            raise InputError(f"{source}: {lower} is given twice.")
        lowered[lower] = value.lower() if lower in _WORDS and isinstance(value, str) else value
    return lowered


def read(path: Path) -> Keys:
    """Return the keys of a study file, after checking its format version."""
    content = text.decode(text.read_bytes(path, text.LARGEST_SETTINGS), str(path))[0]
    try:
        written = tomllib.loads(content.replace("\u00a0", " "))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}.{_hint(content, str(error))}") from None
    keys = _in_lower_case(written, str(path))
    version = keys.pop("format", FORMAT)
    if version != FORMAT:
        raise InputError(f"{path}: its format is {version!r}, and this release reads {FORMAT}.")
    return keys


def write(keys: Mapping[str, object], comment: str) -> bytes:
    """Return the content of a study file that gives these keys, headed by a comment."""
    return (f"# {comment}\n" + tomli_w.dumps({"format": FORMAT, **keys})).encode()


def assignment(argument: str) -> Keys:
    """Parse a --set argument, so that `a.b=1` becomes {"a": {"b": 1}}.

    A value that is not valid TOML is taken as text, so it needs no quotes.
    """
    match = re.fullmatch(r"((?:[^=\[]|\[[^\]]*\])+)=(.*)", argument, re.DOTALL)
    if match is None:
        raise InputError(f"--set {argument}: write it as KEY=VALUE, as in shape=2.")
    written = match[2].strip()
    if written.lower() in ("true", "false", "none", "estimate"):
        written = written.lower()
    try:
        value = tomllib.loads("value = " + re.sub(r"^\.(?=\d+$)", "0.", written))["value"]
    except (ValueError, RecursionError):
        value = written
    # Dots inside brackets or quotes belong to a series' name.
    for part in reversed(re.findall(r'(?:"[^"]*"|\[[^\]]*\]|[^.])+', match[1]) or [match[1]]):
        value = {part.strip().strip('"'): value}
    return _in_lower_case(value, f"--set {argument[:80]}")


def merged(keys: Mapping[str, object], changes: Mapping[str, object]) -> Keys:
    """Return `keys` overridden by `changes`, merging nested tables key by key.

    `priors = "none"` removes the study's priors and the default ones. `priors = "default"` removes the
    study's priors and restores the default ones.
    """
    if isinstance(word := changes.get("priors"), str) and word in ("none", "default"):
        keys = {**keys, "priors": {}, "default_priors": word == "default"}
        changes = {name: value for name, value in changes.items() if name != "priors"}
    return _overlay(keys, changes)


def _overlay(keys: Mapping[str, object], changes: Mapping[str, object]) -> Keys:
    result = dict(keys)
    # A prior's new form displaces its old one.
    stated = {
        name for name, value in changes.items() if isinstance(value, int | float | list | tuple)
    }
    family = "lognormal" if stated & {"median", "range"} and "members" not in keys else None
    if changes.get("distribution", family) not in (None, keys.get("distribution", "lognormal")):
        result = {}
    # A part of a new kind displaces the old part's keys.
    if changes.get("kind", keys.get("kind")) != keys.get("kind"):
        result = {}
    if "range" in changes:
        result = {k: v for k, v in result.items() if k not in ("median", "cv", "log_sd")}
    if changes.keys() & {"cv", "log_sd"} and "members" not in keys:
        result = {k: v for k, v in result.items() if k not in ("range", "cv", "log_sd")}
    for name, value in changes.items():
        if isinstance(value, Mapping):
            before = result.get(name)
            value = _overlay(before if isinstance(before, Mapping) else {}, value)
        elif type(value).__module__ == "numpy" and hasattr(value, "tolist"):
            value = value.tolist()
        result[name] = value
    return result
