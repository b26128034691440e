"""Read a study and check all of it, before JAX is imported."""

import dataclasses
import functools
import hashlib
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfish import collector
from jaxfish.assessments.catalogue import DEFAULT_MODEL, EXTERNAL_FORMATS, MODELS, spec_of
from jaxfish.assessments.spec import ModelSpec
from jaxfish.data import columns, inventory
from jaxfish.data.checks import Faults
from jaxfish.data.inventory import Entry
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables import reader, table, text
from jaxfish.errors import InputError
from jaxfish.population import curves
from jaxfish.settings.common import Keys, ModelSettings, Settings, unknown, validate
from jaxfish.study import accounts, loading, sources
from jaxfish.study.accounts import Accounts
from jaxfish.study.overrides import Layer, combined, source_of
from jaxfish.study.reading import Reading, check_ignored
from jaxfish.study.sources import Sources, is_path

if TYPE_CHECKING:
    from jaxfish.inference.model import Model


LARGEST_SEED = 2**53 - 1
MOST_STOCKS_ON_TAPE = 40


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
        read: The tables, by name.
        data: Each stock's data as they were read, from which `stocks` were made.
        accounts: What became of each file, sheet, column and key.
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
    read: Mapping[str, Any] = dataclasses.field(default_factory=dict, repr=False)
    data: Sequence[StockData] = dataclasses.field(default=(), repr=False)
    accounts: Accounts = dataclasses.field(default=Accounts(), repr=False)
    translated: Layer = dataclasses.field(default_factory=dict, repr=False)

    @property
    def inventory(self) -> tuple[Entry, ...]:
        """An entry for each part of the input."""
        return self.accounts.entries

    @property
    def notes(self) -> tuple[str, ...]:
        """The inventory's warnings, and then the remarks on translated files."""
        return *inventory.warnings(self.inventory), *self.accounts.remarks

    @functools.cached_property
    def tables(self) -> dict[str, bytes]:
        """The content of each table as a file, by name: as it was given, or else as CSV."""
        dialect = table.Dialect(self.settings.decimal, self.settings.encoding)
        return {
            name: x.recorded(dialect)
            if isinstance(x, table.Table)
            else table.to_csv(*columns.flattened(x))
            for name, x in self.read.items()
        }

    @property
    def is_batch(self) -> bool:
        """Whether there are enough stocks to repay the compilation of a program for their fits."""
        return len(self.stocks) > MOST_STOCKS_ON_TAPE

    @property
    def repeatable(self) -> bool:
        """Whether a study file alone can repeat the run, because no model or curve is the user's own."""
        return isinstance(self.model, str) and not any(curves.users_curves(self.settings))

    @property
    def spec(self) -> ModelSpec:
        """The `ModelSpec` through which the study's model is read, built and projected."""
        return spec_of(self.model)

    @property
    def model_name(self) -> str:
        """The model's name in results, which for a user's model is that of its class."""
        return self.spec.name

    @property
    def unit(self) -> str | None:
        """The unit of the catch, if the study of a built-in model gives one."""
        return self.settings.unit if isinstance(self.settings, ModelSettings) else None

    def resolved(self) -> Keys:
        """Return every setting of the fit, with its default filled in."""
        idle = {"sampler"} if self.settings.method == "mle" else None
        settings = self.settings.model_dump(mode="json", exclude_none=True, exclude=idle)
        return {"model": self.model_name, "title": self.title} | settings


def check_seed(seed: object) -> int:
    """Return the seed as an int, or raise `InputError` unless it is a whole number in range."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed <= LARGEST_SEED:
        raise InputError(f"The seed is {seed!r}, but must be a whole number from 0 to 2^53 - 1.")
    return int(seed)


def model_of(given: Sources) -> Any:
    """Return the model that a study names, or else the one that its files or its tables of settings imply."""
    stated = combined(given.layers)
    implied = [spec.name for key, spec in EXTERNAL_FORMATS.items() if key in given.inputs]
    implied += [spec.name for spec in MODELS.values() if spec.peer_table in stated]
    return stated.get("model", implied[0] if implied else DEFAULT_MODEL)


@collector.paused()
def open_study(study: str | os.PathLike[str] | None, *overrides: Layer) -> Study:
    """Read a study, with each of `overrides` laid over its keys in turn.

    Raises:
        InputError: With every fault that can be found without guessing how the others will be mended.
    """
    given = sources.gather(study, overrides)
    if "population" in given.aside:
        raise InputError(
            f"{given.file}: this study describes a simulated stock, and has no data. It is for mse."
        )
    stated = combined(given.layers)
    file = given.file or given.inputs.get("asap") or given.inputs.get("lowestoft")
    source = source_of(file, overrides)
    model = model_of(given)
    stated.pop("model", None)
    if hasattr(model, "observe") and not isinstance(model, type):
        return _for_own_model(model, validate(Settings, stated, source), given)
    if not (isinstance(model, str) and model in MODELS):
        cause = unknown("model", str(model), MODELS)
        raise InputError(
            f"{source}: {cause} From Python, an instance of jaxfish.Model also serves."
        )
    reading = Reading(model, given, source)
    try:
        reading.read()
        opened = _from_reading(reading, is_named=study is not None)
    except InputError as error:
        failure = FaultyStudy(str(error))
        with Faults().step():  # The files are listed if they can be, and the faults in any case.
            failure.inventory = accounts.file_entries(given, reading.inputs, reading.spec)
        raise failure from None
    return _with_stored_accounts(opened)


def _from_reading(reading: Reading, is_named: bool) -> Study:
    given, settings = reading.given, reading.settings
    paths = _paths(given, reading.inputs)
    name = "Stocks" if len(reading.stocks) > 1 else "Stock"
    if is_named:
        name = given.folder.resolve().name if given.folder else paths[0].stem
    originals = {key: translation.content for key, translation in reading.translations.items()}
    if "workbook" in reading.inputs:
        originals["workbook"] = text.read_bytes(Path(reading.inputs["workbook"]))
    return Study(
        reading.model,
        settings,
        settings.title or settings.stock or name,
        paths,
        given,
        reading.stocks,
        originals=originals,
        read=reading.tables,
        data=reading.data,
        accounts=reading.accounted(),
        translated=reading.translated,
    )


def _with_stored_accounts(study: Study) -> Study:
    """Give the study in an output folder the inventory of its run, unless its tables have changed.

    Its own files are only copies, and would not show what the run had to leave out or assume.
    """
    folder = study.given.folder
    if folder is None or folder.resolve().name != sources.RESOLVED:
        return study
    try:
        record = json.loads(text.read_bytes(folder.resolve().parent / "run.json"))
        stored, hashes = Accounts.from_record(record["inventory"]), record["sha256"]
        is_same = all(
            hashlib.sha256(x).hexdigest() == hashes.get(k) for k, x in study.tables.items()
        )
        # The check of status changes nothing that is read, and earlier releases do not record it.
        settings = {k: x for k, x in study.resolved().items() if k != "check_status"}
        has_same_settings = settings.items() <= record["study"].items()
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return study
    if not is_same:
        return study
    merged = stored.followed_by(
        study.accounts,
        study.spec,
        lambda x: x.source == accounts.OVERRIDES or (x.kind == "file" and x.warning),
    )
    if has_same_settings:
        merged = dataclasses.replace(merged, of_model=stored.of_model)
    return dataclasses.replace(study, accounts=merged)


def revise_study(study: Study, source: str, *changes: Layer) -> Study:
    """Return the same data under other settings. `source` says where those are from."""
    if not any(changes):
        return study
    stated = study.settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    stated = curves.with_users_curves(stated, study.settings)
    try:
        new = open_study(None, {"model": study.model, **stated, **study.read}, *changes)
    except InputError as error:
        raise InputError(re.sub("^Settings", lambda _: source, str(error), flags=re.M)) from None
    changed = {name for layer in changes for name in layer}
    return dataclasses.replace(
        new,
        title=new.settings.title or study.title,
        paths=study.paths + new.paths,
        given=dataclasses.replace(study.given, overrides=[*study.given.overrides, *changes]),
        originals=study.originals,
        accounts=study.accounts.followed_by(
            new.accounts,
            study.spec,
            lambda x: x.kind != "key" or x.name.partition(".")[0] in changed,
        ),
        translated=study.translated,
    )


def _paths(given: Sources, inputs: Keys) -> tuple[Path, ...]:
    return tuple(
        dict.fromkeys(
            Path(x) for x in (given.file, *inputs.values()) if x is not None and is_path(x)
        )
    )


def _for_own_model(model: "Model", settings: Settings, given: Sources) -> Study:
    if given.inputs.keys() != {"data"} or given.folder is not None:
        raise InputError("This model takes only data=....")
    source = given.inputs["data"]
    entries = accounts.file_entries(given, given.inputs, spec_of(model))
    read: table.Table | Mapping[str, np.ndarray]
    if isinstance(source, Mapping):  # Its arrays may have more axes than a table has.
        read = data = columns.checked(source, model.observed, "The data")
        entries += [
            inventory.used("The data", "column", x, "It is passed to the model.") for x in data
        ]
    else:
        dialect = table.Dialect(settings.decimal, settings.encoding)
        read = loading.without_ignored(reader.read(source, "data", dialect), given.ignored)
        data = columns.checked(columns.from_table(read), model.observed, read.source)
        entries += [
            *loading.sheets_of_tables(given.inputs, given.ignored),
            *read.inventory,
            *read.accounted(),
        ]
    entries += accounts.key_entries(given, None, settings)
    check_ignored(given, entries, "Settings")
    title, paths = settings.title or settings.stock or "Stock", _paths(given, given.inputs)
    return Study(
        model,
        settings,
        title,
        paths,
        given,
        columns=data,
        read={"data": read},
        accounts=Accounts((*entries,)),
    )
