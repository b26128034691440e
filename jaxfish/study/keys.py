"""A study's keys as nested tables: read from TOML, overridden, and written back."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from jaxfish.data import text
from jaxfish.errors import InputError

FORMAT = 1


def read(path: Path) -> dict[str, Any]:
    """The keys of a study file."""
    try:
        keys = tomllib.loads(text.decode(text.read_bytes(path), str(path))[0])
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}.") from None
    version = keys.pop("format", FORMAT)
    if version != FORMAT:
        raise InputError(f"{path}: its format is {version!r}, and this release reads {FORMAT}.")
    return keys


def write(keys: Mapping[str, Any], comment: str) -> bytes:
    """A study file that gives these keys."""
    return (f"# {comment}\n" + tomli_w.dumps({"format": FORMAT, **keys})).encode()


def assignment(argument: str) -> dict[str, Any]:
    """`a.b=1` as {"a": {"b": 1}}. A value that is not TOML is text, so it needs no quotes."""
    match = re.fullmatch(r"((?:[^=\[]|\[[^\]]*\])+)=(.*)", argument, re.DOTALL)
    if match is None:
        raise InputError(f"--set {argument}: write it as KEY=VALUE, as in shape=2.")
    written = match[2].strip()
    if written.lower() in ("true", "false", "none", "estimate"):
        written = written.lower()
    try:
        value: Any = tomllib.loads("value = " + re.sub(r"^\.(?=\d+$)", "0.", written))["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        value = written
    # Dots inside brackets or quotes belong to a series' name.
    for part in reversed(re.findall(r'(?:"[^"]*"|\[[^\]]*\]|[^.])+', match[1]) or [match[1]]):
        value = {part.strip().strip('"'): value}
    return value


def merged(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`keys` with `changes` laid over them, table by table.

    `priors = "none"` removes the study's priors and the default ones; "default" restores the latter.
    """
    if isinstance(word := changes.get("priors"), str) and word in ("none", "default"):
        keys = {**keys, "priors": {}, "default_priors": word == "default"}
        changes = {name: value for name, value in changes.items() if name != "priors"}
    return _overlay(keys, changes)


def _overlay(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(keys)
    # A prior's new form displaces its old one.
    stated = {
        name for name, value in changes.items() if isinstance(value, int | float | list | tuple)
    }
    family = "lognormal" if stated & {"median", "range"} and "members" not in keys else None
    if changes.get("distribution", family) not in (None, keys.get("distribution", "lognormal")):
        result = {}
    if changes.get("kind", keys.get("kind")) != keys.get("kind"):  # as does a part's
        result = {}
    if "range" in changes:
        result = {k: v for k, v in result.items() if k not in ("median", "cv", "log_sd")}
    if changes.keys() & {"cv", "log_sd"} and "members" not in keys:
        result = {k: v for k, v in result.items() if k not in ("range", "cv", "log_sd")}
    for name, value in changes.items():
        if isinstance(value, Mapping):
            before = result.get(name)
            value = _overlay(before if isinstance(before, Mapping) else {}, value)
        elif type(value).__module__ == "numpy":
            value = value.tolist()
        result[name] = value
    return result
