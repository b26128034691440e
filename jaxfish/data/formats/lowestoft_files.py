"""Which file of a folder holds each Lowestoft table, by its name or by a VPA index file."""

import dataclasses
import os
import re
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path

from jaxfish.data import inventory
from jaxfish.data.formats import lowestoft
from jaxfish.data.tables import text
from jaxfish.data.tables.table import Dialect
from jaxfish.errors import InputError

NAMES: Mapping[str, tuple[str, ...]] = {
    "cn": ("cn", "canum", "catage"),
    "survey": ("survey", "surveys", "fleet", "fleets", "tun", "tuning", "index"),
    "nm": ("nm", "natmor", "natmort"),
    "mo": ("mo", "matprop", "propmat", "mat"),
    "sw": ("sw", "west"),
    "cw": ("cw", "weca"),
    "pf": ("pf", "fprop", "propf"),
    "pm": ("pm", "mprop", "propm"),
    "dw": ("dw", "wedis"),
    "lw": ("lw", "weland"),
    "lf": ("lf",),
    "ln": ("ln", "lanum"),
    "la": ("caton", "la"),
}
"""What each file may be called, before its suffix, and perhaps among other words."""

CONTENTS = {
    "cn": "the catch in numbers at age",
    "survey": "the surveys",
    "nm": "natural mortality",
    "mo": "maturity",
    "sw": "weights in the stock",
    "cw": "weights in the catch",
    "pf": "the share of F before spawning",
    "pm": "the share of M before spawning",
}
"""What the files that every fit reads hold."""

LANDINGS = {
    "lf": "the landed fraction of the catch",
    "lw": "weights in the landings",
    "dw": "weights in the discards",
}
"""What the files that divide the catch into landings and discards hold."""

SUM = "sum"
_BY_FLEET = "cn", "cw", "pf", *LANDINGS
_FLEET_NUMBER = re.compile(r"([a-z]+)[_-]?(?:0*([1-9]\d?)|(sum))")

_SUFFIXES = (".dat", ".txt", ".vpa", ".prn", ".idx", ".ind", "")
_INDEX_ORDER = ("la", "cn", "cw", "sw", "nm", "mo", "pf", "pm")
_ERROR_WORDS = {"cv", "cvs", "sd", "se", "var", "variance", "variances", "weights"}
_LARGEST_INDEX = 8192  # bytes
_MOST_FILES_OPENED = 100


@dataclasses.dataclass(frozen=True)
class FileSet:
    """The Lowestoft files of one folder.

    Attributes:
        candidates: For each kind in `NAMES`, the files that fit it best. Several are a conflict.
        index: The VPA index file that listed them, if one did.
        others: The folder's other files that have one of the usual suffixes.
        by_fleet: If there are several catch fleets, their own files by kind and then by the fleet's number.
            The catch that is known only as a sum of fleets is under `SUM`.
    """

    folder: Path
    candidates: Mapping[str, list[Path]]
    index: Path | None = None
    others: tuple[Path, ...] = ()
    by_fleet: Mapping[str, Mapping[str, Path]] = dataclasses.field(default_factory=dict)

    @property
    def is_stock(self) -> bool:
        """Whether any file is named as only a stock's Lowestoft files are."""
        return not self.candidates.keys().isdisjoint({"cn", "nm", "mo", "sw"})

    @property
    def chosen(self) -> dict[str, Path]:
        """The file of each kind that the model reads, where there is no conflict."""
        return {
            k: x[0] for k, x in self.candidates.items() if k in CONTENTS | LANDINGS and len(x) == 1
        }


def words(path: Path) -> list[str]:
    """Return the words of a file's name, in lower case and without its suffix."""
    return re.split(r"[\W_]+", path.stem.casefold())


def is_ignored(path: Path, ignored: Collection[str]) -> bool:
    """Return whether the setting `ignore` names this file, alone or with the folders above it."""
    full = path.as_posix().casefold()
    return any(full == name or full.endswith("/" + name) for name in ignored)


def find(place: Path, ignored: Collection[str] = ()) -> FileSet:
    """Return the Lowestoft files of a folder, or those that a VPA index file lists."""
    folder = place.parent if os.path.isfile(place) else place
    try:
        paths = sorted(x for x in folder.iterdir() if x.suffix.lower() in _SUFFIXES)
    except (OSError, ValueError):
        paths = []
    paths = [
        x for x in paths if x.name[0] != "." and os.path.isfile(x) and not is_ignored(x, ignored)
    ]
    indexes = [place] if place != folder else [*filter(is_index, paths[:_MOST_FILES_OPENED])]
    tables = [x for x in paths if x not in indexes]
    by_fleet = _by_fleet(tables)
    tables = [x for x in tables if not any(x in files.values() for files in by_fleet.values())]
    candidates, index = _by_name(tables), None
    if by_fleet:
        candidates["cn"] = [by_fleet["cn"]["1"], *candidates.get("cn", [])]
    if place != folder or (len(indexes) == 1 and not _is_complete(candidates)):
        index, surveys = indexes[0], {k: x for k, x in candidates.items() if k == "survey"}
        candidates = surveys | _by_index(index, ignored)
    elif len(indexes) == 1:
        listed = _by_index(indexes[0], ignored)
        if listed.get("cn") == candidates["cn"]:
            candidates, index = listed | candidates, indexes[0]
    elif not _is_complete(candidates):
        candidates = _by_ending(tables) | candidates
    taken = {path for paths in candidates.values() for path in paths}
    others = [x for x in tables if x not in taken]
    if "cn" in candidates and "survey" not in candidates:
        unnamed = [x for x in others[:_MOST_FILES_OPENED] if _ERROR_WORDS.isdisjoint(words(x))]
        if holders := [*filter(_holds_surveys, unnamed)]:
            candidates["survey"] = holders
    return FileSet(folder, candidates, index, tuple(others), by_fleet)


def _by_fleet(paths: Collection[Path]) -> dict[str, dict[str, Path]]:
    """Return files such as cn_1.dat and cw_2.dat, if those of the catch are numbered 1, 2 and so on."""
    kinds = {name: kind for kind in _BY_FLEET for name in NAMES[kind]}
    files: dict[str, dict[str, Path]] = {}
    for path in paths:
        if (match := _FLEET_NUMBER.fullmatch(path.stem.casefold())) and match[1] in kinds:
            files.setdefault(kinds[match[1]], {}).setdefault(match[2] or SUM, path)
    numbers = files.get("cn", {}).keys() - {SUM}
    if len(numbers) < 2 or numbers != {str(i + 1) for i in range(len(numbers))}:
        return {}
    return {
        kind: {label: x for label, x in by_label.items() if label in numbers or kind == "cn"}
        for kind, by_label in files.items()
    }


def _is_complete(candidates: Mapping[str, list[Path]]) -> bool:
    return all(len(candidates.get(kind, [])) == 1 for kind in ("cn", "nm", "mo"))


def _by_name(paths: Collection[Path]) -> dict[str, list[Path]]:
    """Return the files for each kind, by the best of its names that there is."""
    named = {x: words(x) for x in paths if _ERROR_WORDS.isdisjoint(words(x))}
    candidates = {}
    for kind, names in NAMES.items():
        exact = [[x for x in named if named[x] == [name]] for name in names]
        among = [[x for x in named if name in named[x]] for name in names]
        ranked = [x for pair in zip(exact, among, strict=True) for x in pair]
        candidates[kind] = next(filter(None, ranked), [])
    return {kind: files for kind, files in candidates.items() if files}


def _by_ending(paths: Collection[Path]) -> dict[str, list[Path]]:
    """Return the files of a set such as cod4cn.dat and cod4nm.dat, whose names share their beginning."""
    endings = {name: kind for kind, names in NAMES.items() for name in names}
    split = [
        (stem.removesuffix(name), kind, path)
        for path in paths
        for name, kind in endings.items()
        if (stem := path.stem.casefold()).endswith(name)
    ]
    beginnings = [x for x, count in Counter(x[0] for x in split).items() if count >= 4]
    candidates: dict[str, list[Path]] = {}
    for beginning, kind, path in split:
        if beginning in beginnings:
            candidates.setdefault(kind, []).append(path)
    return candidates


def _listed_names(path: Path) -> list[str]:
    """Return the lines that follow an index file's title and code, or none if it is no such file."""
    try:
        content = text.decode(text.read_bytes(path, _LARGEST_INDEX), str(path))[0]
    except InputError:
        return []
    lines = [line.strip(',;" \t') for line in content.split("\n")[1:]]
    code, *names = [line for line in lines if line] or [""]
    return names if re.fullmatch(r"\d(\s.*)?", code) else []


def _listed_file(index: Path, name: str) -> Path | None:
    """Return the file that a line names. An index file often keeps the folders of another computer."""
    wanted = re.split(r"[\\/]", name)[-1].casefold()
    alike = (x for x in index.parent.iterdir() if x.name.casefold() in (wanted, wanted.split()[0]))
    return min(filter(os.path.isfile, alike), default=None) if wanted.strip() else None


def is_index(path: Path) -> bool:
    """Return whether a file is a VPA index file, which lists a stock's other files."""
    names = _listed_names(path)
    if not 6 <= len(names) <= 30 or sum(bool(re.search(r"[^\W\d]", x)) for x in names) < 5:
        return False
    return sum(_listed_file(path, name) is not None for name in names) >= 3


def _by_index(index: Path, ignored: Collection[str]) -> dict[str, list[Path]]:
    """Return the files that an index file lists, by their names where those say, or else by place."""
    names = _listed_names(index)
    paths = [_listed_file(index, name) for name in names]
    present = [x for x in paths if x is not None and not is_ignored(x, ignored)]
    named = _by_ending(present) | _by_name(present)
    candidates = {}
    for kind, name, path in zip(_INDEX_ORDER, names, paths, strict=False):
        if path is None and kind in CONTENTS and re.search(r"\w", name):
            raise InputError(
                f"{index}: it lists {name[:80]} for {CONTENTS[kind]}, but there is no such file."
            )
        if len(named.get(kind, [])) == 1:
            candidates[kind] = named[kind]
        elif path is not None and path in present and [path] not in named.values():
            candidates[kind] = [path]
    later = [x for x in present if [x] not in candidates.values() and _holds_surveys(x)]
    return candidates | ({"survey": later} if later else {})


def _holds_surveys(path: Path) -> bool:
    try:
        return bool(lowestoft.read_surveys(lowestoft.File(path, Dialect())))
    except InputError:
        return False


def served(files: FileSet, kind: str) -> list[str]:
    """Return the numbers of the catch fleets that have no file of this kind of their own."""
    return [x for x in files.by_fleet["cn"] if x != SUM and x not in files.by_fleet.get(kind, {})]


def file_entries(files: FileSet) -> dict[Path, inventory.Entry]:
    """Return the inventory's entry for each Lowestoft file that is recognised, by its path."""
    entries, contents = {}, CONTENTS | LANDINGS
    for kind, paths in files.candidates.items():
        for path in paths:
            if kind != "cn" and kind in files.by_fleet and not served(files, kind):
                reason = "Every fleet has such a file of its own."
                entries[path] = inventory.unused(path.name, "file", "", reason)
            elif kind in CONTENTS or kind in files.chosen:
                entries[path] = inventory.used(path.name, "file", "", f"It gives {contents[kind]}.")
            elif kind in LANDINGS:
                reason = f"Another file could also give {LANDINGS[kind]}. Name one in the setting ignore."
                entries[path] = inventory.unused(path.name, "file", "", reason)
            else:
                reason = (
                    "The model takes landings from the catch and its landed fraction, in lf.dat."
                )
                entries[path] = inventory.unused(path.name, "file", "", reason)
    for kind, by_label in files.by_fleet.items():
        for label, path in by_label.items():
            owner = "the sum of the fleets" if label == SUM else f"fleet {label}"
            detail = f"It gives {contents[kind]} of {owner}."
            entries[path] = inventory.used(path.name, "file", "", detail)
    if files.index is not None:
        detail = "It is the VPA index file, which lists the others."
        entries[files.index] = inventory.used(files.index.name, "file", "", detail)
    return entries
