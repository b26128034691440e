"""A study of one stock, with the table of settings that one command reads."""

import dataclasses
import difflib
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Generic, Literal, TypeVar, overload

from pydantic import BaseModel

from jaxfish.assessments.catalogue import MODELS
from jaxfish.assessments.peer_forecast import PeerForecast
from jaxfish.data.inventory import Entry
from jaxfish.diagnostics.settings import DiagnoseSettings
from jaxfish.errors import InputError
from jaxfish.management.advice.settings import AdviceSettings
from jaxfish.management.refpoints.settings import RefpointsSettings
from jaxfish.management.targets import ForecastSettings
from jaxfish.results import stored
from jaxfish.results.result import Result
from jaxfish.settings.arguments import folded
from jaxfish.settings.common import Keys, validate
from jaxfish.study.overrides import Overrides, combined, in_table, source_of, split
from jaxfish.study.sources import SOURCES, gather
from jaxfish.study.study import Study, model_of, open_study, revise_study

TaskSettings = TypeVar("TaskSettings", bound=BaseModel, covariant=True)
Place = str | os.PathLike[str] | Result | None
SETTINGS: dict[str, type[BaseModel]] = {
    "diagnose": DiagnoseSettings,
    "forecast": ForecastSettings,
    "advice": AdviceSettings,
    "refpoints": RefpointsSettings,
}
_PEER_FORECASTS = {name: x.peer_forecast for name, x in MODELS.items() if x.peer_forecast}
_KEYS_OF_STUDIES = {*SOURCES, *(name for x in MODELS.values() for name in x.settings.model_fields)}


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


def _peer_keys(kind: type[PeerForecast], keys: Iterable[str]) -> list[str]:
    """Return those of these keys that only this peer's forecast has."""
    return [
        x
        for x in keys
        if folded(x) in kind.first_words() and x not in ForecastSettings.model_fields
    ]


def _lone_peer_keys(place: Study | str | os.PathLike[str] | None, overrides: Overrides) -> set[str]:
    """Return the keys of the overrides that are arguments of a peer's forecast, and not the study's own."""
    alone = {name for layer in overrides for name in layer if name not in SOURCES}
    keys = {name for kind in _PEER_FORECASTS.values() for name in _peer_keys(kind, alone)}
    if keys & _KEYS_OF_STUDIES:  # Only the study's model can tell which is meant.
        model = place.model if isinstance(place, Study) else model_of(gather(place, overrides))
        if isinstance(model, str) and model in MODELS:
            keys -= MODELS[model].settings.model_fields.keys()
    return keys


def _peer_forecast(tables: Sequence[Keys], study: Study, source: str) -> PeerForecast | None:
    """Return the arguments of another program's forecast, if the tables `forecast` have any."""
    keys, kind = dict.fromkeys(name for table in tables for name in table), study.spec.peer_forecast
    if kind is None or not (stated := _peer_keys(kind, keys)):
        for name, other in _PEER_FORECASTS.items():
            if foreign := _peer_keys(other, keys):
                raise InputError(
                    f"{source}: {foreign[0]} is an argument of {other.function}, which is for the model "
                    f"{name}. This study's model is {study.model_name}."
                )
        return None
    if usual := [
        x for x in keys if x in ForecastSettings.model_fields and x not in kind.model_fields
    ]:
        raise InputError(
            f"{source}: {stated[0]} is an argument of {kind.function}, but {usual[0]} is a setting of the "
            "usual forecast. The two methods cannot be mixed, so remove one of them."
        )
    arguments = validate(kind, combined(map(kind.flattened, tables)), source)
    faults = (x for stock in study.stocks for x in arguments.faults(study.settings, stock))
    if lines := [f"{source}, {name}: {cause}" for name, cause in faults]:
        raise InputError("\n".join(lines[:50]))
    return arguments


def task_settings(
    verb: str, layers: Overrides, source: str, study: Study | None = None
) -> BaseModel:
    """Return the settings of a command such as `forecast`, from the table of that name in each layer.

    Given the `study`, a forecast's settings may be the arguments of another program's forecast.
    """
    tables, _ = split(layers, [verb])
    if not all(isinstance(x.get(verb, {}), Mapping) for x in tables):
        raise InputError(f"{verb}: it should be a table of keys.")
    if verb == "forecast":
        of_forecast = [x.get(verb, {}) for x in tables]
        if study and (peer := _peer_forecast(of_forecast, study, f"{source}, {verb}")):
            return peer
        if not study and any(
            _peer_keys(kind, x) for kind in _PEER_FORECASTS.values() for x in of_forecast
        ):
            return ForecastSettings()  # They are checked once the study's own faults are mended.
    return validate(SETTINGS[verb], combined(tables).get(verb, {}), f"{source}, {verb}")


def _refuse_misspelt_keys(verb: str, kind: type[BaseModel], overrides: Overrides) -> None:
    """Refuse a key that is nearly one of the command's own. The study would suggest a model's key."""
    for layer in overrides:
        for name in layer.keys() - _KEYS_OF_STUDIES - {"model"}:
            transposed = [x for x in kind.model_fields if sorted(x) == sorted(str(name))]
            if close := transposed or difflib.get_close_matches(
                str(name), kind.model_fields, 1, cutoff=0.85
            ):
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
) -> Task[ForecastSettings | PeerForecast]: ...
@overload
def open_task(
    verb: Literal["advice"], study: Place, overrides: Overrides
) -> Task[AdviceSettings]: ...
@overload
def open_task(
    verb: Literal["refpoints"], study: Place, overrides: Overrides
) -> Task[RefpointsSettings]: ...
def open_task(verb: str, study: Place, overrides: Overrides) -> Task[BaseModel]:
    """Open a study with one command's settings, which an override may give in its table or alone."""
    kind = SETTINGS[verb]
    place, saved = (study._source, study._unknowns) if isinstance(study, Result) else (study, None)
    names = {*kind.model_fields, *(_lone_peer_keys(place, overrides) if verb == "forecast" else ())}
    names.discard("unit")  # By itself, this key is the study's.
    tables, rest = split(in_table(overrides, verb, names), [verb])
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
    return Task(
        verb, opened, task_settings(verb, [opened.given.tasks, *tables], source, opened), saved
    )
