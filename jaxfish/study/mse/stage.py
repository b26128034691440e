"""One scenario, ready to run any of its replicates here or on another machine."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfish.assessments.settings import unknown
from jaxfish.batch.compiler import Foreign, Outputs
from jaxfish.batch.programs import Program
from jaxfish.data.checks import fold
from jaxfish.errors import InputError
from jaxfish.management import life_history
from jaxfish.management.estimators import Perfect, Shortcut
from jaxfish.management.fitted.assessment import Assessment
from jaxfish.management.history import history
from jaxfish.management.interim import BETWEEN
from jaxfish.management.loop import Trial, World, play
from jaxfish.management.observation import Implementation
from jaxfish.management.omniscient import Manager, Planned
from jaxfish.management.procedure import Procedure
from jaxfish.management.rules import RULES
from jaxfish.management.settings import (
    ImplementationSettings,
    ObservationSettings,
    OmniscientPart,
    PopulationSettings,
    ProcedureSettings,
)
from jaxfish.study.assess import cases
from jaxfish.study.mse import several
from jaxfish.study.mse.experiment import Assessor, Experiment, Scenario
from jaxfish.study.mse.operating import Operating, refuse_panel_keys
from jaxfish.study.mse.plans import plans_for
from jaxfish.study.mse.procedures import kind_of, reads_index
from jaxfish.study.mse.recipe import Recipe

LONG = 250_000  # simulated years, at which one kernel repays its compilation
_HISTORY = Program(history, "the operating model")
_LOOP = Program(play, "the closed loop (once for this design)")
_ESTIMATORS: dict[str, Any] = {"perfect": Perfect, "shortcut": Shortcut, "none": lambda: None}


class Group(NamedTuple):
    """Procedures that share an estimator and a lag, and so a program."""

    places: list[int]  # among all the procedures
    estimator: Any  # or a Recipe for each replicate's
    manner: dict[str, bool]
    procedures: tuple[Procedure, ...]
    lag: int
    kernel: bool
    manager: Manager | None = None  # whose plan is its one procedure's rule


def _made(part: Any, makers: Mapping[str, Any]) -> Any:
    return Foreign(part) if kind_of(part) is None else makers[part.kind](**part.arguments)


def _place(own: ProcedureSettings, operating: Operating, name: str) -> int:
    """Of the index that the procedure reads."""
    going = {fold(x): x for x in operating.series if x not in operating.lapsed}
    where, choices = f"procedures.{name}.index", ", ".join(going.values()) or "none"
    if own.index and fold(own.index) not in going:
        raise InputError(f"{where}: {unknown('continuing series', own.index, going.values())}")
    if not own.index and reads_index(own) and len(going) != 1:
        raise InputError(f"{where}: say which series it reads. Those that continue are: {choices}.")
    chosen = going[fold(own.index)] if own.index else [*going.values(), *operating.series][0]
    return operating.series.index(chosen)


def _procedure(own: ProcedureSettings, place: int) -> Procedure:
    down, up = own.max_decrease, own.max_increase
    return Procedure(
        rule=None if isinstance(own.rule, OmniscientPart) else _made(own.rule, RULES),
        between=_made(own.between, BETWEEN),
        interval=own.interval,
        holds=own.on_failure == "hold",
        change=(0.0 if down is None else 1 - down, np.inf if up is None else 1 + up),
        limits=(own.min_tac, own.max_tac or np.inf),
        place=place,
    )


def _manager(rule: Any, years: int) -> Manager | None:
    if not isinstance(rule, OmniscientPart):
        return None
    ridge = (0.01 * (rule.objective == "authors")) if rule.ridge is None else rule.ridge
    horizon = max(rule.horizon or round(2.5 * years), years)
    return Manager.of(**rule.model_copy(update={"horizon": horizon, "ridge": ridge}).arguments)


def _assessment(own: Assessor, scenario: Scenario, stage: "Stage") -> Any:
    operating, settings = stage.operating, scenario.settings
    if own.several.informed and not operating.labels:
        raise InputError(
            "assessment.informed: this is for a mixed fishery, with population.stocks."
        )
    if own.study is None and (data := stage.begun([0])[1][0]["data"])["catch"].ndim > 1:
        if own.keys["model"] != "production" or own.keys.get("timing"):
            raise InputError(
                'assessment: several stocks need model = "production", without timing.'
            )
        return several.estimator(own, operating, data, stage.years)
    for name in own.several.model_fields_set:
        raise InputError(f"assessment.{name}: this is for an assessment of several stocks.")
    rows = -(-(operating.start + stage.years + 1) // 4) * 4
    if own.study is None:
        stock, errors = settings.population, settings.observation
        return Recipe(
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
    return Assessment.of(case, None, settings.max_f, **own.manner)


def _groups(experiment: Experiment, scenario: Scenario, stage: "Stage") -> Iterator[Group]:
    alike: list[tuple[Any, list[tuple[int, str]]]] = []
    operating, design = stage.operating, experiment.design
    for place, (name, own) in enumerate(experiment.procedures.items()):
        if own.lag > operating.start - 3:
            raise InputError(
                f"procedures.{name}.lag: the history has only {operating.start} years."
            )
        assessor = scenario.assessors.get(name)
        shared = own.estimator if kind_of(own.estimator) else id(own.estimator)
        shared = name if name in experiment.benchmarks else shared
        key = assessor[1:] if assessor else shared, own.lag
        if key not in [x for x, _ in alike]:
            alike.append((key, []))
        next(members for x, members in alike if x == key).append((place, name))
    for (_, lag), members in alike:
        places, names = zip(*members, strict=True)
        if assessor := scenario.assessors.get(names[0]):
            estimator = _assessment(assessor, scenario, stage)
        else:
            estimator = _made(experiment.procedures[names[0]].estimator, _ESTIMATORS)
        chosen = ((experiment.procedures[x], x) for x in names)
        made = (_procedure(own, _place(own, operating, x)) for own, x in chosen)
        steps = len(experiment.scenarios) * len(names) * design.replicates * design.years
        kernel = not assessor and steps > LONG  # an assessment is a kernel of its own
        manner = assessor.manner if assessor else {}
        manager = _manager(experiment.procedures[names[0]].rule, design.years)
        yield Group([*places], estimator, manner, (*made,), lag, kernel, manager)


@dataclasses.dataclass(frozen=True)
class Stage:
    """It holds only NumPy arrays, settings and the user's own parts."""

    name: str
    operating: Operating
    implementation: Any
    groups: tuple[Group, ...]
    years: int
    max_f: float
    seed: int

    @classmethod
    def of(cls, experiment: Experiment, name: str, operating: Operating, seed: int) -> "Stage":
        """One of the experiment's scenarios."""
        scenario = experiment.scenarios[name]
        given = scenario.settings.implementation
        stated = isinstance(given, ImplementationSettings)
        implementation = Implementation(**dict(given)) if stated else Foreign(given)
        years, max_f = experiment.design.years, scenario.settings.max_f
        stage = cls(name, operating, implementation, (), years, max_f, seed)
        return dataclasses.replace(stage, groups=(*_groups(experiment, scenario, stage),))

    def begun(self, replicates: Sequence[int]) -> tuple[list[World], list[Outputs], np.ndarray]:
        """Each replicate's world and history, and how often that had to be drawn again."""
        models, redraws = self.operating.drawn(self.seed, replicates)
        same = self.operating.observation, self.implementation, self.seed
        first = self.operating.first_year + self.operating.start
        worlds = [
            World(model, *same, number, first, self.years)
            for model, number in zip(models, replicates, strict=True)
        ]
        pasts = _HISTORY.map(worlds, workers=1, kernel=True)
        drew = [x.get("drew", {}) for x in pasts]
        if not all(x.get("found", True) for x in drew):
            raise InputError(
                f"Scenario {self.name}: none of {life_history.ATTEMPTS} histories could be fished to "
                "population.depletion. Check it, with the effort and the selectivity."
            )
        if isinstance(model := self.operating.model, life_history.LifeHistory):
            pairs = zip(worlds, drew, strict=True)
            worlds = [dataclasses.replace(x, operating_model=model.solved(own)) for x, own in pairs]
        return worlds, pasts, redraws + [int(x.get("redraws", 0)) for x in drew]

    def trials(self, group: Group, worlds: list[World], pasts: list[Outputs]) -> list[Trial]:
        """One for each replicate."""

        def estimator(world: World, past: Outputs) -> Any:
            if not isinstance(group.estimator, Recipe):
                return group.estimator
            case = group.estimator.case(past, self.seed, world.replicate)
            return Assessment.of(case, self.operating.series, self.max_f, **group.manner)

        pairs = zip(worlds, pasts, strict=True)
        return [Trial(x, estimator(x, past), group.procedures, group.lag) for x, past in pairs]

    def played(self, group: Group, worlds: list[World], pasts: list[Outputs]) -> list[Outputs]:
        """Each replicate's record. A manager's plan is carried out exactly, and counts as one fit."""
        trials = self.trials(group, worlds, pasts)
        if group.manager is None:
            return _LOOP.map(trials, workers=1, kernel=group.kernel)
        plans, exact = plans_for(worlds, group.manager), Implementation(0.0, 1.0)
        for i, (world, plan) in enumerate(zip(worlds, plans, strict=True)):
            rule = Planned(plan["catch"][: self.years], world.first_year)
            procedure = dataclasses.replace(group.procedures[0], rule=rule)
            trials[i] = Trial(
                dataclasses.replace(world, implementation=exact), None, (procedure,), 0
            )
        first = np.arange(self.years)[None] == 0
        records = _LOOP.map(trials, workers=1, kernel=group.kernel)
        return [
            {**record, "fitted": first, "failed": first & ~plan["converged"]}
            for record, plan in zip(records, plans, strict=True)
        ]

    def run(self, replicates: Sequence[int]) -> dict[str, np.ndarray]:
        """Arrays by replicate and then, unless all procedures share them, by procedure."""
        worlds, pasts, redraws = self.begun(replicates)
        played = [self.played(x, worlds, pasts) for x in self.groups]
        order = np.argsort(np.concatenate([x.places for x in self.groups]))
        found = {
            name: np.hstack([np.stack([x[name] for x in group]) for group in played])[:, order]
            for name in played[0][0]
        }
        shared = [
            {f"past_{name}": x["past"][name] for name in x["past"]}
            | {"reference_yield": x["reference_yield"]}
            for x in pasts
        ]
        return found | jax.tree.map(lambda *x: np.stack(x), *shared) | {"redraws": redraws}
