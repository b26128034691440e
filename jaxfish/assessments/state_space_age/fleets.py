"""Put the catch fleets and the surveys in SAM's order, and cut them to the years and ages in use."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxfish.assessments import naming
from jaxfish.assessments.naming import SettingError
from jaxfish.assessments.state_space_age.options import by_fleet, index_kind
from jaxfish.assessments.state_space_age.settings import SeriesSettings, StateSpaceSettings
from jaxfish.data import indices, plus_group
from jaxfish.data.at_age import CATCH, Fleet
from jaxfish.data.checks import fold, spans
from jaxfish.data.tables.table import Table
from jaxfish.settings.common import unknown

_ALL = -math.inf, math.inf
TAGS = "tags"  # SAM's keys have a last row for the tags, which is all -1.
_TABLES = {"catch": "catch", "survey": "index", "component": "spawning_components"}


class Fleets(NamedTuple):
    """The catch fleets, the surveys, the spawning components and the sums of fleets, in that order.

    Attributes:
        series: Each fleet's settings, with `plus_group`, `follows` and `sum_of` settled where they apply.
        full_catches: The catch fleets and their sums at every age that the data have.
        has_plus_group: Whether the population's oldest age takes in the older fish.
    """

    fleets: list[Fleet]
    series: dict[str, SeriesSettings]
    full_catches: list[Fleet]
    has_plus_group: bool
    notes: list[str]


def in_use(
    as_read: Sequence[Fleet], settings: StateSpaceSettings, tables: Mapping[str, Table]
) -> list[Fleet]:
    """Return the fleets that are fitted, in SAM's order. A sum is left out if all its years are."""
    _check_names(settings, as_read)
    catches, sums = catch_fleets(settings, [x for x in as_read if x.role == "catch"])
    surveys = _chosen_surveys(settings, [x for x in as_read if x.role == "survey"])
    sums = [
        x for x in sums if _in_years(x, _stated(settings, x), settings, tables["catch"]).years.size
    ]
    chosen = [*catches, *surveys, *(x for x in as_read if x.role == "component"), *sums]
    names = [x.name for x in chosen]
    indices.leave_out_series(tables["index"], names, "The setting surveys leaves it out.", True)
    return chosen


def numbered(as_read: Sequence[Fleet], settings: StateSpaceSettings) -> list[str]:
    """Return the names of the fleets in the order of the files, by which they are numbered."""
    catches, sums = catch_fleets(settings, [x for x in as_read if x.role == "catch"])
    spelling = {fold(x.name): x.name for x in as_read if x.role == "survey"}
    stated = settings.numbered_surveys or settings.surveys or spelling
    if settings.surveys and not {*map(fold, settings.surveys)} <= {*map(fold, stated)}:
        stated = settings.surveys  # The study has replaced the file of surveys.
    components = [x.name for x in as_read if x.role == "component"]
    surveys = dict.fromkeys(spelling.get(fold(name), name) for name in stated)
    return [*(x.name for x in catches), *surveys, *components, *(x.name for x in sums)]


def _stated(settings: StateSpaceSettings, fleet: Fleet) -> SeriesSettings:
    given = (x for name, x in settings.series.items() if fold(name) == fold(fleet.name))
    return next(given, SeriesSettings())


def arrange(
    ordered: Sequence[Fleet],
    order: list[str],
    settings: StateSpaceSettings,
    tables: Mapping[str, Table],
) -> Fleets:
    """Return the fleets in use as the model fits them, and record in the tables what was left out."""
    series, notes = {x.name: _stated(settings, x) for x in ordered}, list[str]()
    catches = [x for x in ordered if x.role == "catch" and not series[x.name].sum_of]
    series = {x.name: _settled(x, series[x.name], settings, order, catches) for x in ordered}
    ordered = [_in_years(x, series[x.name], settings, tables[_TABLES[x.role]]) for x in ordered]

    flags = by_fleet(settings, "maxAgePlusGroup", order)
    stated = {
        name: flags.get(name) if x.plus_group is None else x.plus_group
        for name, x in series.items()
    }
    first_fleet, fleets = catches[0].name, []
    youngest, oldest = _model_ages(ordered, series, settings, stated[first_fleet] != 0)
    for fleet in ordered:
        cut = fleet
        if fleet.by_age:
            first, last = series[fleet.name].ages or (0, oldest)
            last = min(last, oldest, int(fleet.ages[-1]))
            # SAM's flag describes a survey's own last age, and not one that takes in its older fish.
            joins_plus_group = stated[first_fleet] != 0 and last == oldest < fleet.ages[-1]
            flag = series[fleet.name].plus_group if joins_plus_group else stated[fleet.name]
            is_plus = _is_plus_group(fleet, last, oldest, flag)
            series[fleet.name] = series[fleet.name].model_copy(update={"plus_group": is_plus})
            if is_plus and fleet.ages[0] <= last < fleet.ages[-1]:
                cut = plus_group.summed(fleet, last)
                added = spans(range(last + 1, fleet.ages[-1] + 1))
                notes.append(
                    f"{fleet.name}: fish of age {added} were added to the plus group, {last}+."
                )
            kept = cut.within(_ALL, (max(first, youngest), last))
            _record_ages_left_out(cut, kept, tables[_TABLES[fleet.role]])
            cut = kept
        if not (cut.values > 0).any():
            advice = (
                " To fit without it, leave it out of surveys." if fleet.role == "survey" else ""
            )
            cause = f"it has no positive value in the years and ages in use.{advice}"
            raise SettingError(f"series.{fleet.name}", cause)
        fleets.append(cut)
    # As in SAM, a stated flag of the first catch fleet decides for the population.
    deciding = catches if stated[first_fleet] is None else catches[:1]
    has_plus_group = any(series[x.name].plus_group for x in deciding)
    full_catches = [x for x in ordered if x.role == "catch"]
    return Fleets(fleets, series, full_catches, has_plus_group, notes)


def _check_names(settings: StateSpaceSettings, fleets: Sequence[Fleet]) -> None:
    names = [fold(x.name) for x in fleets]
    for fleet in (x for x in fleets if x.role != "catch"):
        if fold(fleet.name) == CATCH:
            raise SettingError("series", "a survey cannot be called catch. Give it another name.")
        if names.count(fold(fleet.name)) > 1:
            cause = f"{fleet.name} is a name in two of the tables. Give one of them another name."
            raise SettingError("series", cause)
    naming.check_series(settings.series, [x.name for x in fleets])


def _in_natural_order(fleet: Fleet) -> list[str]:
    """Return a key by which fleet_2 comes before fleet_10."""
    return [x.zfill(9) if x.isdecimal() else x for x in re.split(r"(\d+)", fold(fleet.name))]


def catch_fleets(
    settings: StateSpaceSettings, catches: Sequence[Fleet]
) -> tuple[list[Fleet], list[Fleet]]:
    """Return the catch fleets in the order of SAM's keys, and then the sums of fleets."""
    summed = {fold(name) for name, series in settings.series.items() if series.sum_of}
    catches = sorted(catches, key=_in_natural_order)
    known = {fold(x.name): x for x in catches if fold(x.name) not in summed}
    sums, names = [x for x in catches if fold(x.name) in summed], [x.name for x in known.values()]
    if sums and len(known) < 2:
        raise SettingError(f"series.{sums[0].name}.sum_of", "a sum needs two catch fleets or more.")
    if settings.fleets is None:
        if settings.sam and len(known) > 1:
            raise SettingError(
                "fleets", "list the catch fleets in the order of the rows of SAM's keys."
            )
        return [*known.values()], sums
    if sorted(map(fold, settings.fleets)) != sorted(known):
        cause = f"it must name each catch fleet once, without any sum. They are {', '.join(names)}."
        raise SettingError("fleets", cause)
    return [known[fold(name)] for name in settings.fleets], sums


def _chosen_surveys(settings: StateSpaceSettings, surveys: Sequence[Fleet]) -> list[Fleet]:
    """Return the surveys in use, in the order of SAM's keys."""
    known = {fold(x.name): x for x in surveys}
    naming.refuse_all(
        ("surveys", unknown("survey", name, [x.name for x in surveys]))
        for name in settings.surveys or ()
        if fold(name) not in known
    )
    if settings.sam and settings.surveys is None and len(surveys) > 1:
        raise SettingError("surveys", "list them in the order of the rows of SAM's keys.")
    return [known[x] for x in dict.fromkeys(map(fold, settings.surveys or known))]


def _settled(
    fleet: Fleet,
    series: SeriesSettings,
    settings: StateSpaceSettings,
    order: Sequence[str],
    catches: Sequence[Fleet],
) -> SeriesSettings:
    """Check a fleet's settings against its kind, and settle what it follows or what it is the sum of."""
    where, of_ages = f"series.{fleet.name}", ["ages", "plus_group"]
    if fleet.role == "catch" and series.sum_of:
        kind = "a sum of fleets, which has no parameters"
        inapplicable = ["follows", "timing", "q", "power", "sd", "correlation", "variance_link"]
    elif fleet.role == "catch":
        kind, inapplicable = "the catch", ["follows", "timing"]
    elif fleet.by_age:
        kind, inapplicable = "a survey by age", ["follows", "sum_of"]
    elif fleet.role == "component":
        kind, inapplicable = (
            "a spawning component",
            [*of_ages, "follows", "timing", "power", "sum_of"],
        )
    else:
        series = series.model_copy(
            update={"follows": index_kind(settings, order, fleet.name, series)}
        )
        kind, inapplicable = "an index of biomass", [*of_ages, "sum_of"]
        if not str(series.follows).endswith("_at_survey"):
            inapplicable.append("timing")
    naming.refuse_all(
        (f"{where}.{name}", f"this is not for {kind}.")
        for name in inapplicable
        if getattr(series, name) is not None
    )
    if not series.sum_of:
        return series
    names = [x.name for x in catches]
    known = {str(i): x for i, x in enumerate(names, 1)} | {fold(x): x for x in names}
    naming.refuse_all(
        (f"{where}.sum_of", unknown("catch fleet", name, names))
        for name in series.sum_of
        if fold(name) not in known
    )
    members = {known[fold(name)] for name in series.sum_of}
    return series.model_copy(update={"sum_of": [x for x in names if x in members]})


def _in_years(
    fleet: Fleet, series: SeriesSettings, settings: StateSpaceSettings, table: Table
) -> Fleet:
    """Return a fleet in the years that are wanted, at its time of year."""
    where = f"series.{fleet.name}"
    if series.timing is not None:
        if fleet.timing.any():
            raise SettingError(
                f"{where}.timing", "its years already have fractions. Use one or the other."
            )
        fleet = fleet._replace(timing=fleet.timing + series.timing)
    kept = fleet.within(series.years or _ALL, _ALL)
    kept = kept.within((settings.first_year or 0, settings.last_year or math.inf), _ALL)
    if left_out := set(fleet.years.tolist()) - set(kept.years.tolist()):
        reason = f"The setting first_year, last_year or {where}.years leaves them out."
        table.leave_out("rows", f"the years {spans(left_out)} of {fleet.name}", reason)
    return kept


def _model_ages(
    fleets: Sequence[Fleet],
    series: Mapping[str, SeriesSettings],
    settings: StateSpaceSettings,
    catch_has_plus_group: bool,
) -> tuple[int, int]:
    """Return the youngest and oldest ages to which every fleet is cut.

    They are those of the setting `ages`, or else of SAM's keys. Without either, cutting the catch's
    oldest ages moves the plus group of the whole model, unless a survey is set to go further.
    """
    last_ages = {
        x.name: min(int(x.ages[-1]), (series[x.name].ages or (0, x.ages[-1]))[1])
        for x in fleets
        if x.by_age
    }
    oldest, catches = max(last_ages.values()), [x for x in fleets if x.role == "catch"]
    is_cut = max(last_ages[x.name] for x in catches) < max(x.ages[-1] for x in catches)
    if catch_has_plus_group and is_cut:
        oldest = max(age for name, age in last_ages.items() if series[name].ages)
    keyed = [settings.sam.get(key) or [usual] for key, usual in (("minAge", 0), ("maxAge", oldest))]
    youngest, wanted = settings.ages or (keyed[0][0], keyed[1][0])
    return youngest, wanted if wanted <= max(last_ages.values()) else oldest


def _is_plus_group(fleet: Fleet, last: int, oldest: int, stated: int | None) -> bool:
    """Return whether a fleet's last age in use takes in the older fish."""
    if stated is not None:
        return bool(stated)
    return last == oldest or (fleet.role == "catch" and last < fleet.ages[-1])


def _record_ages_left_out(whole: Fleet, kept: Fleet, table: Table) -> None:
    if left_out := set(whole.ages.tolist()) - set(kept.ages.tolist()):
        reason = "They are outside the ages in use, and in no plus group."
        if whole.role == "catch" and (total := np.nansum(whole.values)):
            share = 1 - np.nansum(kept.values) / total
            reason += f" They hold {share:.1%} of the catch in numbers, which the fit goes without."
        table.leave_out("rows", f"age {spans(left_out)} of {whole.name}", reason)


def total_catch(catches: Sequence[Fleet], series: Mapping[str, SeriesSettings]) -> Fleet:
    """Return the catch of all fleets together. A sum of fleets stands in for its fleets' own values."""
    if len(catches) == 1:
        return catches[0]
    years, ages = (
        np.arange(min(x[0] for x in spanned), max(x[-1] for x in spanned) + 1)
        for spanned in ([x.years for x in catches], [x.ages for x in catches])
    )
    values = {x.name: x.on(years, ages) for x in catches}
    for name in values:
        for member in series[name].sum_of or ():
            values[member][np.isfinite(values[name])] = np.nan
    every = np.array([*values.values()])
    total = np.where(np.isnan(every).all(0), np.nan, np.nansum(every, 0))
    return Fleet(CATCH, years, ages, total, np.zeros(len(years)), "catch")
