"""A study of one stock, with the table of settings that `diagnose` or `forecast` reads."""

import dataclasses
import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Generic, Literal, TypeVar, overload

from pydantic import BaseModel

from jaxfish.assessments.catalogue import MODELS
from jaxfish.data.inventory import Entry
from jaxfish.diagnostics.settings import DiagnoseSettings
from jaxfish.errors import InputError
from jaxfish.management.targets import ForecastSettings
from jaxfish.results import stored
from jaxfish.results.result import Result
from jaxfish.settings.common import Keys, validate
from jaxfish.study.overrides import Overrides, combined, in_table, source_of, split
from jaxfish.study.sources import SOURCES
from jaxfish.study.study import Study, open_study, revise_study

TaskSettings = TypeVar("TaskSettings", bound=BaseModel, covariant=True)
Place = str | os.PathLike[str] | Result | None
SETTINGS: dict[str, type[BaseModel]] = {"diagnose": DiagnoseSettings, "forecast": ForecastSettings}


@dataclasses.dataclass(frozen=True)
class Task(Generic[TaskSettings]):
    """A study of one stock, with the settings of the command `verb`.

    `saved` holds an earlier fit's parameters and states, which are reused if they are of the same
    problem.
    """

    verb: str
    study: Study
    settings: TaskSettings
    saved: stored.Arrays | None

    @property
    def tables(self) -> dict[str, bytes]:
        """The content of each of the study's tables, by name."""
        return self.study.tables

    @property
    def originals(self) -> dict[str, bytes]:
        """The study's original input files, as in `Study.originals`."""
        return self.study.originals

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that was read."""
        return self.study.paths

    @property
    def repeatable(self) -> bool:
        """Whether a study file alone can repeat the run."""
        return self.study.repeatable

    @property
    def inventory(self) -> tuple[Entry, ...]:
        """An entry for each part of the input."""
        return self.study.inventory

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes on the input."""
        return self.study.notes

    def resolved(self) -> Keys:
        """Return every setting of the study and the command, with defaults filled in."""
        return self.study.resolved() | {
            self.verb: self.settings.model_dump(mode="json", exclude_none=True)
        }


def task_settings(verb: str, layers: Overrides, source: str) -> BaseModel:
    """Return the settings of `diagnose` or `forecast`, from the table of that name in each layer."""
    tables, _ = split(layers, [verb])
    if not all(isinstance(x.get(verb, {}), Mapping) for x in tables):
        raise InputError(f"{verb}: it should be a table of keys.")
    return validate(SETTINGS[verb], combined(tables).get(verb, {}), f"{source}, {verb}")


def _refuse_misspelt_keys(verb: str, kind: type[BaseModel], overrides: Overrides) -> None:
    """Refuse a key that is nearly one of the command's own. The study would suggest a model's key."""
    known = {name for spec in MODELS.values() for name in spec.settings.model_fields}
    for layer in overrides:
        for name in layer.keys() - known - {*SOURCES}:
            if close := difflib.get_close_matches(str(name), kind.model_fields, 1, cutoff=0.85):
                raise InputError(
                    f"{verb}: there is no setting called {name}. Did you mean {close[0]}?"
                )


@overload
def open_task(
    verb: Literal["diagnose"], study: Place, overrides: Overrides
) -> Task[DiagnoseSettings]: ...
@overload
def open_task(
    verb: Literal["forecast"], study: Place, overrides: Overrides
) -> Task[ForecastSettings]: ...
def open_task(verb: str, study: Place, overrides: Overrides) -> Task[BaseModel]:
    """Open a study with one command's settings, which an override may give in its table or alone."""
    kind = SETTINGS[verb]
    place, saved = (study._source, study._unknowns) if isinstance(study, Result) else (study, None)
    tables, rest = split(in_table(overrides, verb, kind.model_fields), [verb])
    _refuse_misspelt_keys(verb, kind, rest)
    if isinstance(place, Study):
        opened, source = revise_study(place, "Settings", *rest), "Settings"
    else:
        opened = open_study(place, *rest)
        source = source_of(opened.given.file, [x.get(verb, {}) for x in tables])
        saved = saved or (stored.read(Path(place)) if place is not None else None)
    if len(opened.stocks) > 1 or opened.settings.as_panel:
        raise InputError(
            f"{source}: {verb} takes one stock, fitted on its own. Set stock, and remove any hierarchy or "
            "integrate = false. Removing either changes the model, and so the estimates."
        )
    return Task(verb, opened, task_settings(verb, [opened.given.tasks, *tables], source), saved)
