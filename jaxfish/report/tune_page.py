"""Render report.html for a tuned rule."""

from functools import partial

from jaxfish.report import tune_plots
from jaxfish.report.page import encode_png, fill_template
from jaxfish.results.tuning import Tuning, headlines, risk_in_words


def render(tuning: Tuning) -> str:
    """Return the HTML page, with the parameters, their scores and the plots."""
    scores: dict[str, dict] = {}
    for row in tuning.scores.to_dict("records"):
        scores.setdefault(row["scenario"], {}).setdefault((row["metric"], row["stock"]), []).append(
            row
        )
    kinds = tune_plots.available(tuning)
    return fill_template(
        "tune.html",
        risk=risk_in_words(tuning),
        summary=tuning.summary,
        headlines=headlines(tuning),
        scores=scores,
        section={
            "images": {kind: encode_png(partial(tune_plots.draw, tuning, kind)) for kind in kinds}
        },
    )
