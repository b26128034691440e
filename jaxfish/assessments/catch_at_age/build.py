"""Build the catch-at-age model's estimation problem from a stock's checked inputs."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments import overrides
from jaxfish.assessments.catch_at_age import francis, free_parameters, initial_values
from jaxfish.assessments.catch_at_age.inputs import CatchAtAgeInputs
from jaxfish.assessments.catch_at_age.model import CatchAtAge
from jaxfish.assessments.catch_at_age.selection import FleetGroup
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.assessments.recruitment_review import review
from jaxfish.data.labels import ObservedColumn
from jaxfish.inference.model import Values
from jaxfish.inference.optimise import OptimiserOptions
from jaxfish.inference.problem import build_problem
from jaxfish.inference.verdict import Labels
from jaxfish.population import reference_points
from jaxfish.population.arrays import Array
from jaxfish.population.compositions import LIKELIHOODS, CompositionLikelihood
from jaxfish.population.curves import descriptions, identity
from jaxfish.population.fishing import EQUATIONS

YEAR_BLOCK = 8  # This is small, because padded years add parameters and the Hessian is dense.
SHORTFALL_WEIGHT = 100.0
# These multiply the stock's size for the further initial values. Early years without data can give
# the likelihood two optima.
SIZES = 2.0, 0.6
# This has the prefix of each group's data columns, and whether the group is of fleets.
KINDS = {"catch": True, "index": False}
_OBSERVED = {
    "log_catch": ObservedColumn("catch", "catch"),
    "log_index": ObservedColumn("index"),
    "catch_ages": ObservedColumn("age_composition", "ages", is_binned=True),
    "index_ages": ObservedColumn("age_composition", "ages", is_binned=True),
}
_TITLES = {f"_{name}": name for name in ("numbers", "f_at_age", "catch", "available")}
_NEEDS_PRIOR = "sigma_r", "m_multiplier", "initial_f"
_AXES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("q", "extra_sd", "_available"), ("survey",)),
    **dict.fromkeys(("_numbers", "_f_at_age"), ("age",)),
    **dict.fromkeys(reference_points.ESTIMATES, ("spr",)),
    **{x.name: ("sampled",) for x in LIKELIHOODS.values()},
    "_catch": ("fleet",),
    "f_fleet": ("year", "fleet"),
    "deviation": ("year",),
    "initial_deviation": ("initial_age",),
    "selectivity": ("curve", "age"),
    "at_age": ("at_age_curve", "age"),
}


def _group(
    inputs: CatchAtAgeInputs, kind: str, likelihood: CompositionLikelihood
) -> tuple[FleetGroup, dict[str, np.ndarray]]:
    """Return the fleets or the surveys as one group, with its data columns.

    A column that would change nothing is left out, to save its computation.
    """
    places = [i for i, x in enumerate(inputs.all_fleets) if x.is_fleet == KINDS[kind]]
    members = [inputs.all_fleets[i] for i in places]
    used, weights = inputs.curves.used[:, places], inputs.life.fleet_weight[:, places]
    sampled = [i for i, x in enumerate(members) if x.sampled]
    columns = {}
    if blocks := (used != used[0]).any():
        columns["curve"] = np.eye(len(inputs.curves.names))[used]
    for name, flags, rows in (
        ("units", [x.in_weight for x in members], slice(None)),
        ("sample_units", [x.samples_in_weight and x.sampled for x in members], sampled),
    ):
        if any(flags):
            columns[name] = np.where(np.array(flags)[:, None], weights, 1.0)[:, rows]
    if samples := [inputs.samples[members[i].name] for i in sampled]:
        shares, size, reading = zip(*samples, strict=True)
        columns |= {"ages": np.stack(shares, 1), "sample_size": np.stack(size, 1)}
        columns["sample_size"][columns["sample_size"] == 0] = 1.0
        if reading[0] is not None:
            columns["reading"] = np.stack(reading, 1)
    ages = np.array([x.ages for x in members], float)
    before = sum(x.sampled for x in inputs.all_fleets[: places[0]])
    group = FleetGroup(
        kind,
        None if blocks else tuple(used[0].tolist()),
        tuple(sampled),
        before,
        likelihood,
        None if ages.all() else ages,
    )
    return group, {f"{kind}_{name}": column for name, column in columns.items()}


def _totals(inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings) -> dict[str, np.ndarray]:
    stock, surveys = inputs.stock, [x for x in inputs.all_fleets if not x.is_fleet]
    logs, sds = (
        np.full((len(stock.years), len(surveys)), np.nan),
        np.ones((len(stock.years), len(surveys))),
    )
    for i, index in enumerate(x.index for x in surveys):
        if index is not None:
            rows = index.time.astype(int) - stock.years[0]
            logs[rows, i], sds[rows, i] = np.log(index.value), index.log_sd
    columns = {"log_index": logs, "index_sd": sds}
    timing = np.column_stack(
        [0 * stock.years if isinstance(x.timing, str) else x.timing for x in surveys]
    )
    if timing.any():
        columns["timing"] = timing
    if not settings.exact_catch:
        catch = np.where(stock.catch > 0, stock.catch, np.nan)
        return columns | {"log_catch": np.log(catch), "catch_sd": inputs.catch_sd}
    sd = (2 * (settings.shortfall_weight or SHORTFALL_WEIGHT)) ** -0.5
    return columns | {
        "catch": stock.catch,
        "_shortfall": 0.0 * stock.years,
        "shortfall_sd": np.full(len(stock.years), sd),
    }


def model_and_data(
    inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings
) -> tuple[CatchAtAge, dict[str, np.ndarray]]:
    """Return the model of this stock, and its data columns."""
    stock, life = inputs.stock, inputs.life
    (fleets, fishing), (surveys, surveying) = (
        _group(inputs, kind, settings.likelihood) for kind in KINDS
    )
    fished = np.flatnonzero(stock.catch.any(1))
    data = (
        {
            "year": stock.years,
            "m": life.m,
            "weight": life.weight,
            "fecundity": life.fecundity,
            "catch_weight": life.fleet_weight[:, : len(stock.fleets)],
            "reference": np.isin(np.arange(len(stock.years)), fished[-settings.reference_years :])
            * 1.0,
        }
        | fishing
        | surveying
        | _totals(inputs, settings)
    )
    if "yield_weight" in stock.schedules:
        of_all_fleets = stock.schedules["yield_weight"].values[:, None]
        data["yield_weight"] = of_all_fleets.repeat(len(stock.fleets), 1)
    first: dict[str, Array] = {
        name: data[name][0] for name in ("m", "fecundity", "catch_curve") if name in data
    }
    early = stock.catch[fished[:5]].sum(0)
    first |= {"share": early / early.sum(), "spread": free_parameters.spreads(inputs, settings)[0]}
    f_ages = None
    if settings.f_ages:
        is_averaged = (stock.ages >= settings.f_ages[0]) & (stock.ages <= settings.f_ages[1])
        f_ages = is_averaged / is_averaged.sum()
    usual = {name: data[name][-settings.reference_years :].mean(0) for name in ("m", "fecundity")}
    model = CatchAtAge(
        fishing=EQUATIONS[settings.catch_equation],
        curve=settings.stock_recruit,
        selectivities=inputs.curves.equations,
        fleets=fleets,
        surveys=surveys,
        first_year=first,
        reference_biology=cast(Values, usual),
        spawning_time=settings.spawning_time or None,
        ages=tuple(stock.ages.tolist()),
        plus_group=settings.plus_group,
        forms=tuple(map(identity, inputs.curves.forms)),
        is_annual_mean=tuple(
            isinstance(x.timing, str) for x in inputs.all_fleets if not x.is_fleet
        ),
        recruitment=identity(settings.recruitment),
        free_initial_numbers=settings.initial == "free",
        scales_curve_to_mean=float(settings.bias_correction == "median"),
        corrects_bias=float(settings.bias_correction != "none"),
        starts_fished=float(settings.initial != "unfished"),
        older_ages_share_sigma_r=settings.older_deviations in ("penalised", "integrated"),
        f_ages=f_ages,
        spr=np.array(settings.spr),
        taken=inputs.curves.taken * 1.0,
        by_spr=settings.by_spr,
    )
    return model, data


def labels(inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings) -> Labels:
    """Return the labels of the elements of every array that is reported."""
    stock = inputs.stock
    ages, years, bins = ([*map(str, x)] for x in (stock.ages, stock.years, inputs.bins))
    axes: dict[str, tuple[Sequence[str], ...]] = dict(inputs.parameters)
    axes |= dict.fromkeys(("_numbers", "_f_at_age"), (ages,))
    axes |= dict.fromkeys(("log_catch", "_catch"), (stock.fleets,))
    axes |= dict.fromkeys(("log_index", "_available"), inputs.parameters["q"])
    axes |= reference_points.labels(settings.spr)
    for kind, fishes in KINDS.items():
        axes[f"{kind}_ages"] = (
            [x.name for x in inputs.all_fleets if x.sampled and x.is_fleet == fishes],
            bins,
        )
    return axes | {
        "selectivity": (inputs.curves.names, ages),
        "deviation": (years,),
        "initial_deviation": (ages[1:],),
    }


def assessment_problem(
    inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings, block: int = YEAR_BLOCK
) -> AssessmentProblem:
    """Return the stock's estimation problem, with its years padded to a multiple of `block`."""
    model, data = model_and_data(inputs, settings)
    names = labels(inputs, settings)
    declared = free_parameters.declare(inputs, settings, initial_values.guess(inputs))
    changes = [(table, key, value) for table, _, key, value in settings.named()]
    changes += free_parameters.absent_priors(inputs, settings)
    parameters, priors = overrides.apply(declared, changes, names, settings, _NEEDS_PRIOR)
    plan = OptimiserOptions(
        settings.max_evaluations, first_descent=15, descent=80, rounds=50, variance=1e-3
    )
    problem = build_problem(model, data, parameters, priors, plan=plan, block=block)
    others = [
        problem.starting_at(initial_values.rescale_stock(problem.values, size)) for size in SIZES
    ]
    times = {"log_index": inputs.stock.years[:, None] + np.clip(data.get("timing", 0.0), 0, 1)}
    revise = francis.revise if settings.francis else None
    return AssessmentProblem(
        inputs.name,
        (problem, *others)[: settings.starts],
        inputs.stock.years,
        names,
        times,
        inputs.notes,
        _TITLES,
        reference_points.CURVES,
        revise,
        review=partial(review, int(inputs.stock.ages[0]))
        if settings.has_stock_recruit_curve
        else None,
        observed=_OBSERVED,
        axes=_AXES | {name: (f"{name}_curve",) for name in inputs.curves.parameters},
        descriptions=_of_users_curves(inputs, settings),
    )


def _of_users_curves(inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings) -> dict[str, str]:
    """Return the descriptions of the parameters that the user's own curves declare."""
    ages = inputs.stock.ages.astype(float)
    declared = [x.parameters(ages) for x in inputs.curves.forms if not isinstance(x, str)]
    if not isinstance(settings.recruitment, str):
        declared.append(settings.recruitment.parameters())
    return descriptions(*declared)
