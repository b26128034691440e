"""Simulate new states and data from a problem's model, at the parameter values that the problem holds."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxfish.backend.compiler import Outputs
from jaxfish.backend.fusion import inlined
from jaxfish.backend.programs import Program
from jaxfish.inference import parameters, uncertainty
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density, by_row
from jaxfish.inference.fit import Fit
from jaxfish.inference.model import Values, is_distribution
from jaxfish.inference.posterior import guide
from jaxfish.inference.problem import Problem
from jaxfish.inference.sequential import Sequential

ATTEMPTS = 1000


def sample_tree(key: Array, tree: PyTree, shapes: PyTree) -> PyTree:
    """Draw from each distribution in a tree, in the shape of its leaf in `shapes`. Arrays pass through."""
    if isinstance(tree, Sequential):
        return tree.sample(key)
    parts, structure = jax.tree.flatten(tree, is_leaf=is_distribution)
    for i, (d, like) in enumerate(zip(parts, jax.tree.leaves(shapes), strict=True)):
        if is_distribution(d):
            if not isinstance(d, Sequential):
                d = d.expand(jnp.shape(like)[: jnp.ndim(like) - d.event_dim])
            parts[i] = d.sample(jax.random.fold_in(key, i)).astype(float)
    return jax.tree.unflatten(structure, parts)


def _random_effects(density: Density, key: Array) -> Array:
    """Draw each random effect in turn, until those that depend on others have settled."""
    problem, border = density.problem, density.latent.border
    for _ in problem.random_effects:
        p = density.values(density.theta, border)
        priors = [
            prior for prior in density.prior_distributions(p) if prior[0] in problem.random_effects
        ]
        draws = sample_tree(key, [d for _, d, _ in priors], [p[name] for name, _, _ in priors])
        for (name, _, where), drawn in zip(priors, draws, strict=True):
            p = p | {name: jnp.where(where, drawn, p[name])}
        border = parameters.unconstrain(problem.random_effects, p)
    return border


def simulate_trajectory(
    density: Density, p: Values, first_key: Array, years_key: Array, observe: bool = False
) -> tuple[Array, Values, Array]:
    """Simulate one trajectory of the model.

    Returns:
        The random states (empty if the model is deterministic), new observations if `observe`, and
            whether the trajectory met a floor or was not finite.
    """
    model, rows = density.model, density.years(p)
    shape = model.guess(p, jax.tree.map(lambda x: x[0], rows))

    def year(flat: Array, row: PyTree) -> tuple[Array, tuple]:
        step_key, observe_key = jax.random.split(jax.random.fold_in(years_key, row["t"]))
        state = density.unravel(flat)
        after = sample_tree(step_key, model.step(p, state, row), shape)
        expected = model.observe(p, state, after, row) if observe else {}
        drawn = sample_tree(observe_key, expected, {name: row[name] for name in expected})
        floored = jnp.array([x.any() for x in model.floors(p, state, row).values()], bool).any()
        moved = density.ravel(after)
        return moved, (flat, drawn, floored | ~jnp.isfinite(moved).all())

    first = density.ravel(sample_tree(first_key, model.initial(p), shape))
    _, (states, drawn, floored) = lax.scan(year, first, rows)
    chain = states.reshape(len(states), -1) if density.random_states else density.latent.chain
    return chain, drawn, by_row(density.real, floored, False).any()


def predicted(density: Density, p: Values, states: Array, key: Array) -> Values:
    """Draw new observations given these states."""

    def year(start: Array, end: Array, row: PyTree, key: Array) -> PyTree:
        expected = density.model.observe(p, density.start(p, start, row), density.unravel(end), row)
        return sample_tree(key, expected, {name: row[name] for name in expected})

    keys = jax.random.split(key, len(density.real))
    return jax.vmap(year)(*density.pairs(states), density.years(p), keys)


def _attempt(density: Density, key: Array, mode: Array | None) -> dict[str, PyTree]:
    effects_key, *keys = jax.random.split(key, 3)
    border, given = _random_effects(density, effects_key), density.problem.columns
    p = density.values(density.theta, border)
    if mode is None:
        chain, drawn, floored = simulate_trajectory(density, p, keys[0], keys[1], True)
    else:
        chain = guide.states(density, p, mode, jax.random.normal(keys[0], mode.shape))[0]
        drawn = predicted(density, p, density.states(p, chain), keys[1])
        floored = ~jnp.isfinite(by_row(density.random, chain)).all()
    truth = uncertainty.reported(density, density.theta, Vector(chain, border))
    return {
        "observed": {n: jnp.where(jnp.isnan(given[n]), jnp.nan, x) for n, x in drawn.items()},
        "truth": {kind: truth[kind] for kind in ("estimates", "series", "fitted")},
        "floored": floored,
    }


def draw(case: tuple[Problem, Array, Array, Array | None]) -> dict[str, PyTree]:
    """Simulate one replicate from a problem, a seed, the replicate's number, and optionally the states' mode.

    If the mode is given, states are drawn conditional on the problem's data. If those data came from the
    model, so does the replicate; and it stays like them, where an unconditional trajectory would wander
    off.

    The data keep their pattern of gaps. A trajectory that reaches one of the model's floors, or is not
    finite, contradicts its own inputs (a catch taken from a stock that had gone), so it is drawn again.
    `attempts` counts the draws, and `floored` says whether the last one was no better.
    """
    problem, seed, replicate, mode = case
    density = Density(problem)
    key = jax.random.fold_in(jax.random.key(seed), replicate)

    @inlined
    def again(last: dict[str, PyTree]) -> dict[str, PyTree]:
        count = last["attempts"]
        return _attempt(density, jax.random.fold_in(key, count), mode) | {"attempts": count + 1}

    def going(last: dict[str, PyTree]) -> Array:
        return (last["attempts"] == 0) | (last["floored"] & (last["attempts"] < ATTEMPTS))

    blank = jax.eval_shape(again, {"attempts": jnp.zeros((), int)})
    return lax.while_loop(going, again, jax.tree.map(jnp.zeros_like, blank))


_PROGRAM = Program(draw, "the simulation")
_UNOPTIMISED = Program(draw, "the simulation", level=0)


def simulate(
    problems: Problem | Sequence[Problem],
    seed: int,
    replicates: Sequence[int],
    mode: np.ndarray | None = None,
    optimise: bool = True,
) -> list[Outputs]:
    """Simulate the numbered replicates, of one problem or of one each. No replicate depends on another.

    See `draw` for `mode`. A few replicates are ready sooner if the compiler does not `optimise`.
    """
    each = [problems] * len(replicates) if isinstance(problems, Problem) else problems
    return (_PROGRAM if optimise else _UNOPTIMISED).map(
        [(x, seed, number, mode) for x, number in zip(each, replicates, strict=True)]
    )


def at_estimates(fit: Fit, seed: int, numbers: range, optimise: bool = True) -> list[Outputs]:
    """Simulate the numbered replicates at a fit's estimates."""
    estimates = fit.outputs["values"]["estimates"]
    values = {name: estimates[name] for name in fit.problem.values}
    mode = fit.outputs["latent"]["chain"] if fit.problem.model._is_nonstationary else None
    return simulate(dataclasses.replace(fit.problem, values=values), seed, numbers, mode, optimise)
