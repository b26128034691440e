"""Checks of the parameters and series that a study names, against those that its stocks have."""

from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import product
from typing import Any, TypeVar

from jaxfish.data.checks import fold
from jaxfish.errors import InputError
from jaxfish.settings.common import Key, ModelSettings, unknown

Axes = tuple[list[str], ...]
Item = TypeVar("Item")
_MOST_SHOWN = 50


class SettingError(Exception):
    """An error for settings that do not suit a stock's data.

    The arguments alternate between the name of a setting and the cause of its error.
    """

    def as_input_error(self, source: str) -> InputError:
        """Return the error that tells the user, with a line for each setting."""
        causes = dict.fromkeys(zip(self.args[::2], self.args[1::2], strict=True))
        lines = [f"{source}, {setting}: {cause}" for setting, cause in causes]
        return InputError("\n".join(lines[:_MOST_SHOWN]))


def refuse_all(setting_faults: Iterable[tuple[str, str]]) -> None:
    """Raise one `SettingError` for all of these settings and their causes, if there are any."""
    if arguments := [part for setting_error in setting_faults for part in setting_error]:
        raise SettingError(*arguments)


def check_each(entries: Iterable[Item], check: Callable[[Item], object]) -> None:
    """Check every entry, and raise one `SettingError` for all those that fail."""
    arguments: list[str] = []
    for entry in entries:
        try:
            check(entry)
        except SettingError as setting_error:
            arguments += setting_error.args
    if arguments:
        raise SettingError(*arguments)


def check_series(named: Collection[str], known: Collection[str]) -> None:
    """Refuse each entry of `series` that is for no fleet or survey."""
    refuse_all(
        (f"series.{name}", unknown("fleet or survey", name, sorted(known)))
        for name in named
        if fold(name) not in map(fold, known)
    )
    if len(set(map(fold, named))) < len(named):
        raise SettingError("series", "two of its names differ only in case or spacing.")


def _among(key: Key, keys: Iterable[Key]) -> bool:
    return any(x.same(key) or x == Key(key.name, None) for x in keys)


def is_held(settings: ModelSettings, key: Key) -> bool:
    """Return whether the `fixed` table gives a value for this parameter or element."""
    return _among(key, map(Key.parse, settings.fixed))


def is_given(settings: ModelSettings, key: Key) -> bool:
    """Return whether a parameter is fixed or has a prior, and so needs no data to inform it."""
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
    """Check one entry of a table that names parameters, and return whether its parameter is an array.

    Args:
        table: The table that holds the entry, such as "priors" or "fixed".
        where: The setting, as an error message names it.
        key: The parameter, and perhaps one of its elements.
        value: The entry's value.
        layouts: Each stock's parameters, with the labels of their axes.
        signed: The parameters that may be negative.
        may_be_zero: The other parameters that may be fixed or bounded at 0.

    Raises:
        SettingError: If the entry names no parameter or element, or its value must be positive and is not.
    """
    name = key.name
    axes = [layout[name] for layout in layouts if name in layout]
    if not axes:
        raise SettingError(
            where, unknown("parameter", name, {x: None for layout in layouts for x in layout})
        )
    elements = list(dict.fromkeys(",".join(x) for layout in axes for x in product(*layout)))
    if key.element is not None and not any(Key(name, x).same(key) for x in elements if x):
        cause = unknown(name, key.element, elements[:40])
        raise SettingError(where, cause if axes[0] else f"{name} takes no brackets.")
    least = min(value) if table == "bounds" else value
    if (
        table not in ("priors", "groups")
        and name not in signed
        and (least < 0 or (least == 0 and (table == "start" or name not in may_be_zero)))
    ):
        raise SettingError(where, f"{name} must be positive.")
    return bool(axes[0])
