"""A study of one stock, with the table of settings that `diagnose` or `forecast` reads."""

import dataclasses
import difflib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxfish.assessments.catalogue import MODELS
from jaxfish.errors import InputError
from jaxfish.results import stored
from jaxfish.results.result import Result
from jaxfish.settings import keys
from jaxfish.settings.common import validate
from jaxfish.study.sources import SOURCES
from jaxfish.study.study import Study, open_study, revise_study


@dataclasses.dataclass(frozen=True)
class Task:
    """A study of one stock, with the settings of the command `verb`.

    `saved` holds an earlier fit's parameters and states, which are reused if they are of the same
    problem.
    """

    verb: str
    study: Study
    settings: Any
    saved: stored.Arrays | None

    def __getattr__(self, name: str) -> Any:
        """Take from the study the attributes that an output folder records of the inputs."""
        if name not in ("tables", "paths", "originals", "repeatable", "inventory", "notes"):
            raise AttributeError(name)
        return getattr(self.study, name)

    def resolved(self) -> dict[str, Any]:
        """Return every setting of the study and the command, with defaults filled in."""
        return self.study.resolved() | {
            self.verb: self.settings.model_dump(mode="json", exclude_none=True)
        }


def merged_tables(tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return a command's settings, with each table overriding the ones before it.

    A forecast's target is replaced whole, so that an override can change a catch to an F.
    """
    merged: dict[str, Any] = {}
    for table in tables:
        if "intermediate" in table:
            merged.pop("intermediate", None)
        if isinstance(merged.get("options"), Mapping) and isinstance(table.get("options"), Mapping):
            replaced = dict.fromkeys(table["options"].keys() & merged["options"].keys(), ())
            merged["options"] = {**merged["options"], **replaced}
        merged = keys.merged(merged, table)
    return merged


def _refuse_misspelt_keys(verb: str, kind: Any, overrides: Sequence[Mapping[str, Any]]) -> None:
    """Refuse a key that is nearly one of the command's own. The study would suggest a model's key."""
    known = {name for spec in MODELS.values() for name in spec.settings.model_fields}
    for layer in overrides:
        for name in layer.keys() - known - {*SOURCES}:
            if close := difflib.get_close_matches(str(name), kind.model_fields, 1, cutoff=0.85):
                raise InputError(
                    f"{verb}: there is no setting called {name}. Did you mean {close[0]}?"
                )


def open_task(
    verb: str,
    kind: Any,
    study: str | os.PathLike[str] | Result | None,
    overrides: Sequence[Mapping[str, Any]],
) -> Task:
    """Open a study with one command's settings, which an override may give in its table or alone."""
    place, saved = (study._source, study._unknowns) if isinstance(study, Result) else (study, None)
    tables, rest = [], []
    for layer in overrides:
        if not isinstance(table := layer.get(verb, {}), Mapping):
            raise InputError(f"{verb}: it should be a table of keys.")
        tables += [table, {k: x for k, x in layer.items() if k in kind.model_fields}]
        rest.append({k: x for k, x in layer.items() if k != verb and k not in kind.model_fields})
    _refuse_misspelt_keys(verb, kind, rest)
    if isinstance(place, Study):
        opened, source = revise_study(place, "Settings", *rest), "Settings"
    else:
        opened = open_study(place, *rest)
        source = str(opened.given.file or "Settings")
        if opened.given.file and any(tables):
            source += " with its overrides"
        saved = saved or (stored.read(Path(place)) if place is not None else None)
    tables.insert(0, opened.given.tasks.get(verb, {}))
    if len(opened.stocks) > 1 or opened.settings.as_panel:
        raise InputError(
            f"{source}: {verb} takes one stock, fitted on its own. Set stock, and remove any hierarchy or "
            "integrate = false. Removing either changes the model, and so the estimates."
        )
    settings = validate(kind, merged_tables(tables), f"{source}, {verb}")
    return Task(verb, opened, settings, saved)
