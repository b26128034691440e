"""Render report.html for a fit's diagnostics."""

from functools import partial

from jaxfish.report import diagnose_plots
from jaxfish.report.page import encode_png, fill_template
from jaxfish.results.diagnosis import Diagnosis, headline


def render(diagnosis: Diagnosis) -> str:
    """Return the HTML page, with the checklist and then a plot for each check."""
    images = {
        x: encode_png(partial(diagnose_plots.draw, diagnosis, x))
        for x in diagnose_plots.available(diagnosis)
    }
    totals = headline(diagnosis).rpartition(": ")[2]
    return fill_template(
        "diagnose.html", summary=diagnosis.summary, tally=totals, section={"images": images}
    )
