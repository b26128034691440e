"""The record of what became of each file, sheet, column and key that a study holds.

What a study holds is listed without the readers' help: the files in its folder, the sheets of its
workbooks and the titles of its tables. A reader only says what it used. Whatever no reader claims is
therefore reported as not used, and a reader cannot drop it in silence.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Literal

Kind = Literal["file", "sheet", "column", "series", "rows", "key"]
Status = Literal["used", "assumed", "default", "unused"]

STATUS_LABELS: Mapping[str, str] = {
    "used": "used",
    "assumed": "assumed",
    "default": "default",
    "unused": "not used",
}
_MOST_NAMES_IN_NOTE = 20


@dataclasses.dataclass(frozen=True)
class Entry:
    """One part of the input, and what became of it.

    Attributes:
        source: The file that holds it, named from the study's folder.
        kind: Whether it is the whole file, or a sheet, a column, a series, rows or a key in it.
        name: The title of the sheet or column, the key, or the rows in words. It is empty for a file.
        status: "used"; "assumed" if it was used but its meaning had to be guessed; "default" if it is
            absent and a default stands in for it; or "unused".
        detail: One or more whole sentences that say what it was used as, or why it was not used.
        warning: Whether the user must be told, because the answer could depend on it.
    """

    source: str
    kind: Kind
    name: str
    status: Status
    detail: str
    warning: bool = False


def used(source: str, kind: Kind, name: str, detail: str) -> Entry:
    """Return the entry for a part of the input that was used as `detail` says."""
    return Entry(source, kind, name, "used", detail)


def unused(source: str, kind: Kind, name: str, detail: str, warning: bool = True) -> Entry:
    """Return the entry for a part that was not used. Only a harmless one may go without a warning."""
    return Entry(source, kind, name, "unused", detail, warning)


def assumed(source: str, kind: Kind, name: str, detail: str) -> Entry:
    """Return the entry for a part whose meaning was guessed. `detail` says how to state another."""
    return Entry(source, kind, name, "assumed", detail, warning=True)


def default(source: str, detail: str, warning: bool = True) -> Entry:
    """Return the entry for an absent file. `detail` says what stands in for it."""
    return Entry(source, "file", "", "default", detail, warning)


def warnings(entries: Iterable[Entry]) -> list[str]:
    """Return a note for the entries that the user must be told about, with those alike in one note."""
    groups: dict[tuple[str, Kind, Status, str], list[str]] = {}
    for entry in entries:
        if entry.warning:
            is_file = entry.kind == "file"
            group = ("" if is_file else entry.source, entry.kind, entry.status, entry.detail)
            groups.setdefault(group, []).append(entry.source if is_file else entry.name)
    return [_note(*group, names) for group, names in groups.items()]


def _listed(names: list[str]) -> str:
    shown, more = ", ".join(names[:_MOST_NAMES_IN_NOTE]), len(names) - _MOST_NAMES_IN_NOTE
    return f"{shown} and {more} more" if more > 0 else shown


def _note(source: str, kind: Kind, status: Status, detail: str, names: list[str]) -> str:
    listed = _listed(names)
    if status == "unused":
        lead = f"Not used: {listed}." if kind == "file" else f"{source}: not used: {listed}."
    elif status == "default":
        lead = f"There is no {listed}."
    elif kind == "file":
        lead = f"{listed}:"
    else:
        lead = f"{source}, {listed}:" if kind == "rows" else f"{source}, {kind} {listed}:"
    return f"{lead} {detail}"


def as_records(entries: Iterable[Entry]) -> list[dict[str, str | bool]]:
    """Return the entries as summary.json holds them."""
    return [dataclasses.asdict(entry) for entry in entries]


def from_records(records: Iterable[Mapping[str, object]]) -> list[Entry]:
    """Return the entries that `as_records` gave."""
    texts = "source", "kind", "name", "status", "detail"
    entries = [Entry(*(str(x[field]) for field in texts), bool(x["warning"])) for x in records]  # type: ignore[arg-type,call-arg]
    return [entry for entry in entries if entry.status in STATUS_LABELS]


def from_summary(summary: Mapping[str, Any]) -> list[Entry]:
    """Return the entries of a result's summary. A result of the first release has none."""
    return from_records(summary.get("inventory", ()))


def grouped(entries: Iterable[Entry]) -> list[Entry]:
    """Return the entries for display, with the parts of one file that share their fate in one entry.

    Each file is followed by its parts.
    """
    groups: dict[Entry, list[str]] = {}
    order: dict[str, int] = {}
    for entry in entries:
        groups.setdefault(dataclasses.replace(entry, name=""), []).append(entry.name)
        order.setdefault(_file_name(entry), len(order))
    merged = [dataclasses.replace(entry, name=_listed(names)) for entry, names in groups.items()]
    return sorted(merged, key=lambda entry: order[_file_name(entry)])


def _file_name(entry: Entry) -> str:
    """Return the name of an entry's file, without its folder or any sheet."""
    return entry.source.partition(", sheet ")[0].rpartition("/")[2]


def part_in_words(entry: Entry) -> str:
    """Return what an entry is about within its file, such as "column cpue", or "" for a whole file."""
    return entry.name if entry.kind in ("file", "rows") else f"{entry.kind} {entry.name}"


def as_text(entries: Iterable[Entry]) -> list[str]:
    """Return the inventory as lines for a terminal."""
    lines, source = [], None
    for entry in grouped(entries):
        status = STATUS_LABELS[entry.status]
        if entry.kind == "file":
            lines.append(f"{status:<9} {entry.source}: {entry.detail}")
        else:
            if source is None or entry.source != source.rpartition("/")[2]:
                lines.append(f"{'':<9} {entry.source}")
            lines.append(f"{status:<9}   {part_in_words(entry)}: {entry.detail}")
        source = entry.source
    return lines


def fitted_series(entries: Iterable[Entry]) -> str:
    """Return a sentence that names the indices that are fitted, or "" if the inventory has none."""
    names = [x.name for x in entries if (x.kind, x.status) == ("series", "used")]
    return f"Indices fitted: {_listed([*dict.fromkeys(names)])}." if names else ""
