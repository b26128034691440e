"""Find a study's files in a folder that is laid out for jaxfish, stockassessment.org or ICES TAF."""

import dataclasses
import functools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxfish.data.formats import lowestoft_files, sam_files
from jaxfish.data.tables import reader, workbook
from jaxfish.data.tables.table import OTHER_NAMES
from jaxfish.errors import InputError

BASIC = "catch", "index"  # These tables make a folder a study, and one table can hold both.
_DATA_FOLDERS = "data", "boot/data", "bootstrap/data"
# TAF copies these into its data folder, so they count only in a repository that has not been run.
_INITIAL_FOLDERS = "boot/initial/data", "bootstrap/initial/data"
_MOST_SUBFOLDERS, _MOST_FILES_OPENED = 50, 200


def in_any_case(folder: Path, name: str) -> Path:
    """Return the file of this name or, if there is none, the one that differs from it only in case."""
    path = folder / name
    try:
        if "\\" in name and not path.exists():  # The name was written on Windows.
            path = folder / name.replace("\\", "/")
        if not path.exists() and path.parent.is_dir():
            alike = [x for x in path.parent.iterdir() if x.name.casefold() == path.name.casefold()]
            return alike[0] if len(alike) == 1 else path
    except (OSError, ValueError):
        pass  # Reading the file will say what is wrong.
    return path


def contents(folder: Path) -> list[Path]:
    """Return what a folder holds, without hidden files and those that Excel keeps beside an open one."""
    try:
        return sorted(x for x in folder.iterdir() if not x.name.startswith((".", "~$")))
    except (OSError, ValueError):
        return []


@dataclasses.dataclass(frozen=True)
class StudyFolder:
    """A folder that may hold a study. The files that the setting `ignore` names are never found."""

    root: Path
    ignored: frozenset[str] = frozenset()
    _scanned: dict[Path, bool] = dataclasses.field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def _holds_lowestoft(self, folder: Path) -> bool:
        """Return whether a folder holds a stock's Lowestoft files. Each folder is searched only once."""
        if folder not in self._scanned:
            self._scanned[folder] = lowestoft_files.find(folder, self.ignored).is_stock
        return self._scanned[folder]

    def _files(self, folder: Path) -> list[Path]:
        kept = (x for x in contents(folder) if not lowestoft_files.is_ignored(x, self.ignored))
        return [*filter(os.path.isfile, kept)]

    def _subfolders(self, names: Sequence[str]) -> Iterator[Path]:
        """Yield those of these folders that exist. TAF may keep each source in a folder of its own."""
        for folder in filter(os.path.isdir, (in_any_case(self.root, name) for name in names)):
            yield folder
            if folder.parent != self.root:
                yield from [*filter(os.path.isdir, contents(folder))][:_MOST_SUBFOLDERS]

    @functools.cached_property
    def input_folders(self) -> list[Path]:
        """The folders in which input is looked for, with the root first."""
        usual = [*self._subfolders(_DATA_FOLDERS)]
        if all(x.parent == self.root for x in usual):
            usual += self._subfolders(_INITIAL_FOLDERS)
        return [self.root, *usual, *self._subfolders(["conf"])]

    def _holds_data(self, folder: Path) -> bool:
        tables = (self._candidates(folder, name) for name in BASIC)
        return any(tables) or self._holds_lowestoft(folder)

    @functools.cached_property
    def data_folder(self) -> Path:
        """The root if it holds the data, and otherwise the one usual subfolder that does."""
        if self._holds_data(self.root):
            return self.root
        below = self.input_folders[1:]
        # The folder data of a TAF repository holds tables that were made from its Lowestoft files.
        holders = [x for x in below if self._holds_lowestoft(x)]
        holders = holders or [x for x in below if self._holds_data(x)]
        if len(holders) > 1:
            first, second = (x.relative_to(self.root).as_posix() for x in holders[:2])
            raise InputError(
                f"{self.root}: {first} and {second} could each hold the data. Give the one that is "
                "meant as the study, and name any SAM configuration outside it with sam_config."
            )
        return holders[0] if holders else self.root

    @property
    def holds_study(self) -> bool:
        """Whether there are tables of catch or indices, or Lowestoft files."""
        return self._holds_data(self.data_folder)

    @functools.cached_property
    def has_lowestoft(self) -> bool:
        """Whether the data folder holds Lowestoft files."""
        return self._holds_lowestoft(self.data_folder)

    def _candidates(self, folder: Path, name: str) -> list[Path]:
        """Return the file that is named for a table or, if there is none, one for each other name."""
        files = self._files(folder)

        def first(stem: str, suffixes: Sequence[str] = reader.SUFFIXES) -> list[Path]:
            alike = (x for suffix in suffixes for x in files if x.name.casefold() == stem + suffix)
            return sorted(alike, key=lambda x: (suffixes.index(x.suffix.lower()), x.stem != stem))[
                :1
            ]

        if (usual := first(name)) or name not in OTHER_NAMES:
            return usual
        if self._holds_lowestoft(folder):
            return []
        others = first(name, [".txt"]) or [x for other in OTHER_NAMES[name] for x in first(other)]
        if others or first("catch") or (label := _shared_label(files)) is None:
            return others
        return [x for other in (name, *OTHER_NAMES[name]) for x in first(other.join(label))]

    def table(self, name: str) -> Path | None:
        """Return the file that holds a table, if there is one."""
        if len(files := self._candidates(self.data_folder, name)) > 1:
            raise InputError(
                f"{self.data_folder}: {files[0].name} and {files[1].name} could each be the {name}. "
                f"Put all of it in {name}.csv, or choose one with the key {name}, which leaves the "
                "other out."
            )
        return files[0] if files else None

    def in_root(self, name: str) -> Path | None:
        """Return the file of this name that lies in the root, whether or not the other data do."""
        return next(iter(self._candidates(self.root, name)), None)

    def workbooks(self) -> list[Path]:
        """Return the workbooks in the data folder."""
        return [
            x for x in self._files(self.data_folder) if workbook.is_workbook(x) and x.name[0] != "~"
        ]

    def configuration_folders(self) -> list[Path]:
        """Return the folders in which SAM's configuration may be, with any beside a folder called data."""
        root = Path(os.path.abspath(self.root))
        beside = [in_any_case(root.parent, "conf")] if root.name.casefold() == "data" else []
        return [*self.input_folders, *filter(os.path.isdir, beside)]

    def sam_configuration(self) -> Path | None:
        """Return the file called model.cfg, or else the only one that holds SAM's keys."""
        files = [x for folder in self.configuration_folders() for x in self._files(folder)]
        if usual := [x for x in files if x.name.casefold() == sam_files.USUAL_FILE]:
            return usual[0]
        saved = [*filter(sam_files.is_configuration, files[:_MOST_FILES_OPENED])]
        if len(saved) > 1:
            raise InputError(
                f"{self.root}: {saved[0].name} and {saved[1].name} each hold a SAM configuration. "
                "Choose one with the key sam_config."
            )
        return saved[0] if saved else None


def _shared_label(files: Sequence[Path]) -> tuple[str, str] | None:
    """Return what stands before and after the names of one set such as catchBET.csv and cpueBET.csv."""
    stems = {x.stem.casefold() for x in files if x.suffix.lower() in reader.SUFFIXES}
    matches = filter(None, (re.fullmatch(r"(.*)catch(.*)", stem) for stem in stems))
    labels = [
        (match[1], match[2])
        for match in matches
        if any(name.join(match.groups()) in stems for name in ("index", *OTHER_NAMES["index"]))
    ]
    return labels[0] if len(labels) == 1 else None
