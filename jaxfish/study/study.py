"""Reading a study and checking all of it, before JAX is imported."""

import dataclasses
import functools
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxfish import collector
from jaxfish.assessments.catalogue import FOREIGN, MODELS, STOCKS
from jaxfish.assessments.settings import ModelSettings, Settings, unknown, validate
from jaxfish.data import catches, columns, inventory, reader, table, text, workbook
from jaxfish.data.tokens import Translation
from jaxfish.errors import InputError
from jaxfish.study import keys, sources
from jaxfish.study.sources import Sources, is_path

LARGEST_SEED = 2**53 - 1
_TIMELESS = ("biology", "ageing")  # the tables that need no year


@dataclasses.dataclass(frozen=True)
class Study:
    """Checked settings and data: `stocks` for a built-in model, or `columns` for a user's own."""

    model: Any  # a name in MODELS, or a Model
    settings: Settings
    title: str
    paths: tuple[Path, ...]  # of every file that was read
    stocks: Sequence[Any] = ()
    columns: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    originals: dict[str, bytes] = dataclasses.field(default_factory=dict)  # what was translated
    notes: tuple[str, ...] = ()
    read: Mapping[str, Any] = dataclasses.field(default_factory=dict, repr=False)  # the inputs

    @functools.cached_property
    def tables(self) -> dict[str, bytes]:
        """Each as a file: as it was given, or else as CSV."""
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
        """Of the catch, if a built-in model was told it."""
        return self.settings.unit if isinstance(self.settings, ModelSettings) else None

    def resolved(self) -> dict[str, Any]:
        """Every setting, with its default filled in."""
        idle = {"sampler"} if self.settings.method == "mle" else None
        settings = self.settings.model_dump(mode="json", exclude_none=True, exclude=idle)
        return {"model": self.model_name, "title": self.title} | settings


def check_seed(seed: object) -> int:
    """The seed, if it is one."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed <= LARGEST_SEED:
        raise InputError(f"The seed is {seed!r}, but must be a whole number from 0 to 2^53 - 1.")
    return int(seed)


@collector.paused()
def open_study(study: str | os.PathLike[str] | None, *overrides: Mapping[str, Any]) -> Study:
    """Read a study, with each of `overrides` laid over its keys in turn."""
    found = sources.gather(study, overrides)
    if "population" in found.aside:
        raise InputError(
            f"{found.file}: this study describes a simulated stock, and has no data. It is for mse."
        )
    given = functools.reduce(keys.merged, found.layers, dict[str, Any]())
    source = str(
        found.file or found.inputs.get("asap") or found.inputs.get("lowestoft") or "Settings"
    )
    source += " with its overrides" * (source != "Settings" and any(overrides))
    foreign = [name for name in FOREIGN if name in found.inputs]
    model = given.pop("model", FOREIGN[foreign[0]][0] if foreign else "production")
    if hasattr(model, "observe") and not isinstance(model, type):
        return _own(model, validate(Settings, given, source), found)
    if not (isinstance(model, str) and model in MODELS):
        cause = unknown("model", str(model), MODELS)
        raise InputError(
            f"{source}: {cause} From Python, an instance of jaxfish.Model also serves."
        )
    kind, inputs = MODELS[model], dict(found.inputs)
    book = inputs.pop("workbook", None)
    translations = _translated(model, inputs, given, source)
    translated = {name: x for each in translations.values() for name, x in each.tables.items()}
    if translations:
        given = functools.reduce(
            keys.merged, [*(x.settings for x in translations.values()), *found.layers], {}
        )
        given.pop("model", None)
    for name in inputs.keys() - {*kind.tables, *kind.optional_tables}:
        users = [x for x, other in MODELS.items() if name in other.optional_tables]
        users += [x for key, (x, _) in FOREIGN.items() if key == name != "asap" and x != model]
        advice = f' Set model = "{users[0]}".' if users else ""
        raise InputError(
            f"{source}: this model takes a study, or catch=... and index=..., but not {name}.{advice}"
        )
    settings = validate(kind, given, source)

    notes = [note for each in translations.values() for note in each.notes]
    if book is not None:
        inputs = _sheets(book, kind, {*inputs, *translated}, notes) | inputs
    for name in (x for x in sources.TABLES if x not in inputs and x not in translated):
        path = found.beside(name)
        if path is not None and (
            name in kind.tables or (name in kind.optional_tables and path.exists())
        ):
            inputs[name] = path
        elif name in kind.tables:
            raise InputError(
                f"{source}: there is no {name}. This model takes a study, or catch=... and index=...."
            )
        elif path is not None and path.exists():
            notes.append(f"{path.name} is not used by the {model} model.")
    dialect = table.Dialect(settings.decimal, settings.encoding)
    tables = translated | {
        name: reader.read(x, name, dialect, kind.biology_by if name in _TIMELESS else table.YEAR)
        for name, x in inputs.items()
    }
    if "catch" in inputs and "index" in inputs and _are_one(tables["catch"], tables["index"]):
        tables["catch"], tables["index"] = catches.apart(tables["catch"])
    notes += inventory.warnings(x for each in translations.values() for x in each.inventory)
    notes += inventory.warnings(x for each in tables.values() for x in each.inventory)
    paths = _paths(found, inputs)
    named = (
        found.folder.resolve().name
        if found.folder
        else "".join(x.stem for x in paths if len(paths) == 1 and study is not None)
    )
    stocks = STOCKS[model](settings, tables, source)
    return Study(
        model,
        settings,
        settings.title or settings.stock or named or ("Stocks" if len(stocks) > 1 else "Stock"),
        paths,
        stocks,
        originals={name: x.content for name, x in translations.items()}
        | ({} if book is None else {"workbook": text.read_bytes(Path(book))}),
        notes=tuple(notes),
        read=tables,
    )


def _translated(
    model: str, inputs: dict[str, Any], given: Mapping[str, Any], source: str
) -> dict[str, Translation]:
    """Other programs' files for this model, which are taken out of `inputs`."""
    own = validate(Settings, {x: given.get(x) for x in table.Dialect._fields}, source)
    found: dict[str, Translation] = {}
    for name, (user, translate) in FOREIGN.items():
        if user == model and name in inputs:
            if not is_path(path := inputs.pop(name)):
                raise InputError(f"{source}, {name}: it should be a file's name.")
            new = translate(Path(path), table.Dialect(own.decimal, own.encoding))
            for other in (x for x, each in found.items() if each.tables and new.tables):
                raise InputError(f"{source}: {other} and {name} both give the data. Keep one.")
            found[name] = new
    return found


def revised(study: Study, source: str, *changes: Mapping[str, Any]) -> Study:
    """The same data under other settings. `source` says where those are from."""
    if not any(changes):
        return study
    given = study.settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    try:
        new = open_study(None, {"model": study.model, **given, **study.read}, *changes)
    except InputError as error:
        raise InputError(re.sub("^Settings", lambda _: source, str(error), flags=re.M)) from None
    title = new.settings.title or study.title
    kept = {"paths": study.paths + new.paths, "originals": study.originals, "notes": study.notes}
    return dataclasses.replace(new, title=title, **kept)  # type: ignore[arg-type]


def _paths(found: Sources, inputs: Mapping[str, Any]) -> tuple[Path, ...]:
    given: list[Any] = [found.file, *(found.inputs | dict(inputs)).values()]
    return tuple(dict.fromkeys(Path(x) for x in given if is_path(x)))


def _are_one(catch: table.Table, index: table.Table) -> bool:
    return (catch.source, catch.header) == (index.source, index.header)


def _sheets(
    book: Any, kind: type[ModelSettings], given: Collection[str], notes: list[str]
) -> dict[str, workbook.Sheet]:
    """A workbook's, for the tables that are not `given` elsewhere. A lone one is catch and index."""
    if not is_path(book):
        raise InputError("workbook: it should be a file's name.")
    path, titles = Path(book), workbook.titles(Path(book))
    found = {}
    for name in (x for x in (*kind.tables, *kind.optional_tables) if x not in given):
        if (sheet := workbook.sheet_for(path, name, titles, name in sources.BASIC)) is not None:
            found[name] = sheet
        elif name in kind.tables:
            raise workbook.no_sheet(path, name, titles)
    if idle := [x for x in titles if x not in {sheet.title for sheet in found.values()}]:
        notes.append(f"{path.name}: sheets not used by this model: {', '.join(idle[:20])}.")
    return found


def _own(model: Any, settings: Settings, found: Sources) -> Study:
    if found.inputs.keys() != {"data"} or found.folder is not None:
        raise InputError("This model takes only data=....")
    source = found.inputs["data"]
    read: Any
    if isinstance(source, Mapping):  # its arrays may have more axes than a table has
        read = data = columns.checked(source, model.observed, "The data")
    else:
        dialect = table.Dialect(settings.decimal, settings.encoding)
        read = reader.read(source, "data", dialect)
        data = columns.checked(columns.from_table(read), model.observed, read.source)
    title = settings.title or settings.stock or "Stock"
    paths = _paths(found, {})
    return Study(model, settings, title, paths, columns=data, read={"data": read})
