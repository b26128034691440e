"""Compute all that a model reports for each draw, with predicted observations and log-likelihoods."""

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfish.backend.programs import Program
from jaxfish.inference import uncertainty
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density
from jaxfish.inference.posterior.chain import key_of
from jaxfish.inference.problem import Problem
from jaxfish.inference.simulate import predicted

Draws = dict[str, dict[str, np.ndarray]]
"""Arrays by kind and name, whose first axes are the chain and the draw.

The kinds are `estimates`, `series`, `floors` and, with one last axis over the cells that were
observed, `fitted`, `spreads`, `predicted` and `log_likelihood`.
"""

_BLOCK, _BLOCKS = 50, 8  # draws in a call, and calls whose padding is in memory at a time
_BY_CELL = "fitted", "spreads", "predicted"


class _Block(NamedTuple):
    problem: Problem
    theta: Float[np.ndarray | Array, "draw fixed"]
    latent: Vector
    seed: int | Array
    stream: np.ndarray | Array


def _describe(block: _Block) -> PyTree:
    density, key = Density(block.problem), key_of(block.seed, block.stream)

    def one(draw: tuple[Array, Vector, Array]) -> PyTree:
        theta, latent, number = draw
        p = density.values(theta, latent.border)
        states = density.states(p, latent.chain)
        return uncertainty.reported(density, theta, latent) | {
            "predicted": predicted(density, p, states, jax.random.fold_in(key, number)),
            "log_likelihood": {name: -x for name, x in density.nlls(p, states).items()},
        }

    draws = block.theta, block.latent, jnp.arange(_BLOCK)
    return lax.map(density.optimise_calls(one, jax.tree.map(lambda x: x[0], draws)), draws)


_PROGRAM = Program(_describe, "what is reported of each draw", long=True)


def cells(problem: Problem, name: str, rank: int | None = None) -> np.ndarray:
    """Return a mask of where a column was observed or, with a lower `rank`, where its whole vectors were."""
    seen = np.isfinite(problem.columns[name])
    return np.asarray(seen.all(tuple(range(rank or seen.ndim, seen.ndim))))


def _compact(problem: Problem, kind: str, name: str, draws: np.ndarray) -> np.ndarray:
    if kind in _BY_CELL:
        return draws[:, cells(problem, name)]
    if kind == "log_likelihood":
        return draws[:, cells(problem, name, draws.ndim - 1)]
    if kind == "floors":
        return np.asarray(draws[:, : int(problem.steps)].any(tuple(range(2, draws.ndim))))
    return draws[:, : int(problem.steps) + 1] if kind == "series" else draws


def describe(
    problem: Problem,
    free_parameters: dict[str, np.ndarray],
    seed: int,
    stream: tuple[int, int],
    private: Collection[str] = (),
    workers: int | None = None,
) -> Draws:
    """Return the reported quantities for the draws of `theta`, `chain` and `border` in `free_parameters`.

    A name that begins with an underscore is kept only if it is in `private` or is an estimated parameter.
    """
    shape = free_parameters["theta"].shape[:2]
    count, wanted = shape[0] * shape[1], {*private, *problem.free_parameters}
    flat = [
        free_parameters[n].reshape(count, *free_parameters[n].shape[2:])
        for n in ("theta", "chain", "border")
    ]
    by_kind: Draws = {}
    for first in range(0, count, _BLOCK * _BLOCKS):
        starts, blocks = range(first, min(count, first + _BLOCK * _BLOCKS), _BLOCK), []
        for at in starts:
            theta, *latent = (x[np.arange(at, at + _BLOCK) % count] for x in flat)
            blocks.append(_Block(problem, theta, Vector(*latent), seed, np.array([*stream, at])))
        for at, outputs in zip(starts, _PROGRAM.map(blocks, workers=workers), strict=True):
            for kind, named in outputs.items():
                for name in (x for x in named if x[0] != "_" or x in wanted):
                    part, by_name = (
                        _compact(problem, kind, name, named[name]),
                        by_kind.setdefault(kind, {}),
                    )
                    if name not in by_name:
                        by_name[name] = np.empty((count, *part.shape[1:]), part.dtype)
                    by_name[name][at : at + _BLOCK] = part[: count - at]
    return {
        kind: {n: x.reshape(*shape, *x.shape[1:]) for n, x in by_kind.get(kind, {}).items()}
        for kind in ("estimates", "series", "floors", *_BY_CELL, "log_likelihood")
    }
