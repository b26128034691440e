"""The rules by which a study's keys override one another. Every command follows them.

A study is a list of layers, and a later layer overrides an earlier one. The order is the settings that
other programs' files give, the study file, its chosen case, and then each override in turn.

- Tables are merged key by key, as `settings.keys.merged` describes.
- A procedure's `rule = "x"` is short for `rule.kind = "x"`, so a later layer can add keys to that rule.
- A target of `forecast` or `advice` is replaced whole, so a later layer can change a catch to an F.
- In an override, a key of the command's own table may stand alone, as `years` does for `forecast.years`.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from jaxfish.management.settings import KINDS
from jaxfish.settings import keys
from jaxfish.settings.common import Keys

Layer = Mapping[str, object]
Overrides = Sequence[Layer]


def combined(layers: Iterable[Layer], start: Keys | None = None) -> Keys:
    """Return the keys that these layers give, when each overrides `start` and the layers before it."""
    result = dict(start or {})
    for layer in layers:
        for table in "forecast", "advice":
            earlier, later = result.get(table), layer.get(table)
            if isinstance(earlier, Mapping) and isinstance(later, Mapping):
                result[table] = _without_replaced_targets(earlier, later)
        result = keys.merged(result, _with_kinds(layer))
    return result


def split(layers: Iterable[Layer], names: Collection[str]) -> tuple[list[Keys], list[Keys]]:
    """Return the layers with only the keys of these names, and the layers without them."""
    chosen, rest = list[Keys](), list[Keys]()
    for layer in layers:
        chosen.append({name: x for name, x in layer.items() if name in names})
        rest.append({name: x for name, x in layer.items() if name not in names})
    return chosen, rest


def in_table(
    overrides: Overrides, table: str, names: Collection[str], is_replaced: bool = False
) -> Iterator[Keys]:
    """Yield the overrides, with each key of these names moved into a command's table.

    If `is_replaced` holds, such a key replaces its earlier value whole, and is not merged with it.
    """
    for alone, rest in zip(*split(overrides, names), strict=True):
        yield rest
        if alone and is_replaced:
            yield {table: dict.fromkeys(alone)}
        if alone:
            yield {table: alone}


def source_of(file: Path | str | None, overrides: Overrides) -> str:
    """Return how messages name the place of a setting that came from this file or from its overrides."""
    if file is None:
        return "Settings"
    return f"{file} with its overrides" if any(overrides) else str(file)


def _without_replaced_targets(earlier: Layer, later: Layer) -> Keys:
    """Return a table `forecast` or `advice` without the targets for which a later one has its own."""
    kept: Keys = dict(earlier)
    if "intermediate" in later:
        kept.pop("intermediate", None)
    options, new_options = earlier.get("options"), later.get("options")
    if isinstance(options, Mapping) and isinstance(new_options, Mapping):
        # A replaced option keeps its place in the table of results.
        kept["options"] = {name: () if name in new_options else x for name, x in options.items()}
    return kept


def _with_kinds(layer: Layer) -> Layer:
    """Return a layer in which each part of a procedure that is given by name is a table with that kind."""
    if not isinstance(procedures := layer.get("procedures"), Mapping):
        return layer

    def spelt_out(procedure: object) -> object:
        if callable(procedure):
            return {"rule": procedure}
        if not isinstance(procedure, Mapping):
            return procedure
        return {
            role: {"kind": x} if role in KINDS and isinstance(x, str) else x
            for role, x in procedure.items()
        }

    return {**layer, "procedures": {name: spelt_out(x) for name, x in procedures.items()}}
