"""Draw from the prior, and check that it is proper and possible.

A parameter is drawn from its own distribution or, if it has none, uniformly between its bounds on
the unconstrained scale. Priors on anything else weight those candidates, and one is picked by weight.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree
from numpyro.distributions import Distribution, ImproperUniform, Unit

from jaxfish.backend.compiler import Outputs
from jaxfish.backend.programs import Program
from jaxfish.errors import InputError
from jaxfish.inference import parameters
from jaxfish.inference.density import Density
from jaxfish.inference.execution import choose
from jaxfish.inference.model import Shared, Values
from jaxfish.inference.posterior.chain import key_of
from jaxfish.inference.problem import FreeParameter, Problem
from jaxfish.inference.simulate import sample_tree, simulate_trajectory
from jaxfish.inference.verdict import Labels, listed, names_where

_BLOCK = 50
_TRIES = 200_000  # to land within the bounds; a prior that needs more is taken to be impossible


class ResamplingOptions(NamedTuple):
    """The options of the importance resampling that picks each draw among weighted candidates."""

    enough: float | Array = 8.0  # the effective number of candidates at which to stop
    most: int | Array = 1000  # candidates for one draw
    # whether a trajectory that meets a floor is ruled out, and the model's penalty weights the others
    floorless: bool | Array = False


class _Block(NamedTuple):
    problem: Problem
    draws: int | Array
    resampling: ResamplingOptions
    seed: int | Array
    stream: np.ndarray | Array


def _inside(unknown: FreeParameter, value: Array) -> Array:
    lower, upper = jnp.asarray(unknown.bounds)
    return (value > lower) & (value < upper)


def draw_within_bounds(key: Array, d: Distribution, unknown: FreeParameter, wanted: Array) -> Array:
    """Draw from `d`, redrawing the `wanted` elements until they are in bounds or the tries run out."""

    def missed(value: Array) -> Array:
        outside = wanted & ~_inside(unknown, value)
        return outside.any() if d.event_dim else outside

    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        value, tries = state
        fresh = sample_tree(jax.random.fold_in(key, tries), d, value)
        return jnp.where(missed(value), fresh, value), tries + 1

    start = jnp.full(jnp.shape(unknown.free), jnp.nan), jnp.zeros((), int)
    return lax.while_loop(lambda x: missed(x[0]).any() & (x[1] < _TRIES), again, start)[0]


def sources(density: Density, p: Values) -> Iterator[tuple[str, Distribution, Array, bool]]:
    """Yield (name, distribution, elements drawn from it, whether it depends on `p`) for the parameters."""
    problem = density.problem
    distributions = density.prior_distributions(p) + [
        (n, d, True) for n, d in density.model._proposals(p).items()
    ]
    varies = [isinstance(x.prior, Shared) for x in problem.prior_terms if x.t is None]
    left = {name: jnp.asarray(x.free) for name, x in problem.free_parameters.items()}
    for i, (name, d, where) in enumerate(distributions):
        if name in left:
            if isinstance(d, ImproperUniform | Unit):
                raise InputError(f"The prior on {name} is improper. Give it a proper one.")
            yield name, d, left[name] & where, i >= len(varies) or varies[i]
            left[name] &= jnp.logical_not(where)


def _candidate(density: Density, key: Array) -> tuple[dict[str, Array], Array, Array, PyTree]:
    """Draw one candidate from the parameters' own distributions.

    Returns:
        The fixed and random effects, their log importance weight, whether a floor was met, and which
            elements are outside their bounds.
    """
    problem, keys = density.problem, jax.random.split(key, 4)

    def effects(p: Values) -> tuple[Array, Array]:
        fixed, random = problem.fixed_effects, problem.random_effects
        return parameters.unconstrain(fixed, p), parameters.unconstrain(random, p)

    lower, upper = parameters.box(problem.fixed_effects)
    flat = lower + (upper - lower) * jax.random.uniform(keys[0], lower.shape)
    p = density.values(jnp.where(jnp.isfinite(flat), flat, density.theta), density.latent.border)
    turns = 1 + sum(varies for *_, varies in sources(density, p))
    # Those that depend on others are drawn again, with the same numbers, until all have settled.
    for turn in range(turns):
        for i, (name, d, wanted, varies) in enumerate(sources(density, p)):
            source_key, unknown = jax.random.fold_in(keys[1], i), problem.free_parameters[name]
            if varies == (turn > 0):
                new = (
                    sample_tree(source_key, d, p[name])
                    if varies
                    else draw_within_bounds(source_key, d, unknown, wanted)
                )
                p = p | {name: jnp.where(wanted, new, p[name])}
        outside = {
            name: x.free & ~_inside(x, p[name]) for name, x in problem.free_parameters.items()
        }
        theta, border = effects(p)
        p = density.values(theta, border) | {name: p[name] for name in problem.free_parameters}

    chain, _, floored = simulate_trajectory(density, p, keys[2], keys[3])
    weight = -density.priors(p) - density.dated_priors(p, chain)
    for name, d, wanted, _ in sources(density, p):
        weight += density.on_scale(name, d, p[name], wanted.any() if d.event_dim else wanted)
    possible = jnp.isfinite(weight) & ~parameters.join(outside).any()
    draw = {"theta": theta, "chain": chain, "border": border}
    return draw, jnp.where(possible, weight, -jnp.inf), floored, outside


def _draw(block: _Block) -> PyTree:
    density, key, options = (
        Density(block.problem),
        key_of(block.seed, block.stream),
        block.resampling,
    )
    like, _, _, outside = jax.eval_shape(lambda: _candidate(density, key))

    def pick(i: Array, done: PyTree) -> PyTree:
        def consider(state: PyTree) -> PyTree:
            tries, total, squares, best, never = state
            candidate_key, coin = jax.random.split(
                jax.random.fold_in(jax.random.fold_in(key, i), tries)
            )
            draw, weight, floored, outside = _candidate(density, candidate_key)
            weight = jnp.where(floored & options.floorless, -jnp.inf, weight)
            if density.model._walled:
                penalty = density.penalty(
                    density.values(draw["theta"], draw["border"]), draw["chain"]
                )
                weight -= jnp.where(options.floorless & jnp.isfinite(weight), penalty, 0.0)
            total, squares = jnp.logaddexp(total, weight), jnp.logaddexp(squares, 2 * weight)
            taken = (tries == 0) | (jnp.log(jax.random.uniform(coin)) < weight - total)
            never = jax.tree.map(jnp.logical_and, never, outside)
            return tries + 1, total, squares, choose(taken, draw, best), never

        def needs_more(state: PyTree) -> Array:
            tries, total, squares, _, never = state
            unweighted = (jnp.abs(total) < 1e-9) & (jnp.abs(squares) < 1e-9)
            enough = unweighted | (2 * total - squares >= jnp.log(options.enough))
            return ~enough & (tries < options.most) & ((tries < 3) | ~parameters.join(never).any())

        none = jnp.full((), -jnp.inf, float)
        blank, never = jax.tree.map(jnp.zeros_like, like), jax.tree.map(jnp.ones_like, outside)
        _, total, _, best, never = lax.while_loop(
            needs_more, consider, (0, none, none, blank, never)
        )
        row = best | {"found": total > none, "unreached": never}
        return jax.tree.map(lambda x, y: lax.dynamic_update_index_in_dim(x, y, i, 0), done, row)

    row = like | {"found": jnp.array(False), "unreached": outside}
    rows = jax.tree.map(lambda x: jnp.zeros((_BLOCK, *x.shape), x.dtype), row)
    flat = {name: jnp.asarray(x.free) for name, x in block.problem.free_parameters.items()}
    for name, _, wanted, _ in sources(
        density, density.values(density.theta, density.latent.border)
    ):
        flat[name] &= ~wanted
    lower, upper = parameters.box(block.problem.free_parameters)
    endless = parameters.split(block.problem.free_parameters, ~jnp.isfinite(upper - lower))
    return lax.fori_loop(0, block.draws, pick, rows) | {"flat": flat, "endless": endless}


_PROGRAM = Program(_draw, "the prior", long=True)


def _run(
    problem: Problem,
    count: int,
    resampling: ResamplingOptions,
    seed: int,
    stream: int,
    workers: int | None,
) -> list[Outputs]:
    blocks = [
        _Block(problem, min(_BLOCK, count - at), resampling, seed, np.array([stream, 2**31, at]))
        for at in range(0, count, _BLOCK)
    ]
    return _PROGRAM.map(blocks, workers=workers)


def _named(masks: dict[str, np.ndarray], labels: Labels) -> str:
    return listed([x for name, mask in masks.items() for x in names_where(name, mask, labels)])


def checked(problem: Problem, labels: Labels) -> dict[str, np.ndarray]:
    """Refuse an improper or impossible prior, and return which elements have no prior but their bounds."""
    (outputs,) = _run(problem, 1, ResamplingOptions(1.0), 0, 0, 1)
    flat = dict(outputs["flat"])
    if names := _named({n: x & outputs["endless"][n] for n, x in flat.items()}, labels):
        raise InputError(
            f"There is no prior on {names}, and a flat one without bounds is improper. A posterior "
            "needs a prior, a fixed value, or two bounds."
        )
    if names := _named({n: x[0] for n, x in outputs["unreached"].items()}, labels):
        raise InputError(
            f"The prior on {names} is impossible: next to none of it lies within the bounds. "
            "Check its units, or change the bounds."
        )
    if not outputs["found"][0]:
        names = listed(
            [x.quantity for x in problem.prior_terms if x.quantity not in problem.free_parameters]
        )
        raise InputError(
            f"The prior on {names or 'the parameters'} is impossible: no draw from the other priors "
            "has any probability under it."
        )
    return flat


def draw(
    problem: Problem,
    count: int,
    resampling: ResamplingOptions,
    seed: int,
    stream: int,
    workers: int | None = None,
) -> dict[str, np.ndarray]:
    """Return prior draws of `theta`, `chain` and `border` as one chain, and whether each was `found`."""
    done = _run(problem, count, resampling, seed, stream, workers)
    return {
        name: np.concatenate([x[name] for x in done])[None, :count]
        for name in ("theta", "chain", "border", "found")
    }
