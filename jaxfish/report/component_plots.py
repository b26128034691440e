"""The plots of a stock with two components."""

import numpy as np
from matplotlib.axes import Axes

from jaxfish.report.style import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    Plot,
    band,
    by_year,
    from_zero,
    panels,
    plain,
)
from jaxfish.report.view import View

_CURVES = {"hockey_stick": "Hockey stick", "beverton_holt": "Beverton-Holt", "ricker": "Ricker"}
_STYLES = (BLUE, "-"), (ORANGE, "--"), (GREEN, ":")
_MOST_YEARS = 24  # of parasite samples, the latest


def _titled(ax: Axes, title: str, up: str) -> None:
    ax.set_title(title, loc="left", fontsize=11)
    ax.set_ylabel(up)


def _legend(figure: Plot, ax: Axes) -> None:
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )


def components(view: View) -> Plot:
    """Plot each component's trajectories, with 95% bands, and its growth curve."""
    unit = plain(view.unit)
    shown = {
        "biomass": ("Biomass in November", f"B ({unit})"),
        "effective_ssb": ("Effective spawning biomass", f"SSB ({unit})"),
        "recruitment": ("Recruitment", "Numbers, on a log scale"),
        "catch": ("Directed catch", f"Catch ({unit})"),
        "f": ("Directed fishing pressure", "F (per year)"),
        "growth": ("Growth of a usual cohort", "Length (cm)"),
    }
    figure, axes = panels(len(shown))
    for (name, words), ax in zip(shown.items(), axes, strict=True):
        by_component = (view.curve_elements if name == "growth" else view.elements)[name]
        for (label, (x, centre, *ends)), (colour, style) in zip(
            by_component.items(), _STYLES, strict=False
        ):
            ax.fill_between(x, *ends, color=colour, alpha=0.2, linewidth=0)
            ax.plot(x, centre, style, color=colour, label=plain(label))
        _titled(ax, *words)
        ax.set_xlabel("Age (years)") if name == "growth" else by_year(ax)
        centres = np.concatenate([x[1] for x in by_component.values()])
        if name == "recruitment":
            ax.set(yscale="log", ylim=(centres.min() / 3, centres.max() * 3))
        else:
            ax.set_ylim(0, min(ax.get_ylim()[1], 2 * centres.max()))
    _legend(figure, axes[0])
    return figure


def movement(view: View) -> Plot:
    """Plot movement and infection by year, and the fitted curves of movement and of the catch split.

    The curves are those of appendices E and D of de Moor (2020), over the years that they were fitted to.
    """
    figure, (moving, infected, density, split) = panels(4)
    first = plain(next(iter(view.elements["biomass"])))
    for ax, name, words in (
        (moving, "movement", (f"Movement out of the {first}", "Share of age 1")),
        (infected, "infection", (f"Infection in the {first}", "Share of the uninfected")),
    ):
        band(ax, *view.series[name])
        _titled(ax, *words)
    before, caught = (next(iter(view.elements[x].values()))[1] for x in ("biomass", "catch"))
    total, tac = (view.series[x][1, 1:] for x in ("catch", "tac"))
    ratio = before[:-1] / np.where(total > 0, tac, np.nan)
    density.plot(before[:-1], view.series["movement"][1, 1:], "o", color=INK, markersize=3.5)
    density.plot(*view.curves["movement_by_biomass"][:2], color=BLUE)
    density.set_xlabel(f"Its biomass a year before ({plain(view.unit)})")
    _titled(density, "Movement by density", "Share of age 1")
    split.plot(ratio, caught[1:] / total, "o", color=INK, markersize=3.5)
    split.plot(*view.curves["catch_split"][:2], color=BLUE)
    split.set_xlabel("Its biomass over the TAC")
    _titled(split, f"The catch's share in the {first}", "Share")
    for ax in moving, infected, density, split:
        ax.set_ylim(0, 1.03)
    return figure


def prevalence(view: View) -> Plot:
    """Plot the infected share at each length, by year. A point's area grows with the number tested."""
    cells = [
        (component, length, *row)
        for component, by_length in view.binned("prevalence").items()
        for length, rows in by_length.items()
        for row in rows[[0, 1, 2, 5]].T
    ]
    names, (length, year, observed, fitted, sd) = (
        np.array([x[0] for x in cells]),
        np.array([x[1:] for x in cells], float).T,
    )
    tested, years = fitted * (1 - fitted) / sd**2, np.unique(year)[-_MOST_YEARS:]
    figure, axes = panels(len(years), 2.0, 3.1, 3)
    for when, ax in zip(years, axes, strict=True):
        for name, (colour, style), marker in zip(
            view.elements["biomass"], _STYLES, "os", strict=False
        ):
            chosen = np.flatnonzero((names == name) & (year == when))
            chosen = chosen[np.argsort(length[chosen])]
            area = 4 + 50 * tested[chosen] / np.nanmax(tested)
            ax.scatter(
                length[chosen], observed[chosen], area, colour, marker=marker, alpha=0.45, lw=0
            )
            ax.plot(length[chosen], fitted[chosen], style, color=colour, label=plain(name))
        ax.set(xlim=(length.min() - 0.5, length.max() + 0.5), ylim=(-0.05, 1.05))
        ax.set_title(f"{when:.0f}", loc="left", fontsize=10)
        ax.tick_params(labelsize=8)
    axes[-1].set_xlabel("Length (cm)")
    figure.supylabel("Share infected", fontsize=10)
    _legend(figure, axes[0])
    return figure


def stock_recruit(view: View) -> Plot:
    """Plot the first component's recruits against its effective spawning biomass, with three curves."""
    (name, recruits), *_ = view.elements["recruitment"].items()
    spawners = view.elements["effective_ssb"][name][1, : recruits.shape[1]]
    figure, (ax,) = panels(1, 4.8, 5.6)
    for (curve, label), (colour, style) in zip(_CURVES.items(), _STYLES, strict=True):
        ax.plot(*view.curves[curve][:2], style, color=colour, label=label)
    ax.plot(spawners, recruits[1], "o", color=INK, markersize=3.5)
    ax.set(xlabel=f"Effective SSB, {plain(name)} ({plain(view.unit)})", ylabel="Recruits")
    ax.set_xlim(left=0)
    from_zero(ax)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure
