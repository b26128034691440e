"""Plots of what changes within the year or over the years: the season of fishing, and productivity."""

import numpy as np

from jaxfish.report.style import BLUE, INK, ORANGE, Plot, band, by_year, from_zero, panels, plain
from jaxfish.report.view import SEASON, View


def season(view: View) -> Plot:
    """Plot the seasonal pattern of F, and F in each season beside F without the season."""
    figure, (pattern, history) = panels(2)
    time, *values = view.curves[SEASON]
    centre, lower, upper = (np.append(x, x[0]) for x in values)  # The year ends as it begins.
    pattern.fill_between([*time, 1], lower, upper, color=BLUE, alpha=0.2, linewidth=0)
    pattern.plot([*time, 1], centre, color=BLUE)
    pattern.axhline(1, color=INK, linestyle="--", linewidth=1)
    pattern.set(xlabel="Time of year", ylabel="F over its mean", xlim=(0, 1))
    pattern.set_xticks(np.linspace(0, 1, 5))
    pattern.set_title("Seasonal pattern", loc="left", fontsize=11)

    seasons = np.stack([*view.elements["season_f"].values()], -1)
    times = seasons[0] + np.arange(seasons.shape[-1]) / seasons.shape[-1]
    history.plot(times.ravel(), seasons[1].ravel(), color=ORANGE, linewidth=0.8, label="By season")
    history.plot(*view.series["f"][:2], color=BLUE, label="Without the season")
    history.set_title("Fishing pressure", loc="left", fontsize=11)
    history.set_ylabel("F (per year)")
    by_year(history)
    history.set_ylim(top=1.2 * history.get_ylim()[1])
    history.legend(loc="upper center", ncols=2, frameon=False, fontsize=9)
    for ax in pattern, history:
        from_zero(ax)
    return figure


def productivity(view: View) -> Plot:
    """Plot each year's MSY and FMSY with their 95% bands."""
    shown = {
        "msy": ("MSY at each year's productivity", f"Per year ({plain(view.unit)})"),
        "fmsy": ("FMSY at each year's productivity", "F (per year)"),
    }
    figure, axes = panels(len(shown))
    for (name, (title, label)), ax in zip(shown.items(), axes, strict=True):
        band(ax, *view.series[name])
        ax.set_title(title, loc="left", fontsize=11)
        ax.set_ylabel(label)
        from_zero(ax, view.series[name][1:])
    return figure
