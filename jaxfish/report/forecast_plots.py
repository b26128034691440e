"""The plots of a forecast."""

from itertools import cycle

import numpy as np

from jaxfish.errors import InputError
from jaxfish.report.style import (
    LINES,
    Plot,
    by_year,
    from_zero,
    panels,
    plain,
    quantity_words,
    stamp,
)
from jaxfish.report.view import number
from jaxfish.results.forecast import Forecast, shown_options, stored_status_basis
from jaxfish.settings.common import unknown

_MOST_OPTIONS, _MOST_COLUMNS = 10, 10


def trajectories(forecast: Forecast) -> Plot:
    """Draw each option's medians, and the 95% interval of one option."""
    summary, basis = forecast.summary, stored_status_basis(forecast)
    options = shown_options(forecast)["option"].tolist()[:_MOST_OPTIONS]
    series = forecast.series[forecast.series["option"].isin(options)]
    banded = (
        basis.fishing_point if basis.fishing_point in options else options[min(1, len(options) - 1)]
    )
    banded = None if summary.get("deterministic") else banded
    names = [x for x in ("catch", "f", "biomass", basis.stock) if x in set(series["quantity"])]
    figure, axes = panels(len(names))
    for name, ax in zip(names, axes, strict=True):
        for option, colour, dash in zip(options, cycle(LINES), cycle(("-", "--", ":", "-."))):
            of_option = series[(series["quantity"] == name) & (series["option"] == option)]
            if option == banded:
                ax.fill_between(
                    of_option["year"],
                    of_option["lower"],
                    of_option["upper"],
                    color=colour,
                    alpha=0.15,
                    linewidth=0,
                )
            ax.plot(
                of_option["year"],
                of_option["estimate"],
                dash,
                color=colour,
                label=plain(option) + (" (with its band)" if option == banded else ""),
            )
        title, up = quantity_words(
            "ssb" if name == "biomass" and summary["spawning"] else name, summary["unit"]
        )
        if name == basis.stock:
            title = f"{'SSB' if summary['spawning'] else 'Biomass'} against {basis.stock_point}"
            up = f"{'SSB' if summary['spawning'] else 'B'} / {basis.stock_point}"
        ax.set_title(title, loc="left", fontsize=11)
        ax.set_ylabel(up)
        by_year(ax)
        ax.set_ylim(
            top=min(
                ax.get_ylim()[1], 2.5 * series.loc[series["quantity"] == name, "estimate"].max()
            )
            or None
        )
        from_zero(ax)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def kobe_matrix(forecast: Forecast) -> Plot:
    """Draw the probability of the Kobe plot's green quadrant, by constant catch and year."""
    has_points = forecast.kobe["p_green"].notna().any()
    table = forecast.kobe.pivot_table("p_green" if has_points else "p_taken", "catch", "year")
    table = table.iloc[:, :: -(-table.shape[1] // _MOST_COLUMNS)]
    figure, (ax,) = panels(1, 1.2 + 0.3 * len(table), 7.0)
    ax.imshow(table, cmap="cividis", vmin=0, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(table.to_numpy()):
        ax.text(
            column,
            row,
            f"{100 * share:.0f}",
            ha="center",
            va="center",
            color="black" if share > 0.55 else "white",
        )
    ax.set_xticks(range(table.shape[1]), [*map(str, table.columns)])
    ax.set_yticks(range(len(table)), [number(x) if x else "0" for x in table.index])
    ax.set(xlabel="Year", ylabel=quantity_words("catch", forecast.summary["unit"])[1])
    basis, event = stored_status_basis(forecast), "the catch can be taken"
    if has_points:
        event = f"the stock is above {basis.stock_point} and F is below {basis.fishing_point}"
    ax.set_title(f"Probability (%) that {event}", loc="left", fontsize=11)
    return figure


KINDS = {draw.__name__: draw for draw in (trajectories, kobe_matrix)}


def draw(forecast: Forecast, kind: str) -> Plot:
    """Return one plot, with a stamp on it if the fit did not converge."""
    if kind not in KINDS or (kind == "kobe_matrix" and forecast.kobe.empty):
        raise InputError(f"For this result {unknown('plot', kind, KINDS)}")
    figure = KINDS[kind](forecast)
    if not forecast.converged:
        stamp(figure, "this is no basis for advice")
    return figure
