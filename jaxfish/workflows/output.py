"""Check and write output folders, with the record that lets a run be repeated."""

import contextlib
import dataclasses
import hashlib
import importlib.metadata
import json
import os
import platform
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from pydantic import BaseModel

from jaxfish import backend_choice
from jaxfish.errors import InputError
from jaxfish.files import JsonObject, write_atomically
from jaxfish.management.settings import MSE_KEYS
from jaxfish.population.curves import users_curves
from jaxfish.results import (
    result,
)
from jaxfish.results.loading import kind_of
from jaxfish.results.result_base import ResultBase
from jaxfish.results.simulation import Simulation
from jaxfish.settings import keys
from jaxfish.settings.common import Keys
from jaxfish.study import bundled, kept
from jaxfish.study.experiment import Experiment
from jaxfish.study.sources import RESOLVED
from jaxfish.study.study import Study
from jaxfish.study.variants import Variants
from jaxfish.workflows.task import Task

if TYPE_CHECKING:
    from jaxfish.workflows.advice.category_3.task import Category3Task
    from jaxfish.workflows.refpoints.task import TableStock

Input: TypeAlias = "Study | Experiment | Variants | Task[BaseModel] | Category3Task | TableStock"
Opened: TypeAlias = "Input | None"
RECORD, REPORT, LOCK = "run.json", "report.html", ".jaxfish.lock"
_FORMAT = 1
_OURS = re.compile(rf"({RESOLVED}/)?\w+\.(csv|json|toml|html|nc|npz|xlsx|xml)", re.ASCII)
_PATIENCE = 120  # seconds, for another run to finish writing
_LIBRARIES = ("jaxfish", "jax", "jaxlib", "numpyro", "equinox", "numpy")


def _copies(study: Opened) -> dict[str, bytes]:
    """Return the files of the study as it was run, with its tables, by their names in the output."""
    if study is None:
        return {}
    assessment = _assessment(study)
    if not study.repeatable or assessment is None:
        later, of_cases = Keys(), dict[str, bytes]()
    else:
        later, of_cases = kept.for_later_commands(assessment)
    if isinstance(study, Experiment):  # Its own keys for mse are complete.
        later = {name: x for name, x in later.items() if name not in MSE_KEYS}
    copies = {f"{RESOLVED}/{name}.csv": x for name, x in (study.tables | of_cases).items()}
    # A user's curve is written as a placeholder, which is refused when it is read. Without a study
    # file, the tables would be taken for those of the default model.
    has_users_curves = assessment is not None and any(users_curves(assessment.settings))
    if study.repeatable or has_users_curves:
        comment = "The study as it was run. Give this folder to the same command to repeat it."
        resolved = study.resolved()
        resolved |= {name: x for name, x in later.items() if name not in resolved}
        copies[f"{RESOLVED}/{bundled.STUDY_FILE}"] = keys.write(resolved, comment)
    return copies


def _assessment(opened: Opened) -> Study | None:
    """Return the study whose keys for other commands and whose cases are to be kept."""
    if isinstance(opened, Task):
        return opened.study
    if isinstance(opened, Experiment):
        return opened.base
    if isinstance(opened, Variants):
        first = next(iter(opened.studies.values()))
        return dataclasses.replace(first, given=dataclasses.replace(first.given, cases={}))
    return opened if isinstance(opened, Study) else None


def _version(name: str) -> str | None:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None


def _record(study: Opened, verb: str, facts: JsonObject) -> bytes:
    record = {"format": _FORMAT, "command": verb, **facts}
    if study is not None:
        inputs = study.tables | study.originals
        record["study"] = study.resolved()
        record["sha256"] = {name: hashlib.sha256(x).hexdigest() for name, x in inputs.items()}
    if not isinstance(study, Variants) and (assessment := _assessment(study)) is not None:
        record["inventory"] = assessment.accounts.as_record()
    versions = {name: _version(name) for name in _LIBRARIES} | {"python": platform.python_version()}
    return result.to_json(record | {"backend": backend_choice.name(), "versions": versions})


def _earlier(folder: Path) -> tuple[str | None, set[str]]:
    """Return the command whose output is already in this folder, and the files that it wrote."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
        return str(record["command"]), {*filter(_OURS.fullmatch, record.get("files", ()))}
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None, set()


def check(folder: Path, verb: str, study: Opened) -> None:
    """Refuse, before any work, a folder where a run would replace an input or a file it did not write."""
    check_writable(folder)
    (earlier, written), inputs = _earlier(folder), study.paths if study else ()
    if earlier == "simulate" and verb != earlier:
        raise InputError(
            f"{folder}: this holds a simulation. Choose another folder, or one inside."
        )
    names = dict.fromkeys([RECORD, REPORT, *_copies(study), *kind_of(verb).FILES, *sorted(written)])
    there = [x for name in names if os.path.lexists(x := folder / name)]
    for path in filter(Path.exists, there):
        if any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(
                f"{path}: this is an input, and would be replaced. Choose another folder."
            )
    if foreign := [x for x in there if earlier != verb or x.is_dir()]:
        raise InputError(
            f"{foreign[0]}: this was not written by jaxfish {verb}, and would be replaced. "
            "Choose another folder."
        )


def check_writable(folder: Path) -> None:
    """Refuse a place that is not a folder, or where none can be made."""
    nearest = next(x for x in (folder, *folder.absolute().parents) if os.path.lexists(x))
    if not nearest.is_dir():
        raise InputError(f"{nearest}: this is not a folder, so the output cannot go there.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest}: there is no permission to write here.")


@contextlib.contextmanager
def _lock_folder(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs from writing to it."""
    import filelock

    try:
        folder.mkdir(parents=True, exist_ok=True)
        with filelock.SoftFileLock(folder / LOCK, timeout=_PATIENCE):  # this kind works over NFS
            yield
    except filelock.Timeout:
        raise InputError(
            f"{folder}: another run is writing here. If there is none, delete {LOCK}."
        ) from None
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        busy = ""
        if isinstance(error, PermissionError):
            busy = " Is one of its files open in another program?"
        cause = getattr(error, "strerror", error)
        raise InputError(f"{folder}: cannot be written ({cause}).{busy}") from None


def _write(
    folder: Path, contents: Mapping[str, bytes | memoryview], stale: Iterable[str] = ()
) -> None:
    for name in contents:
        (folder / name).parent.mkdir(exist_ok=True)
    write_atomically({folder / k: x for k, x in contents.items()}, [folder / x for x in stale])


def copy(source: Path, folder: Path) -> None:
    """Copy a study's files from `source` into a new or empty folder."""
    check_writable(folder)
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder}: this folder is not empty. Choose a new one.")
    with _lock_folder(folder):
        _write(folder, {x.name: x.read_bytes() for x in source.iterdir() if x.is_file()})


def write(
    folder: Path,
    verb: str,
    study: Opened,
    outcome: ResultBase | Simulation,
    report: str | None,
    facts: JsonObject,
) -> None:
    """Write all of a run's files or none. Those that only an earlier run has are removed."""
    contents = _copies(study) | ({} if report is None else {REPORT: report.encode()})
    contents |= kind_of(verb).files(outcome)
    contents = {RECORD: _record(study, verb, {**facts, "files": [*contents]})} | contents
    with _lock_folder(folder):
        check(folder, verb, study)  # another run may have come in between
        _write(folder, contents, {REPORT, *_earlier(folder)[1]} - {*contents})
