"""Work out which ages and fleets share each parameter.

SAM's defaults apply unless its keys are given, and the study's ranges of ages override both.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxfish.assessments.naming import SettingError
from jaxfish.assessments.state_space_age.settings import SeriesSettings, StateSpaceSettings, ends
from jaxfish.data.at_age import Fleet
from jaxfish.data.checks import spans

# These parameters vary by fleet. Each has its name among a series' settings, and its key in SAM.
_BY_FLEET = {
    "q": ("q", "keyLogFpar"),
    "q_power": ("power", "keyQpow"),
    "observation_sd": ("sd", "keyVarObs"),
    "variance_power": ("variance_link", "predVarObsLink"),
    "age_distance": ("correlation", "keyCorObs"),
}
Row = dict[int, Hashable]
"""A label for each age. Ages with equal labels share a parameter, and a string is the study's name for it."""


class ElementMap(NamedTuple):
    """The names of a parameter's elements, and the index of the element that each cell uses, or -1."""

    names: list[str]
    keys: Int[np.ndarray, "row age"]


def _sequence(owner: Hashable, ages: Sequence[int]) -> Row:
    """Return a row in which each age has its own parameter, except that the two oldest share one."""
    return {age: (owner, min(i, max(len(ages) - 2, 0))) for i, age in enumerate(ages)}


def _row_from_ranges(
    groups: Mapping[str, str], ages: Sequence[int], where: str, gaps: bool = False
) -> Row:
    """Return the row that a study's ranges of ages give.

    With `gaps`, an age stands for the gap between it and the age before.
    """
    row: Row = {}
    for span, name in groups.items():
        first, last = ends(span)
        covered = [x for x in ages if first + gaps <= x <= last or x < 0]
        if not covered:
            has = f"spans no two of its ages, {spans([ages[0] - 1, *ages]) if ages else 'which are one'}"
            raise SettingError(
                where, f"{span} {has if gaps else f'is none of its ages, {spans(ages)}'}."
            )
        if twice := row.keys() & covered:
            raise SettingError(where, f"age {spans(twice)} is in two of its ranges.")
        row |= dict.fromkeys(covered, name or (where, span))
    return row


def _whole(row: Row, ages: Sequence[int], where: str) -> Row:
    if missing := set(ages) - row.keys():
        raise SettingError(
            where,
            f"it needs a parameter for age {spans(missing)} too."
            if ages[0] >= 0
            else "it needs a parameter.",
        )
    return row


def _shared(rows: Mapping[str, Row], ages: np.ndarray, gaps: bool = False) -> ElementMap:
    """Number the elements that these rows use, and name each for its cells, as in "survey,2-4".

    An index of biomass takes the first column.
    """
    cells: dict[Hashable, dict[str, list[int]]] = {}
    keys = np.full((len(rows), len(ages)), -1)
    for i, (owner, row) in enumerate(rows.items()):
        for age, key in sorted(row.items()):
            cells.setdefault(key, {}).setdefault(owner, []).extend(
                [age - 1, age] if gaps else [age]
            )
            keys[i, max(age - ages[0], 0)] = list(cells).index(key)

    def name(owners: dict[str, list[int]]) -> str:
        parts = ([owner, spans(x).replace(", ", ";") * (x[0] >= 0)] for owner, x in owners.items())
        return "+".join(",".join(filter(None, x)) for x in parts)

    names = [key if isinstance(key, str) else name(owners) for key, owners in cells.items()]
    return ElementMap(names, keys)


def by_fleet(settings: StateSpaceSettings, key: str, fleets: Sequence[str]) -> dict[str, Any]:
    """Return one of SAM's settings by fleet. An older SAM gives only the catch's plus group."""
    values = settings.sam.get(key, [])
    if len(values) not in (0, 1, len(fleets)):
        raise SettingError(
            f"sam.{key}",
            f"it has {len(values)} values, but needs one for each of the fleets {', '.join(fleets)}.",
        )
    return dict(zip(fleets, values, strict=False))


class KeyMatrices:
    """The sharing of one stock's parameters.

    `order` is that of the fleets in SAM's keys, with the catch first.

    SAM's keys have a column for each of the model's `ages`, or else for each of a wider range among
    `keyed_ages`. The columns of the ages that the model lacks are then left out.
    """

    def __init__(
        self,
        settings: StateSpaceSettings,
        ages: np.ndarray,
        fleets: Sequence[Fleet],
        order: Sequence[str],
        keyed_ages: Sequence[tuple[int, int]],
    ) -> None:
        self.keyed_ages = keyed_ages
        self.settings, self.ages, self.fleets, self.order = settings, ages, fleets, list(order)

    def matrix(self, key: str, rows: int, columns: int) -> np.ndarray | None:
        """Return one of SAM's key matrices with this shape, or None if it is not given."""
        if (values := self.settings.sam.get(key)) is None or len(values) == 0 < rows * columns:
            return None
        for first, last in self.keyed_ages if key != "fbarRange" else ():
            younger, older = self.ages[0] - first, last - self.ages[-1]
            width = younger + columns + older
            if rows * columns < len(values) == rows * width and min(younger, older) >= 0:
                return np.reshape(values, (rows, width))[:, younger : younger + columns]
        if len(values) != rows * columns:
            raise SettingError(
                f"sam.{key}",
                f"it has {len(values)} values, but needs {rows} by {columns}. The ages are "
                f"{spans(self.ages)}, and the fleets {', '.join(self.order)}.",
            )
        return np.reshape(values, (rows, columns))

    def _row_from_keys(
        self, key: str, fleet: Fleet, ages: Sequence[int], gaps: bool = False
    ) -> Row | None:
        if (matrix := self.matrix(key, len(self.order), len(self.ages) - gaps)) is None:
            return None
        row = matrix[self.order.index(fleet.name)]
        keys = {age: int(row[max(age - self.ages[0] - gaps, 0)]) for age in ages}
        return {age: x for age, x in keys.items() if x >= 0}

    def _by_fleet(self, name: str, fleet: Fleet, series: SeriesSettings) -> Row:
        (setting, key), gaps = _BY_FLEET[name], name == "age_distance"
        ages, where = fleet.ages[gaps:].tolist(), f"series.{fleet.name}.{setting}"
        applies = not (name.startswith("q") and fleet is self.fleets[0])
        applies &= fleet.by_age or name in ("q", "q_power", "observation_sd")
        if (groups := getattr(series, setting)) is not None and not applies:
            raise SettingError(
                where, f"this is not for {'the catch' if fleet.by_age else 'an index of biomass'}."
            )
        if name == "variance_power" and not applies and self._row_from_keys(key, fleet, ages):
            raise SettingError(
                f"sam.{key} ({fleet.name})",
                "a variance link on an index of biomass is not supported.",
            )
        structure = by_fleet(self.settings, "obsCorStruct", self.order).get(fleet.name)
        if not applies or (gaps and groups is None and structure != "AR"):
            return {}
        usual = {
            "q": _sequence(fleet.name, ages),
            "observation_sd": dict.fromkeys(ages, (fleet.name,)),
        }
        if groups is not None:
            row = _row_from_ranges(groups, ages, where, gaps)
        else:
            keyed, where = self._row_from_keys(key, fleet, ages, gaps), f"sam.{key} ({fleet.name})"
            row = usual.get(name, {}) if keyed is None else keyed  # type: ignore[assignment]
        # A surveyed age that has no key in keyLogFpar has a catchability of 1, as in SAM.
        needed = name == "observation_sd" or (gaps if groups is None else name == "q")
        return (
            _whole(row, self._caught() if fleet is self.fleets[0] and not gaps else ages, where)
            if needed
            else row
        )

    def _caught(self) -> list[int]:
        catch = self.fleets[0]
        return catch.ages[(catch.values > 0).any(0)].tolist()

    def _of_catch(self, setting: str, key: str, usual: Row, needed: Sequence[int]) -> Row:
        ages = self.ages.tolist()
        if (groups := getattr(self.settings, setting)) is not None:
            return _whole(_row_from_ranges(groups, ages, setting), needed, setting)
        keyed = self._row_from_keys(key, self.fleets[0], ages)
        return usual if keyed is None else _whole(keyed, needed, f"sam.{key}")

    def _numbers(self) -> Row:
        ages = self.ages.tolist()
        row: Row = {age: age > ages[0] for age in ages}
        if self.settings.n_sd is not None:
            row = _row_from_ranges(self.settings.n_sd, ages, "n_sd")
        elif (keys := self.matrix("keyVarLogN", 1, len(ages))) is not None:
            row = {age: key for age, key in zip(ages, keys[0].tolist(), strict=True) if key >= 0}
        return _whole(row, ages, "n_sd")

    def _catch_scale_rows(self) -> Iterator[tuple[int, Row]]:
        """Yield each year in which the catch is scaled, with its row of scaling parameters.

        Each year of a range has parameters of its own, unless they have names.
        """
        catch, stated = self.fleets[0], self.settings.catch_scaling
        years, ages = self.settings.sam.get("keyScaledYears", []), catch.ages.tolist()
        if stated is None and self.settings.sam.get("noScaledYears") != [0]:
            keys = self.matrix("keyParScaledYA", len(years), len(self.ages))
            for year, row in zip(years, [] if keys is None else keys.tolist(), strict=False):
                yield (
                    year,
                    {
                        a: k
                        for a, k in zip(self.ages.tolist(), row, strict=True)
                        if k >= 0 and a in ages
                    },
                )
        for span, groups in (stated or {}).items():
            first, last = ends(span)
            if not (covered := [x for x in catch.years.tolist() if first <= x <= last]):
                raise SettingError(
                    f"catch_scaling.{span}",
                    f"the catch runs from {catch.years[0]} to {catch.years[-1]}.",
                )
            yield from ((x, _row_from_ranges(groups, ages, f"catch_scaling.{x}")) for x in covered)

    def all(self, series: Mapping[str, SeriesSettings], years: np.ndarray) -> dict[str, ElementMap]:
        """Return the sharing of each parameter by name, and that of the F states under "f".

        `catch_scale` has a row for each year.
        """
        by_fleets = {}
        for name in _BY_FLEET:
            rows = {x.name: self._by_fleet(name, x, series[x.name]) for x in self.fleets}
            by_fleets[name] = _shared(rows, self.ages, name == "age_distance")
        caught = self._caught()
        states = self._of_catch("f", "keyLogFsta", _sequence("f", caught), caught)
        youngest = {key: age for age, key in sorted(states.items(), reverse=True)}
        sds = self._of_catch("f_sd", "keyVarF", dict.fromkeys(states, 0), [*youngest.values()])
        scaled: dict[str, Row] = {str(x): {} for x in years}
        # Later years are ignored, as in SAM's retrospective peels.
        for year, row in (x for x in self._catch_scale_rows() if x[0] <= years[-1]):
            if str(year) not in scaled or scaled[str(year)]:
                raise SettingError(
                    "catch_scaling", f"{year} is given twice, or is not a year of the model."
                )
            scaled[str(year)] = row
        return by_fleets | {
            "f": _shared({"": states}, self.ages),
            "f_sd": _shared(
                {"": {age: sds[youngest[key]] for age, key in states.items()}}, self.ages
            ),
            "n_sd": _shared({"": self._numbers()}, self.ages),
            "catch_scale": _shared(scaled, self.ages),
        }
