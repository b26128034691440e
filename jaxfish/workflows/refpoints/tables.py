"""The tables of `refpoints`, each with the way in which it is shown, and the table `advice` to paste."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import pydantic

from jaxfish.data.checks import spans
from jaxfish.management.advice.points import POINTS, STOCK_POINTS, AgreedPoints
from jaxfish.management.refpoints import simulation_inputs, stock_recruit
from jaxfish.management.refpoints.fishing_points import ACCEPTED_RISK, f_at_risk
from jaxfish.management.refpoints.long_term import LongTerm
from jaxfish.management.refpoints.settings import ESTIMATED, SEGMENTED
from jaxfish.results.rounding import decimals_for
from jaxfish.results.sheet import Column, Section
from jaxfish.workflows.refpoints.cautions import off_grid
from jaxfish.workflows.refpoints.estimate import Estimation, Point

Shown = tuple[pd.DataFrame, Section]
_CURVE_POINTS, _MOST_CURVES = 100, 1000
# A point is left out of the table to paste if it conflicts with one that comes earlier here.
_PRIORITY = "blim", "btrigger", "fmsy", "bpa", "fp05", "fpa", "fmsy_lower", "fmsy_upper", "flim"


def _finite(x: float) -> float:
    return x if math.isfinite(x) else math.nan


def _form(name: str) -> str:
    return "amount" if name in STOCK_POINTS else "rate"


def points(estimation: Estimation) -> Shown:
    """Return the eight points, beside any that the table `advice` now has."""
    rows = [
        {
            "point": name,
            "name": POINTS[name],
            "estimate": _finite(point.estimate),
            "se": point.se,
            "agreed": estimation.agreed.get(name, math.nan),
            "basis": off_grid(point, estimation.f) or f"{point.basis}.",
            "form": _form(name),
        }
        for name, point in ((x, estimation.points[x]) for x in ESTIMATED)
    ]
    columns = [
        Column("name", "Point", "text"),
        Column("estimate", "Value", "by_row"),
        Column("se", "Monte Carlo error", "by_row"),
        Column("agreed", "Now agreed", "by_row"),
        Column("basis", "Basis", "text"),
    ]
    caption = (
        "The Monte Carlo error says how much a point would change with other random numbers. It is not the "
        "uncertainty of the assessment or of Blim, which is much larger. Fpa is Fp05."
    )
    return pd.DataFrame(rows), Section("points", "Reference points", columns, caption)


def candidates(estimation: Estimation) -> Shown:
    """Return the Blim of each stock type."""
    rows = [
        {
            "stock_type": str(kind),
            "pattern": x.pattern,
            "blim": x.blim,
            "lower": x.interval[0],
            "upper": x.interval[1],
            "basis": x.basis,
            "used": "✓" if kind == estimation.stock_type else "",
        }
        for kind, x in estimation.candidates.items()
    ]
    columns = [
        Column("stock_type", "stock_type", "text"),
        Column("used", "Used", "mark"),
        Column("pattern", "The pairs show", "text"),
        Column("blim", "Blim", "amount"),
        Column("lower", "95% from", "amount"),
        Column("upper", "to", "amount"),
        Column("basis", "Basis", "text"),
    ]
    caption = "Choose among these with the setting stock_type, or give any other value as blim."
    return pd.DataFrame(rows), Section("candidates", "Candidates for Blim", columns, caption)


def details(estimation: Estimation) -> Shown:
    """Return the other figures that a working group reports."""
    curve, what = estimation.yield_curve, estimation.yield_name
    free = curve.unconstrained()
    bmsy = Point(curve.median_ssb(free.fmsy[0]), math.nan, "Median SSB at the unconstrained FMSY")
    msy = np.where(np.isfinite(free.fmsy), curve.msy, np.nan)
    without_rule = f_at_risk(estimation.runs["error"], ACCEPTED_RISK)
    figures = {
        "fmsy_unconstrained": Point.of(free.fmsy, "FMSY, before the cap at Fp05"),
        "fmsy_lower_unconstrained": Point.of(free.fmsy_lower, "The lower end of its range"),
        "fmsy_upper_unconstrained": Point.of(free.fmsy_upper, "The upper end of its range"),
        "fmsy_unsmoothed": Point.of(
            curve.unsmoothed_fmsy, "The best of the simulated Fs, without smoothing"
        ),
        "f05_without_rule": Point.of(without_rule, "The constant F that gives a 5% risk to Blim"),
        "msy": Point.of(msy, f"MSY, the median {what} at the unconstrained FMSY"),
        "bmsy": bmsy,
        "b5": estimation.b5._replace(basis=f"B5. {estimation.b5.basis}"),
    }
    rows = [
        {
            "figure": name,
            "meaning": x.basis,
            "estimate": _finite(x.estimate),
            "se": x.se,
            "remark": off_grid(x, estimation.f),
            "form": "rate" if name.startswith("f") else "amount",
        }
        for name, x in figures.items()
    ]
    columns = [
        Column("meaning", "Figure", "text"),
        Column("estimate", "Value", "by_row"),
        Column("se", "Monte Carlo error", "by_row"),
    ]
    return pd.DataFrame(rows), Section("details", "Other figures", columns)


def curve_fits(estimation: Estimation) -> Shown:
    """Return each curve's fit to the pairs themselves, and the share of the replicates that use it."""
    rows = []
    for name in estimation.settings.models:
        fit = stock_recruit.fit_curve(
            name, estimation.history.pairs, None, stock_recruit.Breakpoints(estimation.blim)
        )
        is_segmented = stock_recruit.CURVES[name] == stock_recruit.CURVES[SEGMENTED]
        rows.append(
            {
                "model": name,
                "a": fit.a[0] / (fit.b[0] if is_segmented else 1.0),
                "b": fit.b[0],
                "sigma": fit.sigma[0],
                "log_likelihood": fit.log_likelihood[0],
                "weight": (estimation.fits.model == fit.model[0]).mean(),
            }
        )
    columns = [Column("model", "Curve", "text"), *(Column(x, x, "stated") for x in "ab")]
    columns += [
        Column("sigma", "sigma", "rate"),
        Column("log_likelihood", "Log likelihood", "rate"),
    ]
    caption = (
        "Ricker is a S exp(-b S), Bevholt is a S / (1 + b S), and the others are a min(S, b). A curve's "
        "weight is the share of the bootstrap samples that it fits best."
    )
    columns.append(Column("weight", "Weight", "probability"))
    return pd.DataFrame(rows), Section("curve_fits", "Stock-recruit curves", columns, caption)


def _years_and_use(years: np.ndarray, is_constant: bool) -> str:
    return (
        f"The mean of {spans(years)}" if is_constant else f"One of {spans(years)}, drawn each year"
    )


def assumptions(estimation: Estimation) -> Shown:
    """Return what was simulated, with the settings that change it."""
    settings, stock, pairs = estimation.settings, estimation.history.stock, estimation.history.pairs
    biology, fishery = (stock.years[x] for x in simulation_inputs.drawn_years(stock, settings))
    rho, f = estimation.recruitment.autocorrelation(estimation.fits).mean(), estimation.f
    low, high = sorted(settings.recruitment_trim)
    errors = f"Mean autocorrelation {rho:.2f}, trimmed to {low:g} and {high:g} SDs"
    sd = estimation.history.last_ssb_sd
    own_sd = f"The fit's own is {sd:.3g}" if math.isfinite(sd) else "The tables give none"
    is_broken = settings.flim_curves == "fixed_breakpoint"
    rows = {
        "ssb_years_fitted, remove_years": (
            "Pairs fitted",
            f"{pairs.is_fitted.sum()}, of SSB in {spans(pairs.fitted().years)} and recruits of age "
            f"{stock.ages[0]}",
        ),
        "rhologRec, recruitment_trim": (
            "Errors in recruitment",
            errors if settings.process_error else "None",
        ),
        "flim_curves": ("Curve for Flim", "Broken at Blim" if is_broken else "As for the others"),
        "bio_years, bio_const": (
            "Weights, maturity, M",
            _years_and_use(biology, settings.bio_const),
        ),
        "sel_years, sel_const": ("Selectivity", _years_and_use(fishery, settings.sel_const)),
        "": (
            "F",
            "The mean of ages {}-{}".format(*stock.f_ages)
            if stock.f_ages
            else "The highest at age",
        ),
        "yield_of": ("Yield", estimation.yield_name.capitalize()),
        "Fcv, Fphi, SSBcv": (
            "Advice error",
            f"{settings.fcv:g}, {settings.fphi:g}, {settings.ssbcv:g}",
        ),
        "sigma_ssb": ("Standard error of log SSB", f"{estimation.sigma:.3g}. {own_sd}"),
        "Fscan": ("Target Fs", f"{len(f)}, from {f[0]:g} to {f[-1]:g}"),
        "nsamp, Nrun, years_kept": (
            "Simulation",
            f"{settings.nsamp:,} replicates of {settings.nrun} years, keeping the last {settings.years_kept}",
        ),
    }
    if {"blim", "bpa"} <= estimation.held.keys():
        del rows["sigma_ssb"]
    table = pd.DataFrame(
        [(*x, keys) for keys, x in rows.items()], None, ["part", "value", "settings"]
    )
    columns = [Column(x, x.capitalize(), "text") for x in table]
    return table, Section("assumptions", "What was simulated", columns)


def pairs(estimation: Estimation) -> pd.DataFrame:
    """Return the stock-recruit pairs."""
    years, ssb, recruits, is_fitted = estimation.history.pairs
    later = years + estimation.history.stock.ages[0]
    return pd.DataFrame(
        {
            "ssb_year": years,
            "ssb": ssb,
            "recruit_year": later,
            "recruits": recruits,
            "fitted": is_fitted,
        }
    )


def recruitment(estimation: Estimation) -> pd.DataFrame:
    """Return the segmented regression, and the 5th, 50th and 95th percentiles of the replicates' curves."""
    given = estimation.history.pairs
    segmented = stock_recruit.fit_curve(SEGMENTED, given, None)
    top = 1.05 * max(given.ssb.max(), estimation.points["btrigger"].estimate)
    ssb = np.sort([*np.linspace(0, top, _CURVE_POINTS), segmented.b[0]])
    fits = stock_recruit.CurveFits(*(x[:_MOST_CURVES] for x in estimation.fits))
    low, median, high = np.quantile(fits.recruits(ssb), [0.05, 0.5, 0.95], axis=0)
    columns = {"recruits_05": low, "recruits_50": median, "recruits_95": high}
    return pd.DataFrame({"ssb": ssb, "segmented": segmented.recruits(ssb)[0]} | columns)


def curves(runs: Mapping[str, LongTerm]) -> pd.DataFrame:
    """Return the quantiles and the risk at each F of each simulation."""

    def table(name: str, run: LongTerm) -> pd.DataFrame:
        quantiles = {
            f"{quantity}_{level}": row
            for quantity, rows in (("ssb", run.ssb), ("yield", run.yields))
            for level, row in zip(("05", "50", "95"), rows, strict=True)
        }
        return pd.DataFrame({"run": name, "f": run.f, **quantiles, "p_below_blim": run.risk[0]})

    return pd.concat([table(name, run) for name, run in runs.items()], ignore_index=True)


def _rounded_points(estimation: Estimation) -> Iterator[tuple[str, float]]:
    """Yield the points that have values, with the held ones first and as they were given."""
    yield from estimation.held.items()
    decimals = decimals_for(estimation.blim)
    for name in _PRIORITY:
        source = "fp05" if name == "fpa" else name
        if math.isfinite(value := estimation.points[source].estimate):
            places = decimals if name in STOCK_POINTS else 3
            yield name, value if source in estimation.held else round(value, places)


def advice_table(estimation: Estimation) -> tuple[dict[str, float], list[str]]:
    """Return the points for a table `advice`, and a note on each that its order forces out."""
    kept, notes = dict[str, float](), []
    for name, value in _rounded_points(estimation):
        try:
            AgreedPoints.model_validate({name: value} | kept)
            kept.setdefault(name, value)
        except pydantic.ValidationError:
            reason = "it is out of order with the others"
            if name == "flim" and estimation.points["fp05"].estimate > value:
                reason = "Fp05, which is Fpa, exceeds it"
            notes.append(f"{POINTS[name]} is left out of the table for advice, because {reason}.")
    return {name: kept[name] for name in POINTS if name in kept}, notes
