"""Read a study's variants and check all of them, before JAX is imported."""

import dataclasses
import json
import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path

from pydantic import Field

from jaxfish.data.inventory import Entry, warnings
from jaxfish.errors import InputError
from jaxfish.settings.common import Keys, validate
from jaxfish.settings.fields import Names, Strict, Text
from jaxfish.study import sources
from jaxfish.study.experiment import select_names
from jaxfish.study.overrides import Layer, Overrides, combined, split
from jaxfish.study.study import Study, open_study

BASE, MOST_VARIANTS = "base", 200


class _CaseSelection(Strict):
    cases: dict[Text, Keys] = Field(default_factory=dict)
    case: Names | None = None


@dataclasses.dataclass(frozen=True)
class Variants:
    """The checked study of each variant, with the `changes` that distinguish it from the first."""

    title: str
    studies: dict[str, Study]
    changes: dict[str, str]

    @cached_property
    def _files(self) -> dict[tuple[str, bytes], str]:
        """A file name for each distinct table, by the table's name and content.

        A table keeps its usual name only if every variant has one of its kind, since all would read that
        file.
        """
        names: dict[tuple[str, bytes], str] = {}
        for name, content in (x for study in self.studies.values() for x in study.tables.items()):
            count = sum(x == name for x, _ in names)
            count += not all(name in study.tables for study in self.studies.values())
            names.setdefault((name, content), f"{name}_{count + 1}" if count else name)
        return names

    @property
    def tables(self) -> dict[str, bytes]:
        """The content of every distinct table among the variants, by its file name."""
        return {name: content for (_, content), name in self._files.items()}

    @property
    def originals(self) -> dict[str, bytes]:
        """The first variant's original input files, as in `Study.originals`."""
        return next(iter(self.studies.values())).originals

    @property
    def inventory(self) -> tuple[Entry, ...]:
        """The inventories of all the variants, in which a part counts as used if any variant uses it."""
        parts: dict[tuple[str, str, str], Entry] = {}
        for entry in (x for study in self.studies.values() for x in study.inventory):
            part = entry.source, entry.kind, entry.name
            if part not in parts or parts[part].status == "unused" != entry.status:
                parts[part] = entry
        return tuple(parts.values())

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes on the input."""
        return tuple(warnings(self.inventory))

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that was read for any variant."""
        return tuple(x for study in self.studies.values() for x in study.paths)

    @property
    def repeatable(self) -> bool:
        """Whether a study file alone can repeat the run, which it can if every model is built in."""
        return all(x.repeatable for x in self.studies.values())

    def resolved(self) -> Keys:
        """Return every setting of every variant, as the keys of one study file."""
        cases = {
            name: x.resolved()
            | {k: f"{self._files[k, content]}.csv" for k, content in x.tables.items()}
            for name, x in self.studies.items()
        }
        return {"case": next(iter(cases)), "cases": cases}


def _flat(keys: Layer, path: str = "") -> Iterator[tuple[str, str]]:
    for name, value in keys.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{path}{name}.")
        else:
            yield path + name, json.dumps(value, ensure_ascii=False)


def _changes(first: Study, other: Study) -> str:
    """Describe in words how a variant's settings and tables differ from the first's."""
    before, after = (dict(_flat(x.resolved() | {"title": None})) for x in (first, other))
    phrases = [f"{name} = {x}" for name, x in after.items() if before.get(name) != x]
    phrases += [f"no {name}" for name in before if name not in after]
    tables = first.tables | other.tables
    return "; ".join(
        phrases
        + [f"another {x} table" for x in tables if first.tables.get(x) != other.tables.get(x)]
    )


def open_variants(study: str | os.PathLike[str] | None, overrides: Overrides) -> Variants:
    """Read and check a study's variants, each of which overrides the study and `overrides`.

    `overrides` may add variants with the key `cases`, and select some with `case`.
    """
    choices, rest = split(overrides, _CaseSelection.model_fields)
    given = sources.gather(study, rest)
    source = str(given.file or "Settings")
    asked = validate(_CaseSelection, combined(choices), source)
    cases = {
        name: combined([asked.cases.get(name, {})], given.cases.get(name))
        for name in given.cases | asked.cases
    }
    if not cases:
        raise InputError(
            f"{source}: this study has no variants. Give each as a table of keys, [cases.NAME], or "
            "as in --set cases.fox.shape=1."
        )
    # Add the unchanged study as a variant, unless a case already is that. Leave it out if it has several
    # stocks and every case picks one.
    if given.case is None and all(cases.values()) and BASE not in map(str.casefold, cases):
        plain = open_study(study, *rest)
        alone = len(plain.stocks) <= 1 or not all("stock" in x for x in cases.values())
        cases = ({BASE: {}} if alone else {}) | cases
    names = select_names(cases, asked.case, "case", source)
    if len(names) > MOST_VARIANTS:
        raise InputError(
            f"{source}: there are {len(names)} variants; the limit is {MOST_VARIANTS}."
        )
    studies = {}
    for name in names:
        try:
            picked = {"case": name} if name in given.cases else {}
            studies[name] = open_study(study, picked, *rest, cases[name])
        except InputError as error:
            raise InputError(f"Case {name}: {error}") from None
    changes = {name: _changes(studies[names[0]], x) for name, x in studies.items()}
    return Variants(studies[names[0]].title, studies, changes)
