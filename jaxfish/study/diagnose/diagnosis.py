"""What `diagnose` returns, writes and reads back."""

import dataclasses
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxfish.study import framed
from jaxfish.study.result import in_html, to_json

if TYPE_CHECKING:
    import pandas as pd

FORMAT, SUMMARY = 1, "diagnostics.json"
TABLES = "residuals", "series", "hindcast", "profiles", "jitter", "self_test", "influence"
FILES = (*(f"{name}.csv" for name in TABLES), SUMMARY)
_LABELS = "series", "kind", "check", "run", "quantity", "parameter", "source"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(framed.Summarised):
    """The checks of a fit. `summary` is diagnostics.json, and `tables` has each CSV file by its name."""

    tables: "dict[str, pd.DataFrame]"

    @property
    def checks(self) -> "pd.DataFrame":
        """The checklist: verdict, finding and advice, by check."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.summary["checks"], orient="index").rename_axis("check")

    @property
    def mohn_rho(self) -> dict[str, float | None]:
        """By quantity."""
        return dict(self.summary["mohn_rho"])

    def __repr__(self) -> str:
        lines = [headline(self), ""]
        for name, x in self.summary["checks"].items():
            advice = x["advice"] * (x["verdict"] in ("warn", "fail"))
            verdict = x["verdict"].replace("not applicable", "n/a").upper()
            lines.append(f"{verdict:5} {name}: {x['finding']} {advice}".strip())
        return "\n".join([*lines, *(f"Note: {note}" for note in self._input_notes()[:20])])

    def _repr_html_(self) -> str:
        import pandas as pd

        with pd.option_context("display.max_colwidth", None):
            return in_html([headline(self)], self._input_notes(), self.checks.to_html())


def headline(diagnosis: Diagnosis) -> str:
    """The title with the count of each verdict."""
    counts = Counter(x["verdict"] for x in diagnosis.summary["checks"].values())
    tally = ", ".join(f"{counts[x]} {x}" for x in ("pass", "warn", "fail"))
    return (
        f"{diagnosis.summary['title']}: {'' if diagnosis.converged else 'NOT CONVERGED; '}{tally}"
    )


def files(diagnosis: Diagnosis) -> dict[str, bytes]:
    """The diagnosis's own files, by name."""
    tables = {f"{name}.csv": framed.to_csv(x) for name, x in diagnosis.tables.items()}
    return tables | {SUMMARY: to_json(diagnosis.summary)}


def load(folder: Path, summary: dict[str, Any]) -> Diagnosis:
    """Read back the folder that has this summary."""
    paths = {name: folder / f"{name}.csv" for name in TABLES}
    return Diagnosis(
        summary, {k: framed.read_csv(x, _LABELS) for k, x in paths.items() if x.exists()}
    )
