"""Run any replicates of one scenario, on this machine or another."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfish.backend import compiler
from jaxfish.backend.compiler import Outputs
from jaxfish.backend.programs import Program
from jaxfish.errors import InputError
from jaxfish.management import life_history
from jaxfish.management.estimators import Estimator
from jaxfish.management.history import history, records
from jaxfish.management.loop import Trial, World, play, play_each, user_part
from jaxfish.management.observation import Implementation, ImplementationModel
from jaxfish.management.omniscient import PlannedCatch
from jaxfish.management.operating_setup import OperatingSetup
from jaxfish.management.settings import (
    ImplementationSettings,
)
from jaxfish.study.experiment import Experiment
from jaxfish.workflows.mse.assessment_builder import AssessmentBuilder
from jaxfish.workflows.mse.groups import Group, groups
from jaxfish.workflows.mse.plans import plans_for

_HISTORY = Program(history, "the operating model")
_RECORDS = Program(records, "the operating model")
_LOOP = Program(play, "the closed loop (once for this design)")
_LOOPS = Program(play_each, _LOOP.label)
BLOCK = 64  # replicates that share one copy of a world


def _stacked(records: Sequence[Outputs]) -> dict[str, np.ndarray]:
    return {name: np.stack([x[name] for x in records]) for name in records[0]}


@dataclasses.dataclass(frozen=True)
class ScenarioRunner:
    """A runner of one scenario's replicates.

    It holds only NumPy arrays, settings and the user's own parts, so it can be sent to another machine.
    """

    name: str
    operating: OperatingSetup
    implementation: ImplementationModel
    groups: tuple[Group, ...]
    years: int
    seed: int

    @classmethod
    def of(
        cls, experiment: Experiment, name: str, operating: OperatingSetup, seed: int
    ) -> "ScenarioRunner":
        """Build the runner for the experiment's scenario called `name`."""
        scenario = experiment.scenarios[name]
        given = scenario.settings.implementation
        stated = isinstance(given, ImplementationSettings)
        implementation = Implementation(**dict(given)) if stated else user_part(given)
        runner = cls(name, operating, implementation, (), experiment.design.years, seed)
        procedure_groups = groups(
            experiment, scenario, operating, lambda: runner.simulate_histories([0])[1][0]["data"]
        )
        return dataclasses.replace(runner, groups=(*procedure_groups,))

    def simulate_histories(
        self, replicates: Sequence[int], judged: bool = True
    ) -> tuple[list[World], list[Outputs], np.ndarray]:
        """Return each replicate's world, its simulated history, and the number of times it was redrawn.

        If `judged` is false, a history has only what the loop needs, and not what the metrics need.
        """
        models, redraws = self.operating.drawn(self.seed, replicates)
        same = self.operating.observation, self.implementation, self.seed
        first = self.operating.first_year + self.operating.start
        worlds = [
            World(
                model,
                *same,
                number,
                first,
                self.years,
                self.operating.seasons,
                self.operating.lengths,
            )
            for model, number in zip(models, replicates, strict=True)
        ]
        program = _HISTORY if judged else _RECORDS
        if self.operating.shares_history:
            pasts = (program.map(worlds[:1]) if judged else [{}]) * len(worlds)
        else:
            pasts = program.map(worlds, workers=1)
        drew = [x.get("drew", {}) for x in pasts]
        if not all(x.get("found", True) for x in drew):
            raise InputError(
                f"Scenario {self.name}: none of {life_history.ATTEMPTS} histories could be fished to "
                "population.depletion. Check it, with the effort and the selectivity."
            )
        if isinstance(model := self.operating.model, life_history.LifeHistory):
            pairs = zip(worlds, drew, strict=True)
            worlds = [
                dataclasses.replace(x, operating_model=model.solved(drawn)) for x, drawn in pairs
            ]
        return worlds, pasts, redraws + [int(x.get("redraws", 0)) for x in drew]

    def trials(self, group: Group, worlds: list[World], pasts: list[Outputs]) -> list[Trial]:
        """Return the closed loop's input for each replicate, under one group of procedures."""

        def estimator(world: World, past: Outputs) -> Estimator | None:
            if not isinstance(group.estimator, AssessmentBuilder):
                return group.estimator
            return group.estimator.estimator(past, self.seed, int(world.replicate))

        pairs = zip(worlds, pasts, strict=True)
        return [Trial(x, estimator(x, past), group.procedures, group.lag) for x, past in pairs]

    def run_loop(self, group: Group, worlds: list[World], pasts: list[Outputs]) -> list[Outputs]:
        """Run the closed loop for one group of procedures, and return each replicate's record.

        An omniscient manager's plan is carried out without implementation error, and counts as one fit.
        """
        trials = self.trials(group, worlds, pasts)
        if group.manager is None:
            return _LOOP.map(trials, workers=1)
        plans, exact = plans_for(worlds, group.manager), Implementation(0.0, 1.0)
        for i, (world, plan) in enumerate(zip(worlds, plans, strict=True)):
            rule = PlannedCatch(plan["catch"][: self.years], world.first_year)
            procedure = dataclasses.replace(group.procedures[0], rule=rule)
            trials[i] = Trial(
                dataclasses.replace(world, implementation=exact), None, (procedure,), 0
            )
        first = np.arange(self.years)[None] == 0
        records = _LOOP.map(trials, workers=1)
        return [
            {**record, "fitted": first, "failed": first & ~plan["converged"]}
            for record, plan in zip(records, plans, strict=True)
        ]

    def _in_blocks(
        self, group: Group, world: World, replicates: Sequence[int]
    ) -> dict[str, np.ndarray]:
        """Run replicates that share one world in blocks, and return their stacked records.

        Without an assessment, setting up each replicate alone would take as long as running it.
        """
        size = 1 if getattr(group.estimator, "from_data", False) else BLOCK
        blocks = np.pad(replicates, (0, -len(replicates) % size), "edge").reshape(-1, size)
        worlds = [dataclasses.replace(world, replicate=x) for x in blocks]
        done = _LOOPS.map(self.trials(group, worlds, [{}] * len(worlds)), workers=1)
        return {
            name: np.concatenate([x[name] for x in done])[: len(replicates)] for name in done[0]
        }

    def run(self, replicates: Sequence[int]) -> dict[str, np.ndarray]:
        """Run these replicates under every procedure, and return the results by name.

        Each array's first axis is the replicate. Its second is the procedure, unless all procedures share
        it.
        """
        alike = self.operating.shares_history and compiler.on_cpu()
        worlds, pasts, redraws = self.simulate_histories(replicates[:1] if alike else replicates)
        run_loop = [
            self._in_blocks(x, worlds[0], replicates)
            if alike
            else _stacked(self.run_loop(x, worlds, pasts))
            for x in self.groups
        ]
        results, order = run_loop[0], np.argsort(np.concatenate([x.places for x in self.groups]))
        if len(run_loop) > 1:
            results = {name: np.hstack([x[name] for x in run_loop])[:, order] for name in results}
        shared = [
            {f"past_{name}": x["past"][name] for name in x["past"]}
            | {"reference_yield": x["reference_yield"]}
            for x in pasts
        ]
        times = len(replicates) // len(worlds)
        return results | {
            k: np.repeat(x, times, 0) for k, x in (_stacked(shared) | {"redraws": redraws}).items()
        }
