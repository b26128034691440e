"""Take the fleets, surveys and age samples that had not yet begun out of a retrospective peel."""

import dataclasses
from collections.abc import Collection, Mapping

from jaxfish.assessments.catch_at_age.inputs import CatchAtAgeInputs
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.assessments.late_series import Peel, Renaming, pass_on_selectivity, surviving, without
from jaxfish.data import schedules
from jaxfish.data.checks import fold
from jaxfish.settings.common import Keys


def remove(peel: Peel[CatchAtAgeSettings, CatchAtAgeInputs]) -> Renaming:
    """Remove the late series from the peel, and return the new names of the parameters' elements."""
    inputs = peel.full_stock
    stock, settings, (data,) = inputs.stock, peel.settings, peel.data
    no_index = peel.late_indices({x.name: x.time for x in stock.indices})
    no_samples = {fold(name) for name, x in stock.samples.items() if peel.is_late(x.years)}
    fished = stock.catch[stock.years <= peel.last - peel.back].sum(0) > 0
    fleets = {fold(name) for name, x in zip(stock.fleets, fished, strict=True) if x}
    indexed = {fold(x.name) for x in stock.indices} - no_index
    sampled = {*map(fold, stock.samples)} - no_samples
    gone = {fold(x.name) for x in inputs.all_fleets} - fleets - indexed - sampled

    heirs = pass_on_selectivity(settings.get("series", {}), gone)
    series = settings["series"] = without(settings.get("series", {}), gone)
    for name, entry in series.items():
        idle = ["units", "extra_sd"] if fold(name) in no_index else []
        idle += ["timing"] if fold(name) in no_index & fleets else []
        idle += ["composition_units"] if fold(name) in no_samples else []
        idle += ["catch_units"] if fold(name) not in fleets else []
        series[name] = {key: x for key, x in entry.items() if key not in idle}
    if no_samples and not sampled:
        for key in "francis", "max_sample_size", "composition":
            settings.pop(key, None)
        tables = {k: x for k, x in data.tables.items() if k not in ("compositions", "ageing")}
        data = dataclasses.replace(data, ageing=(), tables=tables)
        settings["ages"] = stock.ages[[0, -1]].tolist()
    unused_weights = {*map(schedules.weight_of, gone)}
    biology = tuple(x for x in data.biology if x.name not in unused_weights)
    peel.data = [dataclasses.replace(data, biology=biology)]

    curves = _curve_names(inputs, series, gone, heirs)
    by_fold = {fold(old): new for old, new in curves.items()}
    for entry in series.values():
        if choice := entry.get("selectivity"):
            entry["selectivity"] = by_fold.get(fold(str(choice))) or choice
        entry["blocks"] = {
            k: by_fold.get(fold(str(x))) or x for k, x in entry.get("blocks", {}).items()
        }
    renaming: Renaming = {
        name: {x: curves[x] for x in by_curve}
        for name, by_curve in inputs.curves.parameters.items()
    }
    renaming["at_age"] = {
        f"{x},{age}": curves[x] and f"{curves[x]},{age}"
        for x in inputs.curves.having("at_age")
        for age in stock.ages
    }
    renaming["f_fleet"] = {
        f"{year},{x}": f"{year},{x}" if fold(x) in fleets else None
        for x in stock.fleets
        for year in stock.years
    }
    surveys = [x for x in inputs.all_fleets if not x.is_fleet]
    renaming["q"] = surviving([x.name for x in surveys], no_index | gone)
    renaming["extra_sd"] = renaming["q"]
    if not any(x.extra_sd and fold(x.name) in indexed for x in surveys):
        for table in settings.keys() & {"priors", "start"}:
            settings[table].pop("extra_sd", None)
    return renaming | dict.fromkeys(
        ("sample_weight", "theta"), surviving(stock.samples, no_samples)
    )


def _curve_names(
    inputs: CatchAtAgeInputs,
    series: Keys,
    gone: Collection[str],
    heirs: Mapping[str, str],
) -> dict[str, str | None]:
    """Return each selectivity curve's name in the peel, which has a year only if there are blocks."""
    fleets = {x.name for x in inputs.all_fleets}
    blocks = {fold(name): x.get("blocks") or {} for name, x in series.items()}
    first_year, names = int(inputs.stock.years[0]), dict[str, str | None]()
    for curve in inputs.curves.names:
        owner, _, year = (curve, "", str(first_year)) if curve in fleets else curve.rpartition(":")
        owner = heirs.get(fold(owner), owner)
        starts = [first_year, *blocks.get(fold(owner), ())]
        if fold(owner) in gone or int(year) not in starts:
            names[curve] = None
        else:
            names[curve] = f"{owner}:{year}" if len(starts) > 1 else owner
    return names
