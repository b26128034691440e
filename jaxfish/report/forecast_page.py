"""report.html for a forecast."""

from functools import partial

from jaxfish.report import forecast_plots
from jaxfish.report.page import encoded, filled
from jaxfish.study.forecast.outcome import Forecast


def render(forecast: Forecast) -> str:
    """The table of catch options, their courses, and the Kobe matrix."""
    kinds = [*forecast_plots.KINDS][: 1 if forecast.kobe.empty else None]
    return filled(
        "forecast.html",
        summary=forecast.summary,
        options=forecast.options.to_dict("records"),
        relative=forecast.options["b_bmsy"].notna().any(),
        section={"images": {x: encoded(partial(forecast_plots.draw, forecast, x)) for x in kinds}},
    )
