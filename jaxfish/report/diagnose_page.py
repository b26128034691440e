"""report.html for a fit's checks."""

from functools import partial

from jaxfish.report import diagnose_plots
from jaxfish.report.page import encoded, filled
from jaxfish.study.diagnose.diagnosis import Diagnosis, headline


def render(diagnosis: Diagnosis) -> str:
    """The checklist, and then a plot for each check."""
    images = {
        x: encoded(partial(diagnose_plots.draw, diagnosis, x))
        for x in diagnose_plots.available(diagnosis)
    }
    tally = headline(diagnosis).rpartition(": ")[2]
    return filled(
        "diagnose.html", summary=diagnosis.summary, tally=tally, section={"images": images}
    )
