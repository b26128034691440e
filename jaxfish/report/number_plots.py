"""The plots of an assessment whose data are numbers at age."""

from collections import defaultdict

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator

from jaxfish.report import age_plots
from jaxfish.report.style import BLUE, MOST_PANELS, Plot, by_year, from_zero, panels, plain
from jaxfish.report.view import View


def _fleets(view: View) -> dict[str, dict[int, np.ndarray]]:
    """Return each fleet's observed and fitted rows by age. An index of biomass has the age -1."""
    fleets: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
    for name in sorted(view.fitted, key=lambda name: view.labels[name].kind != "catch"):
        kind, fleet, _, age = view.labels[name]
        title = "Catch" if kind == "catch" else fleet
        fleets[title][-1 if age is None else int(age)] = view.fitted[name]
    return dict(list(fleets.items())[:MOST_PANELS])


def _ages(view: View) -> dict[int, np.ndarray]:
    return {int(age): rows for age, rows in view.elements["f_at_age"].items()}


def _key(view: View, figure: Plot, axes: list[Axes]) -> ScalarMappable:
    """Add a colour bar for the ages and return its mapping. The colours stay in order when printed grey."""
    ages = sorted(_ages(view))
    colours = colormaps["viridis"].resampled(int(1.15 * len(ages)) + 1)(range(len(ages)))
    key = ScalarMappable(
        BoundaryNorm(np.arange(ages[0], ages[-1] + 2) - 0.5, len(ages)), ListedColormap(colours)
    )
    bar = figure.colorbar(key, ax=axes, location="top", shrink=0.6, aspect=40, label="Age")
    bar.set_ticks(MaxNLocator(14, integer=True))
    bar.minorticks_off()
    return key


def fits(view: View) -> Plot:
    """Plot each fleet's observations and fitted values at age, on a log scale."""
    fleets = _fleets(view)
    figure, axes = panels(len(fleets), 3.1)
    key = _key(view, figure, axes)
    for (name, by_age), ax in zip(fleets.items(), axes, strict=True):
        for age, (year, observed, fitted, *_) in by_age.items():
            colour = BLUE if age < 0 else key.to_rgba(np.array(age))
            ax.plot(year, fitted, color=colour, linewidth=1)
            ax.plot(year, observed, "o", color=colour, markersize=2.5)
        ax.set_yscale("log")
        wide = np.ptp(np.log10(ax.get_ylim())) > 2.5
        ax.yaxis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.10g}"))
        ax.minorticks_off()
        ax.set_title(plain(name), loc="left", fontsize=11)
        ax.set_ylabel("Numbers" if name == "Catch" else "Index (its own units)")
        by_year(ax)
    return figure


def residuals(view: View) -> Plot:
    """Plot log residuals divided by their SDs, as bubbles sized by area."""
    samples = {}
    for name, by_age in _fleets(view).items():
        if -1 not in by_age:
            years = np.unique(np.concatenate([rows[0] for rows in by_age.values()]) // 1)
            sizes = np.full((len(by_age), len(years)), np.nan)
            for size, (year, *_, sd, residual) in zip(sizes, by_age.values(), strict=True):
                size[np.searchsorted(years, year // 1)] = residual / sd
            samples[name] = age_plots.Samples(np.array([*by_age]), years, sizes, sizes, sizes)
    return age_plots.bubbles(view, samples)


def f_at_age(view: View) -> Plot:
    """Plot fishing mortality by year, with a line for each age."""
    figure, (ax,) = panels(1, 4.2, 7.0)
    key = _key(view, figure, [ax])
    for age, (year, f, *_) in _ages(view).items():
        ax.plot(year, f, color=key.to_rgba(np.array(age)))
    ax.set_ylabel("F (per year)")
    by_year(ax)
    from_zero(ax)
    return figure
