"""Read a study for closed-loop simulation and check all of it, before JAX is imported."""

import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from pydantic import BaseModel

from jaxfish.assessments.spec import StatedFishery
from jaxfish.data.checks import fold
from jaxfish.data.inventory import Entry, warnings
from jaxfish.data.tables.table import Dialect
from jaxfish.errors import InputError
from jaxfish.management import ices_risk
from jaxfish.management.advice.points import POINTS, AgreedPoints, standard_name
from jaxfish.management.metrics import METRICS, OPTIONAL
from jaxfish.management.mixed.settings import MixedSettings
from jaxfish.management.settings import (
    DEFAULT_PROCEDURES,
    MSE_KEYS,
    Category1Part,
    DesignSettings,
    OmniscientPart,
    ProcedureSettings,
    ScenarioSettings,
)
from jaxfish.settings.common import Keys, unknown, validate
from jaxfish.settings.fields import Strict, Text
from jaxfish.study import accounts, procedures, sources
from jaxfish.study.overrides import Layer, combined, source_of, split
from jaxfish.study.scenarios import Scenario, parts_of, read_scenario
from jaxfish.study.study import Study, open_study, revise_study

MOST_PROCEDURES = 64
MOST_CELLS = (
    30_000_000  # scenarios x procedures x stocks x replicates x years, which are held in memory
)
_SCORING = "baseline", "limit", "threshold", "loss_years", "metrics", "utility_power", "tune"
_RISK = "blim", "risk_periods"
_NOT_IN_RESULTS = {"replicates", "chunk", "procedures", "scenarios", *_SCORING, *_RISK}


class _Simulated(ScenarioSettings, DesignSettings, Strict):
    title: Text | None = None
    unit: Text | None = None


@dataclasses.dataclass(frozen=True)
class Experiment:
    """A checked study for closed-loop simulation.

    Attributes:
        base: The assessment that the scenarios vary, or None if the study states a `population`.
        given: The scenario keys, before any scenario's changes.
        paths: The input files.
    """

    title: str
    unit: str | None
    design: DesignSettings
    procedures: dict[str, ProcedureSettings]
    scenarios: dict[str, Scenario]
    base: Study | None
    given: Keys
    paths: tuple[Path, ...]
    inventory: tuple[Entry, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes on the input."""
        return self.base.notes if self.base else (*warnings(self.inventory),)

    @property
    def tables(self) -> dict[str, bytes]:
        """The input tables as CSV by name: those of the assessment, or else of any recorded history."""
        recorded = next(iter(self.scenarios.values())).recorded
        history = {k: x.recorded(Dialect()) for k, x in recorded.tables.items()} if recorded else {}
        return self.base.tables if self.base else history

    @property
    def originals(self) -> dict[str, bytes]:
        """The assessment's original input files, as in `Study.originals`."""
        return self.base.originals if self.base else {}

    @property
    def benchmarks(self) -> list[str]:
        """The names of the omniscient procedures, which know the future."""
        return [k for k, x in self.procedures.items() if isinstance(x.rule, OmniscientPart)]

    @property
    def points_in_weight(self) -> dict[str, float]:
        """Blim and the triggers of any category 1 rules, by the names that a message gives them."""
        rules = {k: x.rule for k, x in self.procedures.items() if isinstance(x.rule, Category1Part)}
        triggers = {f"The btrigger of {name}": rule.btrigger for name, rule in rules.items()}
        return ({"blim": self.design.blim} if self.design.blim else {}) | triggers

    @property
    def baseline(self) -> str:
        """The name of the procedure with which the others are compared."""
        return self.design.baseline or next(iter(self.procedures))

    def _keys(self, exclude_defaults: bool = False) -> Keys:
        # The history's tables are copied beside the study file.
        changes: Keys = {"metrics": {}, "history": self.design.history and "."}
        settings = (
            _plain_keys(self.design.model_copy(update=changes), None, exclude_defaults) | self.given
        )
        settings["procedures"] = self.procedures
        settings["scenarios"] = {
            name: self.design.scenarios.get(name, {}) for name in self.scenarios
        }
        omitted = "procedure", "scenario", "metrics"
        return {name: x for name, x in settings.items() if name not in omitted}

    @property
    def own_parts(self) -> bool:
        """Whether any part is the user's own code."""
        user_objects: list[object] = []
        _plain_keys(self._keys(), user_objects)
        return bool(user_objects) or not (self.base is None or self.base.repeatable)

    @property
    def repeatable(self) -> bool:
        """Whether a study file alone can repeat the run, because no part is the user's own code."""
        return not self.own_parts

    def resolved(self) -> Keys:
        """Return every setting, with defaults filled in. The user's own parts appear only by name."""
        head = self.base.resolved() if self.base else {"title": self.title, "unit": self.unit}
        return _plain_keys(head | self._keys())

    def fingerprint(self) -> str:
        """Return a hash of all the settings and data on which a replicate depends.

        Defaults are left out, so that a setting added in a later release does not change the hash.
        """
        stated = _plain_keys(self._keys(exclude_defaults=True), exclude_defaults=True)
        content: list[object] = [[*stated["procedures"].items()], [*stated["scenarios"].items()]]
        content.append({name: x for name, x in stated.items() if name not in _NOT_IN_RESULTS})
        hashes = {name: hashlib.sha256(x).hexdigest() for name, x in self.tables.items()}
        if self.base:
            settings = _plain_keys(self.base.settings, exclude_defaults=True) | {"title": None}
            content.append([self.base.model_name, settings, hashes])
        elif hashes:
            content.append([hashes])
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _plain_keys(
    table: BaseModel | Layer,
    user_objects: list[object] | None = None,
    exclude_defaults: bool = False,
) -> Keys:
    """Return a table of settings with each value as `_plain` gives it, and without those that are None."""
    if isinstance(table, BaseModel):
        fields = type(table).model_fields if exclude_defaults else {}
        table = {
            k: v
            for k, v in table
            if k not in fields or v != fields[k].get_default(call_default_factory=True)
        }
    return {
        str(k): _plain(v, user_objects, exclude_defaults) for k, v in table.items() if v is not None
    }


def _plain(x: object, user_objects: list[object] | None, exclude_defaults: bool) -> object:
    """Return a value as TOML and JSON can hold it.

    A user's object is replaced by its name, and is appended to `user_objects`.
    """
    if isinstance(x, BaseModel | Mapping):
        return _plain_keys(x, user_objects, exclude_defaults)
    if isinstance(x, list | tuple) and not callable(x):
        return [_plain(item, user_objects, exclude_defaults) for item in x]
    if isinstance(x, str | int | float):
        return x
    if user_objects is not None:
        user_objects.append(x)
    return f"<{getattr(x, '__name__', type(x).__name__)}>"


def _named(wanted: str, known: Sequence[str], what: str, where: str) -> str:
    for name in known:
        if fold(name) == fold(wanted):
            return name
    raise InputError(f"{where}: {unknown(what, wanted, known)}")


def select_names(
    every: Collection[str], wanted: list[str] | None, what: str, source: str
) -> list[str]:
    """Return the names in `every` that are `wanted`, ignoring case, or all if none is wanted."""
    if len(set(map(fold, every))) < len(every):
        raise InputError(f"{source}, {what}s: two of the names differ only in case or spacing.")
    names = [_named(x, [*every], what, f"{source}, {what}") for x in wanted or every]
    return list(dict.fromkeys(names))


def _check_design(design: DesignSettings, counts: tuple[int, int, int], source: str) -> None:
    """Refuse invalid user metrics, or a run too large. `counts` are of procedures, scenarios and stocks."""
    if design.risk_periods and not design.blim:
        raise InputError(f"{source}, risk_periods: this needs blim, here or in the table advice.")
    if any(last > design.years for _, last in design.risk_periods or ()):
        raise InputError(
            f"{source}, risk_periods: their years count from the start of the projection, so they must lie "
            f"from 1 to {design.years}."
        )
    risks = ices_risk.risks(design.blim, design.risk_periods or ()) if design.blim else {}
    for name, function in design.metrics.items():
        if not callable(function) or name in (*METRICS, *OPTIONAL, *risks):
            raise InputError(
                f"{source}, metrics.{name}: a metric of your own is a Python function, with a name "
                "that no built-in one has."
            )
    if counts[0] > MOST_PROCEDURES:
        raise InputError(
            f"{source}: there are {counts[0]} procedures; the limit is {MOST_PROCEDURES}."
        )
    if (cells := math.prod(counts) * design.replicates * design.years) > MOST_CELLS:
        raise InputError(
            f"{source}: scenarios x procedures x stocks x replicates x steps is {cells:,}, and the limit is "
            f"{MOST_CELLS:,}. Set scenario, to run fewer at a time."
        )


def _agreed_points(layers: Sequence[Layer], source: str) -> dict[str, float]:
    """Return the reference points of the tables `advice` in these layers. Their other keys are not read."""
    stated: Keys = {}
    for table in (layer.get("advice", {}) for layer in layers):
        if not isinstance(table, Mapping):
            raise InputError(f"{source}, advice: it should be a table of keys.")
        stated |= {standard_name(k): x for k, x in table.items() if standard_name(k) in POINTS}
    return validate(AgreedPoints, stated, f"{source}, advice").points


def open_experiment(study: str | os.PathLike[str] | Study | None, *overrides: Layer) -> Experiment:
    """Read and check a study for the closed loop, applying each of `overrides` to its keys in turn."""
    mse_layers, rest = split(overrides, MSE_KEYS)
    of_advice, rest = split(rest, ["advice"])
    gathered = sources.gather(None if isinstance(study, Study) else study, rest)
    source = source_of(gathered.file, overrides)
    aside = study.given.aside if isinstance(study, Study) else gathered.aside
    layers = [*map(dict, (aside, *mse_layers))]
    for layer, home in zip(layers, [gathered.folder or "", *[""] * len(mse_layers)], strict=True):
        # A path in a study file is relative to that file's folder.
        if (folder := layer.get("history")) is not None:
            if not sources.is_path(folder):
                raise InputError(
                    f"{source}, history: it should be a folder's name, not {folder!r:.60}."
                )
            layer["history"] = str(Path(home, folder))
    given = combined(layers)

    base = None
    if isinstance(study, Study):
        base = revise_study(study, source, *rest)
    elif "population" not in given:
        base = open_study(study, *rest)
    if base is None:
        others = combined(gathered.layers, gathered.inputs)
        head = validate(_Simulated, given | others, source)
        title, unit = head.title or "Simulated stock", head.unit
    elif len(base.stocks) > 1:
        raise InputError(f"This takes one stock, and the study has {len(base.stocks)}. Set stock.")
    else:
        title, unit = base.title, base.unit

    shared = {name: given.pop(name) for name in DesignSettings.model_fields if name in given}
    points = _agreed_points([(base.given if base else gathered).tasks, *of_advice], source)
    design = validate(DesignSettings, {"blim": points.get("blim")} | shared, source)
    points |= {"blim": design.blim} if design.blim else {}
    defaults = combined([{"procedures": DEFAULT_PROCEDURES}])["procedures"]
    if base and not base.spec.is_refitted and "assessment" not in given:
        shortcut = {"estimator": {"kind": "shortcut"}}
        defaults = {k: x | (shortcut if k != "constant_catch" else {}) for k, x in defaults.items()}
    every, cases = design.procedures or defaults, design.scenarios or {"base": {}}
    read = {
        name: procedures.read(x, f"{source}, procedures.{name}", points)
        for name, x in every.items()
    }
    chosen = {x: read[x] for x in select_names(every, design.procedure, "procedure", source)}
    if design.baseline:
        baseline = _named(design.baseline, [*chosen], "procedure", f"{source}, baseline")
        design = design.model_copy(update={"baseline": baseline})
    names = select_names(cases, design.scenario, "scenario", source)
    common = parts_of(given, base is None, source)
    fishery = common.population
    stocks = len(fishery.stocks) if isinstance(fishery, MixedSettings) else 1
    if isinstance(fishery, StatedFishery):
        stocks = fishery.records_per_year
    _check_design(design, (len(chosen), len(names), stocks), source)
    scenarios = {
        name: read_scenario(
            cases[name],
            given,
            base,
            chosen,
            f"{source}, scenarios.{name}" if cases[name] else source,
            design.history,
        )
        for name in names
    }
    paths = base.paths if base else tuple(filter(None, [gathered.file]))
    paths += tuple(x for one in scenarios.values() if one.recorded for x in one.recorded.paths)
    entries = base.inventory if base else _simulated_inventory(gathered, scenarios)
    entries += (
        *accounts.key_entries(dataclasses.replace(gathered, file=None, overrides=mse_layers)),
    )
    return Experiment(title, unit, design, chosen, scenarios, base, dict(common), paths, entries)


def _simulated_inventory(
    given: sources.Sources, scenarios: Mapping[str, Scenario]
) -> tuple[Entry, ...]:
    """Return the inventory of a study that has no assessment, with any recorded history."""
    recorded = next(iter(scenarios.values())).recorded
    files = dict(zip(recorded.tables, recorded.paths, strict=True)) if recorded else {}
    entries = accounts.file_entries(given, files, None)
    entries += (
        [x for table in recorded.tables.values() for x in table.accounted()] if recorded else []
    )
    return *entries, *accounts.key_entries(given)
