"""Reading a study and checking all of it, before JAX is imported."""

import dataclasses
import functools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxfish import collector
from jaxfish.assessments import fixed_values
from jaxfish.assessments.catalogue import FOREIGN, MODELS, STOCKS
from jaxfish.assessments.settings import ModelSettings, Settings, unknown, validate
from jaxfish.assessments.state_space_age import from_lowestoft, from_sam
from jaxfish.data import columns, inventory, lowestoft_files, reader, table, text
from jaxfish.data.checks import Faults
from jaxfish.data.inventory import Entry
from jaxfish.data.tokens import Translation
from jaxfish.errors import InputError
from jaxfish.study import accounts, keys, loading, sources
from jaxfish.study.sources import Sources, is_path

LARGEST_SEED = 2**53 - 1
Kind = TypeVar("Kind", bound=Settings)


class FaultyStudy(InputError):
    """A study cannot be used. `inventory` lists the files that were found for it."""

    inventory: Sequence[Entry] = ()


@dataclasses.dataclass(frozen=True)
class Study:
    """Checked settings and data: `stocks` for a built-in model, or `columns` for a user's own.

    Attributes:
        model: A name in `MODELS`, or a `Model`.
        paths: Every file that was read.
        originals: The content of each file that was translated into tables.
        remarks: What the translations have to say of their files.
        read: The tables, by name.
        inventory: What became of each file, sheet, column and key.
        given: What the study was opened from, which also has its keys for other commands.
        translated: The settings that other programs' files gave.
    """

    model: Any
    settings: Settings
    title: str
    paths: tuple[Path, ...]
    given: Sources = dataclasses.field(repr=False)
    stocks: Sequence[Any] = ()
    columns: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    originals: dict[str, bytes] = dataclasses.field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    read: Mapping[str, Any] = dataclasses.field(default_factory=dict, repr=False)
    inventory: tuple[Entry, ...] = dataclasses.field(default=(), repr=False)
    translated: Mapping[str, Any] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def notes(self) -> tuple[str, ...]:
        """The inventory's warnings, and then the remarks on translated files."""
        return *inventory.warnings(self.inventory), *self.remarks

    @functools.cached_property
    def tables(self) -> dict[str, bytes]:
        """Each table as a file: as it was given, or else as CSV."""
        dialect = table.Dialect(self.settings.decimal, self.settings.encoding)
        return {
            name: x.recorded(dialect)
            if isinstance(x, table.Table)
            else table.to_csv(*columns.flattened(x))
            for name, x in self.read.items()
        }

    @property
    def repeatable(self) -> bool:
        """Whether a study file can say it all."""
        return isinstance(self.model, str)

    @property
    def model_name(self) -> str:
        """What results call the model."""
        return self.model if isinstance(self.model, str) else type(self.model).__name__

    @property
    def unit(self) -> str | None:
        """The unit of the catch, if a built-in model was told it."""
        return self.settings.unit if isinstance(self.settings, ModelSettings) else None

    def resolved(self) -> dict[str, Any]:
        """Return every setting of the fit, with its default filled in."""
        idle = {"sampler"} if self.settings.method == "mle" else None
        settings = self.settings.model_dump(mode="json", exclude_none=True, exclude=idle)
        return {"model": self.model_name, "title": self.title} | settings


def check_seed(seed: object) -> int:
    """Return the seed, if it is one."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed <= LARGEST_SEED:
        raise InputError(f"The seed is {seed!r}, but must be a whole number from 0 to 2^53 - 1.")
    return int(seed)


@collector.paused()
def open_study(study: str | os.PathLike[str] | None, *overrides: Mapping[str, Any]) -> Study:
    """Read a study, with each of `overrides` laid over its keys in turn.

    Raises:
        InputError: With every fault that can be found without guessing how the others will be mended.
    """
    given = sources.gather(study, overrides)
    if "population" in given.aside:
        raise InputError(
            f"{given.file}: this study describes a simulated stock, and has no data. It is for mse."
        )
    stated = functools.reduce(keys.merged, given.layers, dict[str, Any]())
    source = str(
        given.file or given.inputs.get("asap") or given.inputs.get("lowestoft") or "Settings"
    )
    if source != "Settings" and any(overrides):
        source += " with its overrides"
    foreign = [name for name in FOREIGN if name in given.inputs]
    model = stated.pop("model", FOREIGN[foreign[0]][0] if foreign else "production")
    if hasattr(model, "observe") and not isinstance(model, type):
        return _for_own_model(model, validate(Settings, stated, source), given)
    if not (isinstance(model, str) and model in MODELS):
        cause = unknown("model", str(model), MODELS)
        raise InputError(
            f"{source}: {cause} From Python, an instance of jaxfish.Model also serves."
        )
    inputs = dict(given.inputs)
    try:
        return _for_built_in_model(model, stated, given, inputs, source, is_named=study is not None)
    except InputError as error:
        failure = FaultyStudy(str(error))
        with Faults().step():
            failure.inventory = accounts.file_entries(given, inputs, model)
        raise failure from None


def _settings(
    kind: type[Kind], stated: Mapping[str, Any], source: str, faults: Faults
) -> Kind | None:
    """Return the settings, or None with their faults noted. Unknown keys are noted and passed over."""
    for attempt in stated, {name: x for name, x in stated.items() if name in kind.model_fields}:
        try:
            return validate(kind, dict(attempt), source)
        except InputError as error:
            faults.found += [x for x in str(error).split("\n") if x not in faults.found]
    return None


def _stand_in(kind: type[ModelSettings], stated: Mapping[str, Any]) -> ModelSettings | None:
    """Return the valid part of faulty settings, under which the tables can still be checked."""
    valid: dict[str, Any] = {}
    required = {
        x: stated[x]
        for x, field in kind.model_fields.items()
        if field.is_required() and x in stated
    }
    for name, value in stated.items():
        if _settings(kind, required | valid | {name: value}, "", Faults()) is not None:
            valid[name] = value
    return _settings(kind, required | valid, "", Faults())


def _for_built_in_model(
    model: str,
    stated: dict[str, Any],
    given: Sources,
    inputs: dict[str, Any],
    source: str,
    is_named: bool,
) -> Study:
    """Read and check a study. The files that are found for its tables are added to `inputs`."""
    kind, faults = MODELS[model], Faults()
    common = validate(Settings, {x: stated.get(x) for x in ("decimal", "encoding")}, source)
    dialect = table.Dialect(common.decimal, common.encoding, given.ignored)
    faults.found += loading.foreign_keys(model, inputs, source)
    faults.check()
    translations = loading.translations_of(model, inputs, dialect, source, faults)
    if model == "state_space_age":
        files = [
            x
            for x in accounts.folder_files(given)
            if not lowestoft_files.is_ignored(x, given.ignored)
        ]
        faults.found += from_lowestoft.unsupported_files(files)
    translated = functools.reduce(
        keys.merged, (x.settings for x in translations.values()), dict[str, Any]()
    )
    if translations:
        stated = functools.reduce(keys.merged, given.layers, translated)
        stated.pop("model", None)
    lacks_data = any(x in inputs and x not in translations for x in FOREIGN if x != "sam_config")
    valid = _settings(kind, stated, source, faults)
    settings = valid or _stand_in(kind, stated)
    if settings is None or lacks_data:
        faults.check()
    assert settings is not None
    are_settings_whole, faults.incomplete = valid is not None and not faults.incomplete, False

    places: dict[str, Any] = {
        name: x for each in translations.values() for name, x in each.tables.items()
    }
    replaced = places.keys() & inputs.keys()
    places |= {name: x for name, x in inputs.items() if name in sources.TABLES}
    sheets: list[Entry] = []
    if "workbook" in inputs:
        with faults.step():
            of_book, sheets = loading.sheets_of(inputs["workbook"], kind, places, given.ignored)
            places |= of_book
    if not faults.incomplete:
        inputs |= (beside := loading.files_beside(given, kind, places, source, faults))
        places |= beside
    tables = loading.read_tables(places, settings, dialect, faults)
    stocks: Sequence[Any] = ()
    if not faults.incomplete:
        with faults.step():
            stocks = _stocks(model, settings, tables, source, are_settings_whole)
    misfits = fixed_values.misfits(settings, settings.default_bounds)
    faults.found += [
        x for name, cause in misfits if (x := f"{source}, {name}: {cause}") not in faults.found
    ]
    faults.check()

    entries = [*accounts.file_entries(given, inputs, model), *sheets]
    entries += loading.sheets_of_tables(places, given.ignored)
    entries += _translation_entries(translations, inputs, replaced)
    for name, each in tables.items():
        # The columns of a translated table are not the user's, unless the model leaves one out.
        is_translated = name not in inputs and any(name in x.tables for x in translations.values())
        entries += [
            x
            for x in each.accounted()
            if not is_translated or (x.kind, x.status) != ("column", "used")
        ]
    entries += accounts.key_entries(given, settings)
    if model == "state_space_age":
        entries = accounts.with_sam_precedence(entries, getattr(settings, "overruled_keys", {}))
        entries += _default_configuration(settings)
    _check_ignored(given, entries, source)

    paths = _paths(given, inputs)
    name = given.folder.resolve().name if given.folder else paths[0].stem if is_named else ""
    originals = {key: x.content for key, x in translations.items()}
    if "workbook" in inputs:
        originals["workbook"] = text.read_bytes(Path(inputs["workbook"]))
    return Study(
        model,
        settings,
        settings.title or settings.stock or name or ("Stocks" if len(stocks) > 1 else "Stock"),
        paths,
        given,
        stocks,
        originals=originals,
        remarks=tuple(note for each in translations.values() for note in each.notes),
        read=tables,
        inventory=tuple(dict.fromkeys(entries)),
        translated=translated,
    )


def _stocks(
    model: str,
    settings: ModelSettings,
    tables: Mapping[str, table.Table],
    source: str,
    is_whole: bool,
) -> Sequence[Any]:
    """Return the stocks. Unless the settings are whole, only the faults of the tables can be trusted."""
    try:
        return STOCKS[model](settings, tables, source)
    except InputError as error:
        files = tuple(x.source for x in tables.values())
        lines = [
            line
            for line in str(error).split("\n")
            if is_whole or (line.startswith(files) and not line.startswith(f"{source}, "))
        ]
        if lines:
            raise InputError("\n".join(lines)) from None
        return ()


def _translation_entries(
    translations: Mapping[str, Translation], inputs: Mapping[str, Any], replaced: Iterable[str]
) -> list[Entry]:
    """Return the translations' own entries, and one for each of their tables that a key replaces."""
    entries = [entry for each in translations.values() for entry in each.inventory]
    for key, each in translations.items():
        entries += [
            inventory.unused(
                Path(inputs[key]).resolve().name,
                "rows",
                f"its {name} data",
                f"The key {name} replaces them.",
            )
            for name in sorted(each.tables.keys() & replaced)
        ]
    return entries


def _default_configuration(settings: Any) -> list[Entry]:
    """Return the entry that says that SAM's default configuration is in force, if it is."""
    if settings.sam:
        return []
    detail = (
        "SAM's default configuration is used for whatever the study does not set. If the assessment "
        "has its own, save it with saveConf and put it in the study's folder."
    )
    return [inventory.default(from_sam.USUAL_FILE, detail)]


def _check_ignored(given: Sources, entries: Iterable[Entry], source: str) -> None:
    """Refuse a name in `ignore` that matches nothing, since the thing that was meant may be in use."""
    names = [(x.name or x.source).casefold() for x in entries if x.detail == accounts.IGNORED]
    unmatched = [
        x for x in given.ignored if not any(f"/{name}".endswith(f"/{x}") for name in names)
    ]
    if unmatched:
        raise InputError(
            f"{source}, ignore: there is no file, sheet or column called {', '.join(sorted(unmatched))} "
            "that could be left out."
        )


def revised(study: Study, source: str, *changes: Mapping[str, Any]) -> Study:
    """Return the same data under other settings. `source` says where those are from."""
    if not any(changes):
        return study
    stated = study.settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    try:
        new = open_study(None, {"model": study.model, **stated, **study.read}, *changes)
    except InputError as error:
        raise InputError(re.sub("^Settings", lambda _: source, str(error), flags=re.M)) from None
    # The files and keys are the first study's, and what is made of its tables may have changed.
    parts = {(x.source, x.kind, x.name): x for x in study.inventory}
    changed = {name for layer in changes for name in layer}
    for entry in new.inventory:
        part = entry.source, entry.kind, entry.name
        if entry.kind == "key":
            is_news = entry.name.partition(".")[0] in changed
        else:
            is_news = part in parts or (entry.kind, entry.status) != ("column", "used")
        parts |= {part: entry} if is_news else {}
    return dataclasses.replace(
        new,
        title=new.settings.title or study.title,
        paths=study.paths + new.paths,
        given=dataclasses.replace(study.given, overrides=[*study.given.overrides, *changes]),
        originals=study.originals,
        remarks=study.remarks,
        inventory=tuple(parts.values()),
        translated=study.translated,
    )


def _paths(given: Sources, inputs: Mapping[str, Any]) -> tuple[Path, ...]:
    return tuple(
        dict.fromkeys(
            Path(x) for x in (given.file, *inputs.values()) if x is not None and is_path(x)
        )
    )


def _for_own_model(model: Any, settings: Settings, given: Sources) -> Study:
    if given.inputs.keys() != {"data"} or given.folder is not None:
        raise InputError("This model takes only data=....")
    source = given.inputs["data"]
    entries = accounts.file_entries(given, given.inputs, type(model).__name__)
    read: Any
    if isinstance(source, Mapping):  # Its arrays may have more axes than a table has.
        read = data = columns.checked(source, model.observed, "The data")
        entries += [
            inventory.used("The data", "column", x, "It is passed to the model.") for x in data
        ]
    else:
        dialect = table.Dialect(settings.decimal, settings.encoding)
        read = loading.without_ignored(reader.read(source, "data", dialect), given.ignored)
        data = columns.checked(columns.from_table(read), model.observed, read.source)
        entries += [*loading.sheets_of_tables(given.inputs, given.ignored), *read.accounted()]
    entries += accounts.key_entries(given, settings)
    _check_ignored(given, entries, "Settings")
    title, paths = settings.title or settings.stock or "Stock", _paths(given, given.inputs)
    return Study(
        model,
        settings,
        title,
        paths,
        given,
        columns=data,
        read={"data": read},
        inventory=(*entries,),
    )
