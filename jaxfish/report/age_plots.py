"""The plots of an assessment by age or by length."""

from collections import defaultdict
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxfish.data.labels import COMPOSITIONS
from jaxfish.report.style import (
    BLUE,
    INK,
    LINES,
    MOST_PANELS,
    ORANGE,
    Plot,
    by_year,
    from_zero,
    panels,
    plain,
)
from jaxfish.report.view import View

_LARGEST_RESIDUAL = 6  # bubbles grow no further


class Samples(NamedTuple):
    """One series' observed and fitted proportions and Pearson residuals, by age (or length) and time."""

    ages: np.ndarray
    years: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    pearson: np.ndarray


def _samples(view: View) -> dict[str, Samples]:
    samples = {}
    for name, unsorted in list(view.binned(*COMPOSITIONS).items())[:MOST_PANELS]:
        by_age = {age: rows[:, np.argsort(rows[0])] for age, rows in unsorted.items()}
        ages = [age for age, rows in sorted(by_age.items()) if rows[1:3].any()]
        year, observed, fitted, _, _, sd, residual = np.stack([by_age[age] for age in ages], 1)
        samples[name] = Samples(np.array(ages), year[0], observed, fitted, residual / sd)
    return samples


def _least_step(values: np.ndarray) -> float:
    return np.diff(values).min() if len(values) > 1 else 1.0


def _titled(ax: Axes, title: str, up: str) -> None:
    ax.set_title(plain(title), loc="left", fontsize=11)
    ax.set_ylabel(up)


def _measure(view: View) -> str:
    return "Length" if view.by_length else "Age"


def _by_age(ax: Axes, view: View) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=True))
    ax.set_xlabel(_measure(view))


def selectivity(view: View) -> Plot:
    """Plot each fleet's and survey's selectivity, with a curve and a 95% band for each block of years."""
    grouped: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    fleets = {label.fleet for label in view.labels.values()}
    for label, rows in view.curve_elements["selectivity"].items():
        name, _, year = label.rpartition(":")  # A block's curve is named as in "trawl:1995".
        is_block = name and year.isdecimal() and label not in fleets
        name, year = (name, year) if is_block else (label, "")
        grouped[name][year] = rows
    names = list(grouped)[:MOST_PANELS]
    figure, axes = panels(len(names), 2.5)
    for name, ax in zip(names, axes, strict=True):
        for (year, (age, centre, lower, upper)), colour in zip(
            sorted(grouped[name].items()), cycle(LINES)
        ):
            ax.fill_between(age, lower, upper, color=colour, alpha=0.2, linewidth=0)
            ax.plot(age, centre, "o-", color=colour, markersize=3, label=f"from {year}")
        ax.set_ylim(0, 1.1 * np.nanmax([1, *(np.nanmax(x[1]) for x in grouped[name].values())]))
        if "" not in grouped[name]:
            ax.legend(
                frameon=False,
                fontsize=8,
                loc="center left",
                bbox_to_anchor=(1, 0.5),
                handlelength=1,
            )
        _titled(ax, name, "Selectivity")
        _by_age(ax, view)
    return figure


def compositions(view: View) -> Plot:
    """Plot each series' mean proportions at age or length, and its mean age or length by year."""
    samples = _samples(view)
    figure, axes = panels(2 * len(samples), 2.4)
    for (name, sample), pooled, mean in zip(samples.items(), axes[::2], axes[1::2], strict=True):
        pooled.bar(
            sample.ages, sample.observed.mean(1), 0.8 * _least_step(sample.ages), color="#BBBBBB"
        )
        pooled.plot(sample.ages, sample.fitted.mean(1), "o-", color=BLUE, markersize=3)
        _titled(pooled, name, "Mean proportion")
        _by_age(pooled, view)
        mean.plot(sample.years, sample.ages @ sample.fitted, color=BLUE)
        mean.plot(sample.years, sample.ages @ sample.observed, "o", color=INK, markersize=3.5)
        _titled(mean, name, f"Mean {_measure(view).lower()}")
        by_year(mean)
    return figure


def residuals(view: View) -> Plot:
    """Plot the Pearson residuals of the proportions at age or length, as bubbles sized by area."""
    return bubbles(view, _samples(view))


def bubbles(view: View, samples: dict[str, Samples]) -> Plot:
    """Plot standardised residuals as bubbles, in a panel for each series."""
    figure, axes = panels(len(samples), 2.7, 9.2, columns=1)
    for (name, sample), ax in zip(samples.items(), axes, strict=True):
        years, ages = np.meshgrid(sample.years, sample.ages)
        room = min(
            560 / (np.ptp(sample.years) / _least_step(sample.years) + 1), 130 / len(sample.ages), 14
        )  # in points
        area, size = (
            room**2 / 2,
            np.minimum(np.abs(np.nan_to_num(sample.pearson)), _LARGEST_RESIDUAL),
        )
        styles = {
            1: {"color": BLUE, "alpha": 0.6, "lw": 0},
            -1: {"fc": "none", "ec": ORANGE, "lw": 1},
        }
        for sign, style in styles.items():
            chosen = sign * sample.pearson > 0
            ax.scatter(years[chosen], ages[chosen], area * size[chosen], **style)  # type: ignore[arg-type]
            ax.scatter([], [], 2 * area, label=f"{2 * sign:+}", **style)  # type: ignore[arg-type]
        ax.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False)
        ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
        ax.set_ylim(sample.ages[[0, -1]] + np.array([-0.7, 0.7]) * _least_step(sample.ages))
        _titled(ax, name, _measure(view))
        by_year(ax)
    return figure


def stock_recruit(view: View) -> Plot:
    """Plot each year class against the spawning biomass that produced it, with the expected curve."""
    lag = int(min(rows[0].min() for rows in view.curve_elements["selectivity"].values()))
    lag *= not view.by_length  # A length model counts recruits in the year that they were spawned.
    recruits = view.series["recruitment"][1, lag:]
    spawners = view.series["ssb"][1, : len(recruits)]
    figure, (ax,) = panels(1, 4.8, 5.6)
    ax.plot(*view.curves["recruitment"][:2], color=BLUE, label="Expected")
    ax.plot(spawners, recruits, "o", color=INK, markersize=3.5, label="Estimated year classes")
    ax.set(
        xlabel=f"SSB ({plain(view.unit)})",
        ylabel="Recruits" if view.by_length else f"Recruits at age {lag}",
    )
    ax.xaxis.set_major_locator(MaxNLocator(3))
    ax.set_xlim(0, np.fmin(ax.get_xlim()[1], 2.5 * np.nanmax(spawners)))
    from_zero(ax)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return figure


def yield_curve(view: View) -> Plot:
    """Plot equilibrium yield and spawning biomass against F, with the reference points."""
    f = view.curves["yield"][0]
    points = {
        x.replace("_SPR[", "").rstrip("]"): e["estimate"]
        for x, e in view.estimates.items()
        if x[0] == "F"
    }
    points = {name: x for name, x in points.items() if x is not None and x <= f.max()}
    figure, axes = panels(2, 3.2)
    for ax, name, title in zip(axes, ("yield", "ssb"), ("yield", "SSB"), strict=True):
        curve = view.curves[name][1]
        ax.plot(f, curve, color=INK, linewidth=1.2)
        for (label, x), colour, marker in zip(points.items(), cycle(LINES), cycle("osD^v")):
            shown = label if name == "yield" else None
            ax.plot(
                x,
                np.interp(x, f, curve),
                marker,
                color=colour,
                markeredgecolor="white",
                markersize=8,
                label=shown,
            )
        _titled(ax, f"Long-term {title}", f"{title[0].upper()}{title[1:]} ({plain(view.unit)})")
        ax.set_xlabel("F (per year)")
        ax.set_xlim(left=0)
        from_zero(ax)
    if points:
        figure.legend(loc="outside lower center", ncols=min(len(points), 7), frameon=False)
    return figure
