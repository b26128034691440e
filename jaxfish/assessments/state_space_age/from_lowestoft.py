"""A folder of Lowestoft files as tables and settings."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxfish.data import lowestoft, table
from jaxfish.data.at_age import CATCH
from jaxfish.data.checks import Faults, fold
from jaxfish.data.lowestoft import File, Sheet
from jaxfish.data.schedules import HIGHEST
from jaxfish.data.table import Dialect
from jaxfish.data.tokens import Translation
from jaxfish.errors import InputError

_BIOLOGY = {
    "nm": "m",
    "mo": "maturity",
    "sw": "weight",
    "cw": "catch_weight",
    "pf": "f_before_spawning",
    "pm": "m_before_spawning",
}
_LATEST = 1 - 1e-9  # a survey at the very end of a year stays in it
_NEEDED = {"cn": "catch numbers", "survey": "surveys", "nm": "natural mortality", "mo": "maturity"}


def _chosen(folder: Path) -> tuple[dict[str, Path], list[str]]:
    """The file for each table that is used, and a note on the rest."""
    found = lowestoft.files(folder)
    needed = _NEEDED | ({} if "cw" in found else {"sw": "stock weights"})
    for kind in (x for x in needed if x not in found):
        first, second = (
            lowestoft.NAMES[kind][0],
            lowestoft.NAMES[kind][2 if kind == "survey" else 1],
        )
        raise InputError(
            f"{folder}: there is no file of {needed[kind]}, such as {first}.dat or {second.upper()}.txt."
        )
    used = {kind: paths for kind, paths in found.items() if kind in {*_NEEDED, *_BIOLOGY}}
    for kind, paths in used.items():
        if len(paths) > 1:
            raise InputError(
                f"{folder}: {paths[0].name} and {paths[1].name} could both be its {kind} file. Keep one."
            )
    idle = ", ".join(x.name for kind in found if kind not in used for x in found[kind])
    notes = [f"Not used: {idle}. Catches and yields include any discards."] * bool(idle)
    return {kind: paths[0] for kind, paths in used.items()}, notes


def _cells(sheet: Sheet) -> Iterator[tuple[int, int, int, float]]:
    for line, year, row in zip(
        sheet.lines.tolist(), sheet.years.tolist(), sheet.values.tolist(), strict=True
    ):
        yield from ((line, year, age, x) for age, x in zip(sheet.ages.tolist(), row, strict=True))


def _biology(folder: Path, sheets: dict[str, Sheet]) -> table.Table:
    """Each column's title names its file, and values are checked here, where their lines are known."""
    faults, cells = (
        Faults(),
        defaultdict[tuple[int, int], list[float]](lambda: [math.nan] * len(sheets)),
    )
    for i, (name, sheet) in enumerate(sheets.items()):
        for line, year, age, value in _cells(sheet):
            most, lacking = HIGHEST.get(name, math.inf), name == "catch_weight" and value < 0
            if not lacking and (value < 0 or value > most or (name, value) == ("m", 0)):
                wanted = f"lie between 0 and {most:g}" if most <= 1 else "be positive"
                cause = f"{name} is {value:g}, but must {wanted}" + f" and under {most:g}" * (
                    1 < most < math.inf
                )
                faults.add(f"{sheet.source}, line {line} (year {year}, age {age})", cause + ".")
            cells[year, age][i] = math.nan if lacking else value
    faults.check()
    header = ["year", "age", *(f"{name} ({Path(x.source).name})" for name, x in sheets.items())]
    return table.from_rows(str(folder), header, [(0, [*at, *cells[at]]) for at in sorted(cells)])


def translate(folder: Path, dialect: Dialect) -> Translation:
    """A negative catch is a missing one. The surveys keep their order, which SAM's keys go by."""
    paths, notes = _chosen(folder)
    files = {kind: File(path, dialect) for kind, path in paths.items()}
    catch, surveys = lowestoft.read_table(files["cn"]), lowestoft.read_surveys(files["survey"])
    names = [x.name for x in surveys]
    for i in (i for i, x in enumerate(names) if fold(x) in map(fold, [CATCH, "", *names[:i]])):
        names[i] = f"{names[i]} {i + 1}".strip()
        notes.append(f"Survey {i + 1} has no name of its own, and is called {names[i]}.")
    catch = catch._replace(values=np.where(catch.values < 0, math.nan, catch.values))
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
            folder, {x: lowestoft.read_table(files[k]) for k, x in _BIOLOGY.items() if k in files}
        ),
    }
    notes += [note for file in files.values() for note in file.notes]
    return Translation(
        tables, {"surveys": names}, notes, b"".join(x.content for x in files.values())
    )
