"""Where a study is, and the keys and tables that it gives once its overrides are laid over it."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxfish.assessments.catalogue import FOREIGN, MODELS
from jaxfish.assessments.settings import unknown
from jaxfish.assessments.state_space_age import from_sam
from jaxfish.data import lowestoft, reader, workbook
from jaxfish.data.table import OTHER_NAMES
from jaxfish.errors import InputError
from jaxfish.management.settings import MSE_KEYS
from jaxfish.study import bundled, keys

TABLES = tuple(
    dict.fromkeys(x for kind in MODELS.values() for x in (*kind.tables, *kind.optional_tables))
)
RESOLVED = "resolved_study"
TASKS = "diagnose", "forecast"
SOURCES = (*TABLES, *FOREIGN, "workbook", "data")
_TEXT = ".csv", ".tsv", ".txt"
BASIC = "catch", "index"  # the tables that make a folder a study, and that one table can hold


@dataclasses.dataclass(frozen=True)
class Sources:
    """What was given. `layers` are settings, each to be laid over the one before."""

    folder: Path | None
    file: Path | None
    inputs: dict[str, Any]  # paths or tables, by key
    layers: list[dict[str, Any]]
    aside: dict[str, Any]  # the file's keys that only mse reads
    cases: dict[str, dict[str, Any]]  # the file's, each as an override
    case: Any  # the one that the file itself picks
    tasks: dict[str, Any]  # the file's tables for `TASKS`

    def beside(self, name: str) -> Path | None:
        """Where a table is if the study does not say."""
        if self.folder is None:
            return None
        if len(files := _files_for(self.folder, name)) > 1:
            raise InputError(
                f"{self.folder}: {files[0].name} and {files[1].name} could each be the {name}. Put all of "
                f"it in {name}.csv, or choose one with the key {name}."
            )
        return _table_in(self.folder, name)


def is_path(source: object) -> bool:
    """Whether an input is a file's name, and not a table."""
    return isinstance(source, str | os.PathLike)


def _in_any_case(folder: Path, name: str) -> Path:
    """The file of this name or, if there is none, the one that differs from it only in case."""
    path = folder / name
    try:
        if "\\" in name and not path.exists():  # written on Windows
            path = folder / name.replace("\\", "/")
        if not path.exists() and path.parent.is_dir():
            alike = [x for x in path.parent.iterdir() if x.name.casefold() == path.name.casefold()]
            return alike[0] if len(alike) == 1 else path
    except (OSError, ValueError):
        pass  # reading it will say what is wrong
    return path


def _files_for(folder: Path, name: str) -> list[Path]:
    """The file that is named for a table or, if there is none, one for each of its other names."""

    def first(stem: str, suffixes: Sequence[str]) -> list[Path]:
        return [*filter(os.path.isfile, (_in_any_case(folder, stem + x) for x in suffixes))][:1]

    found = first(name, reader.SUFFIXES)
    if found or name not in OTHER_NAMES or _has_lowestoft(folder):
        return found
    others = (first(x, reader.SUFFIXES) for x in OTHER_NAMES[name])
    return first(name, [".txt"]) or [path for paths in others for path in paths]


def _table_in(folder: Path, name: str) -> Path:
    """Its file, or else the one that it would usually be in."""
    return next(iter(_files_for(folder, name)), folder / f"{name}.csv")


def _workbooks(folder: Path) -> list[Path]:
    """Not those that Excel keeps beside an open one."""
    with contextlib.suppress(OSError):
        return sorted(
            x for x in folder.iterdir() if workbook.is_workbook(x) and x.name[0] not in "~."
        )
    return []


def _has_lowestoft(folder: Path) -> bool:
    return not lowestoft.files(folder).keys().isdisjoint({"cn", "nm", "mo", "sw"})


def _lowestoft(
    folder: Path, inputs: Mapping[str, Any], layers: Sequence[Mapping[str, Any]]
) -> dict[str, Path]:
    """The folder's own Lowestoft files and SAM configuration, unless the study has other data."""
    model = [x["model"] for x in layers if "model" in x][-1:]
    found, own = {}, model == ["state_space_age"]
    others = inputs.keys() & {
        "asap",
        "stock_synthesis",
        "lowestoft",
        "workbook",
        *["catch"] * (not own),
    }
    if (
        (own or not model)
        and not others
        and not _table_in(folder, "catch").exists()
        and _has_lowestoft(folder)
    ):
        found["lowestoft"] = folder
    if found and not any("sam" in x for x in layers):
        saved = [
            x for name in from_sam.USUAL_FILES if os.path.isfile(x := _in_any_case(folder, name))
        ]
        found |= {"sam_config": saved[0]} if saved else {}
    return found


def _locate(study: str | os.PathLike[str]) -> tuple[Path, Path | None]:
    """The study's folder, and its file if it has one."""
    path, known = Path(study), bundled.folders()
    if os.path.isfile(path):
        if path.suffix.lower() == ".ss":
            raise InputError(
                f"{path}: a Stock Synthesis data file holds no biology. Write a study.toml that gives "
                f'm, growth and maturity, with stock_synthesis = "{path.name}".'
            )
        if path.suffix.lower() != ".toml":
            raise InputError(
                f"{path}: a study is a .toml file, a folder with catch.csv and index.csv, an .xlsx "
                "workbook, one .csv table, a folder of Lowestoft files, or an ASAP .dat file."
            )
        return path.parent, path
    usual = _in_any_case(path, bundled.STUDY_FILE), *(_table_in(path, x) for x in BASIC)
    has_study = any(map(os.path.exists, usual))
    has_study |= _has_lowestoft(path)
    if not has_study and str(study) in known:  # `fit albacore --out albacore` must work twice
        path = known[str(study)]
    if not os.path.isdir(path):
        raise InputError(
            f"{study}: not a file or a folder, and {unknown('study', str(study), known)}"
        )
    if not has_study and os.path.isfile(path / RESOLVED / bundled.STUDY_FILE):
        path /= RESOLVED  # an output folder stands for the study that made it
    file = _in_any_case(path, bundled.STUDY_FILE)
    return path, file if file.exists() else None


def _case(layers: list[dict[str, Any]], source: object) -> list[dict[str, Any]]:
    """The keys of the chosen one of the file's `cases`, taking both out of the layers."""
    cases = layers[0].pop("cases", {})
    chosen = [str(layer.pop("case")) for layer in layers if "case" in layer][-1:]
    if not isinstance(cases, dict) or not all(isinstance(x, dict) for x in cases.values()):
        raise InputError(f"{source}, cases: each should be a table of keys, as in [cases.NAME].")
    if chosen and not cases:
        raise InputError(f"{source}, case: this study has no cases.")
    by_fold = {name.casefold(): dict(own) for name, own in cases.items()}
    if chosen and chosen[0].casefold() not in by_fold:
        raise InputError(f"{source}, case: {unknown('case', chosen[0], cases)}")
    return [by_fold[name.casefold()] for name in chosen]


def gather(study: str | os.PathLike[str] | None, overrides: Sequence[Mapping[str, Any]]) -> Sources:
    """Read the study's file, if it has one."""
    if not isinstance(study, str | os.PathLike | None):
        raise InputError("A study is a name or a path. Pass tables as catch=... and index=... .")
    folder, file, inputs = None, None, dict[str, Any]()
    if study is not None and os.path.isfile(study) and Path(study).suffix.lower() == ".dat":
        if any(
            Path(study) in x for x in lowestoft.files(Path(study).parent).values()
        ) and _has_lowestoft(Path(study).parent):
            raise InputError(
                f"{study}: this is one of a set of Lowestoft files. Give their folder."
            )
        inputs["asap"] = Path(study)
    elif study is not None and os.path.isfile(study) and workbook.is_workbook(Path(study)):
        inputs["workbook"] = Path(study)
    elif study is not None and os.path.isfile(study) and Path(study).suffix.lower() in _TEXT:
        inputs["catch"] = inputs["index"] = Path(study)
    elif study is not None:
        folder, file = _locate(study)
    layers = [keys.read(file) if file else {}, *map(dict, overrides)]
    cases, usual = layers[0].get("cases", {}), layers[0].get("case")
    own = layers[:1] + _case(layers, file or "Settings")
    # A study file's paths start at its folder, and an override's at the working directory.
    for layer in own:
        for name in [x for x in layer if x in SOURCES and x != "data"]:
            if not isinstance(path := layer.pop(name), str):
                raise InputError(f"{file}, {name}: it should be a file's name, not {path!r}.")
            inputs[name] = _in_any_case(folder or Path(), path)
    for layer in layers[1:]:
        inputs |= {name: layer.pop(name) for name in SOURCES if name in layer}
    inputs = (_lowestoft(folder, inputs, own + layers[1:]) if folder else {}) | inputs
    bare = not inputs.keys() & {"catch", "workbook", *FOREIGN} and "population" not in own[0]
    if folder and bare and not _table_in(folder, "catch").exists():
        books = [x for x in _workbooks(folder) if x.stem.casefold() not in TABLES]
        inputs |= {"workbook": books[0]} if len(books) == 1 else {}
    tasks = functools.reduce(
        keys.merged, [{x: layer.pop(x) for x in TASKS if x in layer} for layer in own]
    )
    for name in (k for k, x in tasks.items() if not isinstance(x, dict)):
        raise InputError(f"{file}, {name}: it should be a table of keys, as in [{name}].")
    taken = [{name: layer.pop(name) for name in MSE_KEYS if name in layer} for layer in own]
    aside, home = functools.reduce(keys.merged, taken), folder or Path()
    cases = {
        name: {
            k: _in_any_case(home, x) if k in SOURCES and isinstance(x, str) else x
            for k, x in case.items()
            if k not in (*MSE_KEYS, *TASKS)
        }
        for name, case in cases.items()
    }
    return Sources(folder, file, inputs, own + layers[1:], aside, cases, usual, tasks)
