"""Build the continuous production model's estimation problem from a stock and a study's settings."""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np
from numpyro.distributions import LogNormal
from numpyro.distributions.constraints import positive

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments import overrides, prior_distributions
from jaxfish.assessments.continuous_production.model import ContinuousProduction
from jaxfish.assessments.continuous_production.review import review
from jaxfish.assessments.continuous_production.settings import (
    BOUNDS,
    ContinuousSettings,
    scale_bounds,
)
from jaxfish.assessments.prior_distributions import lognormal
from jaxfish.assessments.production.build import index_arrays
from jaxfish.assessments.production.inputs import ProductionInputs
from jaxfish.data.indices import sd_factors
from jaxfish.data.labels import ObservedColumn
from jaxfish.inference.model import Columns, Parameter, Prior
from jaxfish.inference.optimise import OptimiserOptions
from jaxfish.inference.problem import build_problem
from jaxfish.settings.common import Key
from jaxfish.settings.priors import Stated
from jaxfish.settings.stated_assumptions import stated_assumptions

YEAR_BLOCK = 8
USUAL, VAGUE = 2.0, 10.0  # the log SDs of SPiCT's default priors, and of its stabilising ones
# These log SDs replace `USUAL` in a posterior, where a log SD of 2 stalls the chains in the tails.
_SAMPLED_SHAPE, _SAMPLED_RATIO = 0.75, 1.0
# This is the log of the stabilising priors' median for the first depletion and the first F.
_FIRST = -0.2234
# Each further set of initial values has K over the largest catch, MSY over the mean catch, and
# process_sd.
_OTHERS = (10.0, 1.5, 0.05), (25.0, 1.0, 0.1)
_OBSERVED = {"log_catch": ObservedColumn("catch"), "log_index": ObservedColumn("index")}
_AXES = dict.fromkeys(("q", "index_sd", "alpha"), ("series",))


def on_grid(stock: ProductionInputs, steps: int) -> ProductionInputs:
    """Return the stock with each survey moved to the nearest Euler step, or the earlier of two as near."""
    moved = [
        dataclasses.replace(x, time=np.ceil(np.round(x.time * steps, 6) - 0.5) / steps)
        for x in stock.indices
    ]
    return dataclasses.replace(stock, indices=tuple(moved))


def _stated_factors(stock: ProductionInputs, steps: int, series: int | None) -> np.ndarray:
    """Return SPiCT's stdevfac for each cell of the indices, which is used as it is given, or else 1."""
    as_sds = [dataclasses.replace(x, log_sd=sd_factors(x)) for x in on_grid(stock, steps).indices]
    factors = index_arrays(dataclasses.replace(stock, indices=tuple(as_sds)), series=series)[2]
    return np.nan_to_num(factors, nan=1.0)


def columns(
    stock: ProductionInputs, settings: ContinuousSettings, series: int | None = None
) -> tuple[Columns, np.ndarray]:
    """Return the model's data columns, and the time of each index observation."""
    steps = settings.steps_per_year
    times, logs, sds = index_arrays(on_grid(stock, steps), series=series)
    sds = np.where((sds > 0) & settings.use_cv, sds, np.nan)
    known = np.isfinite(sds).reshape(-1, sds.shape[-1]).sum(0)
    usual = np.nansum(sds.reshape(-1, sds.shape[-1]), 0) / np.maximum(known, 1)
    catch = np.append(stock.catch, [np.nan] * (len(logs) - len(stock.catch)))
    return {
        "year": stock.years[0] + np.arange(len(logs)),
        "log_catch": np.log(catch),
        "log_index": logs,
        "step": np.nan_to_num(np.round(times * steps) % steps),
        "sd_factor": np.nan_to_num(sds / usual, nan=1.0) * _stated_factors(stock, steps, series),
    }, times


def _start(data: Columns, size: float, msy: float) -> dict[str, np.ndarray]:
    catch, logs = np.exp(data["log_catch"]), data["log_index"]
    highest = np.fmax.reduce(logs.reshape(-1, logs.shape[-1]), 0, initial=np.nan)
    k = size * np.nanmax(catch)
    return {
        "MSY_deterministic": msy * np.nanmean(catch),
        "K": k,
        "q": np.exp(np.nan_to_num(highest)) / k,
    }


def _declare_parameters(data: Columns, settings: ContinuousSettings) -> dict[str, Parameter]:
    """Return the parameters by name, with SPiCT's initial values.

    SPiCT leaves the scale parameters with flat priors. A posterior needs proper ones, so it gets wide
    ones.
    """
    start, largest = _start(data, 4.0, 1.0), np.exp(np.nanmax(data["log_catch"]))
    absent = np.isnan(data["log_index"]).reshape(-1, len(start["q"])).all(0)
    sampled = settings.method == "nuts" and settings.default_priors
    spread = USUAL if settings.default_priors else VAGUE * settings.stabilise
    spread = _SAMPLED_SHAPE if sampled else spread

    def declare(
        start: float, bounds: tuple[float, float], median: float | None = None
    ) -> Parameter:
        prior = lognormal(median, 1.5) if sampled and median else None
        return Parameter(start, positive, prior, bounds=bounds)

    bounds = BOUNDS | scale_bounds(largest)
    return {
        "MSY_deterministic": declare(
            float(start["MSY_deterministic"]), bounds["MSY_deterministic"], largest
        ),
        "K": declare(float(start["K"]), bounds["K"], 10 * largest),
        "shape": Parameter(
            2.0 if settings.shape == "estimate" else settings.shape,
            positive,
            lognormal(2.0, spread) if spread else None,
            fixed=settings.shape != "estimate",
            bounds=bounds["shape"],
        ),
        "process_sd": declare(0.2, bounds["process_sd"], 0.1),
        "f_sd": declare(0.2, bounds["f_sd"], 0.2),
        "catch_sd": declare(0.2, bounds["catch_sd"]),
        "q": Parameter(start["q"], positive, fixed=absent),
        "index_sd": Parameter(
            np.full(absent.shape, 0.2), positive, fixed=absent, bounds=bounds["index_sd"]
        ),
    }


def _ratio_priors(
    settings: ContinuousSettings, names: Mapping[str, list[str | None]]
) -> Iterator[Prior]:
    """Yield the priors on the SD ratios alpha and beta.

    As in SPiCT, one that is removed is replaced by a vague one if `stabilise` is set.
    """
    stated = sorted(
        ((Key.parse(k), x) for k, x in settings.priors.items()), key=lambda x: bool(x[0].element)
    )
    for ratio, elements in names.items():
        chosen = ["default" if settings.default_priors else "none"] * len(elements)
        for key, value in (x for x in stated if x[0].name == ratio):
            picked = [key.element is None or key.same(Key(ratio, x)) for x in elements]
            chosen = [value if hit else x for hit, x in zip(picked, chosen, strict=True)]  # type: ignore[misc]
        shape, real = (-1,) if ratio == "alpha" else (), np.array([x is not None for x in elements])
        usual, vague = (np.array([x == word for x in chosen]) for word in ("default", "none"))
        distribution = LogNormal(
            0.0 * usual.reshape(shape),
            np.where(usual, _SAMPLED_RATIO if settings.method == "nuts" else USUAL, VAGUE).reshape(
                shape
            ),
            validate_args=False,
        )
        yield Prior(
            ratio, distribution, where=(real & (usual | vague & settings.stabilise)).reshape(shape)
        )
        for value in (x for key, x in stated if key.name == ratio and x != "none"):
            where = real & np.array([x is value for x in chosen])
            yield Prior(ratio, prior_distributions.distribution(value), where=where.reshape(shape))


def _stabilising(settings: ContinuousSettings, first: int) -> Iterator[Prior]:
    """Yield SPiCT's vague stabilising priors, on the first depletion, the first F and the effort SD.

    Each of the first two is left out if the study has a prior on the same state.
    """
    given = set(map(Key.parse, settings.priors))
    for name, others in {"depletion": ("depletion", "b_bmsy"), "f": ("f", "f_fmsy")}.items():
        if not given & {Key(x, str(first)) for x in others}:
            yield Prior(name, lognormal(np.exp(_FIRST), VAGUE), first)
    yield Prior("_effort_sd", lognormal(0.4, VAGUE))


def _changes(settings: ContinuousSettings) -> Iterator[overrides.Override]:
    for table, _, key, value in settings.named():
        if key.name == "shape" and value == "none" and settings.stabilise:
            yield table, key, Stated(median=2.0, log_sd=VAGUE)
        elif key.name not in ("alpha", "beta"):
            yield table, key, value


def assessment_problem(
    stock: ProductionInputs,
    settings: ContinuousSettings,
    block: int = YEAR_BLOCK,
    series: int | None = None,
) -> AssessmentProblem:
    """Return the stock's estimation problem, with its years padded to a multiple of `block`."""
    stochastic = settings.reference_points == "stochastic"
    model = ContinuousProduction(settings.steps_per_year, float(stochastic))
    data, times = columns(stock, settings, series)
    names = [index.name for index in stock.indices]
    labels = dict.fromkeys(("q", "index_sd", "alpha", "log_index"), (names,))
    declared = _declare_parameters(data, settings)
    needs_prior = "MSY_deterministic", "K", "shape", "process_sd", "f_sd"
    parameters, priors = overrides.apply(
        declared, _changes(settings), labels, settings, needs_prior
    )
    padded = [*names, *[None] * (times.shape[-1] - len(names))]
    priors += _ratio_priors(settings, {"alpha": padded, "beta": [""]})
    priors += _stabilising(settings, int(stock.years[0])) if settings.stabilise else ()
    plan = OptimiserOptions(settings.max_evaluations, variance=0.05)
    problem = build_problem(
        model, data, parameters, priors, plan=plan, searched=declared, block=block
    )
    others = [problem.starting_at(_start(data, k, m) | {"process_sd": sd}) for k, m, sd in _OTHERS]
    notes = [
        "For a posterior, MSY, K, process_sd and f_sd have wide priors, which SPiCT does not give them, and "
        "the default priors of shape, alpha and beta are firmer than SPiCT's."
    ]
    return AssessmentProblem(
        stock.name,
        (problem, *others)[: settings.starts],
        stock.years,
        labels,
        {"log_index": times},
        (*stock.notes, *notes * (settings.method == "nuts" and settings.default_priors)),
        review=review,
        # After a last year with only a survey, no catch informs F.
        unfinished=("f_fmsy",) if np.isnan(stock.catch[-1]) else (),
        observed=_OBSERVED,
        axes=_AXES,
        # SPiCT's retrospective analysis also compares the yearly means.
        peeled={name: f"mean_{name}" for name in ("b_bmsy", "f_fmsy")},
        stated=stated_assumptions(settings, int(stock.years[0])),
    )
