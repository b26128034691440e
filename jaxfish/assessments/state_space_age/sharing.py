"""Work out which ages and fleets share each parameter.

SAM's defaults apply unless its keys are given, and the study's ranges of ages override both.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxfish.assessments.naming import SettingError
from jaxfish.assessments.state_space_age.options import TOTALS, ErrorOptions
from jaxfish.assessments.state_space_age.sam_rows import Matrix
from jaxfish.assessments.state_space_age.settings import SeriesSettings, StateSpaceSettings, ends
from jaxfish.data.at_age import BIOMASS, Fleet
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
    """A parameter's elements.

    Attributes:
        names: Their labels.
        keys: The index of the element that each cell uses, or -1.
        sam_positions: Their positions in SAM's vector of that parameter.
    """

    names: list[str]
    keys: Int[np.ndarray, "row age"]
    sam_positions: list[int]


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


def _shared(
    rows: Mapping[str, Row], ages: np.ndarray, gaps: bool = False, order: Sequence[str] = ()
) -> ElementMap:
    """Number the elements that these rows use, and name each for its cells, as in "survey,2-4".

    An index of biomass takes the first column. `order` is that of the rows in SAM, if it is another.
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
    in_sam = [key for owner in order or rows for _, key in sorted(rows.get(owner, {}).items())]
    numbering = {key: i for i, key in enumerate(dict.fromkeys(in_sam))}
    stated = [key for key in cells if type(key) is int]
    return ElementMap(
        names, keys, stated if len(stated) == len(cells) else [numbering[x] for x in cells]
    )


class KeyMatrices:
    """The sharing of one stock's parameters.

    `order` has the names of the rows of SAM's keys, with the catch fleets first. `notes` says what was passed
    over in those keys.

    SAM's keys have a column for each of the model's `ages`, or else for each of a wider range among
    `keyed_ages`. The columns of the ages that the model lacks are then left out.
    """

    def __init__(
        self,
        settings: StateSpaceSettings,
        ages: np.ndarray,
        fleets: Sequence[Fleet],
        series: Mapping[str, SeriesSettings],
        order: Sequence[str],
        keyed_ages: Sequence[tuple[int, int]],
    ) -> None:
        self.keyed_ages, self.series, self.notes = keyed_ages, series, list[str]()
        self.settings, self.ages, self.fleets, self.order = settings, ages, fleets, list(order)
        self.catch_fleets = [x for x in fleets if x.role == "catch" and not series[x.name].sum_of]

    def matrix(self, key: str, rows: int, columns: int, by_age: bool = True) -> np.ndarray | None:
        """Return one of SAM's key matrices with this shape, or None if it is not given."""
        if (values := self.settings.sam.get(key)) is None or len(values) == 0 < rows * columns:
            return None
        if isinstance(values, Matrix) and 1 not in (rows, values.rows) and values.rows != rows:
            cause = f"it has {values.rows} rows, but needs {rows}, each with {columns} values."
            raise SettingError(f"sam.{key}", f"{cause} The fleets are {', '.join(self.order)}.")
        for first, last in self.keyed_ages if by_age else ():
            younger, older = self.ages[0] - first, last - self.ages[-1]
            width = younger + columns + older
            if rows * columns < len(values) == rows * width and min(younger, older) >= 0:
                return np.reshape(values, (rows, width))[:, younger : younger + columns]
        if by_age and (trimmed := self._without_surplus_column(key, rows, columns)) is not None:
            return trimmed
        if len(values) != rows * columns:
            raise SettingError(
                f"sam.{key}",
                f"it has {len(values)} values, but needs {rows} by {columns}. The ages are "
                f"{spans(self.ages)}, and the fleets {', '.join(self.order)}.",
            )
        return np.reshape(values, (rows, columns))

    def _without_surplus_column(self, key: str, rows: int, columns: int) -> np.ndarray | None:
        """Return a matrix that has one column too many as SAM reads it, if that reading is the only one.

        The last column must repeat the one before it, so that it cannot belong to an age of its own.
        """
        values = self.settings.sam[key]
        if rows == 1 or len(values) != rows * (columns + 1) or len(values) % columns == 0:
            return None
        matrix = np.reshape(values, (rows, columns + 1))
        if (matrix[:, -1] != matrix[:, -2]).any():
            return None
        note = f"{key} has a column more than there are ages. As in SAM, its last is not used."
        self.notes += [note] * (note not in self.notes)
        return matrix[:, :-1]

    def _row_from_keys(
        self, key: str, fleet: Fleet, ages: Sequence[int], gaps: bool = False
    ) -> Row | None:
        if (matrix := self.matrix(key, len(self.order), len(self.ages) - gaps)) is None:
            return None
        row = matrix[self.order.index(fleet.name)]
        keys = {age: int(row[max(age - self.ages[0] - gaps, 0)]) for age in ages}
        return {age: x for age, x in keys.items() if x >= 0}

    def _applies(self, name: str, fleet: Fleet, options: ErrorOptions) -> bool:
        """Return whether a fleet can have this parameter, and refuse a setting or key that wants it to."""
        (setting, key), series = _BY_FLEET[name], self.series[fleet.name]
        kind, inapplicable = "a survey by age", list[str]()
        if series.sum_of:
            return False
        if options.is_logistic_normal and name == "variance_power":
            kind, inapplicable = "logistic-normal errors", [name]
        elif fleet.role == "catch":
            kind, inapplicable = "the catch", ["q", "q_power"]
        elif series.follows in TOTALS:
            kind, inapplicable = f"an index of the total {series.follows}", [*_BY_FLEET]
        elif not fleet.by_age:
            kind, inapplicable = "an index of biomass", ["variance_power", "age_distance"]
            if series.follows not in ("ssb", "biomass", "exploitable", "fishable_biomass"):
                kind, inapplicable = "this kind of index", [*inapplicable, "q_power"]
        if name not in inapplicable:
            return True
        if getattr(series, setting) is not None:
            raise SettingError(f"series.{fleet.name}.{setting}", f"this is not for {kind}.")
        words = {"variance_power": "a variance link", "q_power": "a power"}.get(name)
        if words and kind != "the catch" and self._row_from_keys(key, fleet, _ages_of(fleet)):
            cause = f"{words} on {kind} is not supported. Give that row -1."
            raise SettingError(f"sam.{key} ({fleet.name})", cause)
        return False

    def _by_fleet(self, name: str, fleet: Fleet, options: ErrorOptions) -> Row:
        (setting, key), gaps = _BY_FLEET[name], name == "age_distance"
        if not self._applies(name, fleet, options):
            return {}
        if gaps and options.structure != "AR" and self.series[fleet.name].correlation is None:
            keys = self.settings.sam.get(key, [])
            is_whole = len(keys) == len(self.order) * (len(self.ages) - 1)
            if is_whole and self._row_from_keys(key, fleet, _ages_of(fleet)[1:], gaps):
                self.notes.append(
                    f"{key} has no effect on {fleet.name}, whose obsCorStruct is not AR."
                )
            return {}
        ages, where = _ages_of(fleet)[gaps:], f"series.{fleet.name}.{setting}"
        usual: dict[str, Row] = {
            # The components index one SSB between them, so their shares leave room for only one q.
            "q": {BIOMASS: ("components",)}
            if fleet.role == "component"
            else _sequence(fleet.name, ages),
            "observation_sd": dict.fromkeys(ages, (fleet.name,)),
        }
        if (groups := getattr(self.series[fleet.name], setting)) is not None:
            row = _row_from_ranges(groups, ages, where, gaps)
        else:
            keyed, where = self._row_from_keys(key, fleet, ages, gaps), f"sam.{key} ({fleet.name})"
            row = usual.get(name, {}) if keyed is None else keyed
        if fleet.role == "catch" and not gaps:
            ages = _caught(fleet)
        if options.is_logistic_normal and not name.startswith("q"):
            # The errors are those of each age's log ratio to the oldest.
            ages = _ages_of(fleet)[gaps:-1]
            row = {age: x for age, x in row.items() if age in ages}
        # A surveyed age that has no key in keyLogFpar has a catchability of 1, as in SAM.
        needed = name == "observation_sd" or (gaps if groups is None else name == "q")
        return _whole(row, ages, where) if needed else row

    def _of_catch(
        self, fleet: Fleet, setting: str, key: str, usual: Row, needed: Sequence[int]
    ) -> Row:
        """Return a catch fleet's row. Each of several fleets takes the study's ranges for its own ages."""
        ages = self.ages.tolist()
        if (groups := getattr(self.settings, setting)) is not None:
            row = _whole(_row_from_ranges(groups, ages, setting), needed, setting)
            if len(self.catch_fleets) == 1:
                return row
            return {age: (fleet.name, x) for age, x in row.items() if age in usual}
        keyed, where = self._row_from_keys(key, fleet, ages), f"sam.{key}"
        where += f" ({fleet.name})" if len(self.catch_fleets) > 1 else ""
        return usual if keyed is None else _whole(keyed, needed, where)

    def _fishing(self, structures: Sequence[str]) -> dict[str, ElementMap]:
        """Return the F states under "f", and the SDs of their steps. Each has a row for each catch fleet."""
        states: dict[str, Row] = {}
        sds: dict[str, Row] = {}
        for fleet, structure in zip(self.catch_fleets, structures, strict=True):
            owner, caught = fleet.name if len(self.catch_fleets) > 1 else "", _caught(fleet)
            row = self._of_catch(fleet, "f", "keyLogFsta", _sequence(fleet.name, caught), caught)
            if other := next(
                (k for k, x in states.items() if {*x.values()} & {*row.values()}), None
            ):
                cause = (
                    f"{other} and {fleet.name} share a state. Give each fleet numbers of its own."
                )
                raise SettingError("sam.keyLogFsta", cause)
            states[owner], youngest = row, {x: age for age, x in sorted(row.items(), reverse=True)}
            if structure == "separable":
                if len(youngest) < 2 or self.settings.f_sd is not None:
                    cause = (
                        "a separable F, which is 3, needs two F states or more, and takes no f_sd."
                    )
                    raise SettingError("sam.corFlag", cause)
                sds[owner] = {}
                continue
            usual: Row = dict.fromkeys(row, (fleet.name,))
            by_age = self._of_catch(fleet, "f_sd", "keyVarF", usual, [*youngest.values()])
            sds[owner] = {age: by_age[youngest[x]] for age, x in row.items()}
        return {"f": _shared(states, self.ages), "f_sd": _shared(sds, self.ages)}

    def _numbers(self) -> Row:
        ages = self.ages.tolist()
        row: Row = {age: age > ages[0] for age in ages}
        if self.settings.n_sd is not None:
            row = _row_from_ranges(self.settings.n_sd, ages, "n_sd")
        elif (keys := self.matrix("keyVarLogN", 1, len(ages))) is not None:
            row = {age: key for age, key in zip(ages, keys[0].tolist(), strict=True) if key >= 0}
        return _whole(row, ages, "n_sd")

    def of_biology(self, key: str, owners: Sequence[str], by_age: bool) -> ElementMap:
        """Return the sharing of a parameter of a biological process, which has a row for each owner.

        An age without a key has an element of its own if `by_age`. Otherwise such ages share one.
        """
        keys = self.matrix(key, len(owners), len(self.ages))
        keys = np.full((len(owners), len(self.ages)), -1) if keys is None else keys
        rows: dict[str, Row] = {
            owner: {
                age: x if x >= 0 else (owner, age * by_age)
                for age, x in zip(self.ages.tolist(), row, strict=True)
            }
            for owner, row in zip(owners, keys.tolist(), strict=True)
        }
        return _shared(rows, self.ages)

    def of_components(self, names: Sequence[str]) -> ElementMap:
        """Return the sharing of the SDs of the steps of these components, which are all but the first."""
        keys = self.matrix("keyVarLogP", 1, len(names), by_age=False)
        labels = range(len(names)) if keys is None else keys[0].tolist()
        if min(labels) < 0:
            raise SettingError("sam.keyVarLogP", f"it needs a key for each of {', '.join(names)}.")
        rows: dict[str, Row] = {name: {BIOMASS: x} for name, x in zip(names, labels, strict=True)}
        return _shared(rows, self.ages[:1])

    def _catch_scale_rows(self, catch: Fleet) -> Iterator[tuple[int, Row]]:
        """Yield each year in which the catch is scaled, with its row of scaling parameters.

        Each year of a range has parameters of its own, unless they have names.
        """
        stated = self.settings.catch_scaling
        years, ages = self.settings.sam.get("keyScaledYears", []), catch.ages.tolist()
        if stated is None and self.settings.sam.get("noScaledYears") != [0]:
            keys = self.matrix("keyParScaledYA", len(years), len(self.ages))
            for year, row in zip(years, [] if keys is None else keys.tolist(), strict=False):
                by_age = zip(self.ages.tolist(), row, strict=True)
                yield year, {age: key for age, key in by_age if key >= 0 and age in ages}
        for span, groups in (stated or {}).items():
            first, last = ends(span)
            if not (covered := [x for x in catch.years.tolist() if first <= x <= last]):
                raise SettingError(
                    f"catch_scaling.{span}",
                    f"the catch runs from {catch.years[0]} to {catch.years[-1]}.",
                )
            yield from ((x, _row_from_ranges(groups, ages, f"catch_scaling.{x}")) for x in covered)

    def all(
        self,
        options: Mapping[str, ErrorOptions],
        structures: Sequence[str],
        years: np.ndarray,
        catch: Fleet,
    ) -> dict[str, ElementMap]:
        """Return the sharing of each parameter by name, and that of the F states under "f".

        `catch` is the total of all fleets. `catch_scale` has a row for each year.
        """
        by_fleets = {}
        for name in _BY_FLEET:
            rows = {x.name: self._by_fleet(name, x, options[x.name]) for x in self.fleets}
            by_fleets[name] = _shared(rows, self.ages, name == "age_distance", self.order)
        fishing = self._fishing(structures)
        scaled: dict[str, Row] = {str(x): {} for x in years}
        # Later years are ignored, as in SAM's retrospective peels.
        for year, row in (x for x in self._catch_scale_rows(catch) if x[0] <= years[-1]):
            if str(year) not in scaled or scaled[str(year)]:
                raise SettingError(
                    "catch_scaling", f"{year} is given twice, or is not a year of the model."
                )
            scaled[str(year)] = row
        numbers = _shared({"": self._numbers()}, self.ages)
        return by_fleets | fishing | {"n_sd": numbers, "catch_scale": _shared(scaled, self.ages)}


def sam_lengths(settings: StateSpaceSettings) -> dict[str, int]:
    """Return the length of SAM's vector of each parameter whose keys may number unused elements."""
    keys = {name: key for name, (_, key) in _BY_FLEET.items()}
    keys |= {"f_sd": "keyVarF", "catch_scale": "keyParScaledYA"}
    return {name: 1 + max(settings.sam.get(key) or [-1]) for name, key in keys.items()}


def _ages_of(fleet: Fleet) -> list[int]:
    return fleet.ages.tolist() if fleet.by_age else [BIOMASS]


def _caught(fleet: Fleet) -> list[int]:
    return fleet.ages[(fleet.values > 0).any(0)].tolist()
