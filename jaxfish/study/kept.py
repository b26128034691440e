"""The parts of a study that a run does not use, but that its results keep for later commands."""

from collections.abc import Mapping

from pydantic import BaseModel

from jaxfish.errors import InputError
from jaxfish.management.settings import MSE_KEYS
from jaxfish.settings import keys
from jaxfish.study.overrides import Layer, combined, split
from jaxfish.study.sources import SOURCES, STANDALONE, TASKS, Keys
from jaxfish.study.study import Study, open_study

# This stands for a value, such as a NumPyro prior, that only the settings know how to write.
_PYTHON_OBJECT = "<given from Python>"


def for_later_commands(study: Study) -> tuple[Keys, dict[str, bytes]]:
    """Return the keys for other commands and for the study's cases, and the cases' own tables by name.

    Each case is written out whole, since it must not inherit the case or the defaults that this run had.
    """
    given = study.given
    kept = given.tasks | given.aside
    if sampler := study.settings.sampler.model_dump(mode="json", exclude_unset=True):
        kept["sampler"] = sampler
    cases, tables = {}, dict[str, bytes]()
    for number, name in enumerate(given.cases, 1):
        cases[name], of_case = _whole_case(study, name, number)
        tables |= of_case
    return kept | ({"cases": cases} if cases else {}), tables


def _whole_case(study: Study, name: str, number: int) -> tuple[Keys, dict[str, bytes]]:
    given = study.given
    case = given.written["cases"][name]
    base = {} if case.get(STANDALONE) else given.written
    _, overrides = split(given.overrides, ["case"])
    stated = combined([base, *map(_settings_only, overrides), case])
    whole = {
        key: x for key, x in stated.items() if key not in (*SOURCES, "ignore", "case", "cases")
    }
    whole[STANDALONE] = True
    # A case can have other tables than this run had only if some case says where its tables are.
    has_own_tables = any(
        x.keys() & {*SOURCES, "ignore", "model"} for x in given.written["cases"].values()
    )
    if has_own_tables or _PYTHON_OBJECT in repr(whole):
        try:
            opened = open_study(given.file, {"case": name}, *overrides, given.cases[name])
        except InputError:
            # The case keeps its faulty keys, so that it is refused again if it is ever run.
            return whole | {key: x for key, x in case.items() if key in (*SOURCES, "ignore")}, {}
        others = {
            key: x for key, x in whole.items() if key in (*MSE_KEYS, *TASKS, "sampler", STANDALONE)
        }
        changed = {key: x for key, x in opened.tables.items() if study.tables.get(key) != x}
        files = {key: f"{key}_case_{number}.csv" for key in changed}
        absent = [f"{key}.csv" for key in study.tables if key not in opened.tables]
        whole = others | opened.resolved() | files | ({"ignore": absent} if absent else {})
        return whole, {f"{key}_case_{number}": content for key, content in changed.items()}
    return keys.merged({"model": study.model, "title": study.title, **study.translated}, whole), {}


def _settings_only(layer: Layer) -> Keys:
    return {str(key): _plain(x) for key, x in layer.items() if key not in SOURCES and x is not None}


def _plain(value: object) -> object:
    """Return a setting that was given in Python as TOML can hold it."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_none=True)
    if isinstance(value, Mapping):
        return {str(key): _plain(x) for key, x in value.items() if x is not None}
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if isinstance(value, str | int | float) else _PYTHON_OBJECT
