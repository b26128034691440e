"""Many posteriors at once: warm up, draw, and work harder where the checks ask for it."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfish.batch.programs import Program, one_blas_thread
from jaxfish.inference.fit import Fit
from jaxfish.inference.posterior.chain import advance
from jaxfish.inference.posterior.chains import Chains, Effort, Space, Trace, Work
from jaxfish.inference.posterior.draws import describe
from jaxfish.inference.posterior.result import Posterior
from jaxfish.inference.problem import Problem
from jaxfish.progress import Advance

DESCRIBED = 2**31 + 1  # the stream of the predictions
_PROGRAM = Program(advance, "the sampler (once for this model and size of data)", long=True)


class Task(NamedTuple):
    """A posterior to find."""

    mode: Fit
    flat: dict[str, np.ndarray]  # from `prior.checked`
    stream: int = 0  # its share of the seed's random numbers
    private: Collection[str] = ()  # unreported quantities to keep

    def space(self, effort: Effort) -> Space:
        """Where its chains move."""
        return Space.of(self.mode, effort)

    def found(
        self,
        chains: Chains,
        trace: Trace,
        thin: int,
        seed: int,
        workers: int | None,
        problem: Problem | None = None,
        company: Sequence[Any] = (),
    ) -> Posterior:
        """What the chains have shown so far. The last two are for a member of a panel."""
        problem = problem or chains.problem
        draws = describe(problem, trace, seed, (self.stream, DESCRIBED), self.private, workers)
        return Posterior(
            self.mode, problem, chains.effort, trace, draws, self.flat,
            thin, chains.step, chains.gradients, company,
        )  # fmt: skip


def _doubled(old: Trace, new: Trace) -> Trace:
    """Every second old draw, and then the new ones."""
    pairs = old["diverging"].reshape(len(old["diverging"]), -1, 2).sum(2)
    halved = {name: x[:, 1::2] for name, x in old.items()} | {"diverging": pairs}
    return jax.tree.map(lambda *parts: np.concatenate(parts, 1), halved, new)


def _attempt(task: Task, effort: Effort, seed: int, workers: int | None) -> Work[Posterior]:
    """A longer run is thinned, so that the memory does not depend on the effort."""
    chains, thin = Chains(task.space(effort), effort, seed, task.stream), 1
    yield from chains.warm_up()
    trace = yield from chains.draw_smoothly(thin)
    while True:
        found = task.found(chains, trace, thin, seed, workers)
        hopeless = found.ess * effort.max_thin / thin < effort.ess / 4
        if found.mixed or hopeless or 2 * thin > effort.max_thin:
            return found
        thin, rough = 2 * thin, 2 * chains.tolerated * found.transitions
        del found
        trace = _doubled(trace, (yield from chains.draw(effort.draws // 2, thin)))
        if trace["diverging"].sum() > rough and (yield from chains.shorten_step()):
            trace = yield from chains.draw_smoothly(thin)


def _work(task: Task, effort: Effort, seed: int, workers: int | None) -> Work[Posterior]:
    """Where weak data leave the model near a cliff, centred states are slower but fall off it less."""
    if effort.effects != "auto":
        return (yield from _attempt(task, effort, seed, workers))
    first = yield from _attempt(task, effort._replace(effects="guided"), seed, workers)
    if first.smooth or not first.trace["chain"].size:
        return first
    second = yield from _attempt(task, effort._replace(effects="centred"), seed, workers)
    return second if second.converged else first


def planned(effort: Effort) -> int:
    """The transitions of a chain that needs no more."""
    return effort.warmup + effort.draws


def sample_all(
    tasks: Sequence[Task], effort: Effort, seed: int, workers: int | None, done: Advance
) -> Iterator[Posterior]:
    """The chains of all the tasks advance together, and no task's draws depend on another's.

    `done` hears of each task's `planned` transitions, of which the last come only when it ends.
    """
    works = {i: _work(task, effort, seed, workers) for i, task in enumerate(tasks)}
    found, spent, shown = dict[int, Posterior](), dict.fromkeys(works, 0), dict.fromkeys(works, 0)
    with one_blas_thread():
        wanted = {i: next(work) for i, work in works.items()}
        while wanted:
            answers = iter(
                _PROGRAM.map([x for legs in wanted.values() for x in legs], workers=workers)
            )
            for i, legs in list(wanted.items()):
                spent[i] += legs[0].count
                share = 1 - 0.5 ** (spent[i] / planned(effort) * 1.5)
                try:
                    wanted[i] = works[i].send([next(answers) for _ in legs])
                except StopIteration as end:
                    found[i], share = end.value, 1.0
                    del wanted[i]
                done(int(share * planned(effort)) - shown[i])
                shown[i] = int(share * planned(effort))
    return (found.pop(i) for i in works)
