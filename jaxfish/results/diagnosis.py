"""The result of `diagnose`, and how it is written to files and read back."""

import dataclasses
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfish.files import JsonObject
from jaxfish.results import result_base
from jaxfish.results.result import in_html, to_json

if TYPE_CHECKING:
    import pandas as pd

FORMAT, SUMMARY = 1, "diagnostics.json"
TABLES = "residuals", "series", "hindcast", "profiles", "jitter", "self_test", "influence"
FILES = (*(f"{name}.csv" for name in TABLES), SUMMARY)
_LABELS = "series", "kind", "check", "run", "quantity", "parameter", "source"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(result_base.ResultBase):
    """The diagnostics of a fit.

    Attributes:
        summary: The content of diagnostics.json.
        tables: The content of each CSV file, by its name without the suffix.
    """

    tables: "dict[str, pd.DataFrame]"

    @property
    def checks(self) -> "pd.DataFrame":
        """A table of each check's verdict, finding and advice."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.summary["checks"], orient="index").rename_axis("check")

    @property
    def mohn_rho(self) -> dict[str, float | None]:
        """Mohn's rho for each quantity: the mean relative difference of the peels from the full fit."""
        return dict(self.summary["mohn_rho"])

    def __repr__(self) -> str:
        lines = [headline(self), ""]
        for name, x in self.summary["checks"].items():
            advice = x["advice"] if x["verdict"] in ("warn", "fail") else ""
            verdict = x["verdict"].replace("not applicable", "n/a").upper()
            lines.append(f"{verdict:5} {name}: {x['finding']} {advice}".strip())
        return "\n".join([*lines, *(f"Note: {note}" for note in self._input_notes()[:20])])

    def _repr_html_(self) -> str:
        import pandas as pd

        with pd.option_context("display.max_colwidth", None):
            return in_html([headline(self)], self._input_notes(), self.checks.to_html())


def headline(diagnosis: Diagnosis) -> str:
    """Return the title with the number of checks that pass, warn and fail."""
    counts = Counter(x["verdict"] for x in diagnosis.summary["checks"].values())
    totals = ", ".join(f"{counts[x]} {x}" for x in ("pass", "warn", "fail"))
    return (
        f"{diagnosis.summary['title']}: {'' if diagnosis.converged else 'NOT CONVERGED; '}{totals}"
    )


def files(diagnosis: Diagnosis) -> dict[str, bytes]:
    """Return the content of the diagnosis's files, by file name."""
    tables = {f"{name}.csv": result_base.to_csv(x) for name, x in diagnosis.tables.items()}
    return tables | {SUMMARY: to_json(diagnosis.summary)}


def load(folder: Path, summary: JsonObject) -> Diagnosis:
    """Read a diagnosis back from its folder, given the content of its diagnostics.json."""
    paths = {name: folder / f"{name}.csv" for name in TABLES}
    return Diagnosis(
        summary, {k: result_base.read_csv(x, _LABELS) for k, x in paths.items() if x.exists()}
    )
