"""What `refpoints` returns, writes and reads back."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfish.files import JsonObject
from jaxfish.results import result_base
from jaxfish.results.result import in_html, to_json
from jaxfish.results.sheet import Section, ShownTable, shown_table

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
class ReferencePoints(result_base.ResultBase):
    """The ICES reference points of one stock.

    `converged` is false if the fit did not converge, or if FMSY or an end of its range has no estimate.

    Attributes:
        summary: The content of summary.json.
        tables: The unrounded content of each CSV file, by its name without the suffix.
    """

    tables: "dict[str, pd.DataFrame]"

    @property
    def estimates(self) -> "pd.DataFrame":
        """Each point's `estimate`, with its Monte Carlo error as `se` and the 95% limits of that error."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.summary["estimates"], orient="index", dtype=float)

    @property
    def advice(self) -> dict[str, float]:
        """The rounded points, as the keys of a study's table `advice`."""
        return dict(self.summary["advice"])

    def _printed(self) -> "list[tuple[ShownTable, pd.DataFrame]]":
        import pandas as pd

        printed = [x for x in shown_tables(self) if x.section.table in _PRINTED]
        rows = ([[cell.text for cell in row.cells] for row in x.rows] for x in printed)
        return [
            (x, pd.DataFrame(cells, columns=[cell.text for cell in x.header]))
            for x, cells in zip(printed, rows, strict=True)
        ]

    def __repr__(self) -> str:
        lines = [headline(self), *(f"- {problem}" for problem in self.problems[:20])]
        lines += [f"Note: {note}" for note in self.summary["notes"][:20]]
        for table, frame in self._printed():
            bases = frame.pop("Basis") if "Basis" in frame else [""] * len(frame)
            head, *rows = frame.set_index("Point").rename_axis(None).to_string().split("\n")
            rows = [f"{row}  {basis}".rstrip() for row, basis in zip(rows, bases, strict=True)]
            lines += ["", table.section.title, head, *rows, *table.footnotes]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        parts = [in_html([headline(self)], self.problems + self.summary["notes"], "")]
        for table, frame in self._printed():
            parts.append(
                in_html([table.section.title], table.footnotes, frame.to_html(index=False))
            )
        return "".join(parts)


def headline(result: ReferencePoints) -> str:
    """Return the title, with a warning if the points are not to be used."""
    verdict = "" if result.converged else f". {NOT_CONVERGED}"
    return f"{result.summary['title']}: reference points{verdict}"


def shown_tables(result: ReferencePoints) -> list[ShownTable]:
    """Return the tables of the report as they are shown, in their order."""
    sections = map(Section.from_record, result.summary["sections"])
    return [shown_table(x, result.tables[x.table], result.summary["decimals"]) for x in sections]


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
    stored = {name: texts for name, texts in summary["tables"].items() if name in TABLES}
    return ReferencePoints(
        summary,
        {name: result_base.read_with_text(folder / f"{name}.csv", x) for name, x in stored.items()},
    )
