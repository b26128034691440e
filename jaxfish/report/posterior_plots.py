"""The plots of a posterior's draws, and of a calibration."""

from itertools import cycle
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jaxfish.data.labels import COMPOSITIONS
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
)
from jaxfish.report.view import View
from jaxfish.results.calibration import RANKS, Calibration

_MOST_QUANTITIES, _MOST_POINTS = 18, 1000  # the second is for each chain


def _shown(view: View) -> dict[str, np.ndarray]:
    """Return the draws of the estimates that vary.

    If there are too many, the main ones, those with a prior and the worst mixed are kept.
    """
    mixing = view.record["sampler"]["mixing"]
    varying = {n: x for n, x in view.samples("posterior").items() if mixing[n]["rhat"] is not None}
    first = {name for name in varying if name.startswith("q[")}
    first |= {"MSY", "FMSY", "BMSY", "SSBMSY", "R0", *view.record["priors"]}
    worst = sorted(varying, key=lambda name: -mixing[name]["rhat"])
    kept = sorted(worst, key=lambda name: name not in first and name != worst[0])[:_MOST_QUANTITIES]
    return {name: x for name, x in varying.items() if name in kept}


def _by_ratio(ax: Axes, axis: str, low: float, high: float) -> None:
    """Give an axis a log scale with a few plain ticks."""
    ax.set(**{f"{axis}scale": "log"})
    scaled_axis, decades = getattr(ax, f"{axis}axis"), np.log10(high / low)
    ticks = LogLocator(
        subs=(1, 2, 5) if decades < 1.5 else (1, 3) if decades < 2.2 else (1,),
        numticks=4 + 9 * (decades < 2.2),
    )
    scaled_axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]) if decades < 0.7 else ticks)
    scaled_axis.set_minor_locator(NullLocator())
    scaled_axis.set_major_formatter(
        FuncFormatter(lambda x, _: f"{x:,.0f}" if 1e3 <= x < 1e7 else f"{x:.3g}")
    )


def traces(view: View) -> Plot:
    """Plot each chain's trace, with a tick under the draws that diverged."""
    shown, mixing = _shown(view), view.record["sampler"]["mixing"]
    diverged = np.nonzero(view.draws["sample_stats"]["diverging"].to_numpy())[1]
    figure, axes = panels(len(shown), 1.6, 3.1, 3)
    for (name, draws), ax in zip(shown.items(), axes, strict=True):
        at = np.arange(0, draws.shape[1], -(-draws.shape[1] // _MOST_POINTS))
        for chain, colour in zip(draws[:16], cycle(LINES)):
            ax.plot(at, chain[at], color=colour, linewidth=0.35, alpha=0.7)
        ax.plot(diverged, 0.03 + 0 * diverged, "|", color=RED, transform=ax.get_xaxis_transform())
        if draws.min() > 0:
            _by_ratio(ax, "y", draws.min(), draws.max())
        ax.set_title(plain(name), loc="left", fontsize=10)
        ax.set_title(f"R-hat {mixing[name]['rhat']:.3f}", loc="right", fontsize=8)
        ax.xaxis.set_major_locator(MaxNLocator(2, steps=[1, 2, 5, 10]))
        ax.tick_params(labelsize=8)
    figure.supxlabel("Draw", fontsize=10)
    return figure


def _kernel_density(draws: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return an unnormalised Gaussian kernel density on `grid`, with Silverman's bandwidth."""
    spread = min(draws.std(), np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.34) or np.ptp(grid) / 50
    width = 1.06 * spread * draws.size**-0.2
    return np.exp(-(((grid[:, None] - draws) / width) ** 2) / 2).mean(1) / width


def priors(view: View) -> Plot:
    """Plot each posterior over its prior, on a log scale where the quantity is positive."""
    shown, before = _shown(view), view.samples("prior")
    figure, axes = panels(len(shown), 1.7, 3.1, 3)
    for (name, draws), ax in zip(shown.items(), axes, strict=True):
        logged = draws.min() > 0
        after, prior = (np.log(x) if logged else x for x in (draws.ravel(), before[name].ravel()))
        after, prior = after[:: -(-after.size // 8000)], prior[np.isfinite(prior)]
        low, high = np.quantile(after, [0.001, 0.999])
        if prior.size > 50:  # Show as much of the prior as leaves the posterior visible.
            ends, room = np.quantile(prior, [0.005, 0.995]), high - low
            low, high = np.clip(ends, (low - room, high), (low, high + room))
        grid = np.linspace(low, high, 200)
        x = np.exp(grid) if logged else grid
        ax.fill_between(
            x, _kernel_density(after, grid), color=BLUE, alpha=0.45, lw=0, label="Posterior"
        )
        if prior.size > 50:
            ax.plot(x, _kernel_density(prior, grid), color=ORANGE, label="Prior")
        if logged:
            _by_ratio(ax, "x", x[0], x[-1])
        ax.set(yticks=[], ylim=(0, None), xlim=(x[0], x[-1]))
        ax.spines["left"].set_visible(False)
        ax.set_title(plain(name), loc="left", fontsize=10)
        ax.tick_params(labelsize=8)
    handles = max((ax.get_legend_handles_labels() for ax in axes), key=lambda x: len(x[0]))
    figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False)
    return figure


class _Predictions(NamedTuple):
    """One series' observations and their predictions. A composition gives its mean age or length."""

    times: Float[np.ndarray, " point"]
    observed: Float[np.ndarray, " point"]
    predicted: Float[np.ndarray, "draw point"]
    is_composition: bool


def _predictions(view: View) -> dict[str, _Predictions]:
    """Return the predictions of each series but those that have plots of their own."""
    predictions = {}
    for name, given in view.draws["observed_data"].items():
        series, times = (given[f"{name}_{key}"].to_numpy() for key in ("series", "year"))
        labels = [view.labels[str(x)] for x in series]
        if not labels or labels[0].kind in ("prevalence", "tags", "biology"):
            continue
        values = view.draws["posterior_predictive"][name].to_numpy()
        values = np.concatenate([given.to_numpy()[None], *values])
        if is_composition := labels[0].kind in COMPOSITIONS:
            series = np.array([x.series for x in labels])
        for title in dict.fromkeys(series.tolist()):
            of_series, when = values[:, series == title], times[series == title]
            if is_composition:
                bins = np.unique(np.array([x.bin for x in labels], float))
                of_series = of_series.reshape(len(of_series), -1, len(bins)) @ bins
                when = when[:: len(bins)]
            predictions[title] = _Predictions(when, of_series[0], of_series[1:], is_composition)
    return predictions


def predictive(view: View) -> Plot:
    """Plot each observation over its central 50% and 95% posterior predictive intervals."""
    shown = dict(list(_predictions(view).items())[:MOST_PANELS])
    figure, axes = panels(len(shown), *((3.4, 7.0) if len(shown) == 1 else (2.6,)))
    for (name, (times, observed, predicted, is_composition)), ax in zip(
        shown.items(), axes, strict=True
    ):
        ends = np.quantile(predicted, [0.025, 0.975, 0.25, 0.75], 0)
        width = min(5.0, 170 / (np.ptp(times) + 1))
        ax.vlines(times, *ends[:2], color=BLUE, alpha=0.25, linewidth=width)
        ax.vlines(times, *ends[2:], color=BLUE, alpha=0.5, linewidth=width)
        ax.plot(times, observed, "o", color=INK, markersize=3.5)
        ax.set_title(plain(name), loc="left", fontsize=11)
        if check := view.record["predictive"].get(name):
            words = f"{check['inside']:.0%} inside, p = {check['p_value']:.2f}"
            ax.set_title(words, loc="right", fontsize=9)
        by_year(ax)
        if is_composition:
            ax.set_ylabel("Mean length" if view.by_length else "Mean age")
        else:
            ax.set_ylabel("Observed")
            from_zero(ax, ends, observed)
    return figure


def ranks(calibration: Calibration) -> Plot:
    """Plot histograms of the ranks, worst first, over the band that holds 99% of bars if uniform."""
    tests, count = calibration.tests.sort_values("p_value"), len(calibration.ranks)
    figure, axes = panels(min(len(tests), _MOST_QUANTITIES), 1.6, 3.1, 3)
    for (name, p_value), ax in zip(tests["p_value"].items(), axes, strict=False):
        ax.hist(calibration.ranks[name], 10, range=(0, RANKS), color=BLUE, rwidth=0.9)
        ax.axhspan(
            *(count / 10 + x * 2.576 * 0.3 * count**0.5 for x in (-1, 1)), color="#DDDDDD", zorder=0
        )
        ax.set_ylim(bottom=0)
        ax.set_title(plain(name), loc="left", fontsize=10)
        ax.set_title(f"p = {p_value:.2g}", loc="right", fontsize=8)
        ax.tick_params(labelsize=8)
    figure.supxlabel("Rank of the true value among the draws", fontsize=10)
    figure.supylabel("Data sets", fontsize=10)
    return figure
