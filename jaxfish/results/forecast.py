"""What `forecast` returns, writes and reads back."""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

from jaxfish.files import JsonObject
from jaxfish.results import result_base
from jaxfish.results.result import in_html, to_json
from jaxfish.results.status import StatusBasis

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
FILES = "options.csv", "series.csv", "kobe.csv", "assumptions.csv", "summary.json"
SCENARIOS_FILE = "scenarios.csv"
ASSUMPTION_COLUMNS = (
    "assumption",
    "value",
    "past_median",
    "past_lowest",
    "past_highest",
    "past_years",
    "basis",
    "caution",
)
OPTION_DETAILS = {"landings": "Landings", "discards": "Discards", "landed_f": "Landed F"}
"""The further columns that a table of options may have for the year of the advice, with their titles."""
_SCENARIOS = "SPiCT's management scenarios: the catch in the period, and the stock at its end"
_TEXT_COLUMNS = (
    "option",
    "quantity",
    "scenario",
    "remark",
    "assumption",
    "past_years",
    "basis",
    "caution",
)


class AssumptionRow(TypedDict):
    """A row of assumptions.csv. The past values are NaN, and `past_years` is empty, if the fit has none."""

    assumption: str
    value: float
    past_median: float
    past_lowest: float
    past_highest: float
    past_years: str
    basis: str
    caution: str


def _no_assumptions() -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(columns=ASSUMPTION_COLUMNS)


def _no_scenarios() -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame()


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast(result_base.ResultBase):
    """The catch options of one stock.

    Attributes:
        options: One row for each option, with its catch in the year of the advice and what that leaves.
        series: The median and 95% interval of each quantity, by option and year.
        kobe: The Kobe strategy matrix, by constant catch and year.
        assumptions: What the forecast assumes, beside the same quantities in the fit.
        scenarios: One row for each of SPiCT's management scenarios, if the forecast has any.
    """

    options: "pd.DataFrame"
    series: "pd.DataFrame"
    kobe: "pd.DataFrame"
    assumptions: "pd.DataFrame" = dataclasses.field(default_factory=_no_assumptions)
    scenarios: "pd.DataFrame" = dataclasses.field(default_factory=_no_scenarios)

    def _shown(self) -> "pd.DataFrame":
        basis, options = stored_status_basis(self), shown_options(self).set_index("option")
        columns = ["catch", "f", *OPTION_DETAILS, basis.fishing, "biomass", basis.stock]
        columns += [f"p_below_{basis.stock.removeprefix('b_')}", "p_below_limit"]
        if "target_met" in options and not options["target_met"].all():
            columns.append("target_met")
        return options.filter(columns).dropna(axis=1, how="all")

    def _shown_scenarios(self) -> "pd.DataFrame":
        shown = self.scenarios.set_index("scenario")[["catch", "biomass", "b_bmsy", "f_fmsy"]]
        return shown.assign(period=scenario_periods(self))

    def _assumed(self) -> list[str]:
        """Return a line for each assumption, with its value beside that of the past."""
        lines = []
        for row in self.assumptions.to_dict("records"):
            if math.isnan(row["value"]):
                lines.append(f"{row['assumption']}: {row['basis']}")
                continue
            line = f"{row['assumption']}: {number(row['value'])}"
            if not math.isnan(row["past_median"]):
                line += f" ({past_in_words(row)})"
            lines.append(line)
        return lines

    def __repr__(self) -> str:
        lines = [*headlines(self), *(f"- {problem}" for problem in self.problems[:20])]
        lines += [f"Note: {note}" for note in self._input_notes()[:20]]
        lines += ["", self._shown().to_string(float_format=number, na_rep="n/a")]
        if not self.scenarios.empty:
            lines += ["", _SCENARIOS, self._shown_scenarios().to_string(float_format=number)]
        if assumed := self._assumed():
            lines += ["", "Assumptions", *(f"  {line}" for line in assumed)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        table = self._shown().to_html(float_format=number, na_rep="n/a")
        page = in_html(headlines(self), self.problems + self._input_notes(), table)
        if not self.scenarios.empty:
            page += in_html([_SCENARIOS], [], self._shown_scenarios().to_html(float_format=number))
        assumed = self._assumed()
        return page + in_html(["Assumptions"], assumed, "") if assumed else page


def number(x: float) -> str:
    """Return a number in three significant figures, or as a whole number if it is larger."""
    return f"{x:,.0f}" if abs(x) >= 999.5 else f"{x:.3g}"


def past_in_words(row: AssumptionRow) -> str:
    """Return the past values of an assumption's row, such as "0.2 to 0.4 in 2015-2024"."""
    lowest, highest = number(row["past_lowest"]), number(row["past_highest"])
    values = lowest if lowest == highest else f"{lowest} to {highest}"
    return f"{values} in {row['past_years']}"


def stored_status_basis(forecast: Forecast) -> StatusBasis:
    """Return the names of the reference points that the forecast is judged by, and of its ratios."""
    stored = forecast.summary.get("status_basis")
    return StatusBasis(**stored) if stored else StatusBasis("b_bmsy", "f_fmsy", "BMSY", "FMSY")


def shown_options(forecast: Forecast) -> "pd.DataFrame":
    """Return the options that are printed and drawn. The files also have the others."""
    return forecast.options[~forecast.options["option"].isin(forecast.summary.get("not_shown", ()))]


def scenario_periods(forecast: Forecast) -> list[str]:
    """Return each management scenario's period in words, with any other time at which it is judged."""
    return [
        f"{x['start']:g} to {x['end']:g}"
        + ("" if x["evaluation"] == x["end"] else f", stock in {x['evaluation']:g}")
        for x in forecast.scenarios.to_dict("records")
    ]


def headlines(forecast: Forecast) -> list[str]:
    """Return the title with the verdict, and a line that says which years the table shows."""
    title, year = forecast.summary["title"], forecast.summary["year"]
    verdict = "" if forecast.converged else ", from a fit that did NOT CONVERGE"
    values = "Deterministic values" if forecast.summary.get("deterministic") else "Medians"
    return [
        f"{title}: catch options for {year}{verdict}",
        f"{values} of the catch and F in {year}, and of the stock in {year + 1}. "
        f"{forecast.summary['proxy']}".strip(),
    ]


def files(forecast: Forecast) -> dict[str, bytes]:
    """Return the forecast's own files, by name."""
    tables = forecast.options, forecast.series, forecast.kobe, forecast.assumptions
    contents = *map(result_base.to_csv, tables), to_json(forecast.summary)
    by_name = dict(zip(FILES, contents, strict=True))
    if not forecast.scenarios.empty:
        by_name[SCENARIOS_FILE] = result_base.to_csv(forecast.scenarios)
    return by_name


def load(folder: Path, summary: JsonObject) -> Forecast:
    """Read back the folder that has this summary. The first release wrote no table of assumptions."""
    names: tuple[str, ...] = FILES[:4] if "status_basis" in summary else FILES[:3]
    if summary.get("scenarios"):
        names = *names, SCENARIOS_FILE
    return Forecast(
        summary, *(result_base.read_with_text(folder / name, _TEXT_COLUMNS) for name in names)
    )
