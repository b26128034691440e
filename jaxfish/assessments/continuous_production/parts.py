"""Assemble the continuous production model from the parts that a study's options ask for."""

import math

import numpy as np

from jaxfish.assessments.continuous_production import fishing, productivity, seasons
from jaxfish.assessments.continuous_production.columns import Layout
from jaxfish.assessments.continuous_production.model import ContinuousProduction, PriorQuantities
from jaxfish.assessments.continuous_production.options import AUTOREGRESSIVE, OSCILLATOR, Options
from jaxfish.assessments.continuous_production.paths import Clock
from jaxfish.data import covariates

USUAL_SPAR = 0.5
STATES_WITH_PRIORS = {"logB": "biomass", "logF": "f", "logBBmsy": "b_bmsy", "logFFmsy": "f_fmsy"}
_DERIVED_WITH_PRIORS = {"BmsyB0": "BMSY_over_K", "logngamma": "log_shape"}
_COVARIATE_BLOCK = 8  # Its years are padded to a multiple of this, so that peels share a program.


def _point(options: Options, time: float) -> float:
    return float(options.stock.points(time))


def _fishing(options: Options) -> fishing.FishingProcess:
    spict, drifts = options.spict, list[fishing.Drift]()
    if spict.effortmodel == "OU":
        drifts.append(fishing.MeanReversion())
    if spict.efforttype == 2:
        drifts.append(fishing.ItoCorrection())
    split = None if spict.sdfsplityear is None else _point(options, spict.sdfsplityear)
    return fishing.FishingProcess(tuple(drifts), split)


def _season(options: Options) -> seasons.Season | None:
    count, steps = options.seasons, options.settings.steps
    if count == 1:
        return None
    first, last = (int(_point(options, x)) for x in (options.stock.start, options.grid_end))
    weights = np.bincount(np.arange(first, last + 1) % steps) / (last + 1 - first)
    if options.season_type == OSCILLATOR:
        return seasons.Oscillator(count, weights, len(options.elements()["logsdu"]))
    kind = seasons.AutoregressiveSpline if options.season_type == AUTOREGRESSIVE else seasons.Spline
    return kind(count, weights, seasons.cyclic_basis(count, options.spline_order, steps))


def _covariate(options: Options) -> productivity.Covariate:
    """Return the smoothed covariate, which stays at its value once both it and SPiCT's grid have ended."""
    stock, steps, spar = options.stock, options.settings.steps, options.spict.logmcovspar
    assert stock.covariate is not None
    end = max(options.grid_end, stock.covariate.time[-1])
    years = math.ceil((end + 2 - stock.years[0]) / _COVARIATE_BLOCK) * _COVARIATE_BLOCK
    times = np.minimum(stock.years[0] + np.arange(years * steps).reshape(years, steps) / steps, end)
    return productivity.Covariate(
        covariates.smoothed(stock.covariate, times, USUAL_SPAR if spar is None else spar)
    )


def _productivity(options: Options) -> tuple[productivity.Effect, ...]:
    spict, effects = options.spict, list[productivity.Effect]()
    if spict.regime_starts:
        starts = options.stock.points(spict.regime_starts)
        effects.append(productivity.Regimes(starts))
    if options.stock.covariate is not None:
        effects.append(_covariate(options))
    if spict.timevaryinggrowth:
        effects.append(productivity.RandomProductivity())
    return tuple(effects)


def _membership(options: Options, parameter: str, width: int) -> np.ndarray:
    """Return a matrix with a 1 where a series has an element. Series that are padding have the last."""
    elements = {name: i for i, group in enumerate(options.groups(parameter)) for name in group}
    chosen = [elements[index.name] for index in options.stock.indices]
    return np.eye(width)[chosen + [-1] * (width - len(chosen))]


def _robust(options: Options, width: int) -> dict[str, np.ndarray]:
    spict = options.spict
    flags = {"log_catch": np.array(spict.robflagc), "log_effort": np.array(spict.robflage)}
    if any(spict.robflagi):  # As in SPiCT, each flag goes with an SD, and not with a series.
        by_sd = np.zeros(width)
        by_sd[: len(options.groups("index_sd"))] = spict.robflagi
        flags["log_index"] = _membership(options, "index_sd", width) @ by_sd
    return {column: x.astype(float) for column, x in flags.items() if x.any()}


def _for_priors(options: Options) -> PriorQuantities:
    in_use, steps = options.spict.prior_in_use, options.settings.steps
    return PriorQuantities(
        tuple(name for key, name in _DERIVED_WITH_PRIORS.items() if in_use(key)),
        {
            name: _point(options, prior.time) % steps
            for key, name in STATES_WITH_PRIORS.items()
            if (prior := in_use(key))
        },
    )


def assembled(options: Options, layout: Layout) -> ContinuousProduction:
    """Return the model that has these options, for data in this layout."""
    settings, width = options.settings, layout.columns["log_index"].shape[-1]
    process, effects = _fishing(options), _productivity(options)
    first_step = _point(options, options.stock.start)
    is_timed = first_step > 0 or process.split is not None or bool(effects)
    return ContinuousProduction(
        settings.steps,
        float(settings.has_stochastic_points),
        process,
        _season(options),
        effects,
        layout.totals,
        {x: _membership(options, x, width) for x in ("q", "index_sd") if options.series_numbers(x)},
        _robust(options, width),
        Clock(first_step) if is_timed else None,
        _for_priors(options),
    )
