"""The chains of one posterior, as the host runs them.

The methods are generators, which yield the chain segments to be run and are sent their results.
"""

import dataclasses
from collections.abc import Callable, Generator, Sequence
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxfish.backend.compiler import Outputs
from jaxfish.inference import verdict
from jaxfish.inference.fit import Fit
from jaxfish.inference.posterior import reparameterise
from jaxfish.inference.posterior.chain import DEEPEST, LONGEST, ChainSegment
from jaxfish.inference.posterior.coordinates import Coordinates, Effects
from jaxfish.inference.problem import Problem

T = TypeVar("T")
Work: TypeAlias = Generator[Sequence[ChainSegment], Sequence[Outputs], T]
Trace = dict[str, np.ndarray]
"""What `chain.advance` records, by chain and draw."""

MOST_DIVERGENT = 0.005  # as a share of the transitions
YEAR_BLOCK = 32  # a chain pays for every row of padding
_WINDOWS = 0.08, 0.16, 0.24, 0.32  # shares of the warm-up; the rest only tunes the step
_TARGETS = 0.95, 0.99  # acceptance rates to aim at in turn, while transitions diverge
_EARLY_DEPTH = 6  # long trees are wasted in coordinates that are about to change


class SamplerOptions(NamedTuple):
    """The sampler's options. `draws` and `warmup` are for each chain."""

    chains: int = 4
    draws: int = 1000
    warmup: int = 300
    target_accept: float = 0.8
    max_thin: int = 16
    effects: Effects | Literal["auto"] = "auto"
    rhat: float = 1.01  # the chains have mixed if R-hat is below this, and the ESS above `ess`
    ess: int = 400

    @property
    def first_effects(self) -> Effects:
        """The coordinates of the random effects that are tried first."""
        return "guided" if self.effects == "auto" else self.effects


class Space(NamedTuple):
    """The problem that is sampled, with its reparameterisation and the function that recentres that.

    The `reparam`'s centre and root may cover only the first of the coordinates.
    """

    problem: Problem
    reparam: Coordinates
    rivals: Sequence[np.ndarray]  # other optima
    recentre: Callable[..., Coordinates]

    @classmethod
    def of(cls, fit: Fit, effort: SamplerOptions) -> "Space":
        """Return the space of a single problem, reparameterised about its mode."""
        problem = fit.problem.trimmed(YEAR_BLOCK)
        problem = dataclasses.replace(problem, model=problem.model._for_sampling())
        reparam = reparameterise.at_mode(fit, problem, effort.first_effects)
        return cls(problem, reparam, verdict.rivals(fit), reparameterise.recentre)


class Chains:
    """Markov chains that share their reparameterisation and their step size."""

    def __init__(self, space: Space, effort: SamplerOptions, seed: int, stream: int) -> None:
        self.problem, self.reparam, rivals, self.recentre = space
        self.seed, self.stream, self.segments, self.gradients = seed, stream, 0, 0
        self.effort, self.step, self.rooted = effort, 0.3, np.s_[:, : len(self.reparam.centre)]
        # A chain starts at each rival optimum, so that R-hat can see it.
        points = np.tile(self.reparam.centre, (effort.chains, 1))
        for point, rival in zip(points[:0:-1], rivals, strict=False):
            point[: rival.size] = rival
        moving, rng = self.reparam.moving, np.random.default_rng([seed, stream])
        self.positions = moving * rng.uniform(-2, 2, (effort.chains, len(moving))) / 2
        self.positions[self.rooted] += reparameterise.position_of(self.reparam, points)

    def _run(
        self, count: int, tune: bool, depth: int = DEEPEST, thin: int = 1, patience: float = np.inf
    ) -> Work[Trace]:
        """Make `count` transitions, and keep every `thin`th, with the divergences since the last kept.

        After more divergences than `patience`, give up and return an empty trace.
        """
        chains = range(self.effort.chains)
        steps = [self.step for _ in chains]
        tunings = [np.array([0, 0, 0, 0, np.log(self.step)]) for _ in chains]
        parts: list[Trace] = []
        for at in range(0, count, LONGEST):
            size, self.segments = min(LONGEST, count - at), self.segments + 1
            shared = self.effort.target_accept * tune, size, depth, self.seed
            done = yield [
                ChainSegment(self.problem, self.reparam, self.positions[i], steps[i], tunings[i], *shared,
                    np.array([self.stream, i, self.segments]))
                for i in chains
            ]  # fmt: skip
            steps, tunings = [float(x["step"]) for x in done], [x["tuning"] for x in done]
            part = {n: np.stack([x["draws"][n][:size] for x in done]) for n in done[0]["draws"]}
            self.positions = part["position"][:, -1]
            self.gradients += int(part["n_steps"].sum())
            if (patience := patience - part["diverging"].sum()) < 0:
                return {}
            if not tune:
                del part["position"], part["gradient"]
            kept = slice((-at - 1) % thin, None, thin)
            parts.append({n: x if n == "diverging" else x[:, kept].copy() for n, x in part.items()})
        if tune:
            self.step = float(np.exp(np.median([x[1] for x in tunings])))
        trace = {name: np.concatenate([x[name] for x in parts], 1) for name in parts[0]}
        return trace | {"diverging": trace["diverging"].reshape(len(chains), -1, thin).sum(2)}

    def warm_up(self) -> Work[None]:
        """Adapt the reparameterisation in growing windows, and then the step size."""
        sizes = [int(share * self.effort.warmup) for share in _WINDOWS]
        for i, size in enumerate(sizes):
            trace = yield from self._run(size, True, _EARLY_DEPTH + i)
            pooled = {
                n: x[:, 5:].reshape(x[:, 5:, ...].shape[0] * (size - 5), *x.shape[2:])
                for n, x in trace.items()
            }
            points = np.asarray(
                self.reparam.centre + self.positions[self.rooted] @ self.reparam.root.T
            )
            draws = (pooled[name][self.rooted] for name in ("position", "gradient"))
            self.reparam = reparameterise.whiten(self.reparam, *draws)
            if i + 1 < len(sizes):
                self.reparam = self.recentre(self.reparam, pooled["theta"], pooled["chain"])
            self.positions[self.rooted] = reparameterise.position_of(self.reparam, points)
        yield from self._run(self.effort.warmup - sum(sizes), True)

    def draw(self, count: int, thin: int) -> Work[Trace]:
        """Return `count` more draws from each chain, keeping every `thin`th transition."""
        return self._run(count * thin, False, thin=thin)

    def shorten_step(self) -> Work[bool]:
        """Tune the step size for the next higher acceptance rate, and return whether there was one."""
        higher = [x for x in _TARGETS if x > self.effort.target_accept]
        if higher:
            self.effort = self.effort._replace(target_accept=higher[0])
            yield from self._run(LONGEST, True)
        return bool(higher)

    @property
    def tolerated(self) -> float:
        """The share of divergences that is not worth a shorter step.

        Those at a cliff of the model, such as a collapse, remain at any step.
        """
        return 0.0 if self.effort.target_accept < _TARGETS[0] else MOST_DIVERGENT / 2

    def draw_smoothly(self, thin: int) -> Work[Trace]:
        """Return a whole run of draws, restarting with a shorter step if too much of it diverges."""
        count = self.effort.draws * thin
        while self.effort.target_accept < _TARGETS[-1]:
            patience = self.tolerated * count * self.effort.chains
            if trace := (yield from self._run(count, False, thin=thin, patience=patience)):
                return trace
            yield from self.shorten_step()
        return (yield from self.draw(self.effort.draws, thin))
