"""Read and check the study of a built-in model, reporting every fault that one pass can find."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxfish.assessments import fixed_values
from jaxfish.assessments.catalogue import EXTERNAL_FORMATS, MODELS
from jaxfish.data import inventory
from jaxfish.data.checks import Faults
from jaxfish.data.formats import lowestoft_files
from jaxfish.data.formats.tokens import Translation
from jaxfish.data.inventory import Entry
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Dialect, Table
from jaxfish.errors import InputError
from jaxfish.settings import keys
from jaxfish.settings.common import ModelSettings, Settings, validate
from jaxfish.study import accounts, loading, sources
from jaxfish.study.accounts import Accounts
from jaxfish.study.overrides import combined
from jaxfish.study.sources import Keys, Sources

_MOST_REFUSED_KEYS = 50


class Reading:
    """One reading of a study. Its attributes are filled in by `read`.

    Attributes:
        inputs: The study's inputs by key, with the files that were found in its folder.
        translations: The other programs' files as tables and settings, by key.
        translated: The settings that those files gave.
        data: Each stock's data as they were read.
        stocks: The model's checked inputs for each stock.
    """

    settings: ModelSettings
    tables: dict[str, Table]
    data: Sequence[StockData]
    stocks: Sequence[object]

    def __init__(self, model: str, given: Sources, source: str) -> None:
        self.model, self.given, self.source = model, given, source
        self.inputs = dict(given.inputs)
        self.translations: dict[str, Translation] = {}
        self.translated: Keys = {}
        self.spec = MODELS[model]
        self._kind, self._faults = self.spec.settings, Faults()
        self._sheets: list[Entry] = []

    def read(self) -> None:
        """Read the settings, the tables and the stocks, or raise one error for all their faults."""
        faults, stated = self._faults, self._stated({})
        common = {name: stated.get(name) for name in ("decimal", "encoding")}
        marks = validate(Settings, common, self.source)
        dialect = Dialect(marks.decimal, marks.encoding, self.given.ignored)
        faults.extend(loading.inputs_of_other_models(self.spec, self.inputs, self.source))
        faults.check()

        self._translate(dialect)
        are_settings_sound = self._read_settings() and not faults.incomplete
        faults.incomplete = False
        self.tables = loading.read_tables(self._places(), self.settings, dialect, faults)
        self._refuse_unread_files()
        if not faults.incomplete:
            self._read_stocks(are_settings_sound)
        setting_faults = fixed_values.setting_faults(self.settings, self.settings.default_bounds)
        faults.extend(f"{self.source}, {setting}: {cause}" for setting, cause in setting_faults)
        faults.check()

    def _stated(self, translated: Keys) -> Keys:
        """Return the study's settings, laid over those that other programs' files gave."""
        stated = combined(map(self._kind.in_standard_spelling, self.given.layers), translated)
        return {name: value for name, value in stated.items() if name != "model"}

    def _translate(self, dialect: Dialect) -> None:
        self.translations = loading.translations_of(
            self.spec, self.inputs, dialect, self.source, self._faults
        )
        sam = self._stated({}).get("sam")
        overridden = {str(key).casefold() for key in sam} if isinstance(sam, dict) else set()
        for translation in self.translations.values():
            self.translated = keys.merged(self.translated, translation.settings)
            refused = translation.refused.items()
            if causes := [cause for key, cause in refused if key.casefold() not in overridden]:
                self._faults.extend(causes[:_MOST_REFUSED_KEYS])
                self._faults.incomplete = True

    def _refuse_unread_files(self) -> None:
        """Note each file that is not read, although its name says that it holds data for this model."""
        named = (
            *self.inputs.values(),
            *(x for case in self.given.cases.values() for x in case.values()),
        )
        read = {os.path.abspath(x) for x in named if sources.is_path(x)}
        files = (x for x in accounts.folder_files(self.given) if os.path.abspath(x) not in read)
        wanted = (x for x in files if not lowestoft_files.is_ignored(x, self.given.ignored))
        self._faults.extend(self.spec.refused_files(wanted))

    def _read_settings(self) -> bool:
        """Return whether all the known keys are valid. If not, their valid part stands in for them."""
        stated, fields = self._stated(self.translated), self._kind.model_fields
        untranslated = self.inputs.keys() & EXTERNAL_FORMATS.keys() - self.translations.keys()
        if untranslated - {"sam_config"}:
            # The file that could not be read might have given the required settings.
            stated = {name: value for name, value in stated.items() if name not in fields}
            with self._faults.step():
                validate(self._kind, stated, self.source)
            self._faults.check()
        try:
            self.settings = validate(self._kind, stated, self.source)
            return True
        except InputError as error:
            self._faults.extend(str(error).split("\n"))
        known = {name: value for name, value in stated.items() if name in fields}
        accepted = {name: value for name, value in known.items() if fields[name].is_required()}
        if self._valid(known) is not None:
            accepted = known
        for name, value in known.items():
            if name not in accepted and self._valid(accepted | {name: value}) is not None:
                accepted[name] = value
        if (settings := self._valid(accepted)) is None:
            raise InputError("\n".join(self._faults.messages))
        self.settings = settings
        return accepted.keys() == known.keys()

    def _valid(self, stated: Keys) -> ModelSettings | None:
        try:
            return validate(self._kind, stated, self.source)
        except InputError:
            return None

    def _places(self) -> dict[str, object]:
        """Return each table's place: that of its key, or else a translation, a sheet or a file."""
        places: dict[str, object] = {}
        for translation in self.translations.values():
            places |= translation.tables
        places |= {name: x for name, x in self.inputs.items() if name in sources.TABLES}
        if "workbook" in self.inputs:
            with self._faults.step():
                book, ignored = self.inputs["workbook"], self.given.ignored
                sheets, self._sheets = loading.sheets_of(book, self._kind, places, ignored)
                places |= sheets
        if not self._faults.incomplete:
            files = loading.files_beside(self.given, self._kind, places, self.source, self._faults)
            self.inputs |= files
            places |= files
        return places

    def _read_stocks(self, are_settings_sound: bool) -> None:
        """Build the stocks from the tables, and note their faults.

        If some settings were invalid and have been replaced, only the faults of the tables are reported.
        """
        try:
            faults = Faults()
            self.data = self.spec.read(self.settings, self.tables, faults)
            self.stocks = self.spec.inputs(self.settings, self.data, self.source, faults)
        except InputError as error:
            files = tuple(table.source for table in self.tables.values())
            self._faults.extend(
                line
                for line in str(error).split("\n")
                if are_settings_sound
                or (line.startswith(files) and not line.startswith(f"{self.source}, "))
            )

    def accounted(self) -> Accounts:
        """Return the inventory of a study that was read without faults."""
        given = self.given
        of_input = [*accounts.file_entries(given, self.inputs, self.spec), *self._sheets]
        of_input += loading.sheets_of_tables(self.inputs, given.ignored)
        of_input += self._translation_entries()
        of_input += accounts.key_entries(given, self.spec, self.settings)
        of_model = []
        for name, table in self.tables.items():
            of_input += table.inventory
            # The columns of a translated table are not the user's, unless the model leaves one out.
            is_translated = name not in self.inputs and any(
                name in translation.tables for translation in self.translations.values()
            )
            of_model += [
                entry
                for entry in table.accounted()
                if not (is_translated and (entry.kind, entry.status) == ("column", "used"))
            ]
        of_input = [*self.spec.with_overrides_marked(of_input, self.settings)]
        of_model += self.spec.defaults_in_use(self.settings)
        check_ignored(given, of_input, self.source)
        remarks = [note for translation in self.translations.values() for note in translation.notes]
        return Accounts((*of_input,), (*of_model,), (*remarks,))

    def _translation_entries(self) -> list[Entry]:
        """Return the translations' own entries, and one for each of their tables that a key replaces."""
        entries = []
        for key, translation in self.translations.items():
            file = Path(self.inputs[key]).resolve().name
            entries += translation.inventory
            entries += [
                inventory.unused(file, "rows", f"its {name} data", f"The key {name} replaces them.")
                for name in sorted(translation.tables.keys() & self.inputs.keys())
            ]
        return entries


def check_ignored(given: Sources, entries: Iterable[Entry], source: str) -> None:
    """Refuse a name in `ignore` that matches nothing, since the thing that was meant may be in use."""
    names = [(x.name or x.source).casefold() for x in entries if x.detail == accounts.IGNORED]
    unmatched = [
        x for x in given.ignored if not any(f"/{name}".endswith(f"/{x}") for name in names)
    ]
    if unmatched:
        raise InputError(
            f"{source}, ignore: there is no file, sheet or column called "
            f"{', '.join(sorted(unmatched))} that could be left out."
        )
