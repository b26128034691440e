"""A problem for the core, with the labels that turn its answers back into the user's terms."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np

from jaxfish.assessments.settings import Settings
from jaxfish.assessments.stated_assumptions import StatedAssumptions
from jaxfish.inference.fit import Answer, Fit
from jaxfish.inference.model import Columns, Model, Parameter, Prior
from jaxfish.inference.optimise import Plan
from jaxfish.inference.problem import YEAR_BLOCK, Problem, pose
from jaxfish.inference.verdict import Labels


@dataclasses.dataclass(frozen=True)
class Case:
    """One stock, ready to fit."""

    stock: str
    starts: tuple[Problem, ...]  # the same problem from each start
    years: np.ndarray  # those to report; a state is also reported after the last
    labels: Labels = dataclasses.field(default_factory=dict)
    times: Columns = dataclasses.field(default_factory=dict)  # of observations, if not their year
    notes: tuple[str, ...] = ()
    titles: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """What to call some observed columns and series. Private series here are reported, without intervals."""
    curves: Mapping[str, tuple[str, str | None]] = dataclasses.field(default_factory=dict)
    """Estimates that are curves: each one's title and the estimate that is its x, if not its labels."""
    revise: "Callable[[Case, Fit], Case | None] | None" = None  # the case to fit next, if any
    revisions: int = 0
    cautions: tuple[str, ...] = ()
    review: Callable[[Answer], Iterable[str]] | None = None  # more of them, from the answer
    axes: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    """What the axes in `labels` are called, where draws are stored."""
    weighted: Collection[
        str
    ] = ()  # the observed columns that count for less than their scatter implies
    unfinished: Collection[str] = ()  # the series that have no value in the last year
    peeled: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The series that a retrospective is judged by, if not the usual ones, and what stands for each."""
    peeled_whole: bool = False  # whether a peel is compared in its last year, even without a catch
    uniform: Collection[
        str
    ] = ()  # the parameters whose bounds are their prior, unless they get another
    stated: StatedAssumptions | None = None
    """What the check of the stock's status must not vary, or None if the model has no such check."""


def starts_of(
    model: Model,
    data: Columns,
    settings: Settings,
    parameters: Mapping[str, Parameter] | None = None,
    priors: Sequence[Prior] | None = None,
    searched: Collection[str] = (),
    block: int = YEAR_BLOCK,
) -> tuple[Problem, ...]:
    """The problem from its declared start, and from as many of the model's others as are wanted."""
    plan = Plan(settings.max_evaluations)
    problem = pose(model, data, parameters, priors, plan=plan, searched=searched, block=block)
    others = () if settings.starts == 1 else model.starts(data)
    return (problem, *map(problem.starting_at, others))[: settings.starts]
