"""Sample many posteriors at once: warm up, draw, and run longer where the convergence checks ask for it."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxfish.backend.programs import Program, one_blas_thread
from jaxfish.inference.fit import Fit
from jaxfish.inference.posterior.chain import advance
from jaxfish.inference.posterior.chains import Chains, SamplerOptions, Space, Trace, Work
from jaxfish.inference.posterior.draws import describe
from jaxfish.inference.posterior.result import Posterior, Sampled
from jaxfish.inference.problem import Problem
from jaxfish.progress import Advance

DESCRIBED = 2**31 + 1  # the stream of the predictions
_PROGRAM = Program(advance, "the sampler (once for this model and size of data)", long=True)


class Task(NamedTuple):
    """One posterior to be sampled, starting from the fit at its mode."""

    mode: Fit
    flat: dict[str, np.ndarray]  # from `prior.checked`
    stream: int = 0  # its share of the seed's random numbers
    private: Collection[str] = ()  # unreported quantities to keep

    def space(self, effort: SamplerOptions) -> Space:
        """Return the problem and the reparameterisation in which this task's chains move."""
        return Space.of(self.mode, effort)

    def found(
        self,
        chains: Chains,
        trace: Trace,
        thin: int,
        seed: int,
        workers: int | None,
        problem: Problem | None = None,
        company: Sequence[Sampled] = (),
    ) -> Posterior:
        """Return the posterior of the draws so far. `problem` and `company` are for a panel's member."""
        problem = problem or chains.problem
        draws = describe(problem, trace, seed, (self.stream, DESCRIBED), self.private, workers)
        return Posterior(
            self.mode, problem, chains.effort, trace, draws, self.flat,
            thin, chains.step, chains.gradients, company,
        )  # fmt: skip


def _doubled(old: Trace, new: Trace) -> Trace:
    """Return a trace of every second old draw, followed by the new draws."""
    pairs = old["diverging"].reshape(len(old["diverging"]), -1, 2).sum(2)
    halved = {name: x[:, 1::2] for name, x in old.items()} | {"diverging": pairs}
    return jax.tree.map(lambda *parts: np.concatenate(parts, 1), halved, new)


def _attempt(task: Task, effort: SamplerOptions, seed: int, workers: int | None) -> Work[Posterior]:
    """Sample one posterior, doubling the run until it has mixed, is hopeless, or reaches `max_thin`.

    A longer run is thinned, so that the memory does not depend on its length.
    """
    chains, thin = Chains(task.space(effort), effort, seed, task.stream), 1
    yield from chains.warm_up()
    trace = yield from chains.draw_smoothly(thin)
    while True:
        posterior = task.found(chains, trace, thin, seed, workers)
        hopeless = posterior.ess * effort.max_thin / thin < effort.ess / 4
        if posterior.mixed or hopeless or 2 * thin > effort.max_thin:
            return posterior
        thin, rough = 2 * thin, 2 * chains.tolerated * posterior.transitions
        del posterior
        trace = _doubled(trace, (yield from chains.draw(effort.draws // 2, thin)))
        if trace["diverging"].sum() > rough and (yield from chains.shorten_step()):
            trace = yield from chains.draw_smoothly(thin)


def _work(task: Task, effort: SamplerOptions, seed: int, workers: int | None) -> Work[Posterior]:
    """Sample one posterior. With `effects="auto"`, try centred states if guided ones diverge.

    Where weak data leave the model near a cliff, centred states are slower but diverge less.
    """
    if effort.effects != "auto":
        return (yield from _attempt(task, effort, seed, workers))
    first = yield from _attempt(task, effort._replace(effects="guided"), seed, workers)
    if first.smooth or not first.trace["chain"].size:
        return first
    second = yield from _attempt(task, effort._replace(effects="centred"), seed, workers)
    return second if second.converged else first


def planned(effort: SamplerOptions) -> int:
    """Return the number of transitions in a chain that does not need to be extended."""
    return effort.warmup + effort.draws


def sample_all(
    tasks: Sequence[Task], effort: SamplerOptions, seed: int, workers: int | None, done: Advance
) -> Iterator[Posterior]:
    """Sample each task's posterior. All chains advance together, and no task's draws depend on another's.

    `done` is called with the progress, which adds up to the `planned` transitions for each task. The last
    of those are reported only when the task ends.
    """
    works = {i: _work(task, effort, seed, workers) for i, task in enumerate(tasks)}
    posteriors, spent, shown = (
        dict[int, Posterior](),
        dict.fromkeys(works, 0),
        dict.fromkeys(works, 0),
    )
    with one_blas_thread():
        wanted = {i: next(work) for i, work in works.items()}
        while wanted:
            answers = iter(
                _PROGRAM.map([x for segments in wanted.values() for x in segments], workers=workers)
            )
            for i, segments in list(wanted.items()):
                spent[i] += int(segments[0].transitions)
                share = 1 - 0.5 ** (spent[i] / planned(effort) * 1.5)
                try:
                    wanted[i] = works[i].send([next(answers) for _ in segments])
                except StopIteration as end:
                    posteriors[i], share = end.value, 1.0
                    del wanted[i]
                done(int(share * planned(effort)) - shown[i])
                shown[i] = int(share * planned(effort))
    return (posteriors.pop(i) for i in works)
