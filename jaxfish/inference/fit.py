"""Fit many problems from the host, each from several initial values, and keep the best fit of each."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from jaxfish.backend.compiler import Outputs
from jaxfish.backend.programs import Program
from jaxfish.backend.tape.program import running_tapes
from jaxfish.inference import uncertainty
from jaxfish.inference.estimate import SAME_OBJECTIVE, estimate
from jaxfish.inference.problem import Problem
from jaxfish.inference.taped.search import on_tape

_PROGRAM = Program(estimate, "the fit (once for this model and size of data)")
MOST_ON_TAPE = 500  # So many searches of even the smallest model take as long as its compilation.
_SLAB = 512  # problems in memory at a time


class Estimate(NamedTuple):
    """A quantity with its standard error and 95% interval, which are NaN unless the fit converged."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Answer(Protocol):
    """The interface that a `Fit` and a posterior have in common."""

    @property
    def problem(self) -> Problem: ...  # noqa: D102
    @property
    def converged(self) -> bool: ...  # noqa: D102
    def names(self, kind: str) -> list[str]: ...  # noqa: D102
    def spread(self, name: str) -> np.ndarray: ...  # noqa: D102
    def get(self, kind: str, name: str) -> Estimate: ...  # noqa: D102
    def curve(self, name: str, across: str) -> tuple[np.ndarray, Estimate]: ...  # noqa: D102


@dataclasses.dataclass(frozen=True)
class Fit:
    """The best fit of a problem among those from its initial values.

    Attributes:
        problem: The problem that was fitted.
        outputs: The best fit's outputs, which `estimate.estimate` describes.
        others: The objective, parameters and main checks of the fits from the other initial values.
    """

    problem: Problem
    outputs: Outputs
    others: tuple[Outputs, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether the fit is a checked minimum, clear of every floor and of every bound not attainable."""
        return bool(self.outputs["converged"])

    @property
    def objective(self) -> float:
        """The negative log density, with all constants."""
        return float(self.outputs["objective"])

    @property
    def max_gradient(self) -> float:
        """The largest gradient in any free parameter, on its unconstrained scale."""
        return float(np.abs(self.outputs["gradient"]).max())

    def names(self, kind: str) -> list[str]:
        """Return the reported names of one kind: "estimates", "series" or "fitted" observations."""
        return [name for name in self.outputs["values"].get(kind, ()) if name[0] != "_"]

    def spread(self, name: str) -> np.ndarray:
        """Return the standard deviation of each observation in a column."""
        return self.outputs["spreads"][name]

    def get(self, kind: str, name: str) -> Estimate:
        """Return a reported quantity with its interval. A series includes the state after the last year."""
        value = self.outputs["values"][kind][name]
        error = self.outputs["errors"].get(kind, {}).get(name, value * np.nan)
        error = np.where(np.isnan(value), np.nan, error)
        if kind != "estimates":
            value, error = (x[: int(self.problem.steps) + 1] for x in (value, error))
        if not self.converged:
            unknown = np.full(value.shape, np.nan)
            return Estimate(value, unknown, unknown, unknown)
        if kind == "estimates" and name in self.outputs["limits"]:
            return Estimate(value, error, *self.outputs["limits"][name])
        if name in self.problem.model._shares:
            return Estimate(value, error, *uncertainty.share_limits(value, error))
        signed = name in self.problem.model.signed or kind == "fitted"
        return Estimate(value, error, *uncertainty.limits(value, error, signed))

    def curve(self, name: str, across: str) -> tuple[np.ndarray, Estimate]:
        """Return the values of the estimated vector `across`, and the vector `name` as a function of it."""
        return self.get("estimates", across).estimate, self.get("estimates", name)


def _rank(outputs: Outputs) -> tuple[bool, bool]:
    """Return a key that sorts the more trustworthy fits first.

    A point that is not stationary, or has an active floor, can owe a low objective to an artefact.
    """
    finite = np.isfinite(outputs["objective"])
    return not (outputs["level"] and not outputs["floored"]), not finite


def best_of(problem: Problem, attempts: list[Outputs]) -> Fit:
    """Return the best of one problem's fits from several initial values."""
    if len(attempts) == 1:
        return Fit(problem, attempts[0])
    rank = min(map(_rank, attempts))
    peers = [a for a in attempts if _rank(a) == rank]
    lowest = min(a["objective"] for a in peers)
    # Among equals take the first, so that rounding cannot change the choice.
    equals = [a for a in peers if not a["objective"] > lowest + SAME_OBJECTIVE]
    best = next((a for a in equals if a["converged"]), equals[0])
    # Copied, or the few numbers that the verdict needs would keep every output in memory.
    kept = ("objective", "converged", "floored", "theta")
    others = [{key: a[key].copy() for key in kept} for a in attempts if a is not best]
    return Fit(problem, best, tuple(others))


def _fit_on_tape(starts: Sequence[Problem], near: Outputs | None) -> Fit | None:
    """Fit one problem from its initial values on a tape, or return None if it can have no tape."""
    fits = []
    for problem in starts:
        if (taped := on_tape(problem)) is None:
            return None
        fits.append(taped)
    with running_tapes():
        minima = [x.search(problem.plan, near) for x, problem in zip(fits, starts, strict=True)]
        if len(fits) == 1:
            return Fit(starts[0], fits[0].outputs(minima[0], with_errors=True))
        attempts = [x.outputs(end, with_errors=False) for x, end in zip(fits, minima, strict=True)]
        best = best_of(starts[0], attempts)
        number = next(i for i, attempt in enumerate(attempts) if attempt is best.outputs)
        outputs = fits[number].outputs(minima[number], with_errors=True)
    return dataclasses.replace(best, outputs=outputs)


def _fit_compiled(
    tasks: Sequence[Sequence[Problem]], workers: int | None, width: int | None
) -> list[Fit]:
    problems = [problem for task in tasks for problem in task]
    attempts = iter(_PROGRAM.map(problems, workers=workers, width=width))
    return [best_of(task[0], list(islice(attempts, len(task)))) for task in tasks]


def repays_compilation(problem: Problem, searches: int) -> bool:
    """Tell whether so many searches of problems like this one end sooner with a compiled program."""
    if searches > MOST_ON_TAPE or (taped := on_tape(problem)) is None:
        return True
    # A quasi-Newton search needs about one evaluation for each parameter.
    count = sum(np.size(x.free) for x in problem.fixed_effects.values())
    return taped.is_too_slow_for(searches * (count + 10))


def fit_all(
    tasks: Iterable[Sequence[Problem]],
    *,
    workers: int | None = None,
    width: int | None = None,
    compiled: bool = False,
    near: Fit | None = None,
) -> Iterator[Fit]:
    """Yield the best fit of each task, which is one problem from one or more initial values.

    A few fits are run on a tape. Many repay the compilation of a program, which runs several times faster
    and gives the same results but for rounding. The choice never depends on what the cache holds.

    Args:
        tasks: The problems, each from its initial values.
        workers: See `Program.map`.
        width: See `Program.map`.
        compiled: Whether to use a compiled program even for a few fits, because many more will follow.
        near: A fit whose optimum is near every task's, and whose parameters and states have the same shapes.
            A search on a tape starts with its Hessian, and so needs fewer steps.
    """
    remaining, compiled = iter(tasks), compiled or width is not None
    guide = near.outputs if near is not None and near.converged else None
    while batch := list(islice(remaining, _SLAB)):
        compiled = compiled or repays_compilation(batch[0][0], sum(map(len, batch)))
        taped = [None if compiled else _fit_on_tape(task, guide) for task in batch]
        others = [task for task, fit in zip(batch, taped, strict=True) if fit is None]
        fits = iter(_fit_compiled(others, workers, width))
        yield from (fit or next(fits) for fit in taped)


def fit(*starts: Problem, compiled: bool = False) -> Fit:
    """Fit one problem from one or more starts. See `fit_all` for `compiled`."""
    return next(fit_all([starts], compiled=compiled))
