"""The inventory of a study's files and keys: all that it holds, less what its readers have claimed."""

import dataclasses
import json
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from jaxfish.assessments.spec import ModelSpec
from jaxfish.data import inventory
from jaxfish.data.formats import lowestoft_files
from jaxfish.data.inventory import Entry
from jaxfish.data.tables import text
from jaxfish.files import JsonObject
from jaxfish.management.advice.points import POINTS, standard_name
from jaxfish.management.settings import MSE_KEYS
from jaxfish.settings.common import Keys, ModelSettings, Settings
from jaxfish.study import folders, sources
from jaxfish.study.overrides import Layer
from jaxfish.study.sources import Sources, is_path

IGNORED = "The setting ignore leaves it out."
OVERRIDES = "Overrides"
_MOST_FILES = 500
_ROLES = {
    "workbook": "It is the study's workbook.",
    "asap": "It is an ASAP file, which gives tables and settings.",
    "stock_synthesis": "It is a Stock Synthesis data file, which gives tables.",
    "sam_config": "It gives SAM's configuration.",
    "se": "It gives the standard errors of the log indices.",
    "auxiliary_se": "It gives the standard errors of the logs of the auxiliary series.",
}
# Files with these suffixes are documents, scripts or pictures, which no model could take as input.
_NOT_DATA = """.md .rmd .qmd .pdf .doc .docx .odt .ppt .pptx .html .htm .tex .bib .log .png .jpg .jpeg .gif
    .svg .tif .tiff .r .rproj .py .ipynb .sh .bat .exe .dll .so .o .cpp .tpl .yml .yaml .lock"""
_DOCUMENTS = "readme", "license", "licence", "citation", "makefile", "changelog", "locked"


@dataclasses.dataclass(frozen=True)
class Accounts:
    """A study's inventory, in the part that follows from its input and the part that its settings decide.

    Attributes:
        of_input: The entries for files, sheets and keys, and for what was done in reading them.
        of_model: The entries for what the model made of the tables.
        remarks: The notes of the translations of other programs' files.
    """

    of_input: tuple[Entry, ...] = ()
    of_model: tuple[Entry, ...] = ()
    remarks: tuple[str, ...] = ()

    @property
    def entries(self) -> tuple[Entry, ...]:
        """Every entry of the inventory, without repeats."""
        return tuple(dict.fromkeys((*self.of_input, *self.of_model)))

    def followed_by(
        self, later: "Accounts", spec: ModelSpec, is_new: Callable[[Entry], bool]
    ) -> "Accounts":
        """Return the accounts of a later reading of the same input, which `is_new` may add to."""
        of_input = spec.with_overrides_marked(
            [*self.of_input, *filter(is_new, later.of_input)], None
        )
        return Accounts(tuple(dict.fromkeys(of_input)), later.of_model, self.remarks)

    def as_record(self) -> JsonObject:
        """Return the accounts as run.json holds them."""
        return dataclasses.asdict(self)

    @classmethod
    def from_record(cls, record: JsonObject) -> "Accounts":
        """Return the accounts that `as_record` gave."""
        of_input, of_model = (inventory.from_records(record[x]) for x in ("of_input", "of_model"))
        return cls((*of_input,), (*of_model,), tuple(map(str, record["remarks"])))


def folder_files(given: Sources) -> Iterator[Path]:
    """Yield every file in the folders of the study's input. They are listed only if one is asked for."""
    yield from (path for path in _folder_contents(given) if not os.path.isdir(path))


def _folder_contents(given: Sources) -> list[Path]:
    searched = [folder for home in given.searched for folder in home.configuration_folders()]
    paths = []
    for folder in dict.fromkeys(searched):
        written = _written_by_jaxfish(folder)
        paths += [x for x in folders.contents(folder) if x.name not in written]
    above = {parent for folder in searched for parent in (folder, *folder.parents)}
    return [x for x in paths if x not in above and not _is_output_folder(x)]


def _written_by_jaxfish(folder: Path) -> set[str]:
    """Return the names of the files that an earlier run wrote into this folder."""
    try:
        record = json.loads((folder / "run.json").read_bytes())
        return {"run.json", *(name.partition("/")[0] for name in record["files"])}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return set()


def _is_output_folder(path: Path) -> bool:
    if not os.path.isdir(path):
        return False
    names = {x.name for x in folders.contents(path)}
    return names <= {"checkpoints"} or bool(_written_by_jaxfish(path))


def _name(path: Path, given: Sources) -> str:
    """Return a file's name from the study's folder, so that results hold no path of this machine."""
    if given.folder is not None:
        full, root = Path(os.path.abspath(path)), Path(os.path.abspath(given.folder))
        if full.is_relative_to(root):
            return full.relative_to(root).as_posix()
    return path.name


def _claimed_files(given: Sources, inputs: Keys) -> dict[Path, Entry]:
    claimed = {}
    if given.file is not None:
        claimed[given.file] = inventory.used("", "file", "", "It is the study file.")
    roles: dict[Path, list[str]] = {}
    for name, place in inputs.items():
        if name == "lowestoft" and is_path(place):
            claimed |= lowestoft_files.file_entries(
                lowestoft_files.find(Path(place), given.ignored)
            )
        elif is_path(place):
            roles.setdefault(Path(place), []).append(name)
    for path, names in roles.items():
        detail = _ROLES.get(names[0], f"It gives the {' and the '.join(names)} table.")
        claimed[path] = inventory.used("", "file", "", detail)
    return claimed


def _unclaimed_file(
    path: Path, given: Sources, spec: ModelSpec | None, of_cases: Mapping[str, str], reader: str
) -> Entry:
    stem, suffix = path.stem.casefold(), path.suffix.lower()
    if lowestoft_files.is_ignored(path, given.ignored):
        reason, warning = IGNORED, False
    elif os.path.isdir(path):
        reason, warning = "This folder is not searched for input.", False
    elif (case := of_cases.get(os.path.abspath(path))) is not None:
        reason, warning = f"It belongs to the case {case}.", False
    elif suffix in _NOT_DATA.split() or stem.startswith(_DOCUMENTS):
        reason, warning = "It is a document, a script or a picture.", False
    elif suffix == ".toml":
        reason, warning = (
            "It is not this study's file, which is study.toml unless named.",
            not given.file,
        )
    elif suffix == ".cfg" and is_path(chosen := given.inputs.get("sam_config")):
        reason, warning = (
            f"SAM's configuration is taken from {_name(Path(str(chosen)), given)}.",
            True,
        )
    elif spec is not None and any(spec.refused_files([path])):
        reason, warning = "Its name says that it holds data, but it is not read.", True
    elif stem in ("weights", "correlations", "tags", "components") and not text.has_rows(path):
        reason, warning = "It has no rows.", False
    else:
        reader = reader if spec is None else f"the {spec.name} model"
        reason = f"No key of the study names it, and {reader} takes none of its tables from it."
        warning = True
    return inventory.unused("", "file", "", reason, warning)


def file_entries(
    given: Sources, inputs: Keys, spec: ModelSpec | None, reader: str = "the simulated model"
) -> list[Entry]:
    """Return an entry for each file that is among `inputs`, and for each other in the study's folders.

    `spec` is None for a study that fits no model, and `reader` then says what reads its tables.
    """
    claimed = _claimed_files(given, inputs)
    of_cases = {
        os.path.abspath(place): name
        for name, case in given.cases.items()
        for key, place in case.items()
        if key in sources.SOURCES and is_path(place)
    }
    seen = {os.path.abspath(path) for path in claimed}
    others = [x for x in _folder_contents(given) if os.path.abspath(x) not in seen]
    by_path = claimed | {
        x: _unclaimed_file(x, given, spec, of_cases, reader) for x in others[:_MOST_FILES]
    }
    entries = [
        Entry(_name(path, given), "file", "", x.status, x.detail, x.warning)
        for path, x in by_path.items()
    ]
    if len(others) > _MOST_FILES:
        count = f"{len(others) - _MOST_FILES:,} more files"
        entries.append(inventory.unused(count, "file", "", "They are too many to list."))
    return sorted(entries, key=lambda entry: (entry.status != "used", entry.source.casefold()))


def _leaves(keys: Layer) -> Iterator[tuple[str, ...]]:
    """Yield the path to each key, down to those of the tables at the top."""
    for name, value in keys.items():
        if isinstance(value, Mapping) and value and name not in sources.SOURCES:
            yield from ((name, str(inner)) for inner in value)
        else:
            yield (name,)


def _key_entry(source: str, path: tuple[str, ...], settings: Settings | None, chosen: str) -> Entry:
    name, written = path[0], ".".join(path)
    if name == "advice" and standard_name(path[-1]) in POINTS:
        detail = "It is an agreed point, which advice, refpoints and the closed loop read."
        return inventory.used(source, "key", written, detail)
    if name in sources.TASKS or name in MSE_KEYS:
        readers = f"{name} reads" if name in sources.TASKS else "mse and tune read"
        return inventory.used(source, "key", written, f"It is a setting that only {readers}.")
    if name == "cases" and path[-1].casefold() != chosen:
        return inventory.used(source, "key", written, "It is a case, which variants fits.")
    if name == "sampler" and settings is not None and settings.method == "mle":
        return inventory.unused(source, "key", written, "It matters only to method nuts.", False)
    return inventory.used(source, "key", written, "It is a setting of the study.")


def key_entries(
    given: Sources, spec: ModelSpec | None = None, settings: Settings | None = None
) -> list[Entry]:
    """Return an entry for each key of the study file and of its overrides. Unknown keys are errors."""
    layers: list[tuple[str, Layer]] = []
    if given.file is not None:
        layers.append((_name(given.file, given), given.written))
    layers += [(OVERRIDES, layer) for layer in given.overrides]
    if isinstance(settings, ModelSettings):
        layers = [(source, settings.in_standard_spelling(layer)) for source, layer in layers]
    chosen = next((str(x["case"]).casefold() for _, x in reversed(layers) if "case" in x), "")
    entries = [
        (spec and spec.key_entry(source, path)) or _key_entry(source, path, settings, chosen)
        for source, layer in layers
        for path in sorted(_leaves(layer))
    ]
    return [*dict.fromkeys(entries)]
