"""Render report.html for a fit, as one self-contained page that a manager could read."""

import base64
import warnings
from collections.abc import Callable
from functools import partial

import jinja2

from jaxfish import __version__
from jaxfish.assessments.catalogue import MODELS
from jaxfish.data import inventory
from jaxfish.files import JsonObject
from jaxfish.report import plots
from jaxfish.report.shrinkage import shrinkage
from jaxfish.report.style import Plot
from jaxfish.report.view import View, number
from jaxfish.results.result import Result
from jaxfish.results.status import percent

MOST_STOCKS = 12  # shown in full; the table at the top lists up to MOST_ROWS
MOST_ROWS = 200


def encode_png(draw: Callable[[], Plot]) -> str:
    """Draw a plot and return it as a base64 PNG, for embedding in a page."""
    with warnings.catch_warnings():
        # The page's text still shows a name that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return base64.b64encode(draw()._repr_png_()).decode()


def _section(view: View) -> dict[str, object]:
    meanings = dict(view.spec.descriptions if view.spec else {})
    meanings |= view.record.get("descriptions", {})
    rows = [
        estimate
        | {
            "name": name,
            "meaning": meanings.pop(name.partition("[")[0], ""),
            "fixed": name in view.record["fixed"],
            "mixing": view.record.get("sampler", {}).get("mixing", {}).get(name),
        }
        for name, estimate in view.shown_estimates.items()
    ]
    images = {kind: encode_png(partial(plots.draw, view, kind)) for kind in plots.available(view)}
    return {"view": view, "rows": rows, "images": images}


def _shared(result: Result) -> dict[str, object] | None:
    if (hierarchy := result.summary.get("hierarchy")) is None:
        return None
    meanings = {
        "median": "Median of these stocks",
        "factor": "This group's median, over the wider one",
        "sd": "SD of the log at this level",
    }
    rows = [
        result.summary["estimates"][name]
        | {
            "name": name,
            "meaning": meanings.pop(name.partition("[")[0].rpartition("_")[2], ""),
            "fixed": name in hierarchy["fixed"],
            "prior": hierarchy["priors"].get(name),
        }
        for name in hierarchy["reported"][:MOST_ROWS]
    ]
    return {"rows": rows, "images": {"shrinkage": encode_png(partial(shrinkage, result))}}


def _input(summary: JsonObject) -> dict[str, object]:
    """Return what a page shows of the inventory. Results of earlier releases have none."""
    entries = inventory.from_summary(summary)
    rows = [
        {
            "source": entry.source,
            "part": inventory.part_in_words(entry),
            "status": inventory.STATUS_LABELS[entry.status],
            "detail": entry.detail,
            "warning": entry.warning,
        }
        for entry in inventory.grouped(entries)
    ]
    warned = inventory.warnings(entries)
    return {
        "input_rows": rows,
        "input_warnings": warned,
        "fitted_series": inventory.fitted_series(entries),
        "other_notes": [note for note in summary.get("notes", ()) if note not in warned[:30]],
    }


def fill_template(template: str, *, summary: JsonObject, **content: object) -> str:
    """Fill in a template and return the HTML, with all its text escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxfish.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    environment.filters["percent"] = percent
    context = content | _input(summary) | {"summary": summary, "version": __version__}
    return environment.get_template(template).render(context)


def render(result: Result) -> str:
    """Return a fit's HTML page. Failed fits come first, so that the limit on stocks hides none."""
    stocks = sorted(result.summary["stocks"].items(), key=lambda item: item[1]["converged"])
    spec = MODELS.get(result.summary["model"])
    return fill_template(
        "report.html",
        summary=result.summary,
        measures=spec.measures if spec else "",
        shared=_shared(result),
        stocks=stocks[:MOST_ROWS],
        sections=[_section(View.of(result, name)) for name, _ in stocks[:MOST_STOCKS]],
    )
