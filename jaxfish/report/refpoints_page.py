"""The page report.html of `refpoints`."""

from functools import partial

from jaxfish.report import refpoints_plots
from jaxfish.report.page import encode_png, fill_template
from jaxfish.results.refpoints import NOT_CONVERGED, ReferencePoints, advice_text
from jaxfish.results.sheet_result import shown_tables


def render(result: ReferencePoints) -> str:
    """Return the page, with the points, the choice of Blim and the long-term curves."""
    kinds = refpoints_plots.available(result)
    return fill_template(
        "refpoints.html",
        summary=result.summary,
        warning=NOT_CONVERGED,
        tables={x.section.table: x for x in shown_tables(result)},
        advice=advice_text(result),
        section={
            "images": {x: encode_png(partial(refpoints_plots.draw, result, x)) for x in kinds}
        },
    )
