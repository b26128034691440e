"""Render report.html for a closed-loop simulation."""

import math
from functools import partial
from typing import TYPE_CHECKING, TypedDict

from jaxfish import lognormal
from jaxfish.files import JsonObject
from jaxfish.management import ices_risk
from jaxfish.management.metrics import METRICS
from jaxfish.population.proxies import joint_names, renamed
from jaxfish.report import mse_plots
from jaxfish.report.page import encode_png, fill_template
from jaxfish.results.evaluation import HEADLINE, Evaluation, headlines, point_names

if TYPE_CHECKING:
    import pandas as pd


MOST_SECTIONS = 12  # scenarios that are shown
_TITLES = {
    "b_bmsy_final": "Last B/BMSY",
    "p_below_limit": "Years below the limit",
    "relative_yield": "Relative yield",
    "gmry": "GMRY",
    "catch_variability": "Catch variability",
    "p_below_threshold": "Years below the threshold",
    "catch_loss": "Catch loss",
    "mean_rank": "Mean rank",
    "utility_neutral": "Neutral utility",
    "utility_averse": "Averse utility",
}


class _Cell(TypedDict):
    value: str
    error: str
    distinct: bool


def _cells(frame: "pd.DataFrame", shown: list[str]) -> dict[str, list[_Cell]]:
    """Return each procedure's table cells. A value is `distinct` if its 95% interval excludes zero."""
    cells: dict[str, list[_Cell]] = {}
    for name, rows in frame.groupby("procedure", sort=False):
        pairs = rows.set_index("metric").loc[shown, ["value", "mc_error"]].to_numpy().tolist()
        cells[name] = [
            {
                "value": _figure(x),
                "error": _figure(error),
                "distinct": abs(x) > lognormal.Z95 * error,
            }
            for x, error in pairs
        ]
    return cells


def _figure(x: float) -> str:
    if not math.isfinite(x):
        return "n/a"
    return f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3f}".replace("-0.000", "0.000")


def _title(metric: str, summary: JsonObject) -> str:
    """Return a metric's heading. One of ICES's risks is followed by any period, as in "Prob3 (1-5)"."""
    name, *period = metric.split("_")
    if "blim" in summary and name in ices_risk.MEANINGS:
        return name.capitalize() + (f" ({'-'.join(period)})" if period else "")
    return _TITLES.get(metric, metric)


def render(evaluation: Evaluation) -> str:
    """Return the HTML page, with each scenario's metrics, paired differences and plots."""
    summary, run = evaluation.summary, evaluation.trajectories
    shown = [*HEADLINE, *(name for name in summary["metrics"] if name not in METRICS)]
    several, sections = run.sizes["stock"] > 1, []
    frames = {"metrics": evaluation.overall, "differences": evaluation.differences(overall=True)}
    whole = mse_plots.of_all_stocks(evaluation)
    kinds = [*whole] if several else [*mse_plots.PLOTS, *whole.keys() & {"ranks"}]
    for scenario in run.scenario.to_numpy().tolist()[:MOST_SECTIONS]:
        draw = partial(mse_plots.draw, evaluation, scenario=scenario, stock=None)
        by_stock = evaluation.metrics.query("scenario == @scenario").groupby("stock", sort=False)
        sections.append(
            {
                "title": scenario,
                "points": point_names(evaluation, scenario),
                "counts": summary["scenarios"][scenario]["procedures"],
                "images": {kind: encode_png(partial(draw, kind)) for kind in kinds},
                "stocks": {name: _cells(x, shown) for name, x in by_stock if several},
            }
            | {name: _cells(x[x["scenario"] == scenario], shown) for name, x in frames.items()}
        )
    names = joint_names(point_names(evaluation, name) for name in summary["scenarios"])
    return fill_template(
        "mse.html",
        summary=summary,
        headlines=headlines(evaluation),
        columns=[renamed(_title(name, summary), names) for name in shown],
        sections=sections,
        left_out=run.sizes["scenario"] - len(sections),
        most=mse_plots.MOST_PROCEDURES,
    )
