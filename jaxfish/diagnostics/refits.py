"""Refits of changed copies of one problem.

Each change is to a mask or to the initial values, so one tape or compiled program serves them all.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpyro.distributions import biject_to, constraints

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.diagnostics.sources import Source
from jaxfish.inference.estimate import LARGEST_LOG_SE
from jaxfish.inference.fit import Fit, fit_all
from jaxfish.inference.problem import FreeParameter, Problem, limits

_STOCK, _FISHING = ("ssb", "biomass", "b_bmsy"), ("f", "f_fmsy")


def natural(unknown: FreeParameter, z: np.ndarray) -> np.ndarray:
    """Transform values from the unconstrained scale. The usual constraints need no compilation."""
    lower, upper = limits(unknown.constraint)
    if type(unknown.constraint) is type(constraints.real):
        return z
    if np.isfinite(lower).all():
        return lower + (np.exp(z) if np.isinf(upper).all() else (upper - lower) / (1 + np.exp(-z)))
    return np.asarray(biject_to(unknown.constraint)(z))


def named(problem: Problem, theta: np.ndarray) -> dict[str, np.ndarray]:
    """Split the optimiser's vector into an array for each fixed effect."""
    shapes = {
        name: np.shape(problem.fixed_effects[name].free) for name in sorted(problem.fixed_effects)
    }
    parts = np.split(theta, np.cumsum([np.prod(x, dtype=int) for x in shapes.values()])[:-1])
    return {name: x.reshape(shapes[name]) for name, x in zip(shapes, parts, strict=True)}


def with_fixed(problem: Problem, held: np.ndarray) -> Problem:
    """Return the problem with the `held` elements of the optimiser's vector fixed at their initial values."""
    effects = {
        k: dataclasses.replace(problem.fixed_effects[k], free=problem.fixed_effects[k].free & ~x)
        for k, x in named(problem, held).items()
    }
    return dataclasses.replace(problem, fixed_effects=effects)


def with_observations(problem: Problem, columns: Mapping[str, np.ndarray]) -> Problem:
    """Return the problem with these data columns in place of its own."""
    return dataclasses.replace(problem, columns=problem.columns | dict(columns))


def without_observations(
    problem: Problem, sources: Iterable[Source], rows: slice = slice(None)
) -> Problem:
    """Return the problem with these rows of these series set to missing."""
    columns: dict[str, np.ndarray] = {}
    for source in sources:
        column = columns.setdefault(source.column, problem.columns[source.column].copy())
        column[rows][source.cells[rows]] = np.nan
    return with_observations(problem, columns)


def _is_uninformed(hessian: np.ndarray) -> np.ndarray:
    """Return which parameters the objective does not depend on, or does only through a vague prior."""
    curvature = np.diagonal(hessian)
    is_alone = ~(hessian - np.diag(curvature)).any(1)
    return (curvature == 0) | (is_alone & (np.abs(curvature) < 1.01 / LARGEST_LOG_SE**2))


class Refitter(NamedTuple):
    """An assessment and its fit, with the methods that the diagnostics use to refit it.

    If the refits are `compiled`, they are so many that together they repay a compilation.
    """

    case: AssessmentProblem
    fit: Fit
    sources: Sequence[Source]
    workers: int | None
    seed: int
    compiled: bool = False

    @property
    def last(self) -> int:
        """The row of the last year, or of the last catch if the model has a diffuse initial state."""
        caught = [
            np.flatnonzero(x.cells.reshape(len(x.cells), -1).any(1))[-1]
            for x in self.sources
            if x.kind == "catch"
        ]
        return (
            int(max(caught, default=len(self.case.years) - 1))
            if self.fit.problem.model._is_nonstationary
            else len(self.case.years) - 1
        )

    @property
    def status(self) -> list[str]:
        """The names of the series that give the stock's status as ratios, if the fit has any."""
        names = self.fit.names("series")
        ratios = ("b_bspr", "f_fspr") if "b_bspr" in names else ("b_bmsy", "f_fmsy")
        return [x for x in ratios if x in names]

    @property
    def quantities(self) -> list[str]:
        """The names of the series that stand for stock size and, if there is one, for fishing."""
        names = [
            x for x in self.fit.names("series") if self.fit.get("series", x).estimate.ndim == 1
        ]
        preferred = [next((x for x in kind if x in names), "") for kind in (_STOCK, _FISHING)]
        return [*filter(None, preferred)] or names[:1]

    def at(self, theta: np.ndarray) -> Problem:
        """Return the problem with `theta`, brought inside the bounds, as its initial values."""
        problem, (lower, upper) = self.fit.problem, self.fit.outputs["box"]
        parts = named(problem, np.clip(theta, lower, upper))
        return problem.starting_at(
            {k: natural(problem.fixed_effects[k], z) for k, z in parts.items()}
        )

    def fitted(self, tasks: Sequence[Sequence[Problem]], is_near: bool = False) -> list[Fit]:
        """Return the best fit from each task's starts. `is_near` says that they resemble the original fit.

        A fit that fails because nothing informs a parameter any more is repeated with that parameter
        fixed.
        """
        refit = partial(fit_all, workers=self.workers, compiled=self.compiled)
        fits = [*refit(tasks, near=self.fit if is_near else None)]
        again: dict[int, list[Problem]] = {}
        for i, fit in enumerate(fits):
            lower, upper = fit.outputs["box"]
            idle = (lower < upper) & _is_uninformed(fit.outputs["hessian"])
            if idle.any() and not fit.converged:
                again[i] = [with_fixed(x, idle) for x in tasks[i]]
        for i, fit in zip(again, refit(again.values()), strict=True):
            fits[i] = fit
        return fits

    def without(self, changes: Sequence[tuple[Sequence[Source], slice]]) -> list[Fit]:
        """Refit with each set of rows and series hidden, from the estimates and from the original start."""
        starts = self.at(self.fit.outputs["theta"]), self.fit.problem
        return self.fitted(
            [[without_observations(x, *change) for x in starts] for change in changes]
        )
