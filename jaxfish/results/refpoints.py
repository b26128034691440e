"""What `refpoints` returns, writes and reads back."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfish.files import JsonObject
from jaxfish.results import result_base
from jaxfish.results.result import in_html, to_json
from jaxfish.results.sheet_result import (
    SheetResult,
    printed_tables,
    read_tables,
    tables_in_html,
)

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
TABLES = (
    *("points", "comparison", "candidates", "details", "curve_fits", "assumptions"),
    *("pairs", "recruitment", "curves"),
)
ADVICE = "advice.toml"
FILES = (*(f"{name}.csv" for name in TABLES), ADVICE, "summary.json")
NOT_CONVERGED = "NOT CONVERGED. Do not use these points for advice."
_PRINTED = "points", "comparison"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ReferencePoints(SheetResult):
    """The ICES reference points of one stock.

    `converged` is false if the fit did not converge, or if FMSY or an end of its range has no estimate.

    Attributes:
        summary: The content of summary.json.
        tables: The unrounded content of each CSV file, by its name without the suffix.
    """

    @property
    def estimates(self) -> "pd.DataFrame":
        """Each point's `estimate`, with its Monte Carlo error as `se` and the 95% limits of that error."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.summary["estimates"], orient="index", dtype=float)

    @property
    def advice(self) -> dict[str, float]:
        """The rounded points, as the keys of a study's table `advice`."""
        return dict(self.summary["advice"])

    def __repr__(self) -> str:
        lines = [headline(self), *(f"- {problem}" for problem in self.problems[:20])]
        lines += [f"Note: {note}" for note in self.summary["notes"][:20]]
        for table, frame in printed_tables(self, _PRINTED):
            bases = frame.pop("Basis") if "Basis" in frame else [""] * len(frame)
            head, *rows = frame.set_index("Point").rename_axis(None).to_string().split("\n")
            rows = [f"{row}  {basis}".rstrip() for row, basis in zip(rows, bases, strict=True)]
            lines += ["", table.section.title, head, *rows, *table.footnotes]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        opening = in_html([headline(self)], self.problems + self.summary["notes"], "")
        return opening + tables_in_html(self, _PRINTED)


def headline(result: ReferencePoints) -> str:
    """Return the title, with a warning if the points are not to be used."""
    verdict = "" if result.converged else f". {NOT_CONVERGED}"
    return f"{result.summary['title']}: reference points{verdict}"


def advice_text(result: ReferencePoints) -> str:
    """Return the table `advice` for a study file. Points that are not to be used are only comments."""
    lines = [f"{name} = {value:.12g}" for name, value in result.advice.items()]
    if not result.converged:
        lines = [f"# {line}" for line in (NOT_CONVERGED, *lines)]
    return "\n".join(["[advice]", *lines, *(f"# {x}" for x in result.summary["left_out"]), ""])


def files(result: ReferencePoints) -> dict[str, bytes]:
    """Return the content of the result's files, by file name."""
    contents = {f"{name}.csv": result_base.to_csv(x) for name, x in result.tables.items()}
    return contents | {
        ADVICE: advice_text(result).encode(),
        "summary.json": to_json(result.summary),
    }


def load(folder: Path, summary: JsonObject) -> ReferencePoints:
    """Read the result back from its folder, given the content of its summary.json."""
    return ReferencePoints(summary, read_tables(folder, summary, TABLES))
