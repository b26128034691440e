"""What a model supplies for the check that a fit's status survives other reasonable assumptions."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.inference.fit import Fit
from jaxfish.inference.problem import Problem
from jaxfish.lognormal import Z95
from jaxfish.settings.stated_assumptions import StatedAssumptions


class Alternative(NamedTuple):
    """A fit's problem under another assumption.

    Attributes:
        topic: What the status turns on if this overturns it, such as "the stock's productivity".
        assumption: A clause that completes "If ...".
        remedy: A sentence that says what information would settle the matter.
        starts: The problem from a first start, and from another to try if that one fails.
        challenges: The calls that it could overturn, each as a ratio and a side of 1.
        baseline: What the data compare it with. That is the fit itself, or a problem with the same data
            as this one, or None if the data cannot count against it.
        margin: The standard errors by which the refit must clear 1, if the data say nothing against it.
    """

    topic: str
    assumption: str
    remedy: str
    starts: tuple[Problem, ...]
    challenges: Collection[tuple[str, str]]
    baseline: Fit | Problem | None
    margin: float = Z95


class StatusRules(NamedTuple):
    """A model's rules for checking the status of a fit.

    Attributes:
        data_gap: A function that describes any gap in the data which leaves the status open.
        alternatives: A function that returns a fit's problem under each other assumption.
        comparable_objective: A function that returns the objective by which those fits are compared.
    """

    data_gap: Callable[[Problem, StatedAssumptions], str | None]
    alternatives: Callable[[AssessmentProblem, Fit], list[Alternative]]
    comparable_objective: Callable[[Fit], float]
