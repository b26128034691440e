"""What `forecast` returns, writes and reads back."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxfish.study import framed
from jaxfish.study.result import in_html, to_json

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
FILES = "options.csv", "series.csv", "kobe.csv", "summary.json"
_SHOWN = "catch", "f", "f_fmsy", "biomass", "b_bmsy", "p_below_bmsy", "p_below_limit"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast(framed.Summarised):
    """Catch options. `options`, `series` and `kobe` are the content of those CSV files."""

    options: "pd.DataFrame"
    series: "pd.DataFrame"
    kobe: "pd.DataFrame"

    def _shown(self) -> "pd.DataFrame":
        return self.options.set_index("option").filter(_SHOWN).dropna(axis=1, how="all")

    def __repr__(self) -> str:
        lines = [*headlines(self), *(f"- {problem}" for problem in self.problems[:20])]
        lines += [f"Note: {note}" for note in self._input_notes()[:20]]
        return "\n".join([*lines, "", self._shown().to_string(float_format=_number)])

    def _repr_html_(self) -> str:
        return in_html(
            headlines(self),
            self.problems + self._input_notes(),
            self._shown().to_html(float_format=_number),
        )


def _number(x: float) -> str:
    return f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.3g}"


def headlines(forecast: Forecast) -> list[str]:
    """The title with the verdict, and what the table's years are."""
    title, year = forecast.summary["title"], forecast.summary["year"]
    proxy = forecast.summary["proxy"]
    verdict = "" if forecast.converged else ", from a fit that did NOT CONVERGE"
    return [
        f"{title}: catch options for {year}{verdict}",
        f"Medians of the catch and F in {year}, and of the stock in {year + 1}. {proxy}".strip(),
    ]


def files(forecast: Forecast) -> dict[str, bytes]:
    """The forecast's own files, by name."""
    tables = map(framed.to_csv, (forecast.options, forecast.series, forecast.kobe))
    return dict(zip(FILES, (*tables, to_json(forecast.summary)), strict=True))


def load(folder: Path, summary: dict[str, Any]) -> Forecast:
    """Read back the folder that has this summary."""
    return Forecast(
        summary, *(framed.read_csv(folder / x, ("option", "quantity")) for x in FILES[:3])
    )
