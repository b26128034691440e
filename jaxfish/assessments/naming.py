"""Checks of the parameters and series that a study names, against those that its stocks have."""

from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import product
from typing import Any, TypeVar

from jaxfish.assessments.settings import Key, ModelSettings, unknown
from jaxfish.data.checks import fold
from jaxfish.errors import InputError

Axes = tuple[list[str], ...]
Item = TypeVar("Item")
_MOST_SHOWN = 50


class Misfit(Exception):
    """Settings do not fit a stock's data. The arguments are a setting and its cause, for each in turn."""

    def as_input_error(self, source: str) -> InputError:
        """Return the error that tells the user, with a line for each setting."""
        causes = dict.fromkeys(zip(self.args[::2], self.args[1::2], strict=True))
        lines = [f"{source}, {setting}: {cause}" for setting, cause in causes]
        return InputError("\n".join(lines[:_MOST_SHOWN]))


def refuse_all(misfits: Iterable[tuple[str, str]]) -> None:
    """Raise one `Misfit` for all of these settings and their causes, if there are any."""
    if arguments := [part for misfit in misfits for part in misfit]:
        raise Misfit(*arguments)


def check_each(entries: Iterable[Item], check: Callable[[Item], object]) -> None:
    """Check every entry, and raise one `Misfit` for all those that fail."""
    arguments: list[str] = []
    for entry in entries:
        try:
            check(entry)
        except Misfit as misfit:
            arguments += misfit.args
    if arguments:
        raise Misfit(*arguments)


def check_series(named: Collection[str], known: Collection[str]) -> None:
    """Refuse each entry of `series` that is for no fleet or survey."""
    refuse_all(
        (f"series.{name}", unknown("fleet or survey", name, sorted(known)))
        for name in named
        if fold(name) not in map(fold, known)
    )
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
