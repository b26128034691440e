"""Finding a study and checking all of it, before JAX is imported."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxfish.assessments.production.settings import ProductionSettings
from jaxfish.assessments.settings import Settings, unknown, validate
from jaxfish.data import columns, table
from jaxfish.data.stocks import Stock, read_stocks
from jaxfish.errors import InputError
from jaxfish.study import bundled, keys

MODELS = ("production",)
LARGEST_SEED = 2**53 - 1


@dataclasses.dataclass(frozen=True)
class Study:
    """Checked settings and data: `stocks` for a built-in model, or `columns` for a user's own."""

    model: Any  # a name in MODELS, or a Model
    settings: Settings
    title: str
    tables: dict[str, bytes]  # as given, by key
    paths: tuple[Path, ...]  # of every file that was read
    stocks: Sequence[Stock] = ()
    columns: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def model_name(self) -> str:
        """What results call the model."""
        return self.model if isinstance(self.model, str) else type(self.model).__name__

    def resolved(self) -> dict[str, Any]:
        """Every setting, with its default filled in."""
        settings = self.settings.model_dump(mode="json", exclude_none=True)
        return {"model": self.model_name, "title": self.title} | settings


def check_seed(seed: object) -> int:
    """The seed, if it is one."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed <= LARGEST_SEED:
        raise InputError(f"The seed is {seed!r}, but must be a whole number from 0 to 2^53 - 1.")
    return int(seed)


def _in_any_case(folder: Path, name: str) -> Path:
    """The file of this name or, if there is none, the one that differs from it only in case."""
    path = folder / name
    try:
        if not path.exists() and path.parent.is_dir():
            alike = [x for x in path.parent.iterdir() if x.name.casefold() == path.name.casefold()]
            return alike[0] if len(alike) == 1 else path
    except (OSError, ValueError):
        pass  # reading it will say what is wrong
    return path


def _locate(study: str | os.PathLike[str]) -> tuple[Path, Path | None]:
    """The study's folder, and its file if it has one."""
    path, known = Path(study), bundled.folders()
    if os.path.isfile(path):
        if path.suffix.lower() != ".toml":
            raise InputError(
                f"{path}: a study is a .toml file, or a folder with catch.csv and index.csv."
            )
        return path.parent, path
    names = (bundled.STUDY_FILE, "catch.csv", "index.csv")
    has_study = os.path.isdir(path) and any(_in_any_case(path, x).exists() for x in names)
    if not has_study and str(study) in known:  # `fit albacore --out albacore` must work twice
        path = known[str(study)]
    if not os.path.isdir(path):
        raise InputError(
            f"{study}: not a file or a folder, and {unknown('study', str(study), known)}"
        )
    file = _in_any_case(path, bundled.STUDY_FILE)
    return path, file if file.exists() else None


def open_study(study: str | os.PathLike[str] | None, *overrides: Mapping[str, Any]) -> Study:
    """Read a study, with each of `overrides` laid over its keys in turn."""
    if not isinstance(study, str | os.PathLike | None):
        raise InputError("A study is a name or a path. Pass tables as catch=... and index=... .")
    folder, file = (None, None) if study is None else _locate(study)
    given = keys.read(file) if file else {}
    # A study file's paths start at its folder, and an override's at the working directory.
    sources: dict[str, Any] = {
        name: given.pop(name) for name in ("catch", "index") if name in given
    }
    if folder is not None:
        for name, path in ({"catch": "catch.csv", "index": "index.csv"} | sources).items():
            if not isinstance(path, str):
                raise InputError(f"{file}, {name}: it should be a file's name, not {path!r}.")
            sources[name] = _in_any_case(folder, path)
    for changes in overrides:
        sources |= {k: v for k, v in changes.items() if k in ("catch", "index", "data")}
        given = keys.merged(given, {k: v for k, v in changes.items() if k not in sources})
    source = "Settings" if file is None else f"{file}{' with its overrides' * any(overrides)}"

    model = given.pop("model", "production")
    own = hasattr(model, "observe") and not isinstance(model, type)
    if not own and not (isinstance(model, str) and model in MODELS):
        cause = unknown("model", str(model), MODELS)
        raise InputError(
            f"{source}: {cause} From Python, an instance of jaxfish.Model also serves."
        )
    settings = validate(Settings if own else ProductionSettings, given, source)
    needed = {"data"} if own else {"catch", "index"}
    if sources.keys() != needed:
        asked = " and ".join(f"{name}=..." for name in sorted(needed))
        raise InputError(f"This model takes {'only ' if own else 'a study, or '}{asked}.")

    title = settings.title or settings.stock or (folder.resolve().name if folder else "")
    paths = (*filter(None, [file]), *(Path(x) for x in sources.values() if _is_path(x)))
    dialect = table.Dialect(settings.decimal, settings.encoding)
    if own:
        content, data = _own_data(sources["data"], model.observed, dialect)
        return Study(model, settings, title or "Stock", {"data": content}, paths, columns=data)
    assert isinstance(settings, ProductionSettings)
    catch, index = (_table(sources[name], name, dialect) for name in ("catch", "index"))
    stocks = read_stocks(catch, index, settings.stock)
    settings.check(stocks, source)
    contents = {"catch": catch.content, "index": index.content}
    return Study(model, settings, title or "Stock", contents, paths, stocks)


def _is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def _table(source: Any, name: str, dialect: table.Dialect) -> table.Table:
    return table.read(Path(source), dialect) if _is_path(source) else table.from_frame(source, name)


def _own_data(
    source: Any, observed: Sequence[str], dialect: table.Dialect
) -> tuple[bytes, dict[str, np.ndarray]]:
    if isinstance(source, Mapping):  # its arrays may have more axes than a table has
        data = columns.checked(source, observed, "The data")
        return table.to_csv(*columns.flattened(data)), data
    read = _table(source, "data", dialect)
    return read.content, columns.checked(columns.from_table(read), observed, read.source)
