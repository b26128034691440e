"""The plots of an assessment whose data are numbers at age."""

from collections import defaultdict

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import MaxNLocator

from jaxfish.report import age_plots
from jaxfish.report.style import (
    BLUE,
    INK,
    MOST_PANELS,
    Plot,
    by_year,
    from_zero,
    on_log_scale,
    panels,
    plain,
)
from jaxfish.report.view import View

_CATCH = "Catch"
_BIOLOGY = {
    "weight": "Weight in the stock",
    "catch_weight": "Weight in the catch",
    "maturity": "Maturity",
    "m": "Natural mortality",
}


def _fleets(view: View) -> dict[str, dict[int, np.ndarray]]:
    """Return each fleet's observed and fitted rows by age. An index of biomass has the age -1."""
    fleets: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
    for name in sorted(view.fitted, key=lambda name: view.labels[name].kind != "catch"):
        kind, fleet, _, age = view.labels[name]
        if kind in ("catch", "index"):
            title = fleet if kind == "index" else f"{_CATCH}: {fleet}" if fleet else _CATCH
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
        on_log_scale(ax)
        ax.set_title(plain(name), loc="left", fontsize=11)
        ax.set_ylabel("Numbers" if name.partition(":")[0] == _CATCH else "Index (its own units)")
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


def biology(view: View) -> Plot:
    """Plot each quantity of biology that is a random process, with a line for each age."""
    estimated: dict[tuple[str, str], dict[int, np.ndarray]] = defaultdict(dict)
    for quantity in _BIOLOGY:
        for label, rows in view.elements.get(f"{quantity}_at_age", {}).items():
            fleet, _, number = label.rpartition(",")
            estimated[quantity, fleet][int(number)] = rows
    figure, axes = panels(len(estimated), *((4.2, 7.0) if len(estimated) == 1 else (3.1,)))
    key = _key(view, figure, axes)
    for ((quantity, fleet), by_age), ax in zip(estimated.items(), axes, strict=True):
        for age, (year, value, *_) in by_age.items():
            colour, cell = key.to_rgba(np.array(age)), f"{fleet},{age}" if fleet else age
            ax.plot(year, value, color=colour, linewidth=1)
            if (observed := view.fitted.get(f"{quantity}[{cell}]")) is not None:
                ax.plot(*observed[:2], "o", color=colour, markersize=2.5)
        ax.set_title(
            _BIOLOGY[quantity] + (f": {plain(fleet)}" if fleet else ""), loc="left", fontsize=11
        )
        by_year(ax)
        from_zero(ax)
    return figure


def tags(view: View) -> Plot:
    """Plot the recaptures against their predictions, summed by year of release and record by record."""
    records = [rows for name, rows in view.fitted.items() if view.labels[name].kind == "tags"]
    year, observed, fitted = np.hstack(records)[:3]
    years, position = np.unique(year, return_inverse=True)
    figure, (left, right) = panels(2, 3.4)
    left.plot(years, np.bincount(position, fitted), color=BLUE)
    left.plot(years, np.bincount(position, observed), "o", color=INK, markersize=3.5)
    by_year(left)
    left.set(xlabel="Year of release", ylabel="Recaptures")
    left.set_title("All recaptures of a year's releases", loc="left", fontsize=11)
    right.plot(fitted, observed, "o", color=INK, markersize=3, alpha=0.3, markeredgewidth=0)
    right.axline((0, 0), slope=1, color=BLUE)
    right.set(xlabel="Fitted recaptures", ylabel="Observed recaptures")
    right.set_title("Each release and year of recapture", loc="left", fontsize=11)
    from_zero(left)
    return figure
