"""The `plot` function, and the plots common to all fits.

Each plot takes one stock's `View`. Those for which a result has no data are not offered.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from jaxfish.data.labels import COMPOSITIONS, PROPORTIONS
from jaxfish.errors import InputError
from jaxfish.report import (
    advice_plots,
    age_plots,
    change_plots,
    component_plots,
    diagnose_plots,
    fleet_plots,
    forecast_plots,
    mse_plots,
    number_plots,
    posterior_plots,
    refpoints_plots,
    tune_plots,
    variant_plots,
)
from jaxfish.report.shrinkage import shrinkage
from jaxfish.report.style import (
    BLUE,
    GREEN,
    INK,
    MOST_PANELS,
    ORANGE,
    RED,
    YELLOW,
    Plot,
    band,
    from_zero,
    panels,
    plain,
    stamp,
)
from jaxfish.report.view import SEASON, View
from jaxfish.results.advice import Advice
from jaxfish.results.calibration import Calibration
from jaxfish.results.comparison import Comparison
from jaxfish.results.diagnosis import Diagnosis
from jaxfish.results.evaluation import Evaluation
from jaxfish.results.forecast import Forecast
from jaxfish.results.refpoints import ReferencePoints
from jaxfish.results.result import Result
from jaxfish.results.status import percent
from jaxfish.results.tuning import Tuning
from jaxfish.settings.common import unknown

Kind = Literal[
    "trajectories", "kobe", "fits", "production", "season", "productivity",
    "selectivity", "stock_recruit", "yield_curve", "compositions", "residuals", "f_at_age",
    "components", "movement", "prevalence", "fleets", "discards", "biology", "tags", "component_shares",
    "traces", "priors", "predictive", "last_year",
    "shrinkage", "tradeoffs", "replicates", "biomasses", "catches", "ranks",
    "rule", "surface", "frontier", "search",
    "retrospective", "hindcast", "profiles", "jitter", "leave_one_out", "self_test", "influence",
    "kobe_matrix", "standard_graphs", "earlier_assessments", "length_indicators", "length_frequencies",
    "long_term", "closed_loop",
]  # fmt: skip


def _panels(view: View) -> dict[str, tuple[str, str]]:
    """Return the series to draw, each with its title and the label of its axis."""
    by, unit = view.status_basis, plain(view.unit)
    stock = by.stock_point.removesuffix("MSY")[:3]
    known = {"biomass": ("Biomass", f"B ({unit})")}
    if view.is_structured:
        known = {
            "ssb": ("Spawning biomass", f"SSB ({unit})"),
            "recruitment": ("Recruitment", "Numbers"),
        }
    known["f"] = "Fishing pressure", "F (per year)"
    if view.is_structured:
        known["biomass"] = "Total biomass", f"B ({unit})"
    known[by.stock] = "Biomass against its reference point", f"{stock} / {by.stock_point}"
    known[by.fishing] = "Fishing against its reference point", f"F / {by.fishing_point}"
    if "process_deviation" in view.series:
        known["catch"] = "Catch, allowing for its error", f"Catch ({unit})"
        known["process_deviation"] = "Process error", "Deviation of log B"
    if view.spec is None:
        known |= {
            x: (plain(x), plain(x))
            for x in [x for x in view.series if x not in known][:MOST_PANELS]
        }
    return {name: words for name, words in known.items() if name in view.series}


def trajectories(view: View) -> Plot:
    """Plot each yearly series with its 95% band."""
    shown = _panels(view)
    figure, axes = panels(len(shown))
    for (name, (title, label)), ax in zip(shown.items(), axes, strict=True):
        band(ax, *view.series[name])
        if name.endswith(("msy", "spr")):
            ax.axhline(1, color=INK, linestyle="--", linewidth=1)
        elif name == "process_deviation":
            ax.axhline(0, color=INK, linestyle="--", linewidth=1)
        ax.set_title(title, loc="left", fontsize=11)
        ax.set_ylabel(label)
        from_zero(ax, view.series[name][1:])
    return figure


def fits(view: View) -> Plot:
    """Plot each series of observations, with its fitted values and their 95% band."""
    names = [x for x in view.fitted if view.labels[x].kind not in PROPORTIONS][:MOST_PANELS]
    figure, axes = panels(len(names), *((3.4, 7.0) if len(names) == 1 else (2.6,)))
    for name, ax in zip(names, axes, strict=True):
        year, observed, fitted, lower, upper, _, _ = view.fitted[name]
        band(ax, year, fitted, lower, upper)
        ax.plot(year, observed, "o", color=INK, markersize=3.5)
        ax.set_title(plain(name), loc="left", fontsize=11)
        usual = "Index (its own units)" if view.spec else "Observed"
        ax.set_ylabel({"catch": "Catch", "effort": "Effort"}.get(view.labels[name].kind, usual))
        from_zero(ax, observed, fitted)
    return figure


def kobe(view: View) -> Plot:
    """Draw the Kobe plot: the stock's path in relative biomass and F, with last year's 95% intervals."""
    by = view.status_basis
    fishing = view.series[by.fishing]
    if times := view.record.get("status_times"):
        fishing = fishing[:, fishing[0] <= min(times.values())]
    years, f, f_low, f_high = fishing
    _, b, b_low, b_high = view.series[by.stock][:, : len(years)]
    right, top = (
        1.1 * np.nanmax([1.8, *x[np.isfinite(x)], min(high[-1], 2 * x[-1] + 2)])
        for x, high in ((b, b_high), (f, f_high))
    )
    figure, (ax,) = panels(1, 4.8, 5.6)
    shares = view.record.get("kobe")
    for x, y, colour, label, quadrant in (
        ((0, 1), (1, top), RED, "Overfished,\noverfishing", "both"),
        ((1, right), (1, top), ORANGE, "Overfishing", "overfishing"),
        ((0, 1), (0, 1), YELLOW, "Overfished", "overfished"),
        ((1, right), (0, 1), GREEN, "Neither", "neither"),
    ):
        label += f": {percent(shares[quadrant])}" if shares and not view.is_status_in_doubt else ""
        ax.fill_between(x, *y, color=colour, alpha=0.3, linewidth=0)
        corner = (0.015, 0.985)[x[0]], (0.015, 0.985)[y[0]]
        ha, va = ("left", "right")[x[0]], ("bottom", "top")[y[0]]
        ax.text(*corner, label, transform=ax.transAxes, fontsize=9, color="#444444", ha=ha, va=va)
    if shares and view.draws:
        last = view.draws["posterior"].sel(year=shares["year"])
        cloud = [last[name].to_numpy().ravel() for name in by[:2]]
        every = -(-cloud[0].size // 1000)
        ax.plot(*(x[::every] for x in cloud), ".", color=BLUE, markersize=3, alpha=0.25, mew=0)
    ax.plot(b, f, "o-", color=INK, markersize=2.5, linewidth=0.8)
    ax.plot([b_low[-1], b_high[-1]], [f[-1]] * 2, [b[-1]] * 2, [f_low[-1], f_high[-1]], color=BLUE)
    ax.plot(b[0], f[0], "s", color="white", markeredgecolor=INK, label=f"{years[0]:.0f}")
    ax.plot(
        b[-1],
        f[-1],
        "o",
        color=BLUE,
        markersize=9,
        markeredgecolor="white",
        label=f"{years[-1]:.0f}",
    )
    across, up = (_panels(view)[name][1] for name in by[:2])
    if view.is_status_in_doubt:
        across += "\nThe data do not decide which quadrant the stock is in."
    ax.set(xlim=(0, right), ylim=(0, top), xlabel=across, ylabel=up)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return figure


def production(view: View) -> Plot:
    """Plot surplus production against biomass, with each year's catch."""
    import jax

    from jaxfish.population.surplus import depletion_at_msy, growth_rate

    names = (
        view.estimates.get(f"{x}_deterministic") or view.estimates[x]
        for x in ("shape", "MSY", "BMSY")
    )
    shape, msy, bmsy = (x["estimate"] or np.nan for x in names)
    # Draw the curve through MSY and BMSY: the posterior means of r and K do not give the mean MSY.
    size, r = bmsy / float(jax.jit(depletion_at_msy)(shape)), shape * msy / bmsy
    depletion = np.linspace(0, 1, 201)[1:] ** 1.5
    surplus = size * depletion * np.asarray(jax.jit(growth_rate)(np.log(depletion), r, shape))
    if limit := view.estimates.get("depletion_limit"):
        surplus *= np.minimum(depletion / limit["estimate"], 1.0)
    years, f = view.series["f"][:2]
    biomass = view.series["biomass"][1, : len(years)]
    catch = f * biomass
    if "catch" in view.series:
        catch = view.series["catch"][1, : len(years)]
    elif view.draws:
        draw = view.draws["posterior"].isel(chain=0, draw=0).sel(year=years.astype(int))
        catch = (draw["f"] * draw["biomass"]).to_numpy()
    figure, (ax,) = panels(1, 4.8, 5.6)
    ax.plot([0, *size * depletion], [0, *surplus], color=BLUE, label="Surplus production")
    ax.plot(biomass, catch, "o-", color=INK, markersize=2.5, linewidth=0.8, label="Catch")
    ax.plot(biomass[-1], catch[-1], "o", color=ORANGE, markersize=8, label=f"{years[-1]:.0f}")
    ax.plot([0, bmsy, bmsy], [msy, msy, 0], "--", color=BLUE, linewidth=1, label="MSY")
    ax.set(xlabel=f"Biomass ({plain(view.unit)})", ylabel=f"Per year ({plain(view.unit)})")
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, columnspacing=1)
    return figure


def available(view: View) -> dict[str, Callable[[View], Plot]]:
    """Return the functions that draw the plots this result has data for, by name."""
    ratios = [view.series.get(name) for name in view.status_basis[:2]]
    sampled = bool(view.binned(*COMPOSITIONS))
    moved = bool(view.draws) and any(x["rhat"] for x in view.record["sampler"]["mixing"].values())
    parted = "effective_ssb" in view.elements and "growth" in view.curve_elements
    in_numbers = bool(view.binned("catch", "index"))
    possible = {
        trajectories: bool(view.series),
        component_plots.components: parted,
        component_plots.movement: parted and "movement" in view.series,
        component_plots.prevalence: parted and bool(view.binned("prevalence")),
        component_plots.stock_recruit: parted,
        kobe: all(x is not None and np.isfinite(x[1]).any() for x in ratios),
        production: bool(view.spec and view.spec.has_production_curve)
        and "f" in view.series
        and bool(view.draws or "sampler" not in view.record),
        fits: bool(view.fitted) and not in_numbers,
        number_plots.fits: in_numbers,
        number_plots.residuals: in_numbers,
        number_plots.f_at_age: in_numbers,
        number_plots.biology: bool(view.binned("biology")),
        number_plots.tags: any(x.kind == "tags" for x in view.labels.values()),
        fleet_plots.fleets: in_numbers and "fleet_f" in view.elements,
        fleet_plots.discards: in_numbers
        and "discards" in view.series
        and view.series["discards"][1].any(),
        fleet_plots.component_shares: bool(view.binned("component")),
        change_plots.season: SEASON in view.curves,
        change_plots.productivity: view.spec is not None and {"msy", "fmsy"} <= view.series.keys(),
        age_plots.selectivity: view.is_structured,
        age_plots.stock_recruit: "recruitment" in view.curves,
        age_plots.yield_curve: "yield" in view.curves,
        age_plots.compositions: sampled,
        age_plots.residuals: sampled,
        posterior_plots.traces: moved,
        posterior_plots.priors: moved,
        posterior_plots.predictive: "observed_data" in view.draws,
    }
    return {draw.__name__: draw for draw, can in possible.items() if can}


def draw(view: View, kind: str) -> Plot:
    """Draw one plot, with a warning stamped on it if the fit did not converge."""
    plots = available(view)
    if kind not in plots:
        raise InputError(f"For this result {unknown('plot', kind, plots)}")
    with np.errstate(all="ignore"):
        figure = plots[kind](view)
    if not view.record["converged"]:
        stamp(figure, "these are not estimates")
    return figure


def plot(
    result: Result
    | Advice
    | Calibration
    | Comparison
    | Diagnosis
    | Evaluation
    | Forecast
    | ReferencePoints
    | Tuning,
    kind: Kind | None = None,
    *,
    stock: str | None = None,
    scenario: str | None = None,
) -> Plot:
    """Draw one of the report's plots of a result.

    Args:
        result: The result of `fit` or of any other command but `simulate` and `check`.
        kind: The plot's name, by default the first that the result has. A `Result` has "trajectories" and
            others that depend on its model, with "shrinkage" for a hierarchy. An `Evaluation` has
            "trajectories", "tradeoffs", "kobe" and "replicates" of one stock, "biomasses" and "catches"
            of all its stocks and, with an omniscient manager, "ranks". A `Tuning` has "rule", "surface",
            "frontier" and "search". A `Comparison` has "trajectories" and "last_year". A `Diagnosis` has
            one for each of its checks, from "residuals" on. A `Forecast` has "trajectories" and
            "kobe_matrix". An `Advice` has "standard_graphs", "retrospective" and "earlier_assessments" or,
            for category 3, "length_indicators" and "length_frequencies". A
            `Calibration` has one plot, of its ranks. `ReferencePoints` have "stock_recruit", "long_term" and,
            with refits, "closed_loop".
        stock: The stock to show. A `Result` of several stocks needs it, and others default to the first.
        scenario: The scenario of an `Evaluation` to show, by default the first.

    Returns:
        A Matplotlib figure, which a notebook shows and `savefig` saves.

    Example:
        >>> figure = jaxfish.plot(jaxfish.fit("albacore"), "kobe")
        >>> figure.savefig("kobe.png")
    """
    if isinstance(result, Advice):
        return advice_plots.draw(result, kind)
    if isinstance(result, ReferencePoints):
        return refpoints_plots.draw(result, kind)
    if isinstance(result, Diagnosis):
        return diagnose_plots.draw(result, kind)
    if isinstance(result, Forecast):
        return forecast_plots.draw(result, kind or "trajectories")
    if isinstance(result, Tuning):
        return tune_plots.draw(result, kind or "rule")
    kind = kind or "trajectories"
    if isinstance(result, Evaluation):
        return mse_plots.draw(result, kind, scenario, stock)
    if scenario is not None:
        raise InputError("Only an Evaluation has scenarios.")
    if isinstance(result, Comparison):
        return variant_plots.draw(result, kind, stock)
    if isinstance(result, Calibration):
        return posterior_plots.ranks(result)
    if kind == "shrinkage" and "hierarchy" in result.summary:
        return shrinkage(result)
    return draw(View.of(result, stock), kind)
