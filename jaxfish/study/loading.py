"""Read a study's tables from its files, its workbook and other programs' files."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from jaxfish.assessments.catalogue import MODELS
from jaxfish.assessments.spec import ModelSpec
from jaxfish.data import catches, inventory, survey_times
from jaxfish.data.checks import Faults
from jaxfish.data.formats.tokens import Translation
from jaxfish.data.inventory import Entry
from jaxfish.data.tables import reader, text, workbook
from jaxfish.data.tables.table import YEAR, Dialect, Table
from jaxfish.errors import InputError
from jaxfish.settings.common import ModelSettings
from jaxfish.study import accounts, folders
from jaxfish.study.sources import Sources, is_path

_TIMELESS = ("biology", "ageing")  # These tables need no year.


def translations_of(
    spec: ModelSpec, inputs: Mapping[str, object], dialect: Dialect, source: str, faults: Faults
) -> dict[str, Translation]:
    """Return the translation of each file of another program that is for this model."""
    translations: dict[str, Translation] = {}
    for name, translate in spec.formats.items():
        if name in inputs:
            with faults.step():
                if not is_path(place := inputs[name]):
                    raise InputError(f"{source}, {name}: it should be a file's name.")
                translations[name] = translate(Path(place), dialect)
    if len(rivals := [name for name, each in translations.items() if each.tables]) > 1:
        cause = (
            "both give all the data, and they cannot be joined. Name only the one that is meant."
        )
        faults.add(source, f"{' and '.join(rivals)} {cause}")
        faults.incomplete = True
    return translations


def _accepted_inputs(spec: ModelSpec) -> set[str]:
    return {*spec.settings.tables, *spec.settings.optional_tables, *spec.formats, "workbook"}


def inputs_of_other_models(spec: ModelSpec, inputs: Collection[str], source: str) -> Iterator[str]:
    """Yield a refusal for each input that this model does not take."""
    for name in (x for x in inputs if x not in _accepted_inputs(spec)):
        users = [other.name for other in MODELS.values() if name in _accepted_inputs(other)]
        advice = f' Set model = "{users[0]}" to fit the model that takes it.' if users else ""
        yield f"{source}: this model takes a study, or catch=... and index=..., but not {name}.{advice}"


def sheets_of(
    book: object, kind: type[ModelSettings], given: Collection[str], ignored: Collection[str]
) -> tuple[dict[str, workbook.Sheet], list[Entry]]:
    """Return a workbook's sheet for each table that is not `given` elsewhere, and an entry for each sheet.

    A workbook's only sheet holds both the catch and the indices.
    """
    if not is_path(book):
        raise InputError("workbook: it should be a file's name.")
    path, every = Path(book), workbook.titles(Path(book))
    titles, sheets = [x for x in every if x.casefold() not in ignored], {}
    for name in (x for x in (*kind.tables, *kind.optional_tables) if x not in given):
        if (sheet := workbook.sheet_for(path, name, titles, name in folders.BASIC)) is not None:
            sheets[name] = sheet
        elif name in kind.tables:
            raise workbook.no_sheet(path, name, titles)
    return sheets, _sheet_entries(path, every, sheets, ignored)


def _sheet_entries(
    path: Path,
    titles: Collection[str],
    sheets: Mapping[str, workbook.Sheet],
    ignored: Collection[str],
) -> list[Entry]:
    entries = []
    for title in titles:
        if names := [name for name, sheet in sheets.items() if sheet.title == title]:
            detail = f"It gives the {' and the '.join(names)} table."
            entries.append(inventory.used(path.name, "sheet", title, detail))
        elif title.casefold() in ignored:
            entries.append(inventory.unused(path.name, "sheet", title, accounts.IGNORED, False))
        else:
            reason = "The model takes no table from a sheet of this name."
            entries.append(inventory.unused(path.name, "sheet", title, reason))
    return entries


def sheets_of_tables(inputs: Mapping[str, object], ignored: Collection[str]) -> list[Entry]:
    """Return an entry for each sheet of the workbooks that were given for single tables."""
    by_book: dict[Path, dict[str, workbook.Sheet]] = {}
    for name, place in inputs.items():
        if name != "workbook" and is_path(place) and workbook.is_workbook(path := Path(place)):
            sheet = workbook.sheet_for(path, name, workbook.titles(path))
            by_book.setdefault(path, {}).update({} if sheet is None else {name: sheet})
    return [
        entry
        for path, sheets in by_book.items()
        for entry in _sheet_entries(path, workbook.titles(path), sheets, ignored)
    ]


def _file_of(home: folders.StudyFolder, kind: type[ModelSettings], name: str) -> Path | None:
    """Return the file in the study's folder that holds a table, if there is one."""
    path = home.table(name) or (
        home.table(kind.file_stems[name]) if name in kind.file_stems else None
    )
    if name in kind.tables or not kind.has_attachments:
        return path
    path = path or home.in_root(kind.file_stems.get(name, name))
    return (
        path if path is not None and (workbook.is_workbook(path) or text.has_rows(path)) else None
    )


def files_beside(
    given: Sources, kind: type[ModelSettings], known: Collection[str], source: str, faults: Faults
) -> dict[str, Path]:
    """Return the file in the study's folder for each table that is not yet `known`."""
    paths = {}
    for name in (x for x in (*kind.tables, *kind.optional_tables) if x not in known):
        with faults.step():
            path = None if given.home is None else _file_of(given.home, kind, name)
            if path is not None:
                paths[name] = path
            elif name in kind.tables and given.home is not None:
                usual = given.home.data_folder / f"{name}.csv"
                raise InputError(
                    f"{usual}: there is no such file. If the {name} table has another name, give it "
                    f"with the key {name}. If the study is one file, give that file and not its folder."
                )
            elif name in kind.tables:
                raise InputError(
                    f"{source}: there is no {name}. This model takes a study, or catch=... and index=...."
                )
    return paths


def without_ignored(table: Table, ignored: Collection[str]) -> Table:
    """Return the table without the columns that the setting `ignore` names."""
    kept = [i for i, title in enumerate(table.header) if title.casefold() not in ignored]
    if len(kept) == len(table.header):
        return table
    if table.find(*YEAR) not in (None, *kept):
        raise InputError(
            f"{table.source}: the setting ignore cannot leave out its column of years."
        )
    entries = [
        inventory.unused(table.name, "column", title, accounts.IGNORED, warning=False)
        for title in table.header
        if title.casefold() in ignored
    ]
    return dataclasses.replace(
        table.only(kept), content=None, inventory=(*table.inventory, *entries)
    )


def read_tables(
    inputs: Mapping[str, object], settings: ModelSettings, dialect: Dialect, faults: Faults
) -> dict[str, Table]:
    """Return each table that can be read, with an empty ledger. The faults of the others are noted."""
    stated = frozenset(name.casefold() for name in getattr(settings, "series", None) or ())
    tables = {}
    for name, place in inputs.items():
        with faults.step():
            anchor = (
                settings.biology_by if name in _TIMELESS else settings.first_columns.get(name, YEAR)
            )
            table = reader.read(place, name, dialect, anchor)
            table = without_ignored(table, dialect.ignored)
            tables[name] = dataclasses.replace(table, stated_series=stated - {"catch"})
    with faults.step():
        if {"catch", "index"} <= tables.keys():
            tables["catch"], tables["index"] = _apart(tables["catch"], tables["index"], dialect)
        if "index" in tables and not settings.has_seasons:
            tables["index"] = survey_times.with_times(tables["index"])
    return {name: dataclasses.replace(table, ledger={}) for name, table in tables.items()}


def _apart(catch: Table, index: Table, dialect: Dialect) -> tuple[Table, Table]:
    """Return the two tables, or the catch and the indices of one table that was given as both."""
    if catch.header != index.header or (catch.source != index.source and catch.rows != index.rows):
        return catch, index
    if catch.source == index.source:
        return catches.apart(catch)
    # The results keep each of two copies whole, since checkpoints are known by their tables' hashes.
    of_catch, of_index = catches.apart(catch)[0], catches.apart(index)[1]
    return (
        dataclasses.replace(of_catch, content=catch.recorded(dialect)),
        dataclasses.replace(of_index, content=index.recorded(dialect)),
    )
