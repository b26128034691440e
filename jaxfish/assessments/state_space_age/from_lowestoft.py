"""Translate a stock's Lowestoft files into tables and settings."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from jaxfish.data import inventory
from jaxfish.data.at_age import CATCH
from jaxfish.data.checks import Faults, fold
from jaxfish.data.formats import lowestoft, lowestoft_files
from jaxfish.data.formats.lowestoft import File, Sheet
from jaxfish.data.formats.lowestoft_files import CONTENTS, NAMES, FileSet
from jaxfish.data.formats.tokens import Translation
from jaxfish.data.schedules import HIGHEST
from jaxfish.data.tables import table, text
from jaxfish.data.tables.table import Dialect

_BIOLOGY = {
    "nm": "m",
    "mo": "maturity",
    "sw": "weight",
    "cw": "catch_weight",
    "pf": "f_before_spawning",
    "pm": "m_before_spawning",
}
_LATEST = 1 - 1e-9  # A survey at the very end of a year stays in that year.
_NEEDED = {"cn": "catch numbers", "survey": "surveys", "nm": "natural mortality", "mo": "maturity"}
_FURTHER_CATCH = re.compile(r"(cn|canum)[_-]?(0*\d\d?|sum.*)")
# SAM's data for options that the model lacks are kept in files with these names.
_UNSUPPORTED = {
    re.compile(r"tags?(_?\d+)?|recap(tures?)?"): "tag recaptures",
    re.compile(r"weights"): "weights on observations",
    re.compile(r"correlations"): "given correlations between observations",
    re.compile(r"components"): "surveys of stock components",
}


def unsupported_files(paths: Iterable[Path]) -> Iterator[str]:
    """Yield a refusal for each file that holds data for one of SAM's options that the model lacks."""
    for path in paths:
        stem = path.stem.casefold()
        option = next((x for pattern, x in _UNSUPPORTED.items() if pattern.fullmatch(stem)), None)
        if option and path.suffix.lower() in (".dat", ".txt", ".csv") and text.has_rows(path):
            yield (
                f"{path}: this file holds {option}, which are not supported. To fit another model, "
                f'without them, set ignore = "{path.name}".'
            )


def _check_files(files: FileSet, faults: Faults) -> None:
    """Note each file that is missing, in conflict with another, or of a further catch fleet."""
    source = str(files.index or files.folder)
    needed = _NEEDED | ({} if "cw" in files.candidates else {"sw": "stock weights"})
    for kind in (x for x in needed if x not in files.candidates):
        first, second = NAMES[kind][0], NAMES[kind][2 if kind == "survey" else 1]
        examples = f"{first}.dat or {second.upper()}.txt"
        faults.add(source, f"there is no file of {needed[kind]}, such as {examples}.")
    catches = [*files.candidates.get("cn", [])]
    catches += [x for x in files.others if _FURTHER_CATCH.fullmatch(x.stem.casefold())]
    if len(catches) > 1:
        faults.add(
            source,
            f"{_listed(catches)} all hold catch numbers, and several catch fleets are not supported. "
            "If they are fleets, add them up in one file, with catch weights averaged by numbers; all "
            "the catch then has one selectivity. If one file already holds the whole catch, name the "
            "others in the setting ignore.",
        )
    for kind, paths in files.candidates.items():
        if kind in CONTENTS and kind != "cn" and len(paths) > 1:
            rivals = f"{_listed(paths)} could {'both' if len(paths) == 2 else 'all'}"
            advice = "Name any that is not meant in the setting ignore."
            if kind == "survey":
                advice = f"If they hold different surveys, join them in one file. {advice}"
            faults.add(source, f"{rivals} give {CONTENTS[kind]}. {advice}")


def _listed(paths: list[Path]) -> str:
    *names, last = (path.name for path in paths[:10])
    return f"{', '.join(names)} and {last}"


def _defaults(files: FileSet) -> Iterator[inventory.Entry]:
    for kind, what in ("pf", "F"), ("pm", "M"):
        if kind not in files.candidates:
            detail = f"The share of {what} before spawning was taken as 0."
            yield inventory.default(f"{kind}.dat", detail)
    for kind, other in ("sw", "cw"), ("cw", "sw"):
        if kind not in files.candidates:
            detail = f"The {CONTENTS[other]} stand in for the {CONTENTS[kind]}."
            yield inventory.default(f"{kind}.dat", detail, warning=False)  # The model has a note.


def _cells(sheet: Sheet) -> Iterator[tuple[int, int, int, float]]:
    for line, year, row in zip(
        sheet.lines.tolist(), sheet.years.tolist(), sheet.values.tolist(), strict=True
    ):
        yield from ((line, year, age, x) for age, x in zip(sheet.ages.tolist(), row, strict=True))


def _check_range(name: str, sheet: Sheet, faults: Faults) -> None:
    """Check a table of biology here, where its file and lines are known."""
    most = HIGHEST.get(name, math.inf)
    wanted = f"lie between 0 and {most:g}" if most <= 1 else "be positive"
    if 1 < most < math.inf:
        wanted += f" and under {most:g}"
    for line, year, age, value in _cells(sheet):
        is_missing = name == "catch_weight" and value < 0
        if not is_missing and (value < 0 or value > most or (name, value) == ("m", 0)):
            place = f"{sheet.source}, line {line} (year {year}, age {age})"
            faults.add(place, f"{name} is {value:g}, but must {wanted}.")


def _biology(folder: Path, sheets: dict[str, Sheet]) -> table.Table:
    """Return the tables of biology as one, in which each column's title names its file."""
    cells = defaultdict[tuple[int, int], list[float]](lambda: [math.nan] * len(sheets))
    for i, sheet in enumerate(sheets.values()):
        for _, year, age, value in _cells(sheet):
            cells[year, age][i] = math.nan if value < 0 else value
    header = ["year", "age", *(f"{name} ({Path(x.source).name})" for name, x in sheets.items())]
    return table.from_rows(str(folder), header, [(0, [*at, *cells[at]]) for at in sorted(cells)])


def translate(place: Path, dialect: Dialect) -> Translation:
    """Translate the Lowestoft files of a folder, or those that a VPA index file lists.

    A negative catch is a missing one. The surveys keep their order, which SAM's keys go by.
    """
    file_set, faults = lowestoft_files.find(place, dialect.ignored), Faults()
    _check_files(file_set, faults)
    files, sheets, surveys = dict[str, File](), dict[str, Sheet](), list[Sheet]()
    for kind in (x for x in CONTENTS if x in file_set.chosen):
        with faults.step():
            files[kind] = file = File(file_set.chosen[kind], dialect)
            file.refuse_attributes()
            if kind == "survey":
                surveys = lowestoft.read_surveys(file)
            else:
                sheets[kind] = lowestoft.read_table(file, is_catch=kind == "cn")
            if kind in _BIOLOGY:
                _check_range(_BIOLOGY[kind], sheets[kind], faults)
    faults.check()

    names, notes = [x.name for x in surveys], []
    for i in (i for i, x in enumerate(names) if fold(x) in map(fold, [CATCH, "", *names[:i]])):
        names[i] = f"{names[i]} {i + 1}".strip()
        notes.append(f"Survey {i + 1} has no name of its own, and is called {names[i]}.")
    catch = sheets["cn"]._replace(
        values=np.where(sheets["cn"].values < 0, math.nan, sheets["cn"].values)
    )
    index = [
        (line, [year + min(survey.timing, _LATEST), name, age if age >= 0 else math.nan, value])
        for name, survey in zip(names, surveys, strict=True)
        for line, year, age, value in _cells(survey)
    ]
    tables = {
        "catch": table.from_rows(
            catch.source, ["year", "age", "value"], [(i, x) for i, *x in _cells(catch)]
        ),
        "index": table.from_rows(files["survey"].source, ["year", "series", "age", "value"], index),
        "biology": _biology(
            file_set.folder, {x: sheets[k] for k, x in _BIOLOGY.items() if k in sheets}
        ),
    }
    notes += [note for file in files.values() for note in file.notes]
    entries = [*_defaults(file_set), *(x for file in files.values() for x in file.inventory)]
    content = b"".join(file.content for file in files.values())
    return Translation(tables, {"surveys": names}, notes, content, entries)
