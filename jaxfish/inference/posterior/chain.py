"""One segment of a Markov chain, as a pure function. The integrator and the NUTS tree are NumPyro's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree
from numpyro.infer import hmc_util

from jaxfish import backend
from jaxfish.backend.fusion import inlined
from jaxfish.inference.density import Density
from jaxfish.inference.posterior.coordinates import Coordinates
from jaxfish.inference.problem import Problem

LONGEST = 100  # transitions in a segment, after which the host may adapt, or show progress
DEEPEST = 10
# Dual averaging's gamma. At the usual 0.05 the step swings widely, and a short warm-up leaves it too small.
_STEADINESS = 0.25
_DIVERGENT = 1000.0  # an error in the energy


class ChainSegment(NamedTuple):
    """The inputs of one segment of a chain, whose trees are no deeper than `depth`."""

    problem: Problem
    reparam: Coordinates
    position: Float[np.ndarray | Array, " n"]
    step: float | Array
    tuning: Float[np.ndarray | Array, " 5"]  # the state of the step's dual averaging
    target: float | Array  # the target acceptance rate; at 0 the step size is not adapted
    transitions: int | Array
    depth: int | Array
    seed: int | Array
    stream: np.ndarray | Array  # integers that are folded into the seed


def key_of(seed: int | Array, stream: np.ndarray | Array) -> Array:
    """Return the random key of one of a seed's independent streams."""
    return lax.scan(lambda k, x: (jax.random.fold_in(k, x), None), jax.random.key(seed), stream)[0]


def _kinetic(_: Array, momentum: Array) -> Array:
    return (momentum * momentum).sum() / 2


def advance(segment: ChainSegment) -> dict[str, PyTree]:
    """Run one segment of a chain.

    Returns:
        The `step` size and its `tuning` state at the end, and `draws`, whose first rows hold each
            transition's position, effects and statistics.
    """
    key, moving, unit = (
        key_of(segment.seed, segment.stream),
        segment.reparam.moving,
        jnp.ones_like(segment.position),
    )
    located = inlined(segment.reparam.locator(segment.problem))  # so that it is traced once
    bulky = segment.problem.model._has_large_arrays
    prepare = backend.current().streamline if bulky else backend.current().hoist
    slope = prepare(jax.value_and_grad(lambda y: located(y)[1]), segment.position)
    effects = backend.current().hoist(lambda y: located(y)[0], segment.position)

    @jax.custom_jvp
    def potential(y: Array) -> Array:
        return slope(y)[0]

    @potential.defjvp
    def _(at: tuple[Array], by: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = slope(*at)
        return value, (gradient * by[0]).sum()

    leapfrog, retune = (
        hmc_util.velocity_verlet(potential, _kinetic)[1],
        hmc_util.dual_averaging(gamma=_STEADINESS)[1],
    )

    def in_wall(y: Array) -> Array:
        density, at = Density(segment.problem), effects(y)
        return density.penalty(density.values(at["theta"], at["border"]), at["chain"]) > 0

    def diverged(tree: hmc_util.TreeInfo) -> Array:
        # The model's penalty marks the posterior's own edge. A path that ends there has missed nothing.
        if not segment.problem.model._walled:
            return tree.diverging
        ends = jnp.stack([tree.z_left, tree.z_right])
        return lax.cond(tree.diverging, lambda: ~lax.map(in_wall, ends).any(), lambda: False)

    def transition(i: Array, carried: PyTree) -> PyTree:
        # Iteration -1 takes a step of no length, for the first gradient: a second copy would double
        # the time to compile.
        state, step, tuning, draws = carried
        push, choice = jax.random.split(jax.random.fold_in(key, i + 1))
        state = state._replace(r=moving * jax.random.normal(push, unit.shape))
        depth = jnp.where(i < 0, 1, segment.depth)
        tree = hmc_util.build_tree(
            leapfrog, _kinetic, state, unit, step * (i >= 0), choice, _DIVERGENT, (depth, DEEPEST)
        )
        state = state._replace(
            z=tree.z_proposal, potential_energy=tree.z_proposal_pe, z_grad=tree.z_proposal_grad
        )
        acceptance = tree.sum_accept_probs / tree.num_proposals
        tunes = (segment.target > 0) & (i >= 0)
        tuning = jnp.where(tunes, jnp.stack(retune(segment.target - acceptance, tuning)), tuning)
        step = jnp.where(tunes, jnp.exp(tuning[0]), step)
        put = lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, jnp.maximum(i, 0), 0)  # noqa: E731
        facts = tree.z_proposal_energy, acceptance, tree.num_proposals, diverged(tree)
        return state, step, tuning, jax.tree.map(put, draws, _row(state, effects(state.z), *facts))

    still = jnp.zeros_like(unit)
    state = hmc_util.IntegratorState(segment.position, still, jnp.full((), 1e300), still)
    like = jax.eval_shape(lambda: _row(state, effects(still), 0.0, 0.0, 0, False))
    draws = jax.tree.map(lambda x: jnp.zeros((LONGEST, *x.shape)), like)
    _, step, tuning, draws = lax.fori_loop(
        -1, segment.transitions, transition, (state, segment.step, segment.tuning, draws)
    )
    return {"step": step, "tuning": tuning, "draws": draws}


def _row(state: hmc_util.IntegratorState, effects: PyTree, *facts: ArrayLike) -> dict[str, Array]:
    row = {"position": state.z, "gradient": state.z_grad, "lp": -state.potential_energy}
    row |= effects
    row |= zip(("energy", "acceptance_rate", "n_steps", "diverging"), facts, strict=True)
    return {name: jnp.asarray(x, float) for name, x in row.items()}
