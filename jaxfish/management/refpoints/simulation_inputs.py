"""Turn a stock's history and the settings into the schedules and the recruitment that are simulated."""

from collections.abc import Sequence

import numpy as np

from jaxfish.data.checks import spans
from jaxfish.errors import InputError
from jaxfish.management.advice.years import resolved_years
from jaxfish.management.refpoints import stock_recruit
from jaxfish.management.refpoints.eqsim import antithetic_normals, autoregressive, stream
from jaxfish.management.refpoints.eqsim_stock import DrawnRecruitment, Schedules
from jaxfish.management.refpoints.segmented import best_breakpoint, local_breakpoint
from jaxfish.management.refpoints.settings import SEGMENTED, RefpointsSettings
from jaxfish.management.refpoints.stock_recruit import CURVES, Breakpoints, CurveFits, Pairs
from jaxfish.population.fishing import Baranov
from jaxfish.population.stock_at_age import StockAtAge, YearAge


def drawn_years(stock: StockAtAge, settings: RefpointsSettings) -> tuple[np.ndarray, np.ndarray]:
    """Return which years give the biology, and which the fishery. A year without fishing gives no fishery."""
    biology, fishery = (
        np.isin(stock.years, resolved_years(x, stock.last_catch_year))
        for x in (settings.bio_years, settings.sel_years)
    )
    if not (fished := fishery & (stock.reported_f(stock.f) > 0)).any():
        raise InputError(
            f"refpoints.sel_years: F is 0 in {spans(stock.years[fishery])}, so those years have no "
            "selectivity. Choose years in which the stock was fished."
        )
    return biology, fished


def _without_zeros(weight: YearAge) -> YearAge:
    """Replace a weight that is 0 or missing by its age's mean in the other years."""
    is_known = weight > 0
    mean = np.where(is_known, weight, 0.0).sum(0) / np.maximum(is_known.sum(0), 1)
    return np.where(is_known, weight, mean)


def counts_landings(stock: StockAtAge, settings: RefpointsSettings) -> bool:
    """Return whether the yield is the landings. Without known discards, it is the catch."""
    return settings.yield_of == "landings" and "landed_fraction" in stock.biology


def schedules(stock: StockAtAge, settings: RefpointsSettings) -> Schedules:
    """Return the biology and the fisheries from which each simulated year draws."""
    (biology_years, fishery_years), given = drawn_years(stock, settings), stock.biology
    is_landings = counts_landings(stock, settings)
    weights = "weight", "landing_weight" if is_landings else "catch_weight"
    biology = [given[name][biology_years] for name in ("m", "maturity")]
    biology += [_without_zeros(given[name][biology_years]) for name in weights]
    if not biology[-1].any():
        raise InputError(
            f"refpoints.bio_years: the yield has no weights at age in "
            f"{spans(stock.years[biology_years])}. Give those weights, or choose other years."
        )
    if settings.bio_const:
        biology = [x.mean(0, keepdims=True) for x in biology]

    f = stock.f[fishery_years]
    selectivity = f / stock.reported_f(f)[:, None]
    fraction = given["landed_fraction"][fishery_years] if is_landings else np.ones_like(f)
    fraction = np.nan_to_num(fraction, nan=1.0)
    if settings.sel_const:
        caught = Baranov().caught(stock.numbers[fishery_years], f, given["m"][fishery_years])
        fraction = np.average(fraction, 0, np.asarray(caught) + np.finfo(float).tiny)[None]
        selectivity = selectivity.mean(0, keepdims=True)

    shares = [given["f_before_spawning"][fishery_years], given["m_before_spawning"][biology_years]]
    before_spawning = np.array([x.mean(0) for x in shares])
    m, maturity, weight, yield_weight = biology
    return Schedules(
        m,
        maturity,
        weight,
        yield_weight,
        selectivity,
        fraction,
        before_spawning if before_spawning.any() else None,
        stock.has_plus_group,
    )


class RecruitmentDraws:
    """The bootstrap samples of the pairs and the yearly errors, which every choice of curves shares."""

    def __init__(self, pairs: Pairs, age: int, settings: RefpointsSettings, seed: int) -> None:
        self.pairs, self.age, self.settings = pairs, age, settings
        self.counts = stock_recruit.bootstrap_counts(pairs, settings.nsamp, stream(seed, "pairs"))
        self.normals = antithetic_normals(
            stream(seed, "recruits"), settings.nsamp, settings.nrun + 1
        )
        # All the simulations list the same curves, and so share one compiled program.
        used = (CURVES[name] for name in CURVES if name in (SEGMENTED, *settings.models))
        self.curves = tuple(dict.fromkeys(used))

    def fits(self, models: Sequence[str], blim: float) -> CurveFits:
        """Return each replicate's best curve among these."""
        is_local = self.settings.breakpoint_search == "local"
        breakpoints = Breakpoints(blim, local_breakpoint if is_local else best_breakpoint)
        return stock_recruit.best_curves(models, self.pairs, self.counts, breakpoints)

    def autocorrelation(self, fits: CurveFits) -> np.ndarray:
        """Return the autocorrelation of each replicate's errors."""
        if self.settings.rhologrec is True:
            return stock_recruit.autocorrelation(fits, self.pairs)
        return np.full(len(fits.a), float(self.settings.rhologrec))

    def drawn(self, fits: CurveFits) -> DrawnRecruitment:
        """Return the curves with their errors, which are trimmed after their autocorrelation."""
        errors = autoregressive(self.normals, self.autocorrelation(fits))
        errors = errors.clip(min(trim := self.settings.recruitment_trim), max(trim))
        errors *= fits.sigma[:, None] * self.settings.process_error
        places = np.array(
            [self.curves.index(x) if x in self.curves else -1 for x in CURVES.values()]
        )
        return DrawnRecruitment(
            places[fits.model], fits.a, fits.b, np.exp(errors, order="C"), self.curves, self.age
        )
