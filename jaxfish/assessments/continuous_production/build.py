"""Build the continuous production model's estimation problem from a stock and a study's settings."""

import math
from functools import partial

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments import overrides
from jaxfish.assessments.continuous_production import (
    columns,
    free_parameters,
    from_spict,
    inputs,
    parts,
    priors,
)
from jaxfish.assessments.continuous_production.options import Options
from jaxfish.assessments.continuous_production.review import review
from jaxfish.assessments.continuous_production.settings import (
    OPTIONAL_PARAMETERS,
    ContinuousSettings,
)
from jaxfish.assessments.continuous_production.stock import ContinuousInputs
from jaxfish.data.labels import ObservedColumn
from jaxfish.inference.optimise import OptimiserOptions
from jaxfish.inference.problem import build_problem
from jaxfish.settings.priors import Stated
from jaxfish.settings.stated_assumptions import StatedAssumptions, stated_assumptions

YEAR_BLOCK = 8
# Each further set of initial values has K over the largest catch, MSY over the mean catch, and
# process_sd.
_OTHERS = (10.0, 1.5, 0.05), (25.0, 1.0, 0.1)
_OBSERVED = {
    "log_catch": ObservedColumn("catch"),
    "log_index": ObservedColumn("index"),
    "log_effort": ObservedColumn("effort"),
}
# Data often leave these so loose that a posterior under a flat prior would depend on their bounds.
_NEEDING_PRIORS = {
    "MSY_deterministic",
    "K",
    "shape",
    "process_sd",
    "f_sd",
    *OPTIONAL_PARAMETERS,
} - {
    "effort_q",
    "season_factor",
    "covariate_effect",
}
_POSTERIOR_NOTE = (
    "For a posterior, MSY, K, process_sd and f_sd have wide priors, which SPiCT does not give them, and "
    "the default priors of shape, alpha and beta are firmer than SPiCT's."
)


def _labels(options: Options, layout: columns.Layout) -> dict[str, tuple[list[str]]]:
    """Return the labels of the elements of each parameter, series and observed column."""
    steps, seasons = options.settings.steps, options.seasons
    labels = {x: names for x, names in options.parameter_labels().items() if names}
    labels |= {x: options.labels(x) for x in ("q", "index_sd")}
    labels |= {"alpha": labels["index_sd"], "log_index": [x.name for x in options.stock.indices]}
    labels |= {f"log_{name}": [name] * len(x.reach) for name, x in layout.totals.items()}
    if seasons > 1:
        labels["season"] = [f"{step / steps:g}" for step in range(steps)]
        numbers = [str(season + 1) for season in range(seasons)]
        labels |= dict.fromkeys(("season_biomass", "season_f"), numbers)
    return {name: (names,) for name, names in labels.items()}


def _axes(options: Options) -> dict[str, tuple[str, ...]]:
    """Return the names of the axes of the quantities that have several elements."""
    by_series = {
        x: f"shared_{x}" if options.series_numbers(x) else "series" for x in ("q", "index_sd")
    }
    axes = by_series | {"alpha": by_series["index_sd"]}
    return {name: (axis,) for name, axis in axes.items()}


def _stated(options: Options) -> StatedAssumptions:
    """Return what the study states about the stock, with SPiCT's prior on B / BMSY at a given time."""
    stated = stated_assumptions(options.settings, int(options.stock.years[0]))
    prior = options.spict.prior_in_use("logBBmsy")
    if prior and not Stated(median=math.exp(prior.mean), log_sd=prior.sd).is_vague:
        stated = stated._replace(depletion_years=(*stated.depletion_years, int(prior.time)))
    has_shape_prior = any(map(options.spict.prior_in_use, ("BmsyB0", "logngamma")))
    return stated._replace(shape=stated.shape or has_shape_prior)


def assessment_problem(
    stock: ContinuousInputs,
    settings: ContinuousSettings,
    block: int = YEAR_BLOCK,
    series: int | None = None,
) -> AssessmentProblem:
    """Return the stock's estimation problem, with its years padded to a multiple of `block`."""
    settings = from_spict.translated(Options(stock, settings))
    options, layout = Options(stock, settings), columns.laid_out(stock, settings, series)
    model, data, labels = parts.assembled(options, layout), layout.columns, _labels(options, layout)
    declared = free_parameters.declared(options, model, data)
    parameters, terms = overrides.apply(
        declared, priors.study_entries(settings), labels, settings, _NEEDING_PRIORS
    )
    # Without an index, SPiCT still has one alpha, whose prior then acts on process_sd alone.
    alphas = [*(labels["alpha"][0] or [""]), *[None] * data["log_index"].shape[-1]]
    terms += priors.on_ratios(
        settings, {"alpha": alphas[: data["log_index"].shape[-1]], "beta": [""]}
    )
    terms += priors.stabilising(options) if settings.is_stabilised else ()
    terms += [*priors.on_states(options), *priors.on_fixed_parameters(options, parameters, terms)]
    plan = OptimiserOptions(settings.max_evaluations, variance=0.05)
    problem = build_problem(
        model, data, parameters, terms, plan=plan, searched=declared, block=block
    )
    others = [
        problem.starting_at(free_parameters.scaled_starts(model, data, k, m) | {"process_sd": sd})
        for k, m, sd in _OTHERS
    ]
    has_posterior_priors = settings.method == "nuts" and settings.default_priors
    return AssessmentProblem(
        stock.name,
        (problem, *others)[: settings.starts],
        stock.years,
        labels,
        layout.times,
        (*stock.notes, *[_POSTERIOR_NOTE] * has_posterior_priors),
        curves={} if model.season is None else {"season": ("season", None)},
        cautions=tuple(inputs.cautions(options)),
        review=partial(review, stock.status_times["f_fmsy"]),
        status_times=stock.status_times,
        observed={name: x for name, x in _OBSERVED.items() if name in data},
        axes=_axes(options),
        # SPiCT's retrospective analysis also compares the yearly means.
        peeled={name: f"mean_{name}" for name in ("b_bmsy", "f_fmsy")},
        stated=_stated(options),
    )
