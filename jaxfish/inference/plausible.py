"""Draws of a problem's parameters and states that represent the uncertainty of its fit, one per replicate."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxfish.backend.compiler import Outputs
from jaxfish.backend.programs import Program
from jaxfish.backend.tape.program import running_tapes
from jaxfish.inference import banded, derivatives, uncertainty
from jaxfish.inference.banded import Vector
from jaxfish.inference.dense import apply
from jaxfish.inference.density import Density, by_row
from jaxfish.inference.estimate import active_floors
from jaxfish.inference.fit import Fit
from jaxfish.inference.model import Values
from jaxfish.inference.posterior import reparameterise
from jaxfish.inference.posterior.chain import key_of
from jaxfish.inference.posterior.coordinates import Reparameterisation, effects_at, within_bounds
from jaxfish.inference.posterior.result import Posterior
from jaxfish.inference.problem import FreeParameter, Problem
from jaxfish.inference.taped.search import on_tape

ATTEMPTS = 200
_STREAM = 2**31 + 2
_BLOCK = 50  # The replicates of one call share one copy of the problem.
PARTS = "theta", "chain", "border"


class ReplicateDraw(NamedTuple):
    """The fixed and random effects that were drawn for one replicate."""

    theta: np.ndarray
    latent: Vector
    redraws: int = 0
    found: bool = True  # whether its trajectory is finite and clear of the model's floors


def _draw(
    density: Density, reparam: Reparameterisation, seed: Array, replicate: Array
) -> dict[str, PyTree]:
    """Draw one replicate, or nothing if its number is negative.

    Here `reparam.root` is a pair: the block of the fixed effects, and the rest of the diagonal.
    The whole matrix would grow with the square of the number of states.
    """
    key, size = key_of(seed, jnp.stack([replicate, _STREAM])), reparam.theta.size
    fixed_root, diagonal = reparam.root

    def attempt(last: dict[str, PyTree]) -> dict[str, PyTree]:
        count = last["redraws"] + 1
        normal = jax.random.normal(jax.random.fold_in(key, count), reparam.centre.shape)
        step = jnp.append(apply(fixed_root, normal[:size]), diagonal * normal[size:])
        theta, latent, _ = effects_at(density, reparam, reparam.centre + step)
        p = density.values(theta, latent.border)
        states = density.states(p, latent.chain)
        floors = uncertainty.floors(density, p, states)
        floored = jnp.array([x.any() for x in active_floors(density, floors).values()], bool).any()
        valid = ~floored & jnp.isfinite(by_row(density.real, states)).all()
        return {"theta": theta, **latent._asdict(), "redraws": count, "found": valid}

    initial = {"theta": reparam.theta, **reparam.latent._asdict()}
    initial |= {"redraws": -jnp.ones((), int), "found": replicate < 0}
    return lax.while_loop(lambda x: ~x["found"] & (x["redraws"] < ATTEMPTS), attempt, initial)


def _draw_block(case: tuple[Problem, Reparameterisation, Array, Array]) -> dict[str, PyTree]:
    problem, reparam, seed, replicates = case
    density = Density(problem)
    return lax.map(lambda replicate: _draw(density, reparam, seed, replicate), replicates)


def _linear_block(
    case: tuple[dict[str, FreeParameter], Reparameterisation, Array, Array],
) -> Values:
    """Draw theta from the normal distribution of its standard errors, and a `normal` for each random effect.

    Replicates 2k and 2k + 1 are an antithetic pair, so the median of the draws is the mode.
    """
    fixed_effects, reparam, seed, replicates = case
    size = reparam.theta.size

    def draw(replicate: Array) -> Values:
        key = key_of(seed, jnp.stack([replicate // 2, _STREAM]))
        normal = jax.random.normal(key, reparam.centre.shape) * (1 - 2 * (replicate % 2))
        theta = reparam.theta + apply(reparam.root[0], normal[:size])
        return {
            "theta": within_bounds(fixed_effects, theta, reparam.softness)[0],
            "normal": normal[size:],
        }

    return lax.map(draw, replicates)


def _moves_block(case: tuple[Problem, Array, Vector, Array, Array]) -> Values:
    """Return the `moves` of the random effects from their mode, for rows of changes in theta and of normals.

    Each is the mode's response to the change, to first order, plus noise with the covariance H^-1.
    """
    problem, theta, mode, changes, normals = case
    density, unravel = Density(problem), ravel_pytree(mode)[1]
    factor = banded.factorise(derivatives.expand(density, theta, mode)[2])
    scaled = banded.scaled_normal(factor)

    def move(row: tuple[Array, Array]) -> Array:
        push = jax.jvp(lambda x: jax.grad(density, 1)(x, mode), (theta,), (-row[0],))[1]
        parts = banded.solve(factor, push), scaled(unravel(row[1]))
        return ravel_pytree(jax.tree.map(jnp.add, *parts))[0]

    return {"moves": lax.map(move, (changes, normals))}


_PROGRAM = Program(_draw_block, "draws about the mode")
_LINEAR_PROGRAM = Program(_linear_block, "draws about the mode", level=1)
_MOVES_PROGRAM = Program(_moves_block, "draws of the states", level=1)


class NormalApproximation(NamedTuple):
    """A source of draws from the normal approximation at the mode, kept inside the bounds.

    By default the states are drawn given the drawn parameters. A draw that meets a floor contradicts
    the data that it came from, and is made again. If `linear`, the states instead move with the
    parameters to first order, and every draw is kept.
    """

    problem: Problem
    reparam: Reparameterisation
    linear: bool = False

    def draws(self, seed: int, replicates: Sequence[int]) -> list[ReplicateDraw]:
        """Return a draw for each replicate. No draw depends on which others are asked for."""
        size, root = self.reparam.theta.size, self.reparam.root
        blocks: PyTree[np.ndarray] = root[:size, :size], root.diagonal()[size:]
        reparam = dataclasses.replace(self.reparam, root=blocks)
        numbers = np.append(np.asarray(replicates, int), np.full(-len(replicates) % _BLOCK, -1))
        if self.linear:
            cases = [
                (self.problem.fixed_effects, reparam, seed, x) for x in numbers.reshape(-1, _BLOCK)
            ]
            drawn_blocks = _LINEAR_PROGRAM.map(cases, workers=1)
            return self._with_linear_states(drawn_blocks)[: len(replicates)]
        draws = []
        for block in numbers.reshape(-1, _BLOCK):
            (drawn,) = _PROGRAM.map([(self.problem, reparam, seed, block)])
            parts = zip(*(drawn[name] for name in (*PARTS, "redraws", "found")), strict=True)
            draws += [
                ReplicateDraw(theta, Vector(chain, border), int(redraws), bool(valid))
                for theta, chain, border, redraws, valid in parts
            ]
        return draws[: len(replicates)]

    def _moves(
        self,
        changes: Float[np.ndarray, "block draw fixed"],
        normals: Float[np.ndarray, "block draw random"],
    ) -> Float[np.ndarray, "block draw random"]:
        """Return the random effects' moves from their mode, for changes in theta and standard normals."""
        theta, mode = np.asarray(self.reparam.theta), self.reparam.latent
        if not normals.size:
            moves = normals
        elif taped := on_tape(self.problem):
            with running_tapes():
                moves = taped.moves(theta, mode, changes, normals)
        else:
            cases = [(self.problem, theta, mode, *x) for x in zip(changes, normals, strict=True)]
            moves = np.stack([x["moves"] for x in _MOVES_PROGRAM.map(cases, workers=1)])
        return np.where(np.diagonal(self.reparam.root)[theta.size :] > 0, moves, 0.0)

    def directions_from(self, row: int) -> list[Float[np.ndarray, "direction year state"]]:
        """Return directions whose outer products sum to the covariance of the states from this row on.

        The first array is their uncertainty given the fixed effects, and the second is what the fixed effects
        add by the delta method. The root of H^-1 is upper triangular, so the earlier rows need no directions.
        """
        size, (chain, _), root = (
            self.reparam.theta.size,
            self.reparam.latent,
            np.asarray(self.reparam.root),
        )
        first = size + row * chain.shape[1]
        random = first + np.flatnonzero(root.diagonal()[first:])
        steps = np.zeros((len(random) + size, len(root)))
        steps[np.arange(len(random)), random], steps[len(random) :, :size] = (
            1.0,
            root[:size, :size].T,
        )
        (moves,) = self._moves(steps[None, :, :size], steps[None, :, size:])
        return np.split(moves[:, : chain.size].reshape(-1, *chain.shape)[:, row:], [len(random)])

    def _with_linear_states(self, blocks: Sequence[Outputs]) -> list[ReplicateDraw]:
        """Complete the draws of `_linear_block` with their random effects."""
        if not blocks:
            return []
        theta, mode = np.asarray(self.reparam.theta), self.reparam.latent
        thetas, normals = (np.stack([x[name] for x in blocks]) for name in ("theta", "normal"))
        latents = np.append(*mode) + np.concatenate(self._moves(thetas - theta, normals))
        chains, borders = np.split(latents, [mode.chain.size], axis=1)
        return [
            ReplicateDraw(drawn, Vector(chain.reshape(mode.chain.shape), border))
            for drawn, chain, border in zip(np.concatenate(thetas), chains, borders, strict=True)
        ]


class StoredDraws(NamedTuple):
    """A source of draws that resamples stored ones, with replacement."""

    problem: Problem
    stored: list[np.ndarray]  # `PARTS`, by draw

    def draws(self, seed: int, replicates: Sequence[int]) -> list[ReplicateDraw]:
        """Return a draw for each replicate. No draw depends on which others are asked for."""
        rngs = (np.random.default_rng([seed, x, _STREAM]) for x in replicates)
        theta, chain, border = self.stored
        chosen = (rng.integers(len(theta)) for rng in rngs)
        return [ReplicateDraw(theta[i], Vector(chain[i], border[i])) for i in chosen]


def plausible(answer: Fit | Posterior) -> NormalApproximation | StoredDraws:
    """Return a source of draws: a posterior's own, or the normal approximation at a fit's mode.

    A fit that did not converge gives its point estimate as every draw.
    """
    if isinstance(answer, Posterior):
        return StoredDraws(answer.problem, [np.concatenate(answer.trace[x]) for x in PARTS])
    if answer.converged:
        return NormalApproximation(
            answer.problem, reparameterise.at_mode(answer, answer.problem, "guided")
        )
    mode = {"theta": answer.outputs["theta"], **answer.outputs["latent"]}
    return StoredDraws(answer.problem, [mode[x][None] for x in PARTS])
