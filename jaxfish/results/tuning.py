"""The result of `tune`, and how it is written to files and read back."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfish.files import JsonObject
from jaxfish.management import ices_risk
from jaxfish.results import result_base
from jaxfish.results.result import in_html, to_json
from jaxfish.settings.common import Keys

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
ALL = "all"  # The label for the weighted mean of the scenarios, or for all stocks together.
_TABLES = "scores", "surface", "search", "decisions"
FILES = *(f"{name}.csv" for name in _TABLES), "summary.json"
_LABELS = "scenario", "rule", "stock", "metric"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuning(result_base.ResultBase):
    """A rule's best parameters, and their performance in replicates that had no part in finding them.

    `summary` is the content of summary.json, and each DataFrame is that of the CSV file of the same name.
    `converged` is false if the rule breaks its risk limit, or if the search or the operating model
    failed.
    """

    scores: "pd.DataFrame"
    surface: "pd.DataFrame"
    search: "pd.DataFrame"
    decisions: "pd.DataFrame"

    @property
    def rule(self) -> Keys:
        """The tuned rule as a procedure's `rule` for `mse` or, for a rule of your own, its tuned keywords."""
        return dict(self.summary["rule"])

    @property
    def parameters(self) -> "pd.DataFrame":
        """A table with a row for each parameter, and the columns tuned, given, lower and upper."""
        import pandas as pd

        return pd.DataFrame(self.summary["parameters"], dtype=float).T

    def _shown(self) -> list["pd.DataFrame"]:
        rows = self.scores[self.scores["scenario"] == ALL].set_index(["metric", "stock", "rule"])
        return [self.parameters, rows[["value", "mc_error"]]]

    def __repr__(self) -> str:
        remarks = [f"- {line}" for line in (self.problems + self.summary["notes"])[:20]]
        tables = (x.to_string(max_rows=60, float_format="{:.5g}".format) for x in self._shown())
        return "\n\n".join(["\n".join([*headlines(self), *remarks]), *tables])

    def _repr_html_(self) -> str:
        tables = (x.to_html(max_rows=60, float_format="{:.5g}".format) for x in self._shown())
        return in_html(headlines(self), self.problems + self.summary["notes"], "".join(tables))


def limit_in_words(tuning: Tuning) -> str:
    """Return the limit on biomass with the name of its reference point, such as "0.5 BMSY"."""
    return f"{tuning.summary['limit']:g} {tuning.summary.get('reference_points', ['BMSY'])[0]}"


def risk_in_words(tuning: Tuning) -> str:
    """Return what the tuning's risk is, such as "the share of years below 0.5 BMSY"."""
    run = tuning.summary
    when = ", in years {} to {}".format(*run["risk_years"]) if "risk_years" in run else ""
    if "blim" in run:
        return f"{ices_risk.MEANINGS[run['risk_measure']]} ({run['blim']:,.7g}){when}"
    return f"the share of years below {limit_in_words(tuning)}{when}"


def headlines(tuning: Tuning) -> list[str]:
    """Return lines that give the title, the aim of the tuning and how the rule was scored."""
    run = tuning.summary
    verdict = "" if tuning.converged else "NOT CONVERGED, "
    over = f" over {len(run['weights'])} operating models" if len(run["weights"]) > 1 else ""
    aim = {"own": "your own utility"}.get(
        run["preference"], f"the risk-{run['preference']} utility"
    )
    if run["risk"] and run.keys() & {"blim", "risk_years"}:
        over += (
            f", with a risk of at most {100 * run['risk']:g}%. The risk is {risk_in_words(tuning)}"
        )
    elif run["risk"]:
        over += f", with each stock below {limit_in_words(tuning)} in at most {100 * run['risk']:g}% of years"
    return [
        f"{run['title']}: {verdict}the rule of {run['procedure']}",
        f"It was tuned for {aim}{over}.",
        f"The exact rule was scored in {run['replicates']:,} unseen replicates of {run['years']} years.",
    ]


def files(tuning: Tuning) -> dict[str, bytes]:
    """Return the content of the tuning's files, by file name."""
    frames = (getattr(tuning, name) for name in _TABLES)
    marked = (x if tuning.converged else x.assign(converged=False) for x in frames)
    tables = map(result_base.to_csv, marked)
    return dict(zip(FILES, (*tables, to_json(tuning.summary)), strict=True))


def load(folder: Path, summary: JsonObject) -> Tuning:
    """Read a tuning back from its folder, given the content of its summary.json."""
    frames = (result_base.read_csv(folder / f"{name}.csv", _LABELS) for name in _TABLES)
    return Tuning(summary, *(x.drop(columns="converged", errors="ignore") for x in frames))
