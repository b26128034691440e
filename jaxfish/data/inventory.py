"""The record of what became of each file, sheet, column and key that a study holds.

What a study holds is listed without the readers' help: the files in its folder, the sheets of its
workbooks and the titles of its tables. A reader only says what it used. Whatever no reader claims is
therefore reported as not used, and a reader cannot drop it in silence.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Literal

Kind = Literal["file", "sheet", "column", "rows", "key"]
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
        kind: Whether it is the whole file, or a sheet, a column, some rows or a key of that file.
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


def _note(source: str, kind: Kind, status: Status, detail: str, names: list[str]) -> str:
    listed = ", ".join(names[:_MOST_NAMES_IN_NOTE])
    if len(names) > _MOST_NAMES_IN_NOTE:
        listed += f" and {len(names) - _MOST_NAMES_IN_NOTE} more"
    if status == "unused":
        lead = f"Not used: {listed}." if kind == "file" else f"{source}: not used: {listed}."
    elif status == "default":
        lead = f"There is no {listed}."
    elif kind == "file":
        lead = f"{listed}:"
    else:
        lead = f"{source}, {listed}:" if kind == "rows" else f"{source}, {kind} {listed}:"
    return f"{lead} {detail}"
