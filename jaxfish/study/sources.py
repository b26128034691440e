"""Locate a study, and gather its keys and inputs with its overrides applied."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeGuard

from jaxfish.assessments.catalogue import EXTERNAL_FORMATS, MODELS
from jaxfish.data.formats import lowestoft_files
from jaxfish.data.tables import workbook
from jaxfish.errors import InputError
from jaxfish.management.settings import MSE_KEYS
from jaxfish.settings import keys
from jaxfish.settings.common import Keys, unknown
from jaxfish.study import bundled
from jaxfish.study.folders import StudyFolder, in_any_case
from jaxfish.study.overrides import Overrides, combined

TABLES = tuple(
    dict.fromkeys(
        x
        for spec in MODELS.values()
        for x in (*spec.settings.tables, *spec.settings.optional_tables)
    )
)
RESOLVED = "resolved_study"
TASKS = "diagnose", "forecast", "advice", "refpoints"
SOURCES = (*TABLES, *EXTERNAL_FORMATS, "workbook", "data")
STANDALONE = "standalone"  # A case with this key takes nothing from the rest of its study file.
_TEXT = ".csv", ".tsv", ".txt"


@dataclasses.dataclass(frozen=True)
class Sources:
    """What was given for a study.

    Attributes:
        folder: The study's folder, unless the study is one file of data or was given in Python.
        file: The study file, if there is one.
        inputs: The paths or tables that were named or found, by their keys.
        layers: The settings of the file, of its chosen case and of each override, in that order.
        aside: The file's keys that only mse and tune read.
        cases: The file's cases, each as an override.
        case: The case that the file itself picks.
        tasks: The file's tables for `TASKS`.
        ignored: The files, sheets and columns that the key `ignore` names, in lower case.
        written: The file's keys as it has them.
        overrides: The overrides as they were given.
        home: The study's folder, in which the files that no key names are found.
        searched: That folder, and the one of its Lowestoft files if they lie elsewhere.
    """

    folder: Path | None
    file: Path | None
    inputs: Keys
    layers: list[Keys]
    aside: Keys
    cases: dict[str, Keys]
    case: object
    tasks: Keys
    ignored: frozenset[str]
    written: Keys
    overrides: Overrides
    home: StudyFolder | None
    searched: list[StudyFolder]


def is_path(source: object) -> TypeGuard[str | os.PathLike[str]]:
    """Return whether an input is a file's name, and not a table."""
    return isinstance(source, str | os.PathLike)


def _as_one_file(path: Path) -> Keys:
    """Return the inputs of a study that is one file of data, or none if it is no such file."""
    if not os.path.isfile(path) or path.suffix.lower() == ".toml":
        return {}
    if lowestoft_files.is_index(path):
        return {"lowestoft": path}
    if path.suffix.lower() == ".dat":
        beside = lowestoft_files.find(path.parent)
        if beside.is_stock and any(path in x for x in beside.candidates.values()):
            raise InputError(f"{path}: this is one of a set of Lowestoft files. Give their folder.")
        return {"asap": path}
    if workbook.is_workbook(path):
        return {"workbook": path}
    if path.suffix.lower() in _TEXT:
        return {"catch": path, "index": path}
    if path.suffix.lower() == ".ss":
        raise InputError(
            f"{path}: a Stock Synthesis data file holds no biology. Write a study.toml that gives "
            f'm, growth and maturity, with stock_synthesis = "{path.name}".'
        )
    raise InputError(
        f"{path}: a study is a .toml file, a folder with catch.csv and index.csv, an .xlsx workbook, "
        "one .csv table, a folder of Lowestoft files, a VPA index file, or an ASAP .dat file."
    )


def _locate(study: str | os.PathLike[str]) -> tuple[Path, Path | None]:
    """Return the study's folder, and its file if it has one."""
    path, known = Path(study), bundled.folders()
    if os.path.isfile(path):
        return path.parent, path
    is_output = os.path.isfile(path / RESOLVED / bundled.STUDY_FILE)
    is_ambiguous = is_output or str(study) in known
    has_file = os.path.exists(in_any_case(path, bundled.STUDY_FILE))
    has_study = has_file or not is_ambiguous or StudyFolder(path).holds_study
    if not has_study and str(study) in known:  # `fit albacore --out albacore` must work twice.
        path = known[str(study)]
    elif not has_study:
        path /= RESOLVED  # An output folder stands for the study that made it.
    if not os.path.isdir(path):
        raise InputError(
            f"{study}: not a file or a folder, and {unknown('study', str(study), known)}"
        )
    file = in_any_case(path, bundled.STUDY_FILE)
    return path, file if file.exists() else None


def _with_case(written: Keys, overrides: list[Keys], source: object) -> list[Keys]:
    """Return the file's keys and those of the chosen case, taking `case` out of the overrides."""
    keys_of_file = dict(written)
    cases = keys_of_file.pop("cases", {})
    chosen = [str(x.pop("case")) for x in (keys_of_file, *overrides) if "case" in x][-1:]
    if not isinstance(cases, dict) or not all(isinstance(x, dict) for x in cases.values()):
        raise InputError(f"{source}, cases: each should be a table of keys, as in [cases.NAME].")
    if not chosen:
        return [keys_of_file]
    if not cases:
        raise InputError(f"{source}, case: this study has no cases.")
    by_fold = {name.casefold(): dict(case) for name, case in cases.items()}
    if (case := by_fold.get(chosen[0].casefold())) is None:
        raise InputError(f"{source}, case: {unknown('case', chosen[0], cases)}")
    return [case] if case.pop(STANDALONE, False) is True else [keys_of_file, case]


def _take_ignored(layers: Sequence[Keys], source: object) -> frozenset[str]:
    """Take the key `ignore` out of the layers, and return what all of them name."""
    names: list[object] = []
    for given in (layer.pop("ignore") for layer in layers if "ignore" in layer):
        names += given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str | int | os.PathLike) for name in names):
        raise InputError(f"{source}, ignore: it should list the names of files, sheets or columns.")
    return frozenset(str(name).replace("\\", "/").strip().casefold() for name in names)


def _reads(model: object, key: str) -> bool:
    """Return whether the value of a study's key `model` names the model that reads this kind of file."""
    return isinstance(model, str) and model == EXTERNAL_FORMATS[key].name


def _found_inputs(
    home: StudyFolder | None, inputs: Keys, model: object, is_simulated: bool
) -> Keys:
    """Return the Lowestoft files or the workbook that a folder holds, unless the keys give the data."""
    if (
        home is None
        or is_simulated
        or inputs.keys() & {"asap", "stock_synthesis", "lowestoft", "workbook"}
    ):
        return {}
    takes_lowestoft = _reads(model, "lowestoft") or (model is None and "catch" not in inputs)
    if takes_lowestoft and home.has_lowestoft and home.table("catch") is None:
        return {"lowestoft": home.data_folder}
    if "catch" in inputs or home.table("catch") is not None:
        return {}
    books = [x for x in home.workbooks() if x.stem.casefold() not in TABLES]
    return {"workbook": books[0]} if len(books) == 1 else {}


def _searched(home: StudyFolder | None, inputs: Keys, ignored: frozenset[str]) -> list[StudyFolder]:
    """Return the study's folder, and that of its Lowestoft files if they lie elsewhere."""
    folders = [] if home is None else [home]
    if is_path(place := inputs.get("lowestoft")):
        folder = Path(str(place)).parent if os.path.isfile(str(place)) else Path(str(place))
        if home is None or folder not in home.input_folders:
            folders.append(StudyFolder(folder, ignored))
    return folders


def gather(study: str | os.PathLike[str] | None, overrides: Overrides) -> Sources:
    """Read the study's file if it has one, and find the other programs' files that its folder holds."""
    if not isinstance(study, str | os.PathLike | None):
        raise InputError("A study is a name or a path. Pass tables as catch=... and index=... .")
    inputs = {} if study is None else _as_one_file(Path(study))
    folder, file = (None, None) if study is None or inputs else _locate(study)
    written = keys.read(file) if file else {}
    changes: list[Keys] = [*map(dict, overrides)]
    of_file = _with_case(written, changes, file or "Settings")
    layers = of_file + changes
    ignored = _take_ignored(layers, file or "Settings")
    # A study file's paths start at its folder, and an override's at the working directory.
    for layer in of_file:
        for name in [x for x in layer if x in SOURCES and x != "data"]:
            if not isinstance(path := layer.pop(name), str):
                raise InputError(f"{file}, {name}: it should be a file's name, not {path!r}.")
            inputs[name] = in_any_case(folder or Path(), path)
    for layer in changes:
        inputs |= {name: layer.pop(name) for name in SOURCES if name in layer}

    home = None if folder is None else StudyFolder(folder, ignored)
    model = next((layer["model"] for layer in reversed(layers) if "model" in layer), None)
    inputs |= _found_inputs(home, inputs, model, any("population" in x for x in layers))
    searched = _searched(home, inputs, ignored)
    if is_path(place := inputs.get("lowestoft")) and os.path.isdir(str(place)):
        inputs["lowestoft"] = StudyFolder(Path(str(place)), ignored).data_folder
    is_sam = "lowestoft" in inputs if model is None else _reads(model, "sam_config")
    if is_sam and "sam_config" not in inputs:
        saved = (x.sam_configuration() for x in searched)
        if (configuration := next(filter(None, saved), None)) is not None:
            inputs["sam_config"] = configuration

    tasks, aside = (
        combined([{x: layer.pop(x) for x in names if x in layer} for layer in of_file])
        for names in (TASKS, MSE_KEYS)
    )
    if wrong := [name for name, table in tasks.items() if not isinstance(table, dict)]:
        raise InputError(f"{file}, {wrong[0]}: it should be a table of keys, as in [{wrong[0]}].")
    cases = {
        name: {
            key: in_any_case(folder or Path(), x) if key in SOURCES and isinstance(x, str) else x
            for key, x in case.items()
            if key not in (*MSE_KEYS, *TASKS, STANDALONE)
        }
        for name, case in written.get("cases", {}).items()
    }
    return Sources(
        folder,
        file,
        inputs,
        layers,
        aside,
        cases,
        written.get("case"),
        tasks,
        ignored,
        written,
        overrides,
        home,
        searched,
    )
