"""The plots of a closed loop. Each takes an evaluation, and one of its scenarios and stocks."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxfish import lognormal
from jaxfish.errors import InputError
from jaxfish.management.metrics import summarise_scores
from jaxfish.population.proxies import renamed
from jaxfish.report import stock_plots
from jaxfish.report.style import (
    BLUE,
    GREEN,
    INK,
    LINES,
    ORANGE,
    RED,
    YELLOW,
    Marker,
    Plot,
    by_year,
    panels,
    plain,
    stamp,
)
from jaxfish.results.evaluation import Evaluation, point_names
from jaxfish.settings.common import unknown

if TYPE_CHECKING:
    import xarray as xr


MOST_PROCEDURES = 16  # in a plot
PAST_YEARS = 20
_MARKERS = "osD^v"
_KOBE = {
    "green": ("Neither", GREEN),
    "yellow": ("Overfished", YELLOW),
    "orange": ("Overfishing", ORANGE),
    "red": ("Both", RED),
}


class Slice(NamedTuple):
    """The part of an evaluation that belongs to one scenario and one stock."""

    run: "xr.Dataset"
    procedures: list[str]
    statistics: dict[str, str]
    point_names: Sequence[str]

    @classmethod
    def of(cls, evaluation: Evaluation, scenario: str | None, stock: str | None) -> "Slice":
        """Select a scenario and a stock from an evaluation, by default the first of each."""
        run = evaluation.trajectories
        for axis, wanted in ("scenario", scenario), ("stock", stock):
            names = run[axis].to_numpy().tolist()
            if wanted is not None and wanted not in names:
                raise InputError(f"{axis}: {unknown(axis, str(wanted), names)}")
            run = run.sel({axis: wanted or names[0]})
        statistics = {name: x["statistic"] for name, x in evaluation.summary["metrics"].items()}
        procedures = run.procedure.to_numpy().tolist()[:MOST_PROCEDURES]
        return cls(run, procedures, statistics, point_names(evaluation, run.scenario.item()))

    def label(self, text: str) -> str:
        """Return a label in which any proxy for BMSY and FMSY has its own name."""
        return renamed(text, self.point_names)

    def metric(self, name: str, procedure: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a procedure's value of a metric, and the half-width of its 95% Monte Carlo interval."""
        scores = self.run["score"].sel(metric=name, procedure=procedure).to_numpy()
        value, error = summarise_scores(scores, self.statistics[name])
        return value, np.nan_to_num(lognormal.Z95 * error)


def _look(i: int) -> Marker:
    return {"color": LINES[i % len(LINES)], "marker": _MARKERS[i % len(_MARKERS)]}


def _legend(figure: Plot, ax: Axes, names: list[str]) -> None:
    handles = ax.get_legend_handles_labels()[0]
    figure.legend(handles, map(plain, names), loc="outside right upper", frameon=False)


def trajectories(view: Slice) -> Plot:
    """Plot biomass, F and catch in a row for each procedure.

    Each panel has the median, the central 50% and 90% of replicates, and three single replicates.
    """
    run, count = view.run, len(view.procedures)
    columns = {
        "B / BMSY": (run.past_biomass / run.past_bmsy, run.b_bmsy),
        "F / FMSY": (run.past_f / run.past_fmsy, run.f_fmsy),
        "Catch / reference yield": (x / run.reference_yield for x in (run.past_catch, run.catch)),
    }
    years = np.append(run.past_year[-PAST_YEARS:], run.year)
    figure, axes = panels(3 * count, 1.35 + 0.7 / count, 3.1, 3)
    for column, (title, (past, future)) in enumerate(columns.items()):
        column_axes, tops = axes[column::3], [1.5]
        for ax, name in zip(column_axes, view.procedures, strict=True):
            paths = np.hstack([past.to_numpy()[:, -PAST_YEARS:], future.sel(procedure=name)])
            low, lower, middle, upper, high = np.quantile(paths, [0.05, 0.25, 0.5, 0.75, 0.95], 0)
            for edges in (low, high), (lower, upper):
                ax.fill_between(years, *edges, color=BLUE, alpha=0.18, linewidth=0)
            for path, colour in zip(paths, (ORANGE, GREEN, RED), strict=False):
                ax.plot(years, path, color=colour, linewidth=0.6)
            ax.plot(years, middle, color=BLUE, linewidth=1.8)
            ax.axhline(1, color=INK, linewidth=0.6, linestyle="--")
            ax.axvline(float(run.year[0]) - 0.5, color=INK, linewidth=0.6)
            tops += [min(x, 2 * y + 1) for x, y in [(high.max(), middle.max())] if np.isfinite(x)]
            by_year(ax)
            ax.set(xlim=years[[0, -1]], xlabel="", ylabel="" if column else plain(name))
            ax.tick_params(labelbottom=ax is column_axes[-1])
        column_axes[0].set_title(view.label(title))
        for ax in column_axes:
            ax.set_ylim(0, 1.03 * max(tops))
    return figure


def tradeoffs(view: Slice) -> Plot:
    """Plot yield against risk and against catch variability, with 95% Monte Carlo intervals."""
    figure, axes = panels(2, 3.8, 4.7)
    across = {
        "p_below_limit": f"Share of years below {view.run.attrs['limit']:g} BMSY",
        "catch_variability": "Yearly change in catch, as a share",
    }
    for ax, (metric, label) in zip(axes, across.items(), strict=True):
        for i, name in enumerate(view.procedures):
            (x, wide), (y, tall) = view.metric(metric, name), view.metric("relative_yield", name)
            ax.errorbar(x, y, tall, wide, linestyle="", elinewidth=0.7, label=str(i), **_look(i))
        ax.set(xlabel=view.label(label))
    axes[0].set_ylabel("Mean catch / reference yield")
    _legend(figure, axes[0], view.procedures)
    return figure


def kobe(view: Slice) -> Plot:
    """Plot each procedure's share of years in each Kobe quadrant, and its status in the last years."""
    figure, (bars, ax) = panels(2, 4.0, 4.7)
    places, left = np.arange(len(view.procedures)), np.zeros(len(view.procedures))
    for name, (label, colour) in _KOBE.items():
        shares = np.array([view.metric(f"p_kobe_{name}", x)[0] for x in view.procedures])
        bars.barh(places, shares, left=left, color=colour, alpha=0.75, label=label)
        left += shares
    bars.set_yticks(places, [*map(plain, view.procedures)])
    bars.set(xlim=(0, 1), ylim=(len(places) - 0.5, -0.5), xlabel="Share of years")
    bars.legend(
        loc="lower center",
        bbox_to_anchor=(0.45, 1),
        ncols=4,
        handletextpad=0.3,
        frameon=False,
        columnspacing=0.6,
        handlelength=0.8,
        fontsize=8,
    )

    late, reach = view.run.isel(year=slice(-10, None)), np.full(2, 1.8)
    for i, name in enumerate(view.procedures):
        of_procedure = late.sel(procedure=name)
        b, f = (
            np.quantile(x.mean("year"), [0.25, 0.5, 0.75])
            for x in (of_procedure.b_bmsy, of_procedure.f_fmsy)
        )
        tall, wide = (np.diff(x)[:, None] for x in (f, b))
        ax.errorbar(b[1], f[1], tall, wide, linestyle="", elinewidth=0.7, label=str(i), **_look(i))
        reach = np.fmax(reach, [min(x[2], 2 * x[1] + 1) for x in (b, f)])
    right, top = 1.1 * reach
    corners = ((1, right), (0, 1)), ((0, 1), (0, 1)), ((1, right), (1, top)), ((0, 1), (1, top))
    for (x, y), (_, colour) in zip(corners, _KOBE.values(), strict=True):
        ax.fill_between(x, *y, color=colour, alpha=0.2, linewidth=0, zorder=0)
    ax.set(
        xlim=(0, right), ylim=(0, top), xlabel=view.label("B / BMSY"), ylabel=view.label("F / FMSY")
    )
    ax.set_title(f"Last {late.sizes['year']} years: median and quartiles", fontsize=10)
    _legend(figure, ax, view.procedures)
    return figure


def replicates(view: Slice) -> Plot:
    """Plot how two metrics settle as replicates are added, with their final 95% intervals."""
    figure, axes = panels(2, 3.4, 4.7)
    total = view.run.sizes["replicate"]
    counts = np.unique(np.linspace(max(1, total / 10), total, 40).round().astype(int))
    labels = {"p_above_bmsy": view.label("Share of years at or above BMSY"), "gmry": "GMRY"}
    for ax, (metric, label) in zip(axes, labels.items(), strict=True):
        for i, name in enumerate(view.procedures):
            scores = view.run["score"].sel(metric=metric, procedure=name).to_numpy()
            running = [getattr(np, view.statistics[metric])(scores[:count]) for count in counts]
            ax.plot(counts, running, color=_look(i)["color"], linewidth=1)
            end = total * (1.02 + 0.015 * i)
            ax.errorbar(
                end,
                *view.metric(metric, name),
                elinewidth=0.7,
                markersize=4,
                label=str(i),
                **_look(i),
            )
        ax.set(xlabel="Replicates", ylabel=label)
    _legend(figure, axes[0], view.procedures)
    return figure


PLOTS: dict[str, Callable[[Slice], Plot]] = {
    x.__name__: x for x in (trajectories, tradeoffs, kobe, replicates)
}


def of_all_stocks(evaluation: Evaluation) -> dict[str, Callable[["xr.Dataset"], Plot]]:
    """Return the functions that plot all of this evaluation's stocks at once, by name."""
    ranked = [stock_plots.ranks] if "mean_rank" in evaluation.summary["metrics"] else []
    return {x.__name__: x for x in (stock_plots.biomasses, stock_plots.catches, *ranked)}


def draw(evaluation: Evaluation, kind: str, scenario: str | None, stock: str | None) -> Plot:
    """Draw one plot, with a warning stamped on it if the evaluation did not converge."""
    whole = of_all_stocks(evaluation)
    if kind not in PLOTS | whole:
        raise InputError(f"For this result {unknown('plot', kind, PLOTS | whole)}")
    view = Slice.of(evaluation, scenario, stock)
    with np.errstate(all="ignore"):
        run = evaluation.trajectories.sel(scenario=view.run.scenario.item())
        figure = whole[kind](run) if kind in whole else PLOTS[kind](view)
    if not evaluation.converged:
        stamp(figure, "see the problems")
    return figure
