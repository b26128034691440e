"""Sample the posterior of each stock in a checked study."""

import dataclasses
import math
import zlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfish import progress
from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.backend.programs import cores
from jaxfish.diagnostics.calibration import trials
from jaxfish.errors import InputError
from jaxfish.inference.fit import Fit
from jaxfish.inference.posterior import prior
from jaxfish.inference.posterior.chains import YEAR_BLOCK, SamplerOptions
from jaxfish.inference.posterior.draws import Draws, describe
from jaxfish.inference.posterior.result import Posterior
from jaxfish.inference.posterior.sample import DESCRIBED, Task, planned, sample_all
from jaxfish.inference.problem import Problem
from jaxfish.results.calibration import RANKS, Calibration
from jaxfish.study.study import Study

PRIOR_DRAWS = 1000
MOST_TOGETHER = 100  # stocks, whose parameters share one dense mass matrix
MOST_NUMBERS = 250_000_000  # in all the draws of a study, which are held in memory


class StockDraws(NamedTuple):
    """One stock's assessment problem, with its posterior and its draws from the prior."""

    case: AssessmentProblem
    posterior: Posterior
    prior: Draws


def flat_priors(case: AssessmentProblem, trimmed: bool = True) -> dict:
    """Return a mask, for each parameter, of the elements that have no prior but their bounds.

    An improper or impossible prior is refused. `trimmed` first drops any excess padding of the years.
    """
    problem = case.starts[0]
    return prior.checked(problem.trimmed(YEAR_BLOCK) if trimmed else problem, case.labels)


def prior_draws(
    problem: Problem, seed: int, stream: int, private: Collection[str], workers: int | None
) -> Draws:
    """Draw from the prior, and return the reported quantities for the draws that are feasible."""
    drawn = prior.draw(problem, PRIOR_DRAWS, prior.ResamplingOptions(), seed, stream, workers)
    drawn = {name: x[:, drawn["found"][0]] for name, x in drawn.items()}
    return describe(problem, drawn, seed, (stream, 0), private, workers)


def one(study: Study, task: Any, seed: int, workers: int | None) -> Posterior:
    """Sample the posterior of a single task, with the study's sampler settings."""
    options = SamplerOptions(**dict(study.settings.sampler))
    with progress.task("Sampling", planned(options)) as advance:
        return next(sample_all([task], options, seed, workers, advance))


def check_size(study: Study, case: AssessmentProblem, together: bool = False) -> None:
    """Refuse, before any work, draws that would not fit in memory, taking `case` as typical of all."""
    problem, sampler, stocks = case.starts[0], study.settings.sampler, len(study.stocks) or 1
    if together and stocks > MOST_TOGETHER:
        raise InputError(
            f"A hierarchy's posterior takes {MOST_TOGETHER} stocks at most, not {stocks}."
        )
    observed = [x for name, x in problem.columns.items() if name in problem.model.observed]
    widths = [math.prod(map(len, case.labels.get(x, ()))) for x in case.titles if x[0] == "_"]
    each = 4 * sum(np.isfinite(x).sum() for x in observed) + len(case.years) * (8 + sum(widths))
    if (total := each * stocks * (sampler.chains * sampler.draws + PRIOR_DRAWS)) > MOST_NUMBERS:
        advice = "Lower sampler.draws"
        if stocks > 1 and not together:
            advice += ", or set stock to take one at a time"
        raise InputError(
            f"These draws would hold about {total / 1e6:,.0f} million numbers, and the limit is "
            f"{MOST_NUMBERS / 1e6:.0f} million. {advice}."
        )


def _private(case: AssessmentProblem) -> set[str]:
    """Return the names of the unreported quantities that the results nevertheless need."""
    return {*case.titles, *case.curves, *(across or "" for _, across in case.curves.values())}


def posteriors(
    study: Study,
    fits: Sequence[tuple[AssessmentProblem, Fit, dict]],
    seed: int,
    workers: int | None,
) -> Iterator[StockDraws]:
    """Yield each stock's posterior, given its problem, its mode and its `flat_priors`.

    If there are several stocks, each one's name selects its stream of random numbers.
    """
    options, count = SamplerOptions(**dict(study.settings.sampler)), len(study.stocks) or 1
    at_once = -(-2 * (workers or cores()) // options.chains)
    with progress.task("Sampling", count * planned(options)) as advance:
        for first in range(0, count, at_once):
            slab, tasks = fits[first : first + at_once], []
            for case, fit, flat in slab:
                stream = zlib.crc32(case.stock.encode()) * (count > 1)
                tasks.append(Task(fit, flat, stream, _private(case)))
            sampled = sample_all(tasks, options, seed, workers, advance)
            for (case, _, _), task, posterior in zip(slab, tasks, sampled, strict=True):
                drawn = prior_draws(posterior.problem, seed, task.stream, task.private, workers)
                yield StockDraws(case, posterior, drawn)


def reuse_chains(
    earlier: Posterior, case: AssessmentProblem, mode: Fit, seed: int, workers: int | None
) -> StockDraws:
    """Reuse one stock's `earlier` chains for a problem that differs only in what it reports."""
    problem, private = mode.problem.trimmed(YEAR_BLOCK), _private(case)
    draws = describe(problem, earlier.trace, seed, (0, DESCRIBED), private, workers)
    posterior = dataclasses.replace(earlier, mode=mode, problem=problem, draws=draws)
    return StockDraws(case, posterior, prior_draws(problem, seed, 0, private, workers))


def calibration(
    study: Study,
    source: AssessmentProblem,
    fitted: AssessmentProblem,
    replicates: int,
    seed: int,
    workers: int | None,
) -> Calibration:
    """Run a simulation-based calibration, drawing data from `source` and fitting them as `fitted`.

    A rank needs only 99 draws, so each run has a quarter of the study's draws and looser limits on R-hat
    and effective sample size.
    """
    options = SamplerOptions(**dict(study.settings.sampler))
    options = options._replace(draws=max(50, options.draws // 8 * 2), rhat=1.04, ess=100)
    outcomes = list(trials(source, fitted, options, replicates, RANKS - 1, seed, workers))
    ranks = pd.DataFrame([x.ranks for x in outcomes]).rename_axis(
        index="replicate", columns="quantity"
    )
    return Calibration(study.title, ranks, pd.Series([x.converged for x in outcomes], ranks.index))
