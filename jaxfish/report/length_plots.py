"""The plots of the catch's lengths on the advice sheet of a category 3 stock."""

import numpy as np

from jaxfish.report.style import BLUE, GREEN, INK, ORANGE, RED, Plot, by_year, panels, plain
from jaxfish.results.advice import Advice

_SHOWN_YEARS = 6
_LINES = {"Lc": (INK, ":"), "LF=M": (ORANGE, "-"), "Lmean": (RED, "--")}


def _marked_lengths(advice: Advice, year: int) -> dict[str, float]:
    """Return the lengths to mark in a year. They are the rule's, or else those of the indicators."""
    if "Lc" in (points := advice.summary["points"]):
        means = advice.tables["series"].set_index("year")["mean_length"]
        return {"Lc": points["Lc"], "LF=M": points["LF=M"], "Lmean": means[year]}
    row = advice.tables["length_indicators"].set_index("year").loc[year]
    return {"Lc": row["lc"], "LF=M": row["lfem"], "Lmean": row["lmean"]}


def length_frequencies(advice: Advice) -> Plot:
    """Draw the share of the catch in each length class, for the last few years."""
    table = advice.tables["length_frequencies"]
    years = np.unique(table["year"])[-_SHOWN_YEARS:]
    table = table[table["year"].isin(years)]
    width = np.diff(np.unique(table["length"])).min(initial=table["length"].max())
    figure, axes = panels(len(years), 2.1, 3.3, 3)
    for ax, (year, rows) in zip(axes, table.groupby("year"), strict=True):
        ax.bar(
            rows["length"], rows["numbers"] / rows["numbers"].sum(), width, color=BLUE, alpha=0.6
        )
        for name, length in _marked_lengths(advice, year).items():
            colour, style = _LINES[name]
            ax.axvline(length, color=colour, linestyle=style, label=name if ax is axes[0] else None)
        ax.set_title(str(year), loc="left")
        ax.set_xlim(table["length"].min() - width, table["length"].max() + width)
        ax.set_xlabel(plain(advice.summary["labels"]["mean_length"][1]) if ax in axes[-3:] else "")
    figure.legend(frameon=False, fontsize="small", ncols=3, loc="outside lower center")
    return figure


def length_indicators(advice: Advice) -> Plot:
    """Draw each indicator of the traffic-light table over the years, with the level that it should pass."""
    table = advice.tables["length_indicators"]
    levels = {k: x for k, x in advice.summary["indicator_levels"].items() if table[k].notna().any()}
    figure, axes = panels(len(levels), 2.1, *((3.3, 3) if len(levels) > 4 else (4.8, 2)))
    for ax, (name, (title, level)) in zip(axes, levels.items(), strict=True):
        ax.plot(table["year"], table[name], "o-", color=BLUE, markersize=3)
        ax.axhline(level, color=GREEN, linestyle="--")
        ax.set_title(title, loc="left")
        ax.margins(y=0.2)
        by_year(ax)
        ax.locator_params(axis="x", nbins=4)
        ax.set_xlabel("")
    return figure
