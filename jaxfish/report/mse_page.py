"""report.html for a closed loop."""

import math
from functools import partial
from itertools import islice, product
from typing import Any

from jaxfish.management.metrics import METRICS
from jaxfish.report import mse_plots
from jaxfish.report.page import encoded, filled
from jaxfish.study.mse.evaluation import HEADLINE, Evaluation, headlines

MOST_SECTIONS = 12  # scenarios and stocks that are shown
_TITLES = {
    "b_bmsy_final": "Last B/BMSY",
    "p_below_limit": "Years below the limit",
    "relative_yield": "Relative yield",
    "gmry": "GMRY",
    "catch_variability": "Catch variability",
}


def _cells(frame: Any, shown: list[str]) -> dict[str, list[dict[str, Any]]]:
    """By procedure. A value is `distinct` if its 95% interval leaves out zero."""
    found: dict[str, list[dict[str, Any]]] = {}
    for name, rows in frame.groupby("procedure", sort=False):
        pairs = rows.set_index("metric").loc[shown, ["value", "mc_error"]].to_numpy().tolist()
        found[name] = [
            {"value": _figure(x), "error": _figure(error), "distinct": abs(x) > 1.96 * error}
            for x, error in pairs
        ]
    return found


def _figure(x: float) -> str:
    if not math.isfinite(x):
        return "n/a"
    return f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3f}".replace("-0.000", "0.000")


def render(evaluation: Evaluation) -> str:
    """The page: for each scenario, the metrics, the paired differences and the plots."""
    summary, run = evaluation.summary, evaluation.trajectories
    shown = [*HEADLINE, *(name for name in summary["metrics"] if name not in METRICS)]
    frames = {"metrics": evaluation.metrics, "differences": evaluation.differences()}
    pairs, sections = [*product(*(run[x].to_numpy().tolist() for x in ("scenario", "stock")))], []
    for scenario, stock in islice(pairs, MOST_SECTIONS):
        draw = partial(mse_plots.draw, evaluation, scenario=scenario, stock=stock)
        sections.append(
            {
                "title": scenario + f": {stock}" * (run.sizes["stock"] > 1),
                "counts": summary["scenarios"][scenario]["procedures"],
                "images": {kind: encoded(partial(draw, kind)) for kind in mse_plots.PLOTS},
            }
            | {
                name: _cells(x[(x["scenario"] == scenario) & (x["stock"] == stock)], shown)
                for name, x in frames.items()
            }
        )
    return filled(
        "mse.html",
        summary=summary,
        headlines=headlines(evaluation),
        columns=[_TITLES.get(name, name) for name in shown],
        sections=sections,
        left_out=len(pairs) - len(sections),
        most=mse_plots.MOST_PROCEDURES,
    )
