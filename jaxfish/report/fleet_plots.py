"""The plots of how an assessment's catch divides among fleets, and into landings and discards."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from jaxfish.report.style import LINES, Plot, by_year, from_zero, on_log_scale, panels, plain
from jaxfish.report.view import View

_GREYS = "0.0", "0.35", "0.55", "0.7"


def lines_with_bands(ax: Axes, series: dict[str, np.ndarray], title: str, label: str) -> None:
    """Draw each yearly series in its own colour, with its 95% band."""
    for (name, (year, centre, lower, upper)), colour in zip(series.items(), cycle(LINES)):
        ax.fill_between(year, lower, upper, color=colour, alpha=0.2, linewidth=0)
        ax.plot(year, centre, color=colour, label=plain(name))
    ax.set_title(title, loc="left", fontsize=11)
    ax.set_ylabel(label)
    by_year(ax)
    from_zero(ax)


def _with_legend(figure: Plot, ax: Axes) -> Plot:
    lines = ax.get_lines()  # Naming the labels keeps any that begin with an underscore.
    labels = [str(x.get_label()) for x in lines]
    figure.legend(
        lines, labels, loc="outside lower center", ncols=min(len(lines), 4), frameon=False
    )
    return figure


def fleets(view: View) -> Plot:
    """Plot each fleet's F and its catch in weight."""
    figure, (left, right) = panels(2, 3.4)
    lines_with_bands(left, view.elements["fleet_f"], "Fishing pressure by fleet", "F (per year)")
    lines_with_bands(
        right, view.elements["fleet_catch"], "Catch by fleet", f"Catch ({plain(view.unit)})"
    )
    return _with_legend(figure, left)


def discards(view: View) -> Plot:
    """Plot the fitted landings and discards."""
    figure, (ax,) = panels(1, 3.6, 7.0)
    series = {"Landings": view.series["landings"], "Discards": view.series["discards"]}
    lines_with_bands(ax, series, "Landings and discards", f"Weight ({plain(view.unit)})")
    return _with_legend(figure, ax)


def component_shares(view: View) -> Plot:
    """Plot each spawning component's share of the spawning biomass, and the fit to its indices."""
    indices = view.binned("component")
    figure, (first, *axes) = panels(1 + len(indices), 2.9)
    begun = min(rows[0].min() for by_period in indices.values() for rows in by_period.values())
    shares = {
        name: rows[:, rows[0] >= begun] for name, rows in view.elements["component_share"].items()
    }
    lines_with_bands(first, shares, "Share of the SSB", "Share")
    for (name, by_period), ax in zip(indices.items(), axes, strict=True):
        for (period, (year, observed, fitted, *_)), shade in zip(by_period.items(), cycle(_GREYS)):
            ax.plot(year, fitted, color=shade, linewidth=1)
            ax.plot(year, observed, "o", color=shade, markersize=2.5, label=f"Period {period:.0f}")
        ax.legend(frameon=False, fontsize=8, ncols=2, columnspacing=0.5, handletextpad=0)
        ax.set_title(plain(name), loc="left", fontsize=11)
        ax.set_ylabel("Index (its own units)")
        on_log_scale(ax)
        by_year(ax)
    return _with_legend(figure, first)
