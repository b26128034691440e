"""A stock's estimation problem, with the labels that turn its results back into the user's terms."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np

from jaxfish.data.labels import ObservedColumn
from jaxfish.inference.fit import Answer, Fit
from jaxfish.inference.model import Columns, Model, Parameter, Prior
from jaxfish.inference.optimise import OptimiserOptions
from jaxfish.inference.problem import YEAR_BLOCK, Problem, build_problem
from jaxfish.inference.verdict import Labels
from jaxfish.settings.common import Settings
from jaxfish.settings.stated_assumptions import StatedAssumptions


@dataclasses.dataclass(frozen=True)
class AssessmentProblem:
    """One stock's estimation problem, ready to fit, with what is needed to report the fit."""

    stock: str
    starts: tuple[Problem, ...]  # the same problem at each set of initial values
    years: np.ndarray  # the years to report; a state is also reported after the last
    labels: Labels = dataclasses.field(default_factory=dict)
    # The times of the observations, for the columns in which they differ from the year.
    times: Columns = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    titles: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The names under which some yearly series are reported.

    A private series that is listed here is reported, without intervals.
    """
    curves: Mapping[str, tuple[str, str | None]] = dataclasses.field(default_factory=dict)
    """The estimates that are curves, each with its title and the estimate that holds its x values.

    Where the second is None, the curve is drawn against its labels.
    """
    # This returns the case to fit next, or None if the fit is final.
    revise: "Callable[[AssessmentProblem, Fit], AssessmentProblem | None] | None" = None
    revisions: int = 0
    cautions: tuple[str, ...] = ()
    # This returns further cautions, from the fit's results.
    review: Callable[[Answer], Iterable[str]] | None = None
    axes: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    """The names of the axes in `labels`, which are used where posterior draws are stored."""
    descriptions: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """What the report says of the parameters that the user's own curves declare."""
    weighted: Collection[
        str
    ] = ()  # the observed columns that have less weight than their scatter implies
    unfinished: Collection[str] = ()  # the series that have no value in the last year
    peeled: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The series that a retrospective analysis compares, if they are not the usual ones.

    Each is mapped to the series that stands for it.
    """
    peeled_whole: bool = False  # whether a peel is compared in its last year, even without a catch
    uniform: Collection[
        str
    ] = ()  # the parameters whose bounds are their prior, unless they get another
    observed: Mapping[str, ObservedColumn] = dataclasses.field(kw_only=True)
    """What each of the model's observed columns holds."""
    as_stored: Callable[[Problem], Problem] | None = dataclasses.field(default=None, kw_only=True)
    """What gives the problem by which a stored fit is known, if the limits of its search have changed."""
    stated: StatedAssumptions | None = None
    """What the check of the stock's status must not vary, or None if the model has no such check."""
    status_times: Mapping[str, int] | None = dataclasses.field(default=None, kw_only=True)
    """For `b_bmsy` and `f_fmsy`, the year at whose first instant the status is judged.

    A model in continuous time gives them, since its series run on past the data. Otherwise the status is the
    last value of each series.
    """


def starts_of(
    model: Model,
    data: Columns,
    settings: Settings,
    parameters: Mapping[str, Parameter] | None = None,
    priors: Sequence[Prior] | None = None,
    searched: Collection[str] = (),
    block: int = YEAR_BLOCK,
) -> tuple[Problem, ...]:
    """Return the problem at its declared initial values, and then at the model's alternative ones.

    At most `settings.starts` problems are returned.
    """
    plan = OptimiserOptions(settings.max_evaluations)
    problem = build_problem(
        model, data, parameters, priors, plan=plan, searched=searched, block=block
    )
    others = () if settings.starts == 1 else model.starts(data)
    return (problem, *map(problem.starting_at, others))[: settings.starts]
