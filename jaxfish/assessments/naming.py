"""Checks of the parameters and series that a study names, against those that its stocks have."""

from collections.abc import Collection, Iterable, Mapping
from itertools import product
from typing import Any

from jaxfish.assessments.settings import Key, ModelSettings, unknown
from jaxfish.data.checks import fold

Axes = tuple[list[str], ...]


class Misfit(Exception):
    """A setting does not fit a stock's data. The arguments are the setting and the cause."""


def check_series(named: Collection[str], known: Collection[str]) -> None:
    """Refuse an entry of `series` that is for no fleet or survey."""
    for name in named:
        if fold(name) not in map(fold, known):
            raise Misfit(f"series.{name}", unknown("fleet or survey", name, sorted(known)))
    if len(set(map(fold, named))) < len(named):
        raise Misfit("series", "two of its names differ only in case or spacing.")


def _among(key: Key, keys: Iterable[Key]) -> bool:
    return any(x.same(key) or x == Key(key.name, None) for x in keys)


def is_held(settings: ModelSettings, key: Key) -> bool:
    """Whether `fixed` gives it."""
    return _among(key, map(Key.parse, settings.fixed))


def is_given(settings: ModelSettings, key: Key) -> bool:
    """Whether a parameter is fixed or has a prior, and so needs no data."""
    tables = "priors", "fixed", "groups"
    return _among(
        key, (x for table, _, x, v in settings.named() if table in tables and v != "none")
    )


def check(
    table: str,
    where: str,
    key: Key,
    value: Any,
    layouts: Iterable[Mapping[str, Axes]],
    signed: Collection[str],
    may_be_zero: Collection[str],
) -> bool:
    """Refuse an entry that names nothing, or a value out of range. Say whether it has elements."""
    name = key.name
    axes = [own[name] for own in layouts if name in own]
    if not axes:
        raise Misfit(where, unknown("parameter", name, {x: None for own in layouts for x in own}))
    elements = list(dict.fromkeys(",".join(x) for own in axes for x in product(*own)))
    if key.element is not None and not any(Key(name, x).same(key) for x in elements if x):
        wrong = unknown(name, key.element, elements[:40])
        raise Misfit(where, wrong if axes[0] else f"{name} takes no brackets.")
    least = min(value) if table == "bounds" else value
    if (
        table not in ("priors", "groups")
        and name not in signed
        and (least < 0 or (least == 0 and (table == "start" or name not in may_be_zero)))
    ):
        raise Misfit(where, f"{name} must be positive.")
    return bool(axes[0])
