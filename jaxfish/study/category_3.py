"""Read the study of a category 3 stock, which has plain tables and no model."""

import dataclasses
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal

from jaxfish.assessments.catalogue import MODELS
from jaxfish.data import biomass_index, catch_history, inventory, length_frequencies
from jaxfish.data.biomass_index import BiomassIndex
from jaxfish.data.catch_history import CatchHistory
from jaxfish.data.checks import Faults, fold
from jaxfish.data.index_columns import label_columns
from jaxfish.data.inventory import Entry
from jaxfish.data.length_frequencies import LengthFrequencies
from jaxfish.data.stocks import rows_of_stock
from jaxfish.data.tables import reader, workbook
from jaxfish.data.tables.table import STOCK, Dialect, Table
from jaxfish.errors import InputError
from jaxfish.management.category_3.equations import FORMULAS
from jaxfish.management.category_3.settings import (
    Category3Settings,
    in_standard_spelling,
    rule_named,
    standard_key,
)
from jaxfish.management.settings import MSE_KEYS
from jaxfish.settings.common import Keys, ModelSettings, Settings, unknown, validate
from jaxfish.settings.fields import Strict, Text
from jaxfish.study import accounts, loading, sources
from jaxfish.study.folders import in_any_case
from jaxfish.study.overrides import Overrides, combined, source_of
from jaxfish.study.reading import check_ignored
from jaxfish.study.sources import Sources, is_path

TABLES = "catch", "index", "lengths"
_RULES_WITH_MODELS = "category_1", "category_2"
_ONLY_OF_CATEGORY_3 = {"linf", "k", "lc", "lref", "lmat", "itrigger", "harvest_rate"}
_KEYS_OF_FITS = {
    "model",
    *(name for spec in MODELS.values() for name in spec.settings.model_fields),
}


class Heading(Strict):
    """The keys at the top of a study that a category 3 stock takes."""

    title: Text | None = None
    unit: Text | None = None
    stock: Text | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Text | None = None


class _Tables(ModelSettings):
    """The tables to look for. Which of them are needed depends on the rule."""

    tables = ()
    optional_tables = TABLES


@dataclasses.dataclass(frozen=True)
class Category3Study:
    """The checked settings and data of a category 3 stock.

    Attributes:
        heading: The keys at the top of the study, with its title filled in.
        settings: The table `advice`.
        catches: The catches and the past advice, which are empty without a catch table.
        read: The tables that were used, by name.
        entries: The inventory, except for the keys of the table `advice`.
        given: What the study was opened from.
    """

    heading: Heading
    settings: Category3Settings
    catches: CatchHistory
    index: BiomassIndex | None
    lengths: LengthFrequencies | None
    read: Mapping[str, Table]
    paths: tuple[Path, ...]
    entries: tuple[Entry, ...]
    given: Sources

    def source(self, name: str) -> str:
        """Return how messages name one of the tables."""
        return self.read[name].source if name in self.read else f"{name}.csv"


def _in_advice_table(overrides: Overrides) -> Iterator[Keys]:
    """Yield the overrides, with each key of the table `advice` that stands alone moved into it."""
    names = Category3Settings.model_fields.keys() - {"unit"} | {"m"}
    for layer in overrides:
        alone = {key: x for key, x in layer.items() if standard_key(key) in names}
        yield {key: x for key, x in layer.items() if key not in alone}
        yield {"advice": alone} if alone else {}


def _advice_tables(given: Sources) -> list[Mapping[str, object]]:
    tables = [layer.get("advice", {}) for layer in (given.tasks, *given.overrides)]
    if not all(isinstance(table, Mapping) for table in tables):
        raise InputError("advice: it should be a table of keys.")
    return tables


def gather(study: object, overrides: Overrides) -> Sources | None:
    """Return what was given for a study if its table `advice` names a category 3 rule, and else None."""
    place = study if is_path(study) else None
    given = sources.gather(place, [*_in_advice_table(overrides)])
    tables = _advice_tables(given)
    rules = [x for table in tables for key, x in table.items() if standard_key(key) == "rule"]
    if not rules and (keys := _ONLY_OF_CATEGORY_3 & {*map(standard_key, tables[0])}):
        raise InputError(
            f"{given.file}, advice: {min(keys)} is for a category 3 rule. Set rule to one of "
            f"{', '.join(FORMULAS)}."
        )
    if not rules or rules[-1] in (None, *_RULES_WITH_MODELS):
        return None
    if rule_named(rules[-1]) is None:
        cause = unknown("rule", str(rules[-1]), [*_RULES_WITH_MODELS, *FORMULAS])
        raise InputError(f"{source_of(given.file, overrides)}, advice.rule: {cause}")
    if place is None and study is not None:
        raise InputError(
            "A category 3 rule fits no model. Give the study or its tables, and not a fit."
        )
    return dataclasses.replace(given, inputs=given.inputs | _named_lengths(given))


def _named_lengths(given: Sources) -> Keys:
    """Return the table that the key `lengths` gives. A list there is a model's setting of the same name."""
    place = next((x["lengths"] for x in reversed(given.layers) if "lengths" in x), None)
    if place is None or isinstance(place, list | tuple):
        return {}
    if any("lengths" in layer for layer in given.overrides):
        return {"lengths": place}
    return {"lengths": in_any_case(given.folder or Path(), place)} if isinstance(place, str) else {}


def _heading(given: Sources, source: str) -> Heading:
    stated = combined({k: x for k, x in layer.items() if k != "lengths"} for layer in given.layers)
    for key in stated.keys() - _KEYS_OF_FITS:
        if standard_key(key) in Category3Settings.model_fields:
            raise InputError(f"{source}, {key}: this belongs in the table advice, under [advice].")
        if key not in (*sources.TASKS, *MSE_KEYS):
            choices = [*Heading.model_fields, *Category3Settings.model_fields]
            raise InputError(f"{source}: {unknown('setting', key, choices)}")
    keys = {name: x for name, x in stated.items() if name in Heading.model_fields}
    validate(Settings, {"encoding": keys.get("encoding")}, source)
    return validate(Heading, keys, source)


def _wanted_tables(settings: Category3Settings) -> dict[str, bool]:
    """Return the tables that the rule can use, each with whether it cannot do without it."""
    factors, wanted = FORMULAS[settings.rule].factors, {"catch": False}
    if FORMULAS[settings.rule].reads_index:
        wanted["index"] = True
    if "harvest_rate" in factors and settings.harvest_rate is None:
        wanted["catch"] = True
    needs_lengths = "f" in factors or (wanted["catch"] and settings.harvest_rate_years is None)
    if needs_lengths or settings.linf or settings.lref:
        wanted["lengths"] = needs_lengths
    return wanted


def _places(
    given: Sources, settings: Category3Settings, source: str, faults: Faults
) -> tuple[Keys, list[Entry]]:
    """Return the place of each table that the rule uses, and the entries of any workbook's sheets."""
    wanted, places, sheets = _wanted_tables(settings), dict(given.inputs), list[Entry]()
    if foreign := places.keys() - {*sources.TABLES, *TABLES, "workbook"}:
        raise InputError(
            f"{source}: a category 3 rule takes the tables catch, index and lengths, and not {min(foreign)}."
        )
    book = places.pop("workbook", None)
    if book is not None and not (is_path(book) and Path(book).stem.casefold() == "lengths"):
        unwanted = {*TABLES} - wanted.keys()
        is_lone = is_path(book) and len(titles := workbook.titles(Path(book))) == 1
        if is_lone and "index" in unwanted and "lengths" not in places:
            places["lengths"] = workbook.Sheet(Path(book), titles[0])
        else:
            found, sheets = loading.sheets_of(book, _Tables, {*places, *unwanted}, given.ignored)
            places |= found
    elif (
        "index" not in wanted
        and is_path(lone := places.get("index"))
        and lone is places.get("catch")
    ):
        places = {"lengths": places.get("lengths", lone)}  # The study is this one file.
    elif book is not None:
        places.setdefault("lengths", book)
    places |= loading.files_beside(given, _Tables, places, source, faults)
    for name in (x for x, is_needed in wanted.items() if is_needed and x not in places):
        where = given.home.data_folder / f"{name}.csv" if given.home else source
        faults.add(
            str(where),
            f"{FORMULAS[settings.rule].title} needs the {name} table, and there is none. If it has another "
            f"name, give it with the key {name}.",
        )
    return {name: x for name, x in places.items() if name in wanted}, sheets


def _apart(table: Table) -> tuple[Table, Table]:
    """Return the catches and the index of a table that has both."""
    weights = [i for i, title in enumerate(table.header) if catch_history.role_of(title)]
    others = [i for i in range(len(table.header)) if i not in weights]
    catch, index = table.only([*label_columns(table), *weights]), table.only(others)
    return (
        dataclasses.replace(catch, content=None, ledger={}, inventory=()),
        dataclasses.replace(index, content=None, ledger={}),
    )


def _of_one_stock(tables: dict[str, Table], stock: str | None, source: str) -> dict[str, Table]:
    names = {fold(x): x for table in tables.values() for x in sorted(table.labels(STOCK)) if x}
    if stock is None and len(names) > 1:
        raise InputError(
            f"{source}: advice takes one stock. Set stock to one of {', '.join(names.values())}."
        )
    if stock is None:
        return tables
    for table in tables.values():
        if (labels := table.labels(STOCK) - {""}) and fold(stock) not in map(fold, labels):
            raise InputError(f"{table.source}: {unknown('stock', stock, sorted(labels)[:20])}")
    return {name: rows_of_stock(table, stock) for name, table in tables.items()}


def _read_tables(places: Keys, dialect: Dialect, faults: Faults) -> dict[str, Table]:
    tables = {}
    for name, place in places.items():
        with faults.step():
            table = loading.without_ignored(reader.read(place, name, dialect), dialect.ignored)
            tables[name] = dataclasses.replace(table, ledger={})
    catch, index = tables.get("catch"), tables.get("index")
    if catch and index and (catch.header, catch.rows) == (index.header, index.rows):
        tables["catch"], tables["index"] = _apart(index)
        if len(tables["catch"].header) == len(label_columns(index)):
            del tables["catch"]
    return tables


def _key_entries(given: Sources) -> Iterator[Entry]:
    """Yield an entry for each key outside the table `advice`."""
    for entry in accounts.key_entries(given):
        name = entry.name.partition(".")[0]
        if name in _KEYS_OF_FITS - {*Heading.model_fields, *given.inputs}:
            reason = "It is a setting of a fit, and this rule fits no model."
            yield inventory.unused(entry.source, "key", entry.name, reason, warning=False)
        elif name != "advice":
            yield entry


def _title(given: Sources, heading: Heading, paths: list[Path]) -> str:
    if given.folder is not None:
        usual = given.folder.resolve().name
    else:
        usual = paths[0].stem if len(paths) == 1 else "Stock"
    return heading.title or heading.stock or usual


def read(given: Sources) -> Category3Study:
    """Read the settings and the tables, or raise one error for all their faults."""
    source, faults = source_of(given.file, given.overrides), Faults()
    with faults.step():
        heading = _heading(given, source)
    with faults.step():
        layers = (in_standard_spelling(x, f"{source}, advice") for x in _advice_tables(given))
        stated = {name: x for name, x in combined(layers).items() if x is not None}
        settings = validate(Category3Settings, stated, f"{source}, advice")
    faults.check()

    places, sheets = _places(given, settings, source, faults)
    dialect = Dialect(heading.decimal, heading.encoding, given.ignored)
    tables = _of_one_stock(_read_tables(places, dialect, faults), heading.stock, source)
    read, catches, index, lengths = dict(tables), CatchHistory(), None, None
    # Each reader has its own list of faults, since it stops as soon as that list has one.
    for name, table in tables.items():
        with faults.step():
            own = Faults()
            if name == "catch":
                catches = catch_history.read(table, own)
            elif name == "index":
                index, tables[name] = biomass_index.read(table, settings.series, own)
            else:
                lengths = length_frequencies.read(table, own)
            own.check()
    faults.check()

    files = {name: x for name, x in (given.inputs | places).items() if is_path(x)}
    files = {name: x for name, x in files.items() if name in (*tables, "workbook")}
    entries = accounts.file_entries(given, files, None, FORMULAS[settings.rule].title)
    entries += [*sheets, *loading.sheets_of_tables(files, given.ignored), *_key_entries(given)]
    entries += _unread_tables(given, files, tables)
    entries += [x for table in tables.values() for x in (*table.inventory, *table.accounted())]
    check_ignored(given, entries, source)
    paths = [*dict.fromkeys(Path(x) for x in (given.file, *files.values()) if x is not None)]
    heading = heading.model_copy(update={"title": _title(given, heading, paths)})
    return Category3Study(
        heading,
        settings,
        catches,
        index,
        lengths,
        read,
        (*paths,),
        (*dict.fromkeys(entries),),
        given,
    )


def _unread_tables(given: Sources, files: Keys, tables: Mapping[str, Table]) -> list[Entry]:
    """Return an entry for each table that a key gives but the rule does not use."""
    read = {*map(os.fspath, files.values())}
    return [
        inventory.unused(f"the table {name}", "file", "", "The rule takes nothing from it.")
        for name, place in given.inputs.items()
        if name not in tables and not (is_path(place) and os.fspath(place) in read)
    ]
