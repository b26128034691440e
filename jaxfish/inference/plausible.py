"""Draws of a problem's parameters and states that represent the uncertainty of its fit, one per replicate."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxfish.backend.programs import Program
from jaxfish.inference import banded, derivatives, uncertainty
from jaxfish.inference.banded import Vector
from jaxfish.inference.dense import apply
from jaxfish.inference.density import Density, by_row
from jaxfish.inference.estimate import active_floors
from jaxfish.inference.fit import Fit
from jaxfish.inference.posterior import reparameterise
from jaxfish.inference.posterior.chain import key_of
from jaxfish.inference.posterior.coordinates import Reparameterisation, effects_at, within_bounds
from jaxfish.inference.posterior.result import Posterior
from jaxfish.inference.problem import Problem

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


def _linear_block(case: tuple[Problem, Reparameterisation, Array, Array]) -> dict[str, PyTree]:
    """Draw from the joint normal distribution that the fit's standard errors describe.

    Replicates 2k and 2k + 1 are an antithetic pair, so the median of the draws is the mode.
    """
    problem, reparam, seed, replicates = case
    density, (fixed_root, diagonal) = Density(problem), reparam.root
    mode, size = reparam.latent, reparam.theta.size
    has_latent, unravel = diagonal.size > 0, ravel_pytree(mode)[1]
    if has_latent:
        factor = banded.factorise(derivatives.expand(density, reparam.theta, mode)[2])
        scaled = banded.scaled_normal(factor)

    def gradient(theta: Array) -> Vector:
        return jax.grad(density, 1)(theta, mode)

    def draw(replicate: Array) -> dict[str, PyTree]:
        key = key_of(seed, jnp.stack([replicate // 2, _STREAM]))
        normal = jax.random.normal(key, reparam.centre.shape) * (1 - 2 * (replicate % 2))
        theta = reparam.theta + apply(fixed_root, normal[:size])
        theta, latent = within_bounds(density, theta, reparam.softness)[0], mode
        if has_latent:
            push = jax.jvp(gradient, (reparam.theta,), (reparam.theta - theta,))[1]
            moves = banded.solve(factor, push), scaled(unravel(normal[size:]))
            change = ravel_pytree(jax.tree.map(jnp.add, *moves))[0]
            latent = jax.tree.map(jnp.add, mode, unravel(jnp.where(diagonal > 0, change, 0.0)))
        return {"theta": theta, **latent._asdict(), "redraws": 0 * replicate, "found": True}

    return lax.map(draw, replicates)


_PROGRAM = Program(_draw_block, "draws about the mode")
_LINEAR_PROGRAM = Program(_linear_block, "draws about the mode", level=1)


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
        program, draws = _LINEAR_PROGRAM if self.linear else _PROGRAM, []
        for block in numbers.reshape(-1, _BLOCK):
            (drawn,) = program.map([(self.problem, reparam, seed, block)])
            parts = zip(*(drawn[name] for name in (*PARTS, "redraws", "found")), strict=True)
            draws += [
                ReplicateDraw(theta, Vector(chain, border), int(redraws), bool(valid))
                for theta, chain, border, redraws, valid in parts
            ]
        return draws[: len(replicates)]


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
