"""Turn fixed and initial values that are given under SAM's names, and on its scale, into the model's own."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from jaxfish.assessments.naming import Axes, SettingError
from jaxfish.assessments.state_space_age.parameters import PARAMETERS
from jaxfish.assessments.state_space_age.settings import ESTIMATED, StateSpaceSettings
from jaxfish.settings.common import Key

_INSIDE = 1e-6  # An initial value is moved to at least this share inside a bound.


def _elements(
    sam_name: str, layout: Mapping[str, Axes], positions: Mapping[str, Sequence[int]]
) -> list[tuple[int, Key]]:
    """Return each element that one of SAM's parameters stands for, with its position in SAM's vector."""
    elements: list[tuple[int, Key]] = []
    for name in (x for x in layout if x in PARAMETERS and PARAMETERS[x].sam_name == sam_name):
        # R lays a matrix out by columns.
        labels = [",".join(reversed(x)) or None for x in product(*reversed(layout[name]))]
        places = positions.get(name, range(len(elements), len(elements) + len(labels)))
        elements += [(i, Key(name, x)) for i, x in zip(places, labels, strict=True)]
    return elements


def _converted(table: str, key: Key, value: float) -> float:
    declared = PARAMETERS[key.name]
    converted, (lower, upper) = declared.from_sam(value), declared.bounds
    if table == "fixed":
        return converted
    margins = np.nan_to_num(_INSIDE * np.abs([lower, upper]), posinf=0.0)
    return float(np.clip(converted, lower + margins[0], upper - margins[1]))


def own_entries(
    settings: StateSpaceSettings,
    layout: Mapping[str, Axes],
    positions: Mapping[str, Sequence[int]],
    lengths: Mapping[str, int],
) -> Iterator[tuple[str, Key, float]]:
    """Yield the table, the element and the value for each number that is given under one of SAM's names.

    Args:
        settings: The study's settings.
        layout: The model's parameters, with the labels of their elements.
        positions: Each element's position in SAM's vector, for the parameters whose order may differ.
        lengths: The length of SAM's vector, where it may have elements that the model does not need.
    """
    own = [*settings.named()]
    for table, sam_name, given in settings.sam_named():
        where, elements = f"{table}.{sam_name}", _elements(sam_name, layout, positions)
        if not elements:
            raise SettingError(
                where, "this model has no such parameter, as its option is not in use."
            )
        length = max(1 + max(i for i, _ in elements), lengths.get(elements[0][1].name, 0))
        values = given if isinstance(given, tuple) else (given,) * length
        if len(values) != length:
            names = ", ".join(str(key) for _, key in sorted(elements)[:12])
            raise SettingError(
                where,
                f"it has {len(values)} values, but needs {length}, for {names}. Write "
                f'"{ESTIMATED}" for any that is not to be set.',
            )
        for i, key in elements:
            if isinstance(value := values[i], str):
                continue
            if rival := next(
                (x for x in own if x[0] == table and x[2] in (key, Key(key.name, None))), None
            ):
                raise SettingError(
                    where, f"{table}.{rival[1]} also sets {key}. Remove one of them."
                )
            if abs(value) > 100:
                cause = f"{value:g} is not possible on SAM's scale, which is a log or a logit."
                raise SettingError(where, f"{cause} For the natural scale, set {key}.")
            yield table, key, _converted(table, key, value)
