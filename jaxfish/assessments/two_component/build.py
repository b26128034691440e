"""Build the two-component model's estimation problem from a stock's checked inputs."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpyro.distributions.constraints import real

from jaxfish import lognormal
from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments import overrides
from jaxfish.assessments.two_component import free_parameters
from jaxfish.assessments.two_component.dynamics import ROOM
from jaxfish.assessments.two_component.inputs import FEWEST, LengthGroups, TwoComponentInputs, among
from jaxfish.assessments.two_component.likelihood import CompositionWeights
from jaxfish.assessments.two_component.model import PostFitSettings, TwoComponent
from jaxfish.assessments.two_component.projection_model import HIGHEST_F
from jaxfish.assessments.two_component.relationships import CURVES
from jaxfish.assessments.two_component.schedules import MIDDLES, QUARTERS, Schedules
from jaxfish.assessments.two_component.settings import Sampled, TwoComponentSettings
from jaxfish.data.checks import spans
from jaxfish.data.labels import ObservedColumn
from jaxfish.inference.fit import Answer, Fit
from jaxfish.inference.model import Prior
from jaxfish.inference.optimise import OptimiserOptions
from jaxfish.inference.problem import Problem, build_problem
from jaxfish.inference.verdict import Labels

SIZES = (1.6,)  # These multiply the stock's size for the further initial values.
_BY_COMPONENT = "biomass", "ssb", "effective_ssb", "recruitment", "catch", "f", "b_bmsy", "m"
_OBSERVED = {
    "log_november": ObservedColumn("index", "november"),
    "log_recruit_survey": ObservedColumn("index", "recruits"),
    "survey_lengths": ObservedColumn("length_composition", "lengths", is_binned=True),
    "catch_lengths": ObservedColumn("length_composition", "lengths", is_binned=True),
    "prevalence": ObservedColumn("prevalence", "prevalence", is_binned=True),
}
_TITLES = {f"component_{name}": name for name in _BY_COMPONENT} | {
    "_harvest": "harvest",
    "_numbers": "numbers",
    "_tac": "tac",
    "_asked": "largest_harvest",
    "_survey_lengths_sd": "survey_lengths_sd",
    "_catch_lengths_sd": "catch_lengths_sd",
}
_CURVES: dict[str, tuple[str, str | None]] = {
    "catch_selectivity": ("selectivity", None),
    "survey_selectivity": ("selectivity", None),
    "growth": ("growth", None),
} | {f"_curve_{name}": (name, "_curve_spawners") for name in CURVES}
_OF_TWO = {
    "_curve_movement": ("movement_by_biomass", "_curve_biomass"),
    "_curve_split": ("catch_split", "_curve_ratio"),
}
# These rough standard errors scale the optimiser's first steps. Any other parameter's is 0.2.
_SCALES = {"log_recruits": 0.3, "log_first_recruits": 0.4, "movement": 0.8, "infection": 0.1}
_SCALES |= {"timing_news": 0.07, "dome_centre": 1.0, "dome_height": 0.05, "dome_spread": 3.0}
_SCALES |= {"l50_past_dome": 0.4, "survey_l50": 1.0, "survey_scale": 0.5, "recruit_coverage": 0.07}
_SCALES |= dict.fromkeys(("acoustic_bias", "k", "length_sd", "length_at_1", "south_coverage"), 0.07)
_SCALES |= dict.fromkeys(("juvenile_m_news", "adult_m_news", "catch_scale"), 0.1)
_SCALES |= {"extra_variance": 0.03, "juvenile_m": 0.05, "adult_m": 0.05}


def _data(inputs: TwoComponentInputs, settings: TwoComponentSettings) -> dict[str, np.ndarray]:
    stock, years, future = inputs.stock, inputs.stock.years, settings.future
    sds = lognormal.cv(stock.log_sds) if settings.cv_as_log_sd else stock.log_sds
    tested, infected = np.moveaxis(inputs.tests, 1, 0)
    stated_m = np.zeros(len(years))
    for pulse in settings.m_pulses:
        stated_m[among(years, [pulse.years])] = pulse.m
    return {
        "year": years,
        "catch": stock.catch,
        "tac": np.nan_to_num(stock.tac),
        "blocks": np.eye(inputs.blocks.max() + 1)[inputs.blocks],
        "maturity": inputs.maturity,
        "stated_m": stated_m,
        "recruiting": years < years[-1],
        "guessed": inputs.untested & (settings.method == "mle"),
        "left_out": among(years, future.left_out),
        "splits": _split_years(inputs, settings),
        "survey_months": _fill_gaps(stock.months),
        "catch_before_survey": stock.catch_before,
        "survey_sd": np.apply_along_axis(_fill_gaps, 0, sds),
        "log_november": np.log(stock.surveys[:, 0]),
        "log_recruit_survey": np.log(stock.surveys[:, 1]),
        "survey_lengths": inputs.survey.shares,
        "survey_size": inputs.survey.sizes,
        "catch_lengths": inputs.catch.shares,
        "catch_size": inputs.catch.sizes,
        "prevalence": infected / np.where(tested > 0, tested, np.nan),
        "tested": np.where(tested > 0, tested, 1.0),
    }


def _split_years(inputs: TwoComponentInputs, settings: TwoComponentSettings) -> np.ndarray:
    """Return a mask of the years to which the catch split is fitted.

    By default they begin with the first year with a catch in both components, if that leaves `FEWEST`.
    """
    years, fished = inputs.stock.years, inputs.stock.catch[..., -1].sum(1) > 0
    usable = fished.any(1) & (years > years[0])
    if settings.future.split_years:
        return usable & among(years, [settings.future.split_years])
    shared = usable & (fished.all(1).cumsum() > 0)
    return shared if shared.sum() >= FEWEST else usable


def _fill_gaps(series: np.ndarray) -> np.ndarray:
    """Return a series with its mean in the years without a survey, which only a projection reads."""
    known = np.isfinite(series)
    return np.where(known, series, series[known].mean() if known.any() else 0.5)


def _weighing(samples: LengthGroups, own: Sampled) -> CompositionWeights:
    component = np.arange(samples.shares.shape[1]) % len(samples.counted)
    limits = np.array(own.yearly_sd or (0.1, 1.0))
    pool = component == component[:, None]
    return CompositionWeights(
        own.weight, 1.0 * pool, 1.0 * samples.counted[component], bool(own.yearly_sd), limits
    )


def _model(inputs: TwoComponentInputs, settings: TwoComponentSettings) -> TwoComponent:
    stock, future, (smallest, largest) = inputs.stock, settings.future, inputs.caught
    count, middle = len(stock.components), stock.years[len(stock.years) // 2]
    schedules = Schedules(
        edges=np.append(0.0, inputs.bins[1:]),
        sizes=inputs.sizes,
        weight=inputs.weight,
        catch_sizes=np.minimum(inputs.sizes[smallest:], inputs.sizes[largest]),
        early_growth=np.array([settings.early_growth, 1.0][:count]),
        ages=settings.oldest + 1,
    )
    sds = {f"{x}_news": getattr(settings, f"{x}_sd") for x in ("timing", "juvenile_m", "adult_m")}
    return TwoComponent(
        schedules=schedules,
        max_harvest=settings.max_harvest,
        plus_group=float(settings.plus_group),
        infects_in_august=float(settings.infection_month == "august"),
        moves_in_august=float(settings.movement_month == "august"),
        later_cohorts=settings.catch_cohorts == "printed",
        retention=np.array(settings.retention[:count]),
        crowded=settings.m_density is not None,
        shared_cv=settings.shared_cv,
        survey_weighing=_weighing(inputs.survey, settings.survey_lengths),
        catch_weighing=_weighing(inputs.catch, settings.catch_lengths),
        news_sds={name: sd for name, sd in sds.items() if sd},
        dome_prior=np.array(settings.dome_prior),
        movement_prior=np.array(settings.movement_prior),
        stretched=float(settings.method == "nuts"),
        dome_year=int((settings.dome_year or middle) - stock.years[0]),
        survey_groups=inputs.survey.widths,
        catch_groups=inputs.catch.widths,
        tested=inputs.tested,
        afterwards=PostFitSettings(
            CURVES.index(future.recruitment),
            np.nan if future.sigma_r is None else future.sigma_r,
            future.half_saturation and np.array(future.half_saturation),
            float(future.movement == "density_dependent"),
            future.recent_years,
            future.spr,
        ),
    )


def _axes(
    inputs: TwoComponentInputs, settings: TwoComponentSettings
) -> dict[str, dict[str, list[str]]]:
    """Return the names and the labels of each reported quantity's axes."""

    def lengths(name: str, values: np.ndarray) -> dict[str, list[str]]:
        return {name: [f"{x:g}" for x in values]}

    names, ages = [*inputs.stock.components], np.arange(settings.oldest + 1)
    component, (blocks,) = {"component": names}, inputs.parameters["l50_past_dome"]
    surveys, quarters = [f"{x} survey" for x in names], lengths("quarter", np.arange(QUARTERS) + 1)
    called = {
        "length_sd": ["sd_ages"],
        "extra_variance": ["survey", "component"],
        "dome_height": ["dome"],
    }
    called |= {"l50_past_dome": ["block"], "log_recruits": ["year", "component"]}
    axes = {
        name: dict(
            zip(
                called.get(name, ["component" if parameter_axes[0] == names else "year"]),
                parameter_axes,
                strict=True,
            )
        )
        for name, parameter_axes in inputs.parameters.items()
        if parameter_axes
    }
    whole = (
        "recruit_bias",
        "component_FMSY",
        "component_SSBMSY",
        "log_november",
        "log_recruit_survey",
    )
    axes |= dict.fromkeys(("_survey_lengths_sd", "_catch_lengths_sd"), component)
    axes |= dict.fromkeys((*whole, *(f"component_{x}" for x in _BY_COMPONENT)), component)
    axes |= {x: {"step": ["poor", "good"]} for x in ("south_median", "south_sigma")}
    return axes | {
        "catch_l50": {"block": blocks},
        "component_m": component | {"m_ages": ["juvenile", "adult"]},
        "_harvest": quarters | component | {"fleet": ["bycatch_age0", "bycatch_age1", "directed"]},
        "_numbers": component | {"parasite": ["uninfected", "infected"]} | lengths("age", ages),
        "catch_selectivity": {"block": blocks}
        | lengths("catch_size", inputs.sizes[inputs.caught[0] :]),
        "survey_selectivity": {"trawl": surveys} | lengths("size", inputs.sizes),
        "growth": component | lengths("years_old", np.arange(4 * len(ages) + 1) / 4),
        "survey_lengths": {"series": surveys} | lengths("length", inputs.survey.labels),
        "catch_lengths": {"series": [f"{x} catch" for x in names] * QUARTERS}
        | lengths("length", inputs.catch.labels),
        "prevalence": component | lengths("length", inputs.bins[slice(*inputs.tested)]),
    }


def _notes(inputs: TwoComponentInputs, settings: TwoComponentSettings) -> Iterator[str]:
    if not inputs.split:
        yield "This is a single stock, so the settings of movement, the parasite and the south are idle."
    if inputs.untested.any() and settings.method == "mle":
        years = spans(inputs.stock.years[inputs.untested])
        yield f"No sample bears on infection in {years}, so it was left at its start."
    spr = f"{100 * settings.future.spr:g}%"
    yield f"MSY, FMSY and SSBMSY are proxies, at the F that leaves {spr} of the spawning per recruit."


def _review(
    inputs: TwoComponentInputs, settings: TwoComponentSettings, fit: Answer
) -> Iterator[str]:
    if not fit.converged:
        return
    asked = fit.get("series", "_asked").estimate[:-1]
    if (over := asked > settings.max_harvest - ROOM).any():
        yield (
            f"In {spans(inputs.stock.years[over])} a catch is up to {asked.max():.0%} of the fish that "
            f"it can reach, so max_harvest ({settings.max_harvest:g}) holds the stock up, and the "
            "estimates depend on it."
        )
    for name in "log_november", "log_recruit_survey":
        residual = (
            fit.problem.columns[name][: len(asked)] - fit.get("fitted", name).estimate[: len(asked)]
        )
        far = (np.abs(residual) > 4 * fit.spread(name)[: len(asked)]).any(1)
        if far.any():
            yield (
                f"The {_TITLES[name]} survey of {spans(inputs.stock.years[far])} is over 4 SDs from the "
                "fit, where the robust likelihood all but ignores it. Check it, and try other starts."
            )
    target = fit.get("estimates", "component_FMSY")
    if (getattr(target, "estimate" if isinstance(fit, Fit) else "upper") > 0.999 * HIGHEST_F).any():
        where = "" if isinstance(fit, Fit) else " in some of the draws"
        yield (
            f"A component's fishery selects too few spawners{where} to bring them down to future.spr, so "
            f"its FMSY is held at {HIGHEST_F:g} there."
        )
    flat = all(x.quantity != "recruit_coverage" for x in fit.problem.prior_terms)
    if not isinstance(fit, Fit) and flat and fit.get("estimates", "recruit_coverage").upper > 0.999:
        yield (
            "recruit_coverage has the paper's prior, flat on its logit, which piles it up at 1. How far "
            "depends on its bounds, and so do the recruit biases. A uniform prior avoids that."
        )


def _with_rough_variances(problem: Problem) -> Problem:
    """Return the problem with a rough variance for each parameter, to scale the optimiser's steps.

    In their own units, the parameters differ far too much in scale to share one such value.
    """
    scales = _SCALES | {"first_age_1": 0.3 * problem.values["first_age_1"].mean()}
    fixed_effects = sorted(problem.fixed_effects.items())
    scales |= {
        name: 0.5
        for name, x in fixed_effects
        if name in free_parameters.LOGITS and x.constraint is not real
    }
    sds = np.concatenate(
        [np.full(np.size(x.free), scales.get(name, 0.2)) for name, x in fixed_effects]
    )
    return dataclasses.replace(problem, plan=problem.plan._replace(variance=sds**2))


def _larger(problem: Problem, size: float) -> Problem:
    steps = int(problem.steps)
    logs = {"log_recruits": problem.values["log_recruits"][:steps]}
    logs["log_first_recruits"] = problem.values["log_first_recruits"]
    return problem.starting_at({name: x + np.log(size) for name, x in logs.items()})


def assessment_problem(
    inputs: TwoComponentInputs, settings: TwoComponentSettings, block: int = 1
) -> AssessmentProblem:
    """Return the stock's estimation problem.

    Padded years add parameters, so the default `block` of 1 adds none.
    """
    axes, years = _axes(inputs, settings), inputs.stock.years
    labels: Labels = {name: (*named_axes.values(),) for name, named_axes in axes.items()}
    changes = ((table, key, value) for table, _, key, value in settings.named())
    declared = free_parameters.declare(inputs, settings)
    parameters, priors = overrides.apply(declared, changes, labels, settings, ["acoustic_bias"])
    if settings.method == "nuts":
        given = {x.quantity for x in priors} | {k for k, x in parameters.items() if x.prior}
        parameters = free_parameters.for_sampling(parameters, given)
    # The paper counts this prior even where the bias is fixed, so that objectives can be compared.
    held = bool(np.all(parameters["acoustic_bias"].fixed)) and settings.default_priors
    priors.append(Prior("november_bias", free_parameters.BIAS_PRIOR, where=held))
    plan = OptimiserOptions(settings.max_evaluations, first_descent=600, descent=300, rounds=12)
    searched = {"acoustic_bias", "infection"} & inputs.parameters.keys()
    model, data = _model(inputs, settings), _data(inputs, settings)
    problem = _with_rough_variances(
        build_problem(model, data, parameters, priors, plan=plan, searched=searched, block=block)
    )
    times: dict[str, Any] = {
        "catch_lengths": years[:, None] + np.repeat(MIDDLES, len(inputs.stock.components)) - 1 / 6
    }
    return AssessmentProblem(
        inputs.name,
        (problem, *(_larger(problem, x) for x in SIZES))[: settings.starts],
        years,
        labels,
        times,
        (*inputs.notes, *_notes(inputs, settings)),
        _TITLES,
        _CURVES | (_OF_TWO if len(model.retention) > 1 else {}),
        observed=_OBSERVED,
        axes={name: (*named_axes,) for name, named_axes in axes.items()},
        review=partial(_review, inputs, settings),
        weighted=("survey_lengths", "catch_lengths"),
        unfinished=("recruitment", "component_recruitment"),
        uniform=[k for k, x in parameters.items() if x.attainable and x.constraint is real],
    )
