"""A problem for the core, with the labels that turn its answers back into the user's terms."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from jaxfish.assessments.settings import Settings
from jaxfish.inference.model import Columns, Model, Parameter, Prior
from jaxfish.inference.problem import Problem, pose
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


def starts_of(
    model: Model,
    data: Columns,
    settings: Settings,
    parameters: Mapping[str, Parameter] | None = None,
    priors: Sequence[Prior] | None = None,
    searched: Collection[str] = (),
) -> tuple[Problem, ...]:
    """The problem from its declared start, and from as many of the model's others as are wanted."""
    problem = pose(
        model, data, parameters, priors, budget=settings.max_evaluations, searched=searched
    )
    others = () if settings.starts == 1 else model.starts(data)
    return (problem, *map(problem.starting_at, others))[: settings.starts]
