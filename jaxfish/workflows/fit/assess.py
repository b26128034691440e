"""Fit a checked study. This is the first module on the way to a result that imports JAX."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from jaxfish import progress
from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.inference.fit import Fit, fit_all
from jaxfish.results import saving
from jaxfish.results.result import Result
from jaxfish.study.study import Study
from jaxfish.workflows.fit import hierarchical
from jaxfish.workflows.fit.status_check import with_checked_status
from jaxfish.workflows.fit.tabulate import (
    StockTables,
    assemble,
    tabulate,
    tabulate_fit_or_posterior,
)

if TYPE_CHECKING:
    from jaxfish.inference.posterior.result import Posterior
    from jaxfish.workflows.fit.sampling import StockDraws

_SLAB = 256  # stocks in memory at a time


def cases(study: Study, block: int | None = None) -> Iterator[AssessmentProblem]:
    """Yield an assessment problem for each stock. Its years are padded to a multiple of any `block`."""
    for stock in study.stocks or [study.columns]:
        yield study.spec.build(stock, study.settings, block)


def fit_with_revisions(
    slab: list[AssessmentProblem], workers: int | None, compiled: bool = False
) -> list[tuple[AssessmentProblem, Fit]]:
    """Fit the cases, and refit any that its fit revises (as reweighting does) until none is revised."""
    done, waiting = dict[int, tuple[AssessmentProblem, Fit]](), dict(enumerate(slab))
    while waiting:
        tasks = (case.starts for case in waiting.values())
        results = fit_all(tasks, workers=workers, compiled=compiled)
        pairs = dict(zip(waiting, zip(waiting.values(), results, strict=True), strict=True))
        done |= pairs
        revised = {i: case.revise(case, fit) for i, (case, fit) in pairs.items() if case.revise}
        waiting = {i: case for i, case in revised.items() if case is not None}
    return list(done.values())


def fits(study: Study, workers: int | None = None) -> Iterator[tuple[AssessmentProblem, Fit]]:
    """Yield each stock's problem and its fit, fitting the stocks in batches."""
    if study.settings.as_panel:
        yield from hierarchical.fits(study, workers)
        return
    remaining = cases(study)
    with progress.task("Fitting", len(study.stocks) or 1) as advance:
        while slab := list(islice(remaining, _SLAB)):
            for pair in fit_with_revisions(slab, workers, study.is_batch):
                yield pair
                advance(1)


def assess(study: Study, workers: int | None = None, seed: int = 0) -> Result:
    """Fit every stock by the study's method, and return the result."""
    nuts = study.settings.method == "nuts"
    if study.settings.has_hierarchy:
        return (
            hierarchical.sampled(study, workers, seed)
            if nuts
            else hierarchical.at_mode(study, workers)
        )
    if nuts:
        return _sample(study, workers, seed)
    parts, last, remaining = [], None, fits(study, workers)
    while slab := list(islice(remaining, _SLAB)):
        parts += with_checked_status(study, slab, [tabulate(*pair) for pair in slab], workers)
        last = slab[-1][1]
    assert last is not None
    return _with_stored_fit(assemble(study, parts), study, last)


def _with_stored_fit(result: Result, study: Study, answer: "Fit | Posterior") -> Result:
    """Return the result with the estimates that a forecast needs, if it is of a single stock fitted alone."""
    if len(study.stocks) > 1 or study.settings.as_panel:
        return result
    (record,) = result.summary["stocks"].values()
    arrays = saving.saved(next(cases(study)), study.settings.method, answer, record)
    return dataclasses.replace(result, _unknowns=arrays)


def posteriors(study: Study, workers: int | None, seed: int) -> Iterator["StockDraws"]:
    """Sample each stock's posterior, starting from its mode."""
    from jaxfish.workflows.fit import sampling

    sampling.check_size(study, next(cases(study)))
    flats = [sampling.flat_priors(case) for case in cases(study)]
    modes = [(*pair, flat) for pair, flat in zip(fits(study, workers), flats, strict=True)]
    return sampling.posteriors(study, modes, seed, workers)


def tabulate_posterior(sampled: "StockDraws") -> StockTables:
    """Return one stock's part of a result, from its posterior."""
    from jaxfish.workflows.fit.posterior_facts import facts

    case, posterior, _ = sampled
    return tabulate_fit_or_posterior(case, posterior, posterior.mode, partial(facts, sampled))


def checked_part(
    study: Study,
    case: AssessmentProblem,
    answer: "Fit | Posterior",
    part: StockTables,
    workers: int | None,
) -> StockTables:
    """Return one stock's part of a result with its status checked. `answer` is a fit or a posterior."""
    mode = answer if isinstance(answer, Fit) else answer.mode
    return with_checked_status(study, [(case, mode)], [part], workers)[0]


def answers(
    study: Study, workers: int | None, seed: int, chains: "dict[str, Posterior]"
) -> Iterator[tuple[AssessmentProblem, "Fit | Posterior", StockTables]]:
    """Yield each stock's problem, its fit or posterior, and its part of a result.

    `chains` caches posteriors for other studies that differ only in what is derived from the draws. The
    stock's status is not checked here; `checked_part` does that.
    """
    if study.settings.method == "mle":
        yield from ((*pair, tabulate(*pair)) for pair in fits(study, workers))
        return
    from jaxfish.workflows.fit import sampling

    afterwards = {*study.settings.afterwards} if len(study.stocks) == 1 else set()
    key = repr((study.settings.model_dump(exclude={"title", *afterwards}), study.tables))
    if afterwards and key in chains:
        samples = iter(
            [sampling.reuse_chains(chains[key], *next(fits(study, workers)), seed, workers)]
        )
    else:
        samples = posteriors(study, workers, seed)
    for sampled in samples:
        if afterwards:
            chains[key] = dataclasses.replace(sampled.posterior, draws={})
        yield sampled.case, sampled.posterior, tabulate_posterior(sampled)


def _sample(study: Study, workers: int | None, seed: int) -> Result:
    from jaxfish.workflows.fit import datasets

    parts, groups = [], {}
    for sampled in posteriors(study, workers, seed):
        part = tabulate_posterior(sampled)
        parts.append(checked_part(study, sampled.case, sampled.posterior, part, workers))
        groups[sampled.case.stock] = datasets.of_stock(sampled)
    result = assemble(study, parts, "nuts")
    draws = datasets.assemble(groups, result.converged, result.problems)
    return _with_stored_fit(dataclasses.replace(result, _draws=draws), study, sampled.posterior)
