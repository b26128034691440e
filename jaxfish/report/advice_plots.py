"""The standard graphs of an advice sheet, and its retrospective plots."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfish.errors import InputError
from jaxfish.report.length_plots import length_frequencies, length_indicators
from jaxfish.report.style import (
    BLUE,
    INK,
    LINES,
    ORANGE,
    RED,
    Plot,
    band,
    by_year,
    from_zero,
    panels,
    plain,
    stamp,
)
from jaxfish.results.advice import Advice
from jaxfish.settings.common import unknown

_PALE = "#A8CCE0"
_STYLES = {
    "lim": (RED, "--"),
    "pa": (INK, ":"),
}  # Any other reference point is a solid orange line.
_UNDRAWN = "FMSY lower", "FMSY upper", "Fp05"


def _label(ax: Axes, advice: Advice, quantity: str) -> None:
    title, unit = advice.summary["labels"][quantity]
    ax.set_title(plain(title), loc="left")
    ax.set_ylabel(plain(unit))
    by_year(ax)
    ax.set_xlabel("")
    from_zero(ax)


def _legend(ax: Axes) -> None:
    """Put any legend under the panel, where it hides no data."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            frameon=False, fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.1)
        )


def _catches(ax: Axes, advice: Advice, series: pd.DataFrame) -> None:
    if "discards" not in series or not series["discards"].any():
        ax.bar(series["year"], series["catch"], color=BLUE)
        return
    landings = series["landings"].fillna(series["catch"])
    ax.bar(series["year"], landings, color=BLUE, label="Landings")
    ax.bar(series["year"], series["discards"], bottom=landings, color=ORANGE, label="Discards")


def _recruitment(ax: Axes, advice: Advice, series: pd.DataFrame) -> None:
    estimated, assumed = (series[series["is_forecast"] == x] for x in (False, True))
    ax.bar(estimated["year"], estimated["recruitment"], color=BLUE)
    lower, upper = estimated["recruitment_lower"], estimated["recruitment_upper"]
    ax.vlines(estimated["year"], lower, upper, color=INK, linewidth=0.7)
    if len(assumed):
        ax.bar(assumed["year"], assumed["recruitment"], color=_PALE, label="Assumed")


def _reference_lines(ax: Axes, advice: Advice, quantity: str) -> None:
    points = advice.tables["reference_points"]
    for row in points[points["quantity"] == quantity].to_dict("records"):
        if row["point"] not in _UNDRAWN:
            colour, style = _STYLES.get(row["point"][1:], (ORANGE, "-"))
            ax.axhline(row["value"], color=colour, linestyle=style, label=plain(row["point"]))


def _line(quantity: str) -> Callable[[Axes, Advice, pd.DataFrame], None]:
    def draw_line(ax: Axes, advice: Advice, series: pd.DataFrame) -> None:
        known = series[series[quantity].notna()]
        is_forecast = known["is_forecast"] if "is_forecast" in known else known["year"].isna()
        past, ahead = known[~is_forecast], known[is_forecast]
        ends = (past.get(f"{quantity}_{x}", past[quantity] * np.nan) for x in ("lower", "upper"))
        band(ax, past["year"].to_numpy(), past[quantity].to_numpy(), *ends)
        if len(ahead):
            joined = pd.concat([past.tail(1), ahead])
            ax.plot(joined["year"], joined[quantity], ":", color=BLUE)
            ax.plot(ahead["year"], ahead[quantity], "o", color=BLUE, markersize=4, label="Forecast")
        for name in ("earlier_index", "recent_index") if quantity == "biomass" else ():
            if name in series:
                mean = series[series[name].notna()]
                first, last = mean["year"].min() - 0.4, mean["year"].max() + 0.4
                ax.hlines(mean[name].iloc[0], first, last, color=INK, linewidth=2)
        _reference_lines(ax, advice, quantity)

    return draw_line


_PANELS = {
    "catch": _catches,
    "recruitment": _recruitment,
    "f": _line("f"),
    "biomass": _line("biomass"),
}


def standard_graphs(advice: Advice) -> Plot:
    """Draw the catch, the recruitment, the fishing pressure and the stock size, as far as they are known."""
    series = advice.tables["series"]
    shown = [x for x in _PANELS if x in series and x in advice.summary["labels"]]
    figure, axes = panels(len(shown), 3.1, *((3.3, 3) if len(shown) == 3 else (4.8, 2)))
    for ax, quantity in zip(axes, shown, strict=True):
        _PANELS[quantity](ax, advice, series)
        _label(ax, advice, quantity)
        _legend(ax)
    return figure


def _overlaid(advice: Advice, runs: dict[str, pd.DataFrame], first_year: int) -> Plot:
    """Draw the stock size, the fishing pressure and the recruitment of other runs over this one's."""
    series = advice.tables["series"]
    series = series[(series["year"] >= first_year) & ~series["is_forecast"]]
    shown = [x for x in ("biomass", "f", "recruitment") if x in series]
    figure, axes = panels(len(shown), 2.9, 9.6 / len(shown), 3)
    for ax, quantity in zip(axes, shown, strict=True):
        values = (series[quantity + x].to_numpy() for x in ("", "_lower", "_upper"))
        band(ax, series["year"].to_numpy(), *values)
        for i, (name, run) in enumerate(runs.items()):
            if quantity in run and len(
                run := run[(run["year"] >= first_year) & run[quantity].notna()]
            ):
                colour, label = LINES[1 + i % (len(LINES) - 1)], name if ax is axes[0] else None
                ax.plot(run["year"], run[quantity], color=colour, linewidth=1, label=label)
                ax.plot(
                    run["year"].iloc[-1], run[quantity].iloc[-1], "o", color=colour, markersize=3
                )
        _label(ax, advice, quantity)
        ax.locator_params(axis="x", nbins=4)
    if axes[0].get_legend_handles_labels()[0]:
        figure.legend(frameon=False, fontsize="small", ncols=6, loc="outside lower center")
    return figure


def retrospective(advice: Advice) -> Plot:
    """Draw the fits without their last years over the full fit."""
    table = advice.tables["retrospective"]
    runs = {
        f"To {year}" + ("" if run["peel_converged"].all() else " (not converged)"): run
        for year, run in table.groupby("last_year", sort=False)
    }
    return _overlaid(advice, runs, int(table["last_year"].min()) - 15)


def earlier_assessments(advice: Advice) -> Plot:
    """Draw the assessments behind the earlier years' advice over this one."""
    _, *earlier = advice.summary["assessments"]
    runs = {f"Advice for {x['year']}": pd.DataFrame(x["series"], dtype=float) for x in earlier}
    return _overlaid(advice, runs, advice.summary["year"] - 22)


def available(advice: Advice) -> dict[str, Callable[[Advice], Plot]]:
    """Return the plots for which this sheet has the data, by their names."""
    possible = {
        standard_graphs: "series" in advice.tables,
        length_indicators: "length_indicators" in advice.tables,
        length_frequencies: "length_frequencies" in advice.tables,
        retrospective: "retrospective" in advice.tables,
        earlier_assessments: len(advice.summary.get("assessments", ())) > 1
        and "is_forecast" in advice.tables["series"],
    }
    return {plot.__name__: plot for plot, can in possible.items() if can}


def draw(advice: Advice, kind: str | None = None) -> Plot:
    """Draw one plot, by default the first, with a warning stamped on it if the fit did not converge."""
    plots = available(advice)
    if (kind := kind or next(iter(plots), "standard_graphs")) not in plots:
        raise InputError(f"For this advice {unknown('plot', kind, plots)}")
    with np.errstate(all="ignore"):
        figure = plots[kind](advice)
    if not advice.converged:
        stamp(figure, "these are not estimates")
    return figure
