"""The result of `variants` and `compare`, and how it is written to files and read back."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfish.files import JsonObject
from jaxfish.results import result_base
from jaxfish.results.result import in_html, to_json

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
FILES = "table.csv", "series.csv", "summary.json"
TABLE = ["variant", "section", "quantity", "estimate", "lower", "upper", "converged"]
SERIES = ["variant", "quantity", "stock", "year", "estimate", "lower", "upper", "converged"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(result_base.ResultBase):
    """A comparison of a study's variants or of saved fits.

    `table` and `series` are the content of table.csv and series.csv.
    """

    table: "pd.DataFrame"
    series: "pd.DataFrame"

    @property
    def estimates(self) -> "pd.DataFrame":
        """The table's estimates, with a row for each quantity and a column for each variant."""
        wide = self.table.pivot(index="quantity", columns="variant", values="estimate")
        return wide.loc[self.table["quantity"].unique(), [*self.summary["variants"]]]

    def _shown(self) -> "pd.DataFrame":
        """Return a row for each variant, with its objective, any AIC or LOO, and its last year's values."""
        rows = self.table[
            (self.table["section"] == "last year")
            | self.table["quantity"].isin(["objective", "AIC", "LOO"])
        ]
        shown = self.estimates.loc[rows["quantity"].unique()[:7]].T.rename_axis(columns=None)
        return shown.assign(converged=[x["converged"] for x in self.summary["variants"].values()])

    def _cautions(self) -> list[str]:
        variants = self.summary["variants"].items()
        unlike = [] if self.summary.get("comparable", True) else self.summary["notes"][:1]
        return unlike + [
            f"{name}: {line}"
            for name, x in variants
            if not x["converged"]
            for line in x["problems"]
        ]

    def _warning(self) -> str:
        failed = [name for name, x in self.summary["variants"].items() if not x["converged"]]
        return f"These did not converge: {', '.join(failed)}."

    def __repr__(self) -> str:
        lines = [headline(self), *(f"- {line}" for line in self._cautions()[:20]), ""]
        return "\n".join([*lines, self._shown().to_string(float_format="{:.5g}".format, na_rep="")])

    def _repr_html_(self) -> str:
        table = self._shown().to_html(float_format="{:.5g}".format, na_rep="")
        return in_html([headline(self)], self._cautions(), table)


def last_shared_year(years: Iterable[Iterable[float]]) -> int | None:
    """Return the last year that all of these series have, or None if they have none in common."""
    return max(set.intersection(*({*map(int, x)} for x in years)), default=None)


def headline(comparison: Comparison) -> str:
    """Return the title with the number of variants that converged, or that did not."""
    variants = comparison.summary["variants"].values()
    count = sum(x["converged"] == comparison.converged for x in variants)
    verdict = "converged" if comparison.converged else "NOT CONVERGED"
    return f"{comparison.summary['title']}: {verdict} ({count} of {len(variants)} variants)"


def files(comparison: Comparison) -> dict[str, bytes]:
    """Return the content of the comparison's files, by file name."""
    tables = map(result_base.to_csv, (comparison.table, comparison.series))
    return dict(zip(FILES, (*tables, to_json(comparison.summary)), strict=True))


def load(folder: Path, summary: JsonObject) -> Comparison:
    """Read a comparison back from its folder, given the content of its summary.json."""
    labels = "variant", "section", "quantity", "stock"
    return Comparison(summary, *(result_base.read_csv(folder / name, labels) for name in FILES[:2]))
