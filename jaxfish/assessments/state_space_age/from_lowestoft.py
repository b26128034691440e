"""Translate a stock's Lowestoft files into tables and settings."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from jaxfish.assessments.state_space_age.biology import name_for_fleet
from jaxfish.assessments.state_space_age.from_sam import TAG_FILE
from jaxfish.data import inventory
from jaxfish.data.at_age import CATCH
from jaxfish.data.checks import Faults, fold
from jaxfish.data.formats import lowestoft, lowestoft_files
from jaxfish.data.formats.lowestoft import File, Sheet
from jaxfish.data.formats.lowestoft_files import CONTENTS, NAMES, SUM, FileSet
from jaxfish.data.formats.tokens import Translation
from jaxfish.data.schedules import highest
from jaxfish.data.tables import table, text
from jaxfish.data.tables.table import Dialect
from jaxfish.errors import InputError

_BIOLOGY = {
    "nm": "m",
    "mo": "maturity",
    "sw": "weight",
    "cw": "catch_weight",
    "pf": "f_before_spawning",
    "pm": "m_before_spawning",
}
_LANDINGS = {"lf": "landed_fraction", "lw": "landing_weight", "dw": "discard_weight"}
_LATEST = 1 - 1e-9  # A survey at the very end of a year stays in that year.
_ROUNDING = 1e-3  # A landed fraction that exceeds 1 by no more than this is taken as 1.
_NEEDED = {"cn": "catch numbers", "survey": "surveys", "nm": "natural mortality", "mo": "maturity"}
_FURTHER_CATCH = re.compile(r"(cn|canum)[_-]?(0*\d\d?|sum.*)")
# A file with one of these names holds data of the fit, which must not be passed over in silence.
_MISPLACED = {
    TAG_FILE: ("tag recaptures", "tags", "tags"),
    re.compile(r"weights"): ("weights on observations", "weights", "weights"),
    re.compile(r"correlations"): (
        "correlations between observations",
        "correlations",
        "correlations",
    ),
    re.compile(r"components"): (
        "indices of spawning components",
        "spawning_components",
        "components",
    ),
}


def unsupported_files(paths: Iterable[Path]) -> Iterator[str]:
    """Yield a refusal for each of these unread files that is named as one of the model's tables is."""
    for path in (x for x in paths if x.suffix.lower() in (".dat", ".txt", ".csv")):
        for pattern, (contents, key, stem) in _MISPLACED.items():
            if pattern.fullmatch(path.stem.casefold()) and text.has_rows(path):
                yield (
                    f"{path}: this file seems to hold {contents}, which are read from {stem}.csv beside the "
                    f"data. Save it so, or name it with the key {key}. To fit another model, without it, "
                    f'set ignore = "{path.name}".'
                )


def _check_files(files: FileSet, faults: Faults) -> None:
    """Note each file that is missing or in conflict with another."""
    source, kinds = str(files.index or files.folder), {*files.candidates, *files.by_fleet}
    needed = _NEEDED | ({} if "cw" in kinds else {"sw": "stock weights"})
    for kind in (x for x in needed if x not in kinds):
        first, second = NAMES[kind][0], NAMES[kind][2 if kind == "survey" else 1]
        examples = f"{first}.dat or {second.upper()}.txt"
        faults.add(source, f"there is no file of {needed[kind]}, such as {examples}.")
    catches = [*files.candidates.get("cn", [])]
    catches += [x for x in files.others if _FURTHER_CATCH.fullmatch(x.stem.casefold())]
    if len(catches) > 1:
        faults.add(
            source,
            f"{_listed(catches)} all hold catch numbers. If they are fleets, call them cn_1.dat, cn_2.dat "
            "and so on, and call any sum of them cn_sum.dat. If one file already holds the whole catch, "
            "name the others in the setting ignore.",
        )
    for kind, paths in files.candidates.items():
        if kind in CONTENTS and kind != "cn" and len(paths) > 1:
            rivals = f"{_listed(paths)} could {'both' if len(paths) == 2 else 'all'}"
            advice = "Name any that is not meant in the setting ignore."
            if all(re.search(r"[_-]\d\d?$", x.stem) for x in paths):
                advice = f"If they are of fleets, each fleet needs its catch too, as in cn_2.dat. {advice}"
            if kind == "survey":
                advice = f"If they hold different surveys, join them in one file. {advice}"
            faults.add(source, f"{rivals} give {CONTENTS[kind]}. {advice}")


def _listed(paths: list[Path]) -> str:
    *names, last = (path.name for path in paths[:10])
    return f"{', '.join(names)} and {last}"


def _defaults(files: FileSet) -> Iterator[inventory.Entry]:
    kinds = {*files.candidates, *files.by_fleet}
    for kind, what in ("pf", "F"), ("pm", "M"):
        if kind not in kinds:
            detail = f"The share of {what} before spawning was taken as 0."
            yield inventory.default(f"{kind}.dat", detail)
    for kind, other in ("sw", "cw"), ("cw", "sw"):
        if kind not in kinds:
            detail = f"The {CONTENTS[other]} stand in for the {CONTENTS[kind]}."
            yield inventory.default(f"{kind}.dat", detail, warning=False)  # The model has a note.


def _cells(sheet: Sheet) -> Iterator[tuple[int, int, int, float]]:
    for line, year, row in zip(
        sheet.lines.tolist(), sheet.years.tolist(), sheet.values.tolist(), strict=True
    ):
        yield from ((line, year, age, x) for age, x in zip(sheet.ages.tolist(), row, strict=True))


def _check_range(name: str, sheet: Sheet, faults: Faults) -> None:
    """Check a table of biology here, where its file and lines are known."""
    most = highest(name)
    wanted = f"lie between 0 and {most:g}" if most <= 1 else "be positive"
    if 1 < most < math.inf:
        wanted += f" and under {most:g}"
    for line, year, age, value in _cells(sheet):
        is_missing = name.startswith("catch_weight") and value < 0
        if not is_missing and (value < 0 or value > most or (name, value) == ("m", 0)):
            place = f"{sheet.source}, line {line} (year {year}, age {age})"
            faults.add(place, f"{name} is {value:g}, but must {wanted}.")


def _biology(folder: Path, sheets: dict[str, Sheet]) -> table.Table:
    """Return the tables of biology as one, in which each column's title names its file.

    Those of landings and discards add no years or ages to the others'.
    """
    cells = defaultdict[tuple[int, int], list[float]](lambda: [math.nan] * len(sheets))
    is_of_landings = {name: name.startswith((*_LANDINGS.values(),)) for name in sheets}
    for i, name in sorted(enumerate(sheets), key=lambda x: is_of_landings[x[1]]):
        for _, year, age, value in _cells(sheets[name]):
            if not is_of_landings[name] or (year, age) in cells:
                cells[year, age][i] = math.nan if value < 0 else value
    header = ["year", "age", *(f"{name} ({Path(x.source).name})" for name, x in sheets.items())]
    return table.from_rows(str(folder), header, [(0, [*at, *cells[at]]) for at in sorted(cells)])


def _fleet_name(label: str) -> str:
    return SUM if label == SUM else f"fleet_{label}"


def _paths_by_name(files: FileSet, names: dict[str, str]) -> dict[str, Path]:
    """Return the file of each of these schedules, and those of each fleet's own."""
    paths = {name: files.chosen[kind] for kind, name in names.items() if kind in files.chosen}
    for kind, name in names.items():
        for label, path in files.by_fleet.get(kind, {}).items():
            paths[name_for_fleet(name, _fleet_name(label))] = path
    return paths


class _Reader:
    """The reader of one stock's files, which keeps each file for its notes and its content."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect, self.files, self.entries = dialect, list[File](), list[inventory.Entry]()

    def open(self, path: Path) -> File:
        """Return a file, unless it has lines with which SAM would attach further data."""
        self.files.append(file := File(path, self.dialect))
        file.refuse_attributes()
        return file

    def landings(self, paths: dict[str, Path]) -> dict[str, Sheet]:
        """Return the tables of landings and discards. As in SAM, a negative value counts as 0.

        The fit seldom needs them, so if any cannot be read they are all left out with a warning.
        """
        sheets = {}
        for name, path in paths.items():
            try:
                sheet, most = lowestoft.read_table(self.open(path)), highest(name)
                values = np.nan_to_num(sheet.values).clip(0)
                sheets[name] = sheet._replace(
                    values=np.where(values < most + _ROUNDING, values.clip(0, most), values)
                )
                _check_range(name, sheets[name], faults := Faults())
                faults.check()
            except InputError as error:
                cause = str(error).split("\n")[0].replace(str(path), path.name)
                reason = f"Landings and discards are not reported, because of this fault. {cause}"
                self.entries.append(inventory.unused(path.name, "rows", "all its rows", reason))
                return {}
        return sheets


def _catch_table(files: FileSet, sheets: dict[str, Sheet]) -> table.Table:
    """Return the catch of each fleet, or of the only one, in which a negative value is missing."""
    rows = [
        (line, [name, year, age, math.nan if value < 0 else value])
        for name, sheet in sheets.items()
        for line, year, age, value in _cells(sheet)
    ]
    if len(sheets) > 1:
        return table.from_rows(
            str(files.folder / "cn_*.dat"), ["fleet", "year", "age", "value"], rows
        )
    return table.from_rows(
        sheets[CATCH].source, ["year", "age", "value"], [(i, x[1:]) for i, x in rows]
    )


def translate(place: Path, dialect: Dialect) -> Translation:
    """Translate the Lowestoft files of a folder, or those that a VPA index file lists.

    The catch fleets and the surveys keep their order, which SAM's keys go by.
    """
    files, faults, reader = lowestoft_files.find(place, dialect.ignored), Faults(), _Reader(dialect)
    _check_files(files, faults)
    catches, biology, surveys = dict[str, Sheet](), dict[str, Sheet](), list[Sheet]()
    labels = sorted(files.by_fleet.get("cn", {}), key=lambda x: x.zfill(2) if x != SUM else x)
    paths = {_fleet_name(x): files.by_fleet["cn"][x] for x in labels}
    for name, path in (
        paths or ({CATCH: files.chosen["cn"]} if "cn" in files.chosen else {})
    ).items():
        with faults.step():
            catches[name] = lowestoft.read_table(reader.open(path), is_catch=True)
    if "survey" in files.chosen:
        with faults.step():
            surveys = lowestoft.read_surveys(reader.open(files.chosen["survey"]))
    for name, path in _paths_by_name(files, _BIOLOGY).items():
        with faults.step():
            biology[name] = lowestoft.read_table(reader.open(path))
            _check_range(name, biology[name], faults)
    faults.check()
    biology |= reader.landings(_paths_by_name(files, _LANDINGS))

    names, notes = [x.name for x in surveys], []
    for i in (
        i for i, x in enumerate(names) if fold(x) in map(fold, [CATCH, "", *catches, *names[:i]])
    ):
        names[i] = f"{names[i]} {i + 1}".strip()
        notes.append(f"Survey {i + 1} has no name of its own, and is called {names[i]}.")
    index = [
        (line, [year + min(survey.timing, _LATEST), name, age if age >= 0 else math.nan, value])
        for name, survey in zip(names, surveys, strict=True)
        for line, year, age, value in _cells(survey)
    ]
    tables = {
        "catch": _catch_table(files, catches),
        "index": table.from_rows(
            str(files.chosen["survey"]), ["year", "series", "age", "value"], index
        ),
        "biology": _biology(files.folder, biology),
    }
    settings: dict[str, object] = {"surveys": names, "numbered_surveys": names}
    if fleets := [name for name in paths if name != SUM]:
        settings |= {"fleets": fleets} | (
            {"series": {SUM: {"sum_of": fleets}}} if SUM in paths else {}
        )
    for kind, own in files.by_fleet.items():
        if (
            own
            and kind != "cn"
            and kind in files.chosen
            and (rest := lowestoft_files.served(files, kind))
        ):
            name, numbers = files.chosen[kind].name, ", ".join(rest)
            notes.append(
                f"Only some fleets have their own {kind} file, so {name} serves fleet {numbers}."
            )
    notes += [note for file in reader.files for note in file.notes]
    entries = [
        *_defaults(files),
        *reader.entries,
        *(x for file in reader.files for x in file.inventory),
    ]
    return Translation(
        tables, settings, notes, b"".join(file.content for file in reader.files), entries
    )
