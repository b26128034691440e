"""State the tuning problem: the rule, its parameters' ranges and the operating models.

The problem is checked without importing JAX.
"""

import dataclasses
import inspect
import math
import os
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.data.checks import fold
from jaxfish.errors import InputError
from jaxfish.management.ices_risk import MEANINGS
from jaxfish.management.settings import DesignSettings, LinearPart, Part, TuneSettings
from jaxfish.results.tuning import ALL
from jaxfish.settings.common import Keys, unknown, validate
from jaxfish.study.experiment import Experiment, open_experiment
from jaxfish.study.overrides import Overrides, in_table
from jaxfish.study.study import Study

MOST_PARAMETERS = 128
POWER = 0.6  # The default power of the risk-averse utility.
Points = Float[np.ndarray, "*point parameter"]


class SearchSpace(NamedTuple):
    """The search space: the rule's tuned parameters, flattened into one vector.

    Attributes:
        names: The parameters' names.
        shape: The shape of every parameter, which may vary by season and by stock.
        elements: A label for each element of the vector.
        given: The rule's values as the study gave them, or None if it lacks any.
    """

    names: tuple[str, ...]
    shape: tuple[int, ...]
    elements: list[str]
    lower: Points
    upper: Points
    given: Points | None

    def natural(self, shares: Points) -> Points:
        """Convert shares of the ranges, from 0 to 1, to parameter values."""
        return self.lower + shares * (self.upper - self.lower)

    def shares(self, points: Points) -> Points:
        """Convert parameter values to shares of their ranges, clipped to lie from 0 to 1."""
        return np.clip((points - self.lower) / (self.upper - self.lower), 0, 1)

    def values(self, point: Points) -> Keys:
        """Return one point as a mapping from name to value, as a study would give it."""
        return dict(zip(self.names, point.reshape(-1, *self.shape).tolist(), strict=True))


@dataclasses.dataclass(frozen=True)
class TuningProblem:
    """A checked tuning problem.

    Attributes:
        experiment: The closed loop, reduced to the one procedure that is tuned.
        ranges: The lowest and highest value of each parameter.
        weights: The scenarios' weights, which sum to 1.
    """

    experiment: Experiment
    settings: TuneSettings
    ranges: dict[str, tuple[float, float]]
    weights: Float[np.ndarray, " scenario"]

    @property
    def rule(self) -> Part | Callable[..., object]:
        """The rule to tune, which is a built-in `Part` or the user's own."""
        return next(iter(self.experiment.procedures.values())).rule

    @property
    def utility(self) -> float | Callable[..., object]:
        """The power to which catch is raised in the utility, or the user's utility function."""
        preference, power = self.settings.utility, self.experiment.design.utility_power or POWER
        return preference if callable(preference) else {"neutral": 1.0, "averse": power}[preference]

    def space(self, seasons: int, stocks: list[str]) -> SearchSpace:
        """Return the search space for an operating model with these seasons and stocks.

        The linear rule reads a first axis as seasons, so it has that axis even if only the stocks differ.
        """
        by, axes = self.settings.by, []
        if "season" in by or ("stock" in by and isinstance(self.rule, LinearPart)):
            axes.append([str(x + 1) for x in range(seasons)] if "season" in by else [""])
        if "stock" in by:
            axes.append(stocks)
        shape, labels = tuple(map(len, axes)), [",".join(filter(None, x)) for x in product(*axes)]
        elements = [f"{name}[{x}]" if x else name for name in self.ranges for x in labels]
        if len(elements) > MOST_PARAMETERS:
            raise InputError(
                f"tune: there are {len(elements)} parameters; the limit is {MOST_PARAMETERS}."
            )
        lower, upper = np.repeat([*self.ranges.values()], len(labels), 0).T
        return SearchSpace((*self.ranges,), shape, elements, lower, upper, self._given(shape))

    def _given(self, shape: tuple[int, ...]) -> Points | None:
        parameters, values = _parameters(self.rule), []
        for value in (parameters.get(name) for name in self.ranges):
            try:
                x = np.asarray(value, float)
                values.append(
                    np.broadcast_to(x.reshape(x.shape + (1,) * (len(shape) - x.ndim)), shape)
                )
            except (TypeError, ValueError):
                return None
        return np.ravel(values) if np.isfinite(values).all() else None


def _parameters(rule: Part | Callable[..., object]) -> Keys:
    """Return the parameters that a rule takes, with their values, or NaN where there is no default."""
    if isinstance(rule, Part):
        return rule.arguments
    if dataclasses.is_dataclass(rule):
        return {x.name: getattr(rule, x.name) for x in dataclasses.fields(rule)}
    _, *rest = inspect.signature(rule).parameters.values()
    return {x.name: math.nan if x.default is x.empty else x.default for x in rest}


def _faults(
    rule: Part | Callable[..., object], ranges: dict[str, tuple[float, float]], by: Sequence[str]
) -> Iterator[str]:
    if getattr(rule, "kind", None) == "omniscient":
        yield "procedure: the omniscient manager has no parameters to tune."
    if not ranges:
        yield "tune.parameters: name the rule's parameters, each with its [lowest, highest]."
    for name in ranges.keys() - (known := _parameters(rule)).keys():
        yield f"tune.parameters: {unknown('parameter of this rule', name, known)}"
    if isinstance(rule, Part):
        if by and not isinstance(rule, LinearPart):
            yield "tune.by: this is for the linear rule, or a rule of your own."
        for corner in product(*ranges.values()):
            keys = rule.model_dump() | dict(zip(ranges, corner, strict=True))
            validate(type(rule), keys, "tune.parameters, at an end of their ranges")


def _with_risk_measure(settings: TuneSettings, design: DesignSettings) -> TuneSettings:
    """Check how risk is measured. A study that has a Blim, and states no `limit`, is tuned for Prob3."""
    if settings.risk_measure in MEANINGS and not design.blim:
        raise InputError(
            f"tune.risk_measure: {settings.risk_measure} needs blim, as a key of the study or of the table "
            "advice."
        )
    if settings.risk_years and settings.risk_years[1] > design.years:
        raise InputError(
            "tune.risk_years: they count from the start of the projection, so they must lie from 1 to "
            f"{design.years}."
        )
    if settings.risk_measure is None and design.blim:
        measure = "p_below_limit" if "limit" in design.model_fields_set else "prob3"
        return settings.model_copy(update={"risk_measure": measure})
    return settings


def open_tuning_problem(
    study: str | os.PathLike[str] | Study | None, overrides: Overrides
) -> TuningProblem:
    """Read and check the tuning problem for the first of a study's chosen procedures."""
    alone = TuneSettings.model_fields.keys() - {"starts"}  # An assessment has that key too.
    experiment = open_experiment(study, *in_table(overrides, "tune", alone, is_replaced=True))
    design, (name, procedure) = experiment.design, next(iter(experiment.procedures.items()))
    settings = _with_risk_measure(design.tune or TuneSettings(), design)
    ranges = settings.parameters or getattr(procedure.rule, "ranges", {})
    if fault := next(_faults(procedure.rule, ranges, settings.by), None):
        raise InputError(fault)
    if design.replicates < 10:
        raise InputError("replicates: tuning needs at least 10, to tell what it has found.")
    if ALL in experiment.scenarios and len(experiment.scenarios) > 1:
        raise InputError(
            f"scenarios.{ALL}: tune gives this name to them all together. Choose another."
        )
    stated = {fold(x): weight for x, weight in settings.weights.items()}
    for scenario in settings.weights:
        if fold(scenario) not in map(fold, experiment.scenarios):
            raise InputError(
                f"tune.weights: {unknown('chosen scenario', scenario, experiment.scenarios)}"
            )
    weights = np.array([stated.get(fold(x), 0.0 if stated else 1.0) for x in experiment.scenarios])
    scenarios = {
        key: x._replace(assessors={k: assessor for k, assessor in x.assessors.items() if k == name})
        for (key, x), weight in zip(experiment.scenarios.items(), weights, strict=True)
        if weight
    }
    design = design.model_copy(update={"baseline": None, "tune": settings})
    one = dataclasses.replace(
        experiment, design=design, procedures={name: procedure}, scenarios=scenarios
    )
    return TuningProblem(one, settings, ranges, weights[weights > 0] / weights.sum())
