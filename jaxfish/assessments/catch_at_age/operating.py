"""The operating model of Li et al. (2021), which is the assessment's own population at given values."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxfish import lognormal
from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.catch_at_age import build
from jaxfish.assessments.catch_at_age.inputs import CatchAtAgeInputs
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.backend.compiler import Outputs
from jaxfish.errors import InputError
from jaxfish.inference.problem import Problem
from jaxfish.inference.simulate import simulate
from jaxfish.inference.verdict import element_names, listed

Yearly = Float[np.ndarray, " year"]
# These parameters are drawn or set here, so the study need not give their true values.
_DRAWN = ("deviation", "f_fleet", "q", "extra_sd")


def case(inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings) -> AssessmentProblem:
    """Return the true population, with the study's years, biology and sampling but no deviations yet."""
    truth = settings.operating_model
    assert truth is not None
    # A fished start is exactly at equilibrium, so its first recruits have no deviation.
    deviates = inputs.deviates & (
        (inputs.stock.years > inputs.stock.years[0]) | (truth.initial == "unfished")
    )
    inputs = dataclasses.replace(inputs, deviates=deviates)
    changes: dict[str, object] = {
        "fixed": settings.fixed | truth.values,
        "start": {},
        "bounds": {},
        "priors": {},
    }
    changes |= {"initial": truth.initial, "initial_deviations": "none", "deviations": "penalised"}
    if settings.deviations == "integrated" and settings.sigma_r is None:
        changes["sigma_r"] = "estimate"
    base = build.assessment_problem(
        inputs, settings.model_copy(update=changes | {"sum_to_zero": False})
    )
    problem = base.starts[0]
    unset = [
        element
        for name, unknown in problem.free_parameters.items()
        for element, free in zip(
            element_names(name, np.shape(unknown.free), base.labels),
            np.ravel(unknown.free),
            strict=True,
        )
        if free and name not in _DRAWN
    ]
    if unset:
        raise InputError(f"operating_model.values: it needs the true {listed(unset)}.")
    errors = {
        "catch_sd": lognormal.log_sd(truth.catch_cv),
        "index_sd": lognormal.log_sd(truth.index_cv),
    }
    columns = problem.columns | {
        name: sd + 0 * problem.columns[name] for name, sd in errors.items()
    }
    values = problem.values | {
        "extra_sd": 0 * problem.values["extra_sd"],
        "q": 0 * problem.values["q"] + 1,
    }
    problem = dataclasses.replace(
        problem, columns=columns, values=values, fixed_effects={}, prior_terms=()
    )
    return dataclasses.replace(base, starts=(problem,))


def f_trend(inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings) -> Yearly:
    """Return each year's F, interpolated linearly between the given years and constant beyond them."""
    assert settings.operating_model is not None
    return np.interp(inputs.stock.years, *np.array(sorted(settings.operating_model.f)).T)


def with_deviations(problem: Problem, recruitment: Yearly, f: Yearly) -> Problem:
    """Return the problem with these log recruitment deviations and this total F in each year.

    The fleets that fish in a year share its F equally.
    """
    values = {name: np.array(problem.values[name]) for name in ("deviation", "f_fleet")}
    values["deviation"][: len(f)] = recruitment * (problem.values["_spread"][: len(f)] > 0)
    fishing = values["f_fleet"][: len(f)] > 0
    values["f_fleet"][: len(f)] = (
        f[:, None] * fishing / np.maximum(fishing.sum(1, keepdims=True), 1)
    )
    return dataclasses.replace(problem, values=problem.values | values)


def normalise_indices(draw: Outputs, years: int) -> Outputs:
    """Return a replicate rescaled by the catchabilities that give each true index a mean of 1."""
    truth = {kind: dict(draw["truth"][kind]) for kind in ("estimates", "series")}
    truth["estimates"]["q"] = q = 1 / truth["series"]["_available"][:years].mean(0)
    observed = dict(draw["observed"])
    observed["log_index"] = observed["log_index"] + np.log(q)
    return {**draw, "observed": observed, "truth": truth}


def draws(
    truth: AssessmentProblem,
    inputs: CatchAtAgeInputs,
    settings: CatchAtAgeSettings,
    seed: int,
    numbers: Sequence[int],
) -> Iterator[Outputs]:
    """Simulate the replicates with these numbers. Each depends only on the seed and its own number."""
    operating, (problem,), years = settings.operating_model, truth.starts, len(truth.years)
    assert operating is not None
    trend, sd = (
        f_trend(inputs, settings),
        problem.values["sigma_r"] * problem.values["_spread"][:years],
    )
    shared = np.random.default_rng([seed, 0, 1]).standard_normal(years)
    problems = []
    for number in numbers:
        recruitment, f = np.random.default_rng([seed, number, 2]).standard_normal((years, 2)).T
        f = trend * np.exp(operating.f_sd * (shared if operating.shared_f else f))
        problems.append(with_deviations(problem, sd * recruitment, f))
    return (normalise_indices(draw, years) for draw in simulate(problems, seed, numbers))
