"""The plots of a fit's checks."""

from collections.abc import Callable, Iterator
from itertools import cycle
from typing import TypedDict

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxfish import lognormal
from jaxfish.errors import InputError
from jaxfish.report.style import (
    BLUE,
    INK,
    LINES,
    MOST_PANELS,
    ORANGE,
    RED,
    Plot,
    by_year,
    from_zero,
    panels,
    plain,
    quantity_words,
    stamp,
)
from jaxfish.results.diagnosis import Diagnosis
from jaxfish.settings.common import unknown

_DASHES = "-", "--", ":", "-."
_MOST_NAMED, _MOST_BARS = 12, 10


class _Line(TypedDict):
    color: str
    linestyle: str


def _styles() -> Iterator[_Line]:
    """Yield line styles whose colour and dash change together, so that either tells lines apart."""
    return (
        {"color": colour, "linestyle": dash}
        for colour, dash in zip(cycle(LINES[:-1]), cycle(_DASHES))
    )


def _title(ax: Axes, title: str, up: str) -> None:
    ax.set_title(plain(title), loc="left", fontsize=11)
    ax.set_ylabel(up)


def _legend(figure: Plot, ax: Axes, columns: int = 4) -> None:
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False
    )


def residuals(diagnosis: Diagnosis) -> Plot:
    """Plot each series' residuals over time, as bubbles if they are by age or length."""
    groups = [*diagnosis.tables["residuals"].groupby("series", sort=False)][:MOST_PANELS]
    figure, axes = panels(len(groups), 2.5)
    for (name, rows), ax in zip(groups, axes, strict=True):
        year, x = rows["year"], rows["residual"]
        if rows["bin"].nunique() > 1:
            room = min(260 / year.nunique(), 110 / rows["bin"].nunique(), 9) ** 2 / 1.5
            for chosen, style in (
                (x > 0, {"color": BLUE, "lw": 0}),
                (x <= 0, {"fc": "none", "ec": ORANGE, "lw": 0.6}),
            ):
                areas = room * x[chosen].abs().clip(upper=5)
                ax.scatter(year[chosen], rows["bin"][chosen], areas, **style)  # type: ignore[arg-type]
            ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
            _title(
                ax,
                str(name),
                "Length" if str(name).startswith(("lengths", "prevalence")) else "Age",
            )
        else:
            ax.axhspan(-lognormal.Z95, lognormal.Z95, color=BLUE, alpha=0.08, linewidth=0)
            ax.vlines(year, 0, x, color=BLUE)
            ax.plot(year, x, "o", color=BLUE, markersize=3)
            _title(ax, str(name), "Residual (SDs)")
        by_year(ax)
    return figure


def _plot_overlay(diagnosis: Diagnosis, check: str, label: str) -> Plot:
    series, summary = diagnosis.tables["series"], diagnosis.summary
    names = [*series["quantity"].unique()]
    names = [x for x in names if x != "biomass" or "ssb" not in names][:6]
    lacks = {str(x["year"]): x.get("lacks") for x in summary.get("peels", ())}
    figure, axes = panels(len(names), 2.6)
    for name, ax in zip(names, axes, strict=True):
        of_quantity = series[series["quantity"] == name]
        full, others = (
            of_quantity[of_quantity["check"] == "fit"],
            of_quantity[of_quantity["check"] == check],
        )
        ax.fill_between(
            full["year"], full["lower"], full["upper"], color=INK, alpha=0.1, linewidth=0
        )
        ax.plot(full["year"], full["estimate"], color=INK, linewidth=2, label="All the data")
        for i, ((run, rows), style) in enumerate(
            zip(others.groupby("run", sort=False), _styles(), strict=False)
        ):
            words = label.format(plain(str(run)))
            if not rows["converged"].all():
                words += " (failed)"
            if check == "retrospective" and (names_lacking := lacks.get(str(run))):
                more = f" and {len(names_lacking) - 1} more" if len(names_lacking) > 1 else ""
                words += f", without {plain(names_lacking[0])}{more}"
            shown = rows["estimate"].where(rows["converged"])
            ax.plot(
                rows["year"],
                shown,
                marker="o",
                markevery=[-1],
                markersize=4,
                label=words if i < _MOST_NAMED else None,
                **style,
            )
        title, up = quantity_words(name, summary["unit"])
        rho = summary["mohn_rho"].get(name) if check == "retrospective" else None
        ax.set_title(
            title + (f", rho {rho:.2f}" if rho is not None else ""), loc="left", fontsize=11
        )
        ax.set_ylabel(up)
        by_year(ax)
        ax.set_ylim(
            top=min(
                ax.get_ylim()[1],
                2 * of_quantity.loc[of_quantity["converged"], "estimate"].abs().max(),
            )
        )
        from_zero(ax, full["estimate"].to_numpy())
    _legend(figure, axes[0], 3 if len(names) > 1 else 2)
    return figure


def retrospective(diagnosis: Diagnosis) -> Plot:
    """Plot each retrospective peel's series over those of the full fit, with Mohn's rho."""
    return _plot_overlay(diagnosis, "retrospective", "To {}")


def leave_one_out(diagnosis: Diagnosis) -> Plot:
    """Plot the series estimated without each index in turn, over those of the full fit."""
    return _plot_overlay(diagnosis, "leave_one_out", "Without {}")


def hindcast(diagnosis: Diagnosis) -> Plot:
    """Plot each index with its one-year-ahead predictions. An index by age shows the mean of its logs."""
    table = diagnosis.tables["hindcast"]
    groups = [*table[table["converged"]].groupby("series", sort=False)][:MOST_PANELS]
    figure, axes = panels(len(groups), 2.5 + 0.6 * (len(groups) == 1))
    for (name, rows), ax in zip(groups, axes, strict=True):
        means, mase = (
            rows.groupby("year")[["observed", "predicted", "naive"]].mean(),
            diagnosis.summary["mase"][name],
        )
        ax.plot(means["observed"], "o-", color=INK, label="Observed")
        ax.plot(means["predicted"], "s", color=BLUE, label="Predicted")
        ax.plot(means["naive"], "^", color=ORANGE, label="Last value")
        _title(
            ax,
            f"{name}" + (f", MASE {mase:.2f}" if mase is not None else ""),
            "Index (log of its own units)",
        )
        ax.set_xlim(means.index[0] - 1, means.index[-1] + 1)
        by_year(ax)
    _legend(figure, axes[0], 3)
    return figure


def profiles(diagnosis: Diagnosis) -> Plot:
    """Plot each profile of the objective, with the terms of it that change the most."""
    table = diagnosis.tables["profiles"]
    table = table[table["converged"]]
    sizes = table[table["source"] != "total"].groupby("source", sort=False)["change"].agg(np.ptp)
    sources, groups = (
        sizes.nlargest(8).index,
        [*table.groupby("parameter", sort=False)][:MOST_PANELS],
    )
    figure, axes = panels(len(groups), 3.6, 4.6 + 2 * (len(groups) == 1))
    for (name, rows), ax in zip(groups, axes, strict=True):
        wide = rows.pivot_table("change", "value", "source")
        near = wide[wide["total"] < 12] if (wide["total"] < 12).sum() > 4 else wide
        ax.plot(near["total"], color=INK, linewidth=2, label="Total")
        for source, style in zip(sources, _styles(), strict=False):
            ax.plot(near[source], label=plain(source), **style)
        ax.axhline(1.92, color=INK, linestyle=":", linewidth=1)
        ax.set_ylim(*np.clip(ax.get_ylim(), -12, 12))
        across = plain(str(name))
        if name in ("K", "MSY_deterministic"):
            across += f" ({plain(diagnosis.summary['unit'] or 'units of the catch')})"
        ax.set_xlabel(across)
        ax.set_ylabel("Change in the objective")
        ax.xaxis.set_major_locator(MaxNLocator(4))
    _legend(figure, axes[0], 3)
    return figure


def jitter(diagnosis: Diagnosis) -> Plot:
    """Plot the objective that each jittered start reached, relative to that of the fit."""
    rows, summary = diagnosis.tables["jitter"], diagnosis.summary
    figure, (ax,) = panels(1, 3.0, 6.0)
    gaps = (rows["objective"] - summary["objective"]).round(3)
    for chosen, style, label in (
        (rows["converged"], {"color": BLUE}, "Converged"),
        (~rows["converged"], {"color": RED, "marker": "x"}, "Not converged"),
    ):
        ax.scatter(rows["start"][chosen], gaps[chosen].clip(-100, 100), label=label, **style)  # type: ignore[arg-type]
    ax.set(
        xlabel="Start",
        ylabel="Objective, less the fit's",
        ylim=(min(ax.get_ylim()[0], -1), max(ax.get_ylim()[1], 1)),
    )
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _legend(figure, ax)
    return figure


def self_test(diagnosis: Diagnosis) -> Plot:
    """Plot histograms of the relative errors in the last year's estimates, over simulated data sets."""
    table, summary = diagnosis.tables["self_test"], diagnosis.summary
    groups = [*table[table["converged"] & (table["truth"] != 0)].groupby("quantity", sort=False)]
    figure, axes = panels(len(groups), 2.6, 3.1, columns=3)
    for (name, rows), ax in zip(groups, axes, strict=True):
        ax.hist((rows["estimate"] / rows["truth"] - 1).clip(-1, 2), 12, color=BLUE)
        ax.axvline(0, color=INK, linestyle="--", linewidth=1)
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
        ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        _title(ax, f"{name}, coverage {summary['self_test'][name]['coverage']:.0%}", "Data sets")
        ax.set_xlabel(f"Error in {summary['year']}")
    return figure


def _bars(ax: Axes, values: pd.Series, title: str, across: str) -> None:
    top = values.loc[values.abs().nlargest(_MOST_BARS).index][::-1]
    ax.barh([plain(x) for x in top.index], top, color=np.where(top > 0, BLUE, ORANGE))
    ax.set_yticks(range(len(top)), [plain(x) for x in top.index], fontsize=8)
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.set_title(title, loc="left", fontsize=11)
    ax.set_xlabel(across)


def influence(diagnosis: Diagnosis) -> Plot:
    """Plot the observations, priors and catches that most influence the advice or the biomass."""
    table, measure = diagnosis.tables["influence"], [*diagnosis.summary["influence"]][-1]
    what = "advice" if measure == "advice" else "biomass"
    data = table[table["effect"].notna()]
    effects = data.groupby(data["source"] + ", " + (data["year"] // 1).astype(int).astype(str))[
        "effect"
    ].sum()
    others = table[table["source"].str.endswith(".median") | table["kind"].str.endswith("catch")]
    names = others["source"].where(
        others["kind"] == "prior",
        others["source"] + ", " + (others["year"] // 1).map("{:.0f}".format),
    )
    slopes = others.groupby(names)[measure].sum()
    figure, axes = panels(1 + bool(len(slopes)), 3.4)
    _bars(axes[0], 100 * effects, "Departures from the fit", f"Change in {what} (%)")
    if len(slopes):
        _bars(axes[1], 10 * slopes, "Catches and priors", "Change (%) if it were 10% higher")
    return figure


def available(diagnosis: Diagnosis) -> dict[str, Callable[[Diagnosis], Plot]]:
    """Return the functions that draw the plots this diagnosis has data for, by name."""
    tables, checks = diagnosis.tables, diagnosis.summary["checks"]
    plots: dict[str, Callable[[Diagnosis], Plot]] = {}
    for draw in (
        residuals,
        retrospective,
        hindcast,
        profiles,
        jitter,
        leave_one_out,
        self_test,
        influence,
    ):
        name, series = draw.__name__, tables["series"]
        rows = (
            series[series["check"] == name]
            if draw in (retrospective, leave_one_out)
            else tables.get(name)
        )
        made = (
            rows is not None
            and len(rows)
            and checks.get(name, {}).get("verdict") != "not applicable"
        )
        if made and (draw is jitter or np.any(rows.get("converged", True))):  # type: ignore[union-attr]
            plots[name] = draw
    return plots


def draw(diagnosis: Diagnosis, kind: str | None) -> Plot:
    """Draw one plot, by default the first, with a warning stamped on it if the fit did not converge."""
    plots = available(diagnosis)
    if (kind := kind or next(iter(plots), "")) not in plots:
        raise InputError(f"For this result {unknown('plot', kind, plots)}")
    with np.errstate(all="ignore"):
        figure = plots[kind](diagnosis)
    if not diagnosis.converged:
        stamp(figure, "the fit is no optimum")
    return figure
