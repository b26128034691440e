"""Output folders: what may be written where, and the record that lets a run be repeated."""

import hashlib
import importlib.metadata
import json
import os
import platform
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxfish.errors import InputError
from jaxfish.files import write_atomically
from jaxfish.study import bundled, keys, netcdf, result, simulation, sources, stored
from jaxfish.study.diagnose import diagnosis
from jaxfish.study.forecast import outcome
from jaxfish.study.framed import Summarised
from jaxfish.study.mse import evaluation
from jaxfish.study.mse.experiment import Experiment
from jaxfish.study.result import Result
from jaxfish.study.simulation import Simulation
from jaxfish.study.sources import RESOLVED
from jaxfish.study.study import Study
from jaxfish.study.task import Task
from jaxfish.study.tune import tuning
from jaxfish.study.variants import comparison
from jaxfish.study.variants.reading import Variants

Opened = Study | Experiment | Variants | Task
RECORD, REPORT = "run.json", "report.html"
_FORMAT = 1
_KINDS: dict[str, Any] = {"mse": evaluation, "tune": tuning, "variants": comparison}
_KINDS |= {"compare": comparison, "diagnose": diagnosis, "forecast": outcome}
_LIBRARIES = ("jaxfish", "jax", "jaxlib", "numpyro", "equinox", "numpy")


def _copies(study: Opened) -> dict[str, bytes]:
    """The study as it was run, with its tables."""
    copies = {f"{RESOLVED}/{name}.csv": content for name, content in study.tables.items()}
    if study.repeatable:
        comment = "The study as it was run. Give this folder to the same command to repeat it."
        copies[f"{RESOLVED}/{bundled.STUDY_FILE}"] = keys.write(study.resolved(), comment)
    return copies


def _version(name: str) -> str | None:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None


def _record(study: Opened, verb: str, **facts: Any) -> bytes:
    inputs = study.tables | study.originals
    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in inputs.items()}
    versions = {name: _version(name) for name in _LIBRARIES} | {"python": platform.python_version()}
    record = {"format": _FORMAT, "command": verb, **facts}
    return result.to_json(
        record | {"study": study.resolved(), "sha256": hashes, "versions": versions}
    )


def _earlier(folder: Path) -> tuple[str | None, list[str]]:
    """The command whose output is in this folder already, and the tables that it had."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
        return str(record["command"]), [x for x in sources.TABLES if x in record.get("sha256", ())]
    except (OSError, ValueError, KeyError, TypeError):
        return None, []


def _left_over(folder: Path, study: Opened, places: Iterable[str]) -> list[str]:
    """An earlier run's tables that this one lacks. The study beside them would pick them up."""
    names = [name for name in _earlier(folder)[1] if name not in study.tables]
    return [f"{place}{name}.csv" for place in places for name in names]


def check(folder: Path, verb: str, study: Opened | None) -> None:
    """Refuse, before any work, a folder where a run would replace an input or a stranger's file."""
    names, inputs = [RECORD, *(_copies(study) if study else ())], study.paths if study else ()
    if verb == "fit":
        names += [
            "summary.json",
            "series.csv",
            "fitted.csv",
            "curves.csv",
            netcdf.NAME,
            stored.NAME,
            REPORT,
        ]
    elif verb in _KINDS:
        names += [*_KINDS[verb].FILES, REPORT]
    elif study:
        names += [bundled.STUDY_FILE, "truth.csv", *(f"{name}.csv" for name in study.tables)]
    check_writable(folder)
    earlier = _earlier(folder)[0]
    if earlier == "simulate" and verb == "fit":
        raise InputError(
            f"{folder}: this holds a simulation. Choose another folder, or one inside."
        )
    for path in filter(os.path.lexists, (folder / name for name in names)):
        if path.exists() and any(path.samefile(source) for source in inputs):
            raise InputError(
                f"{path}: this is an input, and would be replaced. Choose another folder."
            )
        if earlier != verb or path.is_dir():
            raise InputError(
                f"{path}: this was not written by jaxfish {verb}, and would be replaced. "
                "Choose another folder."
            )


def check_writable(folder: Path) -> None:
    """Refuse a place that is not a folder, or where none can be made."""
    nearest = next(x for x in (folder, *folder.absolute().parents) if os.path.lexists(x))
    if not nearest.is_dir():
        raise InputError(f"{nearest}: this is not a folder, so the output cannot go there.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest}: there is no permission to write here.")


def write(
    folder: Path, contents: Mapping[str, bytes | memoryview], stale: Iterable[str] = ()
) -> None:
    """Write all the files or none, and remove those of an earlier run that they leave behind."""
    paths = {folder / name: content for name, content in contents.items()}
    try:
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(paths)
        for name in stale:
            (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}).") from None


def write_fit(folder: Path, study: Study, fit: Result, report: str | None, seed: int) -> None:
    """Write a fit's folder. Without a new report, an old one goes: it would describe another fit."""
    record = _record(study, "fit", method=study.settings.method, seed=seed, converged=fit.converged)
    contents: dict[str, bytes | memoryview] = {RECORD: record}
    contents |= _copies(study) | ({} if report is None else {REPORT: report.encode()})
    contents |= result.files(fit)
    stale = [
        name for name in (REPORT, "curves.csv", netcdf.NAME, stored.NAME) if name not in contents
    ]
    write(folder, contents, stale + _left_over(folder, study, [f"{RESOLVED}/"]))


def write_found(folder: Path, study: Opened, found: Summarised, report: str | None) -> None:
    """Write what any other command found. That of `mse` goes beside its checkpoints."""
    facts = {name: found.summary[name] for name in ("seed", "converged")}
    contents: dict[str, bytes | memoryview] = {
        RECORD: _record(study, found.summary["command"], **facts)
    }
    contents |= _copies(study) | ({} if report is None else {REPORT: report.encode()})
    contents |= (kind := _KINDS[found.summary["command"]]).files(found)
    optional = (
        REPORT,
        f"{RESOLVED}/{bundled.STUDY_FILE}",
        *(kind.FILES if kind is diagnosis else ()),
    )
    stale = [x for x in optional if x not in contents]
    write(folder, contents, stale + _left_over(folder, study, [f"{RESOLVED}/"]))


def write_comparison(folder: Path, found: Summarised, report: str | None) -> None:
    """Saved fits have studies of their own, so this folder holds none."""
    record = {"format": _FORMAT, "command": "compare", "converged": found.converged}
    contents = comparison.files(found) | {RECORD: result.to_json(record)}  # type: ignore[arg-type]
    write(
        folder,
        contents | ({} if report is None else {REPORT: report.encode()}),
        [REPORT] * (report is None),
    )


def load(folder: str | os.PathLike[str]) -> Any:
    """Read back the result that any command but `simulate` wrote to this folder."""
    return result.load(Path(folder), {verb: x.load for verb, x in _KINDS.items()})


def write_simulation(
    folder: Path, study: Study, drawn: Simulation, seed: int, replicates: int
) -> None:
    """Write a folder that `fit` takes as a study."""
    source = drawn.source
    facts: dict[str, Any] = {"seed": seed, "converged": source is None or source.converged}
    facts |= {"replicates": replicates, "redraws": drawn.redraws}
    contents = {
        RECORD: _record(study, "simulate", **facts, problems=source.problems if source else [])
    }
    contents |= _copies(study) | dict(simulation.files(drawn))
    if isinstance(study.model, str):
        mark = drawn._keys["title"].rpartition("(")[2].rstrip(")")
        comment = f"These data are {mark}; see truth.csv."
        contents[bundled.STUDY_FILE] = keys.write(drawn._keys, comment)
    write(folder, contents, _left_over(folder, study, ["", f"{RESOLVED}/"]))
