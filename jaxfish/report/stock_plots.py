"""The plots of a closed loop that show all its stocks at once. Each takes one scenario's trajectories."""

from typing import TYPE_CHECKING

import numpy as np

from jaxfish.report.style import INK, LINES, Plot, by_year, panels, plain

if TYPE_CHECKING:
    import xarray as xr


MOST_STOCKS, MOST_PROCEDURES, PAST_YEARS = 24, len(LINES), 20


def _by_stock(run: "xr.Dataset", past: "xr.DataArray", future: "xr.DataArray", label: str) -> Plot:
    stocks, procedures = run.stock.data[:MOST_STOCKS], run.procedure.data[:MOST_PROCEDURES]
    figure, axes = panels(len(stocks), 2.0, 3.2, 3)
    past, future = past.isel(past_year=slice(-PAST_YEARS, None)), future.median("replicate")
    for ax, stock in zip(axes, stocks, strict=True):
        before = past.sel(stock=stock).median("replicate")
        ax.plot(before.past_year, before, color="#888888")
        for name, colour in zip(procedures, LINES, strict=False):
            path = np.append(before[-1], future.sel(stock=stock, procedure=name))
            ax.plot(np.append(before.past_year[-1], run.year), path, color=colour, linewidth=1.2)
        ax.axhline(1, color=INK, linewidth=0.6, linestyle="--")
        ax.set_title(plain(stock), loc="left", fontsize=10)
        by_year(ax)
        ax.set(xlabel="", ylim=(0, None))
    figure.supylabel(label, fontsize=10)
    lines = axes[0].lines[1 : 1 + len(procedures)]
    figure.legend(lines, map(plain, procedures), loc="outside lower center", ncols=3, frameon=False)
    return figure


def biomasses(run: "xr.Dataset") -> Plot:
    """Plot each stock's median B/BMSY under each procedure."""
    return _by_stock(run, run.past_biomass / run.past_bmsy, run.b_bmsy, "B / BMSY")


def catches(run: "xr.Dataset") -> Plot:
    """Plot each stock's median catch, relative to its reference yield, under each procedure."""
    past, future = (x / run.reference_yield for x in (run.past_catch, run.catch))
    return _by_stock(run, past, future, "Catch / reference yield")


def ranks(run: "xr.Dataset") -> Plot:
    """Plot how often each procedure took each rank by its loss of catch, over replicates and stocks."""
    scores = run["score"].sel(metric="mean_rank")
    ranked = [x for x in run.procedure.data if scores.sel(procedure=x).max() > 0]
    figure, axes = panels(max(len(ranked), 1), 2.2, 1.95, 5)
    places = np.arange(1, len(ranked) + 1)
    for ax, name in zip(axes, ranked, strict=False):
        taken = scores.sel(procedure=name).data.ravel()
        colour = LINES[run.procedure.data.tolist().index(name) % len(LINES)]
        ax.bar(places, [np.mean(np.ceil(taken) == x) for x in places], color=colour)
        ax.axvline(taken.mean(), color=INK, linewidth=1, linestyle="--")
        ax.set_title(plain(name), fontsize=10)
        ax.set(xticks=places, ylim=(0, 1), xlabel="Rank")
    axes[0].set_ylabel("Share")
    return figure
