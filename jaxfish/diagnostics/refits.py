"""Fits of changed copies of one problem. Each change is a mask or a start, so one program serves all."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpyro.distributions import biject_to, constraints

from jaxfish.assessments.case import Case
from jaxfish.diagnostics.sources import Source
from jaxfish.inference.fit import Fit, fit_all
from jaxfish.inference.problem import Problem, Unknown, limits

_STOCK, _FISHING = ("ssb", "biomass", "b_bmsy"), ("f", "f_fmsy")


def natural(unknown: Unknown, z: np.ndarray) -> np.ndarray:
    """From the unconstrained scale. The usual constraints need no compilation."""
    lower, upper = limits(unknown.constraint)
    if type(unknown.constraint) is type(constraints.real):
        return z
    if np.isfinite(lower).all():
        return lower + (np.exp(z) if np.isinf(upper).all() else (upper - lower) / (1 + np.exp(-z)))
    return np.asarray(biject_to(unknown.constraint)(z))


def named(problem: Problem, theta: np.ndarray) -> dict[str, np.ndarray]:
    """The parts of a vector that is searched."""
    shapes = {
        name: np.shape(problem.fixed_effects[name].free) for name in sorted(problem.fixed_effects)
    }
    parts = np.split(theta, np.cumsum([np.prod(x, dtype=int) for x in shapes.values()])[:-1])
    return {name: x.reshape(shapes[name]) for name, x in zip(shapes, parts, strict=True)}


def holding(problem: Problem, held: np.ndarray) -> Problem:
    """With these elements of that vector fixed at their starts."""
    own = {
        k: dataclasses.replace(problem.fixed_effects[k], free=problem.fixed_effects[k].free & ~x)
        for k, x in named(problem, held).items()
    }
    return dataclasses.replace(problem, fixed_effects=own)


def observing(problem: Problem, columns: Mapping[str, np.ndarray]) -> Problem:
    """With these in place of its own."""
    return dataclasses.replace(problem, columns=problem.columns | dict(columns))


def hiding(problem: Problem, sources: Iterable[Source], rows: slice = slice(None)) -> Problem:
    """Without these rows of these series."""
    columns: dict[str, np.ndarray] = {}
    for source in sources:
        column = columns.setdefault(source.column, problem.columns[source.column].copy())
        column[rows][source.cells[rows]] = np.nan
    return observing(problem, columns)


class Bench(NamedTuple):
    """A case and its fit, with what refitting it takes."""

    case: Case
    fit: Fit
    sources: Sequence[Source]
    workers: int | None
    seed: int

    @property
    def last(self) -> int:
        """The row of the last catch."""
        caught = [
            np.flatnonzero(x.cells.reshape(len(x.cells), -1).any(1))[-1]
            for x in self.sources
            if x.kind == "catch"
        ]
        return (
            int(max(caught, default=len(self.case.years) - 1))
            if self.fit.problem.model._diffuse
            else len(self.case.years) - 1
        )

    @property
    def status(self) -> list[str]:
        """The ratios that the fit gives its status by, if any."""
        names = self.fit.names("series")
        own = ("b_bspr", "f_fspr") if "b_bspr" in names else ("b_bmsy", "f_fmsy")
        return [x for x in own if x in names]

    @property
    def quantities(self) -> list[str]:
        """The series that stand for the stock and, if there is one, for fishing."""
        names = [
            x for x in self.fit.names("series") if self.fit.get("series", x).estimate.ndim == 1
        ]
        found = [next((x for x in kind if x in names), "") for kind in (_STOCK, _FISHING)]
        return [*filter(None, found)] or names[:1]

    def at(self, theta: np.ndarray) -> Problem:
        """The problem from this start, which is brought inside the bounds."""
        problem, (lower, upper) = self.fit.problem, self.fit.outputs["box"]
        parts = named(problem, np.clip(theta, lower, upper))
        return problem.starting_at(
            {k: natural(problem.fixed_effects[k], z) for k, z in parts.items()}
        )

    def fitted(self, tasks: Sequence[Sequence[Problem]]) -> list[Fit]:
        """The best of each one's starts. A parameter that nothing informs any more is held."""
        fits = [*fit_all(tasks, workers=self.workers)]
        again: dict[int, Any] = {}
        for i, fit in enumerate(fits):
            lower, upper = fit.outputs["box"]
            idle = (lower < upper) & (np.diagonal(fit.outputs["hessian"]) == 0)
            if idle.any() and not fit.converged:
                again[i] = [holding(x, idle) for x in tasks[i]]
        for i, fit in zip(again, fit_all(again.values(), workers=self.workers), strict=True):
            fits[i] = fit
        return fits

    def without(self, changes: Sequence[tuple[Sequence[Source], slice]]) -> list[Fit]:
        """From the estimates and from the first start, with some rows of some series hidden."""
        starts = self.at(self.fit.outputs["theta"]), self.fit.problem
        return self.fitted([[hiding(x, *change) for x in starts] for change in changes])
