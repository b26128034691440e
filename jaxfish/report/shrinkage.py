"""Plot how a hierarchy shrinks each stock's estimates towards those of its group."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxfish.files import JsonObject
from jaxfish.report.style import BLUE, INK, ORANGE, Plot, panels, plain, stamp
from jaxfish.results.result import Result

MOST_QUANTITIES, MOST_STOCKS = 6, 60


def _numbers(entries: list[JsonObject | None]) -> np.ndarray:
    rows = [[(x or {}).get(name) for name in ("estimate", "lower", "upper")] for x in entries]
    return np.array(rows, float).T


def _panel(ax: Axes, stocks: JsonObject) -> None:
    rows, shown = np.arange(len(stocks)), []
    for kind, label, colour, by in (
        ("alone", "Alone", ORANGE, -0.17),
        ("together", "Together", BLUE, 0.17),
    ):
        value, lower, upper = _numbers([x[kind] for x in stocks.values()])
        ax.hlines(rows + by, lower, upper, color=colour, linewidth=1.2)
        ax.plot(value, rows + by, "o", color=colour, markersize=4.5, label=label)
        shown += [value, lower, upper][: 1 if kind == "alone" else 3]
    centres = np.array([x["centre"] for x in stocks.values()], float)
    ax.plot(centres, rows, "|", color=INK, markersize=13, label="Its group's median")
    ax.set_xscale("log")
    known = (every := np.concatenate([*shown, centres]))[every > 0]
    if known.size:  # an interval of a stock alone may be far wider
        ax.set_xlim(known.min() / 1.5, known.max() * 1.5)
    wide = np.divide(*ax.get_xlim()) < 1e-2
    ax.xaxis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_yticks(rows, [*map(plain, stocks)])
    ax.set_ylim(len(rows) - 0.5, -0.5)


def shrinkage(result: Result) -> Plot:
    """Plot each shared quantity by stock, fitted alone and together, with 95% intervals."""
    shared = [*result.summary["hierarchy"]["shrinkage"].items()][:MOST_QUANTITIES]
    count = min(max(len(x) for _, x in shared), MOST_STOCKS)
    figure, axes = panels(len(shared), 1.2 + 0.3 * count, 4.6 if len(shared) > 1 else 6.5)
    for ax, (name, stocks) in zip(axes, shared, strict=True):
        _panel(ax, dict([*stocks.items()][:MOST_STOCKS]))
        ax.set_xlabel(plain(name))
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    if not result.converged:
        stamp(figure, "these are not estimates")
    return figure
