"""Take the series that had not yet begun out of a retrospective peel's settings and tables.

A series is named in many places: in its own settings, in the rows of SAM's keys, in another series'
selectivity, and in priors and fixed values. Each model has one function here that removes those
mentions, and returns what each element of its parameters is called in the peel.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from jaxfish.assessments.catalogue import STOCKS
from jaxfish.assessments.catch_at_age.design import CatchAtAgeInputs
from jaxfish.assessments.length.design import ModelInputs as LengthDesign
from jaxfish.assessments.state_space_age.design import StateSpaceInputs
from jaxfish.data import indices, schedules, standard_errors
from jaxfish.data.checks import Faults, fold, spans
from jaxfish.data.stocks import Stock
from jaxfish.data.table import STOCK, Table, from_rows
from jaxfish.errors import InputError
from jaxfish.population.ogives import FORMS
from jaxfish.settings.common import Key, validate
from jaxfish.study.study import Study

PARAMETER_TABLES = "priors", "fixed", "start", "bounds"
_SAM_KEYS_BY_FLEET = (
    "keyLogFsta",
    "keyLogFpar",
    "keyQpow",
    "keyVarF",
    "keyVarObs",
    "keyCorObs",
    "predVarObsLink",
    "obsCorStruct",
    "maxAgePlusGroup",
)
Renaming = dict[str, dict[str, str | None]]
"""For each parameter, what each of its elements is called in the peel, or None if it is gone."""


@dataclasses.dataclass
class Peel:
    """A study that has been cut by date. Its settings and tables are changed in place.

    Attributes:
        last: The full study's last year of catch.
        back: The number of years that were cut off.
        source: How messages name the peel.
    """

    study: Study
    settings: dict[str, Any]
    tables: dict[str, Table]
    last: int
    back: int
    source: str

    def is_late(self, times: np.ndarray) -> bool:
        """Return whether the peel has no observation of a series that was observed at these times."""
        years = np.floor(np.asarray(times) + 1e-9)
        return bool(years.min() > max(self.last, years.max()) - self.back)

    def late_indices(self, times: Mapping[str, np.ndarray]) -> set[str]:
        """Return the folded names of the indices that the peel lacks.

        Raises:
            InputError: If it lacks them all.
        """
        late = {fold(name) for name, x in times.items() if self.is_late(x)}
        if late and len(late) == len(times):
            first = int(min(x.min() for x in times.values()))
            raise InputError(f"{self.source}: it has no index, since the first begins in {first}.")
        return late

    def stocks(self, settings: Mapping[str, Any]) -> list[Any]:
        """Return the stocks that the peel's tables give under these settings."""
        checked = validate(type(self.study.settings), dict(settings), self.source)
        return [*STOCKS[self.study.model](checked, self.tables, self.source)]


def remove(peel: Peel) -> None:
    """Remove from a peel all that names a series which begins after it."""
    if remove_from_model := _BY_MODEL.get(peel.study.model):
        renaming = remove_from_model(peel, peel.study.stocks[0])
        for settings in peel.settings, *peel.settings.get("stocks", {}).values():
            _rename_parameters(settings, renaming)


def _without(entries: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {name: x for name, x in entries.items() if fold(name) not in names}


def _surviving(elements: Iterable[str], gone: Collection[str]) -> dict[str, str | None]:
    return {x: None if fold(x) in gone else x for x in elements}


def _renamed(text: str, renaming: Renaming) -> str | None:
    """Return the key of a prior or value as the peel has it, or None if it names nothing there."""
    key = Key.parse(text)
    if key.name not in renaming:
        return text
    elements = renaming[key.name]
    if key.element is None:
        return text if any(elements.values()) else None
    for old, new in elements.items():
        if Key(key.name, old).same(key):
            return new and f"{key.name}[{new}]"
    return text


def _rename_parameters(settings: dict[str, Any], renaming: Renaming) -> None:
    for table in settings.keys() & PARAMETER_TABLES:
        entries = ((_renamed(text, renaming), x) for text, x in settings[table].items())
        settings[table] = {text: x for text, x in entries if text}
    for name, group in [*settings.get("groups", {}).items()]:
        group["members"] = [*filter(None, (_renamed(x, renaming) for x in group["members"]))]
        count = sum(
            sum(map(bool, renaming[key.name].values()))
            if key.element is None and key.name in renaming
            else 1
            for key in map(Key.parse, group["members"])
        )
        if count < 2:  # A single member has no other to share a prior with.
            del settings["groups"][name]


def _production(peel: Peel, stock: Stock) -> Renaming:
    """Remove the late indices from either production model."""
    full: Any = peel.study.settings
    is_timed = peel.study.model == "continuous_production"  # Its stocks' times include `timing`.
    shifts = {fold(name): x for name, x in full.timing.items() if is_timed}
    late = peel.late_indices({x.name: x.time - shifts.get(fold(x.name), 0) for x in stock.indices})
    names = [x.name for x in stock.indices]
    if full.series:
        # A series that the study leaves out can have settings, and may have left the table too.
        mentioned = [*full.timing, *(key.element for _, _, key, _ in full.named() if key.element)]
        names += [x for x in mentioned if fold(x) not in map(fold, full.series)]
        late |= {*map(fold, names[len(stock.indices) :])}
        peel.settings["series"] = [x for x in full.series if fold(x) not in late]
    for settings in peel.settings, *peel.settings.get("stocks", {}).values():
        settings["timing"] = _without(settings.get("timing", {}), late)
    if late and "se" in peel.tables:
        peel.tables["se"] = _standard_errors_by_name(
            peel.study.read["index"], peel.study.read["se"]
        )
    return dict.fromkeys(("q", "extra_sd", "index_sd", "alpha"), _surviving(names, late))


def _standard_errors_by_name(index: Table, se: Table) -> Table:
    """Return JABBA's table in long form, since its columns may be paired with the indices by place."""
    index, se = (dataclasses.replace(x, ledger=dict(x.ledger)) for x in (index, se))
    bare = indices.read(index, Faults())
    paired = standard_errors.with_standard_errors(bare, index, se, Faults())
    rows = [
        (x.line, [x.stock, int(x.time), x.series, x.log_sd])
        for x, before in zip(paired, bare, strict=True)
        if np.isnan(before.log_sd)
    ]
    table = from_rows(se.source, [STOCK, "year", "series", "se"], rows)
    return table.less(0) if se.find(STOCK) is None else table


def _state_space_age(peel: Peel, design: StateSpaceInputs) -> Renaming:
    full: Any = peel.study.settings
    settings, surveys = peel.settings, design.fleets[1:]
    late = peel.late_indices({x.name: x.years[(x.values > 0).any(1)] for x in surveys})
    kept = [x for x in design.fleets if fold(x.name) not in late]
    ages = np.concatenate([x.ages for x in kept if x.by_age])
    if lost := [x for x in design.ages.tolist() if not ages.min() <= x <= ages.max()]:
        raise InputError(
            f"{peel.source}: only a survey that begins later has age {spans(lost)}, so the peel "
            "would be a model of other ages."
        )
    in_sam_order = [*dict.fromkeys(map(fold, full.surveys or [x.name for x in surveys]))]
    settings["surveys"] = [x for x in in_sam_order if x not in late]
    in_use = {fold(x.name) for x in kept}
    settings["series"] = {k: x for k, x in settings.get("series", {}).items() if fold(k) in in_use}
    if not late:
        return {}
    is_kept = [True, *(x not in late for x in in_sam_order)]
    for key in _SAM_KEYS_BY_FLEET:
        if len(values := full.sam.get(key, [])) > 1:
            rows = np.array(values, object).reshape(len(is_kept), -1)
            settings["sam"][key] = rows[is_kept].ravel().tolist()

    # An element is named for the fleets and ages that share it, so it is found again by its cells.
    unnamed = {k: x for k, x in settings.items() if k not in (*PARAMETER_TABLES, "groups")}
    (peeled,) = peel.stocks(unnamed)
    rows_kept = [fold(x.name) not in late for x in design.fleets]
    renaming: Renaming = {}
    for name in "q", "q_power", "observation_sd", "variance_power", "age_distance":
        old, new = design.shared[name], peeled.shared[name]
        renaming[name] = dict.fromkeys(old.names)
        for before, after in zip(old.keys[rows_kept].flat, new.keys.flat, strict=True):
            if before >= 0 and after >= 0:
                renaming[name][old.names[before]] = new.names[after]
    return renaming


def _pass_on_selectivity(series: dict[str, Any], gone: Collection[str]) -> dict[str, str]:
    """Give the selectivity of each series that is gone to the first that shared it.

    Returns:
        The series that now has each such curve, by the folded name of the one that is gone.
    """
    owners, heirs = {fold(name): x for name, x in series.items()}, dict[str, str]()
    for name, follower in _without(series, gone).items():
        for _ in range(len(series) + 1):  # The series that it follows may follow another in turn.
            if (owner := fold(follower.get("selectivity") or "")) not in gone:
                break
            if owner in heirs:
                follower["selectivity"] = heirs[owner]
                break
            heirs[owner] = name
            follower["selectivity"] = owners.get(owner, {}).get("selectivity")
            if blocks := owners.get(owner, {}).get("blocks"):
                follower["blocks"] = blocks | follower.get("blocks", {})
    return heirs


def _catch_at_age(peel: Peel, design: CatchAtAgeInputs) -> Renaming:
    stock, settings = design.stock, peel.settings
    no_index = peel.late_indices({x.name: x.time for x in stock.indices})
    no_samples = {fold(name) for name, x in stock.samples.items() if peel.is_late(x.years)}
    fished = stock.catch[stock.years <= peel.last - peel.back].sum(0) > 0
    fleets = {fold(name) for name, x in zip(stock.fleets, fished, strict=True) if x}
    indexed = {fold(x.name) for x in stock.indices} - no_index
    sampled = {*map(fold, stock.samples)} - no_samples
    gone = {fold(x.name) for x in design.all_fleets} - fleets - indexed - sampled

    heirs = _pass_on_selectivity(settings.get("series", {}), gone)
    series = settings["series"] = _without(settings.get("series", {}), gone)
    for name, entry in series.items():
        idle = ["units", "extra_sd"] if fold(name) in no_index else []
        idle += ["timing"] if fold(name) in no_index & fleets else []
        idle += ["composition_units"] if fold(name) in no_samples else []
        idle += ["catch_units"] if fold(name) not in fleets else []
        series[name] = {key: x for key, x in entry.items() if key not in idle}
    if no_samples and not sampled:
        for key in "francis", "max_sample_size", "composition":
            settings.pop(key, None)
        for name in "compositions", "ageing":
            peel.tables.pop(name, None)
        settings["ages"] = stock.ages[[0, -1]].tolist()
    if biology := peel.tables.get("biology"):
        titles = {
            x.title for k, x in stock.schedules.items() if k in map(schedules.weight_of, gone)
        }
        peel.tables["biology"] = biology.only(
            [i for i, title in enumerate(biology.header) if title not in titles]
        )

    curves = _curve_names(design, series, gone, heirs)
    by_fold = {fold(old): new for old, new in curves.items()}
    for entry in series.values():
        if choice := entry.get("selectivity"):
            entry["selectivity"] = by_fold.get(fold(choice)) or choice
        entry["blocks"] = {k: by_fold.get(fold(x)) or x for k, x in entry.get("blocks", {}).items()}
    renaming: Renaming = {
        argument: {x: curves[x] for x in design.curves.having(argument)}
        for form in FORMS.values()
        for argument in form.arguments
    }
    renaming["at_age"] = {
        f"{x},{age}": curves[x] and f"{curves[x]},{age}"
        for x in design.curves.having("at_age")
        for age in stock.ages
    }
    renaming["f_fleet"] = {
        f"{year},{x}": f"{year},{x}" if fold(x) in fleets else None
        for x in stock.fleets
        for year in stock.years
    }
    surveys = [x for x in design.all_fleets if not x.is_fleet]
    renaming["q"] = _surviving([x.name for x in surveys], no_index | gone)
    renaming["extra_sd"] = renaming["q"]
    if not any(x.extra_sd and fold(x.name) in indexed for x in surveys):
        for table in settings.keys() & {"priors", "start"}:
            settings[table].pop("extra_sd", None)
    return renaming | dict.fromkeys(
        ("sample_weight", "theta"), _surviving(stock.samples, no_samples)
    )


def _curve_names(
    design: CatchAtAgeInputs,
    series: Mapping[str, Any],
    gone: Collection[str],
    heirs: Mapping[str, str],
) -> dict[str, str | None]:
    """Return each selectivity curve's name in the peel, which has a year only if there are blocks."""
    gears = {x.name for x in design.all_fleets}
    blocks = {fold(name): x.get("blocks") or {} for name, x in series.items()}
    first_year, names = int(design.stock.years[0]), dict[str, str | None]()
    for curve in design.curves.names:
        owner, _, year = (curve, "", str(first_year)) if curve in gears else curve.rpartition(":")
        owner = heirs.get(fold(owner), owner)
        starts = [first_year, *blocks.get(fold(owner), ())]
        if fold(owner) in gone or int(year) not in starts:
            names[curve] = None
        else:
            names[curve] = f"{owner}:{year}" if len(starts) > 1 else owner
    return names


def _length(peel: Peel, design: LengthDesign) -> Renaming:
    stock, first = design.stock, design.stock.years[0]
    no_index = peel.late_indices({x.name: first + x.time // design.seasons for x in stock.indices})
    kept = {fold(x.name) for x in stock.indices} - no_index
    kept |= {
        fold(name)
        for name, x in design.samples.items()
        if not peel.is_late(first + x.steps // design.seasons)
    }
    gone = {*map(fold, design.gears[1:])} - kept
    heirs = _pass_on_selectivity(peel.settings.get("series", {}), gone)
    peel.settings["series"] = _without(peel.settings.get("series", {}), gone)
    curves = {x: heirs.get(fold(x)) if fold(x) in gone else x for x in design.curves}
    indexed = _surviving([x.name for x in stock.indices], no_index)
    return {"l50": curves, "width": curves, "q": indexed, "extra_sd": indexed}


def _two_component(peel: Peel, _: Any) -> Renaming:
    """Remove what begins after the peel. The surveys themselves have no settings of their own."""
    settings, end = peel.settings, peel.last - peel.back
    if "prevalence" in peel.tables and not peel.tables["prevalence"].rows:
        del peel.tables["prevalence"]
    settings["m_pulses"] = [x for x in settings.get("m_pulses", []) if x["years"][0] <= end]
    settings["selectivity_changes"] = {
        name: [x for x in years if x <= end]
        for name, years in settings.get("selectivity_changes", {}).items()
    }
    return {}


_BY_MODEL: dict[str, Callable[[Peel, Any], Renaming]] = {
    "production": _production,
    "continuous_production": _production,
    "catch_at_age": _catch_at_age,
    "state_space_age": _state_space_age,
    "length": _length,
    "two_component": _two_component,
}
