"""Cut the catch and the surveys to the years and ages in use, and form their plus groups."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxfish.assessments import naming
from jaxfish.assessments.naming import SettingError
from jaxfish.assessments.state_space_age.settings import SeriesSettings, StateSpaceSettings
from jaxfish.assessments.state_space_age.sharing import by_fleet
from jaxfish.data import indices, plus_group
from jaxfish.data.at_age import CATCH, Fleet
from jaxfish.data.checks import fold, spans
from jaxfish.data.tables.table import Table
from jaxfish.settings.common import unknown

_ALL = -math.inf, math.inf


class Fleets(NamedTuple):
    """The fleets in the order of the rows of SAM's keys, which has the catch first.

    Attributes:
        series: Each fleet's settings, with `plus_group` settled for those that have ages.
        full_catch: The catch at every age that the data have, for weighting the biology.
    """

    fleets: list[Fleet]
    series: dict[str, SeriesSettings]
    full_catch: Fleet
    notes: list[str]


def arrange(
    catch: Fleet,
    surveys: Sequence[Fleet],
    settings: StateSpaceSettings,
    tables: Mapping[str, Table],
) -> Fleets:
    """Return the fleets as the model fits them, and record in the tables what was left out."""
    given = {fold(name): series for name, series in settings.series.items()}
    ordered = [catch, *_chosen_surveys(settings, surveys)]
    names, notes = [x.name for x in ordered], []
    indices.leave_out_series(tables["index"], names, "The setting surveys leaves it out.", True)
    series = {name: given.get(fold(name), SeriesSettings()) for name in names}
    table_of = {name: tables["catch" if name == CATCH else "index"] for name in names}
    ordered = [_in_years(x, series[x.name], settings, table_of[x.name]) for x in ordered]

    flags = by_fleet(settings, "maxAgePlusGroup", names)
    stated = {
        name: flags.get(name) if series[name].plus_group is None else series[name].plus_group
        for name in names
    }
    youngest, oldest = _model_ages(ordered, series, settings, stated[CATCH] != 0)
    fleets = []
    for fleet in ordered:
        cut = fleet
        if fleet.by_age:
            first, last = series[fleet.name].ages or (0, oldest)
            last = min(last, oldest, int(fleet.ages[-1]))
            # SAM's flag describes a survey's own last age, and not one that takes in its older fish.
            joins_plus_group = stated[CATCH] != 0 and last == oldest < fleet.ages[-1]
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
            _record_ages_left_out(cut, kept, table_of[fleet.name])
            cut = kept
        if not (cut.values > 0).any():
            advice = "" if fleet.name == CATCH else " To fit without it, leave it out of surveys."
            cause = f"it has no positive value in the years and ages in use.{advice}"
            raise SettingError(f"series.{fleet.name}", cause)
        fleets.append(cut)
    return Fleets(fleets, series, ordered[0], notes)


def _chosen_surveys(settings: StateSpaceSettings, surveys: Sequence[Fleet]) -> list[Fleet]:
    """Return the surveys in use, in the order of SAM's keys."""
    known = {fold(x.name): x for x in surveys}
    if CATCH in known:
        raise SettingError("series", "a survey cannot be called catch. Give it another name.")
    naming.check_series(settings.series, [CATCH, *(x.name for x in surveys)])
    naming.refuse_all(
        ("surveys", unknown("survey", name, [x.name for x in surveys]))
        for name in settings.surveys or ()
        if fold(name) not in known
    )
    if settings.sam and settings.surveys is None and len(surveys) > 1:
        raise SettingError("surveys", "list them in the order of the rows of SAM's keys.")
    return [known[x] for x in dict.fromkeys(map(fold, settings.surveys or known))]


def _in_years(
    fleet: Fleet, series: SeriesSettings, settings: StateSpaceSettings, table: Table
) -> Fleet:
    """Return a fleet in the years that are wanted, at its time of year."""
    where = f"series.{fleet.name}"
    if fleet.name == CATCH:
        kind, inapplicable = "the catch", ["follows", "timing"]
    elif fleet.by_age:
        kind, inapplicable = "a survey by age", ["follows"]
    else:
        kind, inapplicable = "an index of biomass", ["ages", "plus_group", "timing"]
    naming.refuse_all(
        (f"{where}.{name}", f"this is not for {kind}.")
        for name in inapplicable
        if getattr(series, name) is not None
    )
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
    oldest = max(last_ages.values())
    if catch_has_plus_group and last_ages[CATCH] < fleets[0].ages[-1]:
        oldest = max(age for name, age in last_ages.items() if series[name].ages)
    keyed = [settings.sam.get(key) or [usual] for key, usual in (("minAge", 0), ("maxAge", oldest))]
    youngest, wanted = settings.ages or (keyed[0][0], keyed[1][0])
    return youngest, wanted if wanted <= max(last_ages.values()) else oldest


def _is_plus_group(fleet: Fleet, last: int, oldest: int, stated: int | None) -> bool:
    """Return whether a fleet's last age in use takes in the older fish."""
    if stated is not None:
        return bool(stated)
    return last == oldest or (fleet.name == CATCH and last < fleet.ages[-1])


def _record_ages_left_out(whole: Fleet, kept: Fleet, table: Table) -> None:
    if left_out := set(whole.ages.tolist()) - set(kept.ages.tolist()):
        reason = "They are outside the ages in use, and in no plus group."
        if whole.name == CATCH and (total := np.nansum(whole.values)):
            share = 1 - np.nansum(kept.values) / total
            reason += f" They hold {share:.1%} of the catch in numbers, which the fit goes without."
        table.leave_out("rows", f"age {spans(left_out)} of {whole.name}", reason)
