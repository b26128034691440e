"""Plots of a tuned rule."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.ticker import PercentFormatter

from jaxfish import lognormal
from jaxfish.errors import InputError
from jaxfish.report.style import (
    BLUE,
    INK,
    LINES,
    ORANGE,
    RED,
    Marker,
    Plot,
    from_zero,
    panels,
    plain,
    stamp,
)
from jaxfish.results.tuning import ALL, Tuning, limit_in_words
from jaxfish.settings.common import unknown

if TYPE_CHECKING:
    import pandas as pd


_STYLES: dict[str, Marker] = {
    "given": {"color": ORANGE, "marker": "s"},
    "tuned": {"color": BLUE, "marker": "o"},
}
_MOST_PATHS = 5


def _unit(tuning: Tuning) -> str:
    return f" ({plain(tuning.summary['unit'])})" if tuning.summary["unit"] else ""


def _names(frame: "pd.DataFrame") -> dict[str, str]:
    return {x: x.partition(":")[2] for x in frame.columns if x.startswith("parameter:")}


def _legend(figure: Plot) -> None:
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )


def rule(tuning: Tuning) -> Plot:
    """Plot each year's TAC against the estimated biomass and against the true biomass."""
    years = tuning.decisions
    shown = {"estimated_biomass": "Estimated biomass", "biomass": "True biomass"}
    shown = {name: title for name, title in shown.items() if years[name].notna().any()}
    figure, axes = panels(len(shown), 3.6)
    for (name, title), ax in zip(shown.items(), axes, strict=True):
        for label, rows in years.groupby("rule"):
            ax.scatter(
                rows[name], rows["tac"], 7, alpha=0.55, lw=0, label=label.title(), **_STYLES[label]
            )
        ax.set(xlabel=title + _unit(tuning), ylabel="TAC" + _unit(tuning))
        ax.set_xlim(left=0)
        from_zero(ax)
    _legend(figure)
    return figure


def _marks(tuning: Tuning, names: list[str]) -> dict[str, np.ndarray]:
    """Return the given and tuned rules' positions on the surface: each parameter's mean element."""
    parameters = tuning.parameters
    means = (
        parameters.groupby(parameters.index.str.partition("[").get_level_values(0))
        .mean()
        .loc[names]
    )
    return {label: means[label].to_numpy() for label in _STYLES if means[label].notna().all()}


def surface(tuning: Tuning) -> Plot:
    """Plot the utility over the first two parameters, with the boundary of any risk limit."""
    grid, names, limit = tuning.surface, _names(tuning.surface), tuning.summary["risk"]
    figure, (ax,) = panels(1, 4.6, 6.4)
    marks, titles = _marks(tuning, [*names.values()]), [*map(plain, names.values())]
    if len(names) == 1:
        x = grid[next(iter(names))]
        ax.plot(x, grid["utility"], color=INK)
        if limit:
            ax.plot(
                x,
                grid["utility"].where(grid["risk"] > limit),
                color=RED,
                label="Past the risk limit",
            )
        for label, (at,) in marks.items():
            ax.axvline(at, color=_STYLES[label]["color"], label=label.title())
        ax.set(xlabel=titles[0], ylabel="Utility")
    else:
        side = round(len(grid) ** 0.5)
        x, y, utility, risk = (
            grid[k].to_numpy().reshape(side, side) for k in (*names, "utility", "risk")
        )
        lost = 100 * (np.nanmax(utility) - utility) / (abs(np.nanmax(utility)) or 1)
        levels = [0, 1, 2, 5, 10, 20, 50]
        colours = [str(x) for x in np.linspace(1, 0.3, len(levels))]
        filled = ax.contourf(x, y, lost, levels, colors=colours, extend="max")
        figure.colorbar(filled, label="Utility lost against the best (%)")
        if limit and risk.min() < limit < risk.max():
            ax.contour(x, y, risk, [limit], colors=RED)
            ax.plot([], [], color=RED, label="The risk limit")
        for label, at in marks.items():
            ax.plot(
                *at, ls="", ms=8, mec="white", clip_on=False, label=label.title(), **_STYLES[label]
            )
        ax.set(xlabel=titles[0], ylabel=titles[1])
    _legend(figure)
    return figure


def frontier(tuning: Tuning) -> Plot:
    """Plot yield against the highest risk among the stocks, for every rule on the surface's grid."""
    figure, (ax,) = panels(1, 4.2, 6.4)
    grid = tuning.surface.sort_values(["risk", "catch"], ascending=[True, False])
    best = grid[grid["catch"] >= grid["catch"].cummax()]
    ax.plot(grid["risk"], grid["catch"], ".", color="0.7", clip_on=False, label="Other rules")
    ax.plot(best["risk"], best["catch"], color=INK, label="Frontier")
    scores, limit = tuning.scores[tuning.scores["scenario"] == ALL], tuning.summary["risk"]
    reach = [0.04, limit or 0]
    for label, rows in scores[scores["rule"] != "gain"].groupby("rule"):
        x, y = (rows[rows["metric"] == k].sort_values("value").iloc[-1] for k in ("risk", "catch"))
        errors = lognormal.Z95 * y["mc_error"], lognormal.Z95 * x["mc_error"]
        ax.errorbar(
            x["value"], y["value"], *errors, ls="", zorder=5, label=label.title(), **_STYLES[label]
        )
        reach.append(x["value"])
    if limit:
        ax.axvline(limit, color=RED)
    right = min(2.5 * np.nanmax(reach), 1.02)
    ax.set_xlim(-right / 40, right)
    ax.lines[0].set_clip_on(True)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    run = tuning.summary
    label = (
        run["risk_measure"].capitalize()
        if "blim" in run
        else f"Years below {limit_in_words(tuning)}"
    )
    ax.set(xlabel=label, ylabel="Mean catch" + _unit(tuning))
    ax.set_ylim(
        bottom=min(
            grid["catch"].max() / 2,
            0.9 * scores.query("metric == 'catch' and rule != 'gain'")["value"].min(),
        )
    )
    _legend(figure)
    return figure


def search(tuning: Tuning) -> Plot:
    """Plot each start's path: its utility in each step's replicates, and its first few parameters."""
    shown = {"utility": "Utility"} | dict([*_names(tuning.search).items()][:_MOST_PATHS])
    figure, axes = panels(len(shown), 2.6, 3.2, 3)
    for (name, title), ax in zip(shown.items(), axes, strict=True):
        for start, rows in tuning.search.groupby("start"):
            ax.plot(rows["step"], rows[name], color=LINES[(start - 1) % len(LINES)], lw=1)
        ax.set(xlabel="Step", ylabel=plain(title))
    return figure


def available(tuning: Tuning) -> dict[str, Callable[[Tuning], Plot]]:
    """Return the functions that draw the plots this tuning has data for, by name."""
    mapped = [surface, frontier] if tuning.surface["utility"].notna().sum() > 1 else []
    return {x.__name__: x for x in (rule, *mapped, search)}


def draw(tuning: Tuning, kind: str) -> Plot:
    """Draw one plot, with a warning stamped on it if the rule must not be used."""
    if kind not in (plots := available(tuning)):
        raise InputError(f"kind: {unknown('plot of this tuning', kind, plots)}")
    figure = plots[kind](tuning)
    if not tuning.converged:
        stamp(figure, "do not use this rule")
    return figure
