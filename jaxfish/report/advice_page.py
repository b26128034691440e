"""The page report.html of `advice`, which is the advice sheet."""

from functools import partial

from jaxfish.report import advice_plots
from jaxfish.report.page import encode_png, fill_template
from jaxfish.results.advice import NOT_CONVERGED, Advice
from jaxfish.results.sheet_result import shown_tables


def render(advice: Advice) -> str:
    """Return the sheet, with the advice, the standard graphs, the tables and the retrospective pattern."""
    kinds = advice_plots.available(advice)
    return fill_template(
        "advice.html",
        summary=advice.summary,
        warning=NOT_CONVERGED,
        tables=shown_tables(advice),
        section={"images": {x: encode_png(partial(advice_plots.draw, advice, x)) for x in kinds}},
    )
