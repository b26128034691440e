"""The Newton search. Factorising is costly, so an old factor is reused while it gives good progress.

The search ends only where the whole Hessian has just been factorised exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.inference import parameters
from jaxfish.inference.execution import choose
from jaxfish.inference.optimise import DISTANCE, TOLERANCE, Point
from jaxfish.inference.riccati.recursion import Backward, Direction, Factor
from jaxfish.inference.riccati.stages import Parts, Stages, Trajectory

MOST_FACTORS, MOST_STALLS = 100, 5
REACH = 2.0  # the longest move in any element
PROGRESS = 0.2  # an old factor must shrink the decrement by this much at each step
NEAR, FAR = 3.0, 10.0  # decrements: below NEAR a factor is reused; above FAR it stays rough
FIRST_DAMPING = 3.0  # it goes up and down by tens
STRIDE = 0.1  # the first move along the model's `_away_from_floors` direction
_TRIALS, _PAIRS = 12, 3


class Search(NamedTuple):
    """The state of the search between iterations."""

    path: Trajectory
    direction: Direction
    step: Parts  # the direction's, corrected for what the steps since its factor have shown
    # The memory of L-BFGS: each entry is a move, and the changes in slope and in step.
    pairs: tuple[tuple[Parts, Parts, Parts], ...]
    fresh: Array  # whether the whole Hessian was factorised here
    years: Array  # to factorise at the next point
    damping: Array
    rough: Array
    stepping: Array  # whether to move there, or to look at the same point again
    stalls: Array  # short steps in a row that gained next to nothing, as at a kink
    turns: Array
    factors: Array
    going: Array


def point_of(stages: Stages, path: Trajectory, direction: Direction) -> Point:
    """Return the parameters, objective and gradient as a `Point` of the general optimiser."""
    x, gradient = map(stages.together, (path.at, direction.gradient))
    return Point(x, path.value, gradient, stages.density.latent)


def _inner(a: Parts, b: Parts) -> Array:
    return (a.first * b.first).sum() + (a.yearly * b.yearly).sum()


def _plus(a: Parts, times: Array | float, b: Parts) -> Parts:
    return Parts(a.first + times * b.first, a.yearly + times * b.yearly)


def _corrected(found: Direction, pairs: tuple[tuple[Parts, Parts, Parts], ...]) -> Parts:
    """Return the limited-memory BFGS step, with the old factor as the initial Hessian.

    The newest of the `pairs` comes first.
    """
    slope, step, noted = found.slope, found.step, []
    for move, by_slope, by_step in pairs:
        curvature = _inner(move, by_slope)
        weight = jnp.where(curvature > 0, 1 / curvature, 0.0)
        share = weight * _inner(move, slope)
        slope, step = _plus(slope, -share, by_slope), _plus(step, -share, by_step)
        noted.append((move, by_slope, weight, share))
    for move, by_slope, weight, share in reversed(noted):
        step = _plus(step, -share - weight * _inner(by_slope, step), move)
    return step


def _along(stages: Stages, search: Search) -> tuple[Trajectory, Array]:
    """Do a line search. Return the next trajectory and the share of the step taken: 0 if none was lower."""
    old, direction = search.path, search.direction
    longest = jnp.maximum(*(jnp.abs(x).max() for x in search.step))

    def trial(
        state: tuple[Trajectory, Array, Array, Array],
    ) -> tuple[Trajectory, Array, Array, Array]:
        _, length, count, _ = state
        length *= jnp.where(count > 0, 0.35, 1.0)
        trajectory = stages.run(
            old, Parts(*(length * x for x in search.step)), direction.factor.gains
        )
        slack = 1e-11 * (1 + jnp.abs(trajectory.value)) - 1e-4 * length * direction.decrement
        lower = jnp.isfinite(trajectory.value) & (trajectory.value <= old.value + slack)
        return trajectory, length, count + 1, lower

    def going(state: tuple[Trajectory, Array, Array, Array]) -> Array:
        return search.stepping & ~state[3] & (state[2] < jnp.where(search.fresh, _TRIALS, 2))

    initial = old, jnp.minimum(REACH / longest, 1.0), jnp.zeros((), int), jnp.array(False)
    trajectory, length, _, lower = lax.while_loop(going, trial, initial)
    return choose(lower, trajectory, old), jnp.where(lower, length, 0.0)


def _begin(stages: Stages, gains: Array, usual: Array) -> Trajectory:
    """Return the first trajectory of the search.

    It is that of the initial values or, while its objective is above the `usual` one and moving helps,
    one further along the model's `_away_from_floors` direction.
    """
    rates = stages.density.model._away_from_floors
    outward = {name: x.free * rates.get(name, 0.0) for name, x in stages.free_parameters.items()}
    step = stages.apart(STRIDE * parameters.join(outward))

    def further(state: tuple[Trajectory, Array, Array]) -> tuple[Trajectory, Array, Array]:
        best, count, _ = state
        trajectory = stages.run(stages.start, Parts(*(count**1.5 * x for x in step)), 0 * gains)
        lower = (trajectory.value < best.value - 0.3 * jnp.abs(best.value)) | ~jnp.isfinite(
            best.value
        )
        best = choose(lower & jnp.isfinite(trajectory.value), trajectory, best)
        wanted = (lower | (count < _TRIALS / 2 + 1)) & ~(best.value < usual)
        return best, count + 1, wanted & (count < _TRIALS)

    initial = stages.start, jnp.zeros(()), jnp.array(True)
    return lax.while_loop(lambda state: state[2], further, initial)[0]


def _turn(stages: Stages, search: Search) -> Search:
    """Do one iteration: a line search, a backward pass, and the choice of how much to factorise next."""
    (trajectory, length), before, steps = _along(stages, search), search.direction, stages.steps
    short, damping = search.stepping & (length < 1), search.damping
    stuck = short & (length < 0.01) & search.fresh
    damping = jnp.where(stuck, jnp.maximum(10 * damping, FIRST_DAMPING), damping)
    damping = jnp.where(length == 1, damping / 10 * (damping > 1), damping)
    whole = short | (search.damping > 0) | search.rough | (search.years >= steps)
    exact, years = whole & (damping == 0) & ~search.rough, jnp.where(whole, steps, search.years)
    direction = Backward(stages, trajectory, before.factor, damping, search.rough).direction(years)

    changes = (_plus(getattr(direction, x), -1.0, getattr(before, x)) for x in ("slope", "step"))
    pairs = ((search.step, *changes), *search.pairs)[:_PAIRS]
    pairs = jax.tree.map(lambda x: jnp.where(years > 0, 0.0, x), pairs)

    box, decrement = parameters.box(stages.free_parameters), direction.decrement
    steepest = jnp.abs(box.slope(point_of(stages, trajectory, direction))).max()
    level, rate = (steepest < TOLERANCE) & (decrement < DISTANCE), decrement / before.decrement
    serves = jnp.where(years > 0, ~whole | direction.definite & (decrement < NEAR), rate < PROGRESS)
    # If the next step should arrive, the factor that has to be made there is made at once.
    arriving = (years == 0) & (steepest**2 * rate < TOLERANCE**2 / 10)
    far = decrement > jnp.where(short, FAR / 10, FAR)

    idle = short & (search.path.value - trajectory.value < 1e-5) & ~before.broken
    stalls = jnp.where(idle, search.stalls + 1, 0)
    factors, turns = search.factors + whole, search.turns + 1
    able = (factors < MOST_FACTORS) & (turns < stages.density.problem.plan.budget)
    able &= (stalls < MOST_STALLS) & jnp.isfinite(trajectory.value) & (damping < 1e8)
    return Search(
        path=trajectory,
        direction=direction._replace(definite=direction.definite & exact),
        step=_corrected(direction, pairs),
        pairs=pairs,
        fresh=whole,
        years=jnp.where(level | arriving | direction.broken | ~serves, steps, 0),
        damping=jnp.where(level, 0.0, damping),
        rough=~level & jnp.where(search.rough, far, direction.broken),
        stepping=~level & (search.rough | ~direction.broken),
        stalls=stalls,
        turns=turns,
        factors=factors,
        going=able & ~(level & exact),
    )


def minimise(stages: Stages, old: Factor, years: Array, usual: Array) -> Search:
    """Search from the problem's initial values, reusing the `old` factor for all but the last `years`.

    A start whose objective is above the `usual` one is taken to be far from the minimum.
    """
    zeros = jax.tree.map(jnp.zeros_like, stages.start.at)
    no, zero, trajectory = jnp.array(False), jnp.zeros((), int), _begin(stages, old.gains, usual)
    initial = Search(
        path=trajectory,
        direction=Direction(old, zeros, zeros, zeros, jnp.zeros(()), no, no),
        step=zeros,
        pairs=((zeros,) * 3,) * _PAIRS,
        fresh=no,
        years=years,
        damping=jnp.zeros(()),
        rough=trajectory.value > usual,
        stepping=no,
        stalls=zero,
        turns=zero,
        factors=zero,
        going=~no,
    )
    return lax.while_loop(lambda search: search.going, lambda x: _turn(stages, x), initial)
