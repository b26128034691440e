"""The plots of reference points: the stock-recruit pairs, and the long term at each F."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxfish.errors import InputError
from jaxfish.management.advice.points import POINTS
from jaxfish.report.style import BLUE, GREEN, INK, ORANGE, RED, Plot, panels, plain, stamp
from jaxfish.results.refpoints import ReferencePoints
from jaxfish.settings.common import unknown

_GREY = "#777777"
_COLOURS = {"blim": RED, "flim": RED, "btrigger": ORANGE, "fp05": ORANGE, "fmsy": GREEN}
_CROWDED = 0.025  # Candidates that are closer than this share of the axis have one label.
_TALLEST = 2.5  # The axes reach at most this many times the highest median.
_MOST_LABELS = 80


def _with_unit(label: str, result: ReferencePoints) -> str:
    return f"{label} ({plain(unit)})" if (unit := result.summary["unit"]) else label


def _mark(
    ax: Axes, result: ReferencePoints, names: tuple[str, ...], is_level: bool = False
) -> None:
    """Draw a line at each of these points that has a value."""
    for name, dashes in zip(names, ("--", ":", "-."), strict=False):
        if (value := result.summary["estimates"][name]["estimate"]) is not None:
            line = ax.axhline if is_level else ax.axvline
            line(value, color=_COLOURS[name], linestyle=dashes, label=POINTS[name])


def _candidates(ax: Axes, table: pd.DataFrame, width: float) -> None:
    """Draw each candidate for Blim, and name its stock types above the axes."""
    labels: dict[float, list[str]] = {}
    for row in table.dropna(subset="blim").sort_values("blim").itertuples():
        ax.axvline(row.blim, color=_GREY, linewidth=0.7, zorder=0)
        near = next((x for x in labels if row.blim - x < _CROWDED * width), row.blim)
        labels.setdefault(near, []).append(row.stock_type)
    for x, kinds in labels.items():
        text, above = ", ".join(kinds), ax.get_xaxis_transform()
        ax.text(x, 1.01, text, transform=above, rotation=90, ha="center", va="bottom", fontsize=8)


def stock_recruit(result: ReferencePoints) -> Plot:
    """Plot the pairs with the fitted curves and every candidate for Blim."""
    figure, (ax,) = panels(1, 5.2, 9.2)
    pairs, curves = result.tables["pairs"], result.tables["recruitment"]
    ssb, fitted = curves["ssb"], pairs["fitted"].astype(bool)
    ax.fill_between(ssb, curves["recruits_05"], curves["recruits_95"], color=BLUE, alpha=0.15, lw=0)
    ax.plot(ssb, curves["recruits_50"], color=BLUE, label="Median simulated curve")
    ax.plot(ssb, curves["segmented"], color=INK, linewidth=1, label="Segmented regression")
    ax.plot(pairs["ssb"], pairs["recruits"], color=_GREY, linewidth=0.4, alpha=0.6)
    for rows, face, label in (fitted, INK, "Fitted pairs"), (~fitted, "white", "Other pairs"):
        if rows.any():
            x, y = pairs.loc[rows, "ssb"], pairs.loc[rows, "recruits"]
            ax.scatter(x, y, 18, face, edgecolors=INK, label=label, zorder=3)
    for pair in pairs.tail(_MOST_LABELS).itertuples():
        text, place = f"{pair.ssb_year % 100:02d}", (pair.ssb, pair.recruits)
        ax.annotate(text, place, (3, 3), textcoords="offset points", fontsize=7)
    _candidates(ax, result.tables["candidates"], ssb.max())
    _mark(ax, result, ("blim", "btrigger"))
    ax.set(xlim=(0, ssb.max()), ylim=(0, 1.08 * pairs["recruits"].max()))
    ax.set(xlabel=_with_unit("SSB", result), ylabel="Recruits")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _risks(ax: Axes, runs: Mapping[str, pd.DataFrame], levels: tuple[float, ...]) -> None:
    for (label, run), colour in zip(runs.items(), (BLUE, INK, _GREY), strict=False):
        ax.plot(run["f"], run["p_below_blim"], color=colour, label=label)
    for level in levels:
        ax.axhline(level, color=_GREY, linewidth=0.7)
    ax.yaxis.set_major_formatter(PercentFormatter(1.0, 0))
    ax.set(title="Years with SSB below Blim", xlabel="Target F")


def long_term(result: ReferencePoints) -> Plot:
    """Plot yield, SSB and risk against F."""
    figure, (of_yield, of_ssb, of_risk) = panels(3, 4.2, 3.4, columns=3)
    runs = dict(iter(result.tables["curves"].groupby("run")))
    run, estimates = runs["error"], result.estimates["estimate"]
    titles = {"yield": result.summary["yield_of"].capitalize(), "ssb": "SSB"}
    for ax, (name, title) in zip((of_yield, of_ssb), titles.items(), strict=True):
        ax.fill_between(run["f"], run[f"{name}_05"], run[f"{name}_95"], color=BLUE, alpha=0.2, lw=0)
        ax.plot(run["f"], run[f"{name}_50"], color=BLUE)
        # A curve without a ceiling on recruitment can take the band to any height.
        top = np.nanmin(
            [run[f"{name}_95"].max(), _TALLEST * run[f"{name}_50"].max(), np.finfo("f4").max]
        )
        ax.set(title=_with_unit(title, result), xlabel="Target F", ylim=(0, 1.03 * top or 1))
    if np.isfinite(ends := estimates[["fmsy_lower", "fmsy_upper"]]).all():
        of_yield.axvspan(*ends, color=GREEN, alpha=0.15, linewidth=0, label="FMSY range")
    _mark(of_yield, result, ("fmsy", "fp05"))
    _mark(of_ssb, result, ("blim", "btrigger"), is_level=True)
    shown = {"Advice rule": runs["rule"], "Constant F": run}
    _risks(of_risk, shown | {"Without error": runs.get("flim", runs["no_error"])}, (0.05, 0.5))
    _mark(of_risk, result, ("flim", "fp05"))
    for ax in of_yield, of_ssb, of_risk:
        ax.set_ylim(bottom=0)
        ax.margins(x=0)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(
                loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False, fontsize=8
            )
    return figure


def closed_loop(result: ReferencePoints) -> Plot:
    """Plot the yield and the risk of the closed loops over EqSim's."""
    figure, (of_yield, of_risk) = panels(2, 3.6)
    runs = dict(iter(result.tables["curves"].groupby("run")))
    prefixes = {
        "EqSim": "",
        "Loop with refits": "refitted_",
        "Loop with EqSim's error": "shortcut_",
    }
    for prefix, colour in zip(prefixes.values(), (BLUE, INK, _GREY), strict=True):
        run = runs[f"{prefix}error"]
        of_yield.plot(run["f"], run["yield_50"], color=colour, marker="." if prefix else "")
    of_yield.set(title=_with_unit("Median yield", result), xlabel="Target F", ylim=(0, None))
    _risks(of_risk, {label: runs[f"{x}rule"] for label, x in prefixes.items()}, (0.05,))
    of_risk.set_ylim(bottom=0)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def available(result: ReferencePoints) -> dict[str, Callable[[ReferencePoints], Plot]]:
    """Return the plots for which this result has the data, by their names."""
    plots = [stock_recruit, long_term, *([closed_loop] if "comparison" in result.tables else [])]
    return {plot.__name__: plot for plot in plots}


def draw(result: ReferencePoints, kind: str | None = None) -> Plot:
    """Draw one plot, by default the pairs, with a warning stamped on it if the points are not to be used."""
    plots = available(result)
    if (kind := kind or "stock_recruit") not in plots:
        raise InputError(f"For reference points {unknown('plot', kind, plots)}")
    with np.errstate(all="ignore"):
        figure = plots[kind](result)
    if not result.converged:
        stamp(figure, "do not use these points")
    return figure
