"""Build a scenario's procedures for the closed loop, in groups that share a compiled program."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxfish.backend.compiler import Outputs, UserFunction
from jaxfish.data.checks import fold
from jaxfish.errors import InputError
from jaxfish.management.estimators import Perfect, Shortcut
from jaxfish.management.fitted.assessment import Assessment, build_projection_inputs
from jaxfish.management.interim import BETWEEN
from jaxfish.management.omniscient import Manager
from jaxfish.management.procedure import Procedure
from jaxfish.management.rules import RULES
from jaxfish.management.settings import (
    ObservationSettings,
    OmniscientPart,
    PopulationSettings,
    ProcedureSettings,
)
from jaxfish.settings.common import unknown
from jaxfish.study.experiment import Experiment
from jaxfish.study.procedures import kind_of, reads_index
from jaxfish.study.scenarios import AssessmentSpec, Scenario
from jaxfish.workflows.fit.assess import cases
from jaxfish.workflows.mse import multi_stock, seasonal
from jaxfish.workflows.mse.assessment_builder import AssessmentBuilder
from jaxfish.workflows.mse.operating import OperatingSetup, refuse_panel_keys

_ESTIMATORS: dict[str, Any] = {"perfect": Perfect, "shortcut": Shortcut, "none": lambda: None}


FirstData = Callable[[], Outputs]
"""Gives the data of the first replicate's history."""


class Group(NamedTuple):
    """Procedures that share an estimator and a data lag, and so one compiled program.

    Attributes:
        places: The positions of these procedures among all the experiment's.
        estimator: The estimator, or a `AssessmentBuilder` that builds one for each replicate.
        manner: The keyword options of the assessment in the loop.
        lag: The data lag, in time steps.
        manager: The omniscient manager, if the group's one procedure follows its plan.
    """

    places: list[int]
    estimator: Any
    loop_options: dict[str, bool]
    procedures: tuple[Procedure, ...]
    lag: int
    manager: Manager | None = None


def _build_part(part: Any, makers: Mapping[str, Any]) -> Any:
    """Build a built-in part from its settings, or wrap the user's own function."""
    return UserFunction(part) if kind_of(part) is None else makers[part.kind](**part.arguments)


def _place(own: ProcedureSettings, operating: OperatingSetup, name: str) -> int:
    """Return the position, among the operating model's series, of the index that a procedure reads."""
    continuing = {fold(x): x for x in operating.series if x not in operating.lapsed}
    where, choices = f"procedures.{name}.index", ", ".join(continuing.values()) or "none"
    if own.index and fold(own.index) not in continuing:
        raise InputError(f"{where}: {unknown('continuing series', own.index, continuing.values())}")
    if not own.index and reads_index(own) and len(continuing) != 1:
        raise InputError(f"{where}: say which series it reads. Those that continue are: {choices}.")
    chosen = (
        continuing[fold(own.index)] if own.index else [*continuing.values(), *operating.series][0]
    )
    return operating.series.index(chosen)


def _check(own: ProcedureSettings, operating: OperatingSetup, name: str) -> None:
    """Refuse a procedure that does not fit this operating model."""
    where, sizes = f"procedures.{name}", (operating.seasons, len(operating.stocks))
    if own.lag > operating.start - 3:
        raise InputError(f"{where}.lag: the history has only {operating.start} years.")
    if kind_of(own.estimator) == "kalman" and not operating.measured:
        raise InputError(f"{where}.estimator: kalman needs a seasonal operating model.")
    for kind in {kind_of(own.rule), kind_of(own.between)} & {"omniscient", "averaged", "buffered"}:
        if operating.measured:
            raise InputError(f"{where}: {kind} is not for a seasonal operating model.")
    for key, x in own.rule.arguments.items() if kind_of(own.rule) == "linear" else ():
        for given, wanted, what in zip(x.shape, sizes, ("seasons", "stocks"), strict=False):
            if given not in (1, wanted):
                raise InputError(
                    f"{where}.rule.{key}: it is for {given} {what}, and there are {wanted}."
                )


def _procedure(own: ProcedureSettings, place: int, seasons: int = 1) -> Procedure:
    down, up = own.max_decrease, own.max_increase
    yearly = own.interval > 1 or kind_of(own.estimator) == "assessment"
    return Procedure(
        rule=None if isinstance(own.rule, OmniscientPart) else _build_part(own.rule, RULES),
        between=_build_part(own.between, BETWEEN),
        interval=own.interval * seasons if yearly else 1,
        holds=own.on_failure == "hold",
        change=(0.0 if down is None else 1 - down, np.inf if up is None else 1 + up),
        limits=(own.min_tac / seasons, (own.max_tac or np.inf) / seasons),
        place=place,
    )


def _manager(rule: Any, years: int) -> Manager | None:
    if not isinstance(rule, OmniscientPart):
        return None
    ridge = (0.01 * (rule.objective == "authors")) if rule.ridge is None else rule.ridge
    horizon = max(rule.horizon or round(2.5 * years), years)
    return Manager.of(**rule.model_copy(update={"horizon": horizon, "ridge": ridge}).arguments)


def _assessment(
    own: AssessmentSpec, scenario: Scenario, operating: OperatingSetup, years: int, first: FirstData
) -> Any:
    """Return the estimator that refits an assessment in the loop, or a `AssessmentBuilder` that builds it."""
    settings = scenario.settings
    for name in own.multi_stock.model_fields_set - {"allocate_by"} if not operating.labels else ():
        raise InputError(f"assessment.{name}: this is for a mixed fishery, with population.stocks.")
    rows = -(-(operating.start + years + 1) // 4) * 4
    if operating.measured:
        for name in own.multi_stock.model_fields_set:
            raise InputError(f"assessment.{name}: the length model assesses each stock alone.")
        return seasonal.estimator(own, settings, operating.series, operating.measured, rows)
    if own.study is None and (data := first())["catch"].ndim > 1:
        if own.keys["model"] != "production" or own.keys.get("timing"):
            raise InputError(
                'assessment: several stocks need model = "production", without timing.'
            )
        return multi_stock.estimator(own, operating, data, years)
    for name in own.multi_stock.model_fields_set:
        raise InputError(f"assessment.{name}: this is for an assessment of several stocks.")
    if own.study is None:
        stock, errors = settings.population, settings.observation
        return AssessmentBuilder(
            own.keys,
            operating.first_year,
            operating.series,
            rows,
            stock if isinstance(stock, PopulationSettings) else None,
            errors if isinstance(errors, ObservationSettings) else ObservationSettings(),
        )
    refuse_panel_keys(own.study.settings, ("integrate", "process_years"))
    (case,) = cases(own.study, block=rows)
    operating.check_alike(case)
    return Assessment.of(
        case, build_projection_inputs(case, None, settings.max_f), **own.loop_options
    )


def groups(
    experiment: Experiment, scenario: Scenario, operating: OperatingSetup, first: FirstData
) -> Iterator[Group]:
    """Yield the experiment's procedures in groups, with each procedure in exactly one."""
    alike: list[tuple[Any, list[tuple[int, str]]]] = []
    design = experiment.design
    for place, (name, procedure) in enumerate(experiment.procedures.items()):
        _check(procedure, operating, name)
        assessor = scenario.assessors.get(name)
        shared = procedure.estimator if kind_of(procedure.estimator) else id(procedure.estimator)
        shared = name if name in experiment.benchmarks else shared
        key = assessor[1:] if assessor else shared, procedure.lag
        if key not in [x for x, _ in alike]:
            alike.append((key, []))
        next(members for x, members in alike if x == key).append((place, name))
    for (_, lag), members in alike:
        places, names = zip(*members, strict=True)
        if assessor := scenario.assessors.get(names[0]):
            estimator = _assessment(assessor, scenario, operating, design.years, first)
        else:
            makers = _ESTIMATORS | {"kalman": partial(seasonal.kalman, operating.observation)}
            estimator = _build_part(experiment.procedures[names[0]].estimator, makers)
        chosen = ((experiment.procedures[x], x) for x in names)
        made = (
            _procedure(procedure, _place(procedure, operating, x), operating.seasons)
            for procedure, x in chosen
        )
        options = assessor.loop_options if assessor else {}
        manager = _manager(experiment.procedures[names[0]].rule, design.years)
        yield Group([*places], estimator, options, (*made,), lag * operating.seasons, manager)
