"""The plots of a study's variants, in which the others are compared with the first."""

import numpy as np
import pandas as pd

from jaxfish.errors import InputError
from jaxfish.report.style import (
    BLUE,
    INK,
    LINES,
    RED,
    Plot,
    by_year,
    from_zero,
    panels,
    plain,
    quantity_words,
    stamp,
)
from jaxfish.results.comparison import Comparison, last_shared_year
from jaxfish.settings.common import unknown

GREY = "#BBBBBB"
_SHOWN = "biomass", "ssb", "recruitment", "f", "b_bmsy", "movement"
_MOST_PANELS = 8


def _of_stock(comparison: Comparison, stock: str | None) -> pd.DataFrame:
    """Return the series of the named stock or, by default, of each variant's first stock."""
    series = comparison.series
    if stock is None:
        return series[series["stock"] == series.groupby("variant")["stock"].transform("first")]
    if stock not in (stocks := [*series["stock"].unique()]):
        raise InputError(f"In this result {unknown('stock', stock, stocks[:20])}")
    return series[series["stock"] == stock]


def _quantities(comparison: Comparison, series: pd.DataFrame) -> dict[str, tuple[str, str]]:
    """Return the quantities to draw, each with its title and the label of its axis."""
    names, unit = [*series["quantity"].unique()], comparison.summary["unit"]
    labels = {x: quantity_words(x, unit) for x in _SHOWN if x in names}
    for name in (x for x in names if x.startswith("biomass[")):
        labels[name] = f"Biomass, {plain(name[8:-1])}", quantity_words("biomass", unit)[1]
    return dict([*(labels or {x: (plain(x), plain(x)) for x in names}).items()][:_MOST_PANELS])


def _label(comparison: Comparison, name: str) -> str:
    converged = comparison.summary["variants"][name]["converged"]
    return plain(name) if converged else f"{plain(name)} (NOT CONVERGED)"


def trajectories(comparison: Comparison, series: pd.DataFrame) -> Plot:
    """Plot all the variants over the first one's 95% band, naming those that are furthest from it."""
    shown, (first, *others) = _quantities(comparison, series), series["variant"].unique()
    wide = series[series["quantity"].isin(shown)].pivot_table(
        "estimate", ["quantity", "year"], "variant"
    )
    with np.errstate(all="ignore"):
        apart = (
            wide.sub(wide[first], axis=0)
            .abs()
            .groupby("quantity")
            .mean()
            .div(wide[first].abs().groupby("quantity").mean(), axis=0)
            .mean()
        )
    named = sorted(others, key=lambda x: -np.nan_to_num(apart.get(x, 0.0)))[: len(LINES) - 1]
    colours = {first: INK} | dict(zip(sorted(named, key=others.index), LINES, strict=False))
    figure, axes = panels(len(shown))
    for (quantity, (title, up)), ax in zip(shown.items(), axes, strict=True):
        rows = series[series["quantity"] == quantity]
        for name, line in rows.groupby("variant", sort=False):
            if name == first:
                ax.fill_between(
                    line["year"], line["lower"], line["upper"], color=INK, alpha=0.1, lw=0
                )
            ax.plot(
                line["year"], line["estimate"], "-" if line["converged"].all() else ":",
                color=colours.get(name, GREY), lw=1.8 if name == first else 1.1,
                zorder=2 + (name in colours) + (name == first),
            )  # fmt: skip
        ax.set_title(title, loc="left", fontsize=11)
        ax.set_ylabel(up)
        by_year(ax)
        ax.set_ylim(top=min(ax.get_ylim()[1], 1.6 * rows["estimate"].abs().max()) or None)
        from_zero(ax, rows["estimate"].to_numpy())
    rest = {f"{len(others) - len(named)} others": GREY} if len(others) > len(named) else {}
    labels = {_label(comparison, x): colour for x, colour in colours.items()} | rest
    lines = [axes[0].plot([], [], color=colour)[0] for colour in labels.values()]
    figure.legend(lines, [*labels], loc="outside lower center", ncols=4, frameon=False)
    return figure


def last_year(comparison: Comparison, series: pd.DataFrame) -> Plot:
    """Plot the variants in the last year that all of them have, with their 95% intervals."""
    shown, names = _quantities(comparison, series), [*series["variant"].unique()]
    shown = dict(
        [
            *(
                {k: x for k, x in shown.items() if k in ("biomass", "ssb", "f", "b_bmsy")} or shown
            ).items()
        ][:4]
    )
    figure, axes = panels(len(shown), 1.3 + 0.22 * len(names), 9.2 / max(len(shown), 2), columns=4)
    for (quantity, (_, across)), ax in zip(shown.items(), axes, strict=True):
        every_year = series[series["quantity"] == quantity]
        by_variant = every_year.groupby("variant", sort=False)
        year = last_shared_year(x["year"] for _, x in by_variant)
        last = by_variant.tail(1) if year is None else every_year[every_year["year"] == year]
        rows = last["variant"].map(names.index)
        ax.hlines(rows, last["lower"], last["upper"], color=BLUE, alpha=0.5)
        for converged, style in (True, {"color": BLUE}), (False, {"color": RED, "marker": "x"}):
            chosen = last["converged"] == converged
            ax.scatter(last["estimate"][chosen], rows[chosen], 18, **style)  # type: ignore[arg-type]
        ax.axvline(last["estimate"].iloc[0], color=INK, linestyle="--", linewidth=0.8)
        ax.set_yticks(range(len(names)), [_label(comparison, x) * (ax is axes[0]) for x in names])
        ax.set(ylim=(len(names) - 0.4, -0.6), xlabel=across)
        ax.set_title(
            "In each one's last year" if year is None else f"In {year}", loc="left", fontsize=11
        )
        ax.locator_params("x", nbins=3)
    return figure


KINDS = {draw.__name__: draw for draw in (trajectories, last_year)}


def draw(comparison: Comparison, kind: str, stock: str | None = None) -> Plot:
    """Draw one plot, with a warning stamped on it if any variant did not converge."""
    if kind not in KINDS or comparison.series.empty:
        raise InputError(
            f"For this result {unknown('plot', kind, KINDS if len(comparison.series) else ())}"
        )
    figure = KINDS[kind](comparison, _of_stock(comparison, stock))
    if not comparison.converged:
        stamp(figure, "dotted lines and crosses are not estimates")
    return figure
