"""Run a checked experiment in chunks of replicates, resuming from any checkpoints."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfish import progress
from jaxfish.backend import chunks, compiler
from jaxfish.backend.checkpoints import Checkpoints, Chunk
from jaxfish.errors import InputError
from jaxfish.results.evaluation import Evaluation
from jaxfish.study.experiment import Experiment
from jaxfish.workflows.mse.operating import FitCache, operating
from jaxfish.workflows.mse.runner import ScenarioRunner
from jaxfish.workflows.mse.summarise import summarise

ASSESSED_CHUNK, CHUNK = 4, 256  # replicates


class _Task(NamedTuple):
    part: int
    runner: ScenarioRunner
    replicates: list[int]


def _run(task: _Task) -> Chunk:
    return Chunk(task.part, task.replicates, task.runner.run(task.replicates))


def scenario_runners(
    experiment: Experiment, seed: int, workers: int | None = None
) -> list[ScenarioRunner]:
    """Return a runner for each scenario, after checking that all share their stocks, seasons and years."""
    fits = FitCache()
    runners = [
        ScenarioRunner.of(
            experiment, name, operating(x, experiment.design.years, fits, seed, workers), seed
        )
        for name, x in experiment.scenarios.items()
    ]
    spans = {
        (x.operating.first_year, x.operating.start, x.operating.seasons, *x.operating.stocks)
        for x in runners
    }
    if len(spans) > 1:
        raise InputError(
            "scenarios: all must have the same stocks and seasons, and the same years of history."
        )
    first, window = (
        runners[0].operating.first_year + runners[0].operating.start,
        experiment.design.loss_years,
    )
    if (
        window
        and experiment.benchmarks
        and not first <= window[0] <= window[1] < first + runners[0].years
    ):
        last = first + runners[0].years - 1
        raise InputError(f"loss_years: they must lie in the projection, from {first} to {last}.")
    return runners


class _ReplicateStore:
    """Every replicate's arrays, by scenario and replicate."""

    def __init__(self, scenarios: int, replicates: int) -> None:
        self.done = np.zeros((scenarios, replicates), bool)
        self.arrays: dict[str, np.ndarray] = {}

    def add(self, chunk: Chunk) -> None:
        numbers = np.array(chunk.replicates)
        wanted = numbers < self.done.shape[1]
        for name, x in chunk.arrays.items():
            if name not in self.arrays:
                # A short last axis, such as the stocks', would make every mean over years slow.
                *rest, last = self.done.shape + x.shape[1:]
                self.arrays[name] = np.moveaxis(np.zeros((last, *rest), x.dtype), 0, -1)
            self.arrays[name][chunk.part, numbers[wanted]] = x[wanted]
        self.done[chunk.part, numbers[wanted]] = True

    def holds(self, part: int, replicate: int, arrays: dict[str, np.ndarray]) -> bool:
        """Return whether a stored replicate of scenario `part` equals `arrays`, to a relative 1e-6."""
        pairs = ((self.arrays[name][part, replicate], x[0]) for name, x in arrays.items())
        return all(a.shape == b.shape and np.allclose(a, b, 1e-6, 0, True) for a, b in pairs)


def _tasks(every: list[ScenarioRunner], done: np.ndarray, size: int) -> Iterator[_Task]:
    """Yield the chunks still to run. The scenarios take turns, so the time left can be estimated early."""
    left = [np.flatnonzero(~row).tolist() for row in done]
    for at in range(0, max(map(len, left)), size):
        for part, runner in enumerate(every):
            if replicates := left[part][at : at + size]:
                yield _Task(part, runner, replicates)


def _chunk_size(experiment: Experiment, workers: int | None) -> int:
    assessed = experiment.benchmarks or any(x.assessors for x in experiment.scenarios.values())
    share = -(-experiment.design.replicates // chunks.local_workers(workers))
    usual = ASSESSED_CHUNK if assessed and compiler.on_cpu() else CHUNK
    return experiment.design.chunk or min(usual, share)


def evaluate(
    experiment: Experiment,
    seed: int,
    workers: int | None = None,
    scheduler: str | None = None,
    folder: Path | None = None,
) -> Evaluation:
    """Run every replicate that `folder` does not hold already, saving each chunk there."""
    design = experiment.design
    gathered = _ReplicateStore(len(experiment.scenarios), design.replicates)
    store = folder and Checkpoints(folder, {"seed": seed, "study": experiment.fingerprint()})
    for chunk in store.saved() if store else ():
        gathered.add(chunk)
    every = scenario_runners(experiment, seed, workers)
    for part, (runner, done) in enumerate(zip(every, gathered.done, strict=True)):
        # A user's code has no fingerprint, so rerun one replicate and compare.
        if store and done.any() and experiment.own_parts:
            first = int(done.argmax())
            if not gathered.holds(part, first, runner.run([first])):
                raise store.refusal("other code")
        elif not done.any():
            # Set up one replicate now, so that a fault in the last scenario is reported early.
            worlds, pasts, _ = runner.simulate_histories([0])
            for group in runner.groups:
                runner.trials(group, worlds, pasts)

    tasks = _tasks(every, gathered.done, _chunk_size(experiment, workers))
    each = design.years * len(experiment.procedures)
    if not gathered.done.all():
        with progress.task("Simulating", int((~gathered.done).sum()) * each) as advance:
            ended = (
                chunks.locally(_run, tasks, workers)
                if scheduler is None
                else chunks.on_cluster(_run, tasks, scheduler)
            )
            for _, chunk in ended:
                if store:
                    store.save(chunk)
                gathered.add(chunk)
                advance(len(chunk.replicates) * each)
    return summarise(experiment, [x.operating for x in every], gathered.arrays, seed)
