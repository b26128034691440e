"""The page report.html of a forecast."""

from functools import partial

from jaxfish.report import forecast_plots
from jaxfish.report.page import encode_png, fill_template
from jaxfish.results.forecast import (
    OPTION_DETAILS,
    Forecast,
    scenario_periods,
    shown_options,
    stored_status_basis,
)


def render(forecast: Forecast) -> str:
    """Return the page, with the catch options, the assumptions, the years ahead and the Kobe matrix."""
    kinds = [*forecast_plots.KINDS][: 1 if forecast.kobe.empty else None]
    basis = stored_status_basis(forecast)
    return fill_template(
        "forecast.html",
        summary=forecast.summary,
        options=shown_options(forecast).to_dict("records"),
        assumptions=forecast.assumptions.to_dict("records"),
        scenarios=[
            *zip(forecast.scenarios.to_dict("records"), scenario_periods(forecast), strict=True)
        ],
        basis=basis,
        details={name: x for name, x in OPTION_DETAILS.items() if name in forecast.options},
        risks=("p_overfishing", f"p_below_{basis.stock.removeprefix('b_')}", "p_below_limit"),
        has_risks=forecast.options["p_below_limit"].notna().any(),
        section={
            "images": {x: encode_png(partial(forecast_plots.draw, forecast, x)) for x in kinds}
        },
    )
