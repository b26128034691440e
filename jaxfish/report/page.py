"""report.html: one self-contained page that a manager could read."""

import base64
import warnings
from typing import Any

import jinja2

from jaxfish import __version__
from jaxfish.report import plots
from jaxfish.report.view import View, number
from jaxfish.study.result import Result

MOST_STOCKS = 12  # shown in full; the table at the top lists up to MOST_ROWS
MOST_ROWS = 200
_MEANINGS = {
    "MSY": "Maximum sustainable yield, per year",
    "BMSY": "Biomass that gives MSY",
    "FMSY": "Fishing pressure that gives MSY",
    "K": "Unfished biomass",
    "r": "Growth rate, per year",
    "shape": "Shape of the production curve: 2 is Schaefer, 1 is Fox",
    "initial_depletion": "Expected first biomass, as a share of K",
    "process_sd": "Yearly variation in log biomass",
    "q": "Index per unit of biomass",
    "extra_sd": "Error in the log index, beyond any given CV",
}


def _image(view: View, kind: str) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text has the name
        return base64.b64encode(plots.draw(view, kind)._repr_png_()).decode()


def _section(view: View) -> dict[str, Any]:
    meanings = _MEANINGS if view.model == "production" else {}
    rows = [
        estimate
        | {
            "name": name,
            "meaning": meanings.get(name.partition("[")[0], ""),
            "fixed": name in view.record["fixed"],
        }
        for name, estimate in view.estimates.items()
    ]
    images = {kind: _image(view, kind) for kind in plots.available(view)}
    return {"view": view, "rows": rows, "images": images}


def render(result: Result) -> str:
    """The page. Failed fits come first, so that none hides past the limit on stocks."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxfish.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    stocks = sorted(result.summary["stocks"].items(), key=lambda item: item[1]["converged"])
    return environment.get_template("report.html").render(
        summary=result.summary,
        stocks=stocks[:MOST_ROWS],
        sections=[_section(View.of(result, name)) for name, _ in stocks[:MOST_STOCKS]],
        version=__version__,
    )
