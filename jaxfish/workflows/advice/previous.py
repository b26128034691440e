"""Find the advice of earlier years among the output folders that the setting `previous` names."""

import dataclasses
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from jaxfish.data.tables import text
from jaxfish.errors import InputError
from jaxfish.files import JsonObject
from jaxfish.results import result_base
from jaxfish.results.advice import FORMAT
from jaxfish.study.folders import contents

_SUMMARY = "summary.json"
_MOST_FOLDERS, _KEPT = 500, 4


@dataclasses.dataclass(frozen=True)
class EarlierAdvice:
    """The advice sheets in one place, which is an output folder or a folder of them.

    Attributes:
        place: The place as the study names it, or None if it names none.
        sheets: By the path of its summary, each sheet's record of its own year and of some earlier ones.
        exists: Whether there is such a folder.
    """

    place: str | None = None
    sheets: dict[Path, list[JsonObject]] = dataclasses.field(default_factory=dict)
    exists: bool = True

    def path_of(self, year: int) -> Path | None:
        """Return the summary of the sheet whose advice is for this year, if there is one."""
        paths = [path for path, records in self.sheets.items() if records[0]["year"] == year]
        if len({self.sheets[path][0]["advice"] for path in paths}) > 1:
            raise InputError(
                f"advice.previous: {paths[0].parent} and {paths[1].parent} each hold advice for {year}. "
                "Name the folder of the one that was given."
            )
        return paths[0] if paths else None

    def before(self, year: int) -> list[JsonObject]:
        """Return the records of the advice for the year before this one and for a few more, latest first."""
        if (path := self.path_of(year - 1)) is not None:
            return self.sheets[path][:_KEPT]
        # A sheet of this very year holds copies, so that its folder can repeat the run.
        copies = (x[1:] for x in self.sheets.values() if len(x) > 1 and x[1]["year"] == year - 1)
        return next(copies, [])[:_KEPT]

    def refuse_as_output(self, out: str | os.PathLike[str] | None, year: int) -> None:
        """Refuse to write the advice for this year over that of another year among these sheets."""
        for path, (record, *_) in self.sheets.items():
            if (
                out is not None
                and record["year"] != year
                and os.path.isdir(out)
                and path.parent.samefile(out)
            ):
                raise InputError(
                    f"{out}: this holds the advice for {record['year']}, which would be replaced. Choose "
                    f"another folder for {year}."
                )

    def cautions(self, year: int) -> list[str]:
        """Return a caution if the place lacks last year's advice, or if that advice had not converged."""
        if self.place is None:
            return []
        if not (records := self.before(year)):
            lack = f"holds no advice for {year - 1}" if self.exists else "does not exist"
            return [
                f"The folder {self.place} in previous {lack}, so nothing is compared with last year."
            ]
        if not records[0]["converged"]:
            return [f"The advice for {year - 1} in previous is from a fit that did not converge."]
        return []

    def tac_cautions(self, year: int, tac: float | Mapping[str, float] | None) -> Iterator[str]:
        """Yield a caution if a TAC that is given without its year does not seem to go with the data."""
        if not (isinstance(tac, float) and tac):
            return
        if any(x.get("tac") == tac for x in self.before(year)[:1]):
            yield f"tac is the same as on the last sheet. Check that it is the TAC for {year - 1}."
        others = (x for x, *_ in self.sheets.values() if x["year"] == year)
        if old := next((x["tac"] for x in others if x.get("tac") not in (None, tac)), None):
            yield (
                f"The advice is for {year}, but previous has a sheet for that year already, with a TAC of "
                f"{old:,.10g}. If the new tac is for {year}, the catch data have not been brought up to date."
            )


def _records_in(path: Path) -> list[JsonObject]:
    """Return the records in a summary, which has none unless `advice` wrote it."""
    with result_base.reading(path):
        summary = json.loads(text.read_bytes(path))
        if not isinstance(summary, dict) or summary.get("command") != "advice":
            return []
        if summary["format"] != FORMAT:
            raise InputError(
                f"{path}: its format is {summary['format']!r}, and this release reads {FORMAT}."
            )
        return [
            {**x, "year": int(x["year"]), "advice": x["advice"], "converged": bool(x["converged"])}
            for x in summary["assessments"]
        ]


def find(place: str | None, start: Path) -> EarlierAdvice:
    """Read the sheets in the place that `previous` names. A relative path begins at the folder `start`.

    A place that does not exist has none, as in the first year of a study.
    """
    if place is None:
        return EarlierAdvice()
    folder = start / place
    folder = (
        folder.parent
        if os.path.isfile(folder) and folder.name in (_SUMMARY, "report.html")
        else folder
    )
    if os.path.isfile(folder):
        raise InputError(f"advice.previous: {folder} is a file. Name the folder that advice wrote.")
    if os.path.isfile(folder / _SUMMARY):
        if not (records := _records_in(folder / _SUMMARY)):
            raise InputError(
                f"advice.previous: {folder} holds the output of another command than advice."
            )
        return EarlierAdvice(place, {folder / _SUMMARY: records})
    paths = (
        [x / _SUMMARY for x in contents(folder)[:_MOST_FOLDERS]] if os.path.isdir(folder) else []
    )
    sheets = {path: _records_in(path) for path in paths if os.path.isfile(path)}
    return EarlierAdvice(
        place, {path: records for path, records in sheets.items() if records}, os.path.isdir(folder)
    )
