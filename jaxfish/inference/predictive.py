"""One-step-ahead residuals: each observation against its prediction from those before it.

The predictive density is a ratio of two Laplace approximations. The residual is that of the normal
with the same density and slope at the observation, as in TMB's oneStepGaussianOffMode.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfish.backend.programs import Program
from jaxfish.backend.tape.program import running_tapes
from jaxfish.inference import laplace
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import HALF_LOG_2PI, Density, by_row
from jaxfish.inference.fit import Fit
from jaxfish.inference.problem import Problem
from jaxfish.inference.taped.search import on_tape

NUDGE = 2e-3  # in SDs of the observation, for the slope
_SLAB = 256


class Cell(NamedTuple):
    """The place in the data of one observation, or of one composition sample."""

    column: str
    at: tuple[int, ...]  # its row comes first


def _objective(case: tuple[Problem, Array, Vector]) -> dict[str, Array]:
    problem, theta, mode = case
    density = Density(problem)
    chain = by_row(density.random, mode.chain, density.latent.chain)
    return {"value": laplace.marginal(density, theta, Vector(chain, mode.border))}


_PROGRAM = Program(_objective, "the one-step-ahead residuals")


def _with_proper_prior(problem: Problem) -> Problem:
    return dataclasses.replace(problem, model=problem.model._with_proper_prior())


def _stages(fit: Fit, cells: Sequence[Cell], scored: Sequence[bool]) -> Iterator[Problem]:
    """Yield the problems whose marginal likelihoods give the residuals.

    Each scored cell has up to three: with the data before it (if `_fresh` asks for that), with the cell
    added, and with the cell nudged for a finite difference.
    """
    whole = _with_proper_prior(fit.problem)
    known = {x.column: np.full_like(whole.columns[x.column], np.nan) for x in cells}

    def truncated(steps: int) -> Problem:
        columns = whole.columns | {name: x.copy() for name, x in known.items()}
        return dataclasses.replace(whole, columns=columns, steps=np.asarray(steps))

    for (column, at), wanted, fresh in zip(cells, scored, _fresh(cells, scored), strict=True):
        if fresh:
            yield truncated(at[0] + 1)
        known[column][at] = whole.columns[column][at]
        if wanted:
            yield truncated(at[0] + 1)
            nudged = truncated(at[0] + 1)
            nudged.columns[column][at] += NUDGE * fit.spread(column)[at]
            yield nudged


def _fresh(cells: Sequence[Cell], scored: Sequence[bool]) -> list[bool]:
    """Return for each cell whether the objective before it must be computed, and cannot be reused.

    It can be reused if the previous cell was scored and is in the same year.
    """
    rows = [x.at[0] if wanted else -1 for x, wanted in zip(cells, scored, strict=True)]
    return [row >= 0 and row != before for row, before in zip(rows, [-1, *rows], strict=False)]


def _marginals_on_tape(fit: Fit, problems: Iterator[Problem]) -> Iterator[float]:
    """Yield the problems' marginal likelihoods. Each search for a mode begins where the last one ended."""
    theta = fit.outputs["theta"]
    fitted = latent = np.append(*Vector(**fit.outputs["latent"]))
    for taped in map(on_tape, problems):
        assert taped is not None
        with running_tapes():
            value, latent = taped.marginal(theta, latent)
            if np.isnan(value):
                value, latent = taped.marginal(theta, fitted)
        yield value


def _marginals(
    fit: Fit, problems: Iterator[Problem], count: int, workers: int | None
) -> Iterator[float]:
    """Yield the marginal negative log-likelihoods of about `count` problems, at the fit's estimates."""
    theta, mode = fit.outputs["theta"], Vector(**fit.outputs["latent"])
    taped = on_tape(_with_proper_prior(fit.problem))
    if taped is not None and not taped.is_too_slow_for(count):
        yield from _marginals_on_tape(fit, problems)
        return
    while batch := list(islice(problems, _SLAB)):
        done = _PROGRAM.map([(x, theta, mode) for x in batch], workers=workers)
        yield from (float(x["value"]) for x in done)


def residuals(
    fit: Fit, cells: Sequence[Cell], scored: Sequence[bool], workers: int | None
) -> np.ndarray:
    """Return the one-step-ahead residual of each cell that is `scored`, and NaN for the others.

    The cells must be in order of time.
    """
    from scipy.special import wrightomega

    values = _marginals(fit, _stages(fit, cells, scored), 2 * sum(scored), workers)
    standardised, last = np.full(len(cells), np.nan), np.nan
    for i, fresh in enumerate(_fresh(cells, scored)):
        if scored[i]:
            before, last = next(values) if fresh else last, next(values)
            slope = (next(values) - last) / (NUDGE * fit.spread(cells[i].column)[cells[i].at])
            with np.errstate(all="ignore"):  # r^2 + log r^2 follows from the density and its slope
                square = wrightomega(2 * (last - before - HALF_LOG_2PI + np.log(abs(slope))))
            standardised[i] = (
                np.sign(slope) * np.sqrt(square) if np.isfinite(slope + last - before) else np.nan
            )
    return standardised
