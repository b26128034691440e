"""Simulation-based calibration (Talts et al. 2018).

Draw values from the prior, data from those values, and a posterior from the data. If all three agree
with one model, the true value is as likely to have one rank among the draws as any other.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfish import progress
from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.backend.programs import cores
from jaxfish.errors import InputError
from jaxfish.inference.fit import fit_all
from jaxfish.inference.model import Model
from jaxfish.inference.posterior import prior
from jaxfish.inference.posterior.chains import YEAR_BLOCK, SamplerOptions
from jaxfish.inference.posterior.draws import Draws, cells, describe
from jaxfish.inference.posterior.result import Posterior
from jaxfish.inference.posterior.sample import Task, planned, sample_all
from jaxfish.inference.problem import Problem
from jaxfish.inference.verdict import element_names

_CARE = prior.ResamplingOptions(enough=200.0, most=200_000, floorless=True)


class Trial(NamedTuple):
    """The result of fitting one simulated data set."""

    ranks: dict[str, int]  # how many of the draws that were asked for lie below the truth
    converged: bool


def _with_data(case: AssessmentProblem, source: Problem, truth: Draws, i: int) -> list[Problem]:
    """Return the case's problem on data set `i`, started from the truth and from the model's other starts."""
    problem = case.starts[0]
    columns, steps = dict(problem.columns), int(problem.steps)
    for name, drawn in truth["predicted"].items():
        seen = cells(source, name)[:steps]
        if name not in columns or not np.array_equal(seen, cells(problem, name)[:steps]):
            raise InputError(
                f"fitted_as must keep the observations as they are, but changes {name}."
            )
        columns[name] = columns[name].copy()
        columns[name][:steps][seen] = drawn[0, i]
    values = {n: x[0, i] for n, x in truth["estimates"].items()}
    values = {n: x for n, x in values.items() if x.shape == np.shape(problem.values.get(n, x))}
    problem = dataclasses.replace(problem, columns=columns)
    data = {name: column[:steps] for name, column in columns.items()}
    others = problem.model.starts(data) if isinstance(problem.model, Model) else ()
    first = problem.starting_at(values)
    return [first, *map(problem.starting_at, others)][: len(case.starts)]


def _quantities(case: AssessmentProblem, draws: Draws) -> dict[str, np.ndarray]:
    """Return the draws, by name, of the estimates, each series' last year, and the log-likelihood.

    The log-likelihood depends on the data, and so shows faults that leave each parameter's ranks
    uniform.
    """
    last = len(case.years) - 1
    arrays = [(n, x, "") for n, x in draws["estimates"].items() if n not in case.starts[0].yearly]
    arrays += [(n, x[:, :, last], f" in {case.years[last]}") for n, x in draws["series"].items()]
    by_name = {
        element + when: values
        for name, x, when in arrays
        for element, values in zip(
            element_names(name, x.shape[2:], case.labels),
            x.reshape(x.shape[0] * x.shape[1], -1).T,
            strict=True,
        )
        if element and name[0] != "_"
    }
    parts = [x.sum(2).ravel() for x in draws["log_likelihood"].values()]
    return by_name | {"log_likelihood": np.sum(parts, 0)}


def _trial(
    case: AssessmentProblem,
    posterior: Posterior,
    truth: dict[str, float],
    among: int,
    rng: np.random.Generator,
) -> Trial:
    """Rank each true value among `among` evenly spaced posterior draws, breaking ties at random."""
    # The true trajectories met no floor, so they are compared with the draws that meet none.
    clear = (
        np.flatnonzero(~posterior.floored)
        if not posterior.floored.all()
        else np.arange(posterior.floored.size)
    )
    chosen = clear[((np.arange(among) + 0.5) * len(clear) / among).astype(int)]
    ranks = {}
    for name, draws in _quantities(case, posterior.draws).items():
        if name in truth:
            true, others = (np.nan_to_num(x, nan=np.inf) for x in (truth[name], draws[chosen]))
            ranks[name] = int((others < true).sum() + rng.integers((others == true).sum() + 1))
    return Trial(ranks, posterior.converged)


def trials(
    source: AssessmentProblem,
    fitted: AssessmentProblem,
    effort: SamplerOptions,
    count: int,
    among: int,
    seed: int,
    workers: int | None,
) -> Iterator[Trial]:
    """Simulate `count` data sets from the prior of `source`, fit each as `fitted`, and yield its ranks.

    Each true value is ranked among `among` posterior draws. No data set is left out.
    """
    problem = source.starts[0].trimmed(YEAR_BLOCK)
    if problem.model._is_nonstationary:
        raise InputError(
            "This model assumes next to nothing of its first year, so no data can be drawn from its prior."
        )
    prior.checked(problem, source.labels)
    flat = prior.checked(fitted.starts[0].trimmed(YEAR_BLOCK), fitted.labels)
    flat = {name: np.zeros_like(x) for name, x in flat.items()}  # here bounds are truly the prior
    drawn = prior.draw(problem, count, _CARE, seed, 0, workers)
    if not drawn["found"].all():
        raise InputError(
            "Under these priors the model all but always meets one of its floors, so they cannot "
            "produce data. Give firmer priors."
        )
    truth = describe(problem, drawn, seed, (0, 0), workers=workers)
    true = {n: x for n, x in _quantities(source, truth).items() if not (x == x[0]).all()}
    del true["log_likelihood"]  # which is of the original data
    at_once = 4 * (workers or cores())
    with progress.task("Calibrating", count * planned(effort)) as advance:
        for first in range(0, count, at_once):
            numbers = range(first, min(count, first + at_once))
            starts = [_with_data(fitted, problem, truth, i) for i in numbers]
            modes = fit_all(starts, workers=workers)
            tasks = [Task(mode, flat, 1 + i) for i, mode in zip(numbers, modes, strict=True)]
            posteriors = sample_all(tasks, effort, seed, workers, advance)
            for i, posterior in zip(numbers, posteriors, strict=True):
                true_values = {name: x[i] for name, x in true.items()}
                data = {
                    n: x for n, x in posterior.problem.columns.items() if n in truth["predicted"]
                }
                again = dataclasses.replace(problem, columns=problem.columns | data)
                one = {name: x[:, i : i + 1] for name, x in drawn.items()}
                likelihoods = describe(again, one, seed, (0, 0), workers=1)["log_likelihood"]
                true_values["log_likelihood"] = sum(x.sum() for x in likelihoods.values())
                yield _trial(
                    fitted, posterior, true_values, among, np.random.default_rng([seed, i])
                )
