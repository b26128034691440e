"""Build a scenario's procedures for the closed loop, in groups that share a compiled program."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from jaxfish.assessments.projection import Assessed, RefitRequest
from jaxfish.backend.compiler import Outputs
from jaxfish.data.checks import fold
from jaxfish.errors import InputError
from jaxfish.management.category_1_rule import Category1
from jaxfish.management.category_3.loop_rules import CATEGORY_3_RULES
from jaxfish.management.estimators import Estimator, Perfect, Shortcut
from jaxfish.management.fitted.assessment import Assessment
from jaxfish.management.interim import BETWEEN
from jaxfish.management.loop import user_part
from jaxfish.management.omniscient import Manager
from jaxfish.management.operating_setup import OperatingSetup
from jaxfish.management.procedure import Procedure
from jaxfish.management.rules import RULES
from jaxfish.management.settings import (
    ObservationSettings,
    OmniscientPart,
    Part,
    PopulationSettings,
    ProcedureSettings,
)
from jaxfish.settings.common import unknown
from jaxfish.study.experiment import Experiment
from jaxfish.study.procedures import kind_of, reads_index
from jaxfish.study.scenarios import AssessmentSpec, Scenario
from jaxfish.workflows.fit.assess import cases
from jaxfish.workflows.mse.assessment_builder import AssessmentBuilder, check_assessment

Built = TypeVar("Built")
_RULES = RULES | {"category_1": Category1} | CATEGORY_3_RULES
_ESTIMATORS: dict[str, Callable[..., Estimator | None]] = {
    "perfect": Perfect,
    "shortcut": Shortcut,
    "none": lambda: None,
}


FirstData = Callable[[], Outputs]
"""Gives the data of the first replicate's history."""


class Group(NamedTuple):
    """Procedures that share an estimator and a data lag, and so one compiled program.

    Attributes:
        places: The positions of these procedures among all the experiment's.
        estimator: The estimator, or an `AssessmentBuilder` that builds one for each replicate.
        lag: The data lag, in time steps.
        manager: The omniscient manager, if the group's one procedure follows its plan.
    """

    places: list[int]
    estimator: Estimator | AssessmentBuilder | None
    procedures: tuple[Procedure, ...]
    lag: int
    manager: Manager | None = None


def _build_part(part: object, makers: Mapping[str, Callable[..., Built]]) -> Built:
    """Build a built-in part from its settings, or wrap the user's own function."""
    return makers[part.kind](**part.arguments) if isinstance(part, Part) else user_part(part)


def _place(procedure: ProcedureSettings, operating: OperatingSetup, name: str) -> int:
    """Return the position, among the operating model's series, of the index that a procedure reads."""
    continuing = {fold(x): x for x in operating.series if x not in operating.lapsed}
    where, choices = f"procedures.{name}.index", ", ".join(continuing.values()) or "none"
    if procedure.index and fold(procedure.index) not in continuing:
        raise InputError(
            f"{where}: {unknown('continuing series', procedure.index, continuing.values())}"
        )
    if not procedure.index and reads_index(procedure) and len(continuing) != 1:
        raise InputError(f"{where}: say which series it reads. Those that continue are: {choices}.")
    chosen = (
        continuing[fold(procedure.index)]
        if procedure.index
        else [*continuing.values(), *operating.series][0]
    )
    return operating.series.index(chosen)


def _check(procedure: ProcedureSettings, operating: OperatingSetup, name: str) -> None:
    """Refuse a procedure that does not fit this operating model."""
    where, sizes = f"procedures.{name}", (operating.seasons, len(operating.stocks))
    if procedure.lag > operating.start - 3:
        raise InputError(f"{where}.lag: the history has only {operating.start} years.")
    if kind_of(procedure.rule) == "category_1" and (sizes != (1, 1) or operating.by_season):
        raise InputError(f"{where}.rule: category_1 is for one stock that is managed by the year.")
    if kind_of(procedure.estimator) == "kalman" and not operating.by_season:
        raise InputError(f"{where}.estimator: kalman needs a seasonal operating model.")
    for kind in {kind_of(procedure.rule), kind_of(procedure.between)} & {
        "omniscient",
        "averaged",
        "buffered",
        *CATEGORY_3_RULES,
    }:
        if operating.by_season:
            raise InputError(f"{where}: {kind} is not for a seasonal operating model.")
    for key, x in procedure.rule.arguments.items() if kind_of(procedure.rule) == "linear" else ():
        for given, wanted, what in zip(x.shape, sizes, ("seasons", "stocks"), strict=False):
            if given not in (1, wanted):
                raise InputError(
                    f"{where}.rule.{key}: it is for {given} {what}, and there are {wanted}."
                )


def _procedure(procedure: ProcedureSettings, place: int, seasons: int = 1) -> Procedure:
    down, up = procedure.max_decrease, procedure.max_increase
    yearly = procedure.interval > 1 or kind_of(procedure.estimator) == "assessment"
    return Procedure(
        rule=None
        if isinstance(procedure.rule, OmniscientPart)
        else _build_part(procedure.rule, _RULES),
        between=_build_part(procedure.between, BETWEEN),
        interval=procedure.interval * seasons if yearly else 1,
        holds=procedure.on_failure == "hold",
        change=(0.0 if down is None else 1 - down, np.inf if up is None else 1 + up),
        limits=(procedure.min_tac / seasons, (procedure.max_tac or np.inf) / seasons),
        place=place,
    )


def _manager(rule: object, years: int) -> Manager | None:
    if not isinstance(rule, OmniscientPart):
        return None
    ridge = (0.01 * (rule.objective == "authors")) if rule.ridge is None else rule.ridge
    horizon = max(rule.horizon or round(2.5 * years), years)
    return Manager.of(**rule.model_copy(update={"horizon": horizon, "ridge": ridge}).arguments)


def refit_request(
    assessor: AssessmentSpec,
    scenario: Scenario,
    operating: OperatingSetup,
    years: int,
    first: FirstData,
) -> RefitRequest:
    """Return all that a model needs to build this assessment in the loop."""
    real = Assessed(assessor.study.settings, assessor.study.stocks) if assessor.study else None
    given = assessor.keys, assessor.loop_options, assessor.multi_stock, real
    return RefitRequest(*given, scenario.settings, operating, years, first, check_assessment)


def _assessment(assessor: AssessmentSpec, request: RefitRequest) -> Estimator | AssessmentBuilder:
    """Return the estimator that refits an assessment in the loop, or an `AssessmentBuilder` of one."""
    projection, operating, settings = (
        assessor.spec.projection(),
        request.operating,
        request.scenario,
    )
    for_several = sorted(assessor.multi_stock.model_fields_set)
    if not operating.labels and (names := [x for x in for_several if x != "allocate_by"]):
        raise InputError(
            f"assessment.{names[0]}: this is for a mixed fishery, with population.stocks."
        )
    if operating.by_season or (
        assessor.study is None and request.first_history()["catch"].ndim > 1
    ):
        estimator = projection.multi_stock_estimator(request)
        assert callable(estimator)
        return estimator
    if for_several:
        raise InputError(
            f"assessment.{for_several[0]}: this is for an assessment of several stocks."
        )
    if assessor.study is None:
        stock, errors = settings.population, settings.observation
        return AssessmentBuilder(
            assessor.keys,
            operating.first_year,
            operating.series,
            request.rows,
            stock if isinstance(stock, PopulationSettings) else None,
            errors if isinstance(errors, ObservationSettings) else ObservationSettings(),
            settings.max_f,
            assessor.loop_options,
        )
    projection.check_for_loop(assessor.study.settings, is_simulated=False)
    (case,) = cases(assessor.study, block=request.rows)
    operating.check_alike(case)
    inputs = projection.inputs.of(case, None, settings.max_f)
    return Assessment.of(case, inputs, **assessor.loop_options)


def groups(
    experiment: Experiment, scenario: Scenario, operating: OperatingSetup, first: FirstData
) -> Iterator[Group]:
    """Yield the experiment's procedures in groups, with each procedure in exactly one."""
    alike: list[tuple[tuple[object, int], list[tuple[int, str]]]] = []
    design = experiment.design
    if design.blim and len(operating.stocks) > 1:
        raise InputError("blim: this is for one stock. For several, use limit, a multiple of BMSY.")
    for place, (name, procedure) in enumerate(experiment.procedures.items()):
        _check(procedure, operating, name)
        assessor = scenario.assessors.get(name)
        shared = procedure.estimator if kind_of(procedure.estimator) else id(procedure.estimator)
        shared = name if name in experiment.benchmarks else shared
        key = assessor[1:] if assessor else shared, procedure.lag
        if key not in [x for x, _ in alike]:
            alike.append((key, []))
        next(members for x, members in alike if x == key).append((place, name))
    estimator: Estimator | AssessmentBuilder | None
    for (_, lag), members in alike:
        places, names = zip(*members, strict=True)
        if assessor := scenario.assessors.get(names[0]):
            request = refit_request(assessor, scenario, operating, design.years, first)
            estimator = _assessment(assessor, request)
        else:
            makers = {**_ESTIMATORS, **operating.estimators()}
            estimator = _build_part(experiment.procedures[names[0]].estimator, makers)
        chosen = ((experiment.procedures[x], x) for x in names)
        made = (
            _procedure(procedure, _place(procedure, operating, x), operating.seasons)
            for procedure, x in chosen
        )
        manager = _manager(experiment.procedures[names[0]].rule, design.years)
        yield Group([*places], estimator, (*made,), lag * operating.seasons, manager)
